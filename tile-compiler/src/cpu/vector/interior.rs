//! Cuts each loop that is planned so into runs of interior iterations, and the edges between them.
//!
//! The loop becomes a `While`. Each turn works out how many iterations from here on need no guard, and
//! runs them in a copy of the body that has none. If there are too few, the original runs a few.

use super::plan::is_repeatable;
use super::prelude::{self, Lane, Run};
use crate::cpu::analyses::definitions::{has_lanes, holds};
use crate::cpu::analyses::demand::Facts;
use crate::cpu::analyses::slopes::{self, Slopes};
use crate::ir::{
    BinaryOp, Block, Builder, CompareOp, CpuOp, Kernel, LoopPlan, Op, Schedule, Stmt, Type, Value,
};
use crate::passes::slice::duplicate;
use crate::target::Isa;

/// Edges are taken in doubling strides, up to this many iterations.
const MAX_STRIDE: u64 = 1 << 16;

pub fn split_interiors(kernel: &mut Kernel, isa: Isa) {
    let facts = Facts::of(kernel);
    let slopes = slopes::in_interiors(kernel, &facts.definitions, &facts.ranges, true);
    let mut body = std::mem::take(&mut kernel.body);
    Pass {
        isa,
        facts: &facts,
        slopes: &slopes,
        lanes: Vec::new(),
    }
    .block(kernel, &mut body);
    kernel.body = body;
}

struct Pass<'a> {
    isa: Isa,
    facts: &'a Facts,
    slopes: &'a Slopes,
    /// The lanes around the statement at hand.
    lanes: Vec<Lane>,
}

