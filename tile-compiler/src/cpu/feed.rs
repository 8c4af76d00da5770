//! Finds the loops that a product can absorb.
//!
//! A loop that only makes a product's `a` can run a few rows at a time, just before the product
//! needs them. Those rows then never leave the first cache, and their loads overlap the arithmetic.
//! A loop that only zeroes the accumulator need not run at all.

use std::collections::BTreeMap;

use crate::analyses::effects::{self, Effects, Touch};
use crate::ir::{Block, Constant, Expr, Kernel, Memory, Op, Stmt, TileId, Value};

/// The positions in its block of the loops that one product absorbs.
#[derive(Clone, Copy, Default)]
pub struct Feed {
    pub rows: Option<usize>,
    pub zeros: Option<usize>,
}

pub struct Feeds {
    /// How many statements touch each tile.
    touches: BTreeMap<TileId, u32>,
    zeros: Vec<Value>,
}

impl Feeds {
    pub fn of(kernel: &Kernel) -> Self {
        let mut feeds = Self {
            touches: BTreeMap::new(),
            zeros: Vec::new(),
        };
        for block in [&kernel.host, &kernel.body] {
            block.walk(&mut |stmt| {
                if let Op::Let(value, Expr::Const(Constant { bits: 0, .. })) = stmt.op {
                    feeds.zeros.push(value);
                }
                effects::own(&stmt.op, &mut |memory, _| {
                    if let Memory::Tile(tile) = memory {
                        *feeds.touches.entry(tile).or_default() += 1;
                    }
                });
            });
        }
        feeds
    }

    /// What each product of `block` absorbs, by its position.
    pub fn within(&self, kernel: &Kernel, block: &Block) -> BTreeMap<usize, Feed> {
        let products = block.stmts.iter().enumerate().filter_map(|(at, stmt)| {
            let Op::Gemm { a, acc, .. } = stmt.op else { return None };
            let before = &block.stmts[..at];
            let rows = last_fill(kernel, before, a.tile).filter(|&made| {
                let (own, since) = (Effects::of(&before[made]), Effects::of_all(&block.stmts[made + 1..=at]));
                !a.transposed && self.touches[&a.tile] == 2 && own.iter().all(|(memory, _)| !since.writes(memory))
            });
            let zeros = last_fill(kernel, before, acc).filter(|&made| {
                matches!(before[made].op.blocks()[0].stmts[..], [Stmt { op: Op::Store { value, .. }, .. }] if self.zeros.contains(&value))
            });
            Some((at, Feed { rows, zeros }))
        });
        products.collect()
    }
}

/// The last of `stmts` to touch `tile`, if it is a loop that writes just that, each element in its
/// own iteration.
fn last_fill(kernel: &Kernel, stmts: &[Stmt], tile: TileId) -> Option<usize> {
    let memory = Memory::Tile(tile);
    let at = stmts
        .iter()
        .rposition(|stmt| Effects::of(stmt).iter().any(|(other, _)| other == memory))?;
    let Op::Parallel {
        indices,
        extents,
        body,
    } = &stmts[at].op
    else {
        return None;
    };
    let stores = |stmt: &Stmt| matches!(&stmt.op, Op::Store { to, .. } if to.memory == memory && to.index == *indices);
    let only = Effects::of(&stmts[at]).iter().all(|(other, touch)| {
        touch
            == if other == memory {
                Touch::Write
            } else {
                Touch::Read
            }
    });
    (only && *extents == kernel.tiles[tile].shape && body.stmts.iter().any(stores)).then_some(at)
}
