//! Reductions, arithmetic, math and narrow floats.

use tile_runtime::lang::*;

/// Planes 0 to 3 of `y` get the sums, maxima, minima and running sums of a corner of `x`.
#[device]
fn along<const A: usize, const B: usize, const AXIS: usize>(
    x: &Tensor<f32>,
    y: &mut Tensor<f32>,
    case: usize,
) {
    let mut tile = fragment::<f32>([A, B]);
    let mut line = fragment::<f32>(if AXIS == 0 { [1, B] } else { [A, 1] });
    copy(x.at([0, 0]), &mut tile);
    reduce_sum(&tile, &mut line, AXIS);
    copy(&line, y.at_mut([case, 0, 0, 0]));
    reduce_max(&tile, &mut line, AXIS);
    copy(&line, y.at_mut([case, 1, 0, 0]));
    reduce_min(&tile, &mut line, AXIS);
    copy(&line, y.at_mut([case, 2, 0, 0]));
    cumsum(&mut tile, AXIS);
    copy(&tile, y.at_mut([case, 3, 0, 0]));
}

/// The shape and the axis of each case of [`reductions`].
pub const REDUCTIONS: [([usize; 2], usize); 5] = [
    ([5, 33], 0),
    ([5, 33], 1),
    ([2, 300], 1),
    ([3, 1], 0),
    ([16, 16], 0),
];

/// Tiles with fewer elements than there are threads, and with more.
#[kernel(
    config(threads = 96),
    config(arch = "amd", threads = 256),
    config(arch = "sm_90", threads = 32)
)]
pub fn reductions(#[shape(16, 300)] x: &Tensor<f32>, #[shape(5, 4, 16, 300)] y: &mut Tensor<f32>) {
    for [_] in grid([1]) {
        along::<5, 33, 0>(x, y, 0);
        along::<5, 33, 1>(x, y, 1);
        along::<2, 300, 1>(x, y, 2);
        along::<3, 1, 0>(x, y, 3);
        along::<16, 16, 0>(x, y, 4);
    }
}

/// Row 0 of `y` gets the running sums of `x`, and row 1 their total. Each block adds `x` to row 2.
#[kernel(types(T = [f16, f64]))]
pub fn sums<T: Float>(#[shape(37)] x: &Tensor<T>, #[shape(3, 37)] y: &mut Tensor<T>) {
    for [block] in grid([2]) {
        let (mut values, mut total) = (fragment::<T>([37]), fragment::<T>([1]));
        copy(x.at([0]), &mut values);
        atomic_add(&values, y.at_mut([2, 0]));
        if block == 0 {
            reduce_sum(&values, &mut total, 0);
            cumsum(&mut values, 0);
            copy(&values, y.at_mut([0, 0]));
            copy(&total, y.at_mut([1, 0]));
        }
    }
}

/// Operations on which Rust differs from C, or from some hardware.
#[device]
pub fn pitfalls(a: i32, b: i32, x: f32) -> [i64; 20] {
    [
        a.wrapping_div(b) as i64,
        a.wrapping_rem(b) as i64,
        (a / 4 + a % 4 * 1000) as i64,
        a.div_euclid(7) as i64 * 10 + a.rem_euclid(7) as i64,
        a.wrapping_shl(b as u32) as i64,
        a.wrapping_shr(b as u32) as i64,
        (a as u8).wrapping_shr(b as u32) as i64,
        (a as i8).wrapping_mul(b as i8) as i64,
        a.saturating_sub(b) as i64,
        (a as u32).min(b as u32) as i64,
        (a.leading_zeros() * 100 + (a as u16).trailing_zeros()) as i64,
        (a as f32).to_bits() as i64,
        x as i32 as i64,
        x as u8 as i64,
        x as i64,
        x as u64 as i64,
        (x.min(1.0) * 4.0) as i64,
        ((-2.0f32).max(x) * 4.0) as i64,
        (x < 1.0) as i64 + 2 * (x >= 1.0) as i64 + 4 * (x != 1.0) as i64,
        (x.round() as i8) as i64 * 1000 + (x.round_ties_even() as i8) as i64,
    ]
}

/// Arguments that the compiler sees as constants.
pub const FOLDED: [(i32, i32, f32); 4] = [
    (-7, 2, -2.5),
    (i32::MIN, -1, f32::NAN),
    (0, 33, 3e19),
    (-200, 9, 0.5),
];

