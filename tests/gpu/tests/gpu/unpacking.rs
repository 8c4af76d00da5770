//! Codes of a few bits on their way into a product: their values, and what they cost.

use gpu_tests::{Array, Kernel};
use tile_compiler::ir::{Constant, Type};

use crate::FAMILIES;

const QUANTISED: &str = include_str!("../../../../examples/kernels/src/quantised.rs");

/// Multiplies the identity by 64 × 128 weights. `e` is the element that holds a weight's code.
const SOURCE: &str = "const LEVELS: [f32; 16] =
    [-1.0, -0.696, -0.525, -0.395, -0.284, -0.185, -0.091, 0.0, 0.08, 0.161, 0.246, 0.338, 0.441, 0.563, 0.723, 1.0];
#[kernel(config(threads = 128), config(arch = \"amd\", threads = 256))]
fn case(
    #[shape(128, 128)] x: &Tensor<INPUT>,
    #[shape(p, q)] w: &Tensor<ELEMENT>,
    #[shape(64, 4)] scales: &Tensor<SCALE>,
    #[shape(64, 4)] zeros: &Tensor<u8>,
    #[shape(128, 64)] y: &mut Tensor<SUM>,
) {
    for [block] in grid([2]) {
        let mut x_tile = shared::<INPUT>([64, 64]);
        let mut packed = shared::<ELEMENT>([64, 64 / LANES]);
        let mut w_tile = fragment::<INPUT>([64, 64]);
        let mut acc = fragment::<SUM>([64, 64]);
        for step in pipelined(0..2, 2) {
            copy(x.at([block * 64, step * 64]), &mut x_tile);
            copy(w.at([0, step * (64 / LANES)]), &mut packed);
            for [i, j] in parallel([64, 64]) {
                let e = packed[[i, j / LANES]];
                let (scale, zero) = (scales[[i, step * 2 + j / 32]], zeros[[i, step * 2 + j / 32]]);
                w_tile[[i, j]] = WEIGHT;
            }
            gemm(&x_tile, w_tile.t(), &mut acc);
        }
        copy(&acc, y.at_mut([block * 64, 0]));
    }
}";

const LEVELS: [f32; 16] = [
    -1.0, -0.696, -0.525, -0.395, -0.284, -0.185, -0.091, 0.0, 0.08, 0.161, 0.246, 0.338, 0.441,
    0.563, 0.723, 1.0,
];

