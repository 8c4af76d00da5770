//! The 8-bit floats. They have casts and comparisons, and no arithmetic.

use std::cmp::Ordering;
use std::fmt;

use super::rounding::{F8E4M3, F8E5M2, signed_to_odd, unsigned_to_odd};
use super::{DType, Element, Number, Scalar};

macro_rules! byte_float {
    ($(#[$doc:meta])* $ty:ident $dtype:ident, |$value:ident| $encode:expr, |$bits:ident| $decode:expr) => {
        $(#[$doc])*
        #[allow(non_camel_case_types)]
        #[derive(Clone, Copy, Default)]
        #[repr(transparent)]
        pub struct $ty(u8);

        impl $ty {
            /// The value with these bits.
            pub const fn from_bits(bits: u8) -> Self {
                Self(bits)
            }

            /// The bits.
            pub const fn to_bits(self) -> u8 {
                self.0
            }

            /// The nearest value.
            pub const fn from_f32(value: f32) -> Self {
                let $value = value as f64;
                Self($encode)
            }

            /// The same value, exactly.
            pub const fn to_f32(self) -> f32 {
                let $bits = self.0;
                $decode
            }
        }

        impl Element for $ty {
            const DTYPE: DType = DType::$dtype;
        }

        impl Number for $ty {}

        impl Scalar for $ty {
            #[inline(always)]
            fn into_slot(self) -> u64 {
                self.0 as u64
            }
            #[inline(always)]
            fn of_slot(slot: u64) -> Self {
                Self(slot as u8)
            }
            #[inline(always)]
            fn pass_to<U: Scalar>(self) -> U {
                U::of_f32(self.to_f32())
            }
            fn of_i64(value: i64) -> Self {
                Self::of_f64(signed_to_odd(value))
            }
            fn of_u64(value: u64) -> Self {
                Self::of_f64(unsigned_to_odd(value))
            }
            fn of_f64($value: f64) -> Self {
                Self($encode)
            }
        }

        impl PartialEq for $ty {
            fn eq(&self, other: &Self) -> bool {
                self.to_f32() == other.to_f32()
            }
        }

        impl PartialOrd for $ty {
            fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
                self.to_f32().partial_cmp(&other.to_f32())
            }
        }

        impl From<$ty> for f32 {
            fn from(value: $ty) -> f32 {
                value.to_f32()
            }
        }

        impl From<$ty> for f64 {
            fn from(value: $ty) -> f64 {
                value.to_f32().into()
            }
        }

        impl fmt::Debug for $ty {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Debug::fmt(&self.to_f32(), f)
            }
        }

        impl fmt::Display for $ty {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(&self.to_f32(), f)
            }
        }
    };
}

byte_float! {
    /// The OCP 8-bit float with 4 exponent and 3 mantissa bits.
    ///
    /// It has NaN and no infinity. Casts round to nearest even and saturate at ±448.
    f8e4m3 F8E4M3, |value| F8E4M3.encode(value) as u8, |bits| F8E4M3.decode(bits as u16)
}

byte_float! {
    /// The 8-bit float with 5 exponent and 2 mantissa bits, in the style of IEEE 754.
    ///
    /// Its greatest value is 57344. Casts round to nearest even and overflow to infinity.
    f8e5m2 F8E5M2, |value| F8E5M2.encode(value) as u8, |bits| F8E5M2.decode(bits as u16)
}

byte_float! {
    /// A power of two, `2^(bits - 127)`, as the MX formats use for scales. `0xFF` is NaN.
    ///
    /// A cast takes the magnitude to the nearest power of two, the even code on a tie, and
    /// saturates at both ends. It has no zero: fresh tiles and reads outside a tensor give `2^-127`.
    e8m0 E8M0, |value| encode_scale(value), |bits| decode_scale(bits)
}

const fn encode_scale(value: f64) -> u8 {
    if value.is_nan() {
        return 0xFF;
    }
    let bits = value.abs().to_bits();
    // The two biases differ by an even number, so a code is odd when the exponent field is.
    let field = (bits + (1 << 51) - 1 + (bits >> 52 & 1)) >> 52;
    match field.saturating_sub(1023 - 127) {
        code @ 0..0xFF => code as u8,
        _ => 0xFE,
    }
}

const fn decode_scale(bits: u8) -> f32 {
    match bits {
        0 => f32::MIN_POSITIVE / 2.0,
        0xFF => f32::NAN,
        _ => f32::from_bits((bits as u32) << 23),
    }
}
