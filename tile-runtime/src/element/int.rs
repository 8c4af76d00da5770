//! The integer types.

use std::ops::{
    Add, AddAssign, BitAnd, BitAndAssign, BitOr, BitOrAssign, BitXor, BitXorAssign, Div, DivAssign,
    Mul, MulAssign, Not, Rem, RemAssign, Shl, ShlAssign, Shr, ShrAssign, Sub, SubAssign,
};

use super::{Combine, DType, Element, Number, Scalar};

/// Calls `$each!` on the methods that signed and unsigned integers share.
macro_rules! shared_methods {
    ($each:ident) => {
        $each! {
            pow(exponent: u32) -> Self;
            div_euclid(other: Self) -> Self;
            rem_euclid(other: Self) -> Self;
            wrapping_add(other: Self) -> Self;
            wrapping_sub(other: Self) -> Self;
            wrapping_mul(other: Self) -> Self;
            wrapping_div(other: Self) -> Self;
            wrapping_rem(other: Self) -> Self;
            wrapping_neg() -> Self;
            wrapping_pow(exponent: u32) -> Self;
            wrapping_shl(bits: u32) -> Self;
            wrapping_shr(bits: u32) -> Self;
            saturating_add(other: Self) -> Self;
            saturating_sub(other: Self) -> Self;
            count_ones() -> u32;
            count_zeros() -> u32;
            leading_zeros() -> u32;
            trailing_zeros() -> u32;
            rotate_left(bits: u32) -> Self;
            rotate_right(bits: u32) -> Self;
            reverse_bits() -> Self;
            swap_bytes() -> Self;
            ilog2() -> u32;
        }
    };
}

macro_rules! declare {
    ($($name:ident($($arg:ident: $ty:ty)?) -> $result:ty;)*) => {$(
        #[doc = concat!("As [`i32::", stringify!($name), "`].")]
        fn $name(self $(, $arg: $ty)?) -> $result;
    )*};
}

macro_rules! forward {
    ($($name:ident($($arg:ident: $ty:ty)?) -> $result:ty;)*) => {$(
        #[inline(always)]
        fn $name(self $(, $arg: $ty)?) -> $result {
            Self::$name(self $(, $arg)?)
        }
    )*};
}

/// An integer type, for kernels that are generic over them.
pub trait Int:
    Number
    + Ord
    + Add<Output = Self>
    + Sub<Output = Self>
    + Mul<Output = Self>
    + Div<Output = Self>
    + Rem<Output = Self>
    + Not<Output = Self>
    + BitAnd<Output = Self>
    + BitOr<Output = Self>
    + BitXor<Output = Self>
    + Shl<u32, Output = Self>
    + Shr<u32, Output = Self>
    + AddAssign
    + SubAssign
    + MulAssign
    + DivAssign
    + RemAssign
    + BitAndAssign
    + BitOrAssign
    + BitXorAssign
    + ShlAssign<u32>
    + ShrAssign<u32>
{
    /// 0.
    const ZERO: Self;
    /// 1.
    const ONE: Self;
    /// The least value.
    const MIN: Self;
    /// The greatest value.
    const MAX: Self;
    /// The size in bits.
    const BITS: u32;

    shared_methods!(declare);
}

macro_rules! ints {
    ($($ty:ident $dtype:ident $unsigned:ident $pass:ident,)*) => {$(
        impl Element for $ty {
            const DTYPE: DType = DType::$dtype;
        }

        impl Number for $ty {}

        impl Int for $ty {
            const ZERO: Self = 0;
            const ONE: Self = 1;
            const MIN: Self = $ty::MIN;
            const MAX: Self = $ty::MAX;
            const BITS: u32 = $ty::BITS;

            shared_methods!(forward);
        }

        impl Scalar for $ty {
            #[inline(always)]
            fn into_slot(self) -> u64 {
                self as $unsigned as u64
            }
            #[inline(always)]
            fn of_slot(slot: u64) -> Self {
                slot as Self
            }
            #[inline(always)]
            fn pass_to<U: Scalar>(self) -> U {
                U::$pass(self as _)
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
            fn combined(self, other: Self, how: Combine) -> Self {
                match how {
                    Combine::Sum => self.wrapping_add(other),
                    Combine::Min => self.min(other),
                    Combine::Max => self.max(other),
                }
            }
        }
    )*};
}

ints! {
    i8 I8 u8 of_i64,
    i16 I16 u16 of_i64,
    i32 I32 u32 of_i64,
    i64 I64 u64 of_i64,
    isize Isize usize of_i64,
    u8 U8 u8 of_u64,
    u16 U16 u16 of_u64,
    u32 U32 u32 of_u64,
    u64 U64 u64 of_u64,
    usize Usize usize of_u64,
}
