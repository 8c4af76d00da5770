//! Works out how many of a loop's iterations, from a given one on, are interior.
//!
//! A regular integer is its value at the first of them, its base, plus multiples of the loops' counters.
//! Each guard, clamp, wrap or comparison then holds as it does there for a number of iterations that
//! one division gives.

mod limits;

use std::collections::{BTreeMap, BTreeSet};

use crate::analyses::linear::Linear;
use crate::cpu::analyses::definitions::{defined_in, operands};
use crate::cpu::analyses::demand::{Facts, evaluate};
use crate::cpu::analyses::slopes::{MAX_AXES, Slope, Slopes, each_axis, is_linear};
use crate::ir::{
    Access, BinaryOp, Block, Builder, CompareOp, Expr, Memory, Op, Stmt, Type, UnaryOp, Value,
};

/// An inner loop longer than this has no interior, which keeps the span of an index far from wrapping.
const MAX_INNER_TRIPS: u64 = 1 << 32;
/// How deep a conjunction is searched for an upper bound.
const MAX_CONJUNCTS: u32 = 8;
/// No window is taken to be wider than this, so that sums with it do not wrap.
const MAX_ROOM: u64 = 1 << 62;

/// A [`CpuOp::Lanes`](crate::ir::CpuOp::Lanes) around the loop.
#[derive(Clone, Copy)]
pub struct Lane {
    pub index: Value,
    pub count: u32,
}

pub struct Run {
    /// The interior ends at the least of these iterations, which do not depend on where it starts.
    pub ends: Vec<Value>,
    /// It lasts for at most the least of these.
    pub limits: Vec<Value>,
    /// The body as it is there.
    pub body: Block,
    /// Whether some index is regular only there, other than by widening.
    pub is_reindexed: bool,
}

/// Writes the limits for the loop over `index`, from `at` on. In the new body, `counter` is `index - at`.
pub fn write(
    b: &mut Builder,
    (facts, slopes): (&Facts, &Slopes),
    lanes: &[Lane],
    [index, at, counter]: [Value; 3],
    body: &Block,
) -> Run {
    let mut prelude = Prelude {
        b,
        facts,
        slopes,
        inside: defined_in(body),
        spanned: 0,
        cut: slopes[index].moves.trailing_zeros() as usize,
        counters: [None; MAX_AXES],
        bases: BTreeMap::from([(index, Some(at))]),
        path: Vec::new(),
        depths: BTreeMap::new(),
        settled: BTreeSet::from([index]),
        replaced: BTreeMap::new(),
        index,
        ends: BTreeMap::new(),
        kept: BTreeSet::new(),
        limits: Vec::new(),
        is_reindexed: false,
    };
    let mut body = body.clone();
    if prelude.cut < MAX_AXES {
        prelude.spanned = u32::MAX << prelude.cut;
        prelude.counters[prelude.cut] = Some((counter, prelude.b.index(0u32)));
        for &Lane { index, count } in lanes {
            let last = prelude.b.index(count - 1);
            prelude.open(index, Some(last));
        }
        prelude.block(&mut body);
    }
    let Prelude {
        mut replaced,
        ends,
        mut limits,
        is_reindexed,
        ..
    } = prelude;
    let mut moving = Vec::new();
    for ((terms, step, bound), constant) in ends {
        let greatest = evaluate(b, &Linear { terms, constant });
        let room = b.saturating_sub(bound, greatest);
        match step {
            0 => limits.insert(0, all_if(b, room)),
            1 => moving.push(room),
            _ => {
                let room = b.binary_const(BinaryOp::Min, room, MAX_ROOM);
                moving.push(b.div_ceil(room, step as u64));
            }
        }
    }
    b.kernel.rewrite_block(&mut body, &mut |b, op| match op {
        Op::Let(value, _) if let Some(stmts) = replaced.remove(&value) => b.stmts.extend(stmts),
        op => b.push(op),
    });
    Run {
        ends: moving,
        limits,
        body,
        is_reindexed,
    }
}

/// No limit if `holds` is not zero, and else a limit of zero.
fn all_if(b: &mut Builder, holds: Value) -> Value {
    let (holds, all, none) = (b.cast(holds, Type::Bool), b.index(u64::MAX), b.index(0u32));
    b.select(holds, all, none)
}

/// A number's terms besides the counter and a constant, its step, and its bound.
type Bounded = (Vec<(Value, i64)>, i64, Value);

