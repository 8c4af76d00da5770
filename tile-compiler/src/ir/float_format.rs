//! How each float type lays out its bits.

use super::Type;

/// A float's encoding. A *code* is its bits without the sign.
#[derive(Clone, Copy, Debug)]
pub struct FloatFormat {
    /// The stored bits of the significand.
    pub mantissa: u32,
    /// The exponent field of 1.0.
    pub bias: i32,
    /// The code of the largest finite value.
    pub largest: u64,
    /// The code of whatever is larger still: infinity, or `largest` if the type saturates.
    pub overflow: u64,
    /// The code of the quiet NaN. Every code past `overflow` is a NaN.
    pub nan: u64,
}

impl Type {
    /// The encoding of a float type. `e8m0` has no sign, no zero and no subnormals.
    pub fn format(self) -> FloatFormat {
        let ieee = |mantissa: u32, bias: i32| {
            let overflow = (2 * bias as u64 + 1) << mantissa;
            let (largest, nan) = (overflow - 1, overflow | 1 << (mantissa - 1));
            FloatFormat {
                mantissa,
                bias,
                largest,
                overflow,
                nan,
            }
        };
        let saturating = |mantissa, bias, nan: u64| FloatFormat {
            mantissa,
            bias,
            largest: nan - 1,
            overflow: nan - 1,
            nan,
        };
        match self {
            Type::F16 => ieee(10, 15),
            Type::BF16 => ieee(7, 127),
            Type::F32 => ieee(23, 127),
            Type::F64 => ieee(52, 1023),
            Type::F8E5M2 => ieee(2, 15),
            Type::F8E4M3 => saturating(3, 7, 0x7F),
            Type::E8M0 => saturating(0, 127, 0xFF),
            _ => unreachable!("{self} is not a float"),
        }
    }
}

/// 2 to the power of `exponent`, which must give a normal `f64`.
pub fn power_of_two(exponent: i32) -> f64 {
    f64::from_bits(((exponent + 1023) as u64) << 52)
}

/// The value of the bits of a float narrower than `f64`.
pub(super) fn decode(ty: Type, bits: u64) -> f64 {
    let format = ty.format();
    let sign = if ty == Type::E8M0 {
        0
    } else {
        1 << (ty.bits() - 1)
    };
    let code = bits & !sign;
    let field = (code >> format.mantissa) as i32;
    let magnitude = if code > format.overflow {
        f64::from_bits(Type::F64.format().nan)
    } else if code > format.largest {
        f64::INFINITY
    } else if ty == Type::E8M0 {
        power_of_two(field - format.bias)
    } else {
        let significand = code - (((field - 1).max(0) as u64) << format.mantissa);
        significand as f64 * power_of_two(field.max(1) - format.bias - format.mantissa as i32)
    };
    if bits & sign == 0 {
        magnitude
    } else {
        -magnitude
    }
}

/// The bits of the nearest float to `value`, with ties going to the even code.
pub(super) fn encode(ty: Type, value: f64) -> u64 {
    let format = ty.format();
    let signed = ty != Type::E8M0;
    let sign = u64::from(signed && value.is_sign_negative()) << (ty.bits() - 1);
    if value.is_nan() {
        return sign | format.nan;
    }
    let bits = value.abs().to_bits();
    let field = (bits >> 52) as i64 - 1023 + i64::from(format.bias);
    let fraction = u128::from(bits & ((1 << 52) - 1));
    // The code, with `spare` more bits after the point.
    let (exact, spare) = if field >= i64::from(signed) {
        ((field as u128) << 52 | fraction, 52 - format.mantissa)
    } else if signed {
        (
            1 << 52 | fraction,
            (53 - i64::from(format.mantissa) - field).min(64) as u32,
        )
    } else {
        return 0;
    };
    let code = (exact + (1 << (spare - 1)) - 1 + (exact >> spare & 1)) >> spare;
    sign | code.min(format.overflow.into()) as u64
}
