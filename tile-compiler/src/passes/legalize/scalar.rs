//! Lets an expansion read as a formula: each operator on a [`Scalar`] writes one statement.

use std::cell::RefCell;
use std::mem::{replace, take};
use std::ops;

use super::Native;
use crate::ir::{
    Arena, BinaryOp, Block, Builder, Carried, CompareOp, Constant, Expr, Op, Site, Stmt, Type,
    UnaryOp, Value,
};

/// Constants for `f32` and for `f64`.
pub struct Table {
    pub single: &'static [f64],
    pub double: &'static [f64],
}

/// A builder's values and statements, on loan, so that many scalars can share them.
pub struct Writer {
    values: RefCell<Arena<Value, Type>>,
    stmts: RefCell<Vec<Stmt>>,
    site: Site,
    native: Native,
}

impl Writer {
    pub fn new(builder: &mut Builder, native: Native) -> Self {
        Self {
            values: take(&mut builder.kernel.values).into(),
            stmts: take(&mut builder.stmts).into(),
            site: builder.site,
            native,
        }
    }

    pub fn finish(self, builder: &mut Builder) {
        builder.kernel.values = self.values.into_inner();
        builder.stmts = self.stmts.into_inner();
    }

    fn fresh(&self, ty: Type) -> Scalar<'_> {
        let value = self.values.borrow_mut().push(ty);
        Scalar {
            writer: self,
            value,
            ty,
        }
    }

    fn push(&self, op: Op) {
        self.stmts.borrow_mut().push(Stmt {
            op,
            site: self.site,
        });
    }

    fn block<'w, const N: usize>(&self, write: impl FnOnce() -> [Scalar<'w>; N]) -> Block {
        let outer = self.stmts.take();
        let yields = write().map(|scalar| scalar.value).to_vec();
        Block {
            stmts: replace(&mut self.stmts.borrow_mut(), outer),
            yields,
        }
    }
}

/// A value of the kernel being written.
#[derive(Clone, Copy)]
pub struct Scalar<'w> {
    writer: &'w Writer,
    pub value: Value,
    pub ty: Type,
}

/// The other operand of a scalar: another, or a literal that takes its type.
pub trait Operand<'w> {
    fn beside(self, first: Scalar<'w>) -> Scalar<'w>;
}

impl<'w> Operand<'w> for Scalar<'w> {
    fn beside(self, _: Scalar<'w>) -> Scalar<'w> {
        self
    }
}

impl<'w> Operand<'w> for f64 {
    fn beside(self, first: Scalar<'w>) -> Scalar<'w> {
        first.constant(Constant::from_f64(first.ty, self))
    }
}

impl<'w> Operand<'w> for u64 {
    fn beside(self, first: Scalar<'w>) -> Scalar<'w> {
        first.constant(Constant::new(first.ty, self))
    }
}

macro_rules! operators {
    ($($trait:ident $method:ident $op:ident,)*) => {$(
        impl<'w, T: Operand<'w>> ops::$trait<T> for Scalar<'w> {
            type Output = Self;

            fn $method(self, other: T) -> Self {
                self.binary(BinaryOp::$op, other)
            }
        }
    )*};
}

operators! {
    Add add Add, Sub sub Sub, Mul mul Mul, Div div Div, Rem rem Rem,
    BitAnd bitand And, BitOr bitor Or, BitXor bitxor Xor, Shl shl Shl, Shr shr Shr,
}

impl ops::Neg for Scalar<'_> {
    type Output = Self;

    fn neg(self) -> Self {
        self.unary(UnaryOp::Neg)
    }
}

macro_rules! methods {
    ($($name:ident $how:ident $op:expr,)*) => {$(
        pub fn $name(self, other: impl Operand<'w>) -> Self {
            self.$how($op, other)
        }
    )*};
}

impl<'w> Scalar<'w> {
    pub fn new(writer: &'w Writer, value: Value) -> Self {
        let ty = writer.values.borrow()[value];
        Self { writer, value, ty }
    }

    pub fn native(self) -> Native {
        self.writer.native
    }

    /// Whether the target has approximate instructions for this type.
    pub fn is_approximated(self) -> bool {
        self.native().approximations && self.ty == Type::F32
    }

    /// Whichever of the two is for this float's type.
    pub fn pick<T>(self, single: T, double: T) -> T {
        if self.ty == Type::F32 { single } else { double }
    }

