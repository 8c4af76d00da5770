//! Estimates how much code a statement comes to, by the time that LLVM and `ptxas` take over it.
//!
//! The unit is one 32-bit operation. The weights are rough, and were read off the build times of
//! kernels that do little but one kind of operation.

use std::collections::BTreeMap;

use super::facts::{ColumnMajor, Facts, Loop, fragment};
use super::layout::{Layouts, Node};
use super::machine::Machine;
use super::product::Product;
use super::sweep::Sweep;
use crate::ir::{BinaryOp, Block, Expr, GpuOp, Kernel, Memory, Op, TileId, Type, UnaryOp};

/// One access to a tensor, with its address and guard, and one to shared memory.
const TENSOR_ACCESS: u64 = 10;
const SHARED_ACCESS: u64 = 3;
const ATOMIC: u64 = 25;
/// A 32-bit division or square root. One of 64 bits is four times this.
const DIVISION: u64 = 15;
const BRANCH: u64 = 4;
const LOOP: u64 = 10;
/// How large LLVM lets a loop of constant length grow as it unrolls it.
const UNROLLED_LOOP: u64 = 100;
/// One exchange between lanes, with the operation that follows it.
const SHUFFLE: u64 = 4;

pub struct Sizer<'a> {
    pub kernel: &'a Kernel,
    pub machine: Machine,
    pub layouts: &'a Layouts,
    pub facts: Facts,
    pub column_major: &'a ColumnMajor,
}

/// A size that grows with the registers that a round holds along some tracks.
pub struct Term {
    /// The size for each `per` points of those tracks.
    size: u64,
    per: u64,
    tracks: Vec<usize>,
}

impl Term {
    /// Its size in a round that holds this many registers along each track.
    pub fn at(&self, held: &[u64]) -> u64 {
        let points: u64 = self.tracks.iter().map(|&track| held[track]).product();
        self.size * points.div_ceil(self.per)
    }
}

