//! Speeds up the code that is left with no lanes.

use std::collections::BTreeSet;

use crate::cpu::analyses::definitions::{Definitions, holds, is_loop};
use crate::cpu::analyses::slopes;
use crate::ir::{BinaryOp, Block, Builder, CompareOp, Expr, Kernel, Op, Schedule, Type, Value};
use crate::passes::slice::duplicate;

/// The iterations in each turn of an unrolled loop.
const TURN: u32 = 4;
/// Counting costs little beside more statements than this.
const MAX_STATEMENTS: usize = 12;

pub fn tune_scalars(kernel: &mut Kernel) {
    let definitions = Definitions::of(kernel);
    let slopes = slopes::across_lanes(kernel, &definitions);
    let is_small = |body: &Block| {
        let (mut count, mut moves) = (0, 0);
        body.walk(&mut |stmt| {
            count += usize::from(!matches!(stmt.op, Op::Let(_, Expr::Const(_))));
            stmt.each_use(&mut |used| moves |= slopes[used].moves);
        });
        count <= MAX_STATEMENTS
            && moves == 0
            && !holds(body, |op| is_loop(op) || matches!(op, Op::Cpu(_)))
    };
    let (mut small, mut divided) = (BTreeSet::new(), BTreeSet::new());
    kernel.body.walk(&mut |stmt| match stmt.op {
        Op::Let(_, Expr::Binary(BinaryOp::Div, a, by)) => _ = divided.insert([a, by]),
        Op::For {
            index,
            end,
            schedule: Schedule::Planned(plan),
            ref carried,
            ref body,
            ..
        } if plan.lanes == 1 && carried.is_empty() && slopes[end].moves == 0 && is_small(body) => {
            _ = small.insert(index)
        }
        _ => {}
    });
    kernel.rewrite(&mut |b, op| match op {
        Op::For {
            index,
            end,
            ref body,
            ..
        } if small.contains(&index) => unroll(b, index, end, body),
        Op::Let(value, Expr::Binary(BinaryOp::Rem, a, by))
            if b.ty(value) == Type::U64
                && slopes[value].moves == 0
                && definitions.constant(by).is_none()
                && !divided.contains(&[a, by]) =>
        {
            let rest = wrap(b, a, by);
            b.alias(value, rest);
        }
        op => b.push(op),
    });
}

fn unroll(b: &mut Builder, index: Value, end: Value, body: &Block) {
    let run = |b: &mut Builder, at: Value| {
        let copy = duplicate(b.kernel, body.clone(), [(index, at)]);
        b.inline(copy);
    };
    let [turns, rest] = [BinaryOp::Div, BinaryOp::Rem].map(|op| b.binary_const(op, end, TURN));
    b.count(turns, |b, turn| {
        for step in 0..TURN {
            let step = b.index(step);
            let at = b.digits(turn, TURN, step);
            run(b, at);
        }
    });
    b.count(rest, |b, step| {
        let at = b.digits(turns, TURN, step);
        run(b, at);
    });
}

/// `a % by`, with no division where it wraps at most once, as an index around a ring does.
fn wrap(b: &mut Builder, a: Value, by: Value) -> Value {
    // The difference is the lesser unless it has wrapped.
    let less = b.binary(BinaryOp::Sub, a, by);
    let near = b.binary(BinaryOp::Min, a, less);
    let is_near = b.compare(CompareOp::Lt, near, by);
    b.choose(
        is_near,
        |_| vec![near],
        |b| vec![b.binary(BinaryOp::Rem, a, by)],
    )[0]
}
