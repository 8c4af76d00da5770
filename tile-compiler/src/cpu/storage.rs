//! Where each tile lies in a thread's scratch memory.

use std::collections::{BTreeMap, BTreeSet};

use crate::analyses::effects::Effects;
use crate::ir::{Kernel, Memory, TileId};
use crate::target::Isa;
use crate::{Error, ErrorKind};

/// A line of the caches.
pub const LINE_BYTES: u64 = 64;
/// Rows that lie a multiple of this apart would crowd into a few sets of the first cache.
const CROWDED_BYTES: u64 = 512;
const MAX_SCRATCH_BYTES: u64 = 1 << 30;

/// One tile's place.
pub struct Buffer {
    pub offset: u64,
    /// The bytes that a step along each axis adds.
    pub strides: Vec<u64>,
    /// If the last axis is cut into panels, the columns in each and the bytes from one to the next.
    pub panels: Option<(u32, u64)>,
}

#[derive(Default)]
pub struct Scratch {
    pub tiles: BTreeMap<TileId, Buffer>,
    pub bytes: u64,
}

impl Scratch {
    /// The place of each tile, one to a line.
    pub fn describe(&self, kernel: &Kernel) -> String {
        let line = |(
            &tile,
            Buffer {
                offset,
                strides,
                panels,
            },
        ): (&TileId, &Buffer)| {
            let panels = panels.map_or(String::new(), |(columns, _)| {
                format!(", in panels of {columns}")
            });
            format!(
                "storage {} at {offset}, strides {strides:?}{panels}\n",
                kernel.tiles[tile].name
            )
        };
        self.tiles.iter().map(line).collect()
    }
}

pub fn plan(kernel: &Kernel, isa: Isa, panelled: &BTreeSet<TileId>) -> Result<Scratch, Error> {
    let mut scratch = Scratch::default();
    for (memory, _) in Effects::of_all(&kernel.body.stmts).iter() {
        let Memory::Tile(id) = memory else { continue };
        if scratch.tiles.contains_key(&id) {
            continue;
        }
        let (tile, mut shape) = (&kernel.tiles[id], kernel.tiles[id].shape.clone());
        let (last, columns) = (shape.len() - 1, isa.product_columns(tile.ty));
        let count = if panelled.contains(&id) {
            std::mem::replace(&mut shape[last], columns).div_ceil(columns)
        } else {
            1
        };
        let (mut strides, mut size) = (vec![0; shape.len()], u64::from(tile.ty.bytes()));
        for axis in (0..=last).rev() {
            strides[axis] = size;
            size *= u64::from(shape[axis]);
            if size > 2 * LINE_BYTES {
                size = size.next_multiple_of(LINE_BYTES);
            }
            size += if size.is_multiple_of(CROWDED_BYTES) {
                LINE_BYTES
            } else {
                0
            };
        }
        let panels = panelled.contains(&id).then_some((columns, size));
        scratch.tiles.insert(
            id,
            Buffer {
                offset: scratch.bytes,
                strides,
                panels,
            },
        );
        scratch.bytes += (size * u64::from(count)).next_multiple_of(LINE_BYTES);
        if scratch.bytes > MAX_SCRATCH_BYTES {
            let over = scratch.bytes - MAX_SCRATCH_BYTES;
            let message = format!(
                "with `{}`, the tiles of `{}` take {over} bytes more than the {MAX_SCRATCH_BYTES} that a CPU thread has",
                tile.name, kernel.name
            );
            let remedy = "use smaller tiles, for example in `config(arch = \"cpu\", ..)`";
            return Err(
                Error::new(ErrorKind::Resources, &kernel.sites[tile.site], message).remedy(remedy),
            );
        }
    }
    Ok(scratch)
}
