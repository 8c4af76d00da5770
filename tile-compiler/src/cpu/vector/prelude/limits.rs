//! For how many iterations a regular integer stays within a range, or on one side of another.

use super::{MAX_ROOM, Prelude, all_if};
use crate::cpu::analyses::slopes::{Slope, each_axis};
use crate::ir::{BinaryOp, CompareOp, Constant, Type, Value};

impl Prelude<'_, '_> {
    /// The least and the greatest value of an integer type, as 64 bits.
    fn ends(&mut self, ty: Type) -> [Value; 2] {
        let top = u64::from(ty.is_signed()) << (ty.bits() - 1);
        [top, !top].map(|bits| self.b.index(Constant::new(ty, bits).to_i128() as u64))
    }

    pub(super) fn keep_unwrapped(&mut self, value: Value, base: Value, depth: usize) {
        let ends = self.ends(self.b.ty(value));
        self.keep_between(base, self.slopes[value], ends, depth);
    }

    /// Keeps the outcome of `op` on two integers, each given as its slope and its base.
    pub(super) fn keep_order(
        &mut self,
        op: CompareOp,
        mut sides: [(Slope, Value); 2],
        depth: usize,
    ) {
        let ty = self.b.ty(sides[0].1);
        if sides
            .iter()
            .all(|(slope, _)| slope.moves & self.spanned != 0)
        {
            // While neither is huge, their difference tells.
            let least = if ty.is_signed() {
                -(1i128 << (ty.bits().min(62) - 1))
            } else {
                0
            };
            let ends =
                [least, least + (1 << ty.bits().min(62)) - 1].map(|end| self.b.index(end as u64));
            sides
                .iter()
                .for_each(|&(slope, base)| self.keep_between(base, slope, ends, depth));
            let [a, b] = sides.map(|(_, base)| self.b.cast(base, Type::I64));
            let (difference, zero) = (
                self.b.binary(BinaryOp::Sub, a, b),
                self.b.constant(Type::I64, 0),
            );
            let slope = sides[0].0.plus(-1, &sides[1].0);
            if slope.irregular & self.spanned != 0 {
                let never = self.b.constant(Type::Bool, 0);
                return self.require(never, depth);
            }
            return self.keep_order(op, [(slope, difference), (Slope::default(), zero)], depth);
        }
        let is_swapped = sides[0].0.moves & self.spanned == 0;
        sides.swap(0, usize::from(is_swapped));
        let [(slope, base), (_, bound)] = sides;
        // The bound itself gives the outcome of the numbers below it, or above it, or neither.
        let [with_below, with_above] = match (op, is_swapped) {
            (CompareOp::Eq | CompareOp::Ne, _) => [false, false],
            (CompareOp::Le | CompareOp::Gt, false) | (CompareOp::Lt | CompareOp::Ge, true) => {
                [true, false]
            }
            _ => [false, true],
        };
        if !with_below && !with_above {
            let differs = self.b.compare(CompareOp::Ne, base, bound);
            self.require(differs, depth);
        }
        let is_below = self.b.compare(
            if with_below {
                CompareOp::Le
            } else {
                CompareOp::Lt
            },
            base,
            bound,
        );
        let ([least, greatest], bound) = (self.ends(ty), self.b.cast(bound, Type::U64));
        let top = self.b.binary_const(BinaryOp::Sub, bound, !with_below);
        let bottom = self.b.binary_const(BinaryOp::Add, bound, !with_above);
        let ends = [
            self.b.select(is_below, least, bottom),
            self.b.select(is_below, top, greatest),
        ];
        self.keep_between(base, slope, ends, depth);
    }

    fn keep_between(&mut self, base: Value, slope: Slope, [low, high]: [Value; 2], depth: usize) {
        let width = self.b.binary(BinaryOp::Sub, high, low);
        let width = self.b.binary_const(BinaryOp::Min, width, u64::MAX - 1);
        let room = self.b.binary_const(BinaryOp::Add, width, 1u32);
        self.keep(base, slope, low, room, depth);
    }

    /// Limits the interior to where an integer stays among the `room` numbers from `low` on, modulo 2⁶⁴.
    pub(super) fn keep(
        &mut self,
        base: Value,
        slope: Slope,
        low: Value,
        room: Value,
        depth: usize,
    ) {
        let b = &mut *self.b;
        let base = b.cast(base, Type::U64);
        let (mut least, mut span) = (b.binary(BinaryOp::Sub, base, low), b.index(0u32));
        for axis in each_axis(slope.moves & self.spanned).filter(|&axis| axis != self.cut) {
            let (_, last) =
                self.counters[axis].expect("a base depends only on counters of known length");
            let reach = b.binary_const(BinaryOp::Mul, last, slope.steps[axis].unsigned_abs());
            span = b.binary(BinaryOp::Add, span, reach);
            if slope.steps[axis] < 0 {
                least = b.binary(BinaryOp::Sub, least, reach);
            }
        }
        let above = b.saturating_sub(room, least);
        let above = b.saturating_sub(above, span);
        let limit = match slope.steps[self.cut] {
            1 => above,
            step @ 2.. => {
                let above = b.binary_const(BinaryOp::Min, above, MAX_ROOM);
                b.div_ceil(above, step as u32)
            }
            step => {
                let (fits, zero, mut limit) =
                    (b.cast(above, Type::Bool), b.index(0u32), b.index(u64::MAX));
                if step < 0 {
                    let steps = b.binary_const(BinaryOp::Div, least, step.unsigned_abs());
                    limit = b.binary_const(BinaryOp::Add, steps, 1u32);
                }
                b.select(fits, limit, zero)
            }
        };
        self.limit(limit, depth);
    }

    pub(super) fn require(&mut self, holds: Value, depth: usize) {
        let limit = all_if(self.b, holds);
        self.limit(limit, depth);
    }

    /// Adds a limit that matters only under the first `depth` conditions of the path.
    fn limit(&mut self, limit: Value, depth: usize) {
        let all = self.b.index(u64::MAX);
        let limit = self.path[..depth]
            .iter()
            .fold(limit, |limit, &taken| self.b.select(taken, limit, all));
        self.limits.push(limit);
    }
}
