//! The methods of floats. Narrow ones compute in `f32`, and the caller rounds the result once.

use super::Lowerer;
use super::value::Scalar;
use crate::front::builtins::Method;
use crate::ir::{BinaryOp, CompareOp, Constant, Type, UnaryOp};

impl Lowerer<'_, '_> {
    pub(super) fn float_method(&mut self, method: Method, arguments: &[Scalar]) -> Option<Scalar> {
        use CompareOp::{Eq, Ge, Gt, Lt, Ne};
        let own = *arguments.first()?;
        if let Method::IsSignNegative | Method::IsSignPositive = method {
            let bits = self.bitcast(own, self.ty(own).signed());
            return Some(self.test(
                if method == Method::IsSignNegative {
                    Lt
                } else {
                    Ge
                },
                bits,
                0,
            ));
        }
        let arguments: Vec<Scalar> = arguments.iter().map(|&a| self.widen(a)).collect();
        let (x, ty) = (arguments[0], self.ty(arguments[0]));
        let float = |value| Scalar::Known(Constant::from_f64(ty, value));
        Some(match (method, &arguments[1..]) {
            (Method::Min, &[y]) => self.binary(BinaryOp::Min, x, y),
            (Method::Max, &[y]) => self.binary(BinaryOp::Max, x, y),
            (Method::Copysign, &[y]) => self.binary(BinaryOp::Copysign, x, y),
            (Method::Powf, &[y]) => self.binary(BinaryOp::Pow, x, y),
            (Method::MulAdd, &[y, z]) => self.mul_add(x, y, z),
            (Method::Recip, _) => self.binary(BinaryOp::Div, float(1.0), x),
            // Unlike `min` and `max`, this keeps a NaN.
            (Method::Clamp, &[least, most]) => {
                let below = self.compare(Lt, x, least);
                let raised = self.select(below, least, x);
                let above = self.compare(Gt, raised, most);
                self.select(above, most, raised)
            }
            (Method::Signum, _) => {
                let (nan, sign) = (
                    self.compare(Ne, x, x),
                    self.binary(BinaryOp::Copysign, float(1.0), x),
                );
                self.select(nan, x, sign)
            }
            (Method::Fract, _) => {
                let whole = self.unary(UnaryOp::Trunc, x);
                self.binary(BinaryOp::Sub, x, whole)
            }
            (Method::Powi, &[exponent]) => {
                let magnitude = self.unary(UnaryOp::Abs, exponent);
                let magnitude = self.cast(magnitude, Type::U32);
                let power = self.power(x, float(1.0), magnitude);
                let (negative, inverse) = (
                    self.test(Lt, exponent, 0),
                    self.binary(BinaryOp::Div, float(1.0), power),
                );
                self.select(negative, inverse, power)
            }
            (Method::IsNan, _) => self.compare(Ne, x, x),
            (Method::IsFinite | Method::IsInfinite, _) => {
                let magnitude = self.unary(UnaryOp::Abs, x);
                let op = if method == Method::IsFinite { Lt } else { Eq };
                self.compare(op, magnitude, float(f64::INFINITY))
            }
            _ => self.unary(operation(method)?, x),
        })
    }
}

fn operation(method: Method) -> Option<UnaryOp> {
    Some(match method {
        Method::Abs => UnaryOp::Abs,
        Method::Floor => UnaryOp::Floor,
        Method::Ceil => UnaryOp::Ceil,
        Method::Trunc => UnaryOp::Trunc,
        Method::Round => UnaryOp::Round,
        Method::RoundTiesEven => UnaryOp::RoundTiesEven,
        Method::Sqrt => UnaryOp::Sqrt,
        Method::Rsqrt => UnaryOp::Rsqrt,
        Method::Exp => UnaryOp::Exp,
        Method::Exp2 => UnaryOp::Exp2,
        Method::Ln => UnaryOp::Ln,
        Method::Log2 => UnaryOp::Log2,
        Method::Sin => UnaryOp::Sin,
        Method::Cos => UnaryOp::Cos,
        Method::Tanh => UnaryOp::Tanh,
        Method::Erf => UnaryOp::Erf,
        Method::Sigmoid => UnaryOp::Sigmoid,
        _ => return None,
    })
}
