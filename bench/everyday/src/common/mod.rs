//! The small steps of running a model.

// Kept as they were first written.
#[rustfmt::skip]
mod kernels;

use crate::race::{Bench, Outcome, case, rows};

const N: usize = 1 << 17;

fn data<T>(len: usize, make: impl Fn(u32) -> T) -> Vec<T> {
    (1..=len as u32)
        .map(|at| make(at.wrapping_mul(2654435761) >> 12))
        .collect()
}

fn floats(len: usize) -> Vec<f32> {
    data(len, |r| (r % 1000) as f32 / 500.0 + 0.1)
}

pub fn run(bench: &mut Bench) -> Outcome {
    let (x, cos, sin) = (floats(N), floats(4096), floats(4097)[1..].to_vec());
    case!(bench, rope(x [64, 16, 128], cos [64, 64], sin [64, 64]) -> f32, [64, 16, 128]; |first, y| {
        for (row, (y, x)) in y.chunks_exact_mut(128).zip(rows(x, first * 16, 128)).enumerate() {
            let at = (first + row / 16) * 64;
            let angles = cos[at..].iter().zip(&sin[at..]);
            for ((y, x), (c, s)) in y.chunks_exact_mut(2).zip(x.chunks_exact(2)).zip(angles) {
                (y[0], y[1]) = (x[0] * c - x[1] * s, x[0] * s + x[1] * c);
            }
        }
    });

    case!(bench, negate(x [2, 8, 64, 128]) -> f32, [2, 8, 64, 128]; |first, y| {
        for (y, x) in y.iter_mut().zip(&x[first * N / 2..]) {
            *y = -x;
        }
    });

    let rgb = data(3 * 512 * 512, |r| r as u8);
    case!(bench, grey(rgb [512, 512, 3]) -> u8, [512, 512]; |first, y| {
        for (y, p) in y.iter_mut().zip(rows(rgb, first * 512, 3)) {
            *y = ((77 * p[0] as u32 + 150 * p[1] as u32 + 29 * p[2] as u32) >> 8) as u8;
        }
    });

    let x = floats(258 * 514);
    case!(bench, stencil(x [258, 514]) -> f32, [256, 512]; |first, y| {
        for (r, y) in y.chunks_exact_mut(512).enumerate() {
            let [up, row, down] = [0, 1, 2].map(|i| &x[(first + r + i) * 514..][..514]);
            for c in 0..512 {
                y[c] = up[c + 1] + down[c + 1] + row[c] + row[c + 2] - 4.0 * row[c + 1];
            }
        }
    });

    let x = data(4 * N, |r| r as u8);
    case!(bench, histogram(x [4 * N]) -> u32, [32, 256]; |first, y| {
        for (y, x) in y.chunks_exact_mut(256).zip(rows(x, first, 16384)) {
            y.fill(0);
            for &value in x {
                y[value as usize] += 1;
            }
        }
    });

    let (x, bias) = (floats(6 * N / 4), floats(6));
    case!(bench, add_bias(x [N / 4, 6], bias [6]) -> f32, [N / 4, 6]; |first, y| {
        let bias: [f32; 6] = bias.try_into().expect("there are six");
        for (y, x) in y.chunks_exact_mut(6).zip(rows(x, first, 6)) {
            for j in 0..6 {
                y[j] = x[j] + bias[j];
            }
        }
    });

    let (w, x) = (
        data(256 * 4096, |r| r as i8),
        data(4096, |r| (r >> 3) as i8),
    );
    let (w_scales, x_scales) = (
        floats(256 * 128),
        data(128, |r| (r % 7 + 1) as f32 / 4096.0),
    );
    case!(bench, q8_matvec(w [256, 128, 32], w_scales [256, 128], x [128, 32], x_scales [128]) -> f32, [256]; |first, y| {
        for ((y, w), w_scales) in y.iter_mut().zip(rows(w, first, 4096)).zip(rows(w_scales, first, 128)) {
            let dots = w.chunks_exact(32).zip(x.chunks_exact(32)).map(|(w, x)| {
                w.iter().zip(x).map(|(&a, &b)| a as i32 * b as i32).sum::<i32>()
            });
            *y = dots.zip(w_scales).zip(x_scales).map(|((dot, a), b)| dot as f32 * a * b).sum();
        }
    });

    let (w, scales) = (data(N / 2, |r| r as u8), floats(N / 32));
    case!(bench, unpack_nibbles(w [N / 32, 16], scales [N / 32]) -> f32, [N / 32, 32]; |first, y| {
        for ((y, w), scale) in y.chunks_exact_mut(32).zip(rows(w, first, 16)).zip(&scales[first..]) {
            for j in 0..16 {
                (y[j], y[j + 16]) = (((w[j] & 15) as f32 - 8.0) * scale, ((w[j] >> 4) as f32 - 8.0) * scale);
            }
        }
    });
    Ok(())
}
