//! The float types that have arithmetic.

use std::ops::{
    Add, AddAssign, Div, DivAssign, Mul, MulAssign, Neg, Rem, RemAssign, Sub, SubAssign,
};

use half::{bf16, f16};

use super::rounding::{self, signed_to_odd, unsigned_to_odd};
use super::{Combine, DType, Element, Int, Number, Scalar};

/// Calls `$each!` on the methods of `f32` that take and return only floats.
macro_rules! std_methods {
    ($each:ident) => {
        $each! {
            abs() min(other) max(other) clamp(min, max) copysign(sign) signum() recip()
            mul_add(factor, addend) floor() ceil() trunc() round() round_ties_even() fract()
            sqrt() exp() exp2() ln() log2() powf(exponent) sin() cos() tanh()
        }
    };
}

macro_rules! declare {
    ($($name:ident($($arg:ident),*))*) => {$(
        #[doc = concat!("As [`f32::", stringify!($name), "`].")]
        fn $name(self $(, $arg: Self)*) -> Self;
    )*};
}

macro_rules! forward {
    ($($name:ident($($arg:ident),*))*) => {$(
        #[inline(always)]
        fn $name(self $(, $arg: Self)*) -> Self {
            Self::$name(self $(, $arg)*)
        }
    )*};
}

macro_rules! through_f32 {
    ($($name:ident($($arg:ident),*))*) => {$(
        #[inline]
        fn $name(self $(, $arg: Self)*) -> Self {
            Self::from_f32(Float::$name(self.to_f32() $(, $arg.to_f32())*))
        }
    )*};
}

/// `f16`, `bf16`, `f32` or `f64`. The 16-bit types compute in `f32` and round once per operation.
pub trait Float:
    Number
    + Add<Output = Self>
    + Sub<Output = Self>
    + Mul<Output = Self>
    + Div<Output = Self>
    + Rem<Output = Self>
    + Neg<Output = Self>
    + AddAssign
    + SubAssign
    + MulAssign
    + DivAssign
    + RemAssign
{
    /// The unsigned integer of the same size.
    type Bits: Int;

    /// 0.
    const ZERO: Self;
    /// 1.
    const ONE: Self;
    /// Positive infinity.
    const INFINITY: Self;
    /// Negative infinity.
    const NEG_INFINITY: Self;
    /// The most negative finite value.
    const MIN: Self;
    /// The greatest finite value.
    const MAX: Self;
    /// A quiet NaN.
    const NAN: Self;
    /// The gap between 1 and the next value.
    const EPSILON: Self;

    std_methods!(declare);

    /// As [`f32::powi`].
    fn powi(self, exponent: i32) -> Self;
    /// `1 / sqrt(x)`.
    fn rsqrt(self) -> Self;
    /// `1 / (1 + exp(-x))`.
    fn sigmoid(self) -> Self;
    /// The error function.
    fn erf(self) -> Self;
    /// As [`f32::is_nan`].
    fn is_nan(self) -> bool;
    /// As [`f32::is_finite`].
    fn is_finite(self) -> bool;
    /// As [`f32::is_infinite`].
    fn is_infinite(self) -> bool;
    /// As [`f32::to_bits`].
    fn to_bits(self) -> Self::Bits;
    /// As [`f32::from_bits`].
    fn from_bits(bits: Self::Bits) -> Self;
}

