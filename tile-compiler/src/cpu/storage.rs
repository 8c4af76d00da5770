//! Where each tile lies in a thread's scratch memory.

use std::collections::BTreeMap;

use crate::analyses::effects::Effects;
use crate::ir::{Kernel, Memory, TileId};
use crate::{Error, ErrorKind};

/// A line of the caches.
pub const LINE_BYTES: u64 = 64;
/// Rows that lie a multiple of this apart would crowd into a few sets of the first cache.
const CROWDED_BYTES: u64 = 512;
const MAX_SCRATCH_BYTES: u64 = 1 << 30;

/// One tile's place.
pub struct Buffer {
    pub offset: u64,
    /// The elements that a step along each axis adds.
    pub strides: Vec<u64>,
}

#[derive(Default)]
pub struct Scratch {
    pub tiles: BTreeMap<TileId, Buffer>,
    pub bytes: u64,
}

impl Scratch {
    /// The place of each tile, one to a line.
    pub fn describe(&self, kernel: &Kernel) -> String {
        let line = |(&tile, Buffer { offset, strides }): (&TileId, &Buffer)| {
            format!(
                "storage {} at {offset}, strides {strides:?}\n",
                kernel.tiles[tile].name
            )
        };
        self.tiles.iter().map(line).collect()
    }
}

pub fn plan(kernel: &Kernel) -> Result<Scratch, Error> {
    let mut scratch = Scratch::default();
    for (memory, _) in Effects::of_all(&kernel.body.stmts).iter() {
        let Memory::Tile(id) = memory else { continue };
        if scratch.tiles.contains_key(&id) {
            continue;
        }
        let tile = &kernel.tiles[id];
        let bytes = u64::from(tile.ty.bytes());
        let (mut strides, mut size) = (vec![0; tile.shape.len()], bytes);
        for (stride, &length) in strides.iter_mut().zip(&tile.shape).rev() {
            *stride = size / bytes;
            size *= u64::from(length);
            if size > 2 * LINE_BYTES {
                size = size.next_multiple_of(LINE_BYTES);
            }
            if length > 1 && size.is_multiple_of(CROWDED_BYTES) {
                size += LINE_BYTES;
            }
        }
        scratch.tiles.insert(
            id,
            Buffer {
                offset: scratch.bytes,
                strides,
            },
        );
        scratch.bytes += size.next_multiple_of(LINE_BYTES);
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
