//! How each value changes from one lane, or one iteration, to the next.
//!
//! Axes are numbered by their depth. A load depends on its index alone: since the iterations that run
//! at once are independent, none writes what another reads.

use std::collections::BTreeSet;

use super::definitions::{Definitions, has_lanes, holds};
use crate::analyses::ranges::Range;
use crate::ir::{
    Arena, BinaryOp, Block, Carried, CpuOp, Expr, Kernel, Op, Schedule, Type, UnaryOp, Value,
};

/// Deeper loops are not axes.
pub const MAX_AXES: usize = 16;
/// Larger steps count as irregular, so that sums of their multiples cannot overflow.
const MAX_STEP: i64 = 1 << 24;
/// A quotient by less than this changes too often to be treated as fixed.
const MIN_STEADY_DIVISOR: u64 = 64;
/// An integer below this is taken to come from a tile's own indices.
const LOCAL_BOUND: u64 = 1 << 23;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Slope {
    /// The axes along which it may change, as bits.
    pub moves: u32,
    /// Those of them along which it does not change by a constant.
    pub irregular: u32,
    /// The constant for each other axis, modulo the size of its type.
    pub steps: [i32; MAX_AXES],
    /// The base-2 logarithm of how many neighbouring lanes share one sum.
    pub sharing: u32,
}

/// The axes in a set.
pub fn each_axis(mut axes: u32) -> impl Iterator<Item = usize> + Clone {
    std::iter::from_fn(move || {
        let axis = (axes != 0).then(|| axes.trailing_zeros() as usize)?;
        axes &= axes - 1;
        Some(axis)
    })
}

impl Slope {
    fn along(axis: usize) -> Self {
        let mut slope = Self::default();
        if axis < MAX_AXES {
            (slope.moves, slope.steps[axis]) = (1 << axis, 1);
        }
        slope
    }

    pub fn irregular(moves: u32) -> Self {
        Self {
            moves,
            irregular: moves,
            ..Self::default()
        }
    }

    /// What a step along `axis` adds, if that is constant.
    pub fn step(&self, axis: usize) -> Option<i64> {
        (self.irregular >> axis & 1 == 0).then(|| self.steps[axis].into())
    }

    /// `self + factor × other`.
    #[must_use]
    pub fn plus(mut self, factor: i64, other: &Self) -> Self {
        self.irregular |= other.irregular;
        for axis in each_axis(self.moves | other.moves) {
            let added = factor.checked_mul(other.steps[axis].into());
            let step = added.and_then(|added| added.checked_add(self.steps[axis].into()));
            let step = step.filter(|step| (-MAX_STEP..=MAX_STEP).contains(step));
            self.irregular |= u32::from(step.is_none()) << axis;
            self.steps[axis] = step
                .filter(|_| self.irregular >> axis & 1 == 0)
                .unwrap_or(0) as i32;
            self.moves = self.moves & !(1 << axis) | u32::from(self.steps[axis] != 0) << axis;
        }
        self.moves |= self.irregular;
        self
    }

    /// The slope of a value that may be either.
    fn either(&self, other: &Self) -> Self {
        Self {
            sharing: self.sharing.max(other.sharing),
            ..Self::irregular(self.moves | other.moves)
        }
    }
}

pub type Slopes = Arena<Value, Slope>;

/// Slopes along the indices of [`CpuOp::Lanes`].
pub fn across_lanes(kernel: &Kernel, definitions: &Definitions) -> Slopes {
    Analysis::run(kernel, definitions, None)
}

/// Slopes along every loop, as they are in its interior.
///
/// There a minimum is always its moving operand, a quotient or a comparison is fixed, and no integer
/// wraps before it is widened. That is assumed of each `Parallel`, and of each loop that is planned
/// to have an interior; before they are `planned`, of all loops.
pub fn in_interiors(
    kernel: &Kernel,
    definitions: &Definitions,
    ranges: &Arena<Value, Range>,
    planned: bool,
) -> Slopes {
    Analysis::run(kernel, definitions, Some((ranges, planned)))
}

