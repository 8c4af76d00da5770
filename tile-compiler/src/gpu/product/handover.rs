//! Finds the products whose accumulators may come straight from another kind of MFMA.
//!
//! The hardware forwards an accumulator only between MFMAs of one kind. Any other must wait for it, and
//! LLVM leaves that wait out. It does wait before an ordinary instruction, so one is put between them.

use super::Product;
use crate::gpu::layout::Layouts;
use crate::gpu::machine::Machine;
use crate::ir::Kernel;
use crate::target::matrix::Family;

pub fn is_needed(product: Product, kernel: &Kernel, machine: Machine, layouts: &Layouts) -> bool {
    // A copy of a fragment costs no instruction, so any tile like the accumulator may be its source.
    let sums = |it: Product| (kernel.tiles[it.acc].ty, kernel.tiles[it.acc].elements());
    let kind = |it: Product| {
        let name = it.tiling_for(kernel, machine, layouts).instruction.name;
        let types = it.operands().map(|operand| kernel.tiles[operand.tile].ty);
        (name, types, it.a.compression.map(|it| it.form))
    };
    let mut found = false;
    if machine.gpu.has(Family::Mfma) {
        kernel.body.walk(&mut |stmt| {
            let other = Product::of(&stmt.op).filter(|&it| sums(it) == sums(product));
            found |= other.is_some_and(|it| kind(it) != kind(product));
        });
    }
    found
}
