//! `exp` and `exp2`, and the functions built on them.

use std::f64::consts::{LN_2, LOG2_E};

use super::scalar::{Scalar, Table};
use super::tables;
use crate::ir::{Type, UnaryOp, power_of_two};

/// A whole number `n`, held so that `2^n` costs one shift.
#[derive(Clone, Copy)]
struct Exponent<'w> {
    whole: Scalar<'w>,
    /// A float whose low bits are the exponent field of `2^(n - lowered)`.
    field: Scalar<'w>,
}

impl<'w> Exponent<'w> {
    /// The nearest to `x * factor`. Adding a float whose last place is 1 rounds it.
    fn nearest(x: Scalar<'w>, factor: f64, lowered: i32) -> Self {
        let format = x.ty.format();
        let shifter = 1.5 * power_of_two(format.mantissa as i32) + f64::from(format.bias - lowered);
        let field = if factor == 1.0 {
            x + shifter
        } else {
            x.mul_add(factor, shifter)
        };
        Self {
            whole: field - shifter,
            field,
        }
    }

    fn power(self) -> Scalar<'w> {
        (self.field.bits() << self.field.mantissa()).bitcast(self.field.ty)
    }

    /// `x - n ln 2`.
    fn reduce(self, x: Scalar<'w>) -> Scalar<'w> {
        let parts = x.table(&tables::LN_2).iter();
        parts.fold(x, |rest, part| self.whole.mul_add(-part, rest))
    }

    /// `2^n (1 + t P(t))`, for an exponent lowered by 1.
    ///
    /// Lowering lets one `f32` factor span all from zero, at n = -126, to infinity, at n = 129, and
    /// no result is subnormal, which some processors take a hundred cycles over. An `f64` takes two
    /// factors and underflows gradually.
    fn scale(self, t: Scalar<'w>, table: &Table) -> Scalar<'w> {
        let doubled: Vec<f64> = [1.0]
            .iter()
            .chain(t.table(table))
            .map(|c| 2.0 * c)
            .collect();
        if t.ty == Type::F32 {
            return t.horner(&doubled) * self.power();
        }
        let half = Self::nearest(self.whole, 0.5, 1);
        let rest = Self::nearest(self.whole - half.whole, 1.0, 0);
        t.horner(&doubled) * half.power() * rest.power()
    }
}

/// Brings `x`, which `unit` turns into a power of two, within what [`Exponent::scale`] spans.
fn clamp(x: Scalar, unit: f64) -> Scalar {
    let (least, most) = x.pick((-126.0, 129.0), (-1080.0, 1030.0));
    x.at_least(least * unit).at_most(most * unit)
}

pub fn exp2(x: Scalar) -> Scalar {
    if x.is_approximated() {
        return x.unary(UnaryOp::Exp2);
    }
    let x = clamp(x, 1.0);
    let n = Exponent::nearest(x, 1.0, 1);
    n.scale(x - n.whole, &tables::EXP2)
}

pub fn exp(x: Scalar) -> Scalar {
    if x.is_approximated() {
        // The rounding of `y` alone would cost up to 64 ulp, so put back what it loses.
        let y = x * LOG2_E;
        let parts = tables::LN_2_FULL.single.iter();
        let lost = parts.fold(x, |rest, part| y.mul_add(-part, rest));
        return exp2(y) * (lost + 1.0).max(0.5);
    }
    exp_of_sum(x, None)
}

/// `exp(high + low)`, where `low` is far below 1 unless the result overflows or is zero.
pub fn exp_of_sum<'w>(high: Scalar<'w>, low: Option<Scalar<'w>>) -> Scalar<'w> {
    let x = clamp(high, LN_2);
    let n = Exponent::nearest(x, LOG2_E, 1);
    let rest = n.reduce(x);
    n.scale(
        low.map_or(rest, |low| rest + low.unless(x.ne(high), 0.0)),
        &tables::EXP,
    )
}

pub fn tanh(x: Scalar) -> Scalar {
    let size = x.abs();
    if x.is_approximated() {
        let far = (exp2(size * (2.0 * LOG2_E)) + 1.0)
            .recip()
            .mul_add(-2.0, 1.0);
        let square = x * x;
        let near = (square.polynomial(&tables::TANH) * square).mul_add(size, size);
        return far.unless(size.lt(0.625), near).copysign(x);
    }
    // With g = exp(2x) - 1 this is g / (g + 2), which cancels nowhere.
    let twice = (size + size).at_most(x.pick(20.0, 40.0));
    let n = Exponent::nearest(twice, LOG2_E, 0);
    let (t, power) = (n.reduce(twice), n.power());
    let growth = (t * t)
        .mul_add(t.polynomial(&tables::EXPM1), t)
        .mul_add(power, power - 1.0);
    (growth / (growth + 2.0)).copysign(x)
}

pub fn erf(x: Scalar) -> Scalar {
    let size = x.abs();
    let near = (x * x).polynomial(&tables::ERF).mul_add(size, size);
    let tail = exp2(
        (size - 1.0)
            .at_most(x.pick(3.0, 5.0))
            .polynomial(&tables::ERFC),
    );
    (x.like(1.0) - tail).unless(size.lt(1.0), near).copysign(x)
}
