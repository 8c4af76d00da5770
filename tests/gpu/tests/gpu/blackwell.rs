//! Blackwell's scaled products, and the counts of its main loops.

use gpu_tests::{Array, Example, Kernel};
use tile_sim::FaultKind::{AsyncHazard, MissingFence};

use crate::{assert_same, product};

/// `c = a · bᵀ`, in steps of `K`.
const SCALED: &str = "
#[kernel(config(threads = THREADS))]
fn scaled(
    #[shape(M, a_width)] a: &Tensor<A>,
    #[shape(N, b_width)] b: &Tensor<B>,
    #[shape(M + N, blocks)] scales: &Tensor<e8m0>,
    #[shape(M, N)] c: &mut Tensor<f32>,
) {
    for [_] in grid([1]) {
        let (mut left, mut right) = (shared::<A>([M, A_WIDTH]), shared::<B>([N, B_WIDTH]));
        let (mut rows, mut columns) = (shared::<e8m0>([M, K / 32]), shared::<e8m0>([N, K / 32]));
        let mut acc = fragment::<f32>([M, N]);
        for step in pipelined(0..blocks / (K / 32), 2) {
            copy(a.at([0, step * A_WIDTH]), &mut left);
            copy(b.at([0, step * B_WIDTH]), &mut right);
            copy(scales.at([0, step * (K / 32)]), &mut rows);
            copy(scales.at([M, step * (K / 32)]), &mut columns);
            tile_runtime::products::gemm_scaled(&left, &rows, right.t(), columns.t(), &mut acc);
        }
        copy(&acc, c.at_mut([0, 0]));
    }
}";

const E2M1: [f64; 8] = [0.0, 0.5, 1.0, 1.5, 2.0, 3.0, 4.0, 6.0];

