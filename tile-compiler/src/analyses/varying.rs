//! Which indices of its `Parallel` loop each value depends on.
//!
//! A load depends on its index alone: since iterations are independent, no other iteration writes
//! what it reads.

use std::collections::BTreeSet;

use crate::ir::{Arena, Block, Kernel, Op, Value};

/// For each value, bit `a` is set if it may differ along axis `a` of the `Parallel` that defines it.
/// Values defined outside any have no bits.
pub fn analyse(kernel: &Kernel) -> Arena<Value, u32> {
    let mut axes = kernel.values.map(|_| 0);
    kernel.body.walk(&mut |stmt| {
        if let Op::Parallel { indices, body, .. } = &stmt.op {
            (0..)
                .zip(indices)
                .for_each(|(axis, &index)| axes[index] = 1 << axis);
            propagate(body, &mut axes);
        }
    });
    axes
}

fn propagate(block: &Block, axes: &mut Arena<Value, u32>) {
    for stmt in &block.stmts {
        // Whatever a loop defines may depend on anything that enters it, or on an atomic's result.
        let mut inputs = 0;
        stmt.each_use(&mut |value| inputs |= axes[value]);
        stmt.walk(&mut |inner| {
            if let Op::Atomic {
                previous: Some(_), ..
            } = inner.op
            {
                inputs = u32::MAX;
            }
        });
        for &value in stmt.op.results().into_iter().chain(stmt.op.arguments()) {
            axes[value] = inputs;
        }
        if let Op::For { index, start, .. } = stmt.op {
            axes[index] = axes[start];
        }
        stmt.op
            .blocks()
            .into_iter()
            .for_each(|inner| propagate(inner, axes));
    }
}

/// `root`, and the values of `block` that may depend on it.
pub fn dependents(block: &Block, root: Value) -> BTreeSet<Value> {
    let mut found = BTreeSet::from([root]);
    block.walk(&mut |stmt| {
        let mut depends = false;
        stmt.each_use(&mut |value| depends |= found.contains(&value));
        match stmt.op {
            _ if !depends => {}
            Op::For {
                index, start, end, ..
            } if !found.contains(&start) && !found.contains(&end) => {
                found.extend(
                    stmt.op
                        .results()
                        .into_iter()
                        .chain(stmt.op.arguments())
                        .filter(|&&it| it != index),
                );
            }
            _ => found.extend(stmt.op.results().into_iter().chain(stmt.op.arguments())),
        }
    });
    found
}
