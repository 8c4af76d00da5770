//! Each kind of fault, in the fewest instructions that show it.

use tile_sim::{Counts, Fault, FaultKind, Module};

use crate::support::{Buffer, launch};

/// Runs `steps` on two blocks of 64 threads, each step on its own source line from 1. They see
/// their `%t` and `%b`, their own word `[%s]` of shared memory, and their own `[%g]` of 512 global bytes.
fn run(steps: &[&str]) -> Result<Counts, Fault> {
    let body: String = (1..)
        .zip(steps)
        .map(|(line, step)| format!(".loc 1 {line} 0\n{step}\n"))
        .collect();
    let ptx = format!(
        ".target sm_80
        .entry test(.param .u64 out) {{
            .shared .align 16 .b8 tile[8192];
            .reg .b32 %t, %b, %s, %x, %y; .reg .b64 %g, %base; .reg .pred %p;
            ld.param.u64 %base, [out]; mov.u32 %t, %tid.x; mov.u32 %b, %ctaid.x;
            mov.u32 %s, tile; mad.lo.u32 %s, %t, 4, %s;
            mad.lo.u32 %x, %b, 64, %t; mad.wide.u32 %g, %x, 4, %base;
            {body} ret;
        }}"
    );
    let module = Module::parse(&ptx, "sm_80").unwrap_or_else(|error| panic!("{error}"));
    let mut buffers = [Buffer::new([0; 512])];
    launch(
        &module.entries()[0],
        [2, 1, 1],
        64,
        &[buffers[0].address()],
        &mut buffers,
        |launch| launch.step_limit = 10_000,
    )
}

/// The fault's kind, and the line, block and thread of each party.
fn fault(steps: &[&str]) -> (FaultKind, Vec<(u32, u32, u32)>) {
    let fault = run(steps).expect_err("it faults");
    (
        fault.kind,
        fault
            .places
            .iter()
            .map(|place| (place.line.unwrap_or(0), place.block[0], place.thread))
            .collect(),
    )
}

const WRITE: &str = "st.shared.u32 [%s], %t;";
const READ_OTHER_WARP: &str = "xor.b32 %y, %s, 128; ld.shared.u32 %x, [%y];";
const BARRIER: &str = "bar.sync 0;";
const COPY: &str = "cp.async.ca.shared.global [%s], [%g], 4; cp.async.commit_group;";

#[test]
fn a_shared_race_is_found_whichever_warp_ran_first() {
    for (writer, reader, places) in [
        ("lt", "ge", [(3, 0, 0), (4, 0, 32)]),
        ("ge", "lt", [(4, 0, 0), (3, 0, 32)]),
    ] {
        let write = format!("setp.{writer}.u32 %p, %t, 32; @%p {WRITE}");
        let read = format!(
            "setp.{reader}.u32 %p, %t, 32; xor.b32 %y, %s, 128; @%p ld.shared.u32 %x, [%y];"
        );
        assert_eq!(
            fault(&[WRITE, BARRIER, &write, &read]),
            (FaultKind::SharedRace, places.to_vec())
        );
        assert!(run(&[WRITE, BARRIER, &write, BARRIER, &read]).is_ok());
    }
}

#[test]
fn lanes_of_one_warp_race_too() {
    let read = "xor.b32 %y, %s, 4; ld.shared.u32 %x, [%y];";
    assert_eq!(
        fault(&[WRITE, read]),
        (FaultKind::SharedRace, vec![(2, 0, 0), (1, 0, 1)])
    );
    assert!(run(&[WRITE, "bar.warp.sync -1;", read]).is_ok());
}

#[test]
fn blocks_race_in_global_memory_unless_both_are_atomic() {
    let same_word = "mad.wide.u32 %g, %t, 4, %base;";
    let store = fault(&[same_word, "st.global.u32 [%g], %t;"]);
    assert_eq!(store, (FaultKind::GlobalRace, vec![(2, 1, 0), (2, 0, 0)]));
    assert!(run(&[same_word, "red.global.add.u32 [%g], %t;"]).is_ok());
}

