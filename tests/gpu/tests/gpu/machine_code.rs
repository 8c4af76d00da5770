//! The main loops of real cubins and hsacos. The pinned counts may only fall.

use gpu_tests::{ATTENTION, FUSED, GEMM, Kernel, MachineCode, PEER_SHAPES};

const QUICKSTART_MATMUL: &str = include_str!("../../../../examples/quickstart/src/matmul.rs");
const QUICKSTART_ATTENTION: &str = include_str!("../../../../examples/quickstart/src/attention.rs");

/// Checks that the main loop multiplies and loads with the best that the architecture has.
fn on_the_fast_path(source: &str, arch: &str) -> MachineCode {
    let code = Kernel::compile(source, arch).machine_code();
    let wanted: &[&str] = match arch {
        "sm_80" => &["HMMA", "LDSM", "LDGSTS"],
        "sm_90" => &["HGMMA", "SYNCS.PHASECHK"],
        "gfx90a" | "gfx942" => &["v_mfma", "buffer_load_dwordx4"],
        _ => &["v_wmma", "buffer_load_b128"],
    };
    for prefix in wanted {
        assert!(
            code.opcodes(|name| name.starts_with(prefix)) > 0,
            "no {prefix} on {arch}: {code:?}"
        );
    }
    let is_load = |name: &str| {
        ["LDG", "buffer_load", "global_load"]
            .iter()
            .any(|load| name.starts_with(load))
            && name != "LDGDEPBAR"
    };
    let narrow =
        code.opcodes(|name| is_load(name) && !name.ends_with("128") && !name.ends_with("x4"));
    assert_eq!(
        (code.spill_bytes, narrow),
        (0, 0),
        "spills and narrow loads on {arch}: {code:?}"
    );
    code
}

/// Each row is an architecture, the instructions besides matrix instructions with constant and with
/// run-time shapes, and the barriers.
fn pinned(source: &str, rows: [(&str, [u64; 2], u64); 4]) {
    for (arch, overheads, barriers) in rows {
        for (shapes, most) in [PEER_SHAPES, ""].into_iter().zip(overheads) {
            let code = on_the_fast_path(&format!("{shapes}{source}"), arch);
            assert!(
                code.overhead() <= most,
                "{} > {most} on {arch}: {code:?}",
                code.overhead()
            );
            assert_eq!(code.in_loop("barrier"), barriers, "on {arch}");
        }
    }
}

#[test]
fn gemm_counts() {
    pinned(
        GEMM,
        [
            ("sm_80", [63, 70], 1),
            ("sm_90", [34, 34], 0),
            ("gfx942", [73, 105], 2),
            ("gfx1100", [102, 130], 2),
        ],
    );
}

#[test]
fn attention_counts() {
    pinned(
        ATTENTION,
        [
            ("sm_80", [276, 279], 1),
            ("sm_90", [251, 251], 0),
            ("gfx942", [249, 281], 2),
            ("gfx1100", [413, 442], 2),
        ],
    );
}

#[test]
fn the_quickstart_and_other_kernels_take_the_same_path() {
    for arch in ["sm_80", "sm_90", "gfx90a", "gfx942", "gfx1100"] {
        for source in [QUICKSTART_MATMUL, QUICKSTART_ATTENTION, FUSED] {
            on_the_fast_path(source, arch);
        }
    }
}

#[test]
fn attention_keeps_its_weights_in_registers() {
    let code = Kernel::compile(QUICKSTART_ATTENTION, "sm_80").machine_code();
    assert_eq!(
        (
            code.in_loop("shared_store"),
            code.in_loop("local_store"),
            code.in_loop("barrier")
        ),
        (0, 0, 1)
    );
}

#[test]
fn every_other_architecture_assembles_matrix_instructions() {
    for arch in [
        "sm_75",
        "sm_86",
        "sm_89",
        "sm_100",
        "sm_120",
        "gfx950",
        "gfx1201",
        "gfx1151",
        "gfx11-generic",
    ] {
        let code = Kernel::compile(QUICKSTART_MATMUL, arch).machine_code();
        assert!(
            code.in_loop("matrix") > 0 && code.spill_bytes == 0,
            "{arch}: {code:?}"
        );
    }
}