struct Prelude<'a, 'k> {
    b: &'a mut Builder<'k>,
    facts: &'a Facts,
    slopes: &'a Slopes,
    inside: BTreeSet<Value>,
    /// The axes that the interior spans.
    spanned: u32,
    cut: usize,
    /// For each axis whose length is known here, its counter and the last value of that.
    counters: [Option<(Value, Value)>; MAX_AXES],
    bases: BTreeMap<Value, Option<Value>>,
    /// The conditions that the statement at hand stands under, of those that are fixed.
    path: Vec<Value>,
    /// How many of those each value is defined under.
    depths: BTreeMap<Value, usize>,
    /// The values that the limits so far keep regular.
    settled: BTreeSet<Value>,
    /// What defines a value in the interior, in place of its expression.
    replaced: BTreeMap<Value, Vec<Stmt>>,
    index: Value,
    /// The greatest constant that is added to each bounded number.
    ends: BTreeMap<Bounded, i64>,
    /// Each value that is kept below a bound, with the path on which it is.
    kept: BTreeSet<(Value, Value, Vec<Value>)>,
    limits: Vec<Value>,
    is_reindexed: bool,
}

impl Prelude<'_, '_> {
    fn open(&mut self, index: Value, last: Option<Value>) {
        let own = self.slopes[index].moves;
        for axis in each_axis(own) {
            self.counters[axis] = last.map(|last| (index, last));
        }
        let zero = self.b.index(0u32);
        self.bases
            .insert(index, last.filter(|_| own != 0).map(|_| zero));
        self.settled.insert(index);
        self.spanned |= own;
    }

    fn moves(&self, value: Value) -> u32 {
        self.slopes[value].moves & self.spanned
    }

    fn block(&mut self, block: &mut Block) {
        let depth = self.path.len();
        for stmt in &mut block.stmts {
            match &mut stmt.op {
                &mut Op::Let(value, _) => drop(self.depths.insert(value, depth)),
                Op::If {
                    condition,
                    then,
                    otherwise,
                    ..
                } => {
                    // The interior is where a test for an upper bound passes.
                    if otherwise.stmts.is_empty()
                        && self.is_upper_bound(*condition, MAX_CONJUNCTS)
                        && self.base(*condition).is_some()
                    {
                        self.assume(*condition, depth);
                        *condition = self.b.constant(Type::Bool, 1);
                        self.block(then);
                        continue;
                    }
                    let base = self.settle(*condition);
                    let paths = [base, base.map(|base| self.b.unary(UnaryOp::Not, base))];
                    for (arm, path) in [then, otherwise].into_iter().zip(paths) {
                        self.path.extend(path);
                        self.block(arm);
                        self.path.truncate(depth);
                    }
                }
                Op::For {
                    index, end, body, ..
                } => {
                    let last = self.last(*end);
                    self.open(*index, last);
                    self.block(body);
                }
                op => {
                    op.blocks_mut()
                        .into_iter()
                        .for_each(|inner| self.block(inner));
                    op.accesses_mut()
                        .into_iter()
                        .for_each(|access| self.guard(access));
                }
            }
        }
        for stmt in &block.stmts {
            if let Op::Let(value, expr) = stmt.op {
                self.computed(value, expr);
            }
        }
    }

    /// Limits the interior to where `condition`, which has a base, holds.
    fn assume(&mut self, condition: Value, depth: usize) {
        // Other uses of it may count on that only if it is tested wherever it is defined.
        let is_own = self.depths.get(&condition) == Some(&depth);
        match self.facts.definitions.expr(condition).filter(|_| is_own) {
            Some(Expr::Binary(BinaryOp::And, a, b)) if !self.settled.contains(&condition) => {
                [a, b].into_iter().for_each(|it| self.assume(it, depth))
            }
            Some(Expr::Compare(CompareOp::Lt, a, b))
                if self.b.ty(a) == Type::U64
                    && self.moves(b) == 0
                    && !self.settled.contains(&condition) =>
            {
                let bound = self.settle(b).expect("it has a base");
                self.keep_below(a, bound, depth);
            }
            _ => {
                let base = self.settle(condition).expect("it has a base");
                return self.require(base, depth);
            }
        }
        let holds = self.b.constant(Type::Bool, 1);
        self.settled.insert(condition);
        self.replaced.insert(
            condition,
            vec![Stmt {
                op: Op::Let(condition, Expr::Cast(holds)),
                site: self.b.site,
            }],
        );
    }

    /// Limits the interior to where `value`, a `u64` that has a base, is below `bound`.
    fn keep_below(&mut self, value: Value, bound: Value, depth: usize) {
        let base = self.settle(value).expect("it has a base");
        let is_new = self
            .kept
            .insert((value, bound, self.path[..depth].to_vec()));
        if is_new && (depth > 0 || self.end_below(value, bound).is_none()) {
            let zero = self.b.index(0u32);
            self.keep(base, self.slopes[value], zero, bound, depth);
        }
    }

