//! Pure scalar operations. None of them can trap, so any may be computed speculatively.

use super::{TensorId, Type, Value};

/// A scalar's bits, zero-extended, with its type.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Constant {
    /// The type.
    pub ty: Type,
    /// The bits; those beyond the type's size are zero.
    pub bits: u64,
}

impl Constant {
    /// The constant whose bits are the low bits of `bits`.
    pub fn new(ty: Type, bits: u64) -> Self {
        Self {
            ty,
            bits: bits & (u64::MAX >> (64 - ty.bits())),
        }
    }

    /// An index or a length.
    pub fn index(value: u64) -> Self {
        Self::new(Type::U64, value)
    }

    /// The bits, sign-extended.
    pub fn signed(self) -> i64 {
        let spare = 64 - self.ty.bits();
        (self.bits << spare) as i64 >> spare
    }
}

/// How a value is computed. The result's type is in [`Kernel::values`](super::Kernel::values).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Expr {
    /// A constant.
    Const(Constant),
    /// The scalar argument at this position in [`Kernel::params`](super::Kernel::params).
    Param(usize),
    /// The length of a tensor along an axis, as `u64`.
    Dim(TensorId, usize),
    /// This block's position along an axis of the grid, as `u64`. Not in the host block.
    BlockIndex(usize),
    /// An operation whose result has its operand's type.
    Unary(UnaryOp, Value),
    /// An operation whose operands and result all have one type.
    Binary(BinaryOp, Value, Value),
    /// A comparison of two integers, `bool`s, `f32`s or `f64`s. Only `Ne` holds for a NaN.
    Compare(CompareOp, Value, Value),
    /// `a * b + c`, with one rounding where the target has the instruction.
    MulAdd(Value, Value, Value),
    /// The second value if the first is true, else the third.
    Select(Value, Value, Value),
    /// A conversion between any two types, as Rust's `as`: one rounding, to nearest even; floats
    /// saturate to integers, with NaN giving 0. To `bool`, it is `!= 0`.
    Cast(Value),
    /// The same bits as another type of the same size. Neither is `bool`.
    Bitcast(Value),
    /// What only the GPU passes introduce.
    Packed(Packed, Value, Value),
    /// Only on a GPU: the third value, plus the products of the bytes of two `u32`s. The flags say
    /// whose bytes are signed.
    Dot([bool; 2], Value, Value, Value),
}

/// An operation on one scalar. Each means what Rust's method of that name means.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[allow(missing_docs)]
pub enum UnaryOp {
    /// Integers wrap.
    Neg,
    /// Signed integers wrap.
    Abs,
    /// Of an integer or a `bool`.
    Not,
    CountOnes,
    LeadingZeros,
    TrailingZeros,
    ReverseBits,
    Floor,
    Ceil,
    Trunc,
    RoundTiesEven,
    Sqrt,
    /// Ties go away from zero. This and the rest are expanded before a back end sees them, unless
    /// the target computes them natively.
    Round,
    Rsqrt,
    /// An approximate `1 / x`. Only `legalize` introduces it, for targets that have it.
    Recip,
    Exp,
    Exp2,
    Ln,
    Log2,
    Sin,
    Cos,
    Tanh,
    Erf,
    Sigmoid,
}

/// An operation on two scalars of one type. Integers wrap.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[allow(missing_docs)]
pub enum BinaryOp {
    Add,
    Sub,
    Mul,
    /// An integer divisor of 0 acts as 1, and `MIN / -1` wraps.
    Div,
    /// An integer divisor of 0 acts as 1. For floats this is expanded before a back end sees it.
    Rem,
    /// A NaN loses to a number.
    Min,
    /// A NaN loses to a number.
    Max,
    And,
    Or,
    Xor,
    /// The amount is taken modulo the width.
    Shl,
    /// The amount is taken modulo the width. Signed integers keep their sign.
    Shr,
    Copysign,
    /// Of floats. Expanded before a back end sees it.
    Pow,
}

/// A comparison.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[allow(missing_docs)]
pub enum CompareOp {
    Eq,
    Ne,
    Lt,
    Le,
    Gt,
    Ge,
}

impl CompareOp {
    /// `(low, high, gap)`, such that two integers compare with this `outcome` just if `low + gap ≤ high`.
    pub fn as_order<T>(self, [a, b]: [T; 2], outcome: bool) -> Option<(T, T, i64)> {
        match (self, outcome) {
            (Self::Lt, true) | (Self::Ge, false) => Some((a, b, 1)),
            (Self::Le, true) | (Self::Gt, false) => Some((a, b, 0)),
            (Self::Gt, true) | (Self::Le, false) => Some((b, a, 1)),
            (Self::Ge, true) | (Self::Lt, false) => Some((b, a, 0)),
            (Self::Eq | Self::Ne, _) => None,
        }
    }
}

/// What an [`Expr::Packed`] makes of its two operands. A GPU does it for two or four iterations at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Packed {
    /// `Add`, `Sub` or `Mul` of two `f16` or two `bf16`, with one rounding. It is never fused.
    Arithmetic(BinaryOp),
    /// What a code of this many bits stands for. The code lies inside the first operand, which has
    /// at most 32 bits, and starts at the bit that the second, a `u32`, names.
    Decode(u32, Coding),
    /// A `bf16` times an `e8m0`, with one rounding.
    Scale,
}

/// What each code stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Coding {
    /// `(code ^ flip) - bias`, as an `f16` or a `bf16` whose mantissa is no narrower than the code.
    #[allow(missing_docs)]
    Integer { flip: u32, bias: u32 },
    /// The `f8e4m3` or `f8e5m2` with the code's bits, as an `f16` or a `bf16`.
    Float(Type),
    /// The 4-bit float with the code's bits, as an `f16` or a `bf16`.
    Nibble,
    /// The bits of each value, for codes of at most four bits.
    Table([u32; 16]),
}

impl Packed {
    /// Whether it can give a `ty` from operands of these types.
    pub fn takes(self, ty: Type, operands: [Type; 2]) -> bool {
        use BinaryOp::{Add, Mul, Sub};
        let is_half = matches!(ty, Type::F16 | Type::BF16);
        match self {
            Packed::Arithmetic(op) => {
                is_half && operands == [ty; 2] && matches!(op, Add | Sub | Mul)
            }
            Packed::Scale => ty == Type::BF16 && operands == [ty, Type::E8M0],
            Packed::Decode(width, coding) => {
                let fits = match coding {
                    Coding::Integer { .. } => is_half && width <= ty.format().mantissa.min(8),
                    Coding::Float(_) => is_half && width == 8,
                    Coding::Nibble => is_half && width == 4,
                    Coding::Table(_) => ty != Type::Bool && ty.bytes() <= 4 && width <= 4,
                };
                fits && operands[0].bytes() <= 4 && operands[1] == Type::U32
            }
        }
    }
}
