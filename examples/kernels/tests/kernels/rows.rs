//! Kernels that work along rows.

use tile_runtime::bf16;

use crate::support::{self, Array, BF16, F32, dot, on_each_device};

const SHAPES: [[usize; 2]; 5] = [[3, 1291], [2, 1024], [5, 1], [0, 4], [2, 0]];
const EPSILON: f32 = 1e-3;
/// Squares about the mean are not exact. Adding 512 lanes in turn may round 512 times by half a unit,
/// and the square root halves that.
const VARIANCE_ERROR: f64 = 512.0 * f32::EPSILON as f64 / 4.0;

#[test]
fn rms_norm() {
    for shape @ [_, cols] in SHAPES {
        let (x, weight) = (Array::random(shape, 1), Array::random([cols], 2));
        let y = Array::from_fn(shape, |[i, j]| {
            let mean_square = dot(x.row([i, 0]), x.row([i, 0])) / cols as f64;
            x.at([i, j]) / (mean_square + f64::from(EPSILON)).sqrt() * weight.at([j])
        });
        on_each_device(|device| {
            let (mut narrow, mut wide) = (y.blank::<bf16>(device)?, y.blank::<f32>(device)?);
            kernels::rms_norm(&x.on(device)?, &weight.on(device)?, &mut narrow, EPSILON)?;
            kernels::rms_norm(&x.on(device)?, &weight.on(device)?, &mut wide, EPSILON)?;
            y.check(&narrow, BF16)?;
            y.check(&wide, F32)
        });
    }
}

#[test]
fn layer_norm() {
    for shape @ [_, cols] in SHAPES {
        let x = Array::random(shape, 1).map(|r| r + 8.0);
        let (weight, bias) = (Array::random([cols], 2), Array::random([cols], 3));
        let mean = Array::from_fn([shape[0]], |[i]| {
            x.row([i, 0]).iter().sum::<f64>() / cols as f64
        });
        let centred = Array::from_fn(shape, |[i, j]| x.at([i, j]) - mean.at([i]));
        let y = Array::from_fn(shape, |[i, j]| {
            let variance = dot(centred.row([i, 0]), centred.row([i, 0])) / cols as f64;
            centred.at([i, j]) / (variance + f64::from(EPSILON)).sqrt() * weight.at([j])
                + bias.at([j])
        });
        on_each_device(|device| {
            let (weight, bias, mut got) = (weight.on(device)?, bias.on(device)?, y.blank(device)?);
            kernels::layer_norm(&x.on(device)?, &weight, &bias, &mut got, EPSILON)?;
            y.check(&got, VARIANCE_ERROR)
        });
    }
}

#[test]
fn softmax() {
    for shape @ [rows, _] in SHAPES {
        // Far below zero, so that a padding of zeros would win and `exp` alone would underflow.
        let x = Array::random(shape, 1).map(|r| r * 8.0 - 200.0);
        let data = (0..rows)
            .flat_map(|i| support::softmax(x.row([i, 0])))
            .collect();
        let y = Array { shape, data };
        on_each_device(|device| {
            let mut got = y.blank(device)?;
            kernels::softmax(&x.on(device)?, &mut got)?;
            y.check(&got, 1e-7)
        });
    }
}

#[test]
fn top_k() {
    for [rows, cols, k] in [[7, 201, 20], [4, 256, 2], [5, 6, 6], [1, 1, 0]] {
        let x = Array::random([rows, cols], 1).map(|r| match r {
            ..-0.7 => f64::NAN,
            ..-0.4 => f64::NEG_INFINITY,
            _ => r - 2.0,
        });
        let ranked = x.map(|value| {
            if value.is_nan() {
                f64::NEG_INFINITY
            } else {
                value
            }
        });
        let columns = Array::from_fn([rows, k], |[i, rank]| {
            let mut order: Vec<usize> = (0..cols).collect();
            order.sort_by(|&a, &b| ranked.at([i, b]).total_cmp(&ranked.at([i, a])));
            order[rank] as f64
        });
        let values = Array::from_fn([rows, k], |[i, rank]| {
            ranked.at([i, columns.at([i, rank]) as usize])
        });
        on_each_device(|device| {
            let (mut got_values, mut got_columns) = (values.blank(device)?, columns.blank(device)?);
            kernels::top_k(&x.on(device)?, &mut got_values, &mut got_columns)?;
            values.check(&got_values, 0.0)?;
            columns.check(&got_columns, 0.0)
        });
    }
}

#[test]
fn transpose() {
    for [rows, cols] in [[65, 131], [64, 32], [1, 1], [0, 3]] {
        let x = Array::from_fn([rows, cols], |[i, j]| (i * cols + j) as f64);
        let y = Array::from_fn([cols, rows], |[j, i]| x.at([i, j]));
        on_each_device(|device| {
            let mut got = y.blank(device)?;
            kernels::transpose(&x.on(device)?, &mut got)?;
            y.check(&got, 0.0)
        });
    }
}
