//! Counts what a launch does.
//!
//! It runs the kernel's scalar code for the first, a middle and the last value of each block index
//! and loop index, and lets the middle one stand for all the others. That sees ragged edges and
//! triangular loops. What depends on loaded data is guessed: a loop runs once, a branch half the time.

use std::collections::BTreeMap;

use super::binding::{Binding, Values};
use super::percent;
use crate::ir::{
    Access, Arena, BinaryOp, Block, Constant, Expr, Kernel, Memory, Op, Operand, Schedule, Stmt,
    TensorId, TileId, Type, UnaryOp, Value, View,
};

/// Loops nested deeper than this are sampled once, so that the samples stay few.
const SAMPLED_DEPTH: usize = 2;

/// Executions of one `gemm` shape.
#[derive(Clone, Debug)]
pub(super) struct Product {
    /// `[m, n, k]`.
    pub shape: [u32; 3],
    /// The part of that which holds elements of tensors and not padding.
    pub used: [u32; 3],
    /// The tiles `a`, `b` and `acc`.
    pub tiles: [TileId; 3],
    pub tf32: bool,
    pub count: f64,
}

/// Executions of one copy between a tensor and a tile, or of one access in a `parallel` loop.
#[derive(Clone, Debug)]
pub(super) struct Transfer {
    pub tensor: TensorId,
    pub writes: bool,
    /// The bytes of the tensor that one execution moves.
    pub bytes: f64,
    /// The bytes that lie side by side in a dense tensor.
    pub run_bytes: f64,

    pub count: f64,
    /// Bit `a` is set if blocks that differ along grid axis `a` touch different elements.
    pub varies: u8,
}

/// What a whole launch does.
#[derive(Clone, Debug)]
pub struct Workload {
    pub(super) grid: [u64; 3],
    pub(super) products: Vec<Product>,
    pub(super) transfers: Vec<Transfer>,
    /// Scalar operations on elements, with math functions counted as several.
    pub(super) element_ops: f64,
    /// Bytes of tiles that are read or written, other than by products.
    pub(super) tile_bytes: f64,
    /// Executions of reductions and scans, and the results of all of them.
    pub(super) reductions: (f64, f64),
    /// Iterations of loops outside `parallel`.
    pub(super) steps: f64,
    /// The buffers that pipelining gives a tile, if more than one.
    pub(super) buffers: BTreeMap<TileId, u32>,
    pub(super) tensor_bytes: Arena<TensorId, f64>,
}

impl Workload {
    /// The counts for one launch.
    pub fn of(kernel: &Kernel, binding: &Binding) -> Self {
        let mut tensor_bytes = kernel.tensors.map(|tensor| f64::from(tensor.ty.bytes()));
        for (tensor, shape) in binding.shapes.iter() {
            tensor_bytes[tensor] *= shape.iter().map(|&len| len as f64).product::<f64>();
        }
        let work = Self {
            grid: binding.grid,
            products: Vec::new(),
            transfers: Vec::new(),
            element_ops: 0.0,
            tile_bytes: 0.0,
            reductions: (0.0, 0.0),
            steps: 0.0,
            buffers: BTreeMap::new(),
            tensor_bytes,
        };
        let mut walker = Walker {
            kernel,
            binding,
            values: binding.values.clone(),
            varies: kernel.values.map(|_| 0),
            used: kernel.tiles.map(|tile| tile.shape.clone()),
            block: [0; 3],
            work,
        };
        let [xs, ys, zs] = binding.grid.map(|extent| samples(0, extent.into()));
        for (z, y, x) in zs
            .iter()
            .flat_map(|z| ys.iter().map(move |y| (z, y)))
            .flat_map(|(z, y)| xs.iter().map(move |x| (z, y, x)))
        {
            walker.block = [x.0, y.0, z.0];
            walker.walk(
                &kernel.body,
                Place {
                    count: x.1 * y.1 * z.1,
                    stages: 1,
                    depth: 0,
                },
            );
        }
        walker.work
    }

    /// The multiplications and additions of its matrix products, padding aside.
    pub fn product_flops(&self) -> f64 {
        self.products
            .iter()
            .map(|it| 2.0 * volume(&it.used) * it.count)
            .sum()
    }

