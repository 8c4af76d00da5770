//! How a tile is laid out in shared memory.

use super::machine::{VECTOR_BYTES, alignment};
use crate::ir::Tile;

/// A tile as rows of neighbouring elements. The byte at `column` of `row` lies at
/// `offset + row × pitch + (column ^ swizzle(row))`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Storage {
    /// The axis that runs along a row.
    pub inner: usize,
    /// What one step along each other axis adds to the row.
    pub row_strides: Vec<u32>,
    pub rows: u32,
    /// How many short rows are laid end to end and treated as one, so that a swizzle can reach every bank.
    pub joined: u32,
    /// If not 0, the tile is cut lengthwise into panels one pitch wide, each of this many rows.
    pub panel_rows: u32,
    /// The bytes from one row to the next.
    pub pitch: u32,
    /// Each `(shift, mask)` flips the bits `row × 64 >> shift & mask` of the column.
    pub swizzle: Vec<(u32, u32)>,
    /// The number of copies of the whole tile, for a pipeline.
    pub buffers: u32,
    /// Where the first buffer starts.
    pub offset: u32,
}

impl Storage {
    /// The plain layout, with no gaps. The tile must be small enough for some GPU.
    pub fn dense(tile: &Tile, inner: usize) -> Self {
        let mut row_strides = vec![0; tile.shape.len()];
        let mut rows = 1;
        for axis in (0..tile.shape.len()).rev().filter(|&axis| axis != inner) {
            row_strides[axis] = rows;
            rows *= tile.shape[axis];
        }
        let pitch = tile.shape[inner] * tile.ty.bytes();
        Self {
            inner,
            row_strides,
            rows,
            joined: 1,
            panel_rows: 0,
            pitch,
            swizzle: Vec::new(),
            buffers: 1,
            offset: 0,
        }
    }

    /// The width of the panels in which `wgmma` and box copies could have a tile, if they can.
    pub fn panel_bytes(tile: &Tile, inner: usize) -> Option<u32> {
        let width = alignment(
            u64::from(*tile.shape.get(inner)?) * u64::from(tile.ty.bytes()),
            128,
        );
        (tile.shape.len() == 2 && width >= 32 && tile.shape[1 - inner].is_multiple_of(8))
            .then_some(width)
    }

    /// The layout that `wgmma` and box copies have built in.
    pub fn panelled(tile: &Tile) -> Option<Self> {
        let (dense, pitch) = (Self::dense(tile, 1), Self::panel_bytes(tile, 1)?);
        let swizzle = vec![(9 - pitch.ilog2(), pitch - 16)];
        Some(Self {
            rows: dense.rows * dense.pitch / pitch,
            panel_rows: dense.rows,
            pitch,
            swizzle,
            ..dense
        })
    }

    /// The bytes in one buffer.
    pub fn buffer_bytes(&self) -> u32 {
        (self.rows * self.pitch).next_multiple_of(VECTOR_BYTES)
    }

    /// The bytes in all buffers.
    pub fn bytes(&self) -> u64 {
        u64::from(self.buffer_bytes()) * u64::from(self.buffers)
    }

    /// The widest access that finds neighbours together and aligned, in bytes.
    pub fn widest(&self) -> u32 {
        let pitch = if self.rows * self.joined == 1 {
            0
        } else {
            self.pitch / self.joined
        };
        alignment((pitch | self.flipped_bits()).into(), VECTOR_BYTES)
    }

    /// The bits of the column that some row flips.
    pub fn flipped_bits(&self) -> u32 {
        self.swizzle.iter().fold(0, |bits, &(_, mask)| bits | mask)
    }

    /// The bits of the column that `row` flips.
    pub fn flips(&self, row: u32) -> u32 {
        self.swizzle
            .iter()
            .fold(0, |bits, &(shift, mask)| bits ^ (row << 6 >> shift & mask))
    }

    /// Where the element at `point` lies in a buffer, if elements have `bytes` bytes.
    pub fn position(&self, point: &[u32], bytes: u32) -> u32 {
        let steps = point.iter().zip(&self.row_strides);
        let row = steps.fold(0u32, |row, (&index, &stride)| {
            row.wrapping_add(index.wrapping_mul(stride))
        });
        let column = point[self.inner]
            .wrapping_mul(bytes)
            .wrapping_add(row % self.joined * (self.pitch / self.joined));
        let row = row / self.joined;
        row.wrapping_mul(self.pitch)
            .wrapping_add(column ^ self.flips(row))
    }
}
