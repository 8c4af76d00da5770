//! Statements that run in rounds: the code stays small, and gives what unrolled code gives.

use gpu_tests::{ATTENTION, Array, FUSED, GEMM, Kernel, heavy_kernels};

use crate::{FAMILIES, assert_same, product};

/// Build time follows this closely. The `build_time` example measures it.
fn lines(source: &str, arch: &str) -> usize {
    let variants = Kernel::compile(source, arch).variants;
    variants.iter().map(|it| it.llvm.lines().count()).sum()
}

#[test]
fn no_short_kernel_has_much_more_code_than_a_gemm() {
    let mut long = Vec::new();
    for arch in FAMILIES {
        let most = 5 * lines(GEMM, arch) / 2;
        let sizes =
            (heavy_kernels().into_iter()).map(|(name, source)| (name, lines(&source, arch)));
        let over = sizes.filter(|&(_, size)| size > most);
        long.extend(over.map(|(name, size)| format!("{name} on {arch}: {size} > {most}")));
    }
    assert!(long.is_empty(), "{long:#?}");
}

#[test]
fn ordinary_kernels_stay_unrolled() {
    for arch in FAMILIES {
        for source in [GEMM, ATTENTION, FUSED] {
            assert!(
                !Kernel::compile(source, arch).remarks_that("rounds"),
                "{arch}"
            );
        }
    }
}

#[test]
fn an_accumulator_on_the_stack_is_right() {
    for (tile, size) in [("512 × 256", [260, 264]), ("250 × 250", [250, 250])] {
        let named = |(name, _): &(&str, _)| name.ends_with(tile);
        let (_, source) = heavy_kernels().into_iter().find(named).unwrap();
        // One step deep, and in one column of blocks.
        let source = (source.replace("0..n.div_ceil", "0..1usize.div_ceil"))
            .replace("[n.div_ceil(C), m.div_ceil(R)]", "[1, 1]");
        let (x, [rows, columns]) = (Array::small(&size, 1), size);
        let depth = if columns == 250 { 24 } else { 32 };
        let a = Array::from_fn(&[rows, depth], |at| {
            x.values[at / depth * columns + at % depth]
        });
        let b = Array::from_fn(&[depth, columns], |at| x.values[at]);
        let full = product(&a, &b, false).values;
        let want = Array::from_fn(&size, |at| {
            if at % columns < 256 {
                full[at]
            } else {
                x.values[at]
            }
        });
        for arch in FAMILIES {
            let kernel = Kernel::compile(&source, arch);
            assert!(
                kernel
                    .variants
                    .iter()
                    .all(|it| it.llvm.contains("alloca ["))
            );
            assert!(kernel.remarks_that("`t` is kept on each thread's stack"));
            assert_same(&kernel.run([1, 1], &[&x, &x]).output, &want.values, arch);
        }
    }
}

/// It has products from registers and from shared memory, reductions along both axes, broadcasts,
/// a conversion and a condition.
const MIXED: &str = "#[kernel(config(threads = THREADS))]
fn case(#[shape(m, n)] x: &Tensor<f16>, #[shape(m, n)] y: &mut Tensor<f32>) {
    for [_] in grid([1]) {
        let (mut a, mut b) = (fragment::<f16>([S, S]), shared::<f16>([S, S]));
        let (mut t, mut rows, mut columns) = (fragment::<f32>([S, S]), fragment::<f32>([S]), fragment::<f32>([S]));
        copy(x.at([0, 0]), &mut a);
        copy(x.at([1, 0]), &mut b);
        gemm(&a, &b, &mut t);
        gemm(&b, b.t(), &mut t);
        reduce_sum(&t, &mut rows, 1);
        reduce_max(&t, &mut columns, 0);
        for [i, j] in parallel([S, S]) {
            if t[[i, j]] > 0.0 { t[[i, j]] += rows[[i]] - columns[[j]] + (i * 3 + j) as f32; }
        }
        for [i, j] in parallel([S, S]) { y[[i, j]] = t[[i, j]] + 2.0 * t[[j, i]]; }
    }
}";

#[test]
fn every_kind_of_statement_gives_the_same_in_rounds() {
    for (side, threads) in [(64, 128), (72, 64), (37, 192)] {
        let source = format!(
            "const S: usize = {side}; {}",
            MIXED.replace("THREADS", &threads.to_string())
        );
        let x = Array::small(&[side, side], 1);
        for arch in FAMILIES {
            let want = Kernel::compile(&source, arch).run([1, 1], &[&x, &x]).output;
            // The first rotates the smaller fragments, and the second has them all on the stack.
            for squeeze in [3, 12] {
                let kernel = Kernel::squeezed(&source, arch, squeeze);
                let case = format!("{side} on {arch}, squeezed by {squeeze}");
                assert!(kernel.remarks_that("rounds"), "{case}");
                assert_same(&kernel.run([1, 1], &[&x, &x]).output, &want, &case);
            }
        }
    }
}
