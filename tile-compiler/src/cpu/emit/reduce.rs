//! Reductions along a tile's rows.

use super::Emitter;
use super::values::binary;
use crate::ir::{Combine, TileId};
use crate::llvm::Val;

impl Emitter<'_> {
    pub(super) fn reduce(&mut self, combine: Combine, from: TileId, to: TileId) {
        self.rows(combine, from, to, &[]);
    }

    /// Reduces the rows whose index starts with `outer`.
    fn rows(&mut self, combine: Combine, from: TileId, to: TileId, outer: &[Val]) {
        let (shape, ty) = (&self.kernel.tiles[from].shape, self.kernel.tiles[from].ty);
        let length = shape[outer.len()];
        if outer.len() + 1 < shape.len() {
            return self.pieces(length, 1, &mut |this, at, _| {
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
        let merge = |this: &mut Self, a: Val, b: Val| {
            binary(&mut this.f, this.isa, combine.into(), ty, a, b)
        };
        let (first, mut done) = (load(self, Val::i64(0), width), length - length % width);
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
        let pointer = self.in_tile(to, outer);
        self.f.store(total, pointer, ty.bytes());
    }
}
