//! Floating-point arithmetic and conversions.

use super::warp::Row;
use crate::bits::{GARBAGE, ones, range, widen};
use crate::float::{Format, Rounding, sum_to_odd};
use crate::program::{Clamp, Conversion, Mode, Overflow, RealOp};

/// Applies `op` to 32 lanes. Plain `f32` arithmetic is the host's own.
pub fn apply(op: RealOp, mode: Mode, out: &mut Row, [a, b, c]: [&Row; 3]) {
    const PLAIN: Mode = Mode::ieee(Format::F32);
    macro_rules! each {
        ($operation:expr) => {
            for i in 0..32 {
                let float = |row: &Row| f32::from_bits(row[i] as u32);
                let value: f32 = $operation(float(a), float(b), float(c));
                out[i] = if value.is_nan() {
                    Format::F32.nan()
                } else {
                    value.to_bits().into()
                };
            }
        };
    }
    match (op, mode) {
        (RealOp::Add, PLAIN) => each!(|a, b, _| a + b),
        (RealOp::Sub, PLAIN) => each!(|a, b, _| a - b),
        (RealOp::Mul, PLAIN) => each!(|a, b, _| a * b),
        (RealOp::Fma, PLAIN) => each!(f32::mul_add),
        _ => (0..32).for_each(|i| out[i] = evaluate(op, mode, [a[i], b[i], c[i]])),
    }
}

fn read(mode: Mode, bits: u64) -> f64 {
    let value = mode.format.decode(bits);
    if mode.flush && value.abs() < mode.format.min_normal() {
        0f64.copysign(value)
    } else {
        value
    }
}

fn write(mode: Mode, value: f64) -> u64 {
    let Mode {
        format, rounding, ..
    } = mode;
    let value = match mode.clamp {
        Clamp::None => value,
        Clamp::Unit => {
            if value > 0.0 {
                value.min(1.0)
            } else {
                0.0
            }
        }
        Clamp::Finite => value.clamp(-format.max_finite(), format.max_finite()),
    };
    let bits = format.encode(value, rounding);
    if mode.flush && read(mode, bits) == 0.0 {
        bits & format.sign_bit()
    } else {
        bits
    }
}

#[inline(never)]
pub fn evaluate(op: RealOp, mode: Mode, operands: [u64; 3]) -> u64 {
    let [a, b, c] = operands.map(|bits| read(mode, bits));
    let is_double = mode.format == Format::F64;
    let sum = |a: f64, b: f64| match mode.rounding {
        _ if is_double => a + b,
        // Only when rounding down is an exact zero negative.
        Rounding::Down => -sum_to_odd(-a, -b),
        _ => sum_to_odd(a, b),
    };
    let value = match op {
        RealOp::Compare(relation) => return relation.holds(a, b).into(),
        RealOp::Class => return operands[1] >> class(mode.format, operands[0]) & 1,
        RealOp::Identity => a,
        RealOp::Add => sum(a, b),
        RealOp::Sub => sum(a, -b),
        RealOp::Mul => a * b,
        RealOp::Fma if is_double => a.mul_add(b, c),
        RealOp::Fma => sum(a * b, c),
        RealOp::Div => a / b,
        RealOp::Rem => a % b,
        RealOp::Min { keep_nan: true } | RealOp::Max { keep_nan: true }
            if a.is_nan() || b.is_nan() =>
        {
            f64::NAN
        }
        RealOp::Min { .. } => {
            if b.is_nan() || !a.is_nan() && a.total_cmp(&b).is_le() {
                a
            } else {
                b
            }
        }
        RealOp::Max { .. } => {
            if b.is_nan() || !a.is_nan() && a.total_cmp(&b).is_ge() {
                a
            } else {
                b
            }
        }
        RealOp::RoundToInteger(rounding) => rounding.to_integer(a),
        RealOp::Scale => scale(a, operands[1] as i32),
        RealOp::Sqrt => a.sqrt(),
        RealOp::Rsqrt => a.sqrt().recip(),
        RealOp::Recip => a.recip(),
        RealOp::Exp2 => a.exp2(),
        RealOp::Log2 => a.log2(),
        RealOp::Exp => a.exp(),
        RealOp::Log => a.ln(),
        RealOp::Sin => a.sin(),
        RealOp::Cos => a.cos(),
        RealOp::Tanh => a.tanh(),
    };
    write(mode, value)
}

/// `value × 2^exponent`. The odd step comes first, so that only the last one can round.
fn scale(value: f64, exponent: i32) -> f64 {
    const STEP: i32 = 900;
    let exponent = exponent.clamp(-3 * STEP, 3 * STEP);
    let step = 2f64.powi(STEP * exponent.signum());
    (0..exponent.abs() / STEP).fold(value * 2f64.powi(exponent % STEP), |value, _| value * step)
}

/// The bit of `llvm.is.fpclass`'s mask that stands for this value.
fn class(format: Format, bits: u64) -> u32 {
    let value = format.decode(bits);
    if value.is_nan() {
        let quiet_bit = format.encode(format.min_normal(), Rounding::Zero) >> 1;
        return u32::from(bits & quiet_bit != 0);
    }
    let size = value.abs();
    let steps = u32::from(size > 0.0)
        + u32::from(size >= format.min_normal())
        + u32::from(size.is_infinite());
    if value.is_sign_negative() {
        5 - steps
    } else {
        6 + steps
    }
}

pub fn convert(how: Conversion, bits: u64) -> u64 {
    match how {
        Conversion::Real { from, to } => write(to, read(from, bits)),
        Conversion::FromInt { from, to } => {
            let rounded = to
                .format
                .encode_integer(widen(bits, from.bits, from.signed), to.rounding);
            write(to, to.format.decode(rounded))
        }
        Conversion::ToInt { from, to, overflow } => {
            let value = from.rounding.to_integer(read(from, bits));
            let (least, most) = range(to.bits, to.signed);
            let nearest = (value as i128).clamp(least, most);
            let result = match overflow {
                Overflow::Garbage if value.is_nan() || nearest != value as i128 => GARBAGE,
                Overflow::SaturateNanToTopBit if value.is_nan() => 1 << (to.bits - 1),
                _ => nearest as u64,
            };
            result & ones(to.bits)
        }
        Conversion::Saturate { from, to } => {
            let (least, most) = range(to.bits, to.signed);
            widen(bits, from.bits, from.signed).clamp(least, most) as u64 & ones(to.bits)
        }
    }
}
