//! How blocks differ from one another, and what blocks that run together share.
//!
//! An *anchor* is a value that follows from a block's place in the grid alone, such as the first row
//! of its tile. Blocks touch the same part of a tensor when they agree on the anchors of its index.
//! Anchors are computed and not matched, so a hand-written block order is seen as `swizzle` is.

use std::collections::BTreeMap;

use super::binding::{Binding, Values};
use crate::ir::{Arena, BinaryOp, Constant, Expr, Kernel, Op, Stmt, Value};

/// The most blocks whose anchors are computed for one question.
pub(super) const MOST_BLOCKS: u64 = 1024;
/// The anchors that tell kinds of block apart. Each triples the kinds.
const TELLING_ANCHORS: usize = 4;

/// Some of a kernel's anchors, as bits.
pub(super) type Anchors = u64;

#[derive(Clone, Debug)]
pub(super) struct Order {
    anchors: Vec<Value>,
    /// The anchors that each value depends on.
    depends: Arena<Value, Anchors>,
    /// The code that computes the anchors, and the values that it takes as given.
    code: Vec<(Value, Expr)>,
    given: Values,
}

impl Order {
    pub fn of(kernel: &Kernel, binding: &Binding) -> Self {
        let mut order = Self {
            anchors: Vec::new(),
            depends: kernel.values.map(|_| 0),
            code: Vec::new(),
            given: binding.values.clone(),
        };
        let mut placed = kernel.values.map(|_| false);
        for stmt in &kernel.body.stmts {
            order.note(kernel, binding, stmt, &mut placed);
        }
        order
    }

    /// `placed` marks the values of `code`.
    fn note(
        &mut self,
        kernel: &Kernel,
        binding: &Binding,
        stmt: &Stmt,
        placed: &mut Arena<Value, bool>,
    ) {
        let operands = stmt.op.operands();
        if let Op::Let(value, expr) = stmt.op {
            let is_given = |&&operand: &&Value| self.given.0[operand].is_some();
            let is_index = matches!(expr, Expr::BlockIndex(_));
            if !is_index && operands.iter().all(is_given) {
                self.given.0[value] = binding.evaluate(kernel, &self.given, value, expr);
                return;
            } else if operands.iter().all(|it| is_given(it) || placed[**it]) {
                placed[value] = true;
                return self.code.push((value, expr));
            }
        }
        self.anchor(operands, placed);
        if let Op::For { index, start, .. } = stmt.op {
            self.depends[index] = self.depends[start];
        }
        if let Op::For { carried, .. } | Op::While { carried, .. } = &stmt.op {
            for it in carried {
                self.depends[it.current] = self.depends[it.initial];
            }
        }
        for block in stmt.op.blocks() {
            for inner in &block.stmts {
                self.note(kernel, binding, inner, placed);
            }
            self.anchor(Vec::from_iter(&block.yields), placed);
        }
        for &result in stmt.op.results() {
            stmt.each_use(&mut |value| self.depends[result] |= self.depends[value]);
        }
    }

    /// Makes an anchor of each value of `code` that other statements use.
    fn anchor(&mut self, used: Vec<&Value>, placed: &Arena<Value, bool>) {
        for &value in used {
            let has_room = self.anchors.len() < Anchors::BITS as usize;
            if placed[value] && self.depends[value] == 0 && has_room {
                self.depends[value] = 1 << self.anchors.len();
                self.anchors.push(value);
            }
        }
    }

    pub fn anchors_of(&self, index: &[Value]) -> Anchors {
        let each = index.iter().map(|&value| self.depends[value]);
        each.fold(0, |all, anchors| all | anchors)
    }

    /// The anchors of each of these blocks.
    pub fn evaluate(
        &self,
        kernel: &Kernel,
        binding: &Binding,
        blocks: impl Iterator<Item = [u64; 3]>,
    ) -> Vec<Vec<u64>> {
        let mut values = self.given.clone();
        let anchors = |block: [u64; 3]| {
            for &(value, expr) in &self.code {
                values.0[value] = match expr {
                    Expr::BlockIndex(axis) => Some(Constant::index(block[axis])),
                    _ => binding.evaluate(kernel, &values, value, expr),
                };
            }
            let bits = |&anchor: &Value| values.0[anchor].map_or(0, |known| known.bits);
            self.anchors.iter().map(bits).collect()
        };
        blocks.map(anchors).collect()
    }

    /// A few blocks, each with the number that it stands for: those on each edge, and one inside.
    pub fn kinds(&self, kernel: &Kernel, binding: &Binding) -> Vec<([u64; 3], f64)> {
        let renumbers = |&(_, expr): &(Value, Expr)| {
            matches!(expr, Expr::Binary(BinaryOp::Rem | BinaryOp::And, ..))
        };
        let total = blocks(binding.grid);
        if total == 0 || !self.code.iter().any(renumbers) {
            let [xs, ys, zs] = binding.grid.map(|extent| samples(0, extent.into()));
            let mut kinds = Vec::new();
            for (z, y) in zs.iter().flat_map(|z| ys.iter().map(move |y| (z, y))) {
                let kind = |x: &(i128, f64)| ([x.0, y.0, z.0].map(|at| at as u64), x.1 * y.1 * z.1);
                kinds.extend(xs.iter().map(kind));
            }
            return kinds;
        }

        // The edges may be anywhere in the grid. Steps of the golden ratio miss no period.
        let spread = |at: u64| match total > MOST_BLOCKS {
            true => {
                ((u128::from(at.wrapping_mul(0x9E37_79B9_7F4A_7C15)) * u128::from(total)) >> 64)
                    as u64
            }
            false => at,
        };
        let seen = (0..total.min(MOST_BLOCKS)).map(|at| position(spread(at), binding.grid));
        let seen = Vec::from_iter(seen);
        let rows = self.evaluate(kernel, binding, seen.iter().copied());
        let ends = |anchor: usize| {
            let column = || rows.iter().map(|row| row[anchor]);
            (column().min(), column().max())
        };
        let ends = Vec::from_iter((0..self.anchors.len().min(TELLING_ANCHORS)).map(ends));
        let mut kinds = BTreeMap::<_, Vec<_>>::new();
        for (row, &block) in rows.iter().zip(&seen) {
            let side = |(&value, &(least, most))| (Some(value) == least, Some(value) == most);
            let sides = Vec::from_iter(row.iter().zip(&ends).map(side));
            kinds.entry(sides).or_default().push((row, block));
        }
        let median = |mut alike: Vec<(&Vec<u64>, [u64; 3])>| {
            let (count, middle) = (alike.len() as f64, alike.len() / 2);
            let block = alike.select_nth_unstable(middle).1.1;
            (block, count * total as f64 / seen.len() as f64)
        };
        kinds.into_values().map(median).collect()
    }
}

pub(super) fn blocks(grid: [u64; 3]) -> u64 {
    grid.into_iter().fold(1, u64::saturating_mul)
}

/// Where the block that starts at this turn lies.
pub(super) fn position(turn: u64, [width, height, _]: [u64; 3]) -> [u64; 3] {
    [turn % width, turn / width % height, turn / width / height]
}

/// Values in `start..end`, each with the number that it stands for.
pub(super) fn samples(start: i128, end: i128) -> Vec<(i128, f64)> {
    match end - start {
        ..=3 => (start..end).map(|at| (at, 1.0)).collect(),
        len => vec![
            (start, 1.0),
            (start + (len - 1) / 2, (len - 2) as f64),
            (end - 1, 1.0),
        ],
    }
}
