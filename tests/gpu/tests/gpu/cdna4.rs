//! gfx950's own instructions: where they are chosen, the waits that they need, and what they cost.

use gpu_tests::{Array, Example, Kernel};
use tile_sim::FaultKind::{AsyncHazard, SharedRace, UninitializedRead};

use crate::{assert_same, product};

const DIRECT: &str = "buffer.load.lds";

/// `STEPS` of `c = a · b`. The result passes through memory that the buffers had.
const SOURCE: &str = "#[kernel(config(threads = THREADS))]
fn case(#[shape(m, k)] a: &Tensor<T>, #[shape(k, n)] b: &Tensor<T>, #[shape(m, n)] c: &mut Tensor<Sum>) {
    for [_] in grid([1]) {
        let (mut x, mut y) = (shared::<T>([M, K]), shared::<T>([K, N]));
        let (mut acc, mut sums) = (fragment::<Sum>([M, N]), shared::<Sum>([M, N]));
        for step in pipelined(0..STEPS, STAGES) {
            copy(a.at([0, step * K]), &mut x);
            copy(b.at([step * K, 0]), &mut y);
            gemm(&x, &y, &mut acc);
        }
        copy(&acc, &mut sums);
        for [i, j] in parallel([M, N]) { c[[M - 1 - i, j]] = sums[[M - 1 - i, j]]; }
    }
}";

#[derive(Clone, Copy, Debug)]
struct Case {
    input: &'static str,
    tile: [usize; 3],
    threads: u32,
    stages: u32,
    /// Whether the loop leaves out the last step, and so must test before it loads.
    ends_early: bool,
    /// How many times the room for unrolled code is halved.
    squeeze: u32,
}

const PLAIN: Case = Case {
    input: "f16",
    tile: [64, 64, 32],
    threads: 256,
    stages: 3,
    ends_early: false,
    squeeze: 0,
};

impl Case {
    fn compile(self) -> Kernel {
        let (input, [m, n, k]) = (self.input, self.tile);
        let sum = if input == "i8" { "i32" } else { "f32" };
        let steps = ["k.div_ceil(K)", "k.div_ceil(K).saturating_sub(1)"];
        let source = (SOURCE.replace("THREADS", &self.threads.to_string()))
            .replace("STAGES", &self.stages.to_string())
            .replace("STEPS", steps[usize::from(self.ends_early)]);
        let sizes = format!("const M: usize = {m}; const N: usize = {n}; const K: usize = {k};");
        let source = format!("type T = {input}; type Sum = {sum}; {sizes} {source}");
        Kernel::squeezed(&source, "gfx950", self.squeeze)
    }

    /// Tensors that end inside the tile's rows, and 16 elements into a last step.
    fn tensors(self, steps: usize) -> [Array; 3] {
        let [m, n, depth] = self.tile;
        let k = (steps * depth + 16).saturating_sub(depth);
        [([m - 3, k], 1), ([k, n], 2), ([m - 3, n], 3)].map(|it| Array::small(&it.0, it.1))
    }

    fn check(self, trips: &[usize]) -> Kernel {
        let kernel = self.compile();
        for &steps in trips {
            let [a, mut b, c] = self.tensors(steps);
            let run = kernel.run([1, 1], &[&a, &b, &c]);
            let done = steps.saturating_sub(self.ends_early.into()) * self.tile[2] * self.tile[1];
            b.values.iter_mut().skip(done).for_each(|it| *it = 0.0);
            assert_eq!(run.variant, "aligned");
            let want = product(&a, &b, false).values;
            assert_same(&run.output, &want, &format!("{steps} steps of {self:?}"));
        }
        kernel
    }
}

fn count(kernel: &Kernel, text: &str) -> usize {
    let calls = kernel.variants[0].llvm.lines();
    (calls.filter(|line| line.contains("call ") && line.contains(text))).count()
}

