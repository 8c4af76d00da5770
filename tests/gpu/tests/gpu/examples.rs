//! The examples that `scripts/twins.py` compares with Triton. The pinned figures may only fall.

use gpu_tests::{Array, Example};

use crate::{FAMILIES, assert_same, product};

/// For each family, the main loop's instructions other than matrix instructions, and its barriers.
/// The quantised examples and the quickstart's attention are pinned beside their own tests.
const COUNTS: &[(&str, [u64; 4], [u64; 4])] = &[
    ("matmul:f16", [70, 30, 61, 86], [1, 0, 2, 2]),
    ("linear_gelu", [57, 33, 33, 45], [1, 0, 2, 2]),
    ("split_k_gemm", [48, 26, 43, 53], [1, 0, 2, 2]),
    ("grouped_gemm", [42, 57, 35, 48], [1, 1, 2, 2]),
    ("conv2d", [129, 119, 108, 125], [1, 1, 2, 2]),
    ("attention:D=64", [278, 250, 182, 267], [1, 0, 2, 8]),
    ("attention:D=80", [192, 186, 145, 216], [1, 0, 2, 5]),
    ("attention:D=96", [203, 197, 138, 213], [1, 0, 2, 5]),
    ("attention:D=128", [250, 218, 149, 225], [1, 0, 2, 5]),
    ("packed_attention:D=64", [287, 279, 197, 282], [1, 1, 2, 8]),
    ("packed_attention:D=128", [260, 244, 165, 239], [1, 1, 2, 5]),
    ("attention_statistics", [198, 181, 105, 184], [1, 0, 2, 5]),
    ("attention_backward", [298, 247, 250, 383], [2, 2, 3, 3]),
    ("paged_attention:D=64", [179, 182, 215, 275], [3, 3, 5, 5]),
    ("paged_attention:D=128", [211, 214, 252, 328], [3, 3, 5, 4]),
    ("decode_split", [156, 156, 175, 204], [3, 3, 5, 5]),
];

/// The bytes that a launch asks for, and its transactions on each family.
const TRAFFIC: &[(&str, u64, [u64; 4])] = &[
    ("paged_attention:D=64", 158720, [4672, 4672, 2336, 2384]),
    ("paged_attention:D=128", 305152, [9248, 9248, 4624, 4672]),
    ("decode_split", 192768, [5928, 5928, 2968, 3240]),
    ("decode_combine", 53248, [896, 896, 448, 576]),
    ("gemv", 92192, [2884, 2884, 1444, 1444]),
    ("rms_norm:bf16", 110592, [3456, 3456, 1728, 1728]),
    ("rms_norm:f32", 221184, [6912, 6912, 3456, 3456]),
    ("layer_norm", 331776, [10368, 10368, 5184, 5184]),
    ("softmax", 221184, [6912, 6912, 3456, 3456]),
    ("quickstart_softmax", 165888, [5184, 5184, 2592, 2592]),
    ("transpose", 71680, [2240, 2240, 1120, 1120]),
    ("saxpy", 55296, [1728, 1728, 864, 864]),
    ("rope", 41472, [1296, 1296, 648, 648]),
];

#[test]
fn main_loops_are_short_and_spill_nothing() {
    let mut faults = Vec::new();
    for &(name, overheads, barriers) in COUNTS {
        for (family, arch) in FAMILIES.into_iter().enumerate() {
            let code = Example::named(name).prepare(arch).kernel.machine_code();
            let got = [
                code.overhead(),
                code.in_loop("barrier"),
                code.spill_bytes.into(),
            ];
            let most = [overheads[family], barriers[family], 0];
            if got.iter().zip(most).any(|(&got, most)| got > most) {
                faults.push(format!("{name} on {arch}: {got:?} > {most:?}"));
            }
        }
    }
    assert!(faults.is_empty(), "{faults:#?}");
}

#[test]
fn kernels_that_memory_bounds_move_little_and_spill_nothing() {
    for &(name, bytes, transactions) in TRAFFIC {
        for (arch, most) in FAMILIES.into_iter().zip(transactions) {
            let example = Example::named(name).prepare(arch);
            let (events, (_, spill_bytes)) = (example.run().events, example.kernel.assemble());
            assert!(
                events.global_bytes <= bytes
                    && events.global_transactions <= most
                    && spill_bytes == 0,
                "{name} on {arch} spills {spill_bytes} bytes: {events:?}"
            );
        }
    }
}

#[test]
fn a_gemv_of_any_rows_keeps_its_vectors() {
    for arch in FAMILIES {
        let kernel = Example::named("gemv").prepare(arch).kernel;
        let (w, x) = (Array::small(&[7, 1032], 1), Array::small(&[1032], 2));
        let run = kernel.run([2, 1], &[&w, &x, &Array::small(&[7], 3)]);
        let column = Array::from_fn(&[1032, 1], |at| x.values[at]);
        assert_same(&run.output, &product(&w, &column, false).values, arch);
        assert_eq!(run.variant, "aligned", "on {arch}");
    }
}

#[test]
fn a_product_by_multiply_adds_loads_whole_vectors() {
    let code = Example::named("matmul:f32")
        .prepare("sm_80")
        .kernel
        .machine_code();
    let wide = code.opcodes(|name| name == "LDS.128");
    assert_eq!(
        (code.in_loop("shared_load"), wide, code.spill_bytes),
        (24, 24, 0)
    );
}

#[test]
fn multiply_adds_issue_in_pairs_on_rdna() {
    for arch in ["gfx1100", "gfx1201"] {
        let code = Example::named("matmul:f32")
            .prepare(arch)
            .kernel
            .machine_code();
        let count = |wanted: &str| code.opcodes(|name| name == wanted);
        let counts = ["v_dual_fmac_f32", "v_fmac_f32_e32", "s_delay_alu"].map(count);
        assert_eq!((counts, code.spill_bytes), ([63, 2, 0], 0), "{arch}");
    }
}
