//! Edges, large tensors and atomics.

use tile_runtime::lang::*;

/// Shows the whole of each 8 × 32 tile of `x`, pad included, as five kinds of copy bring it.
#[kernel]
pub fn edges(
    #[shape(m, n)] x: &Tensor<f32>,
    #[shape(5, rows, columns)] seen: &mut Tensor<f32>,
    #[shape(m, n)] doubled: &mut Tensor<f32>,
) {
    for [bx, by] in grid([columns / 32, rows / 8]) {
        let (top, left) = (by * 8, bx * 32);
        let mut staged = shared::<f32>([8, 32]);
        let mut padded = shared::<f32>([8, 32]);
        let mut held = fragment::<f32>([8, 32]);
        let mut narrowed = shared::<f16>([8, 32]);
        for step in pipelined(0..2usize, 2) {
            copy(x.at([top, left * step]), &mut staged);
            copy(x.at([top, left * step]).pad(-1.0), &mut padded);
            copy(&staged, seen.at_mut([0, top, left]));
            copy(&padded, seen.at_mut([1, top, left]));
        }
        copy(x.at([top, left]).pad(f32::NEG_INFINITY), &mut held);
        copy(&held, seen.at_mut([2, top, left]));
        copy(x.at([top, left]).pad(-3.0), &mut narrowed);
        copy(&narrowed, seen.at_mut([3, top, left]));
        let halo = [top.wrapping_sub(1), left.wrapping_sub(1)];
        copy(x.at(halo).pad(-4.0), &mut held);
        copy(&held, seen.at_mut([4, top, left]));
        for [i, j] in parallel([8, 32]) {
            doubled[[top + i, left + j]] = 2.0 * x[[top + i, left + j]];
        }
    }
}

/// Block `b` adds `b + 1` to a 2 × 64 box at row `starts[b]`, and block 0 marks two constant rows.
#[kernel]
pub fn far_rows(#[shape(count)] starts: &Tensor<usize>, #[shape(m, n)] big: &mut Tensor<u8>) {
    for [b] in grid([count]) {
        let mut tile = fragment::<u8>([2, 64]);
        let origin = [starts[[b]], n - 64];
        copy(big.at(origin), &mut tile);
        for [i, j] in parallel([2, 64]) {
            tile[[i, j]] += b as u8 + 1;
        }
        copy(&tile, big.at_mut(origin));
        if b == 0 {
            big[[(1 << 15) + 2, 5]] = 77;
            big[[(1 << 16) + 2, 5]] = 78;
        }
    }
}

/// As [`far_rows`], where the index itself passes 2³².
#[kernel]
pub fn far_elements(#[shape(count)] starts: &Tensor<usize>, #[shape(n)] big: &mut Tensor<u8>) {
    for [b] in grid([count]) {
        for [i] in parallel([64]) {
            big[[starts[[b]] + i]] += b as u8 + 1;
        }
        if b == 0 {
            big[[(1 << 32) + 100]] = 79;
        }
    }
}

/// Each of three blocks combines `x` into windows that start `shift` columns in, adds its row sums
/// to `rows`, and counts itself in the last of them.
#[kernel]
pub fn atomics(
    #[shape(4, 64)] x: &Tensor<f32>,
    #[shape(4, n)] singles: &mut Tensor<f32>,
    #[shape(4, n)] halves: &mut Tensor<f16>,
    #[shape(4, n)] brains: &mut Tensor<bf16>,
    #[shape(4, n)] highest: &mut Tensor<f32>,
    #[shape(4, n)] lowest: &mut Tensor<i64>,
    #[shape(5)] rows: &mut Tensor<i32>,
    shift: usize,
) {
    for [_] in grid([3]) {
        let mut tile = fragment::<f32>([4, 64]);
        let mut sums = fragment::<f32>([4]);
        copy(x.at([0, 0]), &mut tile);
        atomic_add(&tile, singles.at_mut([0, shift]));
        atomic_add(&tile, halves.at_mut([0, 2 * shift]));
        atomic_add(&tile, brains.at_mut([0, 0]));
        atomic_max(&tile, highest.at_mut([0, shift]));
        atomic_min(&tile, lowest.at_mut([0, shift]));
        // Many threads hold each sum.
        reduce_sum(&tile, &mut sums, 1);
        atomic_add(&sums, rows.at_mut([0]));
        rows.atomic_add([4], 1);
    }
}
