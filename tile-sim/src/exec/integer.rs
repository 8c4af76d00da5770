//! Integer arithmetic.

use super::warp::Row;
use crate::bits::{GARBAGE, ones, range, signed, widen};
use crate::program::{IntOp, Promises};

/// Applies `op` to 32 lanes. The common operations have loops of their own, which vectorise.
pub fn apply(op: IntOp, bits: u32, out: &mut Row, [a, b, c, d]: [&Row; 4]) {
    let mask = ones(bits);
    macro_rules! each {
        (|$lane:ident| $value:expr) => {
            for $lane in 0..32 {
                out[$lane] = $value & mask;
            }
        };
    }
    match op {
        IntOp::Move => *out = *a,
        IntOp::Select => each!(|i| if a[i] & 1 == 1 { b[i] } else { c[i] }),
        IntOp::ADD => each!(|i| a[i].wrapping_add(b[i])),
        IntOp::SUB => each!(|i| a[i].wrapping_sub(b[i])),
        IntOp::MUL => each!(|i| a[i].wrapping_mul(b[i])),
        IntOp::And => each!(|i| a[i] & b[i]),
        IntOp::Or => each!(|i| a[i] | b[i]),
        IntOp::Disjoint => each!(|i| if a[i] & b[i] == 0 {
            a[i] | b[i]
        } else {
            GARBAGE
        }),
        IntOp::Xor => each!(|i| a[i] ^ b[i]),
        IntOp::ShiftLeft => each!(|i| shift_left(a[i], b[i])),
        IntOp::SHIFT_RIGHT => each!(|i| shift_right(a[i], b[i])),
        IntOp::Extract(shift) => each!(|i| a[i] >> shift),
        IntOp::Insert(shift) => each!(|i| a[i] | b[i] << shift),
        IntOp::SignExtend { from } => each!(|i| signed(a[i], from) as u64),
        IntOp::Compare { relation, signed } => {
            let flip = u64::from(signed) << (bits - 1);
            each!(|i| u64::from(relation.holds(a[i] ^ flip, b[i] ^ flip)));
        }
        _ => each!(|i| evaluate(op, bits, [a[i], b[i], c[i], d[i]])),
    }
}

fn shift_left(value: u64, amount: u64) -> u64 {
    if amount < 64 { value << amount } else { 0 }
}

fn shift_right(value: u64, amount: u64) -> u64 {
    if amount < 64 { value >> amount } else { 0 }
}

/// One lane's result, not yet cut to `bits`.
#[inline(never)]
pub fn evaluate(op: IntOp, bits: u32, [a, b, c, d]: [u64; 4]) -> u64 {
    let wide = |signed| (widen(a, bits, signed), widen(b, bits, signed));
    let saturated =
        |exact: i128, signed| exact.clamp(range(bits, signed).0, range(bits, signed).1) as u64;
    let promised = |promises: Promises, operation: fn(i128, i128) -> i128| {
        let fits = |signed| {
            let exact = operation(wide(signed).0, wide(signed).1);
            exact == widen(exact as u64 & ones(bits), bits, signed)
        };
        let kept =
            (!promises.no_unsigned_wrap || fits(false)) && (!promises.no_signed_wrap || fits(true));
        if kept {
            operation(a.into(), b.into()) as u64
        } else {
            GARBAGE
        }
    };
    let pair = u128::from(a) << bits | u128::from(b);
    match op {
        IntOp::Move => a,
        IntOp::Select => {
            if a & 1 == 1 {
                b
            } else {
                c
            }
        }
        IntOp::Add(promises) => promised(promises, i128::wrapping_add),
        IntOp::Sub(promises) => promised(promises, i128::wrapping_sub),
        IntOp::Mul(promises) => promised(promises, i128::wrapping_mul),
        IntOp::MulHigh { signed } => (wide(signed).0.wrapping_mul(wide(signed).1) >> bits) as u64,
        IntOp::Div { .. } | IntOp::Rem { .. } if b == 0 => GARBAGE,
        IntOp::Div { signed } => (wide(signed).0 / wide(signed).1) as u64,
        IntOp::Rem { signed } => (wide(signed).0 % wide(signed).1) as u64,
        IntOp::AddSaturating { signed } => saturated(wide(signed).0 + wide(signed).1, signed),
        IntOp::SubSaturating { signed } => saturated(wide(signed).0 - wide(signed).1, signed),
        IntOp::Min { signed } => wide(signed).0.min(wide(signed).1) as u64,
        IntOp::Max { signed } => wide(signed).0.max(wide(signed).1) as u64,
        IntOp::Abs => signed(a, bits).unsigned_abs(),
        IntOp::Compare { relation, signed } => {
            relation.holds(wide(signed).0, wide(signed).1).into()
        }
        IntOp::And => a & b,
        IntOp::Or => a | b,
        IntOp::Disjoint => {
            if a & b == 0 {
                a | b
            } else {
                GARBAGE
            }
        }
        IntOp::Xor => a ^ b,
        IntOp::Logic(table) => (0..8)
            .filter(|row| table >> row & 1 == 1)
            .fold(0, |result, row| {
                let literal = |value: u64, bit| if row & bit == 0 { !value } else { value };
                result | literal(a, 4) & literal(b, 2) & literal(c, 1)
            }),
        IntOp::ShiftLeft => shift_left(a, b),
        IntOp::ShiftRight { signed } => (wide(signed).0 >> b.min(64)) as u64,
        IntOp::FunnelLeft => (pair << c.min(bits.into()) >> bits) as u64,
        IntOp::FunnelRight => (pair >> c.min(bits.into())) as u64,
        IntOp::SignExtend { from } => signed(a, from) as u64,
        IntOp::Extract(shift) => a >> shift,
        IntOp::Insert(shift) => a | b << shift,
        IntOp::FieldExtract { signed } => match (c & 0xff).min(64) as u32 {
            0 => 0,
            length => {
                let field = (wide(signed).0 >> (b & 0xff).min(64)) as u64 & ones(length);
                widen(field, length, signed) as u64
            }
        },
        IntOp::FieldInsert => {
            let field = shift_left(!shift_left(u64::MAX, d & 0xff), c & 0xff);
            b & !field | shift_left(a, c & 0xff) & field
        }
        IntOp::CountOnes => a.count_ones().into(),
        IntOp::LeadingZeros => ((a & ones(bits)).leading_zeros() - (64 - bits)).into(),
        IntOp::TrailingZeros => a.trailing_zeros().min(bits).into(),
        IntOp::ReverseBits => a.reverse_bits() >> (64 - bits),
        IntOp::SwapBytes => a.swap_bytes() >> (64 - bits),
        IntOp::PermuteNvidia => gather_bytes(|index| {
            let selector = c >> (4 * index) & 15;
            let byte = ((b << 32 | a) >> (8 * (selector & 7))) as u8;
            if selector < 8 { byte } else { sign_of(byte) }
        }),
        IntOp::PermuteAmd => gather_bytes(|index| {
            let bytes = (pair as u64).to_le_bytes();
            match (c >> (8 * index) & 0xff) as usize {
                selector @ 0..8 => bytes[selector],
                selector @ 8..12 => sign_of(bytes[2 * (selector - 8) + 1]),
                12 => 0,
                _ => 0xff,
            }
        }),
    }
}

fn gather_bytes(byte: impl Fn(usize) -> u8) -> u64 {
    u32::from_le_bytes(std::array::from_fn(byte)).into()
}

fn sign_of(byte: u8) -> u8 {
    (byte as i8 >> 7) as u8
}
