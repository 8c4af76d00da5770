//! What each CPU pass makes of a small kernel. `tests/cpu` runs what they emit.

use insta::assert_snapshot;
use tile_compiler::target::Cpu;
use tile_compiler::{Options, Target};

/// The body after `pass`, for AVX2.
fn after(pass: &str, body: &str) -> String {
    let target = Target::Cpu(Cpu::levels("x86_64-unknown-linux-gnu").remove(1));
    let mut options = Options::new("test");
    options.trace = true;
    let trace = tile_compiler::compile(&crate::kernel(body), &target, &options)
        .unwrap()
        .remove(0)
        .trace;
    let (_, text) = trace
        .into_iter()
        .rfind(|(name, _)| *name == pass)
        .expect("the pass ran");
    text[text.find("grid [").unwrap()..].to_owned()
}

#[test]
fn expand_writes_scans_and_column_reductions_as_loops() {
    let body = "let mut t = fragment::<f32>([4, 8]);
        let mut sums = fragment::<f32>([8]);
        fill(&mut t, x[[b]]);
        cumsum(&mut t, 1);
        reduce_max(&t, &mut sums, 0);
        copy(&sums, y.at_mut([b * 8]));";
    assert_snapshot!(after("expand", body));
}

#[test]
fn pack_writes_operands_in_place_unless_others_read_them() {
    let body = "let mut p = shared::<f16>([4, 128]);
        let mut q = shared::<f16>([40, 128]);
        let mut acc = fragment::<f32>([4, 40]);
        fill(&mut p, x[[0]].cast());
        fill(&mut q, x[[1]].cast());
        gemm(&p, q.t(), &mut acc);
        y[[b]] = acc[[1, 2]] + p[[0, 0]].cast::<f32>();";
    assert_snapshot!(after("prove_bounds", body));
}
