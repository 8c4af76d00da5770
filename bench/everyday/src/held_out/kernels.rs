//! Whoever tunes the compiler should neither read nor time these until the work is done.

use tile_runtime::lang::*;

/// The strength of edges. Outside the picture is black.
#[kernel]
pub fn sobel(#[shape(h, w)] x: &Tensor<u8>, #[shape(h, w)] y: &mut Tensor<u8>) {
    for [bx, by] in grid([w.div_ceil(64), h.div_ceil(16)]) {
        let mut t = shared::<i16>([18, 66]);
        let corner = [(by * 16).wrapping_sub(1), (bx * 64).wrapping_sub(1)];
        copy(x.at(corner), &mut t);
        for [i, j] in parallel([16, 64]) {
            let right = t[[i, j + 2]] + 2 * t[[i + 1, j + 2]] + t[[i + 2, j + 2]];
            let left = t[[i, j]] + 2 * t[[i + 1, j]] + t[[i + 2, j]];
            let below = t[[i + 2, j]] + 2 * t[[i + 2, j + 1]] + t[[i + 2, j + 2]];
            let above = t[[i, j]] + 2 * t[[i, j + 1]] + t[[i, j + 2]];
            let strength = (right - left).abs() + (below - above).abs();
            y[[by * 16 + i, bx * 64 + j]] = (strength / 4).min(255) as u8;
        }
    }
}

/// Video whose colour has half the resolution, to RGB.
#[kernel]
pub fn yuv_to_rgb(
    #[shape(h, w)] luma: &Tensor<u8>,
    #[shape(h / 2, w / 2, 2)] chroma: &Tensor<u8>,
    #[shape(h, w, 3)] rgb: &mut Tensor<u8>,
) {
    for [r] in grid([h]) {
        for [c] in parallel([w]) {
            let light = luma[[r, c]] as i32;
            let u = chroma[[r / 2, c / 2, 0]] as i32 - 128;
            let v = chroma[[r / 2, c / 2, 1]] as i32 - 128;
            rgb[[r, c, 0]] = (light + ((359 * v) >> 8)).clamp(0, 255) as u8;
            rgb[[r, c, 1]] = (light - ((88 * u + 183 * v) >> 8)).clamp(0, 255) as u8;
            rgb[[r, c, 2]] = (light + ((454 * u) >> 8)).clamp(0, 255) as u8;
        }
    }
}

/// Plays each clip backwards, fading in.
#[kernel]
pub fn reverse_fade(#[shape(clips, n)] x: &Tensor<i16>, #[shape(clips, n)] y: &mut Tensor<f32>) {
    for [block, clip] in grid([n.div_ceil(1000), clips]) {
        for [i] in parallel([1000]) {
            let t = block * 1000 + i;
            if t < n {
                y[[clip, t]] = x[[clip, n - 1 - t]] as f32 * (t as f32 / n as f32);
            }
        }
    }
}

/// The power of each complex signal's correlation with `pulse`.
#[kernel(config(N = 128))]
pub fn matched_filter<const N: usize>(
    #[shape(signals, len, 2)] x: &Tensor<f32>,
    #[shape(len, 2)] pulse: &Tensor<f32>,
    #[shape(signals)] powers: &mut Tensor<f32>,
) {
    for [s] in grid([signals]) {
        let (mut parts, mut sums) = (fragment::<f32>([2, N]), fragment::<f32>([2]));
        for first in (0..len).step_by(N) {
            for [j] in parallel([N]) {
                let (a, b) = (x[[s, first + j, 0]], x[[s, first + j, 1]]);
                let (c, d) = (pulse[[first + j, 0]], pulse[[first + j, 1]]);
                parts[[0, j]] += a * c + b * d;
                parts[[1, j]] += b * c - a * d;
            }
        }
        reduce_sum(&parts, &mut sums, 1);
        powers[[s]] = sums[[0]] * sums[[0]] + sums[[1]] * sums[[1]];
    }
}

/// The sum of the rows of `table` that each bag lists.
#[kernel]
pub fn bag_sums(
    #[shape(_, width)] table: &Tensor<bf16>,
    #[shape(bags, size)] members: &Tensor<u16>,
    #[shape(bags, width)] y: &mut Tensor<f32>,
) {
    for [bag] in grid([bags]) {
        for [j] in parallel([width]) {
            let mut sum = 0.0;
            for at in 0..size {
                sum += table[[members[[bag, at]] as usize, j]].to_f32();
            }
            y[[bag, j]] = sum;
        }
    }
}

