//! Runs a group of statements a strip of rows at a time.

use std::collections::BTreeMap;

use super::product::Product;
use super::streams::Window;
use super::{Emitter, Lanes};
use crate::analyses::effects::Effects;
use crate::cpu::strips::Group;
use crate::ir::{Block, Memory, Op, TileId};
use crate::llvm::{Function, Val};

/// The register kernels down one strip, where loops over single rows need lanes to fill.
const TALL_STRIP: u32 = 4;

/// The rows that statements are now kept to.
pub struct Strip {
    pub first: Val,
    pub rows: u32,
    /// The tiles whose storage starts at row `first`.
    pub passing: Vec<TileId>,
}

impl Emitter<'_> {
    /// The first of a statement's `all` rows that is to run, and how many are.
    pub(super) fn rows_to_run(&self, all: u32) -> (Val, u32) {
        (self.strip.as_ref()).map_or((Val::i64(0), all), |strip| (strip.first, strip.rows))
    }

    /// The group's first product prefetches `upcoming`.
    pub(super) fn group(
        &mut self,
        block: &Block,
        group: &Group,
        zeroed: &BTreeMap<usize, usize>,
        upcoming: &[Window],
        lanes: Lanes,
    ) {
        let members = || group.members.iter().map(|&at| &block.stmts[at]);
        let is_flat = members().all(|stmt| match &stmt.op {
            Op::Parallel { extents, .. } => extents.len() > 1,
            op => matches!(op, Op::Gemm { .. }),
        });
        let height = self.product_rows(group.rows) * if is_flat { 1 } else { TALL_STRIP };
        // Where all leads to one accumulator, a strip that is never stored need not be made.
        let only_result = members().next_back().and_then(|last| match last.op {
            Op::Gemm { acc, .. } => Some(acc),
            _ => None,
        });
        let only_result = only_result.filter(|acc| {
            members().map(Effects::of).all(|effects| {
                let stays = |memory| matches!(memory, Memory::Tile(tile) if tile == *acc || group.passing.contains(&tile));
                effects.iter().all(|(memory, _)| !effects.writes(memory) || stays(memory))
            })
        });
        self.pieces(group.rows, height, &mut |this, first, rows| {
            let seen = only_result.map_or(Val::bool(true), |acc| this.is_seen(acc, 0, first));
            Function::when(this, seen, |this| {
                let next = this.f.binary_const("add", first, height);
                let mut below = Vec::from_iter(
                    members().flat_map(|stmt| this.windows_below(stmt, next, height)),
                );
                let (passing, mut upcoming) = (group.passing.clone(), upcoming);
                this.strip = Some(Strip {
                    first,
                    rows,
                    passing,
                });
                for (at, stmt) in group.members.iter().zip(members()) {
                    if let Op::Gemm { a, b, acc, .. } = stmt.op {
                        let (from_zero, steps) = (
                            zeroed.contains_key(at),
                            this.steps_needed(&block.stmts[..*at], a, b.tile),
                        );
                        let product = Product {
                            a,
                            b: b.tile,
                            acc,
                            from_zero,
                            steps,
                        };
                        this.product(
                            product,
                            std::mem::take(&mut upcoming),
                            &std::mem::take(&mut below),
                        );
                    } else {
                        this.statement(&stmt.op, lanes);
                    }
                }
                this.strip = None;
            });
        });
    }
}