/// The axes that one interior spans.
#[derive(Clone, Copy, Default)]
struct Interior {
    /// All of them, with any inside.
    spanned: u32,
    /// Those along which regular steps are worth a test.
    wanted: u32,
    /// The one that is cut where the tests fail.
    cut: u32,
}

struct Analysis<'a> {
    kernel: &'a Kernel,
    definitions: &'a Definitions,
    interiors: Option<(&'a Arena<Value, Range>, bool)>,
    slopes: Slopes,
    depth: usize,
    /// The axes that are [`CpuOp::Lanes`].
    lanes: u32,
    interior: Interior,
    /// The results of loops that something uses.
    read_after: BTreeSet<Value>,
}

impl<'a> Analysis<'a> {
    fn run(
        kernel: &'a Kernel,
        definitions: &'a Definitions,
        interiors: Option<(&'a Arena<Value, Range>, bool)>,
    ) -> Slopes {
        let slopes = kernel.values.map(|_| Slope::default());
        let interior = Interior::default();
        let mut analysis = Self {
            kernel,
            definitions,
            interiors,
            slopes,
            depth: 0,
            lanes: 0,
            interior,
            read_after: used_results(&kernel.body),
        };
        analysis.block(&kernel.body);
        analysis.slopes
    }

    fn moves<'v>(&self, values: impl IntoIterator<Item = &'v Value>) -> u32 {
        values
            .into_iter()
            .fold(0, |moves, &value| moves | self.slopes[value].moves)
    }

    /// Makes `index` the next axis, and gives its bit.
    fn open(&mut self, index: Value) -> u32 {
        self.slopes[index] = Slope::along(self.depth);
        self.depth += 1;
        self.slopes[index].moves
    }

    /// Starts an interior that is cut along `cut`, unless this is inside one.
    fn enter(&mut self, cut: u32) {
        if self.interior.spanned == 0 && cut != 0 {
            let inner = u32::MAX << cut.trailing_zeros();
            self.interior = Interior {
                spanned: inner | self.lanes,
                wanted: self.lanes,
                cut,
            };
        }
    }

    fn block(&mut self, block: &Block) {
        for stmt in &block.stmts {
            let outer = (self.depth, self.lanes, self.interior);
            self.op(&stmt.op);
            (self.depth, self.lanes, self.interior) = outer;
        }
    }

    fn op(&mut self, op: &Op) {
        match op {
            &Op::Let(value, expr) if self.depth > 0 => {
                self.slopes[value] = self.expr(value, expr, op)
            }
            Op::If {
                condition,
                then,
                otherwise,
                results,
            } => {
                self.block(then);
                self.block(otherwise);
                for (at, &result) in results.iter().enumerate() {
                    let either =
                        self.slopes[then.yields[at]].either(&self.slopes[otherwise.yields[at]]);
                    self.slopes[result] = either.either(&self.slopes[*condition]);
                }
            }
            Op::For {
                index,
                end,
                schedule,
                carried,
                body,
                ..
            } => {
                let own = self.counted(*index, *schedule, body);
                self.repeat(carried, body, own, Some(*end));
            }
            Op::While { carried, body } => self.repeat(carried, body, 0, None),
            Op::Parallel { indices, body, .. } => {
                let axes = indices
                    .iter()
                    .fold(0, |axes, &index| axes | self.open(index));
                self.interior = Interior::default();
                self.enter(axes);
                self.interior.wanted |= axes;
                self.block(body);
            }
            Op::Cpu(CpuOp::Lanes {
                index,
                body,
                totals,
                ..
            }) => {
                let own = self.open(*index);
                self.lanes |= own;
                self.block(body);
                for (total, &part) in totals.iter().zip(&body.yields) {
                    self.slopes[total.result] = Slope::irregular(self.slopes[part].moves & !own);
                }
            }
            Op::Cpu(CpuOp::Lookup {
                result,
                index,
                entry,
                table,
                ..
            }) => {
                let own = self.open(*entry);
                self.block(table);
                self.slopes[*result] =
                    Slope::irregular(self.moves([index, &table.yields[0]]) & !own);
            }
            Op::Cpu(CpuOp::Dot {
                result, multiply, ..
            }) => {
                let moves = self.moves(op.operands()) | 1 << (self.depth - 1);
                self.slopes[*result] = Slope {
                    sharing: multiply.group().ilog2(),
                    ..Slope::irregular(moves)
                };
            }
            &Op::Atomic {
                previous: Some(previous),
                ..
            } => {
                self.slopes[previous] = Slope::irregular((1 << self.depth.min(MAX_AXES)) - 1);
            }
            _ => {
                let slope = Slope::irregular(self.moves(op.operands()));
                op.results()
                    .into_iter()
                    .for_each(|&result| self.slopes[result] = slope);
            }
        }
    }

