//! Loops that read or write a tile transposed.
//!
//! Such an access would touch one element at a time. Instead the loop runs a band of rows at once,
//! on a small buffer that holds them untransposed, and shuffles move that to or from the tile.

use super::{Emitter, Lanes};
use crate::cpu::storage::LINE_BYTES;
use crate::ir::{Access, Block, Memory, Op, TileId, Value};
use crate::llvm::Val;

/// The rows of a band, and the columns that one round of shuffles moves.
pub const BAND_ROWS: u32 = 8;
const COLUMNS: u32 = 4;
/// A larger buffer would not stay in the first cache.
const MAX_BAND_BYTES: u64 = 32 << 10;

/// The buffer that stands for one transposed access.
#[derive(Clone, Copy)]
pub struct Band {
    tile: TileId,
    is_written: bool,
    /// Its place in scratch memory.
    offset: u64,
    row_bytes: u64,
    /// The loop's index of rows.
    row: Value,
}

impl Emitter<'_> {
    /// A buffer for each tile that the loop's iterations all touch once, at `[column, row]`.
    pub(super) fn plan_bands(
        &mut self,
        indices: &[Value],
        extents: &[u32],
        body: &Block,
    ) -> Vec<Band> {
        let (&[row, column], &[rows, columns]) = (indices, extents) else {
            return Vec::new();
        };
        if rows < BAND_ROWS || !columns.is_multiple_of(COLUMNS) {
            return Vec::new();
        }
        let mut touched = Vec::new();
        body.walk(&mut |stmt| touched.extend(stmt.op.accesses().iter().map(|it| it.memory)));
        let (mut bands, mut offset) = (Vec::new(), self.scratch.bytes);
        for stmt in &body.stmts {
            let (Op::Load { from: access, .. } | Op::Store { to: access, .. }) = &stmt.op else {
                continue;
            };
            let Memory::Tile(tile) = access.memory else {
                continue;
            };
            let bytes = u64::from(columns * self.kernel.tiles[tile].ty.bytes());
            // An odd number of lines, so that the rows fall in different sets of the cache.
            let row_bytes = (bytes.div_ceil(LINE_BYTES) | 1) * LINE_BYTES;
            let end = offset + u64::from(BAND_ROWS) * row_bytes;
            let panels = self.scratch.tiles[&tile].panels;
            if access.index == [column, row]
                && !(access.needs_guard(0) || access.needs_guard(1))
                && touched.iter().filter(|&&it| it == access.memory).count() == 1
                && panels.is_none_or(|(columns, _)| columns.is_multiple_of(BAND_ROWS))
                && end - self.scratch.bytes <= MAX_BAND_BYTES + u64::from(BAND_ROWS) * LINE_BYTES
            {
                let is_written = matches!(stmt.op, Op::Store { .. });
                bands.push(Band {
                    tile,
                    is_written,
                    offset,
                    row_bytes,
                    row,
                });
                offset = end;
            }
        }
        self.scratch_bytes = self.scratch_bytes.max(offset);
        bands
    }

    /// Runs `rows`, which does the loop's rows from `first` on, with the buffers in place.
    pub(super) fn in_band(
        &mut self,
        bands: &[Band],
        first: Val,
        columns: u32,
        rows: impl FnOnce(&mut Self),
    ) {
        let exchange = |this: &mut Self, is_written: bool| {
            for &band in bands.iter().filter(|band| band.is_written == is_written) {
                this.pieces(columns, COLUMNS, &mut |this, column, _| {
                    this.exchange(band, first, column)
                });
            }
        };
        exchange(self, false);
        self.bands = bands.iter().map(|&band| (band, first)).collect();
        rows(self);
        self.bands.clear();
        exchange(self, true);
    }

    /// Where the lanes' elements are, if a buffer stands for the access.
    pub(super) fn banded(&mut self, access: &Access, lanes: Lanes) -> Option<Val> {
        let &(band, first) =
            (self.bands.iter()).find(|(band, _)| Memory::Tile(band.tile) == access.memory)?;
        let row = self.f.binary("sub", self.values[band.row], first);
        Some(self.in_buffer(band, row, lanes.index?.1))
    }

    fn in_buffer(&mut self, band: Band, row: Val, column: Val) -> Val {
        let down = self.f.binary_const("mul", row, band.row_bytes);
        let along = (self.f).binary_const("mul", column, self.kernel.tiles[band.tile].ty.bytes());
        let start = self.f.offset(self.memory, Val::i64(band.offset));
        let start = self.f.offset(start, down);
        self.f.offset(start, along)
    }

    /// Moves four columns of a band between its buffer and its tile.
    fn exchange(&mut self, band: Band, first: Val, column: Val) {
        let ty = self.kernel.tiles[band.tile].ty;
        let (element, align) = (self.f.memory_type(ty), ty.bytes());
        let in_tile = [0u32, 1, 2, 3].map(|at| {
            let column = self.f.binary_const("add", column, at);
            self.in_tile(band.tile, &[column, first])
        });
        let in_buffer = [0, 1, 2, 3]
            .map(|row| [row, row + 4].map(|row| self.in_buffer(band, Val::i64(row), column)));
        if band.is_written {
            let rows = in_buffer.map(|halves| {
                let halves = halves.map(|half| self.f.load(element.times(COLUMNS), half, align));
                self.f.shuffle(halves, &[0, 1, 2, 3, 4, 5, 6, 7])
            });
            for (vector, pointer) in self.transpose_halves(rows).into_iter().zip(in_tile) {
                self.f.store(vector, pointer, align);
            }
        } else {
            let columns =
                in_tile.map(|pointer| self.f.load(element.times(BAND_ROWS), pointer, align));
            for (vector, halves) in self.transpose_halves(columns).into_iter().zip(in_buffer) {
                for (lane, pointer) in [0, COLUMNS].into_iter().zip(halves) {
                    let half = self.f.part(vector, lane, COLUMNS);
                    self.f.store(half, pointer, align);
                }
            }
        }
    }

    /// Transposes the 4 × 4 block in the vectors' low halves, and that in their high halves. No
    /// element crosses between halves, which is slow on x86.
    fn transpose_halves(&mut self, [a, b, c, d]: [Val; 4]) -> [Val; 4] {
        const SINGLES: [[u32; 8]; 2] = [[0, 8, 1, 9, 4, 12, 5, 13], [2, 10, 3, 11, 6, 14, 7, 15]];
        const PAIRS: [[u32; 8]; 2] = [[0, 1, 8, 9, 4, 5, 12, 13], [2, 3, 10, 11, 6, 7, 14, 15]];
        let woven = SINGLES.map(|lanes| [[a, b], [c, d]].map(|pair| self.f.shuffle(pair, &lanes)));
        [0, 1, 2, 3].map(|at| self.f.shuffle(woven[at / 2], &PAIRS[at % 2]))
    }
}
