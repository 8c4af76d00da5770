//! Rounding to whole numbers, and the remainder of floats. All of these are exact.

use super::scalar::Scalar;
use crate::ir::{Constant, Type, UnaryOp, power_of_two};

pub fn ties_even(x: Scalar) -> Scalar {
    // From here up, every float is whole.
    let (size, whole) = (x.abs(), power_of_two(x.mantissa() as i32));
    size.unless(size.lt(whole), size + whole - whole)
        .copysign(x)
}

pub fn floor(x: Scalar) -> Scalar {
    let nearest = ties_even(x);
    nearest.unless(nearest.gt(x), nearest - 1.0)
}

pub fn trunc(x: Scalar) -> Scalar {
    if x.native().rounding {
        x.unary(UnaryOp::Trunc)
    } else {
        floor(x.abs()).copysign(x)
    }
}

pub fn ties_away(x: Scalar) -> Scalar {
    // Adding a full half would round the float just below a half up to 1.
    let below_half = Constant::new(x.ty, Constant::from_f64(x.ty, 0.5).bits - 1);
    trunc(x.abs() + x.constant(below_half)).copysign(x)
}

/// `m` and `e`, both `u64`, such that `|x|` is `m` units in the last place of exponent field `e`.
pub fn significand(x: Scalar) -> (Scalar, Scalar) {
    let bits = x.abs().bits().cast(Type::U64);
    let field = (bits >> x.mantissa()).max(1);
    (bits - ((field - 1) << x.mantissa()), field)
}

/// Long division of the significands, as many bits at a time as a `u64` has room for.
pub fn remainder<'w>(x: Scalar<'w>, y: Scalar<'w>) -> Scalar<'w> {
    let ((dividend, high), (divisor, low)) = (significand(x), significand(y));
    let (size, modulus) = (x.abs(), y.abs());
    let defined = size.lt(f64::INFINITY) & modulus.gt(0.0);
    let reduces = defined & size.ge(modulus);
    let [_, rest, _] = Scalar::iterate([reduces, dividend, high - low], |[_, rest, left]| {
        let step = left.min(63 - x.mantissa());
        [left.gt(step), (rest << step) % divisor, left - step]
    });
    let float = |whole: Scalar<'w>| whole.bitcast(Type::I64).cast(x.ty);
    let reduced = (float(rest) * (modulus / float(divisor))).copysign(x);
    x.like(f64::NAN).unless(defined, x).unless(reduces, reduced)
}
