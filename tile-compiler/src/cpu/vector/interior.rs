//! Cuts each loop that is planned so into runs of interior iterations, and the edges between them.
//!
//! In general the loop becomes a `While`. Each turn works out how many iterations from here on need no guard, and
//! runs them in a copy of the body that has none. If there are too few, the original runs a few.

use super::plan::is_repeatable;
use super::prelude::{self, Lane, Run};
use crate::analyses::varying::dependents;
use crate::cpu::analyses::definitions::{has_lanes, holds, is_loop};
use crate::cpu::analyses::demand::Facts;
use crate::cpu::analyses::slopes::{self, Slopes};
use crate::ir::{
    Access, BinaryOp, Block, Builder, Carried, CompareOp, CpuOp, Kernel, LoopPlan, Op, Partial,
    Schedule, Stmt, Type, Value,
};
use crate::passes::slice::duplicate;
use crate::target::Isa;

/// Edges are taken in doubling strides, up to this many iterations.
const MAX_STRIDE: u64 = 1 << 16;
const MAX_SCALAR_EDGE: usize = 32;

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
        let [at, counter] = [(); 2].map(|()| b.kernel.values.push(Type::U64));
        let (known, mut found) = ((self.facts, self.slopes), None);
        let prelude = b.block(|b| {
            found = Some(prelude::write(
                b,
                known,
                &self.lanes,
                [index, at, counter],
                body,
            ));
            Vec::new()
        });
        let divides = self.facts.definitions.is_multiple(end, plan.lanes);
        let Some(run) =
            found.filter(|run| !run.limits.is_empty() || !run.ends.is_empty() || !divides)
        else {
            return b.push(op);
        };
        let moving = dependents(&prelude, at);
        let is_single = !run.is_reindexed && !run.limits.iter().any(|it| moving.contains(it));
        let is_aligned = divides && !run.is_reindexed;
        let overlaps = plan.lanes > 1 && !is_aligned && is_repeatable(body);
        // Indices that are regular only in the interior would make lanes gather at an edge. And where
        // the edge is only a row shorter than the lanes, few processors can leave some out cheaply.
        let is_scalar =
            run.is_reindexed || overlaps && is_single && self.dislikes_masks(b.kernel, body);
        let cut = Cut {
            edge_lanes: if is_scalar {
                1
            } else {
                self.edge_lanes(plan.lanes, body)
            },
            edge: self.edge(b.kernel, body, is_scalar),
            plan: LoopPlan {
                interior: false,
                overlaps,
                ..plan
            },
            run,
            index,
            counter,
            end,
            carried,
            is_aligned,
        };
        let initial = Vec::from_iter(carried.iter().map(|it| it.initial));
        let results = if is_single {
            b.alias(at, start);
            b.inline(prelude);
            cut.in_order(b, at, &initial)
        } else {
            cut.in_turns(b, [start, at], prelude, &initial)
        };
        for (it, result) in carried.iter().zip(results) {
            b.alias(it.result, result);
        }
    }

    /// Whether `body` does so little besides its accesses that masking those costs more than lanes gain.
    fn dislikes_masks(&self, kernel: &Kernel, body: &Block) -> bool {
        let mut count = 0;
        body.walk(&mut |_| count += 1);
        let is_slow = |it: &&Access| {
            self.isa.masks(kernel.element(it.memory).bytes()) != Partial::AlwaysMasked
        };
        count <= MAX_SCALAR_EDGE
            && !holds(body, is_loop)
            && holds(body, |op| op.accesses().iter().any(is_slow))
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

/// A loop, and the two forms of its body.
struct Cut<'a> {
    index: Value,
    counter: Value,
    end: Value,
    carried: &'a [Carried],
    plan: LoopPlan,
    run: Run,
    edge: Block,
    edge_lanes: u32,
    /// Whether every part of it is a whole number of vectors.
    is_aligned: bool,
}

