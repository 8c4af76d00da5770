//! What `simplify` makes of small kernels. Random kernels test that it keeps their meaning.

use insta::assert_snapshot;
use tile_compiler::ir::{GpuOp, Kernel, Op, Stmt};
use tile_compiler::passes::{expand_copies, prove_bounds, simplify};

use crate::{after, kernel};

fn simplified(body: &str) -> String {
    after(kernel(body), simplify)
}

#[test]
fn shares_and_hoists_pure_code() {
    assert_snapshot!(simplified(
        "for k in 0..n { for [i] in parallel([64]) {
            let at = b * 64 + 0 + i * 1;
            y[[at]] = x[[i + 64 * b]] * x[[k]] + (k as f32).sqrt() / 4.0;
        } }"
    ));
}

#[test]
fn keeps_float_identities_that_are_inexact() {
    assert_snapshot!(simplified(
        "let v = x[[b]];
        y[[b]] = ((v + 0.0) * 0.0 + (v - v) + (v * 1.0 - 0.0) / 3.0) * (!(v < 1.0)) as u8 as f32;"
    ));
}

#[test]
fn flattens_loops_and_drops_what_they_needlessly_carry() {
    assert_snapshot!(simplified(
        "let (mut used, mut unused, mut fixed) = (0.0, 0.0, 2.0);
        for k in 3..4 { used += x[[k]]; }
        for k in n..n { y[[k]] = 1.0; }
        for k in 0..n { used += x[[k]] * fixed; unused += x[[k + 1]]; fixed *= 1.0; }
        y[[b]] = used;"
    ));
}

#[test]
fn speculates_only_an_iterations_own_elements() {
    assert_snapshot!(simplified(
        "let mut t = fragment::<f32>([64]);
        let mut u = shared::<f32>([64]);
        copy(x.at([b * 64]), &mut t);
        copy(&t, &mut u);
        for [i] in parallel([64]) {
            if i < n { t[[i]] = t[[i]] * 2.0; } else { t[[i]] = 1.0; }
            y[[b * 64 + i]] = if i > 0 { u[[i - 1]] } else { t[[i]] };
        }"
    ));
}

#[test]
fn does_not_speculate_an_element_that_another_iteration_writes() {
    assert_snapshot!(simplified(
        "let mut t = shared::<f32>([64]);
        copy(x.at([b * 64]), &mut t);
        for [i] in parallel([64]) {
            let v = if i < 32 { t[[i]] } else { 0.0 };
            if i < 32 { t[[i + 32]] = v; }
        }
        copy(&t, y.at_mut([b * 64]));"
    ));
}

#[test]
fn removes_only_the_writes_that_nothing_reads() {
    assert_snapshot!(simplified(
        "let mut loaded = shared::<f32>([64]);
        let mut sometimes = shared::<f32>([64]);
        let mut partly = fragment::<f32>([64]);
        let mut selfish = fragment::<f32>([64]);
        for [i] in parallel([32]) { partly[[i]] = 1.0; }
        for k in 0..n {
            copy(x.at([k]), &mut loaded);
            if flag { copy(&loaded, &mut sometimes); }
            cumsum(&mut selfish, 0);
            for [i] in parallel([64]) { y[[b * 64 + i]] += loaded[[i]] + sometimes[[i]] + partly[[i]]; }
        }
        fill(&mut partly, 3.0);"
    ));
}

#[test]
fn leaves_gpu_operations_and_the_buffers_they_choose() {
    let source = kernel(
        "let mut t = shared::<f32>([64]);
        fill(&mut t, 1.0);
        copy(&t, y.at_mut([b * 64]));
        for k in 0..n { y[[b * 64 + k]] = 0.0; }",
    );
    let late = |kernel: &mut Kernel| {
        let (tile, buffer) = (kernel.tiles.ids().next().expect("a tile"), kernel.grid[0]);
        let gpu = |op| Stmt {
            op: Op::Gpu(op),
            site: Default::default(),
        };
        let stmts = &mut kernel.body.stmts;
        let zeros = stmts
            .iter()
            .position(|stmt| matches!(stmt.op, Op::Fill { .. }));
        stmts.insert(
            zeros.expect("a fill") + 1,
            gpu(GpuOp::UseBuffer {
                tile,
                buffer,
                count: 2,
            }),
        );
        if let Some(Op::For { body, .. }) = stmts.last_mut().map(|stmt| &mut stmt.op) {
            body.stmts = vec![gpu(GpuOp::Commit), gpu(GpuOp::Barrier { global: false })];
        }
        simplify(kernel);
    };
    assert_snapshot!(after(source, late));
}

#[test]
fn copies_expand_to_loops_with_proved_indices() {
    let source = kernel(
        "let mut t = fragment::<f16>([64]);
        copy(x.at([b * 64]).pad(1.0), &mut t);
        atomic_add(&t, y.at_mut([0]));",
    );
    let passes = |kernel: &mut Kernel| {
        expand_copies(kernel);
        simplify(kernel);
        prove_bounds(kernel, u64::MAX);
    };
    assert_snapshot!(after(source, passes));
}