    /// The size of the tensors that it reads, plus that of those it writes.
    pub fn least_traffic(&self) -> f64 {
        let mut moved = BTreeMap::new();
        for it in &self.transfers {
            *moved.entry((it.tensor, it.writes)).or_insert(0.0) += it.bytes * it.count;
        }
        moved
            .iter()
            .map(|(&(tensor, _), bytes)| self.tensor_bytes[tensor].min(*bytes))
            .sum()
    }

    pub(super) fn blocks(&self) -> f64 {
        self.grid.iter().map(|&extent| extent as f64).product()
    }

    pub(super) fn traffic(&self) -> f64 {
        self.transfers.iter().map(|it| it.bytes * it.count).sum()
    }

    /// The bytes that miss a cache which holds what `together` consecutive blocks touch.
    pub(super) fn traffic_past(&self, together: f64) -> f64 {
        let missed = |transfer: &Transfer| {
            let (mut left, mut sharing) = (together, 1.0);
            for (axis, &extent) in self.grid.iter().enumerate() {
                let spanned = left.min(extent as f64).max(1.0);
                left /= spanned;
                sharing *= if transfer.varies >> axis & 1 == 0 {
                    spanned
                } else {
                    1.0
                };
            }
            transfer.bytes * transfer.count / sharing
        };
        self.transfers.iter().map(missed).sum()
    }

    /// What holds on any processor.
    pub(super) fn reasons(&self) -> Vec<String> {
        let total = |size: &dyn Fn(&Product) -> f64| {
            self.products
                .iter()
                .map(|it| size(it) * it.count)
                .sum::<f64>()
        };
        let (all, used) = (
            total(&|it| volume(&it.shape)),
            total(&|it| volume(&it.used)),
        );
        let whole_steps = total(&|it| volume(&[it.used[0], it.used[1], it.shape[2]]));
        let mut reasons = Vec::new();
        if used > 0.0 {
            reasons.push(format!(
                "{:.0} operations for each byte moved",
                2.0 * used / self.traffic().max(1.0)
            ));
        }
        if whole_steps < 0.99 * all {
            reasons.push(format!(
                "{} of the tiles' area is past the edges",
                percent(1.0 - whole_steps / all)
            ));
        }
        if used < 0.99 * whole_steps {
            reasons.push(format!(
                "the reduction step does not divide its length, which wastes {}",
                percent(1.0 - used / whole_steps)
            ));
        }
        reasons
    }
}

pub(super) fn volume(shape: &[u32]) -> f64 {
    shape.iter().map(|&len| f64::from(len)).product()
}

/// Values in `start..end`, each with the number that it stands for.
fn samples(start: i128, end: i128) -> Vec<(i128, f64)> {
    match end - start {
        ..=3 => (start..end).map(|at| (at, 1.0)).collect(),
        len => vec![
            (start, 1.0),
            (start + (len - 1) / 2, (len - 2) as f64),
            (end - 1, 1.0),
        ],
    }
}

/// Where a statement stands.
#[derive(Clone, Copy)]
struct Place {
    /// The executions that this one stands for.
    count: f64,
    stages: u32,
    depth: usize,
}

impl Place {
    fn times(self, factor: f64) -> Self {
        Self {
            count: self.count * factor,
            ..self
        }
    }
}

struct Walker<'a> {
    kernel: &'a Kernel,
    binding: &'a Binding,
    values: Values,
    /// The grid axes that each value depends on, as bits.
    varies: Arena<Value, u8>,
    /// The part of each tile that holds more than padding.
    used: Arena<TileId, Vec<u32>>,
    block: [i128; 3],
    work: Workload,
}

