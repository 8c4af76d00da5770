//! Gives each product its operands in the form that the register kernel reads.
//!
//! Afterwards both have the accumulator's type, and `b` is an untransposed tile that is stored in
//! panels. A tile that only products read is written in that form to begin with; any other is copied.

use std::collections::{BTreeMap, BTreeSet};

use crate::analyses::effects;
use crate::ir::{Access, Kernel, Memory, Op, Operand, TileId, Type};

/// How a product reads an operand.
#[derive(Clone, Copy, PartialEq)]
struct Form {
    ty: Type,
    /// For `b`, whether its axes must be exchanged.
    panels: Option<bool>,
}

fn forms(kernel: &Kernel, op: &Op) -> Option<[(TileId, Form); 2]> {
    let Op::Gemm { a, b, acc, .. } = *op else {
        return None;
    };
    let ty = kernel.tiles[acc].ty;
    Some([
        (a.tile, Form { ty, panels: None }),
        (
            b.tile,
            Form {
                ty,
                panels: Some(b.transposed),
            },
        ),
    ])
}

/// Gives the tiles to store in panels.
pub fn pack(kernel: &mut Kernel) -> BTreeSet<TileId> {
    // The one form in which each tile is read, if it is only stored to besides.
    let mut only: BTreeMap<TileId, Option<Form>> = BTreeMap::new();
    kernel
        .body
        .walk(&mut |stmt| match (forms(kernel, &stmt.op), &stmt.op) {
            (Some(operands), &Op::Gemm { acc, .. }) => {
                for (tile, form) in operands {
                    let known = only.entry(tile).or_insert(Some(form));
                    *known = known.filter(|&known| known == form);
                }
                only.insert(acc, None);
            }
            (_, Op::Store { .. }) => {}
            (_, op) => effects::own(op, &mut |memory, _| {
                if let Memory::Tile(tile) = memory {
                    only.insert(tile, None);
                }
            }),
        });
    let direct: BTreeMap<TileId, Form> = only
        .into_iter()
        .filter_map(|(tile, form)| Some((tile, form?)))
        .collect();
    let mut panelled = BTreeSet::new();
    for (&tile, form) in &direct {
        kernel.tiles[tile].ty = form.ty;
        if form.panels == Some(true) {
            kernel.tiles[tile].shape.reverse();
        }
        panelled.extend(form.panels.map(|_| tile));
    }
    kernel.rewrite(&mut |builder, mut op| {
        let operands = forms(builder.kernel, &op);
        match &mut op {
            Op::Store {
                to:
                    Access {
                        memory: Memory::Tile(tile),
                        index,
                        ..
                    },
                value,
            } if direct.contains_key(tile) => {
                *value = builder.cast(*value, direct[tile].ty);
                if direct[tile].panels == Some(true) {
                    index.reverse();
                }
            }
            Op::Gemm { a, b, .. } => {
                for (Operand { tile, .. }, (from, form)) in [&mut *a, &mut *b]
                    .into_iter()
                    .zip(operands.into_iter().flatten())
                {
                    if direct.contains_key(&from)
                        || form.panels.is_none() && builder.kernel.tiles[from].ty == form.ty
                    {
                        continue;
                    }
                    let mut copy = builder.kernel.tiles[from].clone();
                    let turn = form.panels == Some(true);
                    if turn {
                        copy.shape.reverse();
                    }
                    *tile = builder.tile(&copy.name, form.ty, &copy.shape, copy.scope);
                    panelled.extend(form.panels.map(|_| *tile));
                    builder.parallel(&copy.shape, |builder, point| {
                        let element = builder.get(
                            from,
                            &if turn {
                                [point[1], point[0]]
                            } else {
                                [point[0], point[1]]
                            },
                        );
                        let element = builder.cast(element, form.ty);
                        builder.set(*tile, point, element);
                    });
                }
                b.transposed = false;
            }
            _ => {}
        }
        builder.push(op);
    });
    panelled
}
