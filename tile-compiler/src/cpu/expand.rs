//! Writes as loops the scans, and the reductions that do not run along a row.
//!
//! Afterwards there is no `Cumsum`, and each `Reduce` is along the last axis, of a type that has
//! arithmetic.

use crate::ir::{BinaryOp, Builder, Kernel, Op, Schedule, TileId, Type, Value};
use crate::passes::widen_reductions;

pub fn expand(kernel: &mut Kernel) {
    widen_reductions(kernel);
    kernel.rewrite(&mut |b, op| match op {
        Op::Cumsum { tile, axis } => along(b, tile, axis, BinaryOp::Add, None),
        Op::Reduce {
            combine,
            from,
            to,
            axis,
        } if axis + 1 < b.kernel.tiles[from].shape.len() => {
            along(b, from, axis, combine.into(), Some(to));
        }
        other => b.push(other),
    });
}

/// Combines each line of `tile` from its start. The total goes to `to`; without that, each partial
/// result replaces its element.
fn along(b: &mut Builder, tile: TileId, axis: usize, op: BinaryOp, to: Option<TileId>) {
    let (mut shape, ty) = (b.kernel.tiles[tile].shape.clone(), b.kernel.tiles[tile].ty);
    let wide = if ty.is_narrow_float() { Type::F32 } else { ty };
    let length = std::mem::replace(&mut shape[axis], 1);
    b.parallel(&shape, |b, start| {
        let mut point: Vec<Value> = start.to_vec();
        let first = b.get(tile, start);
        let (first, rest) = (b.cast(first, wide), b.index(1u32)..b.index(length));
        let total = b.repeat(rest, Schedule::Serial, &[first], |b, at, so_far| {
            point[axis] = at;
            let element = b.get(tile, &point);
            let element = b.cast(element, wide);
            let next = b.binary(op, so_far[0], element);
            if to.is_none() {
                let rounded = b.cast(next, ty);
                b.set(tile, &point, rounded);
            }
            vec![next]
        });
        if let Some(to) = to {
            let mut point = start.to_vec();
            if b.kernel.tiles[to].shape.len() < shape.len() {
                point.remove(axis);
            }
            b.set(to, &point, total[0]);
        }
    });
}
