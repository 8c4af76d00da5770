//! Moves elements between threads, to convert a layout or for a reduction.

use super::Emitter;
use super::access::Request;
use super::rounds::Rounds;
use crate::gpu::layout::{Digit, Layout, product};
use crate::ir::{Access, Memory, TileId};
use crate::llvm::{Ty, Val};

impl Emitter<'_> {
    pub(super) fn convert(
        &mut self,
        from: TileId,
        to: TileId,
        scratch: Option<TileId>,
        rounds: &Rounds,
    ) {
        let [source, target] = &[from, to].map(|tile| self.window(rounds, tile));
        let again = rounds.spans != rounds.sweep.whole();
        self.each_round(rounds, &rounds.origin(), &mut |this, _| {
            let values = this.read(from, &source.points());
            let converted = match (scratch, source.gathered_bit(target, this.machine.gpu.warp)) {
                (Some(scratch), _) => this.through_shared(&values, source, target, scratch, again),
                (None, Some((axis, digit))) => {
                    this.gather_bit(&values, source, target, axis, digit)
                }
                (None, None) => unreachable!("`resolve` gives any other conversion a scratch tile"),
            };
            this.write(to, &target.points(), &converted);
        });
    }

    /// Takes a thread's elements in one layout, and gives those in another. A scratch tile smaller
    /// than the layouts serves for one piece after another. If this code runs `again`, an earlier
    /// round may still be reading the tile.
    pub(super) fn through_shared(
        &mut self,
        values: &[Val],
        from: &Layout,
        to: &Layout,
        scratch: TileId,
        again: bool,
    ) -> Vec<Val> {
        let piece = &self.kernel.tiles[scratch].shape;
        let access = Access::proved(Memory::Tile(scratch), Vec::new());
        let writer = self.is_first_copy(from);
        let (sources, targets) = (from.points(), to.points());
        let mut results = vec![Val::constant(values[0].ty, 0); targets.len()];
        let origins = from
            .axes
            .iter()
            .zip(piece)
            .map(|(axis, &step)| (0..axis.length).step_by(step as usize).collect());
        for (number, origin) in product(&origins.collect::<Vec<_>>()).iter().enumerate() {
            if again || number > 0 {
                self.hardware.barrier(&mut self.f, false);
            }
            let (registers, mut requests) = self.in_piece(from, &sources, origin, piece);
            requests
                .iter_mut()
                .for_each(|request| request.mask = self.f.binary("and", request.mask, writer));
            self.store_elements(
                &access,
                &requests,
                &registers.iter().map(|&at| values[at]).collect::<Vec<_>>(),
            );
            self.hardware.barrier(&mut self.f, false);
            let (registers, requests) = self.in_piece(to, &targets, origin, piece);
            let loaded = self.load_elements(
                &access,
                &requests,
                &vec![Val::constant(values[0].ty, 0); requests.len()],
            );
            registers
                .into_iter()
                .zip(loaded)
                .for_each(|(at, value)| results[at] = value);
        }
        results
    }

    /// The registers that lie in a piece, and where in it they lie.
    fn in_piece(
        &mut self,
        layout: &Layout,
        points: &[Vec<u32>],
        origin: &[u32],
        piece: &[u32],
    ) -> (Vec<usize>, Vec<Request>) {
        let bases = self.bases(layout);
        let lies_in = |point: &[u32]| {
            (0..piece.len()).all(|axis| point[axis].wrapping_sub(origin[axis]) < piece[axis])
        };
        let located = points
            .iter()
            .enumerate()
            .filter(|(_, point)| lies_in(point))
            .map(|(register, point)| {
                let mut request = self.locate(layout, &bases, point);
                request
                    .index
                    .iter_mut()
                    .zip(origin)
                    .for_each(|(index, &start)| index.offset -= u64::from(start));
                (register, request)
            });
        located.unzip()
    }

    /// Gives each lane its own elements and those of the lane that differs in the bit `digit`.
    fn gather_bit(
        &mut self,
        values: &[Val],
        from: &Layout,
        to: &Layout,
        axis: usize,
        digit: Digit,
    ) -> Vec<Val> {
        let bit = self.digit(digit).value(&mut self.f, Ty::I32);
        let is_upper = self.f.compare("icmp ne", bit, Val::i32(0));
        let mut halves = [Vec::new(), Vec::new()];
        for together in values.chunks(if values[0].ty.bits() == 16 { 2 } else { 1 }) {
            let own = self.f.pack(together);
            let other = self.shuffle(own, digit.stride);
            for (half, [upper, lower]) in halves.iter_mut().zip([[other, own], [own, other]]) {
                let chosen = self.f.select(is_upper, upper, lower);
                half.extend(self.f.unpack(chosen));
            }
        }
        let sources = from.points();
        let pick = |mut point: Vec<u32>| {
            let half = point[axis] / digit.place % 2;
            point[axis] -= half * digit.place;
            halves[half as usize][sources.partition_point(|source| *source < point)]
        };
        to.points().into_iter().map(pick).collect()
    }

    /// `value` in the lane whose number differs from this one's by the bit `mask`.
    pub(super) fn shuffle(&mut self, value: Val, mask: u32) -> Val {
        let lane = self
            .f
            .binary_const("and", self.thread, self.machine.gpu.warp - 1);
        let (exact, bits) = (Ty::int(value.ty.bits()), value.ty.bits().max(32));
        let mut whole = self.f.bitcast(value, exact);
        whole = self.f.resize(whole, Ty::int(bits));
        whole = self.f.bitcast(whole, Ty::I32.times(bits / 32));
        let words = self.f.unpack(whole).into_iter();
        let moved: Vec<Val> = words
            .map(|word| self.hardware.shuffle(&mut self.f, word, mask, lane))
            .collect();
        whole = self.f.pack(&moved);
        whole = self.f.bitcast(whole, Ty::int(bits));
        whole = self.f.resize(whole, exact);
        self.f.bitcast(whole, value.ty)
    }
}
