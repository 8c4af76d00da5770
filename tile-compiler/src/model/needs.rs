//! Cuts a kernel down to some of its statements, and what decides when and where they happen.

use std::collections::BTreeSet;

use crate::analyses::effects::{self, Touch};
use crate::ir::{Block, Memory, Op, Value, View};

/// What must be computed to follow the statements that are `wanted`.
pub(super) struct Needs<'a> {
    wanted: &'a dyn Fn(&Op) -> bool,
    pub values: BTreeSet<Value>,
    /// The tensors and tiles whose contents matter.
    pub memories: BTreeSet<Memory>,
}

impl<'a> Needs<'a> {
    /// Also gives `body` without the statements that are not needed.
    pub fn of(body: &Block, wanted: &'a dyn Fn(&Op) -> bool) -> (Self, Block) {
        let mut needs = Self {
            wanted,
            values: BTreeSet::new(),
            memories: BTreeSet::new(),
        };
        loop {
            let (before, mut kept) = ((needs.values.len(), needs.memories.len()), body.clone());
            needs.prune(&mut kept);
            if before == (needs.values.len(), needs.memories.len()) {
                return (needs, kept);
            }
        }
    }

    fn prune(&mut self, block: &mut Block) {
        block.stmts.reverse();
        block.stmts.retain_mut(|stmt| self.keeps(&mut stmt.op));
        block.stmts.reverse();
    }

    fn keeps(&mut self, op: &mut Op) -> bool {
        let mut computes = op.results().iter().any(|it| self.values.contains(*it));
        effects::own(op, &mut |memory, touch| {
            computes |= touch != Touch::Read && self.memories.contains(&memory);
        });
        self.follow_yields(op);
        let mut holds = false;
        for block in op.blocks_mut() {
            self.prune(block);
            holds |= !block.stmts.is_empty();
        }
        if !(computes || holds || (self.wanted)(op)) {
            return false;
        }
        match op {
            Op::For { start, end, .. } => self.values.extend([*start, *end]),
            Op::While { carried, .. } => self.values.extend([carried[0].current]),
            Op::If { condition, .. } => self.values.extend([*condition]),
            // What a product sums is not followed.
            Op::Gemm { .. } => {}
            _ if computes => {
                self.values.extend(op.operands());
                effects::own(op, &mut |memory, _| _ = self.memories.insert(memory));
            }
            Op::Copy { from, to, .. } => {
                let origins = [&*from, &*to].map(|view: &View| &view.origin);
                self.values.extend(origins.into_iter().flatten());
            }
            _ => (self.values).extend(op.accesses().iter().flat_map(|access| &access.index)),
        }
        true
    }

    fn follow_yields(&mut self, op: &Op) {
        match op {
            Op::If {
                then,
                otherwise,
                results,
                ..
            } => {
                for (at, result) in results.iter().enumerate() {
                    if self.values.contains(result) {
                        self.values.extend([then.yields[at], otherwise.yields[at]]);
                    }
                }
            }
            Op::For { carried, body, .. } | Op::While { carried, body } => {
                for (it, &next) in carried.iter().zip(&body.yields) {
                    if self.values.contains(&it.result) || self.values.contains(&it.current) {
                        self.values.extend([it.initial, it.current, next]);
                    }
                }
            }
            _ => {}
        }
    }
}
