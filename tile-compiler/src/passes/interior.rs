//! Tests an edge condition once for the whole block, where the kernel tests it for each element.
//!
//! A mask such as `key >= seq`, or `if row < m`, has the same outcome everywhere in most tiles. The
//! loop gets a second copy with that outcome built in, which runs when the corners of its box show
//! that no element differs. A mask is expected to choose work over a constant, and failing that, a
//! comparison to find its innermost index on the small side.

use std::collections::{BTreeMap, BTreeSet};

use super::slice::instantiate;
use crate::analyses::linear::{self, Linear};
use crate::analyses::ranges::{self, Range};
use crate::ir::{
    Arena, BinaryOp, Block, Builder, CompareOp, Constant, Expr, Kernel, Op, Stmt, Type, UnaryOp,
    Value,
};

/// Longer loops are not worth having twice.
const MAX_STATEMENTS: usize = 96;
const MAX_CONNECTIVES: usize = 8;
/// Signed and unsigned numbers agree below this.
const MODERATE: u64 = 1 << 62;

/// Leaves alone the loops of fewer than `min_iterations`. No dimension exceeds `max_extent`.
pub fn interior(kernel: &mut Kernel, max_extent: u64, min_iterations: u64) {
    let (linear, ranges) = (linear::analyse(kernel), ranges::analyse(kernel, max_extent));
    let mut constants = BTreeSet::new();
    kernel.body.walk(&mut |stmt| {
        if let Op::Let(value, Expr::Const(_)) = stmt.op {
            constants.insert(value);
        }
    });
    kernel.rewrite(&mut |b, op| {
        let Op::Parallel {
            indices,
            extents,
            body,
        } = &op
        else {
            return b.push(op);
        };
        let mut masks = Masks {
            linear: &linear,
            ranges: &ranges,
            indices,
            extents,
            inside: BTreeMap::new(),
            conditions: BTreeMap::new(),
        };
        if extents
            .iter()
            .fold(1u64, |all, &extent| all.saturating_mul(extent.into()))
            >= min_iterations
        {
            masks.collect(body, &constants);
        }
        let expected = masks.conditions.iter().filter_map(|(&mask, &working)| {
            let by_indices = masks.expected(b.kernel, mask)?;
            Some((mask, working.unwrap_or(by_indices)))
        });
        let expected: BTreeMap<Value, bool> = expected.collect();
        let tests: Vec<Value> = expected
            .iter()
            .map(|(&mask, &outcome)| masks.surely(b, mask, outcome))
            .collect();
        let Some(condition) = tests
            .into_iter()
            .reduce(|all, test| b.binary(BinaryOp::And, all, test))
        else {
            return b.push(op);
        };
        let edge = Stmt { op, site: b.site };
        let mut inside = edge.clone();
        inside.walk_mut(&mut |stmt| {
            if let Op::Let(value, expr) = &mut stmt.op
                && let Some(&outcome) = expected.get(value)
            {
                *expr = Expr::Const(Constant::bool(outcome));
            }
        });
        let then = Block::new(instantiate(b.kernel, &[inside], None));
        b.push(Op::If {
            condition,
            then,
            otherwise: Block::new(vec![edge]),
            results: Vec::new(),
        });
    });
}

struct Masks<'a> {
    linear: &'a Arena<Value, Linear>,
    ranges: &'a Arena<Value, Range>,
    indices: &'a [Value],
    extents: &'a [u32],

    /// Every value that the loop defines, with its expression if it has one.
    inside: BTreeMap<Value, Option<Expr>>,
    /// The values that choose between others, or between blocks. Where one choice is a mere
    /// constant, each has the outcome that takes the other.
    conditions: BTreeMap<Value, Option<bool>>,
}

