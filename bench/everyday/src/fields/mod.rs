//! Kernels from fields other than machine learning.

mod kernels;

use fastrand::Rng;
use tile_runtime::bf16;

use crate::race::{Bench, Outcome, case, list, rows};

pub fn run(bench: &mut Bench) -> Outcome {
    let rng = &mut Rng::with_seed(1);
    images(bench, rng)?;
    sound(bench, rng)?;
    sparse_data_and_search(bench, rng)?;
    simulation(bench, rng)?;
    text_and_finance(bench, rng)
}

fn images(bench: &mut Bench, rng: &mut Rng) -> Outcome {
    const H: usize = 480;
    const W: usize = 640;

    let x = list((H + 2) * (W + 2), || rng.u8(..));
    case!(bench, box_blur(x [H + 2, W + 2]) -> u8, [H, W]; |first, y| {
        for (r, y) in y.chunks_exact_mut(W).enumerate() {
            let lines = [0, 1, 2].map(|dy| &x[(first + r + dy) * (W + 2)..][..W + 2]);
            for c in 0..W {
                let three = |line: &[u8]| line[c] as u16 + line[c + 1] as u16 + line[c + 2] as u16;
                y[c] = ((three(lines[0]) + three(lines[1]) + three(lines[2])) / 9) as u8;
            }
        }
    });

    let [top, under] = [(); 2].map(|()| list(H / 2 * W * 4, || rng.u8(..)));
    case!(bench, alpha_blend(top [H / 2, W, 4], under [H / 2, W, 4]) -> u8, [H / 2, W, 4]; |first, y| {
        let pixels = rows(top, first * W, 4).zip(rows(under, first * W, 4));
        for (y, (a, b)) in y.chunks_exact_mut(4).zip(pixels) {
            let alpha = a[3] as u16;
            for i in 0..4 {
                y[i] = ((a[i] as u16 * alpha + b[i] as u16 * (255 - alpha)) / 255) as u8;
            }
        }
    });

    const PLANE: usize = 224 * 224;
    let x = list(2 * PLANE * 3, || rng.u8(..));
    case!(bench, to_planes(x [2, 224, 224, 3]) -> f32, [2, 3, 224, 224]; |first, y| {
        for (y, x) in y.chunks_exact_mut(3 * PLANE).zip(rows(x, first, 3 * PLANE)) {
            for (at, pixel) in x.chunks_exact(3).enumerate() {
                for colour in 0..3 {
                    let value = pixel[colour] as f32;
                    y[colour * PLANE + at] = (value - kernels::MEANS[colour]) * kernels::SCALES[colour];
                }
            }
        }
    });

    let (x, curve) = (list(H * W, || rng.u8(..)), list(256, || rng.u8(..)));
    case!(bench, tone_curve(x [H * W], curve [256]) -> u8, [H * W]; |first, y| {
        let curve = &curve[..256];
        for (y, &x) in y.iter_mut().zip(&x[first..]) {
            *y = curve[x as usize];
        }
    });

    // A small turn, which stays inside the picture.
    let turned = |r: f32, c: f32| [0.9 * r + 0.1 * c + 0.3, 0.9 * c - 0.1 * r + 21.7];
    let places: Vec<f32> = (0..200 * 250)
        .flat_map(|at| turned((at / 250) as f32, (at % 250) as f32))
        .collect();
    let x = list(256 * 256, || rng.f32());
    case!(bench, warp(x [256, 256], places [200, 250, 2]) -> f32, [200, 250]; |first, y| {
        for (y, place) in y.iter_mut().zip(rows(places, first * 250, 2)) {
            let (v, u) = (place[0], place[1]);
            let corner = &x[v as usize * 256 + u as usize..][..258];
            let (down, across) = (v.fract(), u.fract());
            let upper = corner[0] * (1.0 - across) + corner[1] * across;
            let lower = corner[256] * (1.0 - across) + corner[257] * across;
            *y = upper * (1.0 - down) + lower * down;
        }
    });
    Ok(())
}

