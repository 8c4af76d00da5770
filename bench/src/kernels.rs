//! The kernels that are timed, besides the quickstart's. Their tiles suit a 512 KiB second cache.

use tile_runtime::lang::*;

#[device]
fn multiply<const BM: usize, const BN: usize, const BK: usize>(
    [a, b]: [&Tensor<f32>; 2],
    c: &mut Tensor<f32>,
    [row, column, k]: [usize; 3],
) {
    let mut a_tile = shared::<f32>([BM, BK]);
    let mut b_tile = shared::<f32>([BK, BN]);
    let mut acc = fragment::<f32>([BM, BN]);
    for step in pipelined(0..k.div_ceil(BK), 2) {
        copy(a.at([row, step * BK]), &mut a_tile);
        copy(b.at([step * BK, column]), &mut b_tile);
        gemm(&a_tile, &b_tile, &mut acc);
    }
    copy(&acc, c.at_mut([row, column]));
}

/// The quickstart's product, with tiles for large matrices.
#[kernel]
pub fn large_product(
    #[shape(m, k)] a: &Tensor<f32>,
    #[shape(k, n)] b: &Tensor<f32>,
    #[shape(m, n)] c: &mut Tensor<f32>,
) {
    for [bx, by] in grid([n.div_ceil(512), m.div_ceil(516)]) {
        multiply::<516, 512, 128>([a, b], c, [by * 516, bx * 512, k]);
    }
}

/// The same, with tiles for small matrices.
#[kernel]
pub fn small_product(
    #[shape(m, k)] a: &Tensor<f32>,
    #[shape(k, n)] b: &Tensor<f32>,
    #[shape(m, n)] c: &mut Tensor<f32>,
) {
    for [bx, by] in grid([n.div_ceil(128), m.div_ceil(256)]) {
        multiply::<256, 128, 256>([a, b], c, [by * 256, bx * 128, k]);
    }
}

/// The same, with tiles for a few long rows.
#[kernel]
pub fn flat_product(
    #[shape(m, k)] a: &Tensor<f32>,
    #[shape(k, n)] b: &Tensor<f32>,
    #[shape(m, n)] c: &mut Tensor<f32>,
) {
    for [bx, by] in grid([n.div_ceil(1024), m.div_ceil(16)]) {
        multiply::<16, 1024, 32>([a, b], c, [by * 16, bx * 1024, k]);
    }
}

const HEAD: usize = 64;

/// Attention with no mask but the end of the sequence.
#[kernel(types(T = [f16, f32]), config(BM = 1024, BN = 256))]
pub fn attention<T: Float, const BM: usize, const BN: usize>(
    #[shape(heads, seq, HEAD)] q: &Tensor<T>,
    #[shape(heads, seq, HEAD)] k: &Tensor<T>,
    #[shape(heads, seq, HEAD)] v: &Tensor<T>,
    #[shape(heads, seq, HEAD)] out: &mut Tensor<T>,
) {
    let scale = std::f32::consts::LOG2_E / (HEAD as f32).sqrt();
    for [block, head] in grid([seq.div_ceil(BM), heads]) {
        let mut q_tile = shared::<T>([BM, HEAD]);
        let mut k_tile = shared::<T>([BN, HEAD]);
        let mut v_tile = shared::<T>([BN, HEAD]);
        let mut acc = fragment::<f32>([BM, HEAD]);
        let [mut part, mut peak, mut decay, mut total] = [
            fragment::<f32>([BM]),
            fragment([BM]),
            fragment([BM]),
            fragment([BM]),
        ];
        fill(&mut peak, f32::MIN);
        copy(q.at([head, block * BM, 0]), &mut q_tile);
        for step in pipelined(0..seq.div_ceil(BN), 2) {
            let mut scores = fragment::<f32>([BM, BN]);
            copy(k.at([head, step * BN, 0]), &mut k_tile);
            copy(v.at([head, step * BN, 0]), &mut v_tile);
            gemm(&q_tile, k_tile.t(), &mut scores);
            if (step + 1) * BN > seq {
                for [i, j] in parallel([BM, BN]) {
                    if step * BN + j >= seq {
                        scores[[i, j]] = f32::NEG_INFINITY;
                    }
                }
            }
            reduce_max(&scores, &mut part, 1);
            for [i] in parallel([BM]) {
                let next = peak[[i]].max(part[[i]] * scale);
                decay[[i]] = (peak[[i]] - next).exp2();
                peak[[i]] = next;
            }
            for [i, j] in parallel([BM, BN]) {
                scores[[i, j]] = (scores[[i, j]] * scale - peak[[i]]).exp2();
            }
            reduce_sum(&scores, &mut part, 1);
            for [i] in parallel([BM]) {
                total[[i]] = total[[i]] * decay[[i]] + part[[i]];
            }
            for [i, j] in parallel([BM, HEAD]) {
                acc[[i, j]] *= decay[[i]];
            }
            gemm(&scores, &v_tile, &mut acc);
        }
        for [i, j] in parallel([BM, HEAD]) {
            acc[[i, j]] /= total[[i]];
        }
        copy(&acc, out.at_mut([head, block * BM, 0]));
    }
}

