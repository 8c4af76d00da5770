//! Logarithms, powers and the inverse square root.

use std::f64::consts::FRAC_1_SQRT_2;

use super::scalar::{Operand, Scalar};
use super::{exponential, rounding, tables};
use crate::ir::{Constant, Type, UnaryOp, power_of_two};

/// A power of two that makes any subnormal normal.
const LIFT: i32 = 64;

/// Whether `x` is below the normal range, and `x` lifted by [`LIFT`] if so.
fn lifted(x: Scalar) -> (Scalar, Scalar) {
    let tiny = x.lt(power_of_two(1 - x.ty.format().bias));
    (tiny, x.unless(tiny, x * power_of_two(LIFT)))
}

pub fn rsqrt(x: Scalar) -> Scalar {
    if !x.is_approximated() {
        return x.unary(UnaryOp::Sqrt).recip();
    }
    let (tiny, normal) = lifted(x);
    let root = normal.unary(UnaryOp::Rsqrt);
    root.unless(tiny, root * power_of_two(LIFT / 2))
}

/// `k` and `f` such that `x = 2^k (1 + f)` exactly, with `1 + f` between √½ and √2.
fn decompose(x: Scalar) -> (Scalar, Scalar) {
    let (tiny, normal) = lifted(x);
    let least = Constant::from_f64(x.ty, FRAC_1_SQRT_2).bits;
    let above = normal.bitcast(x.ty.signed()) - least;
    let k = (above >> x.mantissa()).cast(Type::I32).cast(x.ty);
    let significand = (above & ((1 << x.mantissa()) - 1)) + least;
    (
        k.unless(tiny, k - f64::from(LIFT)),
        significand.bitcast(x.ty) - 1.0,
    )
}

/// `ln(1 + f) - f`. With s = f / (2 + f), the logarithm is 2 atanh(s), and 2s is f - s f.
fn correction(f: Scalar) -> Scalar {
    let s = if f.is_approximated() {
        f * (f + 2.0).recip()
    } else {
        f / (f + 2.0)
    };
    let square = s * s;
    s * square.mul_add(square.polynomial(&tables::LN), -f)
}

/// `logarithm` if `x` is positive and finite, and otherwise what any logarithm of `x` is.
fn or_special<'w>(logarithm: Scalar<'w>, x: Scalar<'w>) -> Scalar<'w> {
    let special = x
        .unless(x.lt(0.0), f64::NAN)
        .unless(x.eq(0.0), f64::NEG_INFINITY);
    special.unless(x.gt(0.0) & x.lt(f64::INFINITY), logarithm)
}

pub fn ln(x: Scalar) -> Scalar {
    let (k, f) = decompose(x);
    let ln_2 = x.table(&tables::LN_2);
    or_special(k.mul_add(ln_2[0], f + k.mul_add(ln_2[1], correction(f))), x)
}

pub fn log2(x: Scalar) -> Scalar {
    let (k, f) = decompose(x);
    let log2_e = x.table(&tables::LOG2_E);
    let small = correction(f).mul_add(log2_e[0], f * log2_e[1]);
    or_special(k + f.mul_add(log2_e[0], small), x)
}

/// A rounded result, and what the rounding lost.
type Pair<'w> = (Scalar<'w>, Scalar<'w>);

fn exact_product<'w>(a: Scalar<'w>, b: impl Operand<'w>) -> Pair<'w> {
    let b = a.like(b);
    if a.native().fma {
        // A plain product could be fused into a later sum, which would then count its error twice.
        let product = a.mul_add(b, 0.0);
        return (product, a.mul_add(b, -product));
    }
    let halves = |x: Scalar<'w>| {
        let high = (x.bits() & (u64::MAX << 27)).bitcast(x.ty);
        (high, x - high)
    };
    let (product, (a1, a2), (b1, b2)) = (a * b, halves(a), halves(b));
    (product, a1 * b1 - product + a1 * b2 + a2 * b1 + a2 * b2)
}

/// `large` must be zero, or no smaller in size than `small`.
fn exact_sum<'w>(large: Scalar<'w>, small: Scalar<'w>) -> Pair<'w> {
    let sum = large + small;
    (sum, large - sum + small)
}

/// The logarithm of a positive, finite `f64`, to about 64 bits.
fn fine_ln(x: Scalar) -> Pair {
    let (k, f) = decompose(x);
    let (divisor, divisor_low) = exact_sum(f.like(2.0), f);
    let s = f / divisor;
    let (back, back_low) = exact_product(s, divisor);
    let s_low = (f - back - back_low - s * divisor_low) / divisor;

    let (square, square_low) = exact_product(s, s);
    let (cube, cube_low) = exact_product(square, s);
    let two_thirds = tables::TWO_THIRDS.double;
    let (third, third_low) = exact_product(cube, two_thirds[0]);
    let third_low = third_low + cube * two_thirds[1] + (cube_low + square_low * s) * two_thirds[0];
    let fifth = cube * square * square.polynomial(&tables::LN_FINE);
    // The slope of 2 atanh(s) is 2 (1 + s² + s⁴ + ...).
    let low = fifth + (third_low + s_low * square.horner(&[2.0, 2.0, 2.0]));

    let ln_2 = tables::LN_2.double;
    let (series, series_low) = exact_sum(s + s, third);
    let (sum, sum_low) = exact_sum(k * ln_2[0], series);
    exact_sum(sum, low + (series_low + sum_low + k * ln_2[1]))
}

pub fn pow<'w>(x: Scalar<'w>, y: Scalar<'w>) -> Scalar<'w> {
    let base = x.abs();
    let size = if x.ty == Type::F32 {
        exponential::exp2(y.cast(Type::F64) * log2(base.cast(Type::F64))).cast(Type::F32)
    } else {
        let (high, low) = fine_ln(base);
        let (product, product_low) = exact_product(or_special(high, base), y);
        exponential::exp_of_sum(product, Some(low.mul_add(y, product_low)))
    };
    let size = size.unless(base.eq(1.0) & y.eq(y), 1.0);

    let is_fraction = |value: Scalar<'w>| rounding::trunc(value).ne(value);
    let fraction = is_fraction(y);
    let odd = fraction.unary(UnaryOp::Not) & is_fraction(y * 0.5);
    let undefined = fraction & x.lt(0.0) & x.gt(f64::NEG_INFINITY);
    let power = size
        .unless(odd, size.copysign(x))
        .unless(undefined, f64::NAN);
    power.unless(y.eq(0.0) | x.eq(1.0), 1.0)
}
