//! Decides conditions on indices, given how far a loop has come.
//!
//! A goal is `sum ≤ 0`, in exact integers. The sum's latest value gives way to a bound on it, made of
//! earlier values, until their ranges settle the goal. Failing to find a proof says nothing.

use std::cell::Cell;
use std::collections::BTreeMap;

use super::linear::Linear;
use super::ranges::Range;
use crate::ir::{Arena, BinaryOp, CompareOp, Expr, Kernel, Op, Type, UnaryOp, Value};

/// The most goals that one proof may try.
const MAX_GOALS: u32 = 200;
/// With factors and divisors below this, and constants below its square, no step overflows.
const MAX_FACTOR: u64 = 1 << 20;

/// Where a `u64` loop index lies.
#[derive(Clone, Copy)]
pub struct Steps {
    /// The index.
    pub index: Value,
    /// The end of its loop.
    pub end: Value,
    /// The fewest steps that follow it.
    pub at_least: u32,
    /// The most steps that follow it, if that is known.
    pub at_most: Option<u32>,
}

/// What a kernel's proofs are made from.
pub struct Prover<'a> {
    kernel: &'a Kernel,
    linear: &'a Arena<Value, Linear>,
    ranges: &'a Arena<Value, Range>,
    /// The position of each value's definition, and its expression if it has one.
    definitions: BTreeMap<Value, (usize, Option<Expr>)>,
}

impl<'a> Prover<'a> {
    /// The analyses are of `kernel`.
    pub fn new(
        kernel: &'a Kernel,
        linear: &'a Arena<Value, Linear>,
        ranges: &'a Arena<Value, Range>,
    ) -> Self {
        let mut definitions = BTreeMap::new();
        for block in [&kernel.host, &kernel.body] {
            block.walk(&mut |stmt| {
                let expr = match stmt.op {
                    Op::Let(_, expr) => Some(expr),
                    _ => None,
                };
                for &value in stmt.op.results().into_iter().chain(stmt.op.arguments()) {
                    definitions.insert(value, (definitions.len(), expr));
                }
            });
        }
        Self {
            kernel,
            linear,
            ranges,
            definitions,
        }
    }

    /// What `condition` is in all those steps, if it is the same.
    pub fn outcome(&self, condition: Value, steps: Steps) -> Option<bool> {
        [true, false].into_iter().find(|&outcome| {
            let proof = Proof {
                of: self,
                steps,
                goals: Cell::new(0),
            };
            proof.is(condition, outcome, &[])
        })
    }

    /// Whether `value + gain` is at least `end` in all those steps.
    pub fn reaches(&self, value: Value, gain: i64, end: Value, steps: Steps) -> bool {
        let proof = Proof {
            of: self,
            steps,
            goals: Cell::new(0),
        };
        let shortfall = self.exact(end).plus(-1, &self.exact(value));
        proof.is_at_most_zero(raised(shortfall, -gain), &[])
    }

    fn expr(&self, value: Value) -> Option<Expr> {
        self.definitions.get(&value)?.1
    }

    /// A `u64` as a sum that does not wrap. At worst that is the value alone.
    fn exact(&self, value: Value) -> Linear {
        let sum = &self.linear[value];
        let fits = |[min, max]: [i128; 2]| min >= 0 && max <= u64::MAX.into();
        match is_small(sum) && fits(sum.bounds(self.ranges)) {
            true => sum.clone(),
            false => Linear::atom(value),
        }
    }

    /// The dividend and the divisor, if `value` is made by `op` with a small constant.
    fn division(&self, value: Value, op: BinaryOp) -> Option<(Value, i64)> {
        let Expr::Binary(own, dividend, divisor) = self.expr(value)? else {
            return None;
        };
        let divisor = self.ranges[divisor].as_constant()?;
        let fits = (1..MAX_FACTOR.into()).contains(&divisor);
        (own == op && fits && self.kernel.values[value] == Type::U64)
            .then_some((dividend, divisor as i64))
    }

    /// The quotient in `sum` that `flag` rounds up, as `div_ceil` does, with its dividend and divisor.
    fn rounded_by(&self, flag: Value, sum: &Linear) -> Option<(Value, (Value, i64))> {
        let Expr::Cast(test) = self.expr(flag)? else {
            return None;
        };
        let Expr::Compare(CompareOp::Ne, remainder, zero) = self.expr(test)? else {
            return None;
        };
        let division = self.division(remainder, BinaryOp::Rem)?;
        let is_quotient = |&&(atom, factor): &&(Value, i64)| {
            factor == sum.factor(flag) && self.division(atom, BinaryOp::Div) == Some(division)
        };
        let quotient = sum.terms.iter().find(is_quotient)?.0;
        (self.ranges[zero].as_constant() == Some(0)).then_some((quotient, division))
    }
}

/// Conditions, each with the outcome that it is taken to have.
type Assumed = [(Value, bool)];

struct Proof<'a> {
    of: &'a Prover<'a>,
    steps: Steps,
    goals: Cell<u32>,
}

