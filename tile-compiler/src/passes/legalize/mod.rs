//! Writes the scalar operations that a target lacks in terms of those it has.
//!
//! Expansions have no branches, so that they vectorise, except for the sine of a huge argument and
//! the remainder of floats. They allow any product to be fused into a sum. `docs/math.md` gives
//! their error bounds.

mod exponential;
mod logarithm;
mod narrow;
mod rounding;
mod scalar;
mod tables;
mod trigonometry;

use crate::ir::{BinaryOp, Builder, Expr, Kernel, Op, Type, UnaryOp, Value};
use scalar::{Scalar, Writer};

/// What a target does itself. The default is nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Native {
    /// Casts between `f16` and `f32`, both ways.
    pub f16_casts: bool,
    /// The cast from `bf16` to `f32`. Otherwise it becomes a shift.
    pub from_bf16: bool,
    /// The cast from `f32` to `bf16`, subnormals included.
    pub to_bf16: bool,
    /// `MulAdd` rounds once.
    pub fma: bool,
    /// `Floor`, `Ceil`, `Trunc` and `RoundTiesEven`.
    pub rounding: bool,
    /// `Exp2`, `Rsqrt` and `Recip` of `f32`, within 2 ulp. They may flush subnormals.
    pub approximations: bool,
}

/// Leaves only the math functions and the casts of narrow floats that are `native`.
pub fn legalize(kernel: &mut Kernel, native: &Native) {
    let mut replace = |builder: &mut Builder, op: Op| match op {
        Op::Let(value, expr) if !native.has(builder.kernel, value, expr) => {
            let writer = Writer::new(builder, *native);
            let result = expand(&writer, value, expr);
            writer.finish(builder);
            define_as(builder, value, result);
        }
        op => builder.push(op),
    };
    let mut host = std::mem::take(&mut kernel.host);
    kernel.rewrite_block(&mut host, &mut replace);
    kernel.host = host;
    kernel.rewrite(&mut replace);
}

impl Native {
    fn has(&self, kernel: &Kernel, value: Value, expr: Expr) -> bool {
        use UnaryOp::*;
        let ty = kernel.values[value];
        match expr {
            Expr::Unary(Floor | Ceil | Trunc | RoundTiesEven, _) => self.rounding,
            Expr::Unary(Exp2 | Recip, _) => self.approximations && ty == Type::F32,
            Expr::Unary(Round | Rsqrt | Exp | Ln | Log2 | Sin | Cos | Tanh | Erf | Sigmoid, _) => {
                false
            }
            Expr::Binary(BinaryOp::Pow | BinaryOp::Rem, ..) => !ty.is_float(),
            Expr::Cast(a) => self.casts(kernel.values[a], ty),
            _ => true,
        }
    }

    fn casts(&self, from: Type, to: Type) -> bool {
        match (from, to) {
            (Type::F16, Type::F32) | (Type::F32, Type::F16) => self.f16_casts,
            (Type::BF16, Type::F32) => self.from_bf16,
            (Type::F32, Type::BF16) => self.to_bf16,
            _ => from == to || !(from.is_narrow_float() || to.is_narrow_float()),
        }
    }
}

/// Writes what `expr` computes. The result is defined by the last statement written.
fn expand(writer: &Writer, value: Value, expr: Expr) -> Value {
    use UnaryOp::*;
    let scalar = |value| Scalar::new(writer, value);
    let result = match expr {
        Expr::Cast(a) => narrow::cast(scalar(a), scalar(value).ty),
        Expr::Binary(BinaryOp::Pow, a, b) => logarithm::pow(scalar(a), scalar(b)),
        Expr::Binary(BinaryOp::Rem, a, b) => rounding::remainder(scalar(a), scalar(b)),
        Expr::Unary(op, a) => {
            let x = scalar(a);
            match op {
                Floor => rounding::floor(x),
                Ceil => -rounding::floor(-x),
                Trunc => rounding::trunc(x),
                RoundTiesEven => rounding::ties_even(x),
                Round => rounding::ties_away(x),
                Rsqrt => logarithm::rsqrt(x),
                Recip => x.recip(),
                Exp => exponential::exp(x),
                Exp2 => exponential::exp2(x),
                Sigmoid => (exponential::exp(-x) + 1.0).recip(),
                Tanh => exponential::tanh(x),
                Erf => exponential::erf(x),
                Ln => logarithm::ln(x),
                Log2 => logarithm::log2(x),
                Sin | Cos => trigonometry::sine(x, op == Cos),
                _ => unreachable!("every target has {op:?}"),
            }
        }
        _ => unreachable!("every target has {expr:?}"),
    };
    result.value
}

/// Gives the last statement's `result` the name that later statements use.
fn define_as(builder: &mut Builder, name: Value, result: Value) {
    match builder.stmts.last_mut().map(|stmt| &mut stmt.op) {
        Some(Op::Let(value, _)) if *value == result => *value = name,
        _ => unreachable!("an expansion ends with its result"),
    }
}