#[test]
fn an_asynchronous_copy_must_be_waited_for() {
    let read = "ld.shared.u32 %x, [%s];";
    for (too_little, thread) in [(BARRIER, 32), ("cp.async.wait_group 1;", 0)] {
        assert_eq!(
            fault(&[COPY, too_little, read]),
            (FaultKind::AsyncHazard, vec![(3, 0, thread), (1, 0, thread)])
        );
    }
    assert!(run(&[COPY, "cp.async.wait_group 0;", BARRIER, READ_OTHER_WARP]).is_ok());
}

#[test]
fn unwritten_shared_memory_may_not_be_read() {
    assert_eq!(
        fault(&[WRITE, "ld.shared.u32 %x, [%s+256];"]),
        (FaultKind::UninitializedRead, vec![(2, 0, 0)])
    );
}

#[test]
fn accesses_must_be_in_bounds_and_aligned() {
    assert_eq!(
        fault(&["ld.global.u32 %x, [%g+4];"]),
        (FaultKind::OutOfBounds, vec![(1, 1, 63)])
    );
    assert_eq!(
        fault(&["st.shared.u32 [%s+8000], %t;"]),
        (FaultKind::OutOfBounds, vec![(1, 0, 48)])
    );
    assert_eq!(
        fault(&["ld.global.v2.u32 {%x, %y}, [%g];"]),
        (FaultKind::Misaligned, vec![(1, 0, 1)])
    );
}

#[test]
fn every_thread_must_reach_a_barrier() {
    for absent in [5, 32] {
        let (kind, places) = fault(&[&format!("setp.lt.u32 %p, %t, {absent};"), "@%p bar.sync 0;"]);
        assert_eq!(
            (kind, places[0], places[1].2),
            (FaultKind::DivergentBarrier, (2, 0, 0), absent)
        );
    }
}

#[test]
fn deadlock_and_endless_loops_end() {
    let apart = fault(&[
        "setp.lt.u32 %p, %t, 32; @%p bar.sync 1, 64;",
        "@!%p bar.sync 2, 64;",
    ]);
    assert_eq!(apart, (FaultKind::Deadlock, vec![(1, 0, 0), (2, 0, 32)]));
    assert_eq!(
        fault(&["again: bra again;"]),
        (FaultKind::StepLimit, vec![(1, 0, 0)])
    );
}

#[test]
fn conflicts_and_transactions_are_counted_by_line() {
    let one_bank = "mov.u32 %y, tile; mad.lo.u32 %y, %t, 128, %y; st.shared.u32 [%y], %t;";
    let counts = run(&[WRITE, BARRIER, one_bank, "ld.global.u32 %x, [%g];"]).unwrap();
    let (warps, line) = (4, |line| counts.by_line[&line]);
    assert_eq!(
        (line(1).bank_conflicts, line(3).bank_conflicts),
        (0, 31 * warps)
    );
    assert_eq!(
        (line(4).global_transactions, line(2).barriers),
        (4 * warps, warps)
    );
}

#[test]
fn an_unknown_instruction_is_an_error_at_its_line() {
    let ptx = Module::parse(
        ".target sm_80\n.entry k() {\n.reg .b32 %x;\nfrobnicate.u32 %x, %x;\n}",
        "sm_80",
    );
    let llvm =
        "define amdgpu_kernel void @k() {\n  call void @llvm.amdgcn.frobnicate()\n  ret void\n}";
    for (error, line) in [
        (ptx.unwrap_err(), 4),
        (Module::parse(llvm, "gfx942").unwrap_err(), 2),
    ] {
        assert!(
            error.line == line && error.message.contains("frobnicate"),
            "{error}"
        );
    }
}

#[test]
fn a_register_may_share_its_name_with_a_numbered_set() {
    let store = |value: &str| format!("mad.wide.u32 %g, {value}, 4, %g; st.global.u32 [%g], %t;");
    let both = "{ .reg .b32 a; .reg .b32 a<2>; mov.u32 a, 0; mov.u32 a1, 128;";
    assert!(run(&[both, &store("a"), "}"]).is_ok());
    assert_eq!(fault(&[both, &store("a1"), "}"]).0, FaultKind::OutOfBounds);
}
