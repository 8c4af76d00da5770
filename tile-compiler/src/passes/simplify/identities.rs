//! Algebraic identities. Each holds for every input, NaNs and signed zeros included.

use super::fold::{Folder, Simpler, commutes};
use crate::ir::{BinaryOp, CompareOp, Constant, Expr, Type, UnaryOp, Value, eval};

fn same(value: Value) -> Option<Simpler> {
    Some(Simpler::Value(value))
}

fn instead(expr: Expr) -> Option<Simpler> {
    Some(Simpler::Expr(expr))
}

fn always(ty: Type, bits: u64) -> Option<Simpler> {
    instead(Expr::Const(Constant::new(ty, bits)))
}

impl Folder<'_> {
    /// One step of simplification of an expression that is not constant.
    pub(super) fn simpler(&mut self, ty: Type, expr: Expr) -> Option<Simpler> {
        match expr {
            Expr::Unary(op, a) => self.unary(ty, op, a),
            Expr::Binary(op, a, b) if commutes(op) && self.known(a).is_some() => {
                instead(Expr::Binary(op, b, a))
            }
            Expr::Binary(op, a, b) if ty.is_float() => self.float(op, a, self.known(b)?),
            Expr::Binary(op, a, b) => self.integer(ty, op, a, b),
            Expr::Compare(op, a, b) if !self.kernel.values[a].is_float() => self.compare(op, a, b),
            Expr::Select(condition, a, b) => self.choose(ty, condition, a, b),
            Expr::Cast(a) | Expr::Bitcast(a) if self.kernel.values[a] == ty => same(a),
            Expr::Cast(a) => self.cast(ty, a),
            Expr::Bitcast(a) => match self.expr_of(a)? {
                Expr::Bitcast(source) => instead(Expr::Bitcast(source)),
                _ => None,
            },
            _ => None,
        }
    }

    fn unary(&self, ty: Type, op: UnaryOp, a: Value) -> Option<Simpler> {
        use {CompareOp::*, UnaryOp::*};
        if op == Abs && ty.is_int() && !ty.is_signed() {
            return same(a);
        }
        match (op, self.expr_of(a)?) {
            (Neg, Expr::Unary(Neg, inner)) | (Not, Expr::Unary(Not, inner)) => same(inner),
            (Abs, Expr::Unary(Abs | Neg, inner)) => instead(Expr::Unary(Abs, inner)),
            (Not, Expr::Compare(compare, x, y)) => {
                let opposite = match compare {
                    Eq => Ne,
                    Ne => Eq,
                    _ if self.kernel.values[x].is_float() => return None,
                    Lt => Ge,
                    Le => Gt,
                    Gt => Le,
                    Ge => Lt,
                };
                instead(Expr::Compare(opposite, x, y))
            }
            _ => None,
        }
    }

    fn float(&mut self, op: BinaryOp, a: Value, b: Constant) -> Option<Simpler> {
        let y = b.to_f64();
        match op {
            BinaryOp::Mul | BinaryOp::Div if y == 1.0 => same(a),
            BinaryOp::Add if y == 0.0 && y.is_sign_negative() => same(a),
            BinaryOp::Sub if b.bits == 0 => same(a),
            BinaryOp::Div if y.to_bits() << 12 == 0 && (1e-30..1e30).contains(&y.abs()) => {
                let inverse = self.constant(Constant::from_f64(b.ty, 1.0 / y));
                instead(Expr::Binary(BinaryOp::Mul, a, inverse))
            }
            _ => None,
        }
    }

    fn integer(&mut self, ty: Type, op: BinaryOp, a: Value, b: Value) -> Option<Simpler> {
        use BinaryOp::*;
        let ones = eval::unary(UnaryOp::Not, Constant::new(ty, 0)).bits;
        let right = self.known(b);
        match (op, right.map(|constant| constant.bits)) {
            (Sub | Xor, _) if a == b => return always(ty, 0),
            (And | Or | Min | Max, _) if a == b => return same(a),
            (Add | Sub | Or | Xor | Shl | Shr, Some(0)) | (Mul | Div, Some(1)) => return same(a),
            (Mul | And, Some(0)) | (Rem, Some(1)) => return always(ty, 0),
            (Min, Some(0)) if !ty.is_signed() => return same(b),
            (Max, Some(0)) if !ty.is_signed() => return same(a),
            (And, Some(bits)) if bits == ones => return same(a),
            (Or, Some(bits)) if bits == ones => return same(b),
            (Xor, Some(bits)) if bits == ones => return instead(Expr::Unary(UnaryOp::Not, a)),
            _ => {}
        }
        match (op, self.expr_of(a)?) {
            (Sub, Expr::Binary(Add, x, y)) if y == b => same(x),
            (Sub, Expr::Binary(Add, x, y)) if x == b => same(y),
            (_, Expr::Binary(inner, x, y)) if inner == op && commutes(op) => {
                let merged = self.constant(eval::binary(op, self.known(y)?, right?));
                instead(Expr::Binary(op, x, merged))
            }
            _ => None,
        }
    }

    fn compare(&self, op: CompareOp, a: Value, b: Value) -> Option<Simpler> {
        use CompareOp::*;
        let ty = self.kernel.values[a];
        if a == b {
            return always(Type::Bool, matches!(op, Eq | Le | Ge).into());
        }
        if ty.is_signed() {
            return None;
        }
        let bits = |value| self.known(value).map(|constant| constant.bits);
        match (bits(a), op, bits(b)) {
            (_, Lt, Some(0)) | (Some(0), Gt, _) => always(Type::Bool, 0),
            (_, Ge, Some(0)) | (Some(0), Le, _) => always(Type::Bool, 1),
            (_, Ne, Some(0)) | (_, Eq, Some(1)) if ty == Type::Bool => same(a),
            _ => None,
        }
    }

    fn choose(&mut self, ty: Type, condition: Value, a: Value, b: Value) -> Option<Simpler> {
        if let Some(constant) = self.known(condition) {
            return same(if constant.bits == 1 { a } else { b });
        }
        if a == b {
            return same(a);
        }
        if let Some(Expr::Unary(UnaryOp::Not, opposite)) = self.expr_of(condition) {
            return instead(Expr::Select(opposite, b, a));
        }
        if ty != Type::Bool {
            return None;
        }
        let truth = |value| self.known(value).map(|constant| constant.bits == 1);
        let (op, negated, other) = match (truth(a), truth(b)) {
            (Some(true), _) => (BinaryOp::Or, false, b),
            (_, Some(false)) => (BinaryOp::And, false, a),
            (Some(false), _) => (BinaryOp::And, true, b),
            (_, Some(true)) => (BinaryOp::Or, true, a),
            (None, None) => return None,
        };
        let test = match negated {
            true => self.compute(ty, Expr::Unary(UnaryOp::Not, condition), None),
            false => condition,
        };
        instead(Expr::Binary(op, test, other))
    }

    /// Skips the middle of two casts. It makes no new cast of a narrow float, which `legalize` may
    /// already have run on.
    fn cast(&self, to: Type, a: Value) -> Option<Simpler> {
        let Expr::Cast(source) = self.expr_of(a)? else {
            return None;
        };
        let (from, middle) = (self.kernel.values[source], self.kernel.values[a]);
        let exact = if from.is_float() {
            matches!(middle, Type::F32 | Type::F64) && middle.bytes() > from.bytes()
        } else {
            let fits = middle.bytes() > from.bytes() && (middle.is_signed() || !from.is_signed());
            from == Type::Bool && middle.is_int() || middle.is_int() && fits
        };
        let low_bits =
            from.is_int() && middle.is_int() && to.is_int() && to.bytes() <= middle.bytes();
        let legal = from == to || !(from.is_narrow_float() || to.is_narrow_float());
        ((exact || low_bits) && legal).then_some(Simpler::Expr(Expr::Cast(source)))
    }
}
