//! Kernels that nobody tunes for. Reading them spoils that.

mod kernels;

use fastrand::Rng;
use tile_runtime::bf16;

use crate::race::{Bench, Outcome, case, list, rows};

pub fn run(bench: &mut Bench) -> Outcome {
    let rng = &mut Rng::with_seed(2);
    first_half(bench, rng)?;
    second_half(bench, rng)
}

fn first_half(bench: &mut Bench, rng: &mut Rng) -> Outcome {
    const H: usize = 360;
    const W: usize = 600;

    let x = list(H * W, || rng.u8(..));
    case!(bench, sobel(x [H, W]) -> u8, [H, W]; |first, y| {
        let padded = |r: usize| {
            let mut line = [0u8; W + 2];
            if r < H {
                line[1..=W].copy_from_slice(&x[r * W..][..W]);
            }
            line
        };
        for (r, y) in (first..).zip(y.chunks_exact_mut(W)) {
            let [up, row, down] = &[padded(r.wrapping_sub(1)), padded(r), padded(r + 1)];
            let weigh = |a: u8, b: u8, c: u8| a as i16 + 2 * b as i16 + c as i16;
            for c in 0..W {
                let across = weigh(up[c + 2], row[c + 2], down[c + 2]) - weigh(up[c], row[c], down[c]);
                let along = weigh(down[c], down[c + 1], down[c + 2]) - weigh(up[c], up[c + 1], up[c + 2]);
                y[c] = ((across.abs() + along.abs()) / 4).min(255) as u8;
            }
        }
    });

    let [luma, chroma] = [H * W, H * W / 2].map(|len| list(len, || rng.u8(..)));
    case!(bench, yuv_to_rgb(luma [H, W], chroma [H / 2, W / 2, 2]) -> u8, [H, W, 3]; |first, y| {
        for (r, y) in (first..).zip(y.chunks_exact_mut(3 * W)) {
            let pairs = luma[r * W..][..W].chunks_exact(2).zip(chroma[r / 2 * W..][..W].chunks_exact(2));
            for (y, (lights, uv)) in y.chunks_exact_mut(6).zip(pairs) {
                let (u, v) = (uv[0] as i32 - 128, uv[1] as i32 - 128);
                let tints = [(359 * v) >> 8, -((88 * u + 183 * v) >> 8), (454 * u) >> 8];
                for at in 0..6 {
                    y[at] = (lights[at / 3] as i32 + tints[at % 3]).clamp(0, 255) as u8;
                }
            }
        }
    });

    const CLIP: usize = 44_100;
    let x = list(4 * CLIP, || rng.i16(..));
    case!(bench, reverse_fade(x [4, CLIP]) -> f32, [4, CLIP]; |first, y| {
        for (y, x) in y.chunks_exact_mut(CLIP).zip(rows(x, first, CLIP)) {
            for t in 0..CLIP {
                y[t] = x[CLIP - 1 - t] as f32 * (t as f32 / CLIP as f32);
            }
        }
    });

    let [x, pulse] = [100 * 2000, 2000].map(|len| list(len, || rng.f32() - 0.5));
    case!(bench, matched_filter(x [100, 1000, 2], pulse [1000, 2]) -> f32, [100]; |first, y| {
        for (y, x) in y.iter_mut().zip(rows(x, first, 2000)) {
            let (mut real, mut imaginary) = (0.0, 0.0);
            for (x, p) in x.chunks_exact(2).zip(pulse.chunks_exact(2)) {
                real += x[0] * p[0] + x[1] * p[1];
                imaginary += x[1] * p[0] - x[0] * p[1];
            }
            *y = real * real + imaginary * imaginary;
        }
    });

    let table = list(2000 * 96, || bf16::from_f32(rng.f32()));
    let members = list(600 * 12, || rng.u16(..2000));
    case!(bench, bag_sums(table [2000, 96], members [600, 12]) -> f32, [600, 96]; |first, y| {
        for (y, members) in y.chunks_exact_mut(96).zip(rows(members, first, 12)) {
            y.fill(0.0);
            for &member in members {
                for (y, x) in y.iter_mut().zip(&table[member as usize * 96..][..96]) {
                    *y += x.to_f32();
                }
            }
        }
    });

    let (x, mut places) = (list(64 * 1944, || rng.i16(..)), Vec::from_iter(0..1944u32));
    rng.shuffle(&mut places);
    case!(bench, interleave(x [64, 1944], places [1944]) -> i16, [64, 1944]; |first, y| {
        for (y, x) in y.chunks_exact_mut(1944).zip(rows(x, first, 1944)) {
            for (&place, &x) in places.iter().zip(x) {
                y[place as usize] = x;
            }
        }
    });
    Ok(())
}