    /// A number that only grows, and never wraps, is below a bound up to some iteration. That is the
    /// same in every turn, and often in every row.
    fn end_below(&mut self, value: Value, bound: Value) -> Option<()> {
        let (mut greatest, mut step) = (
            Linear {
                terms: Vec::new(),
                constant: self.facts.linear[value].constant,
            },
            0,
        );
        for &(atom, factor) in &self.facts.linear[value].terms {
            let counter = self.counters.iter().flatten().find(|it| it.0 == atom);
            let most = match counter {
                _ if atom == self.index => {
                    step = factor;
                    continue;
                }
                Some(_) if factor < 0 => continue,
                Some(&(_, last)) => last,
                None => (!self.inside.contains(&atom) && self.moves(atom) == 0).then_some(atom)?,
            };
            greatest = greatest.plus(
                factor,
                &Linear {
                    terms: vec![(most, 1)],
                    constant: 0,
                },
            );
        }
        (self.facts.ranges[value].is_within(MAX_ROOM)
            && step >= 0
            && greatest.constant.unsigned_abs() < MAX_ROOM)
            .then_some(())?;
        let known = self
            .ends
            .entry((greatest.terms, step, bound))
            .or_insert(greatest.constant);
        *known = greatest.constant.max(*known);
        Some(())
    }

    /// Spares the lanes some arithmetic on indices that no access depends on.
    fn computed(&mut self, value: Value, expr: Expr) {
        match expr {
            Expr::Compare(..) | Expr::Binary(BinaryOp::Div | BinaryOp::Rem, ..) => {
                _ = self.settle(value);
            }
            // Few processors convert vectors of 64 bits.
            Expr::Cast(a)
                if self.b.ty(value).is_float()
                    && self.b.ty(a).is_int()
                    && self.b.ty(a).bytes() == 8
                    && self.moves(a) != 0 =>
            {
                let Some(base) = self.settle(a) else { return };
                let least = if self.b.ty(a).is_signed() {
                    i64::from(i32::MIN)
                } else {
                    0
                };
                let (low, room) = (
                    self.b.index(least as u64),
                    self.b.index((1i64 << 31).abs_diff(least)),
                );
                self.keep(base, self.slopes[a], low, room, self.path.len());
                let stmts = self.b.block(|b| {
                    let narrow = b.cast(a, Type::I32);
                    b.alias(value, narrow);
                    Vec::new()
                });
                self.replaced.insert(value, stmts.stmts);
            }
            _ => {}
        }
    }

    fn is_upper_bound(&self, condition: Value, depth: u32) -> bool {
        match self.facts.definitions.expr(condition) {
            Some(Expr::Binary(BinaryOp::And, a, b)) if depth > 0 => {
                self.is_upper_bound(a, depth - 1) || self.is_upper_bound(b, depth - 1)
            }
            Some(Expr::Compare(CompareOp::Lt | CompareOp::Le, a, b)) => {
                self.moves(a) != 0 && self.moves(b) == 0
            }
            _ => false,
        }
    }

    /// The last value of a counter that runs up to `end`, if that is fixed.
    fn last(&mut self, end: Value) -> Option<Value> {
        let base = self.settle(end).filter(|_| self.moves(end) == 0)?;
        if !self.facts.ranges[end].is_within(MAX_INNER_TRIPS) {
            let most = self.b.index(MAX_INNER_TRIPS);
            let is_short = self.b.compare(CompareOp::Le, base, most);
            self.require(is_short, self.path.len());
        }
        let one = self.b.index(1u32);
        Some(self.b.saturating_sub(base, one))
    }

    fn guard(&mut self, access: &mut Access) {
        let moves = access.index.iter().any(|&index| self.moves(index) != 0);
        for (axis, &index) in access.index.iter().enumerate().filter(|_| moves) {
            if self.settle(index).is_none() || !access.needs_guard(axis) {
                continue;
            }
            let length = match access.memory {
                Memory::Tensor(tensor) => self.b.kernel.tensors[tensor].shape[axis].value,
                Memory::Tile(tile) => self.b.index(self.b.kernel.tiles[tile].shape[axis]),
            };
            self.keep_below(index, length, self.path.len());
            access.in_bounds |= 1 << axis;
        }
    }