impl Masks<'_> {
    fn collect(&mut self, body: &Block, constants: &BTreeSet<Value>) {
        self.inside = body.definitions();
        let mut statements = 0;
        body.walk(&mut |stmt| {
            statements += 1;
            let is_idle = |arm: &Block| {
                arm.stmts.is_empty() && arm.yields.iter().all(|it| constants.contains(it))
            };
            let (condition, [then, otherwise]) = match &stmt.op {
                Op::If {
                    condition,
                    then,
                    otherwise,
                    ..
                } => (condition, [then, otherwise].map(is_idle)),
                Op::Let(_, Expr::Select(condition, a, b)) => {
                    (condition, [a, b].map(|it| constants.contains(it)))
                }
                _ => return,
            };
            let known = self.conditions.entry(*condition).or_default();
            *known = known.or((then != otherwise).then_some(otherwise));
        });
        // Masks are followed as trees, so few operations may share operands.
        if statements > MAX_STATEMENTS
            || self
                .inside
                .values()
                .filter(|expr| matches!(expr, Some(Expr::Binary(BinaryOp::And | BinaryOp::Or, ..))))
                .count()
                > MAX_CONNECTIVES
        {
            self.conditions.clear();
        }
    }

    fn is_natural(&self, value: Value) -> bool {
        self.ranges[value].is_within(MODERATE)
    }

    /// Whether `value` does not wrap when read as signed, as a difference of two indices does not.
    fn is_moderate(&self, value: Value) -> bool {
        let bounds = self.linear[value].bounds(self.ranges);
        bounds.iter().all(|it| it.unsigned_abs() < MODERATE.into())
    }

    /// The usual outcome of a mask, if it is made only of index comparisons and outer values.
    fn expected(&self, kernel: &Kernel, mask: Value) -> Option<bool> {
        match (*self.inside.get(&mask)?)? {
            Expr::Unary(UnaryOp::Not, a) => self.expected(kernel, a).map(|outcome| !outcome),
            Expr::Binary(op @ (BinaryOp::And | BinaryOp::Or), a, b) => {
                let inner = [a, b]
                    .into_iter()
                    .filter(|value| self.inside.contains_key(value));
                let outcomes: Vec<bool> = inner
                    .map(|value| self.expected(kernel, value))
                    .collect::<Option<_>>()?;
                outcomes
                    .into_iter()
                    .reduce(|a, b| if op == BinaryOp::And { a && b } else { a || b })
            }
            Expr::Compare(op, a, b) if !matches!(op, CompareOp::Eq | CompareOp::Ne) => {
                let plain = |&side: &Value| {
                    let terms = &self.linear[side].terms;
                    let steady = terms.iter().all(|(atom, factor)| {
                        !self.inside.contains_key(atom) && factor.unsigned_abs() < 1 << 24
                    });
                    let is_wide = matches!(kernel.values[side], Type::U64 | Type::I64);
                    is_wide && steady && (self.is_natural(side) || self.is_moderate(side))
                };
                let slope = self.linear[a].plus(-1, &self.linear[b]);
                let innermost = self
                    .indices
                    .iter()
                    .map(|&index| slope.factor(index))
                    .rfind(|&factor| factor != 0)?;
                [a, b]
                    .iter()
                    .all(plain)
                    .then_some((innermost > 0) == matches!(op, CompareOp::Lt | CompareOp::Le))
            }
            _ => None,
        }
    }

    /// Writes a test that holds only if `mask` has `outcome` in every iteration.
    fn surely(&self, b: &mut Builder, mask: Value, outcome: bool) -> Value {
        let exactly = |b: &mut Builder, value| {
            if outcome {
                value
            } else {
                b.unary(UnaryOp::Not, value)
            }
        };
        match self.inside.get(&mask).copied().flatten() {
            Some(Expr::Unary(_, a)) => self.surely(b, a, !outcome),
            Some(Expr::Binary(op, x, y)) => {
                let [x, y] = [x, y].map(|value| self.surely(b, value, outcome));
                b.binary(
                    if (op == BinaryOp::And) == outcome {
                        BinaryOp::And
                    } else {
                        BinaryOp::Or
                    },
                    x,
                    y,
                )
            }
            Some(Expr::Compare(op, x, y)) => {
                let x_smaller = matches!(op, CompareOp::Lt | CompareOp::Le) == outcome;
                let ty = b.ty(x);
                let [first, second] = [(x, x_smaller), (y, !x_smaller)].map(|(side, greatest)| {
                    let corner = self.corner(b, side, greatest);
                    b.cast(corner, ty)
                });
                let worst = b.compare(op, first, second);
                // An unsigned side keeps its order only if it is nowhere below zero.
                let may_wrap = |side: &Value| ty == Type::U64 && !self.is_natural(*side);
                let all = exactly(b, worst);
                [x, y].into_iter().filter(may_wrap).fold(all, |all, side| {
                    let (least, limit) = (self.corner(b, side, false), b.index(MODERATE));
                    let is_natural = b.compare(CompareOp::Lt, least, limit);
                    b.binary(BinaryOp::And, all, is_natural)
                })
            }
            _ => exactly(b, mask),
        }
    }

    /// Writes the greatest or the least that `value` is in any iteration.
    fn corner(&self, b: &mut Builder, value: Value, greatest: bool) -> Value {
        let mut corner = self.linear[value].clone();
        for (&index, &extent) in self.indices.iter().zip(self.extents) {
            let factor = corner.factor(index);
            if (factor > 0) == greatest {
                corner.constant = (corner.constant).wrapping_add(factor * i64::from(extent - 1));
            }
            corner.terms.retain(|term| term.0 != index);
        }
        corner.write(b)
    }
}
