//! The methods of integers, in terms of operations that wrap.

use super::Lowerer;
use super::value::Scalar;
use crate::front::builtins::Method;
use crate::ir::BinaryOp::{Add, And, Div, Max, Min, Mul, Or, Rem, Shl, Shr, Sub, Xor};
use crate::ir::CompareOp::{Eq, Ge, Gt, Le, Lt, Ne};
use crate::ir::{BinaryOp, Type, UnaryOp};

impl Lowerer<'_, '_> {
    /// The result has the receiver's type, or is a `bool`. The caller converts it.
    pub(super) fn integer_method(
        &mut self,
        method: Method,
        arguments: &[Scalar],
    ) -> Option<Scalar> {
        use Method as M;
        let (&x, rest) = arguments.split_first()?;
        let ty = self.ty(x);
        if let (M::Pow, &[exponent]) = (method, rest) {
            return Some(self.power(x, self.like(x, 1), exponent));
        }
        let rest: Vec<Scalar> = rest.iter().map(|&other| self.cast(other, ty)).collect();
        Some(match (method, &rest[..]) {
            (M::CastSigned | M::CastUnsigned, _) => x,
            (M::Abs | M::UnsignedAbs, _) => self.magnitude(x),
            (M::WrappingNeg, _) => self.unary(UnaryOp::Neg, x),
            (M::Signum, _) => {
                let at_most_one = self.with(Min, x, 1);
                self.with(Max, at_most_one, u64::MAX)
            }
            (M::Clamp, &[least, most]) => {
                let raised = self.binary(Max, x, least);
                self.binary(Min, raised, most)
            }
            (M::AbsDiff, &[y]) => {
                let (high, low) = (self.binary(Max, x, y), self.binary(Min, x, y));
                self.binary(Sub, high, low)
            }
            (M::DivCeil, &[y]) => self.div_ceil(x, y),
            (M::NextMultipleOf, &[y]) => {
                let count = self.div_ceil(x, y);
                self.binary(Mul, count, y)
            }
            (M::IsMultipleOf, &[y]) => {
                let (by_zero, remainder) = (self.test(Eq, y, 0), self.binary(Rem, x, y));
                let left = self.select(by_zero, x, remainder);
                self.test(Eq, left, 0)
            }
            (M::DivEuclid | M::RemEuclid, &[y]) => self.euclid(method == M::DivEuclid, x, y),
            (M::SaturatingAdd, &[y]) => self.saturating(Add, x, y),
            (M::SaturatingSub, &[y]) => self.saturating(Sub, x, y),
            (M::RotateLeft, &[by]) => self.rotate([Shl, Shr], x, by),
            (M::RotateRight, &[by]) => self.rotate([Shr, Shl], x, by),
            (_, &[y]) => self.binary(operation(method)?, x, y),
            _ => self.bit_method(method, x)?,
        })
    }

    fn bit_method(&mut self, method: Method, x: Scalar) -> Option<Scalar> {
        use Method as M;
        let top = u64::from(self.ty(x).bits()) - 1;
        let x = match method {
            M::CountZeros | M::LeadingOnes | M::TrailingOnes => self.not(x),
            _ => x,
        };
        Some(match method {
            M::CountOnes | M::CountZeros => self.unary(UnaryOp::CountOnes, x),
            M::LeadingZeros | M::LeadingOnes => self.unary(UnaryOp::LeadingZeros, x),
            M::TrailingZeros | M::TrailingOnes => self.unary(UnaryOp::TrailingZeros, x),
            M::ReverseBits => self.unary(UnaryOp::ReverseBits, x),
            M::SwapBytes => (0..top).step_by(8).fold(self.like(x, 0), |swapped, from| {
                let byte = self.with(Shr, x, from);
                let byte = self.with(And, byte, 0xFF);
                let moved = self.with(Shl, byte, top - 7 - from);
                self.binary(Or, swapped, moved)
            }),
            M::Ilog2 => {
                let zeros = self.unary(UnaryOp::LeadingZeros, x);
                self.binary(Sub, self.like(x, top), zeros)
            }
            M::IsPowerOfTwo => {
                let ones = self.unary(UnaryOp::CountOnes, x);
                self.test(Eq, ones, 1)
            }
            M::NextPowerOfTwo => {
                let below = self.with(Sub, x, 1);
                let zeros = self.unary(UnaryOp::LeadingZeros, below);
                let mask = self.binary(Shr, self.like(x, u64::MAX), zeros);
                let (small, power) = (self.test(Le, x, 1), self.with(Add, mask, 1));
                self.select(small, self.like(x, 1), power)
            }
            _ => return None,
        })
    }

    /// The least and the greatest value of `x`'s type.
    pub(super) fn extremes(&self, x: Scalar) -> (Scalar, Scalar) {
        let least = u64::from(self.ty(x).is_signed()) << (self.ty(x).bits() - 1);
        (self.like(x, least), self.like(x, !least))
    }

