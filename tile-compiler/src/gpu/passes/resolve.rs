//! Converts fragments wherever a use wants another layout than the one they have.
//!
//! Afterwards every operation finds its fragments in the layouts it needs, and each `Reduce` that
//! crosses warps has somewhere to do so.

use std::collections::BTreeMap;

use crate::abi::Remark;
use crate::analyses::effects::{self, Effects};
use crate::gpu::facts::{Loop, fragment};
use crate::gpu::layout::{Layout, Layouts, Node};
use crate::gpu::machine::Machine;
use crate::gpu::product::Product;
use crate::gpu::sweep::kept_axes;
use crate::ir::{Access, Builder, Combine, GpuOp, Kernel, Memory, Op, Scope, TileId};

pub fn resolve(
    kernel: &mut Kernel,
    machine: Machine,
    layouts: &mut Layouts,
    remarks: &mut Vec<Remark>,
) {
    kernel.rewrite(&mut |b, op| {
        let mut resolver = Resolver {
            b,
            machine,
            layouts,
            remarks,
            after: Vec::new(),
        };
        let op = match op {
            Op::Parallel { .. } => resolver.parallel(op),
            Op::Reduce {
                combine,
                from,
                to,
                axis,
            } => resolver.reduce(combine, from, to, axis),
            _ => Product::of(&op).map_or(op, |product| resolver.product(product)),
        };
        resolver.b.push(op);
        for (from, to) in std::mem::take(&mut resolver.after) {
            resolver.convert(from, to);
        }
    });
}

struct Resolver<'a, 'k> {
    b: &'a mut Builder<'k>,
    machine: Machine,
    layouts: &'a mut Layouts,
    remarks: &'a mut Vec<Remark>,
    /// The conversions that follow the operation.
    after: Vec<(TileId, TileId)>,
}

impl Resolver<'_, '_> {
    fn layout(&self, tile: TileId) -> &Layout {
        &self.layouts[&Node::Fragment(tile)]
    }

    /// A fragment that stands for `tile` during the operation, in the layout `wanted`.
    fn in_layout(&mut self, tile: TileId, wanted: Layout, read: bool, written: bool) -> TileId {
        if *self.layout(tile) == wanted {
            return tile;
        }
        let other = self
            .b
            .twin(tile, self.b.kernel.tiles[tile].ty, Scope::Fragment);
        self.layouts.insert(Node::Fragment(other), wanted);
        if read {
            self.convert(tile, other);
        }
        self.after.extend(written.then_some((other, tile)));
        other
    }

    fn convert(&mut self, from: TileId, to: TileId) {
        let mut scratch = None;
        if self
            .layout(from)
            .gathered_bit(self.layout(to), self.machine.gpu.warp)
            .is_none()
        {
            scratch = Some(
                self.b
                    .twin(from, self.b.kernel.tiles[from].ty, Scope::Shared),
            );
            let text = format!(
                "`{}` changes layout through shared memory",
                self.b.kernel.tiles[from].name
            );
            self.remarks.push(Remark {
                site: self.b.site,
                text,
                slow: false,
            });
        }
        self.b.push(Op::Gpu(GpuOp::Convert { from, to, scratch }));
    }

    fn parallel(&mut self, mut op: Op) -> Op {
        let Some(parallel) = Loop::of(&op) else {
            return op;
        };
        let kernel = &*self.b.kernel;
        let layout = self.layouts[&Node::Loop(parallel.indices[0])].clone();
        // One of each set of copies runs such a loop, and then tells the others.
        let broadcasts =
            layout.is_replicated(self.machine.threads) && parallel.is_exclusive(kernel);
        let (touched, replaced) = (
            Effects::of_all(&parallel.body.stmts),
            effects::overwritten(kernel, &op),
        );
        let key =
            |access: &Access| fragment(kernel, access.memory).zip(parallel.axes_of(kernel, access));
        let uses: Vec<_> = parallel
            .accesses()
            .into_iter()
            .map(|(access, _)| key(access))
            .collect();

        let mut stand_ins = BTreeMap::new();
        for (tile, axes) in uses.iter().flatten() {
            stand_ins.entry((*tile, axes)).or_insert_with(|| {
                let written = touched.writes(Memory::Tile(*tile));
                let read = touched.reads(Memory::Tile(*tile)) || !replaced.contains(tile);
                let stand_in = self.in_layout(*tile, layout.project(axes), read, written);
                if written && broadcasts {
                    self.after.insert(0, (stand_in, stand_in));
                }
                stand_in
            });
        }
        let mut uses = uses.iter();
        op.blocks_mut()[0].walk_mut(&mut |stmt| {
            for (access, used) in stmt.op.accesses_mut().into_iter().zip(&mut uses) {
                if let Some((tile, axes)) = used {
                    access.memory = Memory::Tile(stand_ins[&(*tile, axes)]);
                }
            }
        });
        op
    }

    fn reduce(&mut self, combine: Combine, from: TileId, to: TileId, axis: usize) -> Op {
        let result = self
            .layout(from)
            .project(&kept_axes(self.b.kernel, from, to, axis));
        let to = self.in_layout(to, result, false, true);
        let partial = self.layout(from).per_warp(axis, self.machine.gpu.warp);
        if partial.axes[axis].length == 1 {
            return Op::Reduce {
                combine,
                from,
                to,
                axis,
            };
        }
        let scratch = self
            .b
            .twin(from, self.b.kernel.tiles[from].ty, Scope::Shared);
        self.b.kernel.tiles[scratch].shape[axis] = partial.axes[axis].length;
        Op::Gpu(GpuOp::Reduce {
            combine,
            from,
            to,
            axis,
            scratch,
        })
    }

    fn product(&mut self, mut product: Product) -> Op {
        let tiling = product.tiling_for(self.b.kernel, self.machine, self.layouts);
        let depths = product.depth_axes();
        for (which, operand) in [&mut product.a, &mut product.b].into_iter().enumerate() {
            if self.b.kernel.tiles[operand.tile].scope == Scope::Fragment {
                operand.tile = self.in_layout(
                    operand.tile,
                    tiling.operand(which, depths[which].1),
                    true,
                    false,
                );
            }
        }
        product.acc = self.in_layout(product.acc, tiling.result(), true, true);
        product.op()
    }
}
