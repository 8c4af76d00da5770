//! Moves elements between threads: layout conversions and reductions.

use super::access::Request;
use super::{Emitter, Recent};
use crate::gpu::layout::{Axis, Digit, Layout, product};
use crate::ir::{Access, BinaryOp, Combine, Memory, TileId, Type};
use crate::llvm::{Ty, Val};

impl Emitter<'_> {
    pub(super) fn convert(&mut self, from: TileId, to: TileId, scratch: Option<TileId>) {
        let [source, target] = [from, to].map(|tile| self.layout(tile));
        let values = self.read(from, &source.points());
        let converted = match (scratch, source.gathered_bit(target, self.machine.gpu.warp)) {
            (Some(scratch), _) => self.through_shared(&values, source, target, scratch),
            (None, Some((axis, digit))) => self.gather_bit(&values, source, target, axis, digit),
            (None, None) => unreachable!("`resolve` gives any other conversion a scratch tile"),
        };
        self.write(to, &target.points(), &converted);
    }

    /// Takes a thread's elements in one layout, and gives those in another. A scratch tile smaller
    /// than the layouts serves for one piece after another.
    fn through_shared(
        &mut self,
        values: &[Val],
        from: &Layout,
        to: &Layout,
        scratch: TileId,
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
        for (round, origin) in product(&origins.collect::<Vec<_>>()).iter().enumerate() {
            if round > 0 {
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
    fn shuffle(&mut self, value: Val, mask: u32) -> Val {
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

    /// Combines within each thread, then across lanes, then across warps through `scratch`. Every
    /// holder of a result combines in the same order, so all copies agree to the bit.
    pub(super) fn reduce(
        &mut self,
        combine: Combine,
        from: TileId,
        to: TileId,
        axis: usize,
        scratch: Option<TileId>,
    ) {
        let (layout, ty, warp) = (
            self.layout(from),
            self.kernel.tiles[from].ty,
            self.machine.gpu.warp,
        );
        let (points, along) = (layout.points(), &layout.axes[axis]);
        let base = self.coordinate(along.digits());
        let identity = Val::constant(self.f.value_type(ty), crate::gpu::identity(combine, ty));
        let mut values = self.read(from, &points);
        for (value, point) in values.iter_mut().zip(&points) {
            let inside = self.is_inside(base, along.reach(), point[axis], along.length);
            *value = self.f.select(inside, *value, identity);
        }
        let quiet = self.recent == Recent::Product(from) && ty.is_float();
        values = self.combine_own(combine, ty, quiet, layout, axis, &values);
        for digit in along
            .factors(warp)
            .into_iter()
            .filter(|digit| digit.stride < warp)
        {
            let others: Vec<Val> = values
                .iter()
                .map(|&value| self.shuffle(value, digit.stride))
                .collect();
            values = values
                .iter()
                .zip(others)
                .map(|(&own, other)| self.merge(combine, ty, quiet, own, other))
                .collect();
        }
        if let Some(scratch) = scratch {
            let partial = layout.per_warp(axis, warp);
            let mut whole = partial.clone();
            whole.axes[axis] = Axis::new(partial.axes[axis].length);
            values = self.through_shared(&values, &partial, &whole, scratch);
            values = self.combine_own(combine, ty, false, &whole, axis, &values);
        }
        self.write(to, &self.layout(to).points(), &values);
    }

    /// Combines two values. If they are `quiet`, neither is a signalling NaN, which AMD's `min` and
    /// `max` would otherwise need a step to disarm.
    fn merge(&mut self, combine: Combine, ty: Type, quiet: bool, a: Val, b: Val) -> Val {
        match combine {
            Combine::Min if quiet => self.f.intrinsic("minnum", &[a, b]),
            Combine::Max if quiet => self.f.intrinsic("maxnum", &[a, b]),
            _ => self.f.combine(combine, ty, a, b),
        }
    }

    /// Combines a thread's registers along `axis`.
    fn combine_own(
        &mut self,
        combine: Combine,
        ty: Type,
        quiet: bool,
        layout: &Layout,
        axis: usize,
        values: &[Val],
    ) -> Vec<Val> {
        let inner: usize = layout.axes[axis + 1..]
            .iter()
            .map(|axis| axis.offsets().len())
            .product();
        let mut results = Vec::new();
        for slab in values.chunks(inner * layout.axes[axis].offsets().len()) {
            for first in 0..inner {
                let mut line: Vec<Val> = slab[first..].iter().step_by(inner).copied().collect();
                if combine != Combine::Add {
                    // In a chain, GPUs that compare three at once can.
                    line = Vec::from_iter(
                        line.into_iter()
                            .reduce(|a, b| self.merge(combine, ty, quiet, a, b)),
                    );
                }
                while line.len() > 1 {
                    let rest = line.split_off(line.len().div_ceil(2));
                    let sums = self.elementwise(BinaryOp::Add, ty, &line[..rest.len()], &rest);
                    line.splice(..rest.len(), sums);
                }
                results.extend(line);
            }
        }
        results
    }
}