    /// Starts a `For`, which counts from zero, and gives its bit if it is an axis.
    fn counted(&mut self, index: Value, schedule: Schedule, body: &Block) -> u32 {
        let Some((_, planned)) = self.interiors else {
            return 0;
        };
        let own = self.open(index);
        let wanted = match schedule {
            Schedule::Planned(plan) => {
                self.enter(if plan.interior { own } else { 0 });
                plan.lanes > 1 || plan.interior && self.lanes == 0 && !holds(body, has_lanes)
            }
            _ if planned => false,
            _ => {
                self.enter(own);
                true
            }
        };
        self.interior.wanted |= if wanted { own } else { 0 };
        own
    }

    fn repeat(&mut self, carried: &[Carried], body: &Block, own: u32, end: Option<Value>) {
        // What an outer loop's earlier round found still holds, which keeps nests from costing 2ⁿ.
        for it in carried {
            let known = self.slopes[it.current].either(&self.slopes[it.initial]);
            self.slopes[it.current] = known.either(&Slope::irregular(own));
        }
        loop {
            self.block(body);
            let trips =
                Slope::irregular(self.moves([end.as_ref().unwrap_or_else(|| &carried[0].current)]));
            let mut changed = false;
            for (it, &next) in carried.iter().zip(&body.yields) {
                let mut slope = self.slopes[it.current].either(&self.slopes[next]);
                // What nothing reads afterwards need not stop with its lane.
                if self.read_after.contains(&it.result)
                    || end.is_none() && it.current == carried[0].current
                {
                    slope = slope.either(&trips);
                }
                changed |= std::mem::replace(&mut self.slopes[it.current], slope) != slope;
            }
            let exits = end.is_none() && self.slopes[carried[0].current].moves != trips.moves;
            if !changed && !exits {
                break;
            }
        }
        for it in carried {
            let Slope { moves, sharing, .. } = self.slopes[it.current];
            self.slopes[it.result] = Slope {
                sharing,
                ..Slope::irregular(moves & !own)
            };
        }
    }

    fn expr(&self, value: Value, expr: Expr, op: &Op) -> Slope {
        let moves = self.moves(op.operands());
        if moves == 0 {
            return Slope::default();
        }
        let ty = self.kernel.values[value];
        let found = self
            .linear(ty, expr)
            .or_else(|| self.piecewise(ty, expr, moves));
        found.unwrap_or_else(|| Slope::irregular(moves))
    }

    fn linear(&self, ty: Type, expr: Expr) -> Option<Slope> {
        if !is_linear(self.kernel, self.definitions, ty, expr) {
            return None;
        }
        let scaled = |factor: i64, a: Value| Slope::default().plus(factor, &self.slopes[a]);
        Some(match expr {
            Expr::Cast(a) | Expr::Bitcast(a) => self.slopes[a],
            Expr::Unary(_, a) => scaled(-1, a),
            Expr::Binary(BinaryOp::Add, a, b) => self.slopes[a].plus(1, &self.slopes[b]),
            Expr::Binary(BinaryOp::Sub, a, b) => self.slopes[a].plus(-1, &self.slopes[b]),
            Expr::Binary(BinaryOp::Mul, a, b) => scaled(self.definitions.constant(b)?.signed(), a),
            Expr::Binary(_, a, b) => {
                scaled(1 << (self.definitions.bits(b)? % u64::from(ty.bits())), a)
            }
            _ => return None,
        })
    }

