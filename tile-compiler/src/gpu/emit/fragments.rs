//! A thread's share of each fragment, as variables that LLVM turns into registers.

use super::Emitter;
use crate::gpu::layout::{Layout, Node};
use crate::gpu::machine::alignment;
use crate::ir::{TileId, Type};
use crate::llvm::{Ty, Val};

pub struct Fragment<'a> {
    layout: &'a Layout,
    /// The number of registers along each axis.
    counts: Vec<u32>,
    /// The type of a variable. Narrow neighbours share one, as they share a 32-bit register.
    unit: Ty,
    variables: Vec<Val>,
}

impl Fragment<'_> {
    /// The variable and the lane of the register at these offsets.
    fn find(&self, point: &[u32]) -> (Val, u32) {
        let positions = self
            .layout
            .axes
            .iter()
            .zip(point)
            .map(|(axis, &offset)| axis.position(offset));
        let register = positions
            .zip(&self.counts)
            .fold(0, |register, (position, count)| register * count + position);
        (
            self.variables[(register / self.unit.lanes) as usize],
            register % self.unit.lanes,
        )
    }
}

impl<'a> Emitter<'a> {
    pub(super) fn layout(&self, tile: TileId) -> &'a Layout {
        &self.layouts[&Node::Fragment(tile)]
    }

    fn places(&mut self, tile: TileId, points: &[Vec<u32>]) -> (Ty, Vec<(Val, u32)>) {
        let (layout, ty) = (self.layout(tile), self.kernel.tiles[tile].ty);
        let fragment = self.fragments.entry(tile).or_insert_with(|| {
            let counts: Vec<u32> = layout
                .axes
                .iter()
                .map(|axis| axis.offsets().len() as u32)
                .collect();
            let most = if ty == Type::Bool {
                1
            } else {
                (4 / ty.bytes()).max(1)
            };
            let unit = self
                .f
                .value_type(ty)
                .times(alignment(counts[counts.len() - 1].into(), most));
            let units = counts.iter().product::<u32>() / unit.lanes;
            let variables = (0..units)
                .map(|_| self.f.variable(unit, self.hardware.private_space()))
                .collect();
            Fragment {
                layout,
                counts,
                unit,
                variables,
            }
        });
        (
            fragment.unit,
            points.iter().map(|point| fragment.find(point)).collect(),
        )
    }

    /// The registers at these offsets.
    pub(super) fn read(&mut self, tile: TileId, points: &[Vec<u32>]) -> Vec<Val> {
        let (unit, places) = self.places(tile, points);
        let mut values = Vec::with_capacity(places.len());
        for together in places.chunk_by(|a, b| a.0 == b.0) {
            let whole = self.f.load(unit, together[0].0, 1);
            values.extend(
                together
                    .iter()
                    .map(|&(_, lane)| self.f.extract(whole, lane)),
            );
        }
        values
    }

    /// Sets the registers at these offsets.
    pub(super) fn write(&mut self, tile: TileId, points: &[Vec<u32>], values: &[Val]) {
        let (unit, places) = self.places(tile, points);
        let mut values = values.iter();
        for together in places.chunk_by(|a, b| a.0 == b.0) {
            let own: Vec<Val> = values.by_ref().take(together.len()).copied().collect();
            let whole = if together.iter().map(|place| place.1).eq(0..unit.lanes) {
                self.f.pack(&own)
            } else {
                let old = self.f.load(unit, together[0].0, 1);
                together
                    .iter()
                    .zip(own)
                    .fold(old, |whole, (&(_, lane), value)| {
                        self.f.insert(whole, lane, value)
                    })
            };
            self.f.store(whole, together[0].0, 1);
        }
    }
}
