//! Scalar expressions, on scalars or on vectors.

use super::{Emitter, Lanes};
use crate::analyses::linear::Linear;
use crate::ir::{BinaryOp, CompareOp, Expr, Kernel, Op, Type, Value};
use crate::llvm::{Function, Ty, Val};
use crate::target::Isa;

/// `op` on two values. x86's `min` and `max` already let any NaN lose, in fewer steps than LLVM's
/// stricter operation takes.
pub fn binary(f: &mut Function, isa: Isa, op: BinaryOp, ty: Type, a: Val, b: Val) -> Val {
    match op {
        BinaryOp::Min if ty.is_float() && isa != Isa::Neon => f.intrinsic("minnum", &[a, b]),
        BinaryOp::Max if ty.is_float() && isa != Isa::Neon => f.intrinsic("maxnum", &[a, b]),
        _ => f.binary_op(op, ty, a, b),
    }
}

/// The result of an expression that depends on its `operands` alone, which have equally many lanes.
pub fn compute(
    f: &mut Function,
    isa: Isa,
    kernel: &Kernel,
    value: Value,
    expr: Expr,
    operands: &[Val],
) -> Val {
    let ty = kernel.values[value];
    match (expr, operands) {
        (Expr::Const(constant), _) => f.constant(constant),
        (Expr::Unary(op, _), &[a]) => f.unary_op(op, ty, a),
        (Expr::Binary(op, ..), &[a, b]) => binary(f, isa, op, ty, a, b),
        (Expr::Compare(op, of, _), &[a, b]) => f.compare_op(op, kernel.values[of], a, b),
        (Expr::MulAdd(..), &[a, b, c]) => f.mul_add(ty, a, b, c),
        (Expr::Select(..), &[condition, a, b]) => f.select(condition, a, b),
        (Expr::Cast(of), &[a]) => f.cast(kernel.values[of], ty, a),
        (Expr::Bitcast(_), &[a]) => f.bitcast(a, f.value_type(ty).times(a.ty.lanes)),
        _ => unreachable!("{expr:?} is not computed from its operands"),
    }
}

impl Emitter<'_> {
    /// The number of lanes that `value` has.
    pub(super) fn width(&self, value: Value, lanes: Lanes) -> u32 {
        if self.varying[value] & lanes.axis == 0 {
            1
        } else {
            lanes.count
        }
    }

    /// `value` in each of `count` lanes.
    pub(super) fn spread(&mut self, value: Value, count: u32) -> Val {
        self.f.splat(self.values[value], count)
    }

    /// `0, step, 2 × step` and so on.
    pub(super) fn ramp(&mut self, ty: Ty, count: u32, step: i64) -> Val {
        let steps: Vec<Val> = (0..i64::from(count))
            .map(|lane| Val::constant(ty, lane.wrapping_mul(step) as u64))
            .collect();
        self.f.literal(&steps)
    }

    /// An index's value in the first lane and what each further lane adds, if that is constant.
    pub(super) fn affine(&mut self, value: Value, lanes: Lanes) -> Option<(Val, i64)> {
        let Some((index, first)) = lanes.index.filter(|_| self.values[value].ty.lanes > 1) else {
            return Some((self.values[value], 0));
        };
        let form = self.linear[value].clone();
        let straight = form
            .terms
            .iter()
            .all(|&(atom, _)| atom == index || self.values[atom].ty.lanes == 1);
        straight.then(|| {
            (
                self.evaluate(&form, Some((index, first))),
                form.factor(index),
            )
        })
    }

    /// The value of a sum of scalars, with `given` standing for one of them.
    pub(super) fn evaluate(&mut self, form: &Linear, given: Option<(Value, Val)>) -> Val {
        form.terms
            .iter()
            .fold(Val::i64(form.constant as u64), |sum, &(atom, factor)| {
                let part = given
                    .filter(|given| given.0 == atom)
                    .map_or(self.values[atom], |given| given.1);
                let part = self.f.binary_const("mul", part, factor as u64);
                self.f.binary("add", part, sum)
            })
    }

    pub(super) fn define(&mut self, value: Value, expr: Expr, op: &Op, lanes: Lanes) {
        let count = self.width(value, lanes);
        self.values[value] = match expr {
            Expr::Param(position) => self.f.argument(
                self.kernel.values[value],
                self.arguments[self.slots.param(position)],
            ),
            Expr::Dim(tensor, axis) => self.arguments[self.slots.dim(tensor, axis)],
            Expr::BlockIndex(axis) => {
                if axis == 0 {
                    self.fastest_block_index = Some(value);
                }
                self.block[axis]
            }
            _ => self
                .narrow_comparison(expr, count, lanes)
                .unwrap_or_else(|| {
                    let operands: Vec<Val> = op
                        .operands()
                        .into_iter()
                        .map(|&operand| self.spread(operand, count))
                        .collect();
                    compute(&mut self.f, self.isa, self.kernel, value, expr, &operands)
                }),
        };
    }

    /// Compares two indices by their difference in the first lane, so that the lanes need only 32 bits.
    fn narrow_comparison(&mut self, expr: Expr, count: u32, lanes: Lanes) -> Option<Val> {
        let Expr::Compare(op, a, b) = expr else {
            return None;
        };
        let small = |side: Value| {
            self.kernel.values[side] == Type::U64 && self.ranges[side].is_within(1u64 << 62)
        };
        if count == 1 || !small(a) || !small(b) {
            return None;
        }
        let ((a, a_step), (b, b_step)) = (self.affine(a, lanes)?, self.affine(b, lanes)?);
        let step = a_step
            .checked_sub(b_step)
            .filter(|step| step.unsigned_abs() < 1 << 16)?;
        let mut gap = self.f.binary("sub", b, a);
        for (clamp, limit) in [("smin", 1i64 << 30), ("smax", -1 << 30)] {
            gap = self.f.intrinsic(clamp, &[gap, Val::i64(limit as u64)]);
        }
        gap = self.f.resize(gap, Ty::I32);
        let (ramp, gap) = (self.ramp(Ty::I32, count, step), self.f.splat(gap, count));
        Some(self.f.compare_op(op, Type::I32, ramp, gap))
    }

    /// Whether any lane of a mask is set, or with `all` whether every one is.
    pub(super) fn test(&mut self, mask: Val, all: bool) -> Val {
        if let Some(set) = mask.as_constant() {
            return Val::bool(set != 0);
        }
        let bits = self.f.bitcast(mask, Ty::int(mask.ty.lanes));
        let (op, other) = if all {
            (CompareOp::Eq, u64::MAX)
        } else {
            (CompareOp::Ne, 0)
        };
        self.f
            .compare_op(op, Type::U64, bits, Val::constant(bits.ty, other))
    }
}
