//! Sparse products on their own instructions.

use gpu_tests::{Array, Kernel};
use tile_compiler::target::GPUS;

use crate::{amd_kernels, assert_same, product, transpose};

const EXAMPLES: &str = include_str!("../../../../examples/kernels/src/compressed.rs");

/// `c = 2 a · bᵀ`, from an `a` that the loop never changes and a `b` that is part of a tile.
const SPARSE: &str = "
#[kernel(config(threads = THREADS))]
fn sparse(
    #[shape(M, K / 2)] a: &Tensor<A>,
    #[shape(M, K / 8)] positions: &Tensor<u8>,
    #[shape(N, K)] b: &Tensor<B>,
    #[shape(M, N)] c: &mut Tensor<Sum>,
) {
    for [_] in grid([1]) {
        let (mut left, mut right) = (SCOPE::<A>([M, K / 2]), shared::<B>([N + 8, K]));
        let (mut places, mut acc) = (SCOPE::<u8>([M, K / 8]), fragment::<Sum>([M, N]));
        copy(a.at([0, 0]), &mut left);
        copy(positions.at([0, 0]), &mut places);
        for step in 0..2 {
            copy(b.at([usize::wrapping_sub(0, 8 * step), 0]), &mut right);
            tile_runtime::products::gemm_sparse(&left, &places, right.part([8 * step, 0], [N, K]).t(), &mut acc);
        }
        copy(&acc, c.at_mut([0, 0]));
    }
}";

#[derive(Clone, Copy, Debug)]
struct Case {
    shape: [usize; 3],
    types: [&'static str; 3],
    threads: u32,
    scope: &'static str,
}

const USUAL: Case = Case {
    shape: [32, 32, 128],
    types: ["f16", "f16", "f32"],
    threads: 128,
    scope: "shared",
};

/// Positions for these values, with every kind of byte among them, and the matrix that they spell.
fn spelled(values: &Array) -> (Array, Array) {
    let (m, k) = (values.shape[0], 2 * values.shape[1]);
    let positions = Array::from_fn(&[m, k / 8], |at| ((at * 37 + at / 256) % 256) as f64);
    let mut dense = Array::from_fn(&[m, k], |_| 0.0);
    for (group, kept) in values.values.chunks(2).enumerate() {
        let code = positions.values[group / 2] as usize >> (group % 2 * 4) & 15;
        let first = (code & 3).min(2);
        dense.values[4 * group + first] = kept[0];
        dense.values[4 * group + (code >> 2).max(first + 1)] = kept[1];
    }
    (positions, dense)
}

impl Case {
    fn source(self) -> String {
        let ([m, n, k], [a, b, sum]) = (self.shape, self.types);
        let kernel = SPARSE.replace("THREADS", &self.threads.to_string());
        format!(
            "const M: usize = {m}; const N: usize = {n}; const K: usize = {k};
            type A = {a}; type B = {b}; type Sum = {sum}; {}",
            kernel.replace("SCOPE", self.scope)
        )
    }

    fn check(self, kernel: &Kernel, context: &str) {
        let [m, n, k] = self.shape;
        let (a, b) = (Array::small(&[m, k / 2], 1), Array::small(&[n, k], 2));
        let (positions, mut dense) = spelled(&a);
        dense.values.iter_mut().for_each(|value| *value *= 2.0);
        let run = kernel.run([1, 1], &[&a, &positions, &b, &Array::small(&[m, n], 3)]);
        let context = format!("{self:?} on {context}");
        assert_same(&run.output, &product(&dense, &b, true).values, &context);
    }
}

#[test]
fn every_sparse_instruction_assembles_and_is_right() {
    for arch in ["sm_80", "sm_120", "gfx942", "gfx950", "gfx1201"] {
        let gpu = GPUS.iter().find(|gpu| gpu.name == arch).unwrap();
        for instruction in gpu.sparse {
            let [input, sum] = [instruction.input, instruction.output].map(|ty| ty.name());
            let case = Case {
                types: [input, input, sum],
                ..USUAL
            };
            let kernel = Kernel::compile(&case.source(), arch);
            assert!(kernel.remarks_that(instruction.name), "{case:?} on {arch}");
            assert_eq!(kernel.assemble().1, 0);
            case.check(&kernel, arch);
        }
    }
}

#[test]
fn sparse_products_take_any_shape_and_place() {
    let cases = [
        Case {
            shape: [21, 11, 40],
            threads: 64,
            ..USUAL
        },
        Case {
            shape: [48, 24, 96],
            threads: 192,
            scope: "fragment",
            ..USUAL
        },
        Case {
            shape: [20, 16, 200],
            types: ["i8", "i8", "i32"],
            ..USUAL
        },
        Case {
            shape: [32, 16, 64],
            types: ["i8", "bf16", "f32"],
            ..USUAL
        },
        Case {
            shape: [128, 64, 64],
            threads: 64,
            ..USUAL
        },
    ];
    for arch in ["sm_80", "gfx942", "gfx950", "gfx1201"] {
        for case in cases {
            // The largest runs in rounds.
            let squeeze = if case.shape[0] > 64 { 6 } else { 0 };
            let kernel = Kernel::squeezed(&case.source(), arch, squeeze);
            assert!(kernel.remarks_that("sparse "), "{case:?} on {arch}");
            case.check(&kernel, arch);
        }
    }
}

#[test]
fn each_llvm_takes_the_sparse_intrinsics() {
    let case = Case {
        types: ["bf16", "bf16", "f32"],
        ..USUAL
    };
    for (context, kernel) in amd_kernels(&case.source()) {
        assert_eq!(kernel.assemble().1, 0);
        case.check(&kernel, &context);
    }
}

/// Checks the instructions besides matrix instructions in a step. They may only fall.
fn count(source: &str, arch: &str, [others, matrix]: [u64; 2]) {
    let code = Kernel::compile(source, arch).machine_code();
    let fits = code.overhead() <= others && code.in_loop("matrix") == matrix;
    assert!(fits && code.spill_bytes == 0, "on {arch}: {code:?}");
}

/// The examples' items, and one of their kernels.
fn example(number: usize) -> String {
    let parts = Vec::from_iter(
        EXAMPLES
            .split("#[kernel")
            .map(|it| it.rsplit_once('}').unwrap().0),
    );
    format!("{}}} #[kernel{}}}", parts[0], parts[1 + number])
}

#[test]
fn transposed_views_keep_the_sparse_instructions() {
    let (x, w, y) = (
        Array::small(&[24, 128], 1),
        Array::small(&[40, 64], 2),
        Array::small(&[24, 40], 3),
    );
    let (positions, dense) = spelled(&w);
    let want = product(&x, &dense, true);
    for arch in ["sm_80", "gfx942"] {
        let kernel = Kernel::compile(&example(1), arch);
        for (name, view) in [("b_transposed", 0), ("a_transposed", 1)] {
            let mut inputs = [x.clone(), w.clone()];
            inputs[view] = transpose(&inputs[view]);
            let run =
                kernel.run_transposing([1, 1], &[&inputs[0], &inputs[1], &positions, &y], &[view]);
            assert_eq!(run.variant, name);
            assert_same(&run.output, &want.values, &format!("{name} on {arch}"));
        }
    }
}

#[test]
fn sparse_counts() {
    for (arch, counts) in [
        ("sm_80", [152, 64]),
        ("sm_90", [128, 64]),
        ("sm_100", [127, 64]),
        ("sm_120", [131, 64]),
        ("gfx942", [111, 32]),
        ("gfx950", [107, 16]),
        ("gfx1201", [158, 16]),
    ] {
        count(&example(1), arch, counts);
    }
}
