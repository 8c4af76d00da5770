//! Addresses in shared memory.

use super::index::Index;
use super::{Emitter, SHARED};
use crate::ir::TileId;
use crate::llvm::{Function, Ty, Val};

/// A pointer, and a constant that an instruction can add to it for nothing.
#[derive(Clone, Copy)]
pub struct Address {
    pub base: Val,
    pub offset: u32,
}

/// The quotient and the remainder by a power of two. The offset stays apart only if the parts are
/// `natural`, which those of a truncated index need not be.
fn cut(f: &mut Function, index: Index, natural: bool, divisor: u32) -> (Index, Index) {
    natural
        .then(|| index.divide(f, divisor.into()))
        .flatten()
        .unwrap_or_else(|| {
            let whole = index.value(f, Ty::I32);
            let parts = [
                f.binary_const("udiv", whole, divisor),
                f.binary_const("urem", whole, divisor),
            ];
            parts
                .map(|part| Index::opaque(part, false, u64::MAX))
                .into()
        })
}

impl Emitter<'_> {
    pub(super) fn shared_pointer(&mut self, tile: TileId, index: &[Index]) -> Val {
        let Address { base, offset } = self.shared_address(tile, index);
        self.f.offset(base, Val::i32(offset))
    }

    /// The address of an element. As much as can be goes in the constant, so that a thread's many
    /// accesses to a tile need few registers between them.
    pub(super) fn shared_address(&mut self, tile: TileId, index: &[Index]) -> Address {
        let (storage, f) = (&self.shared.tiles[&tile], &mut self.f);
        let mut row = Index::constant(0);
        for (index, &stride) in index.iter().zip(&storage.row_strides) {
            let part = index.truncated(f).scale(f, stride);
            row = row.add(f, part);
        }
        let mut column = index[storage.inner]
            .truncated(f)
            .scale(f, self.kernel.tiles[tile].ty.bytes());
        if storage.panel_rows > 0 {
            let (panel, within) = cut(f, column, index[storage.inner].is_narrow(), storage.pitch);
            let skipped = panel.scale(f, storage.panel_rows);
            (row, column) = (row.add(f, skipped), within);
        }
        if storage.joined > 1 {
            let (line, place) = cut(
                f,
                row,
                index.iter().all(|index| index.is_narrow()),
                storage.joined,
            );
            let skipped = place.scale(f, storage.pitch / storage.joined);
            (row, column) = (line, column.add(f, skipped));
        }
        let (rows, mut columns) = (row.dynamic(f), column.dynamic(f));
        let mut offset = column.offset as u32;

        if !storage.swizzle.is_empty() {
            // Where a constant shares no bit with the rest, adding it is an exclusive or, and so
            // commutes with the swizzle.
            let low = |bits: u32| u64::from((bits + 1).next_power_of_two() - 1);
            let deciding = low(storage
                .swizzle
                .iter()
                .fold(0, |bits, &(shift, mask)| bits | mask << shift >> 6));
            let (mut deciding_row, mut fixed_flips) = (rows, storage.flips(row.offset as u32));
            if row.bits & row.offset & deciding != 0 {
                (deciding_row, fixed_flips) =
                    (f.binary_const("add", rows, row.offset & deciding), 0);
            }
            let window = storage.flipped_bits();
            if column.bits & column.offset & low(window) != 0 {
                columns = f.binary_const("add", columns, column.offset & low(window));
                offset &= !(low(window) as u32);
            }
            for &(shift, mask) in &storage.swizzle {
                let scaled = f.binary_const("shl", deciding_row, 6u32);
                let shifted = f.binary_const("lshr", scaled, shift);
                let flips = f.binary_const("and", shifted, mask);
                columns = f.binary("xor", columns, flips);
            }
            columns = f.binary_const("xor", columns, offset & window ^ fixed_flips);
            offset &= !window;
        }
        let start = f.binary_const("mul", rows, storage.pitch);
        let mut dynamic = f.binary("add", start, columns);
        offset = offset.wrapping_add((row.offset as u32).wrapping_mul(storage.pitch));
        if let Some(constant) = dynamic.as_constant() {
            (dynamic, offset) = (
                Val::constant(Ty::I32, 0),
                offset.wrapping_add(constant as u32),
            );
        }
        let mut base = f.offset(Val::global(SHARED, "smem"), dynamic);
        if let Some(&buffer) = self.buffers.get(&tile) {
            let bytes = f.binary_const("mul", buffer, storage.buffer_bytes());
            base = f.offset(base, bytes);
        }
        Address {
            base,
            offset: offset.wrapping_add(storage.offset),
        }
    }
}
