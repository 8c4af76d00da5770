//! Which values may depend on the contents of memory.

use crate::ir::{Arena, Kernel, Op, Value};

/// What the body's branches and loops yield or carry counts as loaded, without a closer look.
pub fn analyse(kernel: &Kernel) -> Arena<Value, bool> {
    let mut loaded = kernel.values.map(|_| false);
    kernel.body.walk(&mut |stmt| {
        let op = &stmt.op;
        for &value in op.results().into_iter().chain(op.arguments()) {
            loaded[value] = match *op {
                Op::Let(..) => op.operands().into_iter().any(|&operand| loaded[operand]),
                Op::For { index, start, .. } if value == index => loaded[start],
                Op::Parallel { .. } => false,
                _ => true,
            };
        }
    });
    loaded
}
