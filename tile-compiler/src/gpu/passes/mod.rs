//! The passes between the tile IR and LLVM IR. Each establishes one property.

pub mod barriers;
pub mod coalesce;
pub mod expand;
pub mod hoist;
pub mod infer;
pub mod interior;
pub mod orient;
pub mod pipeline;
pub mod place;
pub mod resolve;
mod rings;
pub mod shared;
mod slice;
pub mod specialise;
pub mod swizzle;

use crate::ir::{Access, Builder, Memory, Op, Scope, Tile, TileId, Type, Value};

/// Writes a loop that copies one tile to another of its shape.
fn copy_tile(b: &mut Builder, from: TileId, to: TileId) {
    let (shape, ty) = (b.kernel.tiles[to].shape.clone(), b.kernel.tiles[to].ty);
    b.parallel(&shape, |b, point| {
        let element = b.load(own_element(from, point), None);
        let value = b.cast(element, ty);
        b.push(Op::Store {
            to: own_element(to, point),
            value,
        });
    });
}

/// Declares a tile with the name and shape of another.
fn twin(b: &mut Builder, tile: TileId, ty: Type, scope: Scope) -> TileId {
    let twin = Tile {
        ty,
        scope,
        ..b.kernel.tiles[tile].clone()
    };
    b.kernel.tiles.push(twin)
}

/// The element at a loop's indices, in a tile of the loop's shape.
fn own_element(tile: TileId, indices: &[Value]) -> Access {
    Access::proved(Memory::Tile(tile), indices.to_vec())
}
