//! Finds the steps of a product that would only multiply zeros.
//!
//! A tile that hangs over a tensor's edge is padded with zeros. Where that is so of both operands,
//! along the axis that is summed, the product can stop early.

use std::collections::BTreeSet;

use super::demand::Edge;
use crate::analyses::effects::{self, Effects};
use crate::analyses::linear::Linear;
use crate::analyses::ranges::Range;
use crate::ir::{Arena, Expr, Kernel, Memory, Op, Stmt, TileId, Type, Value};

/// The edge past which `tile` is all zeros along `axis`, once the statements `before` have run.
pub fn zeros_from(
    kernel: &Kernel,
    facts: (&Arena<Value, Linear>, &Arena<Value, Range>),
    before: &[Stmt],
    tile: TileId,
    axis: usize,
) -> Option<Edge> {
    let memory = Memory::Tile(tile);
    let maker = before
        .iter()
        .rfind(|stmt| Effects::of(stmt).writes(memory))?;
    let Op::Parallel { indices, body, .. } = &maker.op else {
        return None;
    };
    let (last, earlier) = body.stmts.split_last()?;
    let Op::Store { to, mut value } = last.op.clone() else {
        return None;
    };
    let is_straight = earlier
        .iter()
        .all(|stmt| matches!(stmt.op, Op::Let(..) | Op::Load { .. }));
    if !is_straight || effects::overwritten(kernel, &maker.op) != [tile] {
        return None;
    }
    let mut source = None;
    for stmt in earlier.iter().rev() {
        match &stmt.op {
            // This type has no zero.
            _ if kernel.values[value] == Type::E8M0 => return None,
            &Op::Let(result, Expr::Cast(of)) if result == value => value = of,
            Op::Load {
                result,
                from,
                pad: None,
            } if *result == value => source = Some(from),
            _ => {}
        }
    }

    let results = earlier.iter().flat_map(|stmt| stmt.op.results());
    let inside = BTreeSet::from_iter(results.chain(indices));
    Edge::of(kernel, facts, source?, to.index[axis], |atom| {
        !inside.contains(atom)
    })
}
