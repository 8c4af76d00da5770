//! Keeps in values the elements that belong to one iteration of a `Parallel`.
//!
//! Afterwards a tile that a loop writes, and touches only at its own indices, is read at most once at
//! the top of the loop and written once at the bottom.

use std::collections::BTreeMap;

use crate::cpu::analyses::definitions::is_loop;
use crate::ir::{Access, Block, Builder, Kernel, Memory, Op, Stmt, TileId, Value};

pub fn keep_own_elements(kernel: &mut Kernel) {
    kernel.rewrite(&mut |b, mut op| {
        if let Op::Parallel {
            indices,
            extents,
            body,
        } = &mut op
        {
            let mut own = BTreeMap::new();
            find(body, indices, false, &mut own);
            own.retain(|&tile, written| {
                *written == Some(true) && b.kernel.tiles[tile].shape == *extents
            });
            let element = |tile: TileId| Access::proved(Memory::Tile(tile), indices.clone());
            *body = b.block(|b| {
                let mut held = own
                    .into_keys()
                    .map(|tile| (tile, b.load(element(tile), None)))
                    .collect();
                replace(b, std::mem::take(body), &mut held);
                held.into_iter().for_each(|(tile, value)| {
                    b.push(Op::Store {
                        to: element(tile),
                        value,
                    })
                });
                Vec::new()
            });
        }
        b.push(op);
    });
}

/// For each tile, whether it is written, unless it is touched in some other way.
fn find(block: &Block, indices: &[Value], in_loop: bool, own: &mut BTreeMap<TileId, Option<bool>>) {
    for Stmt { op, .. } in &block.stmts {
        for access in op.accesses() {
            if let Memory::Tile(tile) = access.memory {
                let is_own =
                    access.index == indices && !in_loop && !matches!(op, Op::Atomic { .. });
                let known = own.entry(tile).or_insert(Some(false));
                *known = known
                    .filter(|_| is_own)
                    .map(|written| written || matches!(op, Op::Store { .. }));
            }
        }
        op.blocks()
            .into_iter()
            .for_each(|inner| find(inner, indices, in_loop || is_loop(op), own));
    }
}

/// Writes `block` with the elements in `held`, and gives what it yields.
fn replace(b: &mut Builder, block: Block, held: &mut BTreeMap<TileId, Value>) -> Vec<Value> {
    let site = b.site;
    for Stmt { mut op, site } in block.stmts {
        b.site = site;
        match op {
            Op::Load {
                result,
                from:
                    Access {
                        memory: Memory::Tile(tile),
                        ..
                    },
                ..
            } if held.contains_key(&tile) => {
                b.alias(result, held[&tile]);
            }
            Op::Store {
                to:
                    Access {
                        memory: Memory::Tile(tile),
                        ..
                    },
                value,
            } if held.contains_key(&tile) => {
                held.insert(tile, value);
            }
            Op::If {
                ref mut then,
                ref mut otherwise,
                ref mut results,
                ..
            } if !held.is_empty() => {
                for arm in [then, otherwise] {
                    let mut held = held.clone();
                    *arm = b.block(|b| {
                        [
                            replace(b, std::mem::take(arm), &mut held),
                            held.into_values().collect(),
                        ]
                        .concat()
                    });
                }
                held.values_mut()
                    .for_each(|value| *value = b.kernel.values.push(b.ty(*value)));
                results.extend(held.values());
                b.push(op);
            }
            op => b.push(op),
        }
    }
    b.site = site;
    block.yields
}
