//! What makes a product exact where its instruction alone is not.

use crate::ir::{BinaryOp, Builder, CompareOp, Schedule, Scope, TileId, Type, Value};

/// The products of `bf16`s of at least this size, and all their sums, are multiples of the least
/// normal `f32`. It is 2⁻⁵⁶.
const LEAST_SAFE_BF16: u64 = (127 - 56) << 7;

/// A tile with a number for each row of `tile`. `total` gets a way to read that row, and its length.
fn note_rows(
    b: &mut Builder,
    tile: TileId,
    total: impl FnOnce(&mut Builder, &dyn Fn(&mut Builder, Value) -> Value, u32) -> Value,
) -> TileId {
    let shape = b.kernel.tiles[tile].shape.clone();
    let notes = b.tile("notes", Type::I32, &shape[..1], Scope::Shared);
    b.parallel(&shape[..1], |b, row| {
        let note = total(b, &|b, k| b.get(tile, &[row[0], k]), shape[1]);
        b.set(notes, row, note);
    });
    notes
}

/// Combines `term` of each of `0..count` into `first`.
fn fold(
    b: &mut Builder,
    op: BinaryOp,
    first: Value,
    count: u32,
    term: impl FnOnce(&mut Builder, Value) -> Value,
) -> Value {
    let all = b.index(0u32)..b.index(count);
    b.repeat(all, Schedule::Serial, &[first], |b, at, so_far| {
        let term = term(b, at);
        vec![b.binary(op, so_far[0], term)]
    })[0]
}

/// For each row of `a`, what undoes adding `bias` to the elements of `b`.
pub fn note_biases(b: &mut Builder, a: TileId, bias: u64) -> TileId {
    note_rows(b, a, |b, element, depth| {
        let zero = b.constant(Type::I32, 0);
        let sum = fold(b, BinaryOp::Add, zero, depth, |b, k| {
            let element = element(b, k);
            b.cast(element, Type::I32)
        });
        b.binary_const(BinaryOp::Mul, sum, bias.wrapping_neg())
    })
}

/// For each row of `a`, whether it or `panels` holds a number so small that a sum might be subnormal.
pub fn note_small_numbers(b: &mut Builder, a: TileId, panels: TileId, columns: u32) -> TileId {
    // Subtracting one puts zeros last.
    let size = |b: &mut Builder, element: Value| {
        let bits = b.bitcast(element, Type::U16);
        let magnitude = b.binary_const(BinaryOp::And, bits, 0x7FFFu16);
        b.binary_const(BinaryOp::Sub, magnitude, 1u16)
    };
    let (shape, none) = (
        b.kernel.tiles[panels].shape.clone(),
        b.constant(Type::U16, u64::MAX),
    );
    let (whole, rest) = (columns / shape[2], columns % shape[2]);
    let least = [(0..whole, shape[2]), (whole..whole + 1, rest)]
        .into_iter()
        .fold(none, |least, (some, width)| {
            let some = b.index(some.start)..b.index(some.end);
            b.repeat(some, Schedule::Serial, &[least], |b, panel, least| {
                let steps = b.index(0u32)..b.index(shape[1]);
                b.repeat(steps, Schedule::Serial, least, |b, step, least| {
                    vec![fold(b, BinaryOp::Min, least[0], 2 * width, |b, at| {
                        let [column, half] =
                            [BinaryOp::Div, BinaryOp::Rem].map(|op| b.binary_const(op, at, 2u32));
                        let element = b.get(panels, &[panel, step, column, half]);
                        size(b, element)
                    })]
                })
            })[0]
        });
    note_rows(b, a, |b, element, depth| {
        let least = fold(b, BinaryOp::Min, least, depth, |b, k| {
            let element = element(b, k);
            size(b, element)
        });
        let safe = b.constant(Type::U16, LEAST_SAFE_BF16 - 1);
        let is_small = b.compare(CompareOp::Lt, least, safe);
        b.cast(is_small, Type::I32)
    })
}