impl Sizer<'_> {
    /// The parts of the size of one round of `op`.
    pub fn terms(&self, op: &Op, sweep: &Sweep) -> Vec<Term> {
        let all = || Vec::from_iter(0..sweep.tracks.len());
        let term = |size, per, tracks| Term { size, per, tracks };
        match *op {
            Op::Parallel { .. } => Loop::of(op).map_or_else(Vec::new, |it| self.parallel(it)),
            Op::Reduce { axis, .. } | Op::Gpu(GpuOp::Reduce { axis, .. }) => {
                let (along, warp) = (&sweep.tracks[axis].axis, self.machine.gpu.warp);
                let across =
                    along
                        .factors(warp)
                        .into_iter()
                        .map(|digit| match digit.stride < warp {
                            true => SHUFFLE,
                            false => SHARED_ACCESS * u64::from(digit.extent),
                        });
                let kept = all().into_iter().filter(|&at| at != axis).collect();
                vec![term(1, 1, all()), term(across.sum(), 1, kept)]
            }
            Op::Gpu(GpuOp::Convert { from, to, .. }) => {
                let [from, to] = [from, to].map(|tile| self.elements(tile));
                vec![term(SHARED_ACCESS * (from + to).div_ceil(from), 2, all())]
            }
            _ => {
                let Some(product) = Product::of(op) else {
                    return Vec::new();
                };
                let tiling = product.tiling_for(self.kernel, self.machine, self.layouts);
                if tiling.is_warpgroup() {
                    return vec![term(1, 1, vec![0, 1])];
                }
                let each = (sweep.tracks.iter().zip(tiling.step()))
                    .map(|(track, step)| track.held(step))
                    .product();
                // Operands come a word or more at a time.
                let word = u64::from((4 / tiling.instruction.input.bytes()).max(1));
                let operands = [0, 1].map(|side| term(1, 2 * word, vec![side, 2]));
                operands.into_iter().chain([term(3, each, all())]).collect()
            }
        }
    }

    /// A fragment's elements in each thread.
    pub fn elements(&self, tile: TileId) -> u64 {
        self.layouts[&Node::Fragment(tile)].registers()
    }

    /// Iterations share whatever does not depend on the axes along which they differ.
    fn parallel(&self, parallel: Loop) -> Vec<Term> {
        let layout = &self.layouts[&Node::Loop(parallel.indices[0])];
        let mut sizes: BTreeMap<(u32, u32), u64> = BTreeMap::new();
        for stmt in &parallel.body.stmts {
            let axes = match stmt.op {
                Op::Let(value, _) => self.facts.varying[value],
                _ => u32::MAX,
            };
            *sizes.entry((axes, 1)).or_default() += self.scalar(&stmt.op);
        }
        for (access, _) in parallel.accesses() {
            let size = match access.memory {
                _ if fragment(self.kernel, access.memory).is_some() => continue,
                Memory::Tensor(_) => TENSOR_ACCESS,
                Memory::Tile(_) => SHARED_ACCESS,
            };
            let run = (self.facts).run(
                self.kernel,
                self.machine,
                self.column_major,
                parallel,
                access,
            );
            let run = run.map_or(1, |(along, run)| run.min(layout.axes[along].run()));
            let axes = (access.index.iter()).fold(0, |axes, &at| axes | self.facts.varying[at]);
            *sizes.entry((axes, run)).or_default() += size;
        }
        let term = |((axes, run), size): ((u32, u32), u64)| Term {
            size,
            per: run.into(),
            tracks: Vec::from_iter((0..layout.axes.len()).filter(|at| axes >> at & 1 == 1)),
        };
        sizes.into_iter().map(term).collect()
    }

    /// The size of one run of a block, less its loads and stores.
    fn arithmetic(&self, block: &Block) -> u64 {
        block.stmts.iter().map(|stmt| self.scalar(&stmt.op)).sum()
    }

    fn scalar(&self, op: &Op) -> u64 {
        let inner = || -> u64 {
            op.blocks()
                .into_iter()
                .map(|block| self.arithmetic(block))
                .sum()
        };
        let constant = |value| self.facts.ranges[value].as_constant();
        match *op {
            Op::Let(value, expr) => {
                let ty = self.kernel.values[value];
                let is_index = ty == Type::U64 && self.facts.ranges[value].is_within(u32::MAX);
                let words = if ty.bits() == 64 && !is_index { 2 } else { 1 };
                match expr {
                    Expr::Const(_) | Expr::Bitcast(_) => 0,
                    // Sums of indices become part of an address.
                    Expr::Binary(BinaryOp::Add, ..) if ty == Type::U64 => 0,
                    Expr::Binary(BinaryOp::Div | BinaryOp::Rem, _, divisor)
                        if ty.is_float() || constant(divisor).is_none() =>
                    {
                        DIVISION * words * words
                    }
                    Expr::Unary(UnaryOp::Sqrt, _) => DIVISION * words * words,
                    Expr::Binary(BinaryOp::Div | BinaryOp::Rem, ..) => 3 * words * words,
                    // A float saturates as it becomes an integer.
                    Expr::Cast(from) if self.kernel.values[from].is_float() && !ty.is_float() => {
                        4 * words * words
                    }
                    _ => words,
                }
            }
            Op::Atomic { .. } => ATOMIC,
            Op::If { .. } => BRANCH + inner(),
            Op::For { start, end, .. } if constant(start).and(constant(end)).is_some() => {
                let trips = constant(end)
                    .zip(constant(start))
                    .map_or(0, |(end, start)| end - start);
                let (once, trips) = (inner() + 1, trips.clamp(1, UNROLLED_LOOP.into()) as u64);
                (once * trips).min(UNROLLED_LOOP).max(LOOP + once)
            }
            Op::For { .. } | Op::While { .. } => LOOP + 2 * inner(),
            _ => 0,
        }
    }
}