impl Walker<'_> {
    fn walk(&mut self, block: &Block, place: Place) {
        for stmt in &block.stmts {
            let mut varies = 0;
            stmt.each_use(&mut |value| varies |= self.varies[value]);
            for &result in stmt.op.results() {
                (self.values.0[result], self.varies[result]) = (None, varies);
            }
            self.statement(stmt, place);
        }
    }

    fn statement(&mut self, stmt: &Stmt, place: Place) {
        let kernel = self.kernel;
        match &stmt.op {
            &Op::Let(value, Expr::BlockIndex(axis)) => {
                self.values.0[value] = Some(Constant::index(self.block[axis] as u64));
                self.varies[value] = 1 << axis;
            }
            &Op::Let(value, expr) => {
                self.values.0[value] = self.binding.evaluate(kernel, &self.values, value, expr);
                self.work.element_ops += place.count * weight(kernel.values[value], expr);
            }
            Op::Load { from, .. } => self.access(from, false, place),
            Op::Store { to, .. } | Op::Atomic { to, .. } => self.access(to, true, place),
            Op::If {
                condition,
                then,
                otherwise,
                results,
            } => match self.values.number(*condition) {
                Some(truth) => {
                    let arm = if truth != 0 { then } else { otherwise };
                    self.walk(arm, place);
                    self.values
                        .assign(results.iter().copied(), arm.yields.iter().copied());
                }
                None => [then, otherwise]
                    .into_iter()
                    .for_each(|arm| self.walk(arm, place.times(0.5))),
            },
            &Op::For {
                index,
                start,
                end,
                schedule,
                ref body,
                ..
            } => {
                self.varies[index] = self.varies[start];
                let stages = match schedule {
                    Schedule::Pipelined(stages) => stages.max(1),
                    _ => place.stages,
                };
                let place = Place {
                    stages,
                    depth: place.depth + 1,
                    ..place
                };
                let Some((start, end)) = self.values.number(start).zip(self.values.number(end))
                else {
                    self.values.0[index] = None;
                    return self.walk(body, place);
                };
                let steps = match place.depth > SAMPLED_DEPTH && start < end {
                    true => vec![((start + end) / 2, (end - start) as f64)],
                    false => samples(start, end),
                };
                for (step, times) in steps {
                    self.values.set(kernel, index, step);
                    self.work.steps += place.count * times;
                    self.walk(body, place.times(times));
                }
            }
            Op::While { body, .. } => self.walk(body, place),
            Op::Parallel { extents, body, .. } => {
                let (steps, first) = (self.work.steps, self.work.transfers.len());
                self.walk(
                    body,
                    Place {
                        depth: SAMPLED_DEPTH,
                        ..place.times(volume(extents))
                    },
                );
                self.work.steps = steps;
                // The accesses of all iterations count as one transfer.
                for transfer in &mut self.work.transfers[first..] {
                    transfer.run_bytes *= extents.last().map_or(1.0, |&len| len.into());
                    (transfer.bytes, transfer.count) = (
                        transfer.bytes * volume(extents),
                        transfer.count / volume(extents),
                    );
                }
            }
            &Op::Fill { tile, .. } => self.touch(tile, place),
            Op::Copy {
                shape, from, to, ..
            } => self.copy(shape, from, to, place),
            &Op::Gemm { a, b, acc, tf32 } => {
                let oriented = |operand: Operand, shape: &[u32]| match operand.transposed {
                    true => [shape[1], shape[0]],
                    false => [shape[0], shape[1]],
                };
                let ([m, k], [_, n]) = (
                    oriented(a, &kernel.tiles[a.tile].shape),
                    oriented(b, &kernel.tiles[b.tile].shape),
                );
                let ([rows, a_depth], [b_depth, columns]) = (
                    oriented(a, &self.used[a.tile]),
                    oriented(b, &self.used[b.tile]),
                );
                self.used[acc] = vec![rows, columns];
                let (used, tiles) = ([rows, columns, a_depth.min(b_depth)], [a.tile, b.tile, acc]);
                self.work.products.push(Product {
                    shape: [m, n, k],
                    used,
                    tiles,
                    tf32,
                    count: place.count,
                });
            }
            &Op::Reduce {
                from: tile, axis, ..
            }
            | &Op::Cumsum { tile, axis } => {
                let shape = &kernel.tiles[tile].shape;
                self.touch(tile, place);
                self.work.element_ops += place.count * volume(shape);
                self.work.reductions.0 += place.count;
                self.work.reductions.1 += place.count * volume(shape) / f64::from(shape[axis]);
            }
            Op::Gpu(_) => {}
        }
    }

    fn touch(&mut self, tile: TileId, place: Place) {
        let tile = &self.kernel.tiles[tile];
        self.work.tile_bytes += place.count * volume(&tile.shape) * f64::from(tile.ty.bytes());
    }

    fn access(&mut self, access: &Access, writes: bool, place: Place) {
        match access.memory {
            Memory::Tensor(tensor) => {
                self.transfer(tensor, writes, &access.index, (1.0, 1.0), place)
            }
            tile => {
                self.work.tile_bytes += place.count * f64::from(self.kernel.element(tile).bytes())
            }
        }
    }

    /// `elements` is how many there are in all, and side by side.
    fn transfer(
        &mut self,
        tensor: TensorId,
        writes: bool,
        index: &[Value],
        elements: (f64, f64),
        place: Place,
    ) {
        let size = f64::from(self.kernel.tensors[tensor].ty.bytes());
        self.work.transfers.push(Transfer {
            tensor,
            writes,
            bytes: elements.0 * size,
            run_bytes: elements.1 * size,
            count: place.count,
            varies: index
                .iter()
                .fold(0, |bits, &value| bits | self.varies[value]),
        });
    }

    fn copy(&mut self, shape: &[u32], from: &View, to: &View, place: Place) {
        let inside = self.inside(shape, from);
        for (view, writes) in [(from, false), (to, true)] {
            match view.memory {
                Memory::Tile(tile) => self.touch(tile, place),
                Memory::Tensor(tensor) => {
                    let (inside, last) = (
                        self.inside(shape, view),
                        self.kernel.rank(view.memory).saturating_sub(1),
                    );
                    let along = view.axes.iter().position(|&axis| axis == last);
                    let run = along.map_or(1, |along| inside[along]);
                    self.transfer(
                        tensor,
                        writes,
                        &view.origin,
                        (volume(&inside), run.into()),
                        place,
                    );
                }
            }
        }
        if let Memory::Tile(tile) = to.memory {
            self.used[tile] = self.kernel.tiles[tile].shape.clone();
            if to.origin.is_empty() {
                to.axes
                    .iter()
                    .zip(inside)
                    .for_each(|(&axis, len)| self.used[tile][axis] = len);
            }
            if place.stages > 1 && matches!(from.memory, Memory::Tensor(_)) {
                self.work.buffers.insert(tile, place.stages);
            }
        }
    }

    /// How much of a box of this shape lies within what `view` is of.
    fn inside(&self, shape: &[u32], view: &View) -> Vec<u32> {
        let clip = |(&len, &axis): (&u32, &usize)| {
            let limit = match view.memory {
                Memory::Tensor(tensor) => self.binding.shapes[tensor][axis].into(),
                Memory::Tile(tile) => i128::from(self.used[tile][axis]),
            };
            let origin = view
                .origin
                .get(axis)
                .and_then(|&origin| self.values.0[origin]);
            let start = origin.map_or(0, |origin| i128::from(origin.signed()));
            ((start + i128::from(len)).min(limit) - start.max(0)).max(0) as u32
        };
        shape.iter().zip(&view.axes).map(clip).collect()
    }
}

/// Roughly the instructions that an expression takes. Index arithmetic mostly folds away.
fn weight(ty: Type, expr: Expr) -> f64 {
    use UnaryOp::{Cos, Erf, Exp, Exp2, Ln, Log2, Rsqrt, Sigmoid, Sin, Sqrt, Tanh};
    match expr {
        Expr::Const(_) | Expr::Param(_) | Expr::Dim(..) | Expr::Bitcast(_) => 0.0,
        _ if ty == Type::U64 => 0.1,
        Expr::Unary(Exp | Exp2 | Ln | Log2 | Sin | Cos | Tanh | Erf | Sigmoid, _) => 10.0,
        Expr::Binary(BinaryOp::Pow, ..) => 25.0,
        Expr::Unary(Sqrt | Rsqrt, _) | Expr::Binary(BinaryOp::Div | BinaryOp::Rem, ..) => 6.0,
        _ => 1.0,
    }
}
