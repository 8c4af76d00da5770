//! Finds the values that a loop only accumulates into, and so may accumulate in any order.

use std::collections::BTreeSet;

use super::definitions::Definitions;
use crate::analyses::ranges::Range;
use crate::ir::{Arena, BinaryOp, Block, Carried, Constant, Expr, Op, Type, Value};

/// The way from a carried value to its next, on which nothing else depends.
pub struct Chain {
    pub op: BinaryOp,
    /// The value itself, and every partial result.
    pub links: BTreeSet<Value>,
    /// How many operations wait for one another in each iteration.
    pub length: u32,
}

/// The chain of each carried value, if all have one.
pub fn chains(carried: &[Carried], body: &Block) -> Option<Vec<Chain>> {
    let each = carried.iter().enumerate();
    each.map(|(at, carried)| chain(carried.current, at, body))
        .collect()
}

/// The chain from `start` to the yield at `position` of `body`.
pub fn chain(start: Value, position: usize, body: &Block) -> Option<Chain> {
    let mut finder = Finder {
        op: None,
        links: BTreeSet::from([start]),
        length: 0,
    };
    finder.block(body)?;
    let only_there =
        |(at, value): (usize, &Value)| finder.links.contains(value) == (at == position);
    body.yields
        .iter()
        .enumerate()
        .all(only_there)
        .then_some(())?;
    Some(Chain {
        op: finder.op?,
        links: finder.links,
        length: finder.length,
    })
}

struct Finder {
    op: Option<BinaryOp>,
    links: BTreeSet<Value>,
    length: u32,
}

impl Finder {
    fn has(&self, value: Value) -> bool {
        self.links.contains(&value)
    }

    fn link(&mut self, op: BinaryOp, value: Value) -> Option<()> {
        self.links.insert(value);
        self.length += 1;
        (*self.op.get_or_insert(op) == op).then_some(())
    }

    /// Makes `result` a link if both of `from` are, and fails if only one is.
    fn merge(&mut self, from: [Value; 2], result: Value) -> Option<()> {
        let [a, b] = from.map(|value| self.has(value));
        self.links.extend((a && b).then_some(result));
        (a == b).then_some(())
    }

    fn block(&mut self, block: &Block) -> Option<()> {
        block.stmts.iter().try_for_each(|stmt| self.op(&stmt.op))
    }

    fn op(&mut self, op: &Op) -> Option<()> {
        use BinaryOp::*;
        let uses = op
            .operands()
            .into_iter()
            .filter(|&&value| self.has(value))
            .count();
        match *op {
            Op::Let(value, Expr::Binary(op @ (Add | Min | Max | And | Or | Xor), ..))
                if uses == 1 =>
            {
                self.link(op, value)
            }
            Op::Let(value, Expr::Binary(Sub, from, _) | Expr::MulAdd(_, _, from))
                if uses == 1 && self.has(from) =>
            {
                self.link(Add, value)
            }
            Op::Let(value, Expr::Select(condition, a, b)) if !self.has(condition) => {
                self.merge([a, b], value)
            }
            Op::If {
                ref then,
                ref otherwise,
                ref results,
                ..
            } if uses == 0 => {
                self.block(then)?;
                self.block(otherwise)?;
                let mut each = results.iter().enumerate();
                each.try_for_each(|(at, &result)| {
                    self.merge([then.yields[at], otherwise.yields[at]], result)
                })
            }
            Op::For {
                start,
                end,
                ref carried,
                ref body,
                ..
            } if !self.has(start) && !self.has(end) => {
                let entering = carried.iter().filter(|it| self.has(it.initial));
                let entering = Vec::from_iter(entering.map(|it| it.current));
                self.links.extend(entering);
                self.block(body)?;
                let mut each = carried.iter().zip(&body.yields);
                each.try_for_each(|(it, &next)| self.merge([it.current, next], it.result))
            }
            _ if uses > 0 => None,
            _ => op.blocks().into_iter().try_for_each(|inner| {
                self.block(inner)?;
                (!inner.yields.iter().any(|&value| self.has(value))).then_some(())
            }),
        }
    }
}

/// The value that `op` leaves any other unchanged by.
pub fn identity(op: BinaryOp, ty: Type) -> Constant {
    let top = u64::from(ty.is_signed()) << (ty.bits() - 1);
    match op {
        BinaryOp::Add if ty.is_float() => Constant::from_f64(ty, -0.0),
        _ if ty.is_float() => Constant::from_f64(ty, f64::NAN),
        BinaryOp::And | BinaryOp::Min if ty == Type::Bool => Constant::bool(true),
        BinaryOp::And => Constant::new(ty, u64::MAX),
        BinaryOp::Min => Constant::new(ty, !top),
        BinaryOp::Max => Constant::new(ty, top),
        _ => Constant::new(ty, 0),
    }
}

/// The value that no number loses to, in a minimum or a maximum of floats.
pub fn limit(op: BinaryOp, ty: Type) -> Option<Constant> {
    match op {
        BinaryOp::Min if ty.is_float() => Some(Constant::from_f64(ty, f64::INFINITY)),
        BinaryOp::Max if ty.is_float() => Some(Constant::from_f64(ty, f64::NEG_INFINITY)),
        _ => None,
    }
}

/// One step of a dot product: `result = sum + factors[0] * factors[1]`, where no second factor is 1.
pub struct Term {
    pub result: Value,
    pub sum: Value,
    pub factors: (Value, Option<Value>),
}

/// The steps of a chain, if it only adds products of small integers, unconditionally, in 32 bits.
pub fn terms(
    chain: &Chain,
    types: &Arena<Value, Type>,
    definitions: &Definitions,
    ranges: &Arena<Value, Range>,
) -> Option<Vec<Term>> {
    let is_small =
        |value: Value| ranges[value].min >= i16::MIN.into() && ranges[value].max <= i16::MAX.into();
    let mut terms = Vec::new();
    for &result in &chain.links {
        (types[result].is_int() && types[result].bytes() == 4).then_some(())?;
        if definitions
            .expr(result)
            .is_none_or(|expr| matches!(expr, Expr::Const(_)))
        {
            continue;
        }
        let (a, b) = definitions.binary(BinaryOp::Add, result)?;
        let (sum, added) = if chain.links.contains(&a) {
            (a, b)
        } else {
            (b, a)
        };
        let factors = match definitions.binary(BinaryOp::Mul, added) {
            Some((a, b)) if is_small(a) && is_small(b) => (a, Some(b)),
            _ => is_small(added).then_some((added, None))?,
        };
        terms.push(Term {
            result,
            sum,
            factors,
        });
    }
    Some(terms)
}
