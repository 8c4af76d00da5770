//! Casts to and from floats narrower than `f32`. Every one goes through `f32`, and rounds once.

use super::scalar::Scalar;
use crate::ir::{Constant, Type, UnaryOp, power_of_two};

const SIGN: u64 = 0x8000_0000;
const INFINITY: u64 = 0x7F80_0000;
const QUIET: u64 = 0x0040_0000;

pub fn cast(x: Scalar, to: Type) -> Scalar {
    let single = match x.ty {
        from if from.is_narrow_float() => widen(x),
        Type::F64 => double_to_odd(x),
        // Where `f32` would round an integer, the other types have long overflowed.
        from if from.is_int() && from.bytes() >= 4 && matches!(to, Type::BF16 | Type::E8M0) => {
            integer_to_odd(x)
        }
        _ => x.cast(Type::F32),
    };
    if to.is_narrow_float() {
        narrow(single, to)
    } else {
        single.cast(to)
    }
}

/// An `f32` that rounds to any narrower type as `x` does: if inexact, it is the odd neighbour.
fn double_to_odd(x: Scalar) -> Scalar {
    let nearest = x.cast(Type::F32);
    let back = nearest.cast(Type::F64);
    let toward_zero = nearest.bits() - back.abs().gt(x.abs()).cast(Type::U32);
    (toward_zero | back.ne(x).cast(Type::U32)).bitcast(Type::F32)
}

/// As [`double_to_odd`], for an integer.
fn integer_to_odd(x: Scalar) -> Scalar {
    let size = x.abs().bits() | 1;
    let lost = (size.like(u64::MAX) >> size.unary(UnaryOp::LeadingZeros) >> 23).bitcast(x.ty);
    ((x | ((x & lost) + lost)) & lost.unary(UnaryOp::Not)).cast(Type::F32)
}

fn widen(x: Scalar) -> Scalar {
    let native = x.native();
    if native.casts(x.ty, Type::F32) {
        return x.cast(Type::F32);
    }
    if native.f16_casts && matches!(x.ty, Type::F8E5M2 | Type::F8E4M3) {
        return widen_through_half(x);
    }
    let bits = x.bits().cast(Type::U32);
    let wide = match x.ty {
        Type::BF16 => bits << 16,
        // One bit makes code 0 into 2⁻¹²⁷, and infinity into a NaN.
        Type::E8M0 => (bits << 23) | bits.like(0).unless((bits - 1).ge(254), QUIET),
        _ => {
            let (format, top) = (x.ty.format(), u64::from(x.ty.bits() - 1));
            let code = bits & ((1 << top) - 1);
            let aligned = code << (23 - x.mantissa());
            let normal = aligned + ((127 - format.bias as u64) << 23);
            let unit = power_of_two(1 - format.bias - format.mantissa as i32);
            let subnormal = code.bitcast(Type::I32).cast(Type::F32) * unit;
            let size = normal
                .unless(code.lt(1 << x.mantissa()), subnormal.bits())
                .unless(code.gt(format.largest), aligned | INFINITY);
            size | ((bits << (31 - top)) & SIGN)
        }
    };
    wide.bitcast(Type::F32)
}

/// An `f8e5m2` is the top of an `f16`. An `f8e4m3` fits one place lower, at 1/256 of its value.
fn widen_through_half(x: Scalar) -> Scalar {
    let top = x.bits().cast(Type::U16) << 8;
    if x.ty == Type::F8E5M2 {
        return top.bitcast(Type::F16).cast(Type::F32);
    }
    let half = (top.bitcast(Type::I16) >> 1) & 0xBFFF;
    // Only the NaN's code carries into the cleared bit, and setting that bit makes it a NaN again.
    let half = half | ((half + 0x80) & 0x4000);
    half.bitcast(Type::F16).cast(Type::F32) * 256.0
}

fn narrow(x: Scalar, to: Type) -> Scalar {
    if x.native().casts(Type::F32, to) {
        return x.cast(to);
    }
    let format = to.format();
    let spare = u64::from(23 - format.mantissa);
    let round = |bits| round_off(bits, spare);
    let bits = x.bits();
    let code = if to == Type::BF16 {
        round(bits).unless(x.is_nan(), (bits | QUIET) >> spare)
    } else if to == Type::E8M0 {
        let size = bits & !SIGN;
        let halfway = Constant::from_f64(Type::F32, 1.5 * power_of_two(-format.bias)).bits;
        let code = round(size).min(format.overflow).unless(size.le(halfway), 0);
        code.unless(x.is_nan(), format.nan)
    } else {
        let size = x.abs();
        let normal = round(size.bits() - ((127 - format.bias as u64) << 23)).min(format.overflow);
        // The last place of this float is that of the type's subnormals, so adding it rounds.
        let shifter = size.like(power_of_two(1 - format.bias + spare as i32));
        let subnormal = (size + shifter).bits() - shifter.bits();
        let code = normal
            .unless(size.lt(power_of_two(1 - format.bias)), subnormal)
            .unless(x.is_nan(), format.nan);
        code | ((bits & SIGN) >> u64::from(32 - to.bits()))
    };
    code.cast(to.unsigned()).bitcast(to)
}

/// `bits` without its low `spare` bits, to the nearest, and to even on a tie.
fn round_off(bits: Scalar, spare: u64) -> Scalar {
    (bits + ((1 << (spare - 1)) - 1) + ((bits >> spare) & 1)) >> spare
}
