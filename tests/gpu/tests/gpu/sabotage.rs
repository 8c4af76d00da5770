//! The simulator catches generated code that has lost any one of its barriers, waits or fences.

use gpu_tests::{Array, Kernel};
use tile_sim::FaultKind::{AsyncHazard, SharedRace, UninitializedRead};

/// It has a pipelined operand, an operand that threads write, and a converted result.
const SOURCE: &str = "#[kernel]
fn case(#[shape(64, 32)] a: &Tensor<f16>, #[shape(k, 64)] b: &Tensor<f16>, #[shape(64, 64)] c: &mut Tensor<f16>) {
    for [_] in grid([1]) {
        let mut x = shared::<f16>([64, 32]);
        let mut y = shared::<f16>([32, 64]);
        let mut acc = fragment::<f32>([64, 64]);
        copy(a.at([0, 0]), &mut x);
        for step in pipelined(0..k / 32, 2) {
            copy(b.at([step * 32, 0]), &mut y);
            gemm(&x, &y, &mut acc);
        }
        copy(&acc, c.at_mut([0, 0]));
    }
}";

/// Removes each line that holds `needle` in turn, and gives how many of those changes are caught
/// and how many there are.
fn caught(arch: &str, needle: &str) -> (usize, usize) {
    let tensors = [[64, 32], [160, 64], [64, 64]].map(|shape| Array::small(&shape, 1));
    let (kernel, mut lines) = (Kernel::compile(SOURCE, arch), Vec::new());
    let intact = kernel.run_edited([1, 1], &tensors.each_ref(), |text| {
        lines = text.lines().map(str::to_owned).collect();
        text.to_owned()
    });
    assert!(intact.is_ok());
    let found: Vec<usize> = (0..lines.len())
        .filter(|&at| lines[at].contains(needle) && !lines[at].starts_with("declare"))
        .collect();
    let is_caught = |&&at: &&usize| {
        let run = kernel.run_edited([1, 1], &tensors.each_ref(), |_| {
            [&lines[..at], &lines[at + 1..]].concat().join("\n")
        });
        run.err()
            .is_some_and(|fault| matches!(fault.kind, SharedRace | AsyncHazard | UninitializedRead))
    };
    (found.iter().filter(is_caught).count(), found.len())
}

#[test]
fn a_missing_barrier_or_wait_is_caught() {
    for (arch, needle) in [
        ("sm_80", "bar.sync"),
        ("sm_80", "cp.async.wait_group"),
        ("gfx942", "s.barrier"),
        ("gfx1100", "s.barrier"),
        ("sm_90", "bar.sync"),
        ("sm_90", "mbarrier.try_wait"),
    ] {
        let (caught, all) = caught(arch, needle);
        assert!(
            caught == all && all > 0,
            "{caught} of {all} for {needle} on {arch}"
        );
    }
}

#[test]
fn a_missing_proxy_fence_is_caught() {
    // Only the fence after the threads write `x` has anything to order.
    assert_eq!(caught("sm_90", "fence.proxy.async").0, 1);
}
