//! Loops that a CPU gives lanes in some other way than along a row.

use tile_runtime::lang::*;

/// Channels that take turns, reversed, clamped and wrapped neighbours, and the digits of an index.
#[kernel]
pub fn neighbours(
    #[shape(h, w, 3)] x: &Tensor<u8>,
    #[shape(h, w, 2)] pairs: &mut Tensor<i16>,
    #[shape(h, 3, w)] y: &mut Tensor<i32>,
) {
    for [r] in grid([h]) {
        for [c] in parallel([w]) {
            pairs[[r, c, 1]] = x[[r, c, 0]] as i16 - x[[r, c, 2]] as i16;
            pairs[[r, c, 0]] = (77 * x[[r, c, 1]] as u32 / 3) as i16;
        }
        for [c] in parallel([w]) {
            let (left, right) = ((c as i32 - 1).max(0) as usize, (c + 1) % w);
            y[[r, 0, c]] = x[[r, left, 0]] as i32 * 256 + x[[r, right, 1]] as i32;
        }
        for [c] in parallel([w]) {
            y[[r, 1, c]] = x[[r, w - 1 - c, 2]] as i32;
            y[[r, 2, c]] = x[[r, c / 2, c % 2]] as i32;
        }
    }
}

/// An `unravel`led index, and a short last axis.
#[kernel]
pub fn flat(
    #[shape(a, b, 6)] x: &Tensor<i32>,
    #[shape(6)] bias: &Tensor<i32>,
    #[shape(a, b, 6)] y: &mut Tensor<i32>,
    #[shape(a * b, 6)] z: &mut Tensor<i32>,
) {
    for [p] in grid([(a * b).div_ceil(32)]) {
        for [j] in parallel([32 * 6]) {
            let at = unravel(p * 32 * 6 + j, [a, b, 6]);
            y[at] = -x[at];
        }
        for [i, j] in parallel([32, 6]) {
            z[[p * 32 + i, j]] += bias[[j]];
        }
    }
}

/// Blocks with no `parallel`: sums of products of bytes and of words, an extreme, and a look-up.
#[kernel]
pub fn inner_sums(
    #[shape(rows, n)] a: &Tensor<i8>,
    #[shape(n)] b: &Tensor<i8>,
    #[shape(200)] table: &Tensor<u8>,
    #[shape(rows, 4)] y: &mut Tensor<i32>,
    #[shape(rows, n)] found: &mut Tensor<u8>,
) {
    for [row] in grid([rows]) {
        let (mut signed, mut mixed, mut words, mut most) = (0, 0, 0i32, i8::MIN);
        for k in 0..n {
            let (x, w) = (a[[row, k]] as i32, b[[k]] as i32);
            signed += x * w;
            mixed += (x & 15) * w;
            words = words.wrapping_add((x << 8) * (w << 8));
        }
        for k in 0..n {
            most = most.max(a[[row, k]]);
            found[[row, k]] = table[[a[[row, k]] as u8 as usize]];
        }
        (y[[row, 0]], y[[row, 1]], y[[row, 2]], y[[row, 3]]) = (signed, mixed, words, most as i32);
    }
}

/// `x · wᵀ` for weights of two bits, whichever number of rows there is.
#[kernel]
pub fn unpacked(
    #[shape(m, k)] x: &Tensor<i8>,
    #[shape(n, k.div_ceil(4))] w: &Tensor<i2x4>,
    #[shape(m, n)] y: &mut Tensor<i32>,
) {
    for [bx, by] in grid([n.div_ceil(32), m.div_ceil(16)]) {
        let (mut x_tile, mut w_tile) = (shared::<i8>([16, 64]), shared::<i8>([32, 64]));
        let mut acc = fragment::<i32>([16, 32]);
        for step in 0..k.div_ceil(64) {
            copy(x.at([by * 16, step * 64]), &mut x_tile);
            for [i, j] in parallel([32, 64]) {
                w_tile[[i, j]] = w[[bx * 32 + i, step * 16 + j / 4]].lane(j);
            }
            gemm(&x_tile, w_tile.t(), &mut acc);
        }
        copy(&acc, y.at_mut([by * 16, bx * 32]));
    }
}

/// A product of `bf16`s, which one instruction would get wrong where they are tiny.
#[kernel]
pub fn pairs(
    #[shape(16, 32)] a: &Tensor<bf16>,
    #[shape(32, 16)] b: &Tensor<bf16>,
    #[shape(16, 16)] y: &mut Tensor<f32>,
) {
    for [_] in grid([1]) {
        let (mut a_tile, mut b_tile) = (shared::<bf16>([16, 32]), shared::<bf16>([32, 16]));
        let mut acc = fragment::<f32>([16, 16]);
        copy(a.at([0, 0]), &mut a_tile);
        copy(b.at([0, 0]), &mut b_tile);
        gemm(&a_tile, &b_tile, &mut acc);
        copy(&acc, y.at_mut([0, 0]));
    }
}

