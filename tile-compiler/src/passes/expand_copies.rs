//! Writes each `Copy` and `Fill` as the `Parallel` loop it stands for.
//!
//! Back ends then have one kind of loop to guard, vectorise and pipeline, so a gather written by
//! hand gets all that a `copy` gets.

use crate::ir::{Access, BinaryOp, Builder, Kernel, Op, Value, View};

/// Leaves no `Copy` and no `Fill`.
pub fn expand_copies(kernel: &mut Kernel) {
    kernel.rewrite(&mut |b, op| match op {
        Op::Fill { tile, value } => {
            let shape = b.kernel.tiles[tile].shape.clone();
            b.parallel(&shape, |b, point| b.set(tile, point, value));
        }
        Op::Copy {
            shape,
            from,
            to,
            pad,
            combine,
        } => b.parallel(&shape, |b, point| {
            let (from, to) = (element(b, &from, point), element(b, &to, point));
            let loaded = b.load(from, pad);
            let value = b.cast(loaded, b.kernel.element(to.memory));
            b.push(match combine {
                Some(combine) => Op::Atomic {
                    combine,
                    to,
                    value,
                    previous: None,
                },
                None => Op::Store { to, value },
            });
        }),
        other => b.push(other),
    });
}

fn element(b: &mut Builder, view: &View, point: &[Value]) -> Access {
    let index = (0..b.kernel.rank(view.memory)).map(|axis| {
        let offset = view
            .axes
            .iter()
            .position(|&along| along == axis)
            .map(|at| point[at]);
        match (view.origin.get(axis), offset) {
            (Some(&origin), Some(offset)) => b.binary(BinaryOp::Add, origin, offset),
            (Some(&value), None) | (None, Some(value)) => value,
            (None, None) => b.index(0u32),
        }
    });
    Access::new(view.memory, index.collect())
}