/// Row `i` of `computed` is [`pitfalls`] of the `i`th arguments, and of `folded`, of [`FOLDED`]'s.
#[kernel]
pub fn arithmetic(
    #[shape(n)] a: &Tensor<i32>,
    #[shape(n)] b: &Tensor<i32>,
    #[shape(n)] x: &Tensor<f32>,
    #[shape(n, 20)] computed: &mut Tensor<i64>,
    #[shape(4, 20)] folded: &mut Tensor<i64>,
) {
    for [_] in grid([1]) {
        for [i] in parallel([n]) {
            let results = pitfalls(a[[i]], b[[i]], x[[i]]);
            for j in 0..20 {
                computed[[i, j]] = results[j];
            }
        }
        for i in [0, 1, 2, 3] {
            let results = pitfalls(FOLDED[i].0, FOLDED[i].1, FOLDED[i].2);
            for [j] in parallel([20]) {
                folded[[i, j]] = results[j];
            }
        }
    }
}

/// Each row of `y` is one math function of `x`.
#[kernel]
pub fn functions(#[shape(n)] x: &Tensor<f32>, #[shape(10, n)] y: &mut Tensor<f32>) {
    for [block] in grid([n.div_ceil(128)]) {
        for [i] in parallel([128]) {
            let at = block * 128 + i;
            let v = x[[at]];
            y[[0, at]] = v.exp();
            y[[1, at]] = v.exp2();
            y[[2, at]] = v.ln();
            y[[3, at]] = v.log2();
            y[[4, at]] = v.rsqrt();
            y[[5, at]] = v.sin();
            y[[6, at]] = v.cos();
            y[[7, at]] = v.tanh();
            y[[8, at]] = v.sigmoid();
            y[[9, at]] = v.powf(-1.5);
        }
    }
}

/// Rounds `x` to each narrow type.
#[kernel]
pub fn narrow(
    #[shape(n)] x: &Tensor<f32>,
    #[shape(n)] halves: &mut Tensor<f16>,
    #[shape(n)] brains: &mut Tensor<bf16>,
    #[shape(n)] e4m3: &mut Tensor<f8e4m3>,
    #[shape(n)] e5m2: &mut Tensor<f8e5m2>,
    #[shape(n)] scales: &mut Tensor<e8m0>,
    #[shape(n)] nibbles: &mut Tensor<f4x2>,
) {
    for [block] in grid([n.div_ceil(512)]) {
        let mut tile = fragment::<f32>([512]);
        let first = block * 512;
        copy(x.at([first]), &mut tile);
        copy(&tile, halves.at_mut([first]));
        copy(&tile, brains.at_mut([first]));
        copy(&tile, e4m3.at_mut([first]));
        copy(&tile, e5m2.at_mut([first]));
        copy(&tile, scales.at_mut([first]));
        for [i] in parallel([512]) {
            nibbles[[first + i]] = f4x2::pack([tile[[i]], -tile[[i]].max(1.0)]);
        }
    }
}

/// The value of `bits` as each narrow type. A one-byte type takes the low byte.
#[device]
pub fn values_of(bits: u16) -> [f32; 8] {
    let (byte, lane) = (bits as u8, bits as usize >> 8);
    [
        f16::from_bits(bits).cast(),
        bf16::from_bits(bits).cast(),
        f8e4m3::from_bits(byte).cast(),
        f8e5m2::from_bits(byte).cast(),
        e8m0::from_bits(byte).cast(),
        f4x2::from_bits(byte).lane(lane),
        i4x2::from_bits(byte).lane(lane).cast(),
        i2x4::from_bits(byte).lane(lane).cast(),
    ]
}

/// Each column of `y` is [`values_of`] an element of `bits`.
#[kernel]
pub fn widen(#[shape(n)] bits: &Tensor<u16>, #[shape(8, n)] y: &mut Tensor<f32>) {
    for [block] in grid([n.div_ceil(512)]) {
        for [i] in parallel([512]) {
            let at = block * 512 + i;
            let values = values_of(bits[[at]]);
            for row in [0, 1, 2, 3, 4, 5, 6, 7] {
                y[[row, at]] = values[row];
            }
        }
    }
}
