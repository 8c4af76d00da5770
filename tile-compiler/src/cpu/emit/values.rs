//! Scalar expressions, on scalars or on vectors.

use super::shuffle::filled;
use super::{Emitter, UNPREDICTABLE};
use crate::cpu::analyses::slopes::{Slope, each_axis};
use crate::ir::{BinaryOp, CompareOp, Constant, Expr, Kernel, Op, Type, Value};
use crate::llvm::{Function, Ty, Val};
use crate::target::Isa;

/// `op` on two values.
pub fn binary(f: &mut Function, isa: Isa, op: BinaryOp, ty: Type, a: Val, b: Val) -> Val {
    match op {
        // x86's own already let any NaN lose, in fewer steps than LLVM's stricter operation takes.
        BinaryOp::Min if ty.is_float() && isa.is_x86() => f.intrinsic("minnum", &[a, b]),
        BinaryOp::Max if ty.is_float() && isa.is_x86() => f.intrinsic("maxnum", &[a, b]),
        BinaryOp::Div | BinaryOp::Rem
            if ty.is_int() && ty.bytes() <= 4 && a.ty.lanes > 1 && b.as_constant().is_none() =>
        {
            divide_as_floats(f, op, ty, a, b)
        }
        _ => f.binary_op(op, ty, a, b),
    }
}

/// Vectors cannot divide integers, but a float of twice their width gives the exact quotient.
fn divide_as_floats(f: &mut Function, op: BinaryOp, ty: Type, a: Val, b: Val) -> Val {
    let [zero, one, minus_one] = [0, 1, u64::MAX].map(|bits| Val::constant(a.ty, bits));
    let (is_zero, negates) = (
        f.compare("icmp eq", b, zero),
        f.compare("icmp eq", b, minus_one),
    );
    let b = f.select(is_zero, one, b);
    let float = if ty.bytes() == 4 {
        Type::F64
    } else {
        Type::F32
    };
    let [x, y] = [a, b].map(|it| f.cast(ty, float, it));
    let exact = f.binary("fdiv", x, y);
    let mut quotient = f.convert(
        if ty.is_signed() { "fptosi" } else { "fptoui" },
        exact,
        a.ty,
    );
    if ty.is_signed() {
        // The least value over -1 is out of range, and wraps.
        let negated = f.binary("sub", zero, a);
        quotient = f.select(negates, negated, quotient);
    }
    if op == BinaryOp::Div {
        return quotient;
    }
    let whole = f.binary("mul", quotient, b);
    f.binary("sub", a, whole)
}

/// A saturating cast of a vector of floats, which LLVM would do lane by lane on x86.
fn to_integers(f: &mut Function, from: Type, to: Type, a: Val) -> Val {
    let (lanes, top) = (a.ty.lanes, u64::from(to.is_signed()) << (to.bits() - 1));
    let [least, most] = [top, !top].map(|bits| Constant::new(to, bits));
    let float = |value: i128| Val::constant(a.ty, Constant::from_f64(from, value as f64).bits);
    let (low, result) = (float(least.to_i128()), f.value_type(to).times(lanes));
    let is_above = f.compare_op(CompareOp::Gt, from, a, low);
    let mut clamped = f.select(is_above, a, low);
    let mut integer = if to.bytes() < 4 {
        let high = float(most.to_i128());
        let is_below = f.compare_op(CompareOp::Lt, from, clamped, high);
        clamped = f.select(is_below, clamped, high);
        let wide = f.convert("fptosi", clamped, Ty::I32.times(lanes));
        f.resize(wide, result)
    } else {
        let fits = f.compare_op(CompareOp::Lt, from, clamped, float(most.to_i128() + 1));
        let converted = f.convert(
            if to.is_signed() { "fptosi" } else { "fptoui" },
            clamped,
            result,
        );
        f.select(fits, converted, Val::constant(result, most.bits))
    };
    if to.is_signed() {
        let is_nan = f.compare("fcmp uno", a, a);
        integer = f.select(is_nan, Val::constant(result, 0), integer);
    }
    integer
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
        // LLVM would turn it into a branch, which the data may often mispredict.
        (Expr::Select(..), &[condition, a, b]) if a.ty.lanes == 1 => f.pure(
            a.ty,
            format_args!("select {condition}, {a}, {b}{UNPREDICTABLE}"),
        ),
        (Expr::Select(..), &[condition, a, b]) => f.select(condition, a, b),
        (Expr::Cast(of), &[a])
            if kernel.values[of].is_float() && ty.is_int() && a.ty.lanes > 1 && isa.is_x86() =>
        {
            to_integers(f, kernel.values[of], ty, a)
        }
        (Expr::Cast(of), &[a]) => f.cast(kernel.values[of], ty, a),
        (Expr::Bitcast(_), &[a]) => f.bitcast(a, f.value_type(ty).times(a.ty.lanes)),
        _ => unreachable!("{expr:?} is not computed from its operands"),
    }
}

