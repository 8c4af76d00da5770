//! What the front end computes while compiling, against what rustc makes of the same tokens.

use std::collections::HashMap;

use tile_compiler::ir::{Expr, Op};

use super::lower;

/// The values that `statements` pass to `put`, in order.
fn computed(statements: &str) -> Vec<i64> {
    let kernel = lower(&format!(
        "#[device] fn put(y: &mut Tensor<i64>, value: i64) {{ y[[0]] = value; }}
        #[kernel] fn k(#[shape(1)] y: &mut Tensor<i64>) {{ for _ in grid([1]) {{ {statements} }} }}"
    ));
    let (mut constants, mut stored) = (HashMap::new(), Vec::new());
    for stmt in kernel.unwrap().body.stmts {
        match stmt.op {
            Op::Let(value, Expr::Const(constant)) => drop(constants.insert(value, constant)),
            Op::Store { value, .. } => stored.push(constants[&value].signed()),
            _ => {}
        }
    }
    stored
}

/// Requires each expression to have one value here and there, for each `a` and `b` that pass the test.
macro_rules! same {
    (for $a:ident, $b:ident in $values:tt if $test:expr => $($value:expr),* $(,)?) => {{
        let mut expected = Vec::new();
        for $a in $values {
            for $b in $values {
                if $test {
                    $(expected.push((stringify!($value), $a, $b, ($value) as i64));)*
                }
            }
        }
        let got = computed(stringify!(
            for $a in $values { for $b in $values { if $test { $(put(y, ($value) as i64);)* } } }
        ));
        assert_eq!(got.len(), expected.len());
        for (got, (text, a, b, value)) in got.into_iter().zip(expected) {
            assert_eq!(got, value, "{text} for {a:?} and {b:?}");
        }
    }};
    ($($value:expr),* $(,)?) => {$(
        let got = computed(concat!("put(y, (", stringify!($value), ") as i64);"));
        assert_eq!(got, [($value) as i64], "{}", stringify!($value));
    )*};
}

#[test]
#[allow(clippy::all, overflowing_literals, unused)]
fn literals_get_the_types_that_rustc_gives_them() {
    same! {
        4294967297 as u64,
        { -4294967297 } as i64,
        (4294967297 + 0) as u64,
        (if true { 4294967297 } else { 0 }) as u64,
        { let x = 4294967297; x as u64 },
        { let x = !0; let seen = x as i64; let _: u8 = x; seen },
        { let mut x = [1 << 31, 0]; let seen = x[0] as i64; x[1] += 1u32; seen },
        (1u8 << 3i64) >> 1u16,
        { let x = 16777217.0; (x - 16777216.0) as f32 },
        { let x = 16777217.0; let seen = (x - 16777216.0) as i32; let _: f32 = x; seen },
        // Just above a tie of `f32`, and exactly on it once rounded to `f64`.
        1.000000059604644775390626f32.to_bits(),
        (1.000000059604644775390626 as f32).to_bits(),
        0x1f32 + 0b11 + 0o17 + 1_0 + b'a' as i32,
        (1f32 / 3e0).to_bits(),
        -128i8,
        match -3 { -3 => 1, _ => 0 },
    }
}

#[test]
#[allow(clippy::all)]
fn associated_constants() {
    same! {
        i8::MIN, u16::MAX, isize::MAX, usize::BITS, std::u32::MAX, <i16>::MIN, size_of::<u16>(),
        f32::MAX.to_bits(), f32::MIN.to_bits(), f32::EPSILON.to_bits(), f32::MIN_POSITIVE.to_bits(),
        f64::MAX.to_bits(), f64::EPSILON.to_bits(), f64::MIN_POSITIVE.to_bits(), f32::NAN.to_bits(),
        f32::MANTISSA_DIGITS, f32::MIN_EXP, f64::MAX_EXP, core::f64::consts::LN_2.to_bits(),
    }
}

#[test]
fn signed_methods() {
    same! { for a, b in [i8::MIN, -127, -7, -1, 0, 1, 2, 100, i8::MAX] if true =>
        a.wrapping_abs(), a.unsigned_abs(), a.abs_diff(b), a.signum(), a.saturating_add(b),
        a.saturating_sub(b), a.wrapping_pow(b as u32), a.rotate_left(b as u32), a.rotate_right(b as u32),
        a.wrapping_shl(b as u32), a.wrapping_shr(b as u32), a.wrapping_add_unsigned(b as u8),
        a.leading_ones(), a.trailing_ones(), a.count_zeros(), a.reverse_bits(), a.clamp(b.min(1), 1),
        a.cast_unsigned(), (a, b) < (b, a), [a, 1] >= [b, 1], [a, b] != [b, a],
    }
    same! { for a, b in [i32::MIN, -8, -7, -1, 0, 1, 2, 0x0102_0380] if b != 0 =>
        a.wrapping_div_euclid(b), a.wrapping_rem_euclid(b), a.wrapping_div(b), a.wrapping_rem(b),
        a.swap_bytes(), b.wrapping_abs().max(1).ilog2(),
    }
}

#[test]
fn unsigned_methods() {
    same! { for a, b in [0, 1, 2, 3, 64, 1 << 63, u64::MAX] if true =>
        a.saturating_add(b), a.saturating_sub(b), a.abs_diff(b), a.is_multiple_of(b), a.is_power_of_two(),
        (a >> 1).next_power_of_two(), a.div_ceil(b.max(1)), (a >> 2).next_multiple_of(b / 2 + 1),
        a.wrapping_add_signed(b as i64), a.wrapping_neg(), a.swap_bytes(), std::cmp::max(a, b),
    }
}

#[test]
fn float_methods() {
    same! { for a, b in [f32::NEG_INFINITY, -2.5, -0.0, 0.5, 3.0, f32::NAN] if true =>
        a.is_nan(), a.is_finite(), a.is_infinite(), (a, 0) < (b, 1), (a, b) <= (a, b), a.signum(),
        a.clamp(-1.0, 1.0).is_nan(), a.clamp(-1.0, 1.0) * 2.0, a.fract() * 2.0, a.round(),
        a.round_ties_even(), a.recip(), a.powi(-2) * 100.0, a.powi(0), a.copysign(-1.0), a % b * 2.0,
        !a.is_nan() && a.is_sign_negative(), a.mul_add(b, 1.0) * 4.0,
    }
}