#[derive(Clone, Copy)]
struct Case {
    /// The type of the elements as it is written, and as it is stored.
    element: (&'static str, Type),
    lanes: usize,
    scale: Type,
    input: Type,
    weight: &'static str,
    /// The weight before its last rounding, from its element's bits, its lane, its scale and its zero point.
    value: fn(u64, usize, f64, f64) -> f64,
}

fn number(ty: Type, bits: u64) -> f64 {
    Constant::new(ty, bits).to_f64()
}

fn nibble(bits: u64, lane: usize) -> usize {
    (bits >> (4 * lane) & 15) as usize
}

fn e2m1(code: usize) -> f64 {
    [0.0, 0.5, 1.0, 1.5, 2.0, 3.0, 4.0, 6.0][code % 8] * [1.0, -1.0][code / 8]
}

fn signed(bits: u64, lane: usize, width: usize) -> f64 {
    ((bits << (64 - width * (lane + 1))) as i64 >> (64 - width)) as f64
}

/// Every 8-bit scale occurs, and 16-bit ones of every exponent. Where elements are bytes, each occurs too.
fn check(case: Case, archs: &[&str]) {
    let Case {
        element: (name, stored),
        lanes,
        scale,
        input,
        ..
    } = case;
    let source = (SOURCE
        .replace("WEIGHT", case.weight)
        .replace("ELEMENT", name))
    .replace("LANES", &lanes.to_string())
    .replace("SCALE", scale.name())
    .replace("INPUT", input.name())
    .replace("SUM", if input == Type::I8 { "i32" } else { "f32" });
    // Each row of 8-bit floats has few codes, as one NaN or infinity hides the rest of its row.
    let bits = |at: usize| match stored.is_float() {
        true => (at / 128 * 4 + (at + at / 4) % 4) as u64,
        false => (at as u64).wrapping_mul(0x9E37_79B1) % (1 << stored.bits()),
    };
    let x = Array::from_fn(&[128, 128], |at| f64::from(at / 128 == at % 128));
    let w = Array::from_fn(&[64, 128 / lanes], |at| number(stored, bits(at)));
    let scale_bits = |at: u64| (at << 8 | (at * 37) & 255) >> (16 - scale.bits());
    let scales = Array::from_fn(&[64, 4], |at| number(scale, scale_bits(at as u64)));
    let zeros = Array::from_fn(&[64, 4], |at| (at * 77 % 256) as f64);
    let weights = Array::from_fn(&[64, 128], |at| {
        let (scale, zero) = (scales.values[at / 32], zeros.values[at / 32]);
        Constant::from_f64(
            input,
            (case.value)(bits(at / lanes), at % lanes, scale, zero),
        )
        .to_f64()
    });
    let want = crate::product(&x, &weights, true);
    for arch in archs {
        let run = Kernel::compile(&source, arch).run(
            [2, 1],
            &[&x, &w, &scales, &zeros, &Array::small(&[128, 64], 1)],
        );
        for (at, (got, want)) in run.output.iter().zip(&want.values).enumerate() {
            let is_same = got == want || got.is_nan() && want.is_nan();
            assert!(
                is_same,
                "[{at}] is {got}, not {want}, for `{}` on {arch}",
                case.weight
            );
        }
    }
}

const INT4: Case = Case {
    element: ("i4x2", Type::U8),
    lanes: 2,
    scale: Type::F16,
    input: Type::F16,
    weight: "e.lane(j).cast::<f16>() * scale",
    value: |bits, lane, scale, _| signed(bits, lane, 4) * scale,
};

#[test]
fn lanes_keep_their_values() {
    check(INT4, &["sm_75", "sm_80", "sm_90", "gfx942", "gfx1100"]);
    let bitnet = Case {
        element: ("i2x4", Type::U8),
        lanes: 4,
        input: Type::I8,
        weight: "e.lane(j)",
        value: |bits, lane, _, _| signed(bits, lane, 2),
        ..INT4
    };
    let scaled = Case {
        scale: Type::BF16,
        input: Type::BF16,
        weight: "e.lane(j).cast::<bf16>() * scale",
        value: |bits, lane, scale, _| signed(bits, lane, 2) * scale,
        ..bitnet
    };
    check(bitnet, &FAMILIES);
    check(scaled, &["sm_80", "sm_90", "gfx942"]);
    let mxfp4 = Case {
        element: ("f4x2", Type::U8),
        scale: Type::E8M0,
        input: Type::BF16,
        weight: "(e.lane(j) * scale.to_f32()).cast()",
        value: |bits, lane, scale, _| e2m1(nibble(bits, lane)) * scale,
        ..INT4
    };
    check(mxfp4, &FAMILIES);
    // gfx950 converts and scales at once for `bf16`, and otherwise only converts.
    for (scale, input) in [
        (Type::E8M0, Type::BF16),
        (Type::E8M0, Type::F16),
        (Type::F16, Type::BF16),
    ] {
        check(
            Case {
                scale,
                input,
                ..mxfp4
            },
            &["gfx950"],
        );
    }
    let swapped = Case {
        weight: "e.lane(j + 1).cast()",
        value: |bits, lane, _, _| e2m1(nibble(bits, 1 - lane)),
        ..mxfp4
    };
    check(swapped, &["gfx950"]);
}

#[test]
fn shifts_masks_and_tables_keep_their_values() {
    let words = Case {
        element: ("u32", Type::U32),
        lanes: 8,
        weight: "((e >> (j % 8 * 4) & 15) as i32 - zero as i32).cast::<f16>() * scale",
        value: |bits, lane, scale, zero| (nibble(bits, lane) as f64 - zero) * scale,
        ..INT4
    };
    let interleaved = Case {
        weight: "(((e >> (j % 2 * 16 + j % 8 / 2 * 4) & 15) as f32 - 8.0) * scale.to_f32()).cast()",
        value: |bits, lane, scale, _| (nibble(bits, lane % 2 * 4 + lane / 2) as f64 - 8.0) * scale,
        ..words
    };
    let table = Case {
        element: ("u8", Type::U8),
        weight: "(LEVELS[if j % 2 == 0 { e >> 4 } else { e & 15 } as usize] * scale.to_f32()).cast()",
        value: |bits, lane, scale, _| (LEVELS[nibble(bits, 1 - lane)] * scale as f32).into(),
        ..INT4
    };
    // The difference wraps, so it cannot be taken in `f16`.
    let wrapping = Case {
        weight: "(e >> (j % 2 * 4) & 15).wrapping_sub(zero).cast::<f16>() * scale",
        value: |bits, lane, scale, zero| {
            (nibble(bits, lane) as f64 - zero).rem_euclid(256.0) * scale
        },
        ..table
    };
    for case in [words, interleaved, table, wrapping] {
        check(case, &["sm_80", "gfx942"]);
    }
}

#[test]
fn bytes_keep_their_values() {
    let int8 = Case {
        element: ("i8", Type::I8),
        lanes: 1,
        weight: "e.cast::<f16>() * scale",
        value: |bits, _, scale, _| signed(bits, 0, 8) * scale,
        ..INT4
    };
    let e4m3 = Case {
        element: ("f8e4m3", Type::F8E4M3),
        weight: "e.cast()",
        value: |bits, _, _, _| number(Type::F8E4M3, bits),
        ..int8
    };
    let e5m2 = Case {
        element: ("f8e5m2", Type::F8E5M2),
        value: |bits, _, _, _| number(Type::F8E5M2, bits),
        ..e4m3
    };
    let mxfp8 = Case {
        scale: Type::E8M0,
        input: Type::BF16,
        weight: "(scale.to_f32() * e.to_f32()).cast()",
        value: |bits, _, scale, _| number(Type::F8E5M2, bits) * scale,
        ..e5m2
    };
    check(mxfp8, &["gfx950"]);
    check(e4m3, &["sm_80", "sm_90", "gfx942", "gfx950"]);
    check(int8, &["sm_80", "gfx1100"]);
    check(e5m2, &["sm_80", "gfx950", "gfx1100"]);
}

#[test]
fn a_loop_divides_by_an_argument_exactly() {
    let source = "#[kernel]
    fn case(#[shape(d, 0)] a: &Tensor<f32>, #[shape(n)] x: &Tensor<u32>, #[shape(2, n)] y: &mut Tensor<u32>) {
        let divisor = d * d / 3;
        for [_] in grid([1]) {
            for step in 0..n / 32 {
                for [i] in parallel([32]) {
                    let dividend = (x[[step * 32 + i]] >> 1) as usize;
                    y[[0, step * 32 + i]] = (dividend / divisor) as u32;
                    y[[1, step * 32 + i]] = (dividend % divisor) as u32;
                }
            }
        }
    }";
    for arch in ["sm_80", "gfx942"] {
        let kernel = Kernel::compile(source, arch);
        for side in [2, 5, 7, 56_756, 80_264, 1 << 20] {
            let (divisor, most) = (side * side / 3, (1usize << 31) - 1);
            let edges = [0usize, divisor - 1, divisor, most / divisor * divisor, most];
            let dividend = |at: usize| (edges[at % 5].min(most)).saturating_sub(at / 5);
            let x = Array::from_fn(&[64], |at| 2.0 * dividend(at) as f64);
            let want = Array::from_fn(&[2, 64], |at| {
                [dividend(at % 64) / divisor, dividend(at % 64) % divisor][at / 64] as f64
            });
            let run = kernel.run(
                [1, 1],
                &[&Array::small(&[side, 0], 1), &x, &Array::small(&[2, 64], 1)],
            );
            crate::assert_same(&run.output, &want.values, &format!("{divisor} on {arch}"));
        }
    }
}

/// The instructions besides matrix instructions in a step, for each of [`FAMILIES`]. They may only fall.
#[test]
fn quantised_counts() {
    let mut kernels = QUANTISED.split("#[kernel").skip(1);
    for (name, counts) in [
        ("mxfp4_gemm", [186, 163, 117, 150]),
        ("int4_gemm", [167, 127, 99, 117]),
        ("bitnet_gemm", [87, 100, 52, 79]),
        ("fp8_gemm", [323, 57, 168, 190]),
    ] {
        let text = kernels
            .next()
            .filter(|text| text.contains(name))
            .expect(name);
        let (text, _) = text.rsplit_once('}').expect(name);
        let source = format!("const MX_BLOCK: usize = 32; #[kernel{text}}}");
        for (arch, most) in FAMILIES.into_iter().zip(counts) {
            let code = Kernel::compile(&source, arch).machine_code();
            assert!(
                code.overhead() <= most && code.spill_bytes == 0,
                "{name} on {arch}: {code:?}"
            );
            let by_groups = code.opcodes(|name| name.contains("GMMA")) > 0;
            assert_eq!(by_groups, arch == "sm_90", "{name} on {arch}");
        }
    }
}