impl Emitter<'_> {
    /// The number of lanes along `axes` together.
    pub(super) fn width(&self, axes: u32) -> u32 {
        each_axis(axes).map(|axis| self.counts[axis]).product()
    }

    /// The length of a vector over `axes`.
    pub(super) fn size(&self, axes: u32) -> u32 {
        self.width(axes).next_power_of_two()
    }

    /// For each lane of a vector over `axes`, the sum of its coordinates times their weights.
    pub(super) fn weigh(&self, axes: u32, weight: impl Fn(usize) -> i64) -> Vec<i64> {
        let mut sums = vec![0];
        for axis in each_axis(axes) {
            let (count, weight) = (i64::from(self.counts[axis]), weight(axis));
            let mut next = Vec::with_capacity(sums.len() * count as usize);
            for sum in sums {
                next.extend((0..count).map(|at| sum + at * weight));
            }
            sums = next;
        }
        sums
    }

    /// What a step along `axis` adds to a lane's number, in a vector over `axes`.
    pub(super) fn place(&self, axes: u32, axis: usize) -> i64 {
        i64::from(axes >> axis & 1) * i64::from(self.width(axes >> axis >> 1 << axis << 1))
    }

    pub(super) fn numbers(&mut self, ty: Ty, numbers: &[i64]) -> Val {
        self.f.literal(&Vec::from_iter(
            filled(numbers)
                .into_iter()
                .map(|it| Val::constant(ty, it as u64)),
        ))
    }

    /// A vector over the axes `from`, repeated along the rest of `to`.
    pub(super) fn broadcast(&mut self, vector: Val, from: u32, to: u32) -> Val {
        if from == to || vector.ty.lanes == 1 {
            return if from == to {
                vector
            } else {
                self.f.splat(vector, self.size(to))
            };
        }
        let lanes = Vec::from_iter(
            self.weigh(to, |axis| self.place(from, axis))
                .into_iter()
                .map(|it| it as u32),
        );
        self.permute(vector, &lanes)
    }

    /// `value` as a vector over `axes`, which include its own.
    pub(super) fn spread(&mut self, value: Value, axes: u32) -> Val {
        let (slope, held) = (self.slopes[value], self.values[value]);
        if slope.moves == 0 || slope.irregular != 0 {
            return self.broadcast(held, slope.moves, axes);
        }
        let steps = self.weigh(axes, |axis| slope.steps[axis].into());
        let (firsts, steps) = (
            self.f.splat(held, self.size(axes)),
            self.numbers(held.ty, &steps),
        );
        self.f.binary("add", firsts, steps)
    }

    /// `value` as one that has `slope` is held.
    pub(super) fn like(&mut self, value: Value, slope: Slope) -> Val {
        match self.slopes[value].sharing {
            // A shared sum starts from zero.
            0 if slope.sharing > 0 => self
                .f
                .splat(self.values[value], self.size(slope.moves) >> slope.sharing),
            _ => self.spread(value, slope.moves),
        }
    }

    pub(super) fn define(&mut self, value: Value, expr: Expr, op: &Op) {
        let axes = if self.slopes[value].irregular == 0 {
            0
        } else {
            self.slopes[value].moves
        };
        self.values[value] = match expr {
            Expr::Param(position) => self.f.argument(
                self.kernel.values[value],
                self.arguments[self.slots.param(position)],
            ),
            Expr::Dim(tensor, axis) => self.arguments[self.slots.dim(tensor, axis)],
            Expr::BlockIndex(axis) => self.block[axis],
            Expr::Compare(op, a, b) if let Some(mask) = self.compare_indices(op, a, b) => mask,
            // Fused, the product would wait for the last iteration too.
            Expr::Binary(BinaryOp::Add, a, b)
                if axes == 0
                    && self.kernel.values[a].is_float()
                    && [a, b].iter().any(|it| self.carried.contains(it)) =>
            {
                self.f.binary("fadd", self.values[a], self.values[b])
            }
            _ => {
                let operand = |&it: &Value| {
                    if axes == 0 {
                        self.values[it]
                    } else {
                        self.spread(it, axes)
                    }
                };
                let operands = Vec::from_iter(op.operands().into_iter().map(operand));
                compute(&mut self.f, self.isa, self.kernel, value, expr, &operands)
            }
        };
    }

    /// Compares a regular index with a bound, in narrow lanes.
    fn compare_indices(&mut self, op: CompareOp, a: Value, b: Value) -> Option<Val> {
        let is_swapped = self.slopes[a].moves == 0;
        let (index, bound) = if is_swapped { (b, a) } else { (a, b) };
        let is_bound =
            self.slopes[bound].moves == 0 && self.facts.ranges[bound].is_within(1u64 << 63);
        let Slope {
            moves, irregular, ..
        } = self.slopes[index];
        (self.kernel.values[a] == Type::U64 && is_bound && moves != 0 && irregular == 0)
            .then_some(())?;
        let (includes, holds_below) = match (op, is_swapped) {
            (CompareOp::Eq | CompareOp::Ne, _) => return None,
            (CompareOp::Lt, false) | (CompareOp::Gt, true) => (false, true),
            (CompareOp::Le, false) | (CompareOp::Ge, true) => (true, true),
            (CompareOp::Gt, false) | (CompareOp::Lt, true) => (true, false),
            (CompareOp::Ge, false) | (CompareOp::Le, true) => (false, false),
        };
        let end = self.f.binary_const("add", self.values[bound], includes);
        let below = self.below(index, end, moves);
        Some(self.f.binary_const("xor", below, !holds_below))
    }
}
