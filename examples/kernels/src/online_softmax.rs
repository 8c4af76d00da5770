//! What attention and decoding share: a softmax over keys that arrive a tile at a time.

use tile_runtime::lang::*;

/// What turns a dot product of length `dim` into the base-2 exponent of its weight.
#[device]
pub fn score_scale(dim: usize) -> f32 {
    std::f32::consts::LOG2_E / (dim as f32).sqrt()
}

/// Turns `scores` into weights relative to each row's highest score so far, `peak`, and adds
/// them to `total`. It returns the factor by which each row's earlier weights have shrunk.
#[device]
pub fn absorb<const BM: usize, const BN: usize>(
    scores: &mut Tile<f32>,
    peak: &mut Tile<f32>,
    total: &mut Tile<f32>,
) -> Tile<f32> {
    let mut part = fragment::<f32>([BM]);
    let mut decay = fragment::<f32>([BM]);
    reduce_max(scores, &mut part, 1);
    for [i] in parallel([BM]) {
        let next = peak[[i]].max(part[[i]]);
        decay[[i]] = (peak[[i]] - next).exp2();
        peak[[i]] = next;
    }
    for [i, j] in parallel([BM, BN]) {
        scores[[i, j]] = (scores[[i, j]] - peak[[i]]).exp2();
    }
    reduce_sum(scores, &mut part, 1);
    for [i] in parallel([BM]) {
        total[[i]] = total[[i]] * decay[[i]] + part[[i]];
    }
    decay
}
