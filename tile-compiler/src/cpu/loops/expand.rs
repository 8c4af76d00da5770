//! Writes as loops the reductions, and the scans that do not run along a row.
//!
//! Afterwards there is no `Reduce`, and each `Cumsum` is along the last axis, of a type that has
//! arithmetic.

use crate::cpu::analyses::chains::{identity, limit};
use crate::ir::{
    BinaryOp, Builder, CompareOp, Constant, Expr, Kernel, Op, Schedule, TileId, Type, Value,
};

pub fn expand(kernel: &mut Kernel) {
    kernel.rewrite(&mut |b, op| match op {
        Op::Cumsum { tile, axis }
            if axis + 1 < b.kernel.tiles[tile].shape.len()
                || b.kernel.tiles[tile].ty.is_narrow_float() =>
        {
            scan(b, tile, axis);
        }
        Op::Reduce {
            combine,
            from,
            to,
            axis,
        } => reduce(b, combine.into(), [from, to], axis),
        other => b.push(other),
    });
}

/// One line of a tile.
struct Line {
    tile: TileId,
    axis: usize,
    /// Its place along the other axes.
    place: Vec<Value>,
}

impl Line {
    /// Runs `body` for each line along `axis`.
    fn each(b: &mut Builder, tile: TileId, axis: usize, body: impl FnOnce(&mut Builder, &Self)) {
        let mut shape = b.kernel.tiles[tile].shape.clone();
        shape.remove(axis);
        let line = |place: &[Value]| Self {
            tile,
            axis,
            place: place.to_vec(),
        };
        match shape[..] {
            [] => body(b, &line(&[])),
            _ => b.parallel(&shape, |b, place| body(b, &line(place))),
        }
    }

    fn index(&self, at: Value) -> Vec<Value> {
        [&self.place[..self.axis], &[at], &self.place[self.axis..]].concat()
    }

    /// Passes `first` and each element in turn through `step`.
    fn fold(
        &self,
        b: &mut Builder,
        first: Constant,
        step: impl FnOnce(&mut Builder, Value, [Value; 2]) -> Value,
    ) -> Value {
        let all = b.index(0u32)..b.index(b.kernel.tiles[self.tile].shape[self.axis]);
        let first = b.define(first.ty, Expr::Const(first));
        b.repeat(all, Schedule::Serial, &[first], |b, at, so_far| {
            let element = b.get(self.tile, &self.index(at));
            let element = b.cast(element, b.ty(first));
            vec![step(b, at, [so_far[0], element])]
        })[0]
    }
}

fn widened(ty: Type) -> Type {
    if ty.is_narrow_float() { Type::F32 } else { ty }
}

fn scan(b: &mut Builder, tile: TileId, axis: usize) {
    let ty = b.kernel.tiles[tile].ty;
    Line::each(b, tile, axis, |b, line| {
        line.fold(
            b,
            identity(BinaryOp::Add, widened(ty)),
            |b, at, [so_far, element]| {
                let sum = b.binary(BinaryOp::Add, so_far, element);
                let rounded = b.cast(sum, ty);
                b.set(tile, &line.index(at), rounded);
                sum
            },
        );
    });
}

fn reduce(b: &mut Builder, op: BinaryOp, [from, to]: [TileId; 2], axis: usize) {
    let (ty, wide) = (b.kernel.tiles[to].ty, widened(b.kernel.tiles[to].ty));
    let keeps_axis = b.kernel.tiles[to].shape.len() == b.kernel.tiles[from].shape.len();
    Line::each(b, from, axis, |b, line| {
        let combine =
            |b: &mut Builder, _, [so_far, element]: [Value; 2]| b.binary(op, so_far, element);
        // From a number, an extreme takes one instruction for each register.
        let limit = limit(op, wide);
        let mut total = line.fold(b, limit.unwrap_or(identity(op, wide)), combine);
        let zero = b.index(0u32);
        if let Some(limit) = limit {
            // But the limit is the wrong answer for a line of nothing but NaN.
            let limit = b.define(wide, Expr::Const(limit));
            let doubtful = b.compare(CompareOp::Eq, total, limit);
            let exact = |b: &mut Builder| {
                vec![line.fold(b, identity(op, wide), |b, _, [so_far, element]| {
                    let is_number = b.compare(CompareOp::Eq, element, element);
                    b.select(is_number, element, so_far)
                })]
            };
            total = b.choose(doubtful, exact, |_| vec![total])[0];
        }
        let (index, total) = (
            if keeps_axis {
                line.index(zero)
            } else {
                line.place.clone()
            },
            b.cast(total, ty),
        );
        b.set(to, &index, total);
    });
}
