//! Finds the step from which a condition in a loop has changed for good.

use std::collections::BTreeMap;

use crate::analyses::linear::Linear;
use crate::gpu::facts::Facts;
use crate::ir::{BinaryOp, Block, Builder, Expr, Kernel, Op, Type, UnaryOp, Value};

/// Sums below this, and their differences, are exact as `i64`.
const MODERATE: i128 = 1 << 60;
/// Conditions are followed as trees, so they may not be deep.
const MAX_DEPTH: u32 = 6;

/// How to compute the first index at which a condition holds. It then holds at all later ones.
pub enum Turn {
    /// A `bool` from before the loop has this value.
    Outer(Value, bool),
    /// `factor × index ≥ least`, where the factor is not negative.
    Reaches { factor: u64, least: Linear },
    /// The `Max` of two turns if both must hold, or else the `Min`.
    Either(BinaryOp, Box<[Turn; 2]>),
}

/// A loop with a `u64` index.
pub struct Turns<'a> {
    kernel: &'a Kernel,
    facts: &'a Facts,
    index: Value,
    /// What else the loop defines, with each expression.
    inside: BTreeMap<Value, Option<Expr>>,
}

impl<'a> Turns<'a> {
    pub fn of(kernel: &'a Kernel, facts: &'a Facts, op: &Op, index: Value, body: &Block) -> Self {
        let mut inside = body.definitions();
        inside.extend(op.arguments().into_iter().map(|&it| (it, None)));
        inside.remove(&index);
        Self {
            kernel,
            facts,
            index,
            inside,
        }
    }

    /// Where `condition` comes to have `outcome`, if the index brings that about.
    pub fn find(&self, condition: Value, outcome: bool) -> Option<Turn> {
        self.follow(condition, outcome, MAX_DEPTH)
            .filter(Turn::moves)
    }

    fn follow(&self, condition: Value, outcome: bool, depth: u32) -> Option<Turn> {
        let Some(&expr) = self.inside.get(&condition) else {
            return Some(Turn::Outer(condition, outcome));
        };
        let depth = depth.checked_sub(1)?;
        match expr? {
            Expr::Unary(UnaryOp::Not, a) => self.follow(a, !outcome, depth),
            Expr::Binary(op @ (BinaryOp::And | BinaryOp::Or), a, b) => {
                let [a, b] = [a, b].map(|it| self.follow(it, outcome, depth));
                let op = match (op == BinaryOp::And) == outcome {
                    true => BinaryOp::Max,
                    false => BinaryOp::Min,
                };
                Some(Turn::Either(op, Box::new([a?, b?])))
            }
            Expr::Compare(op, a, b) => {
                let (low, high, gap) = op.as_order([a, b], outcome)?;
                let mut least = self.exact(low)?.plus(-1, self.exact(high)?);
                let factor = u64::try_from(-least.factor(self.index)).ok()?;
                least.terms.retain(|term| term.0 != self.index);
                least.constant += gap;
                Some(Turn::Reaches { factor, least })
            }
            _ => None,
        }
    }

    /// A sum of the index and of values from before the loop, which does not wrap.
    fn exact(&self, value: Value) -> Option<&Linear> {
        let sum = &self.facts.linear[value];
        let is_plain = |&(atom, factor): &(Value, i64)| {
            !self.inside.contains_key(&atom) && factor.unsigned_abs() < 1 << 24
        };
        let lowest = match self.kernel.values[value] {
            Type::U64 => 0,
            Type::I64 => -MODERATE,
            _ => return None,
        };
        let fits = |[min, max]: [i128; 2]| min >= lowest && max < MODERATE;
        let is_small = i128::from(sum.constant).abs() < MODERATE && sum.terms.iter().all(is_plain);
        (is_small && fits(sum.bounds(&self.facts.ranges))).then_some(sum)
    }
}

impl Turn {
    fn moves(&self) -> bool {
        match self {
            Turn::Outer(..) => false,
            Turn::Reaches { factor, .. } => *factor > 0,
            Turn::Either(_, both) => both.iter().any(Turn::moves),
        }
    }

    /// Writes the index, before the loop. It is `u64::MAX` if the condition never holds.
    pub fn write(&self, b: &mut Builder) -> Value {
        let always_if = |b: &mut Builder, condition, outcome: bool| {
            let [then, otherwise] =
                [outcome, !outcome].map(|it| b.index(if it { 0 } else { u64::MAX }));
            b.select(condition, then, otherwise)
        };
        match self {
            &Turn::Outer(condition, outcome) => always_if(b, condition, outcome),
            Turn::Reaches { factor, least } => {
                let least = least.write(b);
                let signed = b.cast(least, Type::I64);
                let lacking = b.binary_const(BinaryOp::Max, signed, 0u32);
                let lacking = b.cast(lacking, Type::U64);
                if *factor > 0 {
                    return b.div_ceil(lacking, *factor);
                }
                let lacks = b.cast(lacking, Type::Bool);
                always_if(b, lacks, false)
            }
            Turn::Either(op, both) => {
                let [first, second] = both.each_ref().map(|it| it.write(b));
                b.binary(*op, first, second)
            }
        }
    }
}
