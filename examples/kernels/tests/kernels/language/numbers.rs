//! The methods that the compiler writes out in terms of others, on run-time values.

use tile_runtime::lang::*;

use super::{assert_agrees, pairs, store_row};

#[device]
fn of_any_integer<T: Int>(a: T, b: T) -> i64 {
    let by = b.cast::<u32>();
    let divisor = if b == T::ZERO || a == T::MIN {
        T::ONE
    } else {
        b
    };
    let mut digest = i64::from(a.count_zeros());
    for result in [
        a.saturating_add(b),
        a.saturating_sub(b),
        a.div_euclid(divisor),
        a.rem_euclid(divisor),
        a.rotate_left(by),
        a.wrapping_shr(by),
        a.swap_bytes(),
    ] {
        digest = digest.wrapping_mul(1_000_003).wrapping_add(result.cast());
    }
    digest
}

#[device]
fn integers([a, b]: [i64; 2]) -> [i64; 7] {
    let (x, y) = (a as u32, b as u32);
    [
        of_any_integer(a as i8, b as i8),
        of_any_integer(a as u16, b as u16),
        of_any_integer(a, b),
        x.wrapping_pow(y).into(),
        (a as i32).abs_diff(b as i32).into(),
        ((x >> 1).next_power_of_two() ^ y.max(1).ilog2()).into(),
        i64::from(x.is_multiple_of(y)) + 2 * i64::from(x.div_ceil(y.max(1))),
    ]
}

#[kernel]
fn on_integers(#[shape(n, 2)] x: &Tensor<i64>, #[shape(n, 7)] y: &mut Tensor<i64>) {
    for [block] in grid([n.div_ceil(32)]) {
        for [i] in parallel([32]) {
            let row = block * 32 + i;
            store_row(y, row, integers([x[[row, 0]], x[[row, 1]]]));
        }
    }
}

#[test]
fn integer_methods() {
    let values = [
        i64::MIN,
        -0x8000_0000,
        -129,
        -7,
        -1,
        0,
        1,
        3,
        64,
        127,
        0xFFFE,
        0x0123_4567_89AB_CDEF,
        i64::MAX,
    ];
    assert_agrees(&pairs(&values), integers, on_integers);
}

/// The bits of `x`, with one code for every NaN.
#[device]
fn code<T: Float>(x: T) -> i64 {
    if x.is_nan() {
        -1
    } else {
        x.cast::<f32>().to_bits().into()
    }
}

#[device]
fn floats([a, b]: [f32; 2]) -> [i64; 9] {
    let (half, other): (f16, f16) = (a.cast(), b.cast());
    let classes = [
        a.is_nan(),
        a.is_finite(),
        half.is_infinite(),
        half < other,
        (a, 1) <= (b, 0),
    ];
    let mut flags = 0;
    for class in classes {
        flags = flags << 1 | class as i64;
    }
    let nibbles = f4x2::pack([a, b]);
    let crumbs = i2x4::pack([a as i8, b as i8, 1, -2]);
    let lane = nibbles.to_bits() as usize / 3;
    [
        code(a.clamp(-2.0, 3.0)),
        code(a.signum() + b.fract()),
        code(2f32.powi(b.clamp(-9.0, 9.0) as i32) * 0.5.cast::<f32>().powi(-3)),
        code((half - other) * half / f16::from_f32(3.0)),
        code(-bf16::from_f32(a).abs()),
        flags,
        nibbles.to_bits().into(),
        code(nibbles.lane(lane)),
        i64::from(crumbs.lane(lane)) * 16 + i64::from(crumbs.bitcast::<i4x2>().lane(lane)),
    ]
}

#[kernel]
fn on_floats(#[shape(n, 2)] x: &Tensor<f32>, #[shape(n, 9)] y: &mut Tensor<i64>) {
    for [block] in grid([n.div_ceil(32)]) {
        for [i] in parallel([32]) {
            let row = block * 32 + i;
            store_row(y, row, floats([x[[row, 0]], x[[row, 1]]]));
        }
    }
}

#[test]
fn float_methods_and_packed_lanes() {
    let ties = [0.25, 0.75, 1.25, 1.75, 2.5, 3.5, 5.0];
    let others = [
        -0.0,
        0.26,
        -0.74,
        -1.3,
        2.51,
        -3.4,
        -5.01,
        7e4,
        f32::NEG_INFINITY,
        f32::NAN,
    ];
    assert_agrees(&pairs(&[&ties[..], &others].concat()), floats, |x, y| {
        on_floats(x, y)
    });
}