impl Proof<'_> {
    fn may_go_on(&self) -> bool {
        self.goals.replace(self.goals.get().saturating_add(1)) < MAX_GOALS
    }

    /// `assumed`, and that `condition` has `outcome`.
    fn assuming(&self, assumed: &Assumed, condition: Value, outcome: bool) -> Vec<(Value, bool)> {
        match self.of.expr(condition) {
            Some(Expr::Unary(UnaryOp::Not, a)) if self.may_go_on() => {
                self.assuming(assumed, a, !outcome)
            }
            _ => [assumed, &[(condition, outcome)]].concat(),
        }
    }

    fn is(&self, condition: Value, outcome: bool, assumed: &Assumed) -> bool {
        if assumed.contains(&(condition, outcome)) {
            return true;
        }
        match self.of.expr(condition).filter(|_| self.may_go_on()) {
            Some(Expr::Const(constant)) => (constant.bits != 0) == outcome,
            Some(Expr::Unary(UnaryOp::Not, a)) => self.is(a, !outcome, assumed),
            Some(Expr::Binary(op @ (BinaryOp::And | BinaryOp::Or), a, b)) => {
                if (op == BinaryOp::And) == outcome {
                    return self.is(a, outcome, assumed) && self.is(b, outcome, assumed);
                }
                let unless =
                    |own, other| self.is(own, outcome, &self.assuming(assumed, other, !outcome));
                unless(b, a) || unless(a, b)
            }
            Some(Expr::Compare(op, a, b)) if self.of.kernel.values[a] == Type::U64 => {
                let [a, b] = [a, b].map(|side| self.of.exact(side));
                let below = |low: &Linear, high: &Linear, gap| {
                    self.is_at_most_zero(raised(low.plus(-1, high), gap), assumed)
                };
                match op.as_order([&a, &b], outcome) {
                    Some((low, high, gap)) => below(low, high, gap),
                    None if (op == CompareOp::Ne) == outcome => {
                        below(&a, &b, 1) || below(&b, &a, 1)
                    }
                    None => below(&a, &b, 0) && below(&b, &a, 0),
                }
            }
            _ => false,
        }
    }

    fn is_at_most_zero(&self, sum: Linear, assumed: &Assumed) -> bool {
        if !is_small(&sum) || !self.may_go_on() {
            return false;
        }
        if sum.bounds(self.of.ranges)[1] <= 0 {
            return true;
        }
        let sum = reduced(sum);
        let position = |term: &&(Value, i64)| self.of.definitions.get(&term.0).map(|it| it.0);
        let Some(&(atom, factor)) = sum.terms.iter().max_by_key(position) else {
            return false;
        };
        let rest = sum.plus(-factor, &Linear::atom(atom));
        let with = |bound: &Linear, assumed: &Assumed| {
            self.is_at_most_zero(rest.plus(factor, bound), assumed)
        };
        let exact = |value| self.of.exact(value);
        // The goal with `floor(dividend / divisor)` for the atom, times the divisor.
        let by_quotient = |rest: &Linear, dividend: Linear, divisor: i64| {
            let dividend = raised(dividend, if factor > 0 { 0 } else { 1 - divisor });
            let scaled = Linear::default().plus(divisor, rest);
            self.is_at_most_zero(raised(scaled.plus(factor, &dividend), 1 - divisor), assumed)
        };
        if let Some((quotient, (dividend, divisor))) = self.of.rounded_by(atom, &sum) {
            let rest = rest.plus(-factor, &Linear::atom(quotient));
            return by_quotient(&rest, raised(exact(dividend), divisor - 1), divisor);
        }
        if let Some((dividend, divisor)) = self.of.division(atom, BinaryOp::Div) {
            return by_quotient(&rest, exact(dividend), divisor);
        }
        let is_index = self.of.kernel.values[atom] == Type::U64;
        match self.of.expr(atom).filter(|_| is_index) {
            Some(Expr::Binary(op @ (BinaryOp::Min | BinaryOp::Max), a, b)) => {
                let mut each = [a, b].into_iter();
                match (op == BinaryOp::Min) == (factor > 0) {
                    true => each.any(|it| with(&exact(it), assumed)),
                    false => each.all(|it| with(&exact(it), assumed)),
                }
            }
            Some(Expr::Select(condition, a, b)) => {
                [(a, true), (b, false)].into_iter().all(|(arm, outcome)| {
                    self.is(condition, !outcome, assumed)
                        || with(&exact(arm), &self.assuming(assumed, condition, outcome))
                })
            }
            _ => self
                .bound(atom, factor > 0)
                .is_some_and(|bound| with(&bound, assumed)),
        }
    }

    /// The most or the least that a value with no telling expression can be.
    fn bound(&self, atom: Value, upper: bool) -> Option<Linear> {
        let (steps, range) = (self.steps, self.of.ranges[atom]);
        let before = |end, by: u32| raised(self.of.exact(end), -1 - i64::from(by));
        let is_index = self.of.kernel.values[atom] == Type::U64;
        let bound = match (upper, steps.at_most, range.below) {
            (true, ..) if atom == steps.index => before(steps.end, steps.at_least),
            (false, Some(most), _) if atom == steps.index => before(steps.end, most),
            (true, _, Some(end)) if is_index => before(end, 0),
            _ => Linear {
                terms: Vec::new(),
                constant: (if upper { range.max } else { range.min })
                    .try_into()
                    .ok()?,
            },
        };
        is_small(&bound).then_some(bound)
    }
}

fn is_small(sum: &Linear) -> bool {
    sum.constant.unsigned_abs() < MAX_FACTOR * MAX_FACTOR
        && (sum.terms.iter()).all(|term| term.1.unsigned_abs() < MAX_FACTOR)
}

fn raised(sum: Linear, by: i64) -> Linear {
    Linear {
        constant: sum.constant + by,
        ..sum
    }
}

/// The same goal with no common factor. Rounding its constant up makes use of the sum's being whole.
fn reduced(mut sum: Linear) -> Linear {
    let factors = sum.terms.iter().map(|term| term.1.abs());
    let common = factors.reduce(greatest_common_divisor).unwrap_or(1);
    sum.terms.iter_mut().for_each(|term| term.1 /= common);
    sum.constant = -(-sum.constant).div_euclid(common);
    sum
}

fn greatest_common_divisor(a: i64, b: i64) -> i64 {
    match b {
        0 => a,
        _ => greatest_common_divisor(b, a % b),
    }
}