#[derive(Clone, Copy, Debug)]
struct Case([&'static str; 2], [usize; 3], u32);

const USUAL: Case = Case(["f8e4m3", "f8e5m2"], [128, 64, 128], 128);

impl Case {
    fn source(self) -> String {
        let Case([a, b], [m, n, k], threads) = self;
        let [a_width, b_width] = [a, b].map(|ty| if ty == "f4x2" { k / 2 } else { k });
        format!(
            "const M: usize = {m}; const N: usize = {n}; const K: usize = {k};
            const A_WIDTH: usize = {a_width}; const B_WIDTH: usize = {b_width};
            type A = {a}; type B = {b}; {}",
            SCALED.replace("THREADS", &threads.to_string())
        )
    }

    /// The tensors for three steps, and the result.
    fn data(self) -> ([Array; 4], Array) {
        let Case(types, [m, n, k], _) = self;
        let (k, mut scales) = (3 * k, Array::small(&[m + n, 3 * k / 32], 1));
        scales.values.iter_mut().for_each(|it| *it = it.exp2());
        let [(a, left), (b, right)] = [(0, 0, m), (1, m, n)].map(|(side, first, lines)| {
            let is_packed = types[side] == "f4x2";
            let stored = match is_packed {
                true => Array::from_fn(&[lines, k / 2], |at| ((at * 37 + at / 7) % 256) as f64),
                false => Array::small(&[lines, k], 2 + side as u64),
            };
            let element = |at: usize| {
                let code = stored.values[at / 2] as usize >> (at % 2 * 4);
                match is_packed {
                    true => E2M1[code & 7] * [1.0, -1.0][code >> 3 & 1],
                    false => stored.values[at],
                }
            };
            let scaled = |at| element(at) * scales.values[(first * k + at) / 32];
            let scaled = Array::from_fn(&[lines, k], scaled);
            (stored, scaled)
        });
        let c = Array::small(&[m, n], 4);
        ([a, b, scales, c], product(&left, &right, true))
    }

    fn check(self, kernel: &Kernel, is_native: bool) {
        let (tensors, want) = self.data();
        let mut is_scaled = false;
        let run = kernel.run_edited([1, 1], &tensors.each_ref(), |code| {
            is_scaled = code.contains(".block_scale");
            code.to_owned()
        });
        let run = run.unwrap_or_else(|fault| panic!("{fault} in {self:?}"));
        assert_same(&run.output, &want.values, &format!("{self:?}"));
        assert_eq!(is_scaled, is_native, "in {self:?}");
    }
}

#[test]
fn scaled_products_of_each_type_assemble_and_are_right() {
    for arch in ["sm_100", "sm_120"] {
        for case in [
            USUAL,
            Case(["f8e5m2", "f8e4m3"], [256, 32, 64], 256),
            Case(["f8e4m3", "f8e4m3"], [128, 160, 32], 128),
            Case(["f4x2", "f4x2"], [128, 64, 256], 256),
            Case(["f8e4m3", "f4x2"], [128, 32, 64], 128),
            Case(["f4x2", "f8e5m2"], [128, 32, 64], 128),
        ] {
            let kernel = Kernel::compile(&case.source(), arch);
            assert_eq!(kernel.assemble().1, 0, "{case:?} on {arch}");
            case.check(&kernel, true);
        }
    }
}

#[test]
fn scaled_products_that_no_instruction_fits_are_written_out() {
    for (arch, shape) in [("sm_100", [64, 64, 64]), ("sm_120", [20, 12, 64])] {
        let case = Case(USUAL.0, shape, 128);
        case.check(&Kernel::compile(&case.source(), arch), false);
    }
    // The sums leave no column for the scales.
    let case = Case(USUAL.0, [256, 256, 32], 512);
    case.check(&Kernel::compile(&case.source(), "sm_100"), false);
}

#[test]
fn scaled_products_run_in_rounds() {
    for arch in ["sm_100", "sm_120"] {
        USUAL.check(&Kernel::squeezed(&USUAL.source(), arch, 12), true);
    }
}

#[test]
fn the_wait_and_the_fence_after_storing_scales_are_missed() {
    let (kernel, (tensors, _)) = (Kernel::compile(&USUAL.source(), "sm_100"), USUAL.data());
    for (old, kind) in [
        ("tcgen05.wait::st.sync.aligned;", AsyncHazard),
        ("tcgen05.fence::before_thread_sync;", MissingFence),
    ] {
        let run = kernel.run_edited([1, 1], &tensors.each_ref(), |code| {
            let at = code.find("tcgen05.mma").unwrap();
            let (before, after) = code[..at].rsplit_once(old).unwrap();
            [before, after, &code[at..]].concat()
        });
        assert_eq!(run.err().map(|it| it.kind), Some(kind), "without {old}");
    }
}

/// Checks the instructions besides matrix instructions in a step. They may only fall.
fn counts(arch: &str, all: &[(&str, u64)]) {
    let mut over = Vec::new();
    for &(name, most) in all {
        let code = Example::named(name).prepare(arch).kernel.machine_code();
        if code.overhead() > most || code.spill_bytes > 0 {
            over.push((name, code.overhead(), code.spill_bytes));
        }
    }
    assert_eq!(over, [], "on {arch}");
}

#[test]
fn sm_100_counts() {
    counts(
        "sm_100",
        &[
            ("matmul:f16", 31),
            ("fp8_gemm", 31),
            ("int4_gemm", 143),
            ("mxfp4_gemm", 159),
            ("bitnet_gemm", 119),
            ("attention:D=64", 248),
            ("attention:D=128", 218),
        ],
    );
}

#[test]
fn sm_120_counts() {
    counts(
        "sm_120",
        &[
            ("matmul:f16", 41),
            ("fp8_gemm", 33),
            ("int4_gemm", 155),
            ("mxfp4_gemm", 154),
            ("bitnet_gemm", 103),
            ("attention:D=64", 257),
            ("attention:D=128", 225),
        ],
    );
}
