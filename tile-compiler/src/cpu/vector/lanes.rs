//! Writes each loop that is planned to have lanes as a [`CpuOp::Lanes`] around a shorter loop.

use crate::analyses::effects::Effects;
use crate::analyses::varying::dependents;
use crate::cpu::analyses::chains::{Chain, chains, identity, limit};
use crate::cpu::analyses::definitions::{Definitions, holds, is_loop};
use crate::ir::{
    BinaryOp, Block, Builder, Carried, CompareOp, CpuOp, Expr, Kernel, LoopPlan, Op, Schedule,
    Total, Type, Value,
};
use crate::passes::slice::duplicate;

/// The loops that get their lanes.
#[derive(Clone, Copy, PartialEq)]
pub enum Which {
    /// Those around one that is yet to be cut, whose interior must hold for all their lanes.
    Outer,
    All,
}

pub fn write_lanes(kernel: &mut Kernel, which: Which) {
    let definitions = Definitions::of(kernel);
    let is_cut =
        |op: &Op| matches!(op, Op::For { schedule: Schedule::Planned(plan), .. } if plan.interior);
    kernel.rewrite(&mut |b, op| match op {
        Op::For {
            schedule: Schedule::Planned(plan),
            ref body,
            ..
        } if plan.lanes > 1 && (which == Which::All || holds(body, is_cut)) => {
            write(b, &definitions, op, plan);
        }
        Op::For { .. } if which == Which::All => enclose(b, op),
        op => b.push(op),
    });
}

fn write(
    b: &mut Builder,
    definitions: &Definitions,
    op: Op,
    LoopPlan {
        lanes: count,
        numbers,
        overlaps,
        ..
    }: LoopPlan,
) {
    let Op::For {
        index,
        start,
        end,
        ref carried,
        ref body,
        ..
    } = op
    else {
        return b.push(op);
    };
    // Simplifying may have changed a chain's form. The loop is still right as it stands.
    let Some(chains) = chains(carried, body) else {
        return b.push(op);
    };
    let (carried, mut body) = (carried.clone(), body.clone());
    let is_ragged = !definitions.is_multiple(end, count);
    let overhangs = is_ragged && !overlaps;
    if overhangs {
        forget_bounds(&mut body, index);
    }
    let mut firsts = Vec::new();
    for (chain, it) in chains.iter().zip(&carried) {
        let ty = b.ty(it.current);
        let limit = limit(chain.op, ty).filter(|_| numbers);
        if limit.is_some() {
            compare_numbers(b, &mut body, chain);
        }
        firsts.push(b.define(ty, Expr::Const(limit.unwrap_or(identity(chain.op, ty)))));
    }
    let steps = match definitions.bits(end) {
        Some(trips) => b.index(trips.div_ceil(count.into())),
        None => {
            let [whole, rest] =
                [BinaryOp::Div, BinaryOp::Rem].map(|op| b.binary_const(op, end, count));
            let rest = b.binary_const(BinaryOp::Min, rest, is_ragged);
            b.binary(BinaryOp::Add, whole, rest)
        }
    };
    let lane = b.kernel.values.push(Type::U64);
    let body = b.block(|b| {
        b.repeat(start..steps, Schedule::Serial, &firsts, |b, step, parts| {
            let mut first = b.binary_const(BinaryOp::Mul, step, count);
            if overlaps {
                let last = b.binary_const(BinaryOp::Sub, end, count);
                first = b.binary(BinaryOp::Min, first, last);
            }
            let value = b.binary(BinaryOp::Add, first, lane);
            let names = carried
                .iter()
                .map(|it| it.current)
                .zip(parts.iter().copied());
            let body = duplicate(b.kernel, body, names.chain([(index, value)]));
            if !overhangs {
                return b.inline(body);
            }
            let inside = b.compare(CompareOp::Lt, value, end);
            b.choose(inside, |b| b.inline(body), |_| parts.to_vec())
        })
    });
    let total = |(chain, it): (&Chain, &Carried)| Total {
        op: chain.op,
        result: b.kernel.values.push(b.ty(it.result)),
    };
    let totals = Vec::from_iter(chains.iter().zip(&carried).map(total));
    b.push(Op::Cpu(CpuOp::Lanes {
        index: lane,
        count,
        body,
        totals: totals.clone(),
    }));
    for (Total { op, result }, it) in totals.into_iter().zip(carried) {
        b.push(Op::Let(it.result, Expr::Binary(op, it.initial, result)));
    }
}

