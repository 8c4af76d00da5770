//! No matrix or cross-lane instruction runs while some lanes are off.

use gpu_tests::exec_mask::{check, check_listing};

use gpu_tests::{Array, Kernel};

use crate::{amd_kernels, assert_same, product};

/// Only the store uses the product, and the store has a guard.
const ONE_PRODUCT: &str = "#[kernel(config(threads = 32))]
fn case(#[shape(m, 16)] a: &Tensor<f16>, #[shape(16, 16)] b: &Tensor<f16>, #[shape(m, 16)] c: &mut Tensor<f32>) {
    for [block] in grid([m.div_ceil(16)]) {
        let (mut x, mut y) = (shared::<f16>([16, 16]), shared::<f16>([16, 16]));
        let mut acc = fragment::<f32>([16, 16]);
        copy(a.at([block * 16, 0]), &mut x);
        copy(b.at([0, 0]), &mut y);
        gemm(&x, &y, &mut acc);
        copy(&acc, c.at_mut([block * 16, 0]));
    }
}";

/// Only one lane of each row stores its sum. The rows have 2, 32 and 64 lanes, so each kind of
/// shuffle comes last in one.
const ROW_SUMS: &str = "#[kernel(config(threads = 64))]
fn case(#[shape(m, 256)] x: &Tensor<i32>, #[shape(3, m)] y: &mut Tensor<i32>) {
    for [block] in grid([m.div_ceil(32)]) {
        let (mut a, mut b, mut c) = (fragment::<i32>([32, 2]), fragment::<i32>([2, 32]), fragment::<i32>([1, 64]));
        let (mut p, mut q, mut r) = (fragment::<i32>([32]), fragment::<i32>([2]), fragment::<i32>([1]));
        copy(x.at([block * 32, 0]), &mut a);
        reduce_sum(&a, &mut p, 1);
        copy(&p, y.at_mut([0, block * 32]));
        copy(x.at([block * 32, 0]), &mut b);
        reduce_sum(&b, &mut q, 1);
        copy(&q, y.at_mut([1, block * 32]));
        copy(x.at([block * 32, 0]), &mut c);
        reduce_sum(&c, &mut r, 1);
        copy(&r, y.at_mut([2, block * 32]));
    }
}";

#[test]
fn results_that_only_a_guarded_store_uses_are_computed_by_all_lanes() {
    let mut failures = Vec::new();
    for (name, source) in [("product", ONE_PRODUCT), ("sums", ROW_SUMS)] {
        for (case, kernel) in amd_kernels(source) {
            let checked = kernel.binaries().map(|hsaco| check(&hsaco));
            let bad = checked.filter(|checked| !matches!(checked, Ok(1..)));
            failures.extend(bad.map(|checked| format!("{name}, {case}: {checked:?}")));
        }
    }
    assert!(failures.is_empty(), "{failures:#?}");
}

/// PTX is what the simulator runs, so it would see such a move. A guarded store to a tensor is no
/// branch there, but one to shared memory is.
#[test]
fn nvidia_keeps_a_product_out_of_the_branch_that_uses_it() {
    let source = ONE_PRODUCT.replace(
        "copy(&acc, c.at_mut([block * 16, 0]));",
        "let mut kept = shared::<f32>([16, 16]);
        for [i, j] in parallel([16, 16]) { if j < m && i < 5 { kept[[i, j]] = acc[[i, j]]; } }
        copy(&kept, c.at_mut([block * 16, 0]));",
    );
    let (a, b) = (Array::small(&[5, 16], 1), Array::small(&[16, 16], 2));
    let full = product(&a, &b, false).values;
    let want = Array::from_fn(&a.shape, |at| if at % 16 < 5 { full[at] } else { 0.0 });
    let kernel = || Kernel::compile(&source, "sm_80");
    for kernel in [kernel(), kernel().with_llvm(19), kernel().with_llvm(22)] {
        assert_same(
            &kernel.run([1, 1], &[&a, &b, &a]).output,
            &want.values,
            "sm_80",
        );
    }
}

/// The positions in `code` before which a product would have all lanes on.
fn safe_places(code: &[&str]) -> Vec<usize> {
    let is_safe = |place: &usize| {
        // Each line is followed by a slot, so that branches keep their distances.
        let slots = (0..code.len()).map(|at| if at == *place { "v_wmma" } else { "s_nop 0" });
        let lines = slots.zip(code).flat_map(|(slot, &line)| [slot, line]);
        let addressed = lines
            .enumerate()
            .map(|(at, line)| format!("{line} // {:X}:\n", 4 * at));
        check_listing(&addressed.collect::<String>()).is_ok()
    };
    (0..code.len()).filter(is_safe).collect()
}

#[test]
fn the_check_follows_each_way_of_turning_lanes_off_and_on() {
    let nested = [
        "s_and_saveexec_b32 s0, vcc_lo",
        "s_xor_b32 s0, exec_lo, s0",
        "s_and_saveexec_b32 s1, s9",
        "s_or_b32 exec_lo, exec_lo, s1",
        "s_and_not1_saveexec_b32 s0, s0",
        "s_or_b32 exec_lo, exec_lo, s0",
        "s_endpgm",
    ];
    assert_eq!(safe_places(&nested), [0, 6]);
    let looped = [
        "s_mov_b64 s[0:1], 0",
        "s_or_b64 s[0:1], vcc, s[0:1]",
        "s_andn2_b64 exec, exec, s[0:1]",
        "s_cbranch_execnz 65530",
        "s_or_b64 exec, exec, s[0:1]",
        "s_endpgm",
    ];
    assert_eq!(safe_places(&looped), [0, 5]);
    let mut spilled = [
        "s_mov_b32 s0, exec_lo",
        "v_cmpx_gt_u32_e32 5, v0",
        "v_writelane_b32 v9, s0, 3",
        "s_load_b64 s[0:1], s[4:5], null",
        "v_readlane_b32 s0, v9, 3",
        "s_or_b32 exec_lo, exec_lo, s0",
        "s_endpgm",
    ];
    assert_eq!(safe_places(&spilled), [0, 1, 6]);
    spilled[4] = "v_readlane_b32 s0, v9, 4";
    assert_eq!(safe_places(&spilled), [0, 1]);
    let half_restored = [
        "s_and_saveexec_b64 s[0:1], vcc",
        "s_mov_b32 s1, 0",
        "s_or_b64 exec, exec, s[0:1]",
        "s_endpgm",
    ];
    assert_eq!(safe_places(&half_restored), [0]);
}
