//! Makes a kernel smaller without changing any result, not even in its last bit.
//!
//! It may run at any point of the pipeline. It never removes or moves a
//! [`GpuOp`](crate::ir::GpuOp), and a load runs on more paths than before only if it is in bounds
//! on all of them.

mod control;
mod dead_code;
mod fold;
mod identities;

use crate::ir::Kernel;

pub(super) use fold::fold;

/// Real kernels settle in two rounds. The bound keeps the time linear for any other.
const MAX_ROUNDS: usize = 4;

/// Folds constants, shares and hoists pure code, flattens control flow and drops what is unused.
pub fn simplify(kernel: &mut Kernel) {
    for _ in 0..MAX_ROUNDS {
        let unsettled = fold(kernel);
        if !(dead_code::remove(kernel) || unsettled) {
            break;
        }
    }
}
