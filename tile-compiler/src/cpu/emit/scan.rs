//! Running sums along a tile's rows.

use super::Emitter;
use crate::cpu::analyses::chains::identity;
use crate::ir::{BinaryOp, Memory, TileId};
use crate::llvm::Val;

impl Emitter<'_> {
    /// Scans the rows whose index starts with `outer`.
    pub(super) fn scan(&mut self, tile: TileId, outer: &[Val]) {
        let (shape, ty) = (&self.kernel.tiles[tile].shape, self.kernel.tiles[tile].ty);
        let length = shape[outer.len()];
        if outer.len() + 1 < shape.len() {
            self.count([0, length.into()].map(Val::i64), 1, &[], |this, at, _| {
                this.scan(tile, &[outer, &[at]].concat());
                Vec::new()
            });
            return;
        }
        let nothing = self.f.constant(identity(BinaryOp::Add, ty));
        let piece = |this: &mut Self, first: Val, count: u32, before: Val| {
            let pointer = this.address(Memory::Tile(tile), &[outer, &[first]].concat());
            let (mut sums, none) = (
                this.f.load(nothing.ty.times(count), pointer, ty.bytes()),
                this.f.splat(nothing, count),
            );
            for distance in (0..)
                .map(|step| 1 << step)
                .take_while(|&distance| distance < count)
            {
                let earlier = this.f.shuffle(
                    [none, sums],
                    &Vec::from_iter(count - distance..2 * count - distance),
                );
                sums = this.f.binary_op(BinaryOp::Add, ty, earlier, sums);
            }
            // Each piece waits only for one addition of the last.
            let (total, start) = (
                this.permute(sums, &vec![count - 1; before.ty.lanes as usize]),
                this.slice(before, 0, count),
            );
            let sums = this.f.binary_op(BinaryOp::Add, ty, start, sums);
            this.f.store(sums, pointer, ty.bytes());
            this.f.binary_op(BinaryOp::Add, ty, before, total)
        };
        let lanes = self.isa.vector_bytes() / ty.bytes();
        let (whole, start) = (
            Val::i64((length - length % lanes).into()),
            self.f.splat(nothing, lanes),
        );
        let before = self.count(
            [Val::i64(0), whole],
            lanes,
            &[start],
            |this, first, before| vec![piece(this, first, lanes, before[0])],
        );
        if !length.is_multiple_of(lanes) {
            piece(self, whole, length % lanes, before[0]);
        }
    }
}
