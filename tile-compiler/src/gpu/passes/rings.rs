//! Finds the copies in a pipelined loop whose tiles can become rings of buffers.

use std::collections::BTreeMap;

use crate::analyses::effects::{self, Touch};
use crate::analyses::liveness::{self, Live};
use crate::gpu::facts::{ColumnMajor, retarget};
use crate::ir::{Block, Builder, Kernel, Memory, Op, Schedule, Scope, Stmt, TileId, Value};
use crate::passes::slice::Dependence;

/// Makes a `Parallel` loop asynchronous, if it can be. Gives the new code, and the tiles it fills.
pub type MakeAsync<'a> =
    dyn Fn(&mut Builder, &ColumnMajor, &Stmt) -> Option<(Vec<Stmt>, Vec<TileId>)> + 'a;

/// What is live at the head of each pipelined loop, by the loop's index.
pub struct Heads(BTreeMap<Value, Live>);

impl Heads {
    pub fn of(kernel: &Kernel) -> Self {
        let mut live = BTreeMap::new();
        liveness::each_after(kernel, &mut |stmt, after| {
            if let Op::For {
                index,
                schedule: Schedule::Pipelined(_),
                body,
                ..
            } = &stmt.op
            {
                live.insert(*index, liveness::at_head(kernel, body, after));
            }
        });
        Self(live)
    }

    /// Takes out of a loop's body each copy that is the only source of its tiles, and gives those
    /// tiles fresh twins. Returns the twins, and the code that fills them.
    pub fn take_copies(
        &self,
        b: &mut Builder,
        (index, body): (Value, &mut Block),
        dependence: &Dependence,
        column_major: &mut ColumnMajor,
        make_async: &MakeAsync,
    ) -> (Vec<TileId>, Vec<Stmt>) {
        let mut writers = BTreeMap::new();
        body.walk(&mut |stmt| {
            effects::own(&stmt.op, &mut |memory, touch| {
                *writers.entry(memory).or_insert(0) += usize::from(touch != Touch::Read);
            });
        });
        let fresh =
            |&tile: &TileId| writers[&Memory::Tile(tile)] == 1 && !self.0[&index].contains(tile);
        let mut tiles = Vec::new();
        let mut copies = dependence.extract(body, &mut |stmt| {
            let made = dependence
                .has_early_inputs(stmt)
                .then(|| make_async(b, column_major, stmt));
            let Some((copy, filled)) = made
                .flatten()
                .filter(|(_, filled)| filled.iter().all(fresh))
            else {
                return Vec::new();
            };
            tiles.extend(filled);
            stmt.op.blocks_mut()[0].stmts.clear();
            copy
        });
        let mut rings = Vec::new();
        for tile in tiles {
            let ring = b.twin(tile, b.kernel.tiles[tile].ty, Scope::Shared);
            column_major.extend(column_major.contains(&tile).then_some(ring));
            body.stmts
                .iter_mut()
                .chain(&mut copies)
                .for_each(|stmt| retarget(stmt, tile, ring));
            rings.push(ring);
        }
        (rings, copies)
    }
}

/// The tiles' names, for a remark.
pub fn names(kernel: &Kernel, rings: &[TileId]) -> String {
    rings
        .iter()
        .map(|&ring| format!("`{}`", kernel.tiles[ring].name))
        .collect::<Vec<_>>()
        .join(" and ")
}
