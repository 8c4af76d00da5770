//! Computes a tile's elements in the one loop that reads them, so that the tile is never written.

use std::collections::BTreeMap;

use super::own::keep_own_elements;
use crate::analyses::effects::{self, Effects};
use crate::analyses::liveness::{self, Live};
use crate::cpu::analyses::definitions::{holds, is_loop, is_scalar};
use crate::cpu::analyses::makers::Maker;
use crate::ir::{Access, Block, Kernel, Memory, Op, Stmt, TileId, Value};
use crate::passes::simplify;

pub fn forward(kernel: &mut Kernel) {
    keep_own_elements(kernel);
    simplify(kernel);
    // What is live after each loop, by its first index.
    let mut live = BTreeMap::new();
    liveness::each_after(kernel, &mut |stmt, after| {
        live.extend(
            stmt.op
                .arguments()
                .first()
                .map(|&&index| (index, after.clone())),
        )
    });
    let mut body = std::mem::take(&mut kernel.body);
    block(kernel, &mut body, &live);
    kernel.body = body;
    simplify(kernel);
}

fn block(kernel: &mut Kernel, block: &mut Block, live: &BTreeMap<Value, Live>) {
    for at in 0..block.stmts.len() {
        let (before, [stmt, ..]) = block.stmts.split_at_mut(at) else {
            continue;
        };
        let is_nest = match &stmt.op {
            Op::For { body, .. } => is_scalar(body),
            op => matches!(op, Op::Parallel { .. }),
        };
        if !is_nest {
            stmt.op
                .blocks_mut()
                .into_iter()
                .for_each(|inner| self::block(kernel, inner, live));
            continue;
        }
        let mut reads = BTreeMap::new();
        find_reads(stmt, &mut Vec::new(), &mut reads);
        for tile in reads
            .into_iter()
            .filter_map(|(tile, is_plain)| is_plain.then_some(tile))
        {
            let is_last = !live[stmt.op.arguments()[0]].contains(tile)
                || effects::overwritten(kernel, &stmt.op).contains(&tile);
            if let Some(maker) = Maker::of(kernel, before, tile)
                .filter(|maker| is_last && can_move(maker, before, stmt, tile))
            {
                for inner in stmt.op.blocks_mut() {
                    inline(kernel, inner, tile, &maker);
                }
            }
        }
    }
}

/// For each tile, whether `stmt` reads it in one place, and each element once and in order.
fn find_reads(stmt: &Stmt, indices: &mut Vec<Value>, reads: &mut BTreeMap<TileId, bool>) {
    if let Op::Load {
        from: from @ Access {
            memory: Memory::Tile(tile),
            ..
        },
        ..
    } = &stmt.op
    {
        let is_plain =
            from.index == *indices && !(0..indices.len()).any(|axis| from.needs_guard(axis));
        reads
            .entry(*tile)
            .and_modify(|known| *known = false)
            .or_insert(is_plain);
    }
    let outer = indices.len();
    match &stmt.op {
        Op::Parallel { indices: own, .. } => indices.extend(own),
        op if is_loop(op) => indices.push(*op.arguments()[0]),
        _ => {}
    }
    stmt.op
        .blocks()
        .into_iter()
        .flat_map(|inner| &inner.stmts)
        .for_each(|inner| find_reads(inner, indices, reads));
    indices.truncate(outer);
}

/// Whether nothing else wants the tile, and nothing changes what it is made from.
fn can_move(maker: &Maker, before: &[Stmt], reader: &Stmt, tile: TileId) -> bool {
    let (memory, made) = (Memory::Tile(tile), maker.block());
    let (between, own) = (
        Effects::of_all(&before[maker.position + 1..]),
        Effects::of(reader),
    );
    let is_steady = Effects::of_all(&made.stmts)
        .iter()
        .all(|(source, _)| !between.writes(source) && !own.writes(source));
    // A reader that writes the tile must have read it first.
    let mut touches = Vec::new();
    reader.walk(&mut |stmt| {
        touches.extend(
            stmt.op
                .accesses()
                .into_iter()
                .filter(|it| it.memory == memory)
                .map(|it| (&stmt.op, it)),
        )
    });
    let is_first = matches!(
        touches[..],
        [_] | [(Op::Load { .. }, _), (Op::Store { .. }, _)]
    ) && touches.iter().all(|it| it.1.index == touches[0].1.index);
    // A loop that is bound to be scalar would take the maker's lanes away.
    let is_simple = |block: &Block| {
        !holds(block, |op| {
            matches!(op, Op::Atomic { .. } | Op::While { .. })
        })
    };
    !between.reads(memory)
        && is_steady
        && is_first
        && is_simple(&made)
        && reader.op.blocks().into_iter().all(is_simple)
}

fn inline(kernel: &mut Kernel, block: &mut Block, tile: TileId, maker: &Maker) {
    kernel.rewrite_block(block, &mut |b, op| match op {
        Op::Load { result, from, .. } if from.memory == Memory::Tile(tile) => {
            let element = maker.element(b.kernel, &from.index);
            let value = b.inline(element)[0];
            b.alias(result, value);
        }
        op => b.push(op),
    });
}