    fn piecewise(&self, ty: Type, expr: Expr, moves: u32) -> Option<Slope> {
        let (ranges, _) = self.interiors?;
        let Interior {
            spanned,
            wanted,
            cut,
        } = self.interior;
        let is_regular =
            |a: Value| self.kernel.values[a].is_int() && self.slopes[a].irregular & spanned == 0;
        let is_fixed = |a: Value| self.slopes[a].moves & spanned == 0;
        // What a tile's inner indices alone decide will change inside every run of iterations.
        let may_hold = |a: Value, b: Value| {
            let is_local =
                |it: Value| ranges[it].min.abs().max(ranges[it].max) < LOCAL_BOUND.into();
            is_regular(a) && is_regular(b) && (moves & cut != 0 || !is_local(a) || !is_local(b))
        };
        let outside = Slope::irregular(moves & !spanned);
        let following = |a: Value| Some(outside.plus(1, &self.slopes[a]));
        match expr {
            _ if moves & wanted == 0 => None,
            Expr::Cast(a) if ty.is_int() && is_regular(a) => following(a),
            Expr::Unary(UnaryOp::Abs, a) if may_hold(a, a) => following(a),
            Expr::Compare(_, a, b) if may_hold(a, b) => Some(outside),
            Expr::Binary(BinaryOp::Min | BinaryOp::Max, a, b)
                if may_hold(a, b) && is_fixed(a) != is_fixed(b) =>
            {
                following(if is_fixed(a) { b } else { a })
            }
            Expr::Binary(op @ (BinaryOp::Div | BinaryOp::Rem), a, b) => {
                let is_steady = self
                    .definitions
                    .bits(b)
                    .is_none_or(|it| it >= MIN_STEADY_DIVISOR);
                let slope = if op == BinaryOp::Div {
                    Some(outside)
                } else {
                    following(a)
                };
                slope.filter(|_| {
                    may_hold(a, b)
                        && is_fixed(b)
                        && is_steady
                        && moves & spanned & !(wanted | cut) == 0
                })
            }
            Expr::Select(condition, a, b)
                if is_fixed(condition) && is_regular(a) && is_regular(b) =>
            {
                let [first, second] = [a, b].map(|it| rise(&self.slopes[it], spanned));
                following(if first >= second { a } else { b })
            }
            _ => None,
        }
    }
}

fn used_results(body: &Block) -> BTreeSet<Value> {
    let (mut results, mut used) = (BTreeSet::new(), BTreeSet::new());
    body.walk(&mut |stmt| {
        if let Op::For { carried, .. } | Op::While { carried, .. } = &stmt.op {
            results.extend(carried.iter().map(|it| it.result));
        }
    });
    for stmt in &body.stmts {
        stmt.each_use(&mut |value| used.extend(results.take(&value)));
    }
    used
}

/// Orders the arms of a choice: an index is expected to move, and forwards.
fn rise(slope: &Slope, axes: u32) -> (bool, i64) {
    let sum = each_axis(slope.moves & axes)
        .map(|axis| i64::from(slope.steps[axis]))
        .sum();
    (slope.moves & axes != 0, sum)
}

/// Whether `expr` is a sum of constant multiples of its operands, modulo the size of `ty`.
pub fn is_linear(kernel: &Kernel, definitions: &Definitions, ty: Type, expr: Expr) -> bool {
    ty.is_int()
        && match expr {
            Expr::Cast(a) | Expr::Bitcast(a) => {
                kernel.values[a].is_int() && kernel.values[a].bytes() >= ty.bytes()
            }
            Expr::Unary(UnaryOp::Neg, _) | Expr::Binary(BinaryOp::Add | BinaryOp::Sub, ..) => true,
            Expr::Binary(BinaryOp::Mul | BinaryOp::Shl, _, b) => definitions.constant(b).is_some(),
            _ => false,
        }
}