fn sound(bench: &mut Bench, rng: &mut Rng) -> Outcome {
    const SECOND: usize = 48_000;

    let (stereo, gain) = (list(6 * SECOND * 2, || rng.i16(..)), 181);
    case!(bench, mix_down(stereo [6 * SECOND, 2]; gain) -> i16, [6 * SECOND]; |first, y| {
        for (y, pair) in y.iter_mut().zip(rows(stereo, first, 2)) {
            *y = (((pair[0] as i32 + pair[1] as i32) * gain) >> 8).clamp(-32768, 32767) as i16;
        }
    });

    let [x, weights] = [SECOND + 30, 31].map(|len| list(len, || rng.f32() - 0.5));
    case!(bench, fir(x [SECOND + 30], weights [31]) -> f32, [SECOND]; |first, y| {
        // A tap at a time, since Rust may not reorder a sum of floats to vectorise it.
        for (piece, y) in y.chunks_mut(1024).enumerate() {
            y.fill(0.0);
            for (tap, weight) in weights.iter().enumerate() {
                for (y, x) in y.iter_mut().zip(&x[first + piece * 1024 + tap..]) {
                    *y += weight * x;
                }
            }
        }
    });

    let (x, rate) = (list(8 * 2000 * 8, || rng.f32() - 0.5), 0.1);
    case!(bench, low_pass(x [8, 2000, 8]; rate) -> f32, [8, 2000, 8]; |first, y| {
        for (y, x) in y.chunks_exact_mut(2000 * 8).zip(rows(x, first, 2000 * 8)) {
            let mut levels = [0.0f32; 8];
            for (y, x) in y.chunks_exact_mut(8).zip(x.chunks_exact(8)) {
                for (level, x) in levels.iter_mut().zip(x) {
                    *level += rate * (x - *level);
                }
                y.copy_from_slice(&levels);
            }
        }
    });

    let x = list(2000 * 480, || rng.i16(..));
    case!(bench, frame_peaks(x [2000, 480]) -> u16, [2000]; |first, y| {
        for (y, frame) in y.iter_mut().zip(rows(x, first, 480)) {
            *y = frame.iter().map(|sample| sample.unsigned_abs()).fold(0, u16::max);
        }
    });
    Ok(())
}

fn sparse_data_and_search(bench: &mut Bench, rng: &mut Rng) -> Outcome {
    const N: usize = 8000;

    let mut starts = vec![0];
    for row in 0..N {
        starts.push(starts[row] + rng.u32(0..24));
    }
    let entries = starts[N] as usize;
    let columns = list(entries, || rng.u32(..N as u32));
    let [values, x] = [entries, N].map(|len| list(len, || rng.f32() - 0.5));
    case!(bench, csr_matvec(starts [N + 1], columns [entries], values [entries], x [N]) -> f32, [N]; |first, y| {
        for (y, ends) in y.iter_mut().zip(starts[first..].windows(2)) {
            let row = ends[0] as usize..ends[1] as usize;
            let entries = values[row.clone()].iter().zip(&columns[row]);
            *y = entries.map(|(value, &column)| value * x[column as usize]).sum();
        }
    });

    let cells = list(16 * N, || rng.u32(..1000));
    let charges = list(16 * N, || rng.f32());
    case!(bench, deposit(cells [16, N], charges [16, N]) -> f32, [16, 1000]; |first, y| {
        let runs = rows(cells, first, N).zip(rows(charges, first, N));
        for (y, (cells, charges)) in y.chunks_exact_mut(1000).zip(runs) {
            y.fill(0.0);
            for (&cell, charge) in cells.iter().zip(charges) {
                y[cell as usize] += charge;
            }
        }
    });

    let [mut keys, queries] = [10_000, 2 * N].map(|len| list(len, || rng.u32(..100_000)));
    keys.sort_unstable();
    case!(bench, lower_bound(keys [10_000], queries [2 * N]) -> u32, [2 * N]; |first, y| {
        for (y, query) in y.iter_mut().zip(&queries[first..]) {
            *y = keys.partition_point(|key| key < query) as u32;
        }
    });

    let [codes, query] = [8 * N * 4, 4].map(|len| list(len, || rng.u64(..)));
    case!(bench, hamming(codes [8 * N, 4], query [4]) -> u32, [8 * N]; |first, y| {
        let query = &query[..4];
        for (y, code) in y.iter_mut().zip(rows(codes, first, 4)) {
            *y = code.iter().zip(query).map(|(a, b)| (a ^ b).count_ones()).sum();
        }
    });
    Ok(())
}

