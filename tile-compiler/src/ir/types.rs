//! Scalar types.

use std::fmt;

/// The type of a value or an element.
///
/// Floats narrower than `f32` are for storage: they are loaded, stored, selected and cast, and
/// arithmetic on them goes through `f32`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[allow(missing_docs)]
pub enum Type {
    /// One byte in memory, holding 0 or 1.
    Bool,
    I8,
    I16,
    I32,
    I64,
    U8,
    U16,
    U32,
    U64,
    F16,
    BF16,
    F32,
    F64,
    F8E4M3,
    F8E5M2,
    E8M0,
}

impl Type {
    /// The size in memory.
    pub fn bytes(self) -> u32 {
        use Type::*;
        match self {
            Bool | I8 | U8 | F8E4M3 | F8E5M2 | E8M0 => 1,
            I16 | U16 | F16 | BF16 => 2,
            I32 | U32 | F32 => 4,
            I64 | U64 | F64 => 8,
        }
    }

    /// The size in memory, in bits.
    pub fn bits(self) -> u32 {
        8 * self.bytes()
    }

    /// Whether this is a signed integer type.
    pub fn is_signed(self) -> bool {
        matches!(self, Type::I8 | Type::I16 | Type::I32 | Type::I64)
    }

    /// Whether this is an integer type, which `bool` is not.
    pub fn is_int(self) -> bool {
        self.is_signed() || matches!(self, Type::U8 | Type::U16 | Type::U32 | Type::U64)
    }

    /// Whether this is a float of any width.
    pub fn is_float(self) -> bool {
        self != Type::Bool && !self.is_int()
    }

    /// Whether this is a float narrower than `f32`.
    pub fn is_narrow_float(self) -> bool {
        self.is_float() && self.bytes() < 4
    }

    /// The unsigned integer type of the same size.
    pub fn unsigned(self) -> Type {
        match self.bytes() {
            1 => Type::U8,
            2 => Type::U16,
            4 => Type::U32,
            _ => Type::U64,
        }
    }

    /// The signed integer type of the same size.
    pub fn signed(self) -> Type {
        match self.bytes() {
            1 => Type::I8,
            2 => Type::I16,
            4 => Type::I32,
            _ => Type::I64,
        }
    }

    /// The name in Rust.
    pub fn name(self) -> &'static str {
        use Type::*;
        match self {
            Bool => "bool",
            I8 => "i8",
            I16 => "i16",
            I32 => "i32",
            I64 => "i64",
            U8 => "u8",
            U16 => "u16",
            U32 => "u32",
            U64 => "u64",
            F16 => "f16",
            BF16 => "bf16",
            F32 => "f32",
            F64 => "f64",
            F8E4M3 => "f8e4m3",
            F8E5M2 => "f8e5m2",
            E8M0 => "e8m0",
        }
    }
}

impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// An element type as Rust sees it. Several of these share one IR type.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[allow(missing_docs)]
pub enum DType {
    Plain(Type),
    Usize,
    Isize,
    F4x2,
    I4x2,
    I2x4,
}

impl DType {
    /// The IR type that holds it.
    pub fn storage(self) -> Type {
        match self {
            DType::Plain(ty) => ty,
            DType::Usize => Type::U64,
            DType::Isize => Type::I64,
            DType::F4x2 | DType::I4x2 | DType::I2x4 => Type::U8,
        }
    }

    /// The name in Rust.
    pub fn name(self) -> &'static str {
        match self {
            DType::Plain(ty) => ty.name(),
            DType::Usize => "usize",
            DType::Isize => "isize",
            DType::F4x2 => "f4x2",
            DType::I4x2 => "i4x2",
            DType::I2x4 => "i2x4",
        }
    }
}