/// The longest row that `softmax` takes.
const ROW: usize = 4096;

/// Softmax over rows that fit one tile.
#[kernel]
pub fn softmax(#[shape(rows, cols)] x: &Tensor<f32>, #[shape(rows, cols)] y: &mut Tensor<f32>) {
    assert!(cols <= ROW);
    for [row] in grid([rows]) {
        let (mut tile, mut result) = (fragment::<f32>([ROW]), fragment::<f32>([1]));
        copy(x.at([row, 0]).pad(f32::NEG_INFINITY), &mut tile);
        reduce_max(&tile, &mut result, 0);
        let peak = result[[0]];
        for [j] in parallel([ROW]) {
            tile[[j]] = (tile[[j]] - peak).exp();
        }
        reduce_sum(&tile, &mut result, 0);
        let scale = result[[0]].recip();
        for [j] in parallel([ROW]) {
            y[[row, j]] = tile[[j]] * scale;
        }
    }
}

/// Layer norm with both moments from one pass. They are taken about the first element, so a large
/// mean costs no accuracy.
#[kernel(config(BN = 256))]
pub fn layer_norm<const BN: usize>(
    #[shape(rows, cols)] x: &Tensor<f32>,
    #[shape(cols)] weight: &Tensor<f32>,
    #[shape(cols)] bias: &Tensor<f32>,
    #[shape(rows, cols)] y: &mut Tensor<f32>,
) {
    for [row] in grid([rows]) {
        let (mut sums, mut squares, mut total) = (
            fragment::<f32>([BN]),
            fragment::<f32>([BN]),
            fragment::<f32>([1]),
        );
        let shift = x[[row, 0]];
        for step in 0..cols.div_ceil(BN) {
            for [j] in parallel([BN]) {
                if step * BN + j < cols {
                    let d = x[[row, step * BN + j]] - shift;
                    sums[[j]] += d;
                    squares[[j]] += d * d;
                }
            }
        }
        reduce_sum(&sums, &mut total, 0);
        let offset = total[[0]] / cols as f32;
        reduce_sum(&squares, &mut total, 0);
        let scale = (total[[0]] / cols as f32 - offset * offset + 1e-5).rsqrt();
        let mean = shift + offset;
        for [j] in parallel([cols]) {
            y[[row, j]] = (x[[row, j]] - mean) * scale * weight[[j]] + bias[[j]];
        }
    }
}

/// As little work as a block can do.
#[kernel]
pub fn increment(#[shape(16)] y: &mut Tensor<f32>) {
    for [_] in grid([1]) {
        for [i] in parallel([16]) {
            y[[i]] += 1.0;
        }
    }
}
