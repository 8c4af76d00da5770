//! Counts what one block does, by running its scalar code.
//!
//! A loop runs for the first, a middle and the last value of its index, and the middle one stands for
//! all the others. That sees ragged ends and triangular loops. What depends on loaded data is
//! guessed: a loop runs once, a branch half the time. So is what depends on an index of `parallel`.

use super::binding::{Binding, Values};
use super::order::{Order, samples};
use super::padding::{Used, product_size};
use super::work::{Product, Transfer, Work, volume};
use crate::ir::{
    Access, BinaryOp, Block, Constant, Expr, Kernel, Memory, Op, Schedule, Site, Stmt, TensorId,
    TileId, Type, UnaryOp, Value, View,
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
        used: Used::new(kernel, binding),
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
    used: Used<'a>,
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

    /// Walks a block that may run more or less often than `place` says.
    fn guess(&mut self, block: &Block, place: Place) {
        let before = (self.work.products.len(), self.work.transfers.len());
        self.walk(block, place);
        self.work.guesses_products |= self.work.products.len() > before.0;
        self.work.guesses_transfers |= self.work.transfers.len() > before.1;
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
                    .for_each(|arm| self.guess(arm, place.times(0.5))),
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
                    return self.guess(body, place);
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
            Op::While { body, .. } => self.guess(body, place),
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
                let shapes = [a, b].map(|operand| &kernel.tiles[operand.tile].shape[..]);
                self.work.products.push(Product {
                    shape: product_size([a, b], shapes),
                    used: self.used.multiply([a, b], acc),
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
            Op::Gpu(_) | Op::Cpu(_) => {}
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
        for (view, writes) in [(from, false), (to, true)] {
            match view.memory {
                Memory::Tile(tile) => self.touch(tile, place),
                Memory::Tensor(tensor) => {
                    let (inside, last) = (
                        self.used.inside(shape, view, &self.values),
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
        self.used.copy(shape, from, to, &self.values);
        if let (Memory::Tensor(_), Memory::Tile(tile), 2..) = (from.memory, to.memory, place.stages)
        {
            self.work.stages.insert(tile, place.stages);
        }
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
