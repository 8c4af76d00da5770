//! The gradients of attention, for heads of size 64. Run [`attention_statistics`] first.

use tile_runtime::lang::*;

use crate::online_softmax::{absorb, score_scale};

const DIM: usize = 64;

/// For each query, `stats[head, 0]` gets the base-2 logarithm of its softmax's denominator, and
/// `stats[head, 1]` the dot product of its output and that output's gradient.
#[kernel(config(BM = 64, BN = 64), config(arch = "amd", threads = 256))]
pub fn attention_statistics<const BM: usize, const BN: usize>(
    #[shape(heads, seq, DIM)] q: &Tensor<f16>,
    #[shape(heads, seq, DIM)] k: &Tensor<f16>,
    #[shape(heads, seq, DIM)] out: &Tensor<f16>,
    #[shape(heads, seq, DIM)] d_out: &Tensor<f16>,
    #[shape(heads, 2, seq)] stats: &mut Tensor<f32>,
    causal: bool,
) {
    for [block, head] in grid([seq.div_ceil(BM), heads]) {
        let first = block * BM;
        let mut q_tile = shared::<f16>([BM, DIM]);
        let mut k_tile = shared::<f16>([BN, DIM]);
        let mut peak = fragment::<f32>([BM]);
        let mut total = fragment::<f32>([BM]);
        fill(&mut peak, f32::MIN);
        copy(q.at([head, first, 0]), &mut q_tile);
        let end = if causal { seq.min(first + BM) } else { seq };
        for step in pipelined(0..end.div_ceil(BN), 2) {
            copy(k.at([head, step * BN, 0]), &mut k_tile);
            let mut scores = fragment::<f32>([BM, BN]);
            gemm(&q_tile, k_tile.t(), &mut scores);
            for [i, j] in parallel([BM, BN]) {
                let visible = sees(first + i, step * BN + j, seq, causal);
                let score = scores[[i, j]] * score_scale(DIM);
                scores[[i, j]] = if visible { score } else { f32::NEG_INFINITY };
            }
            absorb::<BM, BN>(&mut scores, &mut peak, &mut total);
        }
        for [i] in parallel([BM]) {
            stats[[head, 0, first + i]] = peak[[i]] + total[[i]].log2();
        }

        let mut products = fragment::<f32>([BM, DIM]);
        let mut dots = fragment::<f32>([BM]);
        for [i, j] in parallel([BM, DIM]) {
            let at = [head, first + i, j];
            products[[i, j]] = out[at].to_f32() * d_out[at].to_f32();
        }
        reduce_sum(&products, &mut dots, 1);
        copy(&dots, stats.at_mut([head, 1, first]));
    }
}

#[device]
fn sees(query: usize, key: usize, seq: usize, causal: bool) -> bool {
    key < seq && (!causal || key <= query)
}

/// Writes `dk` and `dv`, and adds to `dq`. A block owns a tile of keys and visits every query that
/// sees them, so only `dq` needs atomics. Scores are held as `[key, query]`.
#[kernel(
    config(KEYS = 64, QUERIES = 32),
    config(arch = "amd", threads = 256),
    config(arch = "gfx1100", QUERIES = 16)
)]
pub fn attention_backward<const KEYS: usize, const QUERIES: usize>(
    #[shape(heads, seq, DIM)] q: &Tensor<f16>,
    #[shape(heads, seq, DIM)] k: &Tensor<f16>,
    #[shape(heads, seq, DIM)] v: &Tensor<f16>,
    #[shape(heads, seq, DIM)] d_out: &Tensor<f16>,
    #[shape(heads, 2, seq)] stats: &Tensor<f32>,
    #[shape(heads, seq, DIM)] dq: &mut Tensor<f32>,
    #[shape(heads, seq, DIM)] dk: &mut Tensor<f16>,
    #[shape(heads, seq, DIM)] dv: &mut Tensor<f16>,
    causal: bool,
) {
    for [block, head] in grid([seq.div_ceil(KEYS), heads]) {
        let first_key = block * KEYS;
        let (mut k_tile, mut v_tile) = (shared::<f16>([KEYS, DIM]), shared::<f16>([KEYS, DIM]));
        let mut q_tile = shared::<f16>([QUERIES, DIM]);
        let mut d_out_tile = shared::<f16>([QUERIES, DIM]);
        let mut dk_sum = fragment::<f32>([KEYS, DIM]);
        let mut dv_sum = fragment::<f32>([KEYS, DIM]);
        copy(k.at([head, first_key, 0]), &mut k_tile);
        copy(v.at([head, first_key, 0]), &mut v_tile);

        let start = if causal { first_key / QUERIES } else { 0 };
        for step in pipelined(start..seq.div_ceil(QUERIES), 2) {
            let first = step * QUERIES;
            copy(q.at([head, first, 0]), &mut q_tile);
            copy(d_out.at([head, first, 0]), &mut d_out_tile);
            let mut scores = fragment::<f32>([KEYS, QUERIES]);
            let mut d_weights = fragment::<f32>([KEYS, QUERIES]);
            gemm(&k_tile, q_tile.t(), &mut scores);
            gemm(&v_tile, d_out_tile.t(), &mut d_weights);

            let mut weights = fragment::<f16>([KEYS, QUERIES]);
            let mut d_scores = shared::<f16>([KEYS, QUERIES]);
            for [i, j] in parallel([KEYS, QUERIES]) {
                let (log_total, dot) = (stats[[head, 0, first + j]], stats[[head, 1, first + j]]);
                let weight = match sees(first + j, first_key + i, seq, causal) {
                    true => (scores[[i, j]] * score_scale(DIM) - log_total).exp2(),
                    false => 0.0,
                };
                weights[[i, j]] = weight.cast();
                d_scores[[i, j]] =
                    (weight * (d_weights[[i, j]] - dot) / (DIM as f32).sqrt()).cast();
            }
            gemm(&weights, &d_out_tile, &mut dv_sum);
            gemm(&d_scores, &q_tile, &mut dk_sum);
            let mut dq_part = fragment::<f32>([QUERIES, DIM]);
            gemm(d_scores.t(), &k_tile, &mut dq_part);
            atomic_add(&dq_part, dq.at_mut([head, first, 0]));
        }
        copy(&dk_sum, dk.at_mut([head, first_key, 0]));
        copy(&dv_sum, dv.at_mut([head, first_key, 0]));
    }
}
