//! Reductions along a tile's rows.

use super::Emitter;
use super::values::binary;
use crate::ir::{Combine, CompareOp, Constant, TileId};
use crate::llvm::{Function, Val};
use crate::target::Isa;

impl Emitter<'_> {
    pub(super) fn reduce(&mut self, combine: Combine, from: TileId, to: TileId) {
        self.rows(combine, from, to, &[]);
    }

    /// Reduces the rows whose index starts with `outer`.
    fn rows(&mut self, combine: Combine, from: TileId, to: TileId, outer: &[Val]) {
        let (shape, ty) = (&self.kernel.tiles[from].shape, self.kernel.tiles[from].ty);
        let length = shape[outer.len()];
        if outer.len() + 1 < shape.len() {
            let (first, rows) = match outer {
                [] => self.rows_to_run(length),
                _ => (Val::i64(0), length),
            };
            return self.pieces(rows, 1, &mut |this, at, _| {
                let at = this.f.binary("add", at, first);
                this.rows(combine, from, to, &[outer, &[at]].concat())
            });
        }
        // Several registers at once hide the time that each step takes.
        let width = (2 * self.isa.lanes()).min(1 << length.ilog2());
        let load = |this: &mut Self, column: Val, count: u32| {
            let pointer = this.in_tile(from, &[outer, &[column]].concat());
            this.f
                .load(this.f.value_type(ty).times(count), pointer, ty.bytes())
        };
        let exact = |this: &mut Self, a: Val, b: Val| {
            binary(&mut this.f, this.isa, combine.into(), ty, a, b)
        };
        // x86 passes over a NaN in one instruction, if the other value cannot be one.
        let bound = match combine {
            _ if !ty.is_float() || self.isa == Isa::Neon => None,
            Combine::Add => None,
            Combine::Min => Some((CompareOp::Lt, f64::INFINITY)),
            Combine::Max => Some((CompareOp::Gt, f64::NEG_INFINITY)),
        };
        let bound =
            bound.map(|(beats, limit)| (beats, self.f.constant(Constant::from_f64(ty, limit))));
        let merge = |this: &mut Self, so_far: Val, next: Val| match bound {
            Some((beats, _)) => {
                let wins = this.f.compare_op(beats, ty, next, so_far);
                this.f.select(wins, next, so_far)
            }
            None => exact(this, so_far, next),
        };
        let (mut first, mut done) = (load(self, Val::i64(0), width), length - length % width);
        if let Some((_, limit)) = bound {
            let limits = self.f.splat(limit, width);
            first = merge(self, limits, first);
        }
        let step = |this: &mut Self, column: Val, total: &[Val]| {
            let next = load(this, column, width);
            vec![merge(this, total[0], next)]
        };
        let mut total = self.count(
            Val::i64(width.into()),
            Val::i64(done.into()),
            width,
            &[first],
            step,
        )[0];
        while total.ty.lanes > 1 {
            let half = total.ty.lanes / 2;
            let (low, high) = (self.f.part(total, 0, half), self.f.part(total, half, half));
            total = merge(self, low, high);
            if length - done >= half {
                let rest = load(self, Val::i64(done.into()), half);
                (total, done) = (merge(self, total, rest), done + half);
            }
        }
        if let Some((_, limit)) = bound {
            // The limit is the wrong answer for a row of nothing but NaN.
            let head = load(self, Val::i64(0), 1);
            let at_limit = self.f.compare_op(CompareOp::Eq, ty, total, limit);
            let starts_with_nan = self.f.compare_op(CompareOp::Ne, ty, head, head);
            let doubtful = self.f.binary("and", at_limit, starts_with_nan);
            total = Function::choose(self, doubtful, |this, doubtful| match doubtful {
                true => this.count(
                    Val::i64(1),
                    Val::i64(length.into()),
                    1,
                    &[head],
                    |this, at, so_far| {
                        let next = load(this, at, 1);
                        vec![exact(this, so_far[0], next)]
                    },
                ),
                false => vec![total],
            })[0];
        }
        let pointer = self.in_tile(to, outer);
        self.f.store(total, pointer, ty.bytes());
    }
}