/// Moves element `j` of each frame to `places[j]`, as a radio's interleaver does.
#[kernel]
pub fn interleave(
    #[shape(frames, len)] x: &Tensor<i16>,
    #[shape(len)] places: &Tensor<u32>,
    #[shape(frames, len)] y: &mut Tensor<i16>,
) {
    for [frame] in grid([frames]) {
        for [j] in parallel([len]) {
            y[[frame, places[[j]] as usize]] = x[[frame, j]];
        }
    }
}

/// The nearest entry of `palette` to each colour. Of equals, the first wins.
#[kernel]
pub fn nearest_colour(
    #[shape(n, 3)] colours: &Tensor<u8>,
    #[shape(entries, 3)] palette: &Tensor<u8>,
    #[shape(n)] choices: &mut Tensor<u8>,
) {
    for [block] in grid([n.div_ceil(256)]) {
        for [i] in parallel([256]) {
            let (mut least, mut choice) = (i32::MAX, 0);
            for entry in 0..entries {
                let mut distance = 0;
                for k in 0..3 {
                    let gap = colours[[block * 256 + i, k]] as i32 - palette[[entry, k]] as i32;
                    distance += gap * gap;
                }
                if distance < least {
                    (least, choice) = (distance, entry);
                }
            }
            choices[[block * 256 + i]] = choice as u8;
        }
    }
}

/// How many bytes each line shares with the start of `pattern`.
#[kernel]
pub fn common_prefix(
    #[shape(n, len)] lines: &Tensor<u8>,
    #[shape(len)] pattern: &Tensor<u8>,
    #[shape(n)] lengths: &mut Tensor<u32>,
) {
    for [block] in grid([n.div_ceil(64)]) {
        for [i] in parallel([64]) {
            let mut at = 0;
            while at < len && lines[[block * 64 + i, at]] == pattern[[at]] {
                at += 1;
            }
            lengths[[block * 64 + i]] = at as u32;
        }
    }
}

/// A step of particles that fall and bounce. Each is a position and a velocity in the plane.
#[kernel]
pub fn bounce(#[shape(n, 4)] now: &Tensor<f64>, #[shape(n, 4)] next: &mut Tensor<f64>, dt: f64) {
    for [p] in grid([n]) {
        let (vx, mut vy) = (now[[p, 2]], now[[p, 3]] - 9.8 * dt);
        let (x, mut y) = (now[[p, 0]] + vx * dt, now[[p, 1]]);
        if y < 0.0 {
            (y, vy) = (-y, -0.8 * vy);
        }
        next[[p, 0]] = x;
        next[[p, 1]] = y + vy * dt;
        next[[p, 2]] = vx;
        next[[p, 3]] = vy;
    }
}

#[device]
fn hex_digit(nibble: u8) -> u8 {
    if nibble < 10 {
        b'0' + nibble
    } else {
        b'a' + nibble - 10
    }
}

#[kernel]
pub fn to_hex(#[shape(n)] bytes: &Tensor<u8>, #[shape(2 * n)] text: &mut Tensor<u8>) {
    for [block] in grid([n.div_ceil(1024)]) {
        for [i] in parallel([1024]) {
            let at = block * 1024 + i;
            text[[2 * at]] = hex_digit(bytes[[at]] >> 4);
            text[[2 * at + 1]] = hex_digit(bytes[[at]] & 15);
        }
    }
}

/// The line of a page that each byte is on, counting a line's end with the next.
#[kernel]
pub fn line_numbers(
    #[shape(pages, 4096)] text: &Tensor<u8>,
    #[shape(pages, 4096)] y: &mut Tensor<u16>,
) {
    for [page] in grid([pages]) {
        let mut ends = shared::<u16>([4096]);
        for [i] in parallel([4096]) {
            ends[[i]] = (text[[page, i]] == b'\n') as u16;
        }
        cumsum(&mut ends, 0);
        copy(&ends, y.at_mut([page, 0]));
    }
}

/// Each asset's deepest fall from an earlier peak.
#[kernel]
pub fn drawdown(#[shape(days, assets)] prices: &Tensor<f32>, #[shape(assets)] y: &mut Tensor<f32>) {
    for [block] in grid([assets.div_ceil(32)]) {
        let (mut peaks, mut falls) = (fragment::<f32>([32]), fragment::<f32>([32]));
        for day in 0..days {
            for [j] in parallel([32]) {
                let price = prices[[day, block * 32 + j]];
                peaks[[j]] = peaks[[j]].max(price);
                falls[[j]] = falls[[j]].max(peaks[[j]] - price);
            }
        }
        copy(&falls, y.at_mut([block * 32]));
    }
}
