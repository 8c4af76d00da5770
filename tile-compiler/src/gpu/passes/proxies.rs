//! Fences a consumer's own reads of a ring's buffer before it releases that buffer.
//!
//! The box copy that fills the buffer next goes through the async proxy, and a barrier orders only
//! accesses of one proxy. `wgmma` goes through the async proxy too, so its reads need no fence.

use std::collections::BTreeSet;

use crate::analyses::effects;
use crate::gpu::layout::Layouts;
use crate::gpu::machine::Machine;
use crate::gpu::product::Product;
use crate::ir::{GpuOp, Kernel, Memory, Op, RingStep};

pub fn fence_releases(kernel: &mut Kernel, machine: Machine, layouts: &Layouts) {
    let mut by_threads = BTreeSet::new();
    kernel.body.walk(&mut |stmt| {
        let is_async = match Product::of(&stmt.op) {
            Some(product) => product.tiling_for(kernel, machine, layouts).is_warpgroup(),
            None => matches!(stmt.op, Op::Gpu(GpuOp::Ring { .. } | GpuOp::CopyBox { .. })),
        };
        if !is_async {
            effects::own(&stmt.op, &mut |memory, _| _ = by_threads.insert(memory));
        }
    });
    kernel.rewrite(&mut |b, op| {
        if let Op::Gpu(GpuOp::Ring {
            step: RingStep::Release,
            barriers,
            ref tiles,
        }) = op
            && (tiles.iter()).any(|&tile| by_threads.contains(&Memory::Tile(tile)))
        {
            b.push(Op::Gpu(GpuOp::Ring {
                step: RingStep::Fence,
                barriers,
                tiles: tiles.clone(),
            }));
        }
        b.push(op);
    });
}
