//! Carries what a step computes for a later step's loads, so that the later one need not compute it again.
//!
//! Such is the number of a page's rows that are in use, which limits its copy and then masks its scores.

use std::collections::BTreeSet;

use super::Pipeliner;
use crate::analyses::varying::dependents;
use crate::ir::{BinaryOp, Block, Builder, GpuOp, Op, Stmt, Type, Value};
use crate::passes::slice::duplicate;

/// The statements that each carried value must spare, to be worth a register and a move in each step.
const MIN_SPARED: usize = 6;

impl Pipeliner<'_> {
    /// `early` is what runs `ahead` steps before its own. The body must hold nothing unused.
    pub(super) fn remember(&mut self, b: &mut Builder, early: &[Stmt], ahead: u32) {
        let Some(repeated) = self.repeated(early, ahead) else {
            return;
        };
        let types = Vec::from_iter(repeated.yields.iter().map(|&value| {
            let is_short = self.facts.ranges[value].is_within(1u64 << 32);
            match b.ty(value) {
                Type::U64 if is_short => Type::U32,
                ty => ty,
            }
        }));
        // Past the loop's end these mean nothing, but cannot trap and are never used.
        let compute = |b: &mut Builder, from: Value, steps: u32| {
            let index = b.binary_const(BinaryOp::Add, from, steps);
            let copy = duplicate(b.kernel, repeated.clone(), [(self.index, index)]);
            let values = b.inline(copy).into_iter().zip(&types);
            Vec::from_iter(values.map(|(value, &ty)| b.cast(value, ty)))
        };
        let first = Vec::from_iter((0..ahead).flat_map(|steps| compute(b, self.start, steps)));
        let queue = Vec::from_iter(first.into_iter().map(|it| b.carry(it)));
        let latest = b.block(|b| compute(b, self.index, ahead));
        b.kernel
            .rewrite_block(&mut self.body, &mut |b, op| match op {
                Op::Let(value, _)
                    if let Some(at) = repeated.yields.iter().position(|&it| it == value) =>
                {
                    let mut kept = queue[at].current;
                    if b.ty(value) == Type::U64 {
                        // This changes nothing, but keeps the value's range known.
                        kept = b.binary_const(
                            BinaryOp::Min,
                            kept,
                            self.facts.ranges[value].max as u64,
                        );
                    }
                    b.alias(value, kept);
                }
                op => b.push(op),
            });
        // Straight after a ring's barrier, so that the loads under a condition find them computed.
        let is_barrier = |stmt: &Stmt| matches!(stmt.op, Op::Gpu(GpuOp::Barrier { .. }));
        let barrier = self.body.stmts.iter().position(is_barrier);
        let head = barrier.map_or(self.body.stmts.len(), |at| at + 1);
        self.body.stmts.splice(head..head, latest.stmts);
        let later = queue[types.len()..].iter().map(|it| it.current);
        self.body.yields.extend(later.chain(latest.yields));
        self.carried.extend(queue);
        self.drop_unused();
    }

    /// The arithmetic that the body shares with `early`, if it is worth carrying. It yields what the rest use.
    fn repeated(&self, early: &[Stmt], ahead: u32) -> Option<Block> {
        let early = BTreeSet::from_iter(early.iter().flat_map(|it| it.op.results()));
        let moving = dependents(&self.body, self.index);
        let (mut stmts, mut shared) = (Vec::new(), BTreeSet::new());
        let mut others = BTreeSet::<Value>::new();
        let mut used = BTreeSet::from_iter(self.body.yields.clone());
        for stmt in &self.body.stmts {
            let is_plain = stmt.op.operands().iter().all(|it| !others.contains(it));
            match &stmt.op {
                Op::Let(value, _) if early.contains(value) && is_plain => {
                    stmts.push(stmt.clone());
                    shared.extend(moving.get(value));
                }
                op => {
                    others.extend(op.results());
                    stmt.each_use(&mut |value| _ = used.insert(value));
                }
            }
        }
        let yields = Vec::from_iter(shared.intersection(&used).copied());
        // Later passes take vectors and proofs from such a value's form, which carrying would hide.
        let has_form = |&value: &Value| {
            self.facts.ranges[value].zeros > 0 || self.facts.linear[value].factor(self.index) != 0
        };
        let cost = MIN_SPARED * yields.len() * ahead as usize;
        ((1..=shared.len()).contains(&cost) && !yields.iter().any(has_form))
            .then_some(Block { stmts, yields })
    }
}
