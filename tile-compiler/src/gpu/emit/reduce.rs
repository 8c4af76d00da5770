//! `Reduce`.

use super::rounds::{Base, Rounds};
use super::{Emitter, Recent};
use crate::gpu::layout::{Axis, Layout};
use crate::ir::{BinaryOp, Combine, TileId, Type};
use crate::llvm::Val;

#[derive(Clone, Copy)]
struct Reduction {
    combine: Combine,
    ty: Type,
    /// Whether no value is a signalling NaN, which AMD's `min` and `max` would need a step to disarm.
    quiet: bool,
    axis: usize,
}

impl Emitter<'_> {
    /// Combines within each thread, then across lanes, then across warps through `scratch`. Every
    /// holder of a result combines in the same order, so all copies agree to the bit.
    pub(super) fn reduce(
        &mut self,
        combine: Combine,
        [from, to]: [TileId; 2],
        axis: usize,
        scratch: Option<TileId>,
        rounds: &Rounds,
    ) {
        let ty = self.kernel.tiles[from].ty;
        let reduction = Reduction {
            combine,
            ty,
            quiet: self.recent == Recent::Product(from) && ty.is_float(),
            axis,
        };
        let kept = Vec::from_iter((0..rounds.spans.len()).filter(|&at| at != axis));
        let again = kept.iter().any(|&at| rounds.is_rolled(at));
        let mut bases = rounds.origin();
        bases[axis] = self.base(&self.layout(from).axes[axis]);
        self.each_round_of(&kept, rounds, &bases, &mut |this, bases| {
            let layout = this.window(rounds, from);
            let mut values = this.reduce_in_thread(reduction, from, rounds, bases);
            values = this.reduce_in_warp(reduction, &layout.axes[axis], values);
            if let Some(scratch) = scratch {
                let partial = layout.per_warp(axis, this.machine.gpu.warp);
                let mut whole = partial.clone();
                whole.axes[axis] = Axis::new(partial.axes[axis].length);
                values = this.through_shared(&values, &partial, &whole, scratch, again);
                let loaded = Reduction {
                    quiet: false,
                    ..reduction
                };
                values = this.combine_own(loaded, &whole, &values);
            }
            this.write(to, &this.window(rounds, to).points(), &values);
        });
    }

    /// One result for each line of which this thread holds a part.
    fn reduce_in_thread(
        &mut self,
        reduction: Reduction,
        from: TileId,
        rounds: &Rounds,
        bases: &[Base],
    ) -> Vec<Val> {
        let Reduction {
            combine, ty, axis, ..
        } = reduction;
        let (layout, length) = (
            self.window(rounds, from),
            self.layout(from).axes[axis].length,
        );
        let identity = Val::constant(self.f.value_type(ty), crate::gpu::identity(combine, ty));
        let points = layout.points();
        let one_round = |this: &mut Self, bases: &[Base]| {
            let mut values = this.read(from, &points);
            for (value, point) in values.iter_mut().zip(&points) {
                let inside = this.is_inside(bases[axis], point[axis], length);
                *value = this.f.select(inside, *value, identity);
            }
            this.combine_own(reduction, &layout, &values)
        };
        if !rounds.is_rolled(axis) {
            return one_round(self, bases);
        }
        let (lines, space) = (
            points.len() / layout.axes[axis].offsets().len(),
            self.hardware.private_space(),
        );
        let totals = Vec::from_iter((0..lines).map(|_| self.f.variable(identity.ty, space)));
        (totals.iter()).for_each(|&total| self.f.store(identity, total, 1));
        self.each_round_of(&[axis], rounds, bases, &mut |this, bases| {
            for (&total, part) in totals.iter().zip(one_round(this, bases)) {
                let before = this.f.load(identity.ty, total, 1);
                let after = this.merge(reduction, before, part);
                this.f.store(after, total, 1);
            }
        });
        Vec::from_iter(
            totals
                .iter()
                .map(|&total| self.f.load(identity.ty, total, 1)),
        )
    }

    fn reduce_in_warp(
        &mut self,
        reduction: Reduction,
        along: &Axis,
        mut values: Vec<Val>,
    ) -> Vec<Val> {
        let warp = self.machine.gpu.warp;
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
                .map(|(&own, other)| self.merge(reduction, own, other))
                .collect();
        }
        values
    }

    fn merge(&mut self, reduction: Reduction, a: Val, b: Val) -> Val {
        let Reduction {
            combine, ty, quiet, ..
        } = reduction;
        match combine {
            Combine::Min if quiet => self.f.intrinsic("minnum", &[a, b]),
            Combine::Max if quiet => self.f.intrinsic("maxnum", &[a, b]),
            _ => self.f.combine(combine, ty, a, b),
        }
    }

    /// Combines a thread's registers along the axis.
    fn combine_own(&mut self, reduction: Reduction, layout: &Layout, values: &[Val]) -> Vec<Val> {
        let Reduction {
            combine, ty, axis, ..
        } = reduction;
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
                    line =
                        Vec::from_iter(line.into_iter().reduce(|a, b| self.merge(reduction, a, b)));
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