/// Restores the guards of the indices that depend on `index`, which will now run past its end.
fn forget_bounds(body: &mut Block, index: Value) {
    let moving = dependents(body, index);
    body.walk_mut(&mut |stmt| {
        for access in stmt.op.accesses_mut() {
            let axes = (0..)
                .zip(&access.index)
                .filter(|(_, it)| moving.contains(it));
            access.in_bounds = axes.fold(access.in_bounds, |marks, (axis, _)| marks & !(1 << axis));
        }
    });
}

/// An extreme that is never a NaN takes one comparison, which x86 has an instruction for.
fn compare_numbers(b: &mut Builder, body: &mut Block, chain: &Chain) {
    let beats = if chain.op == BinaryOp::Min {
        CompareOp::Lt
    } else {
        CompareOp::Gt
    };
    b.kernel.rewrite_block(body, &mut |b, op| match op {
        Op::Let(value, Expr::Binary(_, x, y)) if chain.links.contains(&value) => {
            let (so_far, next) = if chain.links.contains(&x) {
                (x, y)
            } else {
                (y, x)
            };
            let wins = b.compare(beats, next, so_far);
            b.push(Op::Let(value, Expr::Select(wins, next, so_far)));
        }
        op => b.push(op),
    });
}

/// Moves a loop that only adds up the totals of some lanes inside them, so that they are totalled once.
fn enclose(b: &mut Builder, mut op: Op) {
    let Op::For { carried, body, .. } = &mut op else {
        return b.push(op);
    };
    let Some(at) = enclosed(carried, body) else {
        return b.push(op);
    };
    let Op::Cpu(CpuOp::Lanes {
        index,
        count,
        body: inner,
        totals,
    }) = body.stmts.remove(at).op
    else {
        unreachable!("`enclosed` finds lanes")
    };
    // The lanes' own loop now goes on from what this one carries.
    let (mut inner, mut results) = (inner, Vec::new());
    let Some(Op::For { carried: parts, .. }) = inner.stmts.last_mut().map(|stmt| &mut stmt.op)
    else {
        unreachable!("lanes hold one loop")
    };
    for ((outer, part), total) in carried.iter_mut().zip(parts).zip(&totals) {
        results.push(Op::Let(
            outer.result,
            Expr::Binary(total.op, outer.initial, total.result),
        ));
        outer.initial = std::mem::replace(&mut part.initial, outer.current);
        outer.result = b.kernel.values.push(b.ty(outer.result));
    }
    let firsts = Vec::from_iter(carried.iter().map(|it| it.initial));
    let is_first = |op: &Op| op.results().iter().any(|it| firsts.contains(it));
    b.stmts
        .extend(body.stmts.extract_if(..at, |stmt| is_first(&stmt.op)));
    body.stmts.truncate(body.stmts.len() - totals.len());
    body.stmts.extend(inner.stmts);
    body.yields = inner.yields;
    let yields = carried.iter().map(|it| it.result).collect();
    let body = b.block(|b| {
        b.push(op);
        yields
    });
    b.push(Op::Cpu(CpuOp::Lanes {
        index,
        count,
        body,
        totals,
    }));
    results.into_iter().for_each(|op| b.push(op));
}

/// The position of the lanes that end `body`, if all that it carries goes through their totals alone.
fn enclosed(carried: &[Carried], body: &Block) -> Option<usize> {
    let at = body.stmts.len().checked_sub(carried.len() + 1)?;
    let Op::Cpu(CpuOp::Lanes { totals, .. }) = &body.stmts[at].op else {
        return None;
    };
    let mut each = carried
        .iter()
        .zip(totals)
        .zip(&body.stmts[at + 1..])
        .zip(&body.yields);
    let adds = each.all(|(((it, total), stmt), &next)| {
        stmt.op == Op::Let(next, Expr::Binary(total.op, it.current, total.result))
    });
    let mut is_apart = !body.stmts[..at].iter().any(|stmt| is_loop(&stmt.op));
    body.stmts[..=at].iter().for_each(|stmt| {
        stmt.each_use(&mut |used| is_apart &= carried.iter().all(|it| it.current != used))
    });
    let is_pure = Effects::of_all(&body.stmts).is_read_only();
    (!carried.is_empty() && totals.len() == carried.len() && adds && is_apart && is_pure)
        .then_some(at)
}