#[test]
fn direct_loads_are_right_for_any_number_of_steps() {
    for (stages, ends_early) in [(2, false), (2, true), (4, false), (4, true)] {
        let case = Case {
            stages,
            ends_early,
            ..PLAIN
        };
        assert!(count(&case.check(&[0, 1, 2, 3, 4, 5, 9]), DIRECT) > 0);
    }
}

#[test]
fn each_shape_gets_its_instructions() {
    for (input, tile, threads, expected) in [
        (
            "f16",
            [64, 128, 64],
            256,
            &["32x32x16.f16", "tr16", "i32 16,"][..],
        ),
        ("bf16", [16, 64, 128], 256, &["16x16x32.bf16", "tr16"]),
        ("f16", [48, 32, 32], 192, &["16x16x32.f16", "tr16"]),
        ("f16", [16, 16, 16], 128, &["16x16x16f16", "tr16", "i32 4,"]),
        ("i8", [64, 64, 64], 256, &["32x32x32.i8", "tr8"]),
        ("i8", [16, 32, 128], 128, &["16x16x64.i8", "tr8"]),
        ("f8e4m3", [64, 64, 128], 64, &["16x16x128.f8f6f4", "tr8"]),
        ("f8e5m2", [16, 64, 128], 256, &["16x16x128.f8f6f4", "tr8"]),
        ("f8e4m3", [32, 32, 32], 256, &["16x16x32.fp8.fp8", "tr8"]),
        ("f32", [32, 64, 16], 128, &["16x16x4f32"]),
    ] {
        let kernel = Case {
            input,
            tile,
            threads,
            ..PLAIN
        }
        .check(&[4]);
        for text in expected.iter().chain([&DIRECT]) {
            assert!(count(&kernel, text) > 0, "no {text} for {input} {tile:?}");
        }
    }
}

#[test]
fn direct_loads_and_transposing_reads_run_in_rounds() {
    for (tile, threads, squeeze) in [
        ([64, 64, 64], 64, 4),
        ([80, 32, 32], 128, 6),
        ([64, 128, 32], 192, 9),
    ] {
        let kernel = Case {
            tile,
            threads,
            squeeze,
            ..PLAIN
        }
        .check(&[4]);
        assert!(kernel.remarks_that("rounds") && count(&kernel, DIRECT) > 0);
    }
}

#[test]
fn other_tiles_pass_through_registers() {
    // The first has rows that no wave can fill, and the second has no room for its buffers.
    for (tile, stages) in [([32, 48, 48], 3), ([64, 64, 256], 3)] {
        let kernel = Case {
            tile,
            stages,
            ..PLAIN
        }
        .check(&[3]);
        assert_eq!(count(&kernel, DIRECT), 0);
        assert!(kernel.remarks_that("into registers"));
    }
    let large = Case {
        tile: [64, 64, 256],
        stages: 2,
        ..PLAIN
    }
    .check(&[3]);
    assert_eq!(large.variants[0].shared_bytes, 128 << 10);
}

#[test]
fn each_wait_and_barrier_is_needed() {
    const WAIT: &str = "call void @llvm.amdgcn.s.waitcnt(i32 ";
    for (stages, ends_early, expected) in
        [(3, false, &[0, 2][..]), (3, true, &[0, 2]), (2, true, &[0])]
    {
        let case = Case {
            stages,
            ends_early,
            ..PLAIN
        };
        let (kernel, tensors, mut code) = (case.compile(), case.tensors(5), String::new());
        let intact = kernel.run_edited([1, 1], &tensors.each_ref(), |text| {
            code = text.to_owned();
            code.clone()
        });
        intact.unwrap();
        let mut waits = Vec::new();
        for (at, line) in code.lines().enumerate() {
            let weaker = match line.split_once(WAIT) {
                Some((_, rest)) => {
                    // One more access may be in flight: to shared memory, or else to a tensor.
                    let counts: u32 = rest.split(')').next().unwrap().parse().unwrap();
                    let is_shared = counts >> 8 & 15 == 0;
                    waits.extend((!is_shared).then_some(counts & 15));
                    format!("{WAIT}{})", counts + if is_shared { 1 << 8 } else { 1 })
                }
                None if line.contains("call void @llvm.amdgcn.s.barrier") => String::new(),
                None => continue,
            };
            let mut lines = Vec::from_iter(code.lines());
            lines[at] = &weaker;
            let run = kernel.run_edited([1, 1], &tensors.each_ref(), |_| lines.join("\n"));
            let kind = run.err().map(|fault| fault.kind);
            let is_caught = matches!(kind, Some(AsyncHazard | SharedRace | UninitializedRead));
            assert!(is_caught, "{kind:?} for {line} of {case:?}");
        }
        waits.sort();
        assert_eq!(waits, expected, "{case:?}");
    }
}