/// Implements the traits from the items that differ between wide and narrow types.
macro_rules! float {
    ($ty:ident $dtype:ident $bits:ident { $($float:tt)* } { $($scalar:tt)* }) => {
        impl Element for $ty {
            const DTYPE: DType = DType::$dtype;
        }

        impl Number for $ty {}

        impl Float for $ty {
            type Bits = $bits;

            const INFINITY: Self = $ty::INFINITY;
            const NEG_INFINITY: Self = $ty::NEG_INFINITY;
            const MIN: Self = $ty::MIN;
            const MAX: Self = $ty::MAX;
            const NAN: Self = $ty::NAN;
            const EPSILON: Self = $ty::EPSILON;

            #[inline(always)]
            fn is_nan(self) -> bool {
                $ty::is_nan(self)
            }
            #[inline(always)]
            fn is_finite(self) -> bool {
                $ty::is_finite(self)
            }
            #[inline(always)]
            fn is_infinite(self) -> bool {
                $ty::is_infinite(self)
            }
            #[inline(always)]
            fn to_bits(self) -> $bits {
                $ty::to_bits(self)
            }
            #[inline(always)]
            fn from_bits(bits: $bits) -> Self {
                $ty::from_bits(bits)
            }

            $($float)*
        }

        impl Scalar for $ty {
            #[inline(always)]
            fn into_slot(self) -> u64 {
                self.to_bits() as u64
            }
            #[inline(always)]
            fn of_slot(slot: u64) -> Self {
                Self::from_bits(slot as $bits)
            }
            #[inline(always)]
            fn combined(self, other: Self, how: Combine) -> Self {
                match how {
                    Combine::Sum => self + other,
                    Combine::Min => Float::min(self, other),
                    Combine::Max => Float::max(self, other),
                }
            }

            $($scalar)*
        }
    };
}

macro_rules! wide_float {
    ($ty:ident $dtype:ident $bits:ident $pass:ident $erf:ident) => {
        float!($ty $dtype $bits {
            const ZERO: Self = 0.0;
            const ONE: Self = 1.0;

            std_methods!(forward);

            #[inline(always)]
            fn powi(self, exponent: i32) -> Self {
                $ty::powi(self, exponent)
            }
            #[inline]
            fn rsqrt(self) -> Self {
                1.0 / self.sqrt()
            }
            #[inline]
            fn sigmoid(self) -> Self {
                1.0 / (1.0 + (-self).exp())
            }
            #[inline]
            fn erf(self) -> Self {
                libm::$erf(self)
            }
        } {
            #[inline(always)]
            fn pass_to<U: Scalar>(self) -> U {
                U::$pass(self)
            }
            #[inline(always)]
            fn of_i64(value: i64) -> Self {
                value as Self
            }
            #[inline(always)]
            fn of_u64(value: u64) -> Self {
                value as Self
            }
            #[inline(always)]
            fn of_f64(value: f64) -> Self {
                value as Self
            }
            #[inline(always)]
            fn of_f32(value: f32) -> Self {
                value as Self
            }
        });
    };
}

macro_rules! half_float {
    ($ty:ident $dtype:ident) => {
        float!($ty $dtype u16 {
            const ZERO: Self = $ty::ZERO;
            const ONE: Self = $ty::ONE;

            std_methods!(through_f32);
            through_f32!(rsqrt() sigmoid() erf());

            #[inline]
            fn powi(self, exponent: i32) -> Self {
                Self::from_f32(self.to_f32().powi(exponent))
            }
        } {
            #[inline(always)]
            fn pass_to<U: Scalar>(self) -> U {
                U::of_f32(self.to_f32_const())
            }
            #[inline]
            fn of_i64(value: i64) -> Self {
                Self::of_f64(signed_to_odd(value))
            }
            #[inline]
            fn of_u64(value: u64) -> Self {
                Self::of_f64(unsigned_to_odd(value))
            }
            // `half`'s own `from_f64` rounds twice, or drops low bits that break a tie.
            #[inline]
            fn of_f64(value: f64) -> Self {
                Self::from_bits(rounding::$dtype.encode(value))
            }
            #[inline(always)]
            fn of_f32(value: f32) -> Self {
                Self::from_f32_const(value)
            }
        });
    };
}

wide_float!(f32 F32 u32 of_f32 erff);
wide_float!(f64 F64 u64 of_f64 erf);
half_float!(f16 F16);
half_float!(bf16 BF16);
