//! Sine and cosine, for arguments of any size.

use std::f64::consts::{FRAC_2_PI, FRAC_PI_2};

use super::scalar::Scalar;
use super::{rounding, tables};
use crate::ir::{Type, power_of_two};

/// `sin x`, or `cos x`, which is the sine a quarter turn later.
pub fn sine(x: Scalar, cosine: bool) -> Scalar {
    let size = x.abs();
    let huge = size.gt(power_of_two(x.pick(16, 20))) & size.lt(f64::INFINITY);
    let [angle, quarters] = huge.branch(|| reduce_huge(size), reduce(size));
    let quarters = if cosine { quarters + 1 } else { quarters };

    let square = angle * angle;
    let sin = (square.polynomial(&tables::SIN) * square).mul_add(angle, angle);
    let cos = square.polynomial(&tables::COS).mul_add(square, 1.0);
    let wave = sin.unless((quarters & 1).ne(0), cos).bits();

    let top = u64::from(x.ty.bits() - 1);
    let sign = quarters.cast(wave.ty) << (top - 1);
    let sign = if cosine { sign } else { sign ^ x.bits() };
    (wave ^ (sign & (1 << top))).bitcast(x.ty)
}

/// An angle within about π/4 of zero, and the low bits of how many quarter turns `x` is past it.
fn reduce(x: Scalar) -> [Scalar; 2] {
    // Without a fused multiply-add, `f32` has too few bits to subtract multiples of π/2 exactly.
    let wide = if x.native().fma { x } else { x.cast(Type::F64) };
    let shifter = 1.5 * power_of_two(wide.mantissa() as i32);
    let shifted = wide.mul_add(FRAC_2_PI, shifter);
    let turns = shifted - shifter;
    let parts = wide.table(&tables::HALF_PI).iter();
    let angle = parts.fold(wide, |rest, part| turns.mul_add(-part, rest));
    [angle.cast(x.ty), shifted.bits().cast(Type::U32)]
}

/// As [`reduce`], by Payne and Hanek's method: of the bits of 2/π, those before a window only add
/// whole turns, and those after it are too small to matter.
fn reduce_huge(x: Scalar) -> [Scalar; 2] {
    let (significand, field) = rounding::significand(x);
    // Counted from the table's first bit, so that the product has two bits before its point.
    let start = field - (x.ty.format().bias as u64 + x.mantissa() - 62);
    let (word, shift) = (start >> 6, start & 63);
    let (length, last_word) = x.pick((2, 2), (3, 16));

    let is_word: Vec<Scalar> = (1..=last_word).map(|at| word.eq(at)).collect();
    let table_word = |offset: usize| {
        let table = &tables::TWO_OVER_PI[offset..];
        let later = is_word.iter().zip(&table[1..]);
        later.fold(word.like(table[0]), |chosen, (&is, &bits)| {
            chosen.unless(is, bits)
        })
    };
    let words: Vec<Scalar> = (0..=length).map(table_word).collect();

    // The product modulo a whole turn, from its low word up.
    let mut product = Vec::new();
    let mut carry = word.like(0);
    for pair in words.windows(2).rev() {
        let window = (pair[0] << shift) | (pair[1] >> 1 >> (shift ^ 63));
        let low = significand * window + carry;
        carry = high_product(significand, window) + low.lt(carry).cast(Type::U64);
        product.insert(0, low);
    }

    let quarters = (product[0] + (1 << 61)) >> 62;
    let high = ((product[0] << 2) | (product[1] >> 62))
        .bitcast(Type::I64)
        .cast(x.ty);
    let low = (product[1] << 2 >> 1).bitcast(Type::I64).cast(x.ty);
    let fraction = low.mul_add(power_of_two(-63), high);
    [
        fraction * (FRAC_PI_2 * power_of_two(-64)),
        quarters.cast(Type::U32),
    ]
}

/// The high word of the product of two `u64`s.
fn high_product<'w>(a: Scalar<'w>, b: Scalar<'w>) -> Scalar<'w> {
    const LOW: u64 = u32::MAX as u64;
    let (a1, a0, b1, b0) = (a >> 32, a & LOW, b >> 32, b & LOW);
    let middle = a1 * b0 + ((a0 * b0) >> 32);
    a1 * b1 + (middle >> 32) + ((a0 * b1 + (middle & LOW)) >> 32)
}