/// Other barriers follow the first loads and each step's last read, so neither calls for one at the end.
#[test]
fn loads_past_the_last_step_land_before_their_memory_is_reused() {
    let source = "#[kernel(config(threads = 256))]
    fn case(#[shape(64, 64)] a: &Tensor<f16>, #[shape(k, 64)] b: &Tensor<f16>, #[shape(64, 64)] c: &mut Tensor<f32>) {
        for [_] in grid([1]) {
            let (mut x, mut y) = (shared::<f16>([64, 64]), shared::<f16>([64, 64]));
            let (mut acc, mut sums) = (fragment::<f32>([64, 64]), shared::<f32>([64, 64]));
            let mut marks = shared::<f32>([64]);
            copy(a.at([0, 0]), &mut x);
            for step in pipelined(0..k.div_ceil(64), 2) {
                copy(b.at([step * 64, 0]), &mut y);
                gemm(&x, &y, &mut acc);
                for [i] in parallel([64]) { marks[[i]] = (i * step) as f32; }
                for [i, j] in parallel([64, 64]) { acc[[i, j]] += marks[[63 - j]]; }
            }
            copy(&acc, &mut sums);
            for [i, j] in parallel([64, 64]) { c[[i, j]] = sums[[63 - i, j]] + marks[[j]] + x[[j, i]].to_f32(); }
        }
    }";
    let tensors = [[64, 64], [192, 64], [64, 64]].map(|shape| Array::small(&shape, 1));
    let [ours, plain] = ["gfx950", "gfx942"].map(|arch| Kernel::compile(source, arch));
    assert!(count(&ours, DIRECT) > 0);
    let [got, want] = [ours, plain].map(|it| it.run([1, 1], &tensors.each_ref()).output);
    assert_same(&got, &want, source);
}

/// The simulator does not see the waits that LLVM adds, which would leave no load in flight.
#[test]
fn llvm_adds_no_wait_of_its_own() {
    for kernel in [PLAIN.compile(), PLAIN.compile().with_llvm(22)] {
        let listing = gpu_tests::disassemble(&kernel.assemble().0);
        let words = listing.split_whitespace();
        let waits = Vec::from_iter(words.filter(|word| word.starts_with("vmcnt(")));
        assert_eq!(waits, ["vmcnt(2)", "vmcnt(0)"]);
    }
}

/// The instructions besides matrix instructions in a step, ours and then Triton's. Ours may only fall.
#[test]
fn counts() {
    for (name, most, triton) in [
        ("matmul:f16", 59, 68),
        ("linear_gelu", 43, 56),
        ("attention:D=64", 177, 253),
        ("attention:D=128", 160, 197),
        ("int4_gemm", 114, 153),
        ("mxfp4_gemm", 80, 188),
        ("bitnet_gemm", 58, 97),
        ("fp8_gemm", 33, 45),
        ("mx_gemm:f8e4m3f8e4m3", 71, 99),
        ("mx_gemm:f4x2f4x2", 61, 147),
    ] {
        let code = Example::named(name).prepare("gfx950").kernel.machine_code();
        let fits = code.overhead() <= most.min(triton) && code.in_loop("barrier") == 1;
        // Those would be a loop over the lanes' buffers.
        assert_eq!(code.opcodes(|name| name.contains("saveexec")), 0, "{name}");
        assert!(fits && code.spill_bytes == 0, "{name}: {code:?}");
    }
}