/// Atomics that may be combined first: many on a few bins, some of them out of bounds, and all of a
/// loop's on one element. `most` gets none from a block with no `0xFF`.
#[kernel]
pub fn tallies(
    #[shape(n)] x: &Tensor<u8>,
    #[shape(rows, 12)] bins: &mut Tensor<i32>,
    #[shape(1)] sum: &mut Tensor<u32>,
    #[shape(n.div_ceil(512))] most: &mut Tensor<f32>,
) {
    for [block] in grid([n.div_ceil(512)]) {
        for [j] in parallel([512]) {
            let byte = x[[block * 512 + j]] as usize;
            if block * 512 + j < n {
                bins.atomic_add([byte / 16, byte % 16], 1);
            }
        }
        for [j] in parallel([512]) {
            let byte = x[[block * 512 + j]];
            sum.atomic_add([0], byte as u32);
            if byte == 0xFF {
                most.atomic_max([block], -(j as f32) - 1.0);
            }
        }
    }
}

/// Each result depends on four bits of one byte, and on a byte that many share.
#[kernel]
pub fn scaled_codes(
    #[shape(n)] codes: &Tensor<u8>,
    #[shape(n.div_ceil(64))] scales: &Tensor<i8>,
    #[shape(n)] y: &mut Tensor<f32>,
) {
    for [block] in grid([n.div_ceil(64)]) {
        let scale = scales[[block]] as f32;
        for [j] in parallel([64]) {
            let code = (codes[[block * 64 + j]] >> 4) as f32;
            y[[block * 64 + j]] = ((code * scale).abs() + code).min(900.0) - scale;
        }
    }
}

/// Rows of a length that only a launch knows: walked in order, transposed, and clamped at their ends.
#[kernel]
pub fn open_rows(
    #[shape(h, w)] x: &Tensor<i16>,
    #[shape(h, w)] z: &Tensor<i16>,
    #[shape(h, w)] louder: &mut Tensor<i16>,
    #[shape(w, h)] turned: &mut Tensor<i16>,
    #[shape(h, w)] before: &mut Tensor<i16>,
) {
    for [_] in grid([1]) {
        for [r, c] in parallel([h, w]) {
            louder[[r, c]] = z[[r, c]].saturating_add(20_000);
        }
        for [r, c] in parallel([h, w]) {
            turned[[c, r]] = x[[r, c]].saturating_sub(20_000);
        }
        for [r, c] in parallel([h, w]) {
            before[[r, c]] = x[[r.saturating_sub(1), c.saturating_sub(2)]];
        }
    }
}

/// A block for each element, with the rows along the grid's first axis.
#[kernel]
pub fn remainders(#[shape(h, w)] x: &Tensor<u32>, #[shape(h, w)] y: &mut Tensor<u64>, by: usize) {
    for [r, c] in grid([h, w]) {
        let value = x[[r, c]] as usize;
        y[[r, c]] = (value % by + (value / by) * 3 + r) as u64;
    }
}

/// In each row, where the first zero is, and the last one before that.
#[kernel]
pub fn first_zeros(#[shape(rows, n)] x: &Tensor<u8>, #[shape(rows, 2)] y: &mut Tensor<u32>) {
    for [row] in grid([rows]) {
        let mut at = 0;
        while at < n && x[[row, at]] != 0 {
            at += 1;
        }
        let mut last = n;
        for k in 0..n {
            if x[[row, k]] == 0 {
                break;
            }
            if x[[row, k]] == 1 {
                last = k;
            }
        }
        (y[[row, 0]], y[[row, 1]]) = (at as u32, last as u32);
    }
}

/// The median of each five, from a tile with a margin, by sorting an array.
#[kernel]
pub fn medians(#[shape(h, w + 4)] x: &Tensor<u32>, #[shape(h, w)] y: &mut Tensor<u32>) {
    for [bx, by] in grid([w.div_ceil(32), h.div_ceil(2)]) {
        let mut tile = shared::<u32>([2, 36]);
        copy(x.at([by * 2, bx * 32]), &mut tile);
        for [i, j] in parallel([2, 32]) {
            let mut near = [0; 5];
            for at in 0..5 {
                near[at] = tile[[i, j + at]];
            }
            for sorted in 0..4 {
                for at in 0..4 - sorted {
                    let (a, b) = (near[at], near[at + 1]);
                    (near[at], near[at + 1]) = (a.min(b), a.max(b));
                }
            }
            y[[by * 2 + i, bx * 32 + j]] = near[2];
        }
    }
}
