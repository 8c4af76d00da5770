//! Bank conflicts and coalescing, as the simulator counts them.

use gpu_tests::{ATTENTION, Array, FUSED, GEMM, Kernel, Run};

use crate::{FAMILIES, assert_same, product};

/// Checks the whole kernel, so the prologue and the epilogue count too.
fn assert_ideal(run: &Run, arch: &str) {
    let (events, segment) = (run.events, if arch.starts_with("sm_") { 32 } else { 64 });
    assert_eq!(
        (run.variant, events.bank_conflicts),
        ("aligned", 0),
        "conflicts on {arch}"
    );
    assert_eq!(
        events.global_transactions * segment,
        events.global_bytes,
        "wasted traffic on {arch}"
    );
    let lanes = if arch == "gfx942" { 64 } else { 32 };
    assert!(
        events.global_bytes >= 16 * lanes * events.global_accesses,
        "narrow accesses on {arch}: {events:?}"
    );
}

#[test]
fn gemm_wastes_nothing() {
    let (a, b) = (Array::small(&[128, 128], 1), Array::small(&[128, 128], 2));
    let constant = "const M: usize = 128; const N: usize = 128; const K: usize = 128;";
    for (arch, shapes) in FAMILIES
        .into_iter()
        .flat_map(|arch| [(arch, ""), (arch, constant)])
    {
        let run = Kernel::compile(&format!("{shapes}{GEMM}"), arch).run([1, 1], &[&a, &b, &a]);
        assert_same(&run.output, &product(&a, &b, false).values, arch);
        assert_ideal(&run, arch);
    }
}

#[test]
fn attention_wastes_nothing() {
    // With all keys alike, each row of the result is the mean of the values.
    let [q, v] = [1, 2].map(|seed| Array::small(&[1, 128, 64], seed));
    let k = Array::from_fn(&[1, 128, 64], |_| 0.0);
    let mean = Array::from_fn(&[128, 64], |at| {
        v.values[at % 64..].iter().step_by(64).sum::<f64>() / 128.0
    });
    for arch in FAMILIES {
        let run = Kernel::compile(ATTENTION, arch).run([2, 1], &[&q, &k, &v, &q]);
        assert_same(&run.output, &mean.values, arch);
        assert_ideal(&run, arch);
    }
}

#[test]
fn another_product_has_no_conflicts_in_its_main_loop() {
    let (a, b, bias) = (
        Array::small(&[128, 128], 1),
        Array::small(&[96, 128], 2),
        Array::small(&[96], 3),
    );
    let plain = product(&a, &b, true);
    let want = Array::from_fn(&[128, 96], |at| {
        (plain.values[at] + bias.values[at % 96]).max(0.0)
    });
    for arch in FAMILIES {
        let kernel = Kernel::compile(FUSED, arch);
        let run = kernel.run([1, 1], &[&a, &b, &bias, &plain]);
        let one_step = kernel.run(
            [1, 1],
            &[
                &Array::small(&[128, 64], 1),
                &Array::small(&[96, 64], 2),
                &bias,
                &plain,
            ],
        );
        assert_same(&run.output, &want.values, arch);
        assert_eq!(
            (run.variant, run.events.bank_conflicts),
            ("aligned", one_step.events.bank_conflicts),
            "on {arch}"
        );
    }
}
