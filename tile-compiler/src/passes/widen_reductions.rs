//! Makes each reduction of narrow floats a reduction of `f32`, between two copies that convert.

use crate::ir::{Kernel, Op, Scope, Type};

/// Leaves only reductions of types that have arithmetic.
pub fn widen_reductions(kernel: &mut Kernel) {
    kernel.rewrite(&mut |b, op| match op {
        Op::Reduce {
            combine,
            from,
            to,
            axis,
        } if b.kernel.tiles[from].ty.is_narrow_float() => {
            let [wide_from, wide_to] =
                [from, to].map(|tile| b.twin(tile, Type::F32, Scope::Fragment));
            b.copy_tile(from, wide_from);
            b.push(Op::Reduce {
                combine,
                from: wide_from,
                to: wide_to,
                axis,
            });
            b.copy_tile(wide_to, to);
        }
        other => b.push(other),
    });
}
