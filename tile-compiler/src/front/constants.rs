//! The element types and their constants, by name.

use crate::ir::{DType, Type};

/// The element type at a canonical path, such as `std::f32` or `lang::bf16`.
pub fn element(path: &str) -> Option<DType> {
    use Type::*;
    Some(DType::Plain(match path {
        "std::bool" => Bool,
        "std::i8" => I8,
        "std::i16" => I16,
        "std::i32" => I32,
        "std::i64" => I64,
        "std::u8" => U8,
        "std::u16" => U16,
        "std::u32" => U32,
        "std::u64" => U64,
        "std::f32" => F32,
        "std::f64" => F64,
        "lang::f16" => F16,
        "lang::bf16" => BF16,
        "lang::f8e4m3" => F8E4M3,
        "lang::f8e5m2" => F8E5M2,
        "lang::e8m0" => E8M0,
        "std::usize" => return Some(DType::Usize),
        "std::isize" => return Some(DType::Isize),
        "lang::f4x2" => return Some(DType::F4x2),
        "lang::i4x2" => return Some(DType::I4x2),
        "lang::i2x4" => return Some(DType::I2x4),
        _ => return None,
    }))
}

/// A member of `std::f32::consts` and `std::f64::consts`.
pub fn mathematical(name: &str) -> Option<(f32, f64)> {
    macro_rules! table {
        ($($constant:ident)*) => {
            match name {
                $(stringify!($constant) => {
                    Some((std::f32::consts::$constant, std::f64::consts::$constant))
                })*
                _ => None,
            }
        };
    }
    table!(
        E PI TAU SQRT_2 LN_2 LN_10 LOG2_E LOG2_10 LOG10_E LOG10_2 FRAC_1_PI FRAC_2_PI FRAC_1_SQRT_2
        FRAC_2_SQRT_PI FRAC_PI_2 FRAC_PI_3 FRAC_PI_4 FRAC_PI_6 FRAC_PI_8 EULER_GAMMA GOLDEN_RATIO
    )
}