impl Cut<'_> {
    /// One interior and then one edge, which serves if no later iteration could be interior again.
    fn in_order(&self, b: &mut Builder, start: Value, sums: &[Value]) -> Vec<Value> {
        let (run, is_interior) = self.length(b, start);
        let first = b.choose(
            is_interior,
            |b| self.inside(b, start, run, sums),
            |_| [&[start], sums].concat(),
        );
        let (done, sums) = (first[0], &first[1..]);
        let (is_left, left) = (
            b.compare(CompareOp::Lt, done, self.end),
            b.binary(BinaryOp::Sub, self.end, done),
        );
        b.choose(
            is_left,
            |b| self.outside(b, done, left, sums)[1..].to_vec(),
            |_| sums.to_vec(),
        )
    }

    /// A `While`, each turn of which runs `prelude` and then an interior or a stride of edge.
    fn in_turns(
        &self,
        b: &mut Builder,
        [start, at]: [Value; 2],
        prelude: Block,
        sums: &[Value],
    ) -> Vec<Value> {
        let (going, one) = (b.compare(CompareOp::Lt, start, self.end), b.index(1u32));
        let state = [going, one, start].into_iter().chain(sums.iter().copied());
        let mut state = Vec::from_iter(state.map(|initial| b.carry(initial)));
        state[2].current = at;
        let (stride, sums) = (
            state[1].current,
            Vec::from_iter(state[3..].iter().map(|it| it.current)),
        );
        let body = b.block(|b| {
            b.inline(prelude);
            let (run, is_interior) = self.length(b, at);
            let edge = |b: &mut Builder| {
                let stride = b.binary_const(BinaryOp::Min, stride, MAX_STRIDE);
                let wanted = match self.run.is_reindexed {
                    true => b.binary(BinaryOp::Max, stride, run),
                    false => b.binary_const(BinaryOp::Mul, stride, self.plan.lanes),
                };
                let left = b.binary(BinaryOp::Sub, self.end, at);
                let count = b.binary(BinaryOp::Min, wanted, left);
                let doubled = b.binary_const(BinaryOp::Mul, stride, 2u32);
                [vec![doubled], self.outside(b, at, count, &sums)].concat()
            };
            let inside = |b: &mut Builder| [vec![one], self.inside(b, at, run, &sums)].concat();
            let mut next = b.choose(is_interior, inside, edge);
            next[1] = b.binary(BinaryOp::Add, at, next[1]);
            [vec![b.compare(CompareOp::Lt, next[1], self.end)], next].concat()
        });
        let results = state[3..].iter().map(|it| it.result).collect();
        b.push(Op::While {
            carried: state,
            body,
        });
        results
    }

    /// How many iterations from `at` on are interior, and whether they fill the lanes.
    fn length(&self, b: &mut Builder, at: Value) -> (Value, Value) {
        let least = |b: &mut Builder, first: Value, others: &[Value]| {
            others
                .iter()
                .fold(first, |least, &it| b.binary(BinaryOp::Min, least, it))
        };
        let last = least(b, self.end, &self.run.ends);
        let run = b.saturating_sub(last, at);
        let (run, lanes) = (least(b, run, &self.run.limits), b.index(self.plan.lanes));
        (run, b.compare(CompareOp::Ge, run, lanes))
    }

    /// Runs up to `count` interior iterations. Gives how many it ran, and then what the loop carries.
    fn inside(&self, b: &mut Builder, at: Value, count: Value, sums: &[Value]) -> Vec<Value> {
        let count = if self.plan.overlaps {
            count
        } else {
            self.whole_vectors(b, count)
        };
        self.copy(
            b,
            &self.run.body,
            Schedule::Planned(self.plan),
            [at, count],
            sums,
        )
    }

    /// The same for exactly `count` iterations of any kind.
    fn outside(&self, b: &mut Builder, at: Value, count: Value, sums: &[Value]) -> Vec<Value> {
        let count = if self.is_aligned {
            self.whole_vectors(b, count)
        } else {
            count
        };
        let schedule = match self.edge_lanes {
            1 => Schedule::Serial,
            lanes => Schedule::Planned(LoopPlan {
                lanes,
                overlaps: false,
                ..self.plan
            }),
        };
        self.copy(b, &self.edge, schedule, [at, count], sums)
    }

    fn whole_vectors(&self, b: &mut Builder, count: Value) -> Value {
        let steps = b.binary_const(BinaryOp::Div, count, self.plan.lanes);
        b.binary_const(BinaryOp::Mul, steps, self.plan.lanes)
    }

    fn copy(
        &self,
        b: &mut Builder,
        body: &Block,
        schedule: Schedule,
        [at, count]: [Value; 2],
        sums: &[Value],
    ) -> Vec<Value> {
        let steps = b.index(0u32)..count;
        let sums = b.repeat(steps, schedule, sums, |b, step, sums| {
            let own = b.binary(BinaryOp::Add, at, step);
            let names = self
                .carried
                .iter()
                .map(|it| it.current)
                .zip(sums.iter().copied());
            let names = names.chain([(self.index, own), (self.counter, step)]);
            let copy = duplicate(b.kernel, body.clone(), names);
            b.inline(copy)
        });
        [vec![count], sums].concat()
    }
}