    /// What `value` is at the first iteration, if it is regular and can be computed here.
    fn base(&mut self, value: Value) -> Option<Value> {
        if let Some(&known) = self.bases.get(&value) {
            return known;
        }
        let is_inside = self.inside.contains(&value);
        let expr = self.facts.definitions.expr(value);
        let is_fixed = |it: &Value| self.moves(*it) == 0;
        if !is_inside && is_fixed(&value) {
            return Some(value);
        }
        let ty = self.b.ty(value);
        let usable = |&expr: &Expr| {
            let is_exact = is_linear(self.b.kernel, &self.facts.definitions, ty, expr);
            self.slopes[value].irregular & self.spanned == 0 && (is_inside || is_exact)
        };
        let base = expr.filter(usable).and_then(|expr| {
            let mut op = Op::Let(self.b.kernel.values.push(ty), expr);
            for operand in op.operands_mut() {
                *operand = self.base(*operand)?;
            }
            let base = *op.results()[0];
            self.b.push(op);
            Some(base)
        });
        self.bases.insert(value, base);
        base
    }

    /// The base of `value`, with the limits within which it stays regular.
    fn settle(&mut self, value: Value) -> Option<Value> {
        let base = self.base(value)?;
        if base == value || !self.settled.insert(value) {
            return Some(base);
        }
        let expr = self.facts.definitions.expr(value)?;
        let operands = operands(expr);
        let bases = operands
            .iter()
            .map(|&it| self.settle(it))
            .collect::<Option<Vec<_>>>()?;
        let is_exact = is_linear(
            self.b.kernel,
            &self.facts.definitions,
            self.b.ty(value),
            expr,
        );
        if !is_exact && operands.iter().any(|&it| self.moves(it) != 0) {
            self.piece(value, expr, &bases);
            self.replace(value, base);
        }
        Some(base)
    }

    /// Keeps the operands of `value` where it is the piece of its expression that its slope is for.
    fn piece(&mut self, value: Value, expr: Expr, bases: &[Value]) {
        let depth = self.depths[&value];
        self.is_reindexed |= !matches!(expr, Expr::Cast(_) | Expr::Compare(..));
        match expr {
            Expr::Cast(a) => self.keep_unwrapped(a, bases[0], depth),
            Expr::Unary(_, a) => {
                let zero = self.b.constant(self.b.ty(a), 0);
                let is_natural = self.b.compare(CompareOp::Ge, bases[0], zero);
                self.require(is_natural, depth);
                self.keep_order(
                    CompareOp::Ge,
                    [(self.slopes[a], bases[0]), (Slope::default(), zero)],
                    depth,
                );
            }
            Expr::Compare(op, a, b) => self.keep_order(
                op,
                [(self.slopes[a], bases[0]), (self.slopes[b], bases[1])],
                depth,
            ),
            Expr::Binary(op @ (BinaryOp::Min | BinaryOp::Max), a, b) => {
                let op = if (op == BinaryOp::Min) == (self.moves(a) != 0) {
                    CompareOp::Le
                } else {
                    CompareOp::Ge
                };
                let follows = self.b.compare(op, bases[0], bases[1]);
                self.require(follows, depth);
                self.keep_order(
                    op,
                    [(self.slopes[a], bases[0]), (self.slopes[b], bases[1])],
                    depth,
                );
            }
            Expr::Binary(_, a, _) => {
                self.keep_unwrapped(a, bases[0], depth);
                for (base, least) in [(bases[0], 0), (bases[1], 1)] {
                    let least = self.b.constant(self.b.ty(a), least);
                    let is_natural = self.b.compare(CompareOp::Ge, base, least);
                    self.require(is_natural, depth);
                }
                let rest = self.b.binary(BinaryOp::Rem, bases[0], bases[1]);
                let (zero, room) = (self.b.index(0u32), self.b.cast(bases[1], Type::U64));
                self.keep(rest, self.slopes[a], zero, room, depth);
            }
            Expr::Select(_, a, b) => {
                let is_followed = |arm: Value| {
                    self.slopes[value].plus(-1, &self.slopes[arm]).moves & self.spanned == 0
                };
                match (is_followed(a), is_followed(b)) {
                    (true, true) => {}
                    (true, false) => self.require(bases[0], depth),
                    (false, _) => {
                        let other = self.b.unary(UnaryOp::Not, bases[0]);
                        self.require(other, depth);
                    }
                }
            }
            _ => unreachable!("{expr:?} has no pieces"),
        }
    }

    /// Has `value` be computed from its base and the counters.
    fn replace(&mut self, value: Value, base: Value) {
        let (slope, ty) = (self.slopes[value], self.b.ty(value));
        let terms = each_axis(self.moves(value))
            .filter_map(|axis| Some((self.counters[axis]?.0, slope.steps[axis])));
        let terms = Vec::from_iter(terms);
        let block = self.b.block(|b| {
            let sum = terms.into_iter().fold(base, |sum, (counter, step)| {
                let counter = b.cast(counter, ty);
                b.digits(counter, i64::from(step) as u64, sum)
            });
            b.alias(value, sum);
            Vec::new()
        });
        self.replaced.insert(value, block.stmts);
    }
}