impl Pass<'_> {
    fn block(&mut self, kernel: &mut Kernel, block: &mut Block) {
        let mut b = Builder::new(kernel, Default::default());
        for Stmt { mut op, site } in std::mem::take(&mut block.stmts) {
            b.site = site;
            match op {
                Op::For {
                    schedule: Schedule::Planned(plan),
                    ..
                } if plan.interior => self.split(&mut b, op, plan),
                _ => {
                    let outer = self.lanes.len();
                    if let Op::Cpu(CpuOp::Lanes { index, count, .. }) = op {
                        self.lanes.push(Lane { index, count });
                    }
                    op.blocks_mut()
                        .into_iter()
                        .for_each(|inner| self.block(b.kernel, inner));
                    self.lanes.truncate(outer);
                    b.push(op);
                }
            }
        }
        block.stmts = b.stmts;
    }

    fn split(&self, b: &mut Builder, op: Op, plan: LoopPlan) {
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
        let (lanes, plan) = (
            plan.lanes,
            LoopPlan {
                interior: false,
                ..plan
            },
        );
        let (going, more) = (b.compare(CompareOp::Lt, start, end), b.index(1u32));
        let state = [going, start, more]
            .into_iter()
            .chain(carried.iter().map(|it| it.initial));
        let mut state = Vec::from_iter(state.map(|initial| b.carry(initial)));
        state[3..]
            .iter_mut()
            .zip(carried)
            .for_each(|(own, it)| own.result = it.result);
        let (at, stride) = (state[1].current, state[2].current);
        let sums = Vec::from_iter(state[3..].iter().map(|it| it.current));

        let divides = self.facts.definitions.is_multiple(end, lanes);
        let (mut found, counter) = (None, b.kernel.values.push(Type::U64));
        let mut turn = b.block(|b| {
            found = Some(prelude::write(
                b,
                (self.facts, self.slopes),
                &self.lanes,
                [index, at, counter],
                body,
            ));
            Vec::new()
        });
        let Some(run) =
            found.filter(|run| !run.limits.is_empty() || !run.ends.is_empty() || !divides)
        else {
            return b.push(op);
        };
        let Run {
            ends,
            limits,
            body: interior,
            is_reindexed,
        } = run;
        // Indices that are regular only in the interior would make lanes gather at an edge.
        let edge_lanes = if is_reindexed {
            1
        } else {
            self.edge_lanes(lanes, body)
        };
        let is_aligned = divides && !is_reindexed;
        let overlaps = lanes > 1 && !is_aligned && is_repeatable(body);
        let unit = if is_reindexed { 1 } else { lanes };
        let copy = |b: &mut Builder,
                    body: &Block,
                    count: Value,
                    schedule: Schedule,
                    counter: Option<Value>| {
            b.repeat(start..count, schedule, &sums, |b, step, sums| {
                let own = b.binary(BinaryOp::Add, at, step);
                let names = carried
                    .iter()
                    .map(|it| it.current)
                    .zip(sums.iter().copied());
                let names = names
                    .chain([(index, own)])
                    .chain(counter.map(|counter| (counter, step)));
                let copy = duplicate(b.kernel, body.clone(), names);
                b.inline(copy)
            })
        };
        let multiple = |b: &mut Builder, count: Value, of: u32| {
            let steps = b.binary_const(BinaryOp::Div, count, of);
            b.binary_const(BinaryOp::Mul, steps, of)
        };
        turn = b.block(|b| {
            b.inline(turn);
            let left = b.binary(BinaryOp::Sub, end, at);
            let last = ends
                .into_iter()
                .fold(end, |last, end| b.binary(BinaryOp::Min, last, end));
            let run = b.saturating_sub(last, at);
            let run = limits
                .into_iter()
                .fold(run, |run, limit| b.binary(BinaryOp::Min, run, limit));
            let least = b.index(lanes);
            let is_interior = b.compare(CompareOp::Ge, run, least);
            let inside = |b: &mut Builder| {
                let done = if overlaps {
                    run
                } else {
                    multiple(b, run, lanes)
                };
                let sums = copy(
                    b,
                    &interior,
                    done,
                    Schedule::Planned(LoopPlan { overlaps, ..plan }),
                    Some(counter),
                );
                [vec![done, more], sums].concat()
            };
            let edge = |b: &mut Builder| {
                let stride = b.binary_const(BinaryOp::Min, stride, MAX_STRIDE);
                let wanted = b.binary_const(BinaryOp::Mul, stride, unit);
                let wanted = if is_reindexed {
                    b.binary(BinaryOp::Max, wanted, run)
                } else {
                    wanted
                };
                let count = b.binary(BinaryOp::Min, wanted, left);
                let count = if is_aligned {
                    multiple(b, count, lanes)
                } else {
                    count
                };
                let body = self.edge(b.kernel, body, is_reindexed);
                let schedule = match edge_lanes {
                    1 => Schedule::Serial,
                    lanes => Schedule::Planned(LoopPlan { lanes, ..plan }),
                };
                let sums = copy(b, &body, count, schedule, None);
                [
                    vec![count, b.binary_const(BinaryOp::Mul, stride, 2u32)],
                    sums,
                ]
                .concat()
            };
            let mut next = b.choose(is_interior, inside, edge);
            next[0] = b.binary(BinaryOp::Add, at, next[0]);
            [vec![b.compare(CompareOp::Lt, next[0], end)], next].concat()
        });
        b.push(Op::While {
            carried: state,
            body: turn,
        });
    }

    /// One register of 32-bit lanes, in the innermost loop alone, keeps an edge's code small.
    fn edge_lanes(&self, lanes: u32, body: &Block) -> u32 {
        match self.isa.vector_bytes() / 4 {
            _ if holds(body, has_lanes) => 1,
            most if lanes.is_multiple_of(most) => most,
            _ => lanes,
        }
    }

    fn edge(&self, kernel: &mut Kernel, body: &Block, is_scalar: bool) -> Block {
        let mut edge = body.clone();
        kernel.rewrite_block(&mut edge, &mut |b, mut op| {
            if let Op::For {
                schedule: Schedule::Planned(plan),
                body,
                ..
            } = &mut op
            {
                plan.lanes = if is_scalar {
                    1
                } else {
                    self.edge_lanes(plan.lanes, body)
                };
            }
            if !matches!(op, Op::Cpu(CpuOp::Prefetch { .. })) {
                b.push(op);
            }
        });
        edge
    }
}
