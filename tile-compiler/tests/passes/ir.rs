//! The printer, the fingerprint and the verifier.

use insta::assert_snapshot;
use tile_compiler::ErrorKind;
use tile_compiler::ir::{Kernel, Op, Type};
use tile_compiler::passes::{Native, Pipeline, legalize, simplify};

use crate::{after, kernel, kernel_over};

const TOUR: &str = "
    let mut t = shared::<f16>([8, 8]);
    let mut acc = fragment::<f32>([8, 8]);
    let mut row = fragment::<f32>([8]);
    let mut sum = 0.0;
    for k in pipelined(0..n, 2) {
        for [i, j] in parallel([8, 8]) { t[[i, j]] = x[[k + i * j]].cast(); }
        gemm(&t, t.t(), &mut acc);
        sum += if flag { x[[k]] } else { -1.5 };
    }
    while sum > 1.0 { sum = sum.sqrt(); }
    cumsum(&mut acc, 0);
    reduce_max(&acc, &mut row, 1);
    let mut t = shared::<f32>([8]);
    copy(acc.at([0, b]).axes([0]).pad(sum), &mut t);
    atomic_add(&t, y.at_mut([b]));
    y.atomic_min([0], row[[0]]);";

#[test]
fn prints() {
    let mut tour = kernel_over("n / 8", "assert!(n % 8 == 0, \"{n} is ragged\");", TOUR);
    simplify(&mut tour);
    assert_snapshot!(tour);
}

#[test]
fn legalize_expands_only_what_the_target_lacks() {
    let source = kernel("y[[b]] = x[[b]].cast::<bf16>().exp2().cast::<f16>().cast();");
    let native = Native {
        f16_casts: true,
        approximations: true,
        ..Native::default()
    };
    assert_snapshot!(after(source, |kernel| legalize(kernel, &native)));
}

#[test]
fn a_fingerprint_sees_everything_but_locations() {
    let original = kernel(TOUR).fingerprint();
    assert_eq!(
        kernel(&format!("\n\n  // Moved.\n{TOUR}")).fingerprint(),
        original
    );
    for (from, to) in [
        ("-1.5", "-1.25"),
        ("0..n, 2", "0..n, 3"),
        ("let mut row = fragment", "let mut row = shared"),
    ] {
        assert_ne!(
            kernel(&TOUR.replace(from, to)).fingerprint(),
            original,
            "{to}"
        );
    }
    let mut resited = kernel(TOUR);
    resited.body.stmts[0].site = resited.sites.push(Default::default());
    assert_ne!(resited.fingerprint(), original);
}

/// Offers each statement to `change`, until it has changed one.
fn edit(kernel: &mut Kernel, mut change: impl FnMut(&mut Op) -> bool) {
    let mut done = false;
    kernel
        .body
        .walk_mut(&mut |stmt| done = done || change(&mut stmt.op));
    assert!(done, "there is a statement to break");
}

macro_rules! breaking {
    ($pattern:pat => $change:expr) => {
        |kernel| {
            edit(kernel, |op| {
                let $pattern = op else { return false };
                $change;
                true
            })
        }
    };
}

#[test]
fn the_verifier_names_each_broken_invariant() {
    type Damage = fn(&mut Kernel);
    let damages: [(Damage, &str); 12] = [
        (
            |kernel| kernel.body.stmts.reverse(),
            "used before it is defined",
        ),
        (
            |kernel| kernel.body.stmts.extend(kernel.host.stmts.clone()),
            "defined twice",
        ),
        (
            |kernel| kernel.values[kernel.grid[0]] = Type::F16,
            "cannot give f16",
        ),
        (
            |kernel| kernel.host.stmts.extend(kernel.body.stmts.pop()),
            "stands where its kind may not",
        ),
        (|kernel| kernel.grid.clear(), "the grid has 0 axes"),
        (
            |kernel| {
                kernel
                    .tensors
                    .ids()
                    .for_each(|id| kernel.tensors[id].mutable = false)
            },
            "not mutable",
        ),
        (
            breaking!(Op::For { body, .. } => body.yields.clear()),
            "yields 0 values for 1",
        ),
        (
            breaking!(Op::If { then, otherwise, .. } => otherwise.yields = then.yields.clone()),
            "outside its block",
        ),
        (
            breaking!(Op::Parallel { extents, .. } => extents[0] = 0),
            "run over [0, 8]",
        ),
        (
            breaking!(Op::Store { to, .. } => to.index.pop()),
            "1 indices for 2 axes",
        ),
        (
            breaking!(Op::Gemm { a, acc, .. } => a.tile = *acc),
            "multiplied into itself",
        ),
        (breaking!(Op::Reduce { axis, .. } => *axis = 2), "no axis 2"),
    ];
    for (damage, complaint) in damages {
        let error = Pipeline::new(kernel(TOUR), false)
            .run("damage", damage)
            .expect_err(complaint);
        assert_eq!(error.kind, ErrorKind::Bug);
        assert!(
            error.message.contains("`damage`") && error.message.contains(complaint),
            "{error}"
        );
    }
}
