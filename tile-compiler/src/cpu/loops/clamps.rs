//! Writes each saturating difference so that its minimum or maximum follows the operand that moves.
//! That is what an interior expects of it.

use crate::cpu::analyses::demand::Facts;
use crate::cpu::analyses::slopes;
use crate::ir::{BinaryOp, Expr, Kernel, Op};

pub fn turn_clamps(kernel: &mut Kernel) {
    let facts = Facts::of(kernel);
    let slopes = slopes::in_interiors(kernel, &facts.definitions, &facts.ranges, false);
    kernel.rewrite(&mut |b, op| match op {
        Op::Let(value, Expr::Binary(BinaryOp::Sub, a, least))
            if let Some((x, y)) = facts.definitions.binary(BinaryOp::Min, least)
                && let Some(other) = (x == a).then_some(y).or((y == a).then_some(x))
                && b.ty(value).is_int()
                && slopes[a].irregular != slopes[a].moves
                && slopes[a].moves & !slopes[other].moves != 0 =>
        {
            let turned = b.saturating_sub(a, other);
            b.alias(value, turned);
        }
        op => b.push(op),
    });
}
