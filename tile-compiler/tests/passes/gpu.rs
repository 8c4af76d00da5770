//! What each GPU pass makes of a small kernel. `tests/gpu` runs what they emit.

use insta::assert_snapshot;
use tile_compiler::front::lower_source;
use tile_compiler::target::Gpu;
use tile_compiler::{Error, Options, Target, Variant};

const PRODUCT: &str = "let mut x = shared::<f16>([64, 32]);
    let mut y = shared::<f16>([32, 64]);
    let mut acc = fragment::<f32>([64, 64]);
    for step in pipelined(0..n, 3) {
        copy(a.at([0, step * 32]), &mut x);
        copy(a.at([step * 32, 0]), &mut y);
        gemm(&x, &y, &mut acc);
    }
    copy(&acc, c.at_mut([0, 0]));";

fn compile(arch: &str, threads: u32, body: &str) -> Result<Vec<Variant>, Error> {
    let source = format!(
        "#[kernel(config(threads = {threads}))]
        fn test(#[shape(n, n)] a: &Tensor<f16>, #[shape(n, n)] c: &mut Tensor<f16>) {{ for [_] in grid([1]) {{\n{body}\n}} }}"
    );
    let mut options = Options::new("test");
    options.trace = true;
    tile_compiler::compile(
        &lower_source(&source, arch)?,
        &Target::Gpu(Gpu::named(arch).unwrap()),
        &options,
    )
}

/// The aligned variant's body after `pass`.
fn after(pass: &str, arch: &str, body: &str) -> String {
    let trace = compile(arch, 128, body)
        .unwrap_or_else(|error| panic!("{error}"))
        .remove(0)
        .trace;
    let (_, text) = trace
        .into_iter()
        .rfind(|(name, _)| *name == pass)
        .expect("the pass ran");
    text[text.find("grid [").unwrap()..].to_owned()
}

/// The lines after `pass` that start with one of `words`.
fn lines(pass: &str, arch: &str, body: &str, words: &[&str]) -> String {
    let text = after(pass, arch, body);
    let wanted = |line: &&str| line.split([' ', '(']).any(|word| words.contains(&word));
    text.lines()
        .filter(wanted)
        .map(|line| format!("{line}\n"))
        .collect()
}

#[test]
fn expand_writes_scans_and_products_without_an_instruction_as_loops() {
    let body = "let mut t = fragment::<f32>([2, 9]);
        let mut u = fragment::<f32>([2, 2]);
        copy(a.at([0, 0]), &mut t);
        cumsum(&mut t, 1);
        gemm(&t, t.t(), &mut u);
        copy(&u, c.at_mut([0, 0]));";
    assert_snapshot!(after("expand", "sm_80", body));
}

#[test]
fn place_lends_an_accumulator_and_lifts_a_reduction() {
    let body = "let mut t = shared::<f16>([16, 16]);
        let mut acc = fragment::<f32>([16, 16]);
        let mut sums = shared::<f32>([16]);
        copy(a.at([0, 0]), &mut t);
        gemm(&t, &t, &mut acc);
        acc[[1, 2]] = 0.0;
        reduce_sum(&acc, &mut sums, 0);
        copy(&sums, c.at_mut([0, 0]));";
    assert_snapshot!(after("place", "sm_80", body));
}

#[test]
fn specialise_gives_box_copies_to_a_producer() {
    assert_snapshot!(after("specialise", "sm_90", PRODUCT));
}

#[test]
fn pipeline_fills_a_ring_asynchronously() {
    assert_snapshot!(after("pipeline", "sm_80", PRODUCT));
}

#[test]
fn pipeline_prefetches_into_registers() {
    assert_snapshot!(after("pipeline", "gfx942", PRODUCT));
}

#[test]
fn interior_tests_a_mask_at_the_corners() {
    let body = "for [i, j] in parallel([8, 64]) { if j < n && !(j > 2 * i + n) { c[[i, j]] = a[[i, j]]; } }";
    assert_snapshot!(after("interior", "sm_80", body));
}

#[test]
fn coalesce_and_resolve_widen_the_epilogue() {
    assert_snapshot!(lines("resolve", "sm_80", PRODUCT, &["convert", "layout"]));
}

#[test]
fn inference_gives_warps_whole_rows_and_hoists_the_constant_operand() {
    let body = "let mut q = shared::<f16>([64, 32]);
        let mut k = shared::<f16>([32, 32]);
        let mut weights = fragment::<f16>([64, 32]);
        let mut peak = fragment::<f32>([64]);
        let mut acc = fragment::<f32>([64, 32]);
        copy(a.at([0, 0]), &mut q);
        for step in 0..n {
            let mut scores = fragment::<f32>([64, 32]);
            copy(a.at([step, 0]), &mut k);
            gemm(&q, k.t(), &mut scores);
            reduce_max(&scores, &mut peak, 1);
            for [i, j] in parallel([64, 32]) { weights[[i, j]] = (scores[[i, j]] - peak[[i]]).cast(); }
            gemm(&weights, &k, &mut acc);
        }
        atomic_add(&acc, c.at_mut([0, 0]));";
    assert_snapshot!(lines(
        "resolve",
        "sm_80",
        body,
        &["convert", "layout", "gemm"]
    ));
}

#[test]
fn shared_tiles_are_oriented_swizzled_and_overlaid() {
    let plan = |arch| {
        format!(
            "{arch}\n{}",
            lines("plan_shared", arch, PRODUCT, &["storage"])
        )
    };
    assert_snapshot!(["sm_80", "sm_90", "gfx942"].map(plan).join("\n"));
}

#[test]
fn barriers_separate_only_what_could_race() {
    let body = "let mut t = shared::<f16>([256]);
        for step in 0..n {
            copy(a.at([step, 0]), &mut t);
            if step % 2 == 0 { for [i] in parallel([256]) { c[[step, i]] = t[[255 - i]]; } }
        }
        for step in 0..n { for [i] in parallel([256]) { c[[0, step * 256 + i]] = a[[0, i]]; } }";
    assert_snapshot!(after("barriers", "gfx942", body));
}

#[test]
fn what_does_not_fit_says_by_how_much() {
    let use_of = |tile| {
        format!("let mut t = {tile};\ncopy(a.at([0, 0]), &mut t);\ncopy(&t, c.at_mut([0, 0]));")
    };
    let errors = [
        compile("sm_80", 2000, PRODUCT),
        compile("sm_86", 128, &PRODUCT.replace("0..n, 3", "0..n, 16")),
        compile("gfx942", 128, &use_of("shared::<f16>([256, 256])")),
        compile("sm_80", 32, &use_of("fragment::<f16>([256, 256])")),
    ];
    assert_snapshot!(
        errors
            .map(|result| result.unwrap_err().to_string())
            .join("\n\n")
    );
}

#[test]
fn roll_cuts_heavy_loops_and_stacks_oversized_fragments() {
    let body = "let mut t = fragment::<f32>([64, 128]);
        copy(a.at([0, 0]), &mut t);
        for [i, j] in parallel([64, 128]) { t[[i, j]] = t[[i, j]].sin(); }
        copy(&t, c.at_mut([0, 0]));
        let mut u = fragment::<f16>([512, 256]);
        copy(a.at([0, 0]), &mut u);
        copy(&u, c.at_mut([64, 0]));";
    assert_snapshot!(lines("roll", "sm_80", body, &["roll", "parallel", "stack"]));
}
