//! Attention as users write it: masked, and scaled before its maximum is taken.

use gpu_tests::{Array, Kernel};

use crate::assert_same;

const QUICKSTART: &str = include_str!("../../../../examples/quickstart/src/attention.rs");

#[test]
fn the_factor_joins_the_subtraction() {
    let code = Kernel::compile(QUICKSTART, "sm_80").machine_code();
    // One for each of a thread's 32 outputs, which decay, and one for each of its two rows.
    assert_eq!(code.opcodes(|name| name == "FMUL"), 34, "{code:?}");
}

/// The one step that needs the mask follows the loop.
#[test]
fn counts() {
    let rows = [
        ("sm_80", 272),
        ("sm_90", 251),
        ("gfx942", 276),
        ("gfx1100", 437),
    ];
    let counts = rows.map(|(arch, _)| Kernel::compile(QUICKSTART, arch).machine_code().overhead());
    assert!(
        rows.iter()
            .zip(counts)
            .all(|((_, most), count)| count <= *most),
        "{counts:?}"
    );
}

/// The instructions that a block executes over 16 steps of keys, with queries 512 to 575.
fn executed(hidden: &str, is_hidden: fn(i64, i64) -> bool) -> u64 {
    let source = format!(
        "#[kernel] fn masked(
            #[shape(keys, 32)] k: &Tensor<f16>,
            #[shape(64, 64)] out: &mut Tensor<f32>,
        ) {{
            for [block] in grid([1]) {{
                let (mut first, mut own) = (shared::<f16>([64, 32]), shared::<f16>([64, 32]));
                let mut sum = fragment::<f32>([64, 64]);
                copy(k.at([0, 0]), &mut first);
                for step in pipelined(0..keys.div_ceil(64), 2) {{
                    copy(k.at([step * 64, 0]), &mut own);
                    let mut scores = fragment::<f32>([64, 64]);
                    gemm(&first, own.t(), &mut scores);
                    for [i, j] in parallel([64, 64]) {{
                        let (query, key) = (keys / 2 + block + i, step * 64 + j);
                        sum[[i, j]] += if {hidden} {{ 1.0 }} else {{ scores[[i, j]] }};
                    }}
                }}
                copy(&sum, out.at_mut([0, 0]));
            }}
        }}"
    );
    let k = Array::small(&[1024, 32], 1);
    let run = Kernel::compile(&source, "sm_80").run([1, 1], &[&k, &Array::small(&[64, 64], 2)]);
    let want = Array::from_fn(&[64, 64], |at| {
        let (i, row) = (at / 64, |it: usize| &k.values[it * 32..][..32]);
        let term = |key: usize| match is_hidden(512 + i as i64, key as i64) {
            true => 1.0,
            false => row(i).iter().zip(row(key)).map(|(a, b)| a * b).sum(),
        };
        (at % 64..1024).step_by(64).map(term).sum()
    });
    assert_same(&run.output, &want.values, hidden);
    run.events.steps
}

#[test]
fn a_mask_costs_little_in_the_steps_that_it_hides_nothing_of() {
    let plain = executed("false", |_, _| false);
    type Hides = fn(i64, i64) -> bool;
    let masks: [(_, Hides); 4] = [
        ("key > query + 450", |query, key| key > query + 450),
        ("key + 500 < query", |query, key| key + 500 < query),
        ("(query + 450).wrapping_sub(key) > 950", |query, key| {
            !(-500..=450).contains(&(key - query))
        }),
        ("query as i64 - key as i64 > 500", |query, key| {
            query - key > 500
        }),
    ];
    let percents = masks.map(|(hidden, is_hidden)| 100 * executed(hidden, is_hidden) / plain);
    let mut pins = percents.iter().zip([101, 107, 123, 111]);
    assert!(pins.all(|(&it, most)| it <= most), "{percents:?}");
}

#[test]
fn on_sm_90_the_exponentials_run_beside_a_product() {
    let listing = Kernel::compile(QUICKSTART, "sm_90").sass();
    let (_, rest) = listing
        .split_once("DEPBAR.LE gsb0, 0x1")
        .expect("one product runs on");
    let (beside, _) = rest
        .split_once("DEPBAR.LE gsb0, 0x0")
        .expect("it is waited for");
    // A thread has 32 scores, in two rows.
    assert_eq!(beside.matches("MUFU.EX2").count(), 34, "{listing}");
}
