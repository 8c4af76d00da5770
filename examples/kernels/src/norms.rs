//! Normalisation of rows. A block takes one row, and sums in `f32` whatever the elements are.

use tile_runtime::lang::*;

/// The mean over a row of `(x - centre)` to the power `POWER`.
#[device]
fn moment<T: Float, const BN: usize, const POWER: i32>(
    x: &Tensor<T>,
    [row, cols]: [usize; 2],
    centre: f32,
) -> f32 {
    let mut lanes = fragment::<f32>([BN]);
    let mut sum = fragment::<f32>([1]);
    for first in (0..cols).step_by(BN) {
        for [j] in parallel([BN]) {
            if first + j < cols {
                lanes[[j]] += (x[[row, first + j]].cast::<f32>() - centre).powi(POWER);
            }
        }
    }
    reduce_sum(&lanes, &mut sum, 0);
    sum[[0]] / cols as f32
}

/// `y = x / √(mean(x²) + epsilon) * weight`.
#[kernel(types(T = [bf16, f32]), config(BN = 1024), config(arch = "cpu", BN = 128))]
pub fn rms_norm<T: Float, const BN: usize>(
    #[shape(rows, cols)] x: &Tensor<T>,
    #[shape(cols)] weight: &Tensor<T>,
    #[shape(rows, cols)] y: &mut Tensor<T>,
    epsilon: f32,
) {
    for [row] in grid([rows]) {
        let scale = (moment::<T, BN, 2>(x, [row, cols], 0.0) + epsilon).rsqrt();
        for [j] in parallel([cols]) {
            y[[row, j]] = (x[[row, j]].cast::<f32>() * scale * weight[[j]].cast::<f32>()).cast();
        }
    }
}

/// `y = (x - mean) / √(variance + epsilon) * weight + bias`. The variance is taken about the mean,
/// so a large mean costs no accuracy.
#[kernel(config(BN = 512), config(arch = "cpu", BN = 128))]
pub fn layer_norm<const BN: usize>(
    #[shape(rows, cols)] x: &Tensor<f32>,
    #[shape(cols)] weight: &Tensor<f32>,
    #[shape(cols)] bias: &Tensor<f32>,
    #[shape(rows, cols)] y: &mut Tensor<f32>,
    epsilon: f32,
) {
    for [row] in grid([rows]) {
        let mean = moment::<f32, BN, 1>(x, [row, cols], 0.0);
        let scale = (moment::<f32, BN, 2>(x, [row, cols], mean) + epsilon).rsqrt();
        for [j] in parallel([cols]) {
            y[[row, j]] = (x[[row, j]] - mean) * scale * weight[[j]] + bias[[j]];
        }
    }
}
