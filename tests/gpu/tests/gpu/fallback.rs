//! The fast paths, through the `opt` and `llc` of the oldest and the newest LLVM.

use gpu_tests::{ATTENTION, Array, GEMM, Kernel};

use crate::{FAMILIES, assert_same, product};

const RELEASES: [u32; 2] = [19, 22];

#[test]
fn a_product_is_right_and_keeps_its_launch_bounds() {
    let (a, b) = (Array::small(&[136, 168], 1), Array::small(&[168, 128], 2));
    let want = product(&a, &b, false);
    for (release, arch) in RELEASES
        .into_iter()
        .flat_map(|release| FAMILIES.map(|arch| (release, arch)))
    {
        let (kernel, case) = (
            Kernel::compile(GEMM, arch).with_llvm(release),
            format!("{arch}, LLVM {release}"),
        );
        let inspect = |text: &str| {
            // A tensor map that was copied to local memory would be no use to the hardware.
            let is_sound = text.contains(".maxntid") && !text.contains(".local");
            assert!(is_sound || arch.starts_with("gfx"), "{case}");
            text.to_owned()
        };
        let run = kernel
            .run_edited([1, 2], &[&a, &b, &Array::small(&want.shape, 3)], inspect)
            .unwrap();
        assert_eq!(run.variant, "aligned");
        assert_same(&run.output, &want.values, &case);
        let code = kernel.machine_code();
        assert!(
            code.in_loop("matrix") > 0 && code.spill_bytes == 0,
            "{case}: {code:?}"
        );
    }
}

#[test]
fn attention_agrees_with_rusts_own_llvm() {
    let [q, k, v, out] = [1, 2, 3, 4].map(|seed| Array::small(&[1, 130, 64], seed));
    for arch in FAMILIES {
        let run = |kernel: Kernel| kernel.run([3, 1], &[&q, &k, &v, &out]).output;
        let want = run(Kernel::compile(ATTENTION, arch));
        for release in RELEASES {
            let got = run(Kernel::compile(ATTENTION, arch).with_llvm(release));
            // One may fuse a product that the other rounds, which can move a last place of `f16`.
            let is_near = |(got, want): (&f64, &f64)| (got - want).abs() <= 2e-3;
            assert!(got.iter().zip(&want).all(is_near), "{arch}, LLVM {release}");
        }
    }
}
