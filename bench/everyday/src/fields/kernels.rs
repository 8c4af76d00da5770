//! Written the first way that comes to mind, and never tuned: the compiler must adapt to them.

use tile_runtime::lang::*;

#[kernel]
pub fn box_blur(#[shape(h + 2, w + 2)] x: &Tensor<u8>, #[shape(h, w)] y: &mut Tensor<u8>) {
    for [r] in grid([h]) {
        for [c] in parallel([w]) {
            let mut sum = 0u16;
            for dy in 0..3 {
                for dx in 0..3 {
                    sum += x[[r + dy, c + dx]] as u16;
                }
            }
            y[[r, c]] = (sum / 9) as u8;
        }
    }
}

/// Lays `top` over `under`, by the alpha in its last channel.
#[kernel]
pub fn alpha_blend(
    #[shape(h, w, 4)] top: &Tensor<u8>,
    #[shape(h, w, 4)] under: &Tensor<u8>,
    #[shape(h, w, 4)] y: &mut Tensor<u8>,
) {
    for [r] in grid([h]) {
        for [c, channel] in parallel([w, 4]) {
            let alpha = top[[r, c, 3]] as u16;
            let (a, b) = (top[[r, c, channel]] as u16, under[[r, c, channel]] as u16);
            y[[r, c, channel]] = ((a * alpha + b * (255 - alpha)) / 255) as u8;
        }
    }
}

pub const MEANS: [f32; 3] = [123.7, 116.3, 103.5];
pub const SCALES: [f32; 3] = [0.0171, 0.0175, 0.0174];

/// Interleaved pixels become a normalised plane for each colour.
#[kernel]
pub fn to_planes(
    #[shape(images, h, w, 3)] x: &Tensor<u8>,
    #[shape(images, 3, h, w)] y: &mut Tensor<f32>,
) {
    for [r, image] in grid([h, images]) {
        for [c] in parallel([w]) {
            for colour in 0..3 {
                let value = x[[image, r, c, colour]] as f32;
                y[[image, colour, r, c]] = (value - MEANS[colour]) * SCALES[colour];
            }
        }
    }
}

#[kernel]
pub fn tone_curve(
    #[shape(n)] x: &Tensor<u8>,
    #[shape(256)] curve: &Tensor<u8>,
    #[shape(n)] y: &mut Tensor<u8>,
) {
    for [block] in grid([n.div_ceil(4096)]) {
        for [i] in parallel([4096]) {
            let at = block * 4096 + i;
            y[[at]] = curve[[x[[at]] as usize]];
        }
    }
}

/// Samples `x` bilinearly, at a row and a column for each pixel.
#[kernel]
pub fn warp(
    #[shape(_, _)] x: &Tensor<f32>,
    #[shape(h, w, 2)] places: &Tensor<f32>,
    #[shape(h, w)] y: &mut Tensor<f32>,
) {
    for [bx, by] in grid([w.div_ceil(32), h.div_ceil(8)]) {
        for [i, j] in parallel([8, 32]) {
            let (r, c) = (by * 8 + i, bx * 32 + j);
            let (v, u) = (places[[r, c, 0]], places[[r, c, 1]]);
            let (top, left) = (v as usize, u as usize);
            let (down, across) = (v.fract(), u.fract());
            let upper = x[[top, left]] * (1.0 - across) + x[[top, left + 1]] * across;
            let lower = x[[top + 1, left]] * (1.0 - across) + x[[top + 1, left + 1]] * across;
            y[[r, c]] = upper * (1.0 - down) + lower * down;
        }
    }
}

/// Stereo to mono, with a gain in 256ths.
#[kernel(config(N = 1024))]
pub fn mix_down<const N: usize>(
    #[shape(n, 2)] stereo: &Tensor<i16>,
    #[shape(n)] mono: &mut Tensor<i16>,
    gain: i32,
) {
    for [block] in grid([n.div_ceil(N)]) {
        for [i] in parallel([N]) {
            let at = block * N + i;
            let sum = stereo[[at, 0]] as i32 + stereo[[at, 1]] as i32;
            mono[[at]] = ((sum * gain) >> 8).clamp(-32768, 32767) as i16;
        }
    }
}

#[kernel]
pub fn fir(
    #[shape(n + taps - 1)] x: &Tensor<f32>,
    #[shape(taps)] weights: &Tensor<f32>,
    #[shape(n)] y: &mut Tensor<f32>,
) {
    for [block] in grid([n.div_ceil(256)]) {
        for [i] in parallel([256]) {
            let at = block * 256 + i;
            let mut sum = 0.0;
            for tap in 0..taps {
                sum += weights[[tap]] * x[[at + tap]];
            }
            y[[at]] = sum;
        }
    }
}

