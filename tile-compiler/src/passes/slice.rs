//! Cuts out of a loop's body the part that can run some iterations early.

use std::collections::{BTreeMap, BTreeSet};

use crate::analyses::effects::Effects;
use crate::ir::{Block, Carried, Kernel, Op, Stmt, Value};

/// What a loop's earlier iterations can influence.
pub struct Dependence {
    /// What the whole body touches.
    pub effects: Effects,
    /// The values that cannot be computed ahead.
    late: BTreeSet<Value>,
}

impl Dependence {
    /// `taken` is what has been cut out of `body` already. The loop still does it.
    pub fn of(body: &Block, taken: &[Stmt], carried: &[Carried]) -> Self {
        let late = carried.iter().map(|carried| carried.current).collect();
        let mut dependence = Self {
            effects: Effects::of_all(body.stmts.iter().chain(taken)),
            late,
        };
        dependence.mark(body);
        dependence
    }

    fn mark(&mut self, block: &Block) {
        for stmt in &block.stmts {
            if self.is_movable(stmt) {
                continue;
            }
            if let Op::For { carried, .. } | Op::While { carried, .. } = &stmt.op {
                self.late
                    .extend(carried.iter().map(|carried| carried.current));
            }
            stmt.op
                .blocks()
                .into_iter()
                .for_each(|inner| self.mark(inner));
            self.late.extend(stmt.op.results());
        }
    }

    /// Whether `value` can be computed ahead.
    pub fn is_early(&self, value: Value) -> bool {
        !self.late.contains(&value)
    }

    /// Whether all that `stmt` reads, values and memory alike, can be had ahead.
    pub fn has_early_inputs(&self, stmt: &Stmt) -> bool {
        let mut early = true;
        stmt.each_use(&mut |value| early &= self.is_early(value));
        let own = Effects::of(stmt);
        early
            && own
                .iter()
                .all(|(memory, _)| !(own.reads(memory) && self.effects.writes(memory)))
    }

    /// Whether `stmt` only computes values, and could do so ahead.
    pub fn is_movable(&self, stmt: &Stmt) -> bool {
        Effects::of(stmt).is_read_only() && self.has_early_inputs(stmt)
    }

    /// Offers `take` each `Parallel` loop of `block` whose conditions are known ahead. Gives what
    /// `take` returns for them, under those conditions and after the values they need. `take` may
    /// change the loop that stays behind, or empty it.
    pub fn extract(
        &self,
        block: &mut Block,
        take: &mut dyn FnMut(&mut Stmt) -> Vec<Stmt>,
    ) -> Vec<Stmt> {
        let mut early = Vec::new();
        for stmt in &mut block.stmts {
            if self.is_movable(stmt) {
                early.push(stmt.clone());
                continue;
            }
            match &mut stmt.op {
                Op::Parallel { .. } => early.extend(take(stmt)),
                Op::If {
                    condition,
                    then,
                    otherwise,
                    ..
                } if self.is_early(*condition) => {
                    let [then, otherwise] =
                        [then, otherwise].map(|arm| Block::new(self.extract(arm, take)));
                    let op = Op::If {
                        condition: *condition,
                        then,
                        otherwise,
                        results: Vec::new(),
                    };
                    early.push(Stmt {
                        op,
                        site: stmt.site,
                    });
                }
                _ => {}
            }
        }
        block
            .stmts
            .retain(|stmt| !matches!(&stmt.op, Op::Parallel { body, .. } if body.stmts.is_empty()));
        without_unused(early)
    }
}

/// Drops the statements that write nothing, and define nothing that the rest use.
pub fn without_unused(stmts: Vec<Stmt>) -> Vec<Stmt> {
    let mut needed = BTreeSet::new();
    let mut kept = Vec::new();
    for stmt in stmts.into_iter().rev() {
        if stmt
            .op
            .results()
            .iter()
            .any(|value| needed.contains(*value))
            || !Effects::of(&stmt).is_read_only()
        {
            stmt.each_use(&mut |value| _ = needed.insert(value));
            kept.push(stmt);
        }
    }
    kept.reverse();
    kept
}

/// A copy of `stmts` that defines values of its own, and uses the second of `replaced` for the first.
pub fn instantiate(
    kernel: &mut Kernel,
    stmts: &[Stmt],
    replaced: Option<(Value, Value)>,
) -> Vec<Stmt> {
    duplicate(kernel, Block::new(stmts.to_vec()), replaced).stmts
}

/// As [`instantiate`], for a block and what it yields.
pub fn duplicate(
    kernel: &mut Kernel,
    mut copy: Block,
    replaced: impl IntoIterator<Item = (Value, Value)>,
) -> Block {
    let mut names = BTreeMap::from_iter(replaced);
    copy.walk(&mut |stmt| {
        for &value in stmt.op.results().into_iter().chain(stmt.op.arguments()) {
            names.insert(value, kernel.values.push(kernel.values[value]));
        }
    });
    let rename = |value: &mut Value| *value = *names.get(value).unwrap_or(value);
    copy.walk_mut(&mut |stmt| {
        stmt.op.operands_mut().into_iter().for_each(rename);
        stmt.op.results_mut().into_iter().for_each(rename);
        stmt.op.arguments_mut().into_iter().for_each(rename);
        stmt.op
            .blocks_mut()
            .into_iter()
            .flat_map(|block| &mut block.yields)
            .for_each(rename);
    });
    copy.yields.iter_mut().for_each(rename);
    copy
}