    pub fn table(self, table: &Table) -> &'static [f64] {
        self.pick(table.single, table.double)
    }

    /// The stored bits of this float's significand.
    pub fn mantissa(self) -> u64 {
        self.ty.format().mantissa.into()
    }

    fn define(self, ty: Type, expr: Expr) -> Self {
        let result = self.writer.fresh(ty);
        self.writer.push(Op::Let(result.value, expr));
        result
    }

    pub fn constant(self, constant: Constant) -> Self {
        self.define(constant.ty, Expr::Const(constant))
    }

    /// A literal of this scalar's type.
    pub fn like(self, literal: impl Operand<'w>) -> Self {
        literal.beside(self)
    }

    pub fn unary(self, op: UnaryOp) -> Self {
        self.define(self.ty, Expr::Unary(op, self.value))
    }

    fn binary(self, op: BinaryOp, other: impl Operand<'w>) -> Self {
        self.define(
            self.ty,
            Expr::Binary(op, self.value, other.beside(self).value),
        )
    }

    fn compare(self, op: CompareOp, other: impl Operand<'w>) -> Self {
        self.define(
            Type::Bool,
            Expr::Compare(op, self.value, other.beside(self).value),
        )
    }

    methods! {
        min binary BinaryOp::Min,
        max binary BinaryOp::Max,
        copysign binary BinaryOp::Copysign,
        eq compare CompareOp::Eq,
        ne compare CompareOp::Ne,
        lt compare CompareOp::Lt,
        le compare CompareOp::Le,
        gt compare CompareOp::Gt,
        ge compare CompareOp::Ge,
    }

    pub fn abs(self) -> Self {
        self.unary(UnaryOp::Abs)
    }

    pub fn is_nan(self) -> Self {
        self.ne(self)
    }

    /// `self * factor + addend`.
    pub fn mul_add(self, factor: impl Operand<'w>, addend: impl Operand<'w>) -> Self {
        let (factor, addend) = (factor.beside(self), addend.beside(self));
        self.define(
            self.ty,
            Expr::MulAdd(self.value, factor.value, addend.value),
        )
    }

    /// `1 / self`, approximately where that is quicker.
    pub fn recip(self) -> Self {
        if self.is_approximated() {
            self.unary(UnaryOp::Recip)
        } else {
            self.like(1.0) / self
        }
    }

    /// `other` where `condition` holds, and `self` elsewhere.
    pub fn unless(self, condition: Self, other: impl Operand<'w>) -> Self {
        self.define(
            self.ty,
            Expr::Select(condition.value, other.beside(self).value, self.value),
        )
    }

    /// Unlike `min`, this keeps a NaN, and is one instruction on x86.
    pub fn at_most(self, limit: f64) -> Self {
        let limit = self.like(limit);
        self.unless(limit.lt(self), limit)
    }

    pub fn at_least(self, limit: f64) -> Self {
        let limit = self.like(limit);
        self.unless(limit.gt(self), limit)
    }

    /// A cast that the target has.
    pub fn cast(self, ty: Type) -> Self {
        if ty == self.ty {
            self
        } else {
            self.define(ty, Expr::Cast(self.value))
        }
    }

    pub fn bitcast(self, ty: Type) -> Self {
        if ty == self.ty {
            self
        } else {
            self.define(ty, Expr::Bitcast(self.value))
        }
    }

    pub fn bits(self) -> Self {
        self.bitcast(self.ty.unsigned())
    }

    /// The polynomial with these coefficients, lowest power first.
    pub fn horner(self, coefficients: &[f64]) -> Self {
        let (&highest, rest) = coefficients.split_last().expect("no table in use is empty");
        rest.iter()
            .rfold(self.like(highest), |sum, &next| sum.mul_add(self, next))
    }

    pub fn polynomial(self, table: &Table) -> Self {
        self.horner(self.table(table))
    }

    /// What `rare` gives if this `bool` is true, computed only then, and otherwise `usual`.
    pub fn branch<const N: usize>(
        self,
        rare: impl FnOnce() -> [Self; N],
        usual: [Self; N],
    ) -> [Self; N] {
        let (then, otherwise) = (self.writer.block(rare), self.writer.block(|| usual));
        let outcome = usual.map(|scalar| self.writer.fresh(scalar.ty));
        let results = outcome.map(|scalar| scalar.value).to_vec();
        self.writer.push(Op::If {
            condition: self.value,
            then,
            otherwise,
            results,
        });
        outcome
    }

    /// Applies `step` to `state` for as long as its first scalar is true.
    pub fn iterate<const N: usize>(
        state: [Self; N],
        step: impl FnOnce([Self; N]) -> [Self; N],
    ) -> [Self; N] {
        let writer = state[0].writer;
        let [current, result] = [(); 2].map(|()| state.map(|scalar| writer.fresh(scalar.ty)));
        let carry = |at: usize| Carried {
            initial: state[at].value,
            current: current[at].value,
            result: result[at].value,
        };
        let body = writer.block(|| step(current));
        writer.push(Op::While {
            carried: (0..N).map(carry).collect(),
            body,
        });
        result
    }
}
