//! Work on tiles that is too much to unroll.

use tile_runtime::lang::*;

/// `y[i, j] = sin x[i, j] + j × cos x[i, j]`.
#[kernel]
pub fn waves(#[shape(m, n)] x: &Tensor<f32>, #[shape(m, n)] y: &mut Tensor<f32>) {
    for [bx, by] in grid([n.div_ceil(128), m.div_ceil(64)]) {
        let mut t = fragment::<f32>([64, 128]);
        copy(x.at([by * 64, bx * 128]), &mut t);
        for [i, j] in parallel([64, 128]) {
            t[[i, j]] = t[[i, j]].sin() + (bx * 128 + j) as f32 * t[[i, j]].cos();
        }
        copy(&t, y.at_mut([by * 64, bx * 128]));
    }
}

/// Takes each row's sum from its elements, in a fragment that no GPU has the registers for.
#[kernel(config(threads = 64))]
pub fn centre(#[shape(m, n)] x: &Tensor<i32>, #[shape(m, n)] y: &mut Tensor<i32>) {
    for [_] in grid([1]) {
        let mut t = fragment::<i32>([203, 190]);
        let mut sums = fragment::<i32>([203]);
        copy(x.at([0, 0]), &mut t);
        reduce_sum(&t, &mut sums, 1);
        for [i, j] in parallel([203, 190]) {
            y[[i, j]] = t[[i, j]] - sums[[i]];
        }
    }
}
