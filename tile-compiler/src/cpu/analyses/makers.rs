//! The loops that give a whole tile its contents.

use std::collections::BTreeMap;

use crate::analyses::effects::{self, Effects};
use crate::ir::{Access, Block, CpuOp, Kernel, Memory, Op, Stmt, TileId, Value};
use crate::passes::slice::duplicate;

/// A `Parallel` whose one effect is to give each element of a tile its value.
pub struct Maker<'a> {
    /// Its position among the statements that it was found in.
    pub position: usize,
    pub indices: &'a [Value],
    /// What leads to the value. None of them writes, or reads the tile.
    pub stmts: Vec<&'a Stmt>,
    pub to: &'a Access,
    pub value: Value,
}

impl<'a> Maker<'a> {
    /// The last of `before` to write `tile`, if that is one.
    pub fn of(kernel: &Kernel, before: &'a [Stmt], tile: TileId) -> Option<Self> {
        let memory = Memory::Tile(tile);
        let position = before
            .iter()
            .rposition(|stmt| Effects::of(stmt).writes(memory))?;
        let op @ Op::Parallel { indices, body, .. } = &before[position].op else {
            return None;
        };
        let (
            Stmt {
                op: Op::Store { to, value },
                ..
            },
            earlier,
        ) = body.stmts.split_last()?
        else {
            return None;
        };
        let effects = Effects::of_all(earlier);
        let is_pure = effects.is_read_only() && !effects.reads(memory);
        let stmts = earlier
            .iter()
            .filter(|stmt| !matches!(stmt.op, Op::Cpu(CpuOp::Needed { .. })));
        (is_pure && to.index.len() == indices.len() && effects::overwritten(kernel, op) == [tile])
            .then(|| Self {
                position,
                indices,
                stmts: stmts.collect(),
                to,
                value: *value,
            })
    }

    /// Writes what it stores at `index`, which is in bounds.
    pub fn element(&self, kernel: &mut Kernel, index: &[Value]) -> Block {
        duplicate(
            kernel,
            self.block(),
            self.to.index.iter().copied().zip(index.iter().copied()),
        )
    }

    /// Its statements, as a block that yields the value.
    pub fn block(&self) -> Block {
        Block {
            stmts: self.stmts.iter().copied().cloned().collect(),
            yields: vec![self.value],
        }
    }
}

/// How many times these statements touch each tile.
pub fn touches<'a>(stmts: impl IntoIterator<Item = &'a Stmt>) -> BTreeMap<TileId, u32> {
    let mut counts = BTreeMap::new();
    for stmt in stmts {
        stmt.walk(&mut |stmt| {
            effects::own(&stmt.op, &mut |memory, _| {
                if let Memory::Tile(tile) = memory {
                    *counts.entry(tile).or_default() += 1;
                }
            });
        });
    }
    counts
}
