//! Parts what a `While` passes to its next step from what it ends with, where its test chooses
//! between the two. The next step then need not wait for the test.

use crate::cpu::analyses::definitions::Definitions;
use crate::ir::{BinaryOp, Carried, CompareOp, Expr, Kernel, Op, UnaryOp, Value};

const MAX_DEPTH: u32 = 4;

pub fn part_exits(kernel: &mut Kernel) {
    let definitions = Definitions::of(kernel);
    kernel.rewrite(&mut |b, mut op| {
        if let Op::While { carried, body } = &mut op {
            for at in 1..carried.len() {
                let last = body.yields[at];
                let next = while_going(&definitions, body.yields[0], last);
                if next != last {
                    let [current, result] = [(); 2].map(|()| b.kernel.values.push(b.ty(last)));
                    let result = std::mem::replace(&mut carried[at].result, result);
                    carried.push(Carried {
                        initial: carried[at].initial,
                        current,
                        result,
                    });
                    body.yields[at] = next;
                    body.yields.push(last);
                }
            }
        }
        b.push(op);
    });
}

/// What `value` is where `going` holds.
fn while_going(definitions: &Definitions, going: Value, mut value: Value) -> Value {
    while let Some(Expr::Select(condition, a, b)) = definitions.expr(value)
        && let Some(holds) = implied(definitions, going, condition, MAX_DEPTH)
    {
        value = if holds { a } else { b };
    }
    value
}

/// What `condition` must be if `fact` holds.
fn implied(definitions: &Definitions, fact: Value, condition: Value, depth: u32) -> Option<bool> {
    use CompareOp::{Eq, Ne};
    match (definitions.expr(fact), definitions.expr(condition)) {
        _ if fact == condition => Some(true),
        (Some(Expr::Unary(UnaryOp::Not, other)), _) if other == condition => Some(false),
        (_, Some(Expr::Unary(UnaryOp::Not, other))) if other == fact => Some(false),
        (
            Some(Expr::Compare(one @ (Eq | Ne), a, b)),
            Some(Expr::Compare(other @ (Eq | Ne), x, y)),
        ) if (a, b) == (x, y) => Some(one == other),
        (Some(Expr::Binary(BinaryOp::And, a, b)), _) if depth > 0 => [a, b]
            .into_iter()
            .find_map(|part| implied(definitions, part, condition, depth - 1)),
        _ => None,
    }
}