fn second_half(bench: &mut Bench, rng: &mut Rng) -> Outcome {
    const N: usize = 20_000;

    let [colours, palette] = [N * 3, 16 * 3].map(|len| list(len, || rng.u8(..)));
    case!(bench, nearest_colour(colours [N, 3], palette [16, 3]) -> u8, [N]; |first, y| {
        for (y, colour) in y.iter_mut().zip(rows(colours, first, 3)) {
            let (mut least, mut choice) = (i32::MAX, 0);
            for (at, entry) in palette.chunks_exact(3).enumerate() {
                let distance = (0..3).map(|k| (colour[k] as i32 - entry[k] as i32).pow(2)).sum();
                if distance < least {
                    (least, choice) = (distance, at);
                }
            }
            *y = choice as u8;
        }
    });

    let lines = list(N * 40, || if rng.u8(..12) == 0 { b'b' } else { b'a' });
    let pattern = [b'a'; 40];
    case!(bench, common_prefix(lines [N, 40], pattern [40]) -> u32, [N]; |first, y| {
        for (y, line) in y.iter_mut().zip(rows(lines, first, 40)) {
            *y = line.iter().zip(pattern).take_while(|(a, b)| a == b).count() as u32;
        }
    });

    let (now, dt) = (list(N * 4, || rng.f64() - 0.05), 0.01);
    case!(bench, bounce(now [N, 4]; dt) -> f64, [N, 4]; |first, next| {
        for (next, now) in next.chunks_exact_mut(4).zip(rows(now, first, 4)) {
            let (vx, mut vy) = (now[2], now[3] - 9.8 * dt);
            let (x, mut y) = (now[0] + vx * dt, now[1]);
            if y < 0.0 {
                (y, vy) = (-y, -0.8 * vy);
            }
            next.copy_from_slice(&[x, y + vy * dt, vx, vy]);
        }
    });

    let bytes = list(25 * N, || rng.u8(..));
    case!(bench, to_hex(bytes [25 * N]) -> u8, [50 * N]; |first, y| {
        let digit = |nibble: u8| if nibble < 10 { b'0' + nibble } else { b'a' + nibble - 10 };
        // A share may start or end between a byte's two digits.
        let (head, y) = y.split_at_mut(first % 2);
        head.fill(digit(bytes[first / 2] & 15));
        let (bytes, (pairs, tail)) = (&bytes[first.div_ceil(2)..], y.as_chunks_mut());
        for (pair, byte) in pairs.iter_mut().zip(bytes) {
            *pair = [digit(byte >> 4), digit(byte & 15)];
        }
        tail.fill_with(|| digit(bytes[pairs.len()] >> 4));
    });

    let text = list(32 * 4096, || rng.u8(..60));
    case!(bench, line_numbers(text [32, 4096]) -> u16, [32, 4096]; |first, y| {
        for (y, page) in y.chunks_exact_mut(4096).zip(rows(text, first, 4096)) {
            let mut line = 0;
            for (y, &byte) in y.iter_mut().zip(page) {
                line += (byte == b'\n') as u16;
                *y = line;
            }
        }
    });

    let prices = list(500 * 500, || 50.0 + 100.0 * rng.f32() * rng.f32());
    case!(bench, drawdown(prices [500, 500]) -> f32, [500]; |first, y| {
        let mut peaks = vec![0.0f32; y.len()];
        y.fill(0.0);
        for day in prices.chunks_exact(500) {
            for ((fall, peak), &price) in y.iter_mut().zip(&mut peaks).zip(&day[first..]) {
                *peak = peak.max(price);
                *fall = fall.max(*peak - price);
            }
        }
    });
    Ok(())
}