fn simulation(bench: &mut Bench, rng: &mut Rng) -> Outcome {
    let bodies = list(500 * 4, || rng.f32());
    case!(bench, gravity(bodies [500, 4]) -> f32, [500, 3]; |first, y| {
        for (y, own) in y.chunks_exact_mut(3).zip(rows(bodies, first, 4)) {
            let mut total = [0.0; 3];
            for other in bodies.chunks_exact(4) {
                let [dx, dy, dz] = [other[0] - own[0], other[1] - own[1], other[2] - own[2]];
                let squared = dx * dx + dy * dy + dz * dz + 0.01;
                let pull = other[3] / (squared * squared.sqrt());
                total = [total[0] + dx * pull, total[1] + dy * pull, total[2] + dz * pull];
            }
            y.copy_from_slice(&total);
        }
    });

    const SIDE: usize = 600;
    let x = list(SIDE * SIDE, || rng.bool() as u8);
    case!(bench, life(x [SIDE, SIDE]) -> u8, [SIDE, SIDE]; |first, y| {
        for (r, y) in (first..).zip(y.chunks_exact_mut(SIDE)) {
            let [up, row, down] = [r + SIDE - 1, r, r + 1].map(|r| &x[r % SIDE * SIDE..][..SIDE]);
            let next = |up: &[u8], row: &[u8], down: &[u8]| {
                let around = up[0] + up[1] + up[2] + down[0] + down[1] + down[2] + row[0] + row[2];
                ((around == 3) | ((around == 2) & (row[1] == 1))) as u8
            };
            let windows = up.windows(3).zip(row.windows(3)).zip(down.windows(3));
            for (y, ((up, row), down)) in y[1..].iter_mut().zip(windows) {
                *y = next(up, row, down);
            }
            for c in [0, SIDE - 1] {
                let wrapped = |line: &[u8]| [line[(c + SIDE - 1) % SIDE], line[c], line[(c + 1) % SIDE]];
                y[c] = next(&wrapped(up), &wrapped(row), &wrapped(down));
            }
        }
    });

    // The picture is symmetric, so its halves are equal work.
    let (step, limit) = (0.02, 64);
    case!(bench, mandelbrot(; step, limit) -> u16, [100, 150]; |first, counts| {
        for (r, counts) in (first..).zip(counts.chunks_exact_mut(150)) {
            for (c, out) in counts.iter_mut().enumerate() {
                let (cx, cy) = ((c as f32).mul_add(step, -2.0), (r as f32).mul_add(step, -1.0));
                let (mut x, mut y, mut count) = (0.0f32, 0.0f32, 0);
                while count < limit && x.mul_add(x, y * y) <= 4.0 {
                    (x, y) = (x.mul_add(x, y.mul_add(-y, cx)), (x + x).mul_add(y, cy));
                    count += 1;
                }
                *out = count;
            }
        }
    });
    Ok(())
}

fn text_and_finance(bench: &mut Bench, rng: &mut Rng) -> Outcome {
    let text = list(1_000_000, || rng.u8(b' '..=b'~'));
    case!(bench, upper_case(text [1_000_000]) -> u8, [1_000_000]; |first, y| {
        for (y, letter) in y.iter_mut().zip(&text[first..]) {
            *y = letter.to_ascii_uppercase();
        }
    });

    const N: usize = 20_000;
    let [spots, strikes, years] = [80.0, 80.0, 1.0].map(|low| list(N, || low * (1.0 + rng.f32())));
    let (rate, volatility) = (0.03, 0.25);
    case!(bench, black_scholes(spots [N], strikes [N], years [N]; rate, volatility) -> f32, [N]; |first, y| {
        let cumulative = |x: f32| 1.0 / (1.0 + (-1.5976 * x - 0.070566 * x * x * x).exp());
        let options = spots[first..].iter().zip(&strikes[first..]).zip(&years[first..]);
        for (y, ((spot, strike), t)) in y.iter_mut().zip(options) {
            let spread = volatility * t.sqrt();
            let d = ((spot / strike).ln() + rate * t) / spread + 0.5 * spread;
            *y = spot * cumulative(d) - strike * (-rate * t).exp() * cumulative(d - spread);
        }
    });

    let payments = list(100 * 1000, || rng.i32(-5000..5000));
    case!(bench, balances(payments [100, 1000]) -> i32, [100, 1000]; |first, y| {
        for (y, payments) in y.chunks_exact_mut(1000).zip(rows(payments, first, 1000)) {
            let mut balance = 0;
            for (y, payment) in y.iter_mut().zip(payments) {
                balance += payment;
                *y = balance;
            }
        }
    });

    let x = list(500 * 1000, || bf16::from_f32(rng.f32()));
    case!(bench, column_means(x [500, 1000]) -> f32, [1000]; |first, y| {
        y.fill(0.0);
        for row in x.chunks_exact(1000) {
            for (y, x) in y.iter_mut().zip(&row[first..]) {
                *y += x.to_f32();
            }
        }
        y.iter_mut().for_each(|y| *y /= 500.0);
    });
    Ok(())
}
