//! Counts what one block does, by running its scalar code.
//!
//! A loop runs for the first, a middle and the last value of its index, and the middle one stands for
//! all the others. That sees ragged ends and triangular loops. What depends on loaded data is
//! guessed: a loop runs once, a branch half the time.

use super::binding::{Binding, Values};
use super::order::{Order, samples};
use super::workload::{Product, Transfer, Work, volume};
use crate::ir::{
    Access, Arena, BinaryOp, Block, Constant, Expr, Kernel, Memory, Op, Operand, Schedule, Site,
    Stmt, TensorId, TileId, Type, UnaryOp, Value, View,
};

/// Loops nested deeper than this are sampled once, so that the samples stay few.
const SAMPLED_DEPTH: usize = 2;

/// What the block at this place in the grid does.
pub(super) fn block(kernel: &Kernel, binding: &Binding, order: &Order, block: [u64; 3]) -> Work {
    let mut walker = Walker {
        kernel,
        binding,
        order,
        values: binding.values.clone(),
        used: kernel.tiles.map(|tile| tile.shape.clone()),
        block,
        site: Site::default(),
        work: Work::default(),
    };
    let place = Place {
        count: 1.0,
        stages: 1,
        depth: 0,
    };
    walker.walk(&kernel.body, place);
    walker.work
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
    order: &'a Order,
    values: Values,
    /// The part of each tile that holds more than padding.
    used: Arena<TileId, Vec<u32>>,
    block: [u64; 3],
    site: Site,
    work: Work,
}

impl Walker<'_> {
    fn walk(&mut self, block: &Block, place: Place) {
        for stmt in &block.stmts {
            for &result in stmt.op.results() {
                self.values.0[result] = None;
            }
            self.site = stmt.site;
            self.statement(stmt, place);
        }
    }

    fn statement(&mut self, stmt: &Stmt, place: Place) {
        let kernel = self.kernel;
        match &stmt.op {
            &Op::Let(value, Expr::BlockIndex(axis)) => {
                self.values.0[value] = Some(Constant::index(self.block[axis]));
            }
            &Op::Let(value, expr) => {
                self.values.0[value] = self.binding.evaluate(kernel, &self.values, value, expr);
                // What is known here is the same for every element, and is computed once.
                if self.values.0[value].is_none() {
                    self.work.element_ops += place.count * weight(kernel.values[value], expr);
                }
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
                self.work.products.push(Product {
                    shape: [m, n, k],
                    used: [rows, columns, a_depth.min(b_depth)],
                    operands: [a, b],
                    acc,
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
                self.work.reductions += place.count;
                self.work.lines += place.count * volume(shape) / f64::from(shape[axis]);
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
            site: self.site,
            anchors: self.order.anchors_of(index),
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
                self.work.stages.insert(tile, place.stages);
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