/// A one-pole low-pass filter on each of a clip's interleaved channels.
#[kernel]
pub fn low_pass(
    #[shape(clips, samples, channels)] x: &Tensor<f32>,
    #[shape(clips, samples, channels)] y: &mut Tensor<f32>,
    rate: f32,
) {
    for [clip] in grid([clips]) {
        for [channel] in parallel([channels]) {
            let mut level = 0.0;
            for t in 0..samples {
                level += rate * (x[[clip, t, channel]] - level);
                y[[clip, t, channel]] = level;
            }
        }
    }
}

/// The loudest sample in each frame of 480.
#[kernel]
pub fn frame_peaks(
    #[shape(frames, 480)] x: &Tensor<i16>,
    #[shape(frames)] peaks: &mut Tensor<u16>,
) {
    for [block] in grid([frames.div_ceil(8)]) {
        let mut samples = shared::<i16>([8, 480]);
        let (mut sizes, mut loudest) = (fragment::<u16>([8, 480]), fragment::<u16>([8]));
        copy(x.at([block * 8, 0]), &mut samples);
        for [i, j] in parallel([8, 480]) {
            sizes[[i, j]] = samples[[i, j]].unsigned_abs();
        }
        reduce_max(&sizes, &mut loudest, 1);
        copy(&loudest, peaks.at_mut([block * 8]));
    }
}

/// A matrix of compressed rows, times a vector.
#[kernel]
pub fn csr_matvec(
    #[shape(rows + 1)] starts: &Tensor<u32>,
    #[shape(entries)] columns: &Tensor<u32>,
    #[shape(entries)] values: &Tensor<f32>,
    #[shape(_)] x: &Tensor<f32>,
    #[shape(rows)] y: &mut Tensor<f32>,
) {
    for [row] in grid([rows]) {
        let mut sum = 0.0;
        for at in starts[[row]] as usize..starts[[row + 1]] as usize {
            sum += values[[at]] * x[[columns[[at]] as usize]];
        }
        y[[row]] = sum;
    }
}

/// Adds each particle's charge to its cell, in each of several runs.
#[kernel]
pub fn deposit(
    #[shape(runs, particles)] cells: &Tensor<u32>,
    #[shape(runs, particles)] charges: &Tensor<f32>,
    #[shape(runs, 1000)] density: &mut Tensor<f32>,
) {
    for [run] in grid([runs]) {
        let mut own = shared::<f32>([1000]);
        for [p] in parallel([particles]) {
            own.atomic_add([cells[[run, p]] as usize], charges[[run, p]]);
        }
        copy(&own, density.at_mut([run, 0]));
    }
}

/// How many of the sorted `keys` are below each query.
#[kernel]
pub fn lower_bound(
    #[shape(len)] keys: &Tensor<u32>,
    #[shape(n)] queries: &Tensor<u32>,
    #[shape(n)] places: &mut Tensor<u32>,
) {
    for [block] in grid([n.div_ceil(128)]) {
        for [i] in parallel([128]) {
            let query = queries[[block * 128 + i]];
            let (mut low, mut high) = (0, len);
            while low < high {
                let middle = (low + high) / 2;
                if keys[[middle]] < query {
                    low = middle + 1;
                } else {
                    high = middle;
                }
            }
            places[[block * 128 + i]] = low as u32;
        }
    }
}

/// The bits in which each 256-bit code differs from `query`.
#[kernel]
pub fn hamming(
    #[shape(n, 4)] codes: &Tensor<u64>,
    #[shape(4)] query: &Tensor<u64>,
    #[shape(n)] distances: &mut Tensor<u32>,
) {
    for [block] in grid([n.div_ceil(256)]) {
        for [i] in parallel([256]) {
            let mut bits = 0;
            for word in 0..4 {
                bits += (codes[[block * 256 + i, word]] ^ query[[word]]).count_ones();
            }
            distances[[block * 256 + i]] = bits;
        }
    }
}

/// Each body is a position and a mass.
#[kernel]
pub fn gravity(#[shape(n, 4)] bodies: &Tensor<f32>, #[shape(n, 3)] pulls: &mut Tensor<f32>) {
    for [block] in grid([n.div_ceil(64)]) {
        for [i] in parallel([64]) {
            let own = block * 64 + i;
            let (mut ax, mut ay, mut az) = (0.0, 0.0, 0.0);
            for other in 0..n {
                let dx = bodies[[other, 0]] - bodies[[own, 0]];
                let dy = bodies[[other, 1]] - bodies[[own, 1]];
                let dz = bodies[[other, 2]] - bodies[[own, 2]];
                let squared = dx * dx + dy * dy + dz * dz + 0.01;
                let pull = bodies[[other, 3]] / (squared * squared.sqrt());
                ax += dx * pull;
                ay += dy * pull;
                az += dz * pull;
            }
            pulls[[own, 0]] = ax;
            pulls[[own, 1]] = ay;
            pulls[[own, 2]] = az;
        }
    }
}