    fn magnitude(&mut self, x: Scalar) -> Scalar {
        match self.ty(x).is_signed() {
            true => self.unary(UnaryOp::Abs, x),
            false => x,
        }
    }

    /// The analysis of ranges knows the unsigned form, `x / y + (x % y != 0)`.
    pub(super) fn div_ceil(&mut self, x: Scalar, y: Scalar) -> Scalar {
        if y.bits() == Some(1) {
            return x;
        }
        let (quotient, remainder) = (self.binary(Div, x, y), self.binary(Rem, x, y));
        let mut up = self.test(Ne, remainder, 0);
        if self.ty(x).is_signed() {
            let signs = self.binary(Xor, x, y);
            let positive = self.test(Ge, signs, 0);
            up = self.binary(And, up, positive);
        }
        let up = self.cast(up, self.ty(x));
        self.binary(Add, quotient, up)
    }

    fn euclid(&mut self, divides: bool, x: Scalar, y: Scalar) -> Scalar {
        let truncated = self.binary(if divides { Div } else { Rem }, x, y);
        if !self.ty(x).is_signed() {
            return truncated;
        }
        let (remainder, correction) = if divides {
            let positive = self.test(Gt, y, 0);
            let step = self.select(positive, self.like(x, u64::MAX), self.like(x, 1));
            (self.binary(Rem, x, y), step)
        } else {
            (truncated, self.magnitude(y))
        };
        let (negative, corrected) = (
            self.test(Lt, remainder, 0),
            self.binary(Add, truncated, correction),
        );
        self.select(negative, corrected, truncated)
    }

    fn saturating(&mut self, op: BinaryOp, x: Scalar, y: Scalar) -> Scalar {
        let (least, most) = self.extremes(x);
        if !self.ty(x).is_signed() {
            let room = if op == Add {
                self.binary(Sub, most, x)
            } else {
                x
            };
            let y = self.binary(Min, y, room);
            return self.binary(op, x, y);
        }
        // LLVM knows this form as the instruction that vectors have for it.
        if self.ty(x).bytes() <= 2 {
            let ty = self.ty(x);
            let [x, y, least, most] = [x, y, least, most].map(|it| self.cast(it, Type::I32));
            let exact = self.binary(op, x, y);
            let raised = self.binary(Max, exact, least);
            let clamped = self.binary(Min, raised, most);
            return self.cast(clamped, ty);
        }
        // Without overflow, the result moves from `x` the way that `y` says.
        let wrapped = self.binary(op, x, y);
        let should_fall = self.test(if op == Add { Lt } else { Gt }, y, 0);
        let fell = self.compare(Lt, wrapped, x);
        let (overflowed, bound) = (
            self.binary(Xor, should_fall, fell),
            self.select(should_fall, least, most),
        );
        self.select(overflowed, bound, wrapped)
    }

    /// Shifts take their amount modulo the width, which is what a rotation needs.
    fn rotate(&mut self, [forth, back]: [BinaryOp; 2], x: Scalar, by: Scalar) -> Scalar {
        let unsigned = self.ty(x).unsigned();
        let (x, by) = (self.cast(x, unsigned), self.cast(by, unsigned));
        let rest = self.unary(UnaryOp::Neg, by);
        let (moved, wrapped) = (self.binary(forth, x, by), self.binary(back, x, rest));
        self.binary(Or, moved, wrapped)
    }

    /// `base` to a `u32` power, by repeated squaring.
    pub(super) fn power(&mut self, mut base: Scalar, one: Scalar, exponent: Scalar) -> Scalar {
        let bits = exponent
            .bits()
            .map_or(u32::BITS, |known| u64::BITS - known.leading_zeros());
        let mut result = one;
        for bit in 0..bits {
            if bit > 0 {
                base = self.binary(Mul, base, base);
            }
            let masked = self.with(And, exponent, 1 << bit);
            let set = self.test(Ne, masked, 0);
            let factor = self.select(set, base, one);
            result = match (result == one, factor == one) {
                (true, _) => factor,
                (_, true) => result,
                _ => self.binary(Mul, result, factor),
            };
        }
        result
    }
}

fn operation(method: Method) -> Option<BinaryOp> {
    use Method as M;
    Some(match method {
        M::Min => Min,
        M::Max => Max,
        M::WrappingAdd | M::WrappingAddSigned | M::WrappingAddUnsigned => Add,
        M::WrappingSub | M::WrappingSubSigned | M::WrappingSubUnsigned => Sub,
        M::WrappingMul => Mul,
        M::WrappingDiv => Div,
        M::WrappingRem => Rem,
        M::WrappingShl => Shl,
        M::WrappingShr => Shr,
        _ => return None,
    })
}
