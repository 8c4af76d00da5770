//! Operations on each lane's own values.

use crate::float::{Format, Rounding};

/// The outcomes of a comparison for which it is true.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Relation(pub u8);

impl Relation {
    pub const LESS: Self = Self(1);
    pub const EQUAL: Self = Self(2);
    pub const GREATER: Self = Self(4);
    pub const UNEQUAL: Self = Self(5);
    pub const ORDERED: Self = Self(7);
    pub const UNORDERED: Self = Self(8);

    /// From the two-letter names that PTX and LLVM share.
    pub fn named(name: &str) -> Option<Self> {
        let index = ["lt", "eq", "le", "gt", "ne", "ge"]
            .iter()
            .position(|&known| known == name)?;
        Some(Self(index as u8 + 1))
    }

    pub fn or_unordered(self) -> Self {
        Self(self.0 | Self::UNORDERED.0)
    }

    #[inline]
    pub fn holds<T: PartialOrd>(self, a: T, b: T) -> bool {
        let outcome = u8::from(a < b) | u8::from(a == b) << 1 | u8::from(a > b) << 2;
        self.0
            & if outcome == 0 {
                Self::UNORDERED.0
            } else {
                outcome
            }
            != 0
    }
}

/// What LLVM IR promises of an operation. A broken promise gives garbage.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Promises {
    pub no_unsigned_wrap: bool,
    pub no_signed_wrap: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IntOp {
    Move,
    /// `if a { b } else { c }`.
    Select,
    Add(Promises),
    Sub(Promises),
    Mul(Promises),
    MulHigh {
        signed: bool,
    },
    /// Division by zero gives garbage.
    Div {
        signed: bool,
    },
    Rem {
        signed: bool,
    },
    AddSaturating {
        signed: bool,
    },
    SubSaturating {
        signed: bool,
    },
    Min {
        signed: bool,
    },
    Max {
        signed: bool,
    },
    Abs,
    Compare {
        relation: Relation,
        signed: bool,
    },
    And,
    Or,
    /// An `or` of values that have no bit in common, else garbage.
    Disjoint,
    Xor,
    /// Any function of three bits, as a truth table.
    Logic(u8),
    /// An amount past the width shifts everything out.
    ShiftLeft,
    ShiftRight {
        signed: bool,
    },
    /// The high half of `a:b << c`, for `c` up to the width.
    FunnelLeft,
    /// The low half of `a:b >> c`.
    FunnelRight,
    SignExtend {
        from: u32,
    },
    /// The bits of `a` from this one up.
    Extract(u32),
    /// `a | b << shift`.
    Insert(u32),
    /// `c` bits of `a` from bit `b`.
    FieldExtract {
        signed: bool,
    },
    /// `b`, with `d` bits from bit `c` taken from `a`.
    FieldInsert,
    CountOnes,
    LeadingZeros,
    TrailingZeros,
    ReverseBits,
    SwapBytes,
    /// Bytes of `b:a` chosen by the nibbles of `c`.
    PermuteNvidia,
    /// Bytes of `a:b` chosen by the bytes of `c`.
    PermuteAmd,
}

impl IntOp {
    const WRAPPING: Promises = Promises {
        no_unsigned_wrap: false,
        no_signed_wrap: false,
    };
    pub const ADD: Self = Self::Add(Self::WRAPPING);
    pub const SUB: Self = Self::Sub(Self::WRAPPING);
    pub const MUL: Self = Self::Mul(Self::WRAPPING);
    pub const SHIFT_RIGHT: Self = Self::ShiftRight { signed: false };

    pub fn unsigned(relation: Relation) -> Self {
        Self::Compare {
            relation,
            signed: false,
        }
    }
}

/// Hardware's approximate functions are computed to the last bit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RealOp {
    Identity,
    Add,
    Sub,
    Mul,
    Fma,
    Div,
    Rem,
    Min {
        keep_nan: bool,
    },
    Max {
        keep_nan: bool,
    },
    Compare(Relation),
    /// Whether `a` is in one of the classes of `b`, a mask as `llvm.is.fpclass` takes it.
    Class,
    RoundToInteger(Rounding),
    /// `a × 2^b`, for a signed 32-bit `b`.
    Scale,
    Sqrt,
    Rsqrt,
    Recip,
    Exp2,
    Log2,
    Exp,
    Log,
    Sin,
    Cos,
    Tanh,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Clamp {
    None,
    /// To between 0 and 1; NaN gives 0.
    Unit,
    /// To the largest finite values.
    Finite,
}

/// How a floating-point result is produced.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mode {
    pub format: Format,
    pub rounding: Rounding,
    /// Subnormal operands and results count as zero.
    pub flush: bool,
    pub clamp: Clamp,
}

impl Mode {
    pub const fn ieee(format: Format) -> Self {
        Self {
            format,
            rounding: Rounding::NearestEven,
            flush: false,
            clamp: Clamp::None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IntType {
    pub bits: u32,
    pub signed: bool,
}

/// What a float that an integer type cannot hold converts to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Overflow {
    Garbage,
    /// The nearest value, and zero for NaN.
    Saturate,
    /// The nearest value, and only the top bit for NaN.
    SaturateNanToTopBit,
}

#[derive(Clone, Copy, Debug)]
pub enum Conversion {
    Real {
        from: Mode,
        to: Mode,
    },
    FromInt {
        from: IntType,
        to: Mode,
    },
    ToInt {
        from: Mode,
        to: IntType,
        overflow: Overflow,
    },
    Saturate {
        from: IntType,
        to: IntType,
    },
}