/// A step of Conway's game of life, on a torus.
#[kernel]
pub fn life(#[shape(h, w)] x: &Tensor<u8>, #[shape(h, w)] y: &mut Tensor<u8>) {
    for [r] in grid([h]) {
        let (up, down) = ((r + h - 1) % h, (r + 1) % h);
        for [c] in parallel([w]) {
            let (left, right) = ((c + w - 1) % w, (c + 1) % w);
            let above = x[[up, left]] + x[[up, c]] + x[[up, right]];
            let below = x[[down, left]] + x[[down, c]] + x[[down, right]];
            let around = above + below + x[[r, left]] + x[[r, right]];
            y[[r, c]] = (around == 3 || (around == 2 && x[[r, c]] == 1)) as u8;
        }
    }
}

/// The counts depend on the rounding, which `mul_add` fixes on any processor with FMA.
#[kernel]
pub fn mandelbrot(#[shape(h, w)] counts: &mut Tensor<u16>, step: f32, limit: u16) {
    for [r] in grid([h]) {
        for [c] in parallel([w]) {
            let cx = (c as f32).mul_add(step, -2.0);
            let cy = (r as f32).mul_add(step, -1.0);
            let (mut x, mut y, mut count) = (0.0f32, 0.0f32, 0);
            while count < limit && x.mul_add(x, y * y) <= 4.0 {
                (x, y) = (x.mul_add(x, y.mul_add(-y, cx)), (x + x).mul_add(y, cy));
                count += 1;
            }
            counts[[r, c]] = count;
        }
    }
}

#[kernel]
pub fn upper_case(#[shape(n)] text: &Tensor<u8>, #[shape(n)] y: &mut Tensor<u8>) {
    for [block] in grid([n.div_ceil(2048)]) {
        let mut tile = shared::<u8>([2048]);
        copy(text.at([block * 2048]), &mut tile);
        for [i] in parallel([2048]) {
            if tile[[i]] >= b'a' && tile[[i]] <= b'z' {
                tile[[i]] -= 32;
            }
        }
        copy(&tile, y.at_mut([block * 2048]));
    }
}

/// The normal distribution's, by a logistic curve, as stable Rust has no `erf`.
#[device]
fn cumulative(x: f32) -> f32 {
    1.0 / (1.0 + (-1.5976 * x - 0.070566 * x * x * x).exp())
}

/// The prices of European calls.
#[kernel]
pub fn black_scholes(
    #[shape(n)] spots: &Tensor<f32>,
    #[shape(n)] strikes: &Tensor<f32>,
    #[shape(n)] years: &Tensor<f32>,
    #[shape(n)] prices: &mut Tensor<f32>,
    rate: f32,
    volatility: f32,
) {
    for [block] in grid([n.div_ceil(512)]) {
        for [i] in parallel([512]) {
            let at = block * 512 + i;
            if at < n {
                let (spot, strike, t) = (spots[[at]], strikes[[at]], years[[at]]);
                let spread = volatility * t.sqrt();
                let d = ((spot / strike).ln() + rate * t) / spread + 0.5 * spread;
                let owed = strike * (-rate * t).exp();
                prices[[at]] = spot * cumulative(d) - owed * cumulative(d - spread);
            }
        }
    }
}

/// Each account's balance after each of its payments.
#[kernel]
pub fn balances(
    #[shape(accounts, len)] payments: &Tensor<i32>,
    #[shape(accounts, len)] y: &mut Tensor<i32>,
) {
    for [account] in grid([accounts]) {
        let mut carried = 0;
        for first in (0..len).step_by(256) {
            let mut tile = shared::<i32>([256]);
            copy(payments.at([account, first]), &mut tile);
            cumsum(&mut tile, 0);
            for [i] in parallel([256]) {
                y[[account, first + i]] = carried + tile[[i]];
            }
            carried += tile[[255]];
        }
    }
}

#[kernel]
pub fn column_means(#[shape(rows, cols)] x: &Tensor<bf16>, #[shape(cols)] means: &mut Tensor<f32>) {
    for [block] in grid([cols.div_ceil(64)]) {
        for [j] in parallel([64]) {
            let mut sum = 0.0;
            for row in 0..rows {
                sum += x[[row, block * 64 + j]].to_f32();
            }
            means[[block * 64 + j]] = sum / rows as f32;
        }
    }
}
