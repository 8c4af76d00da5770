//! Rounds to narrow float formats, exactly once.

/// A binary float format with a sign bit and subnormals.
pub(super) struct Format {
    exponent_bits: u32,
    mantissa_bits: u32,
    /// The code of the greatest finite value.
    greatest: u16,
    /// What greater magnitudes become: `greatest`, or the next code, which is infinity.
    overflow: u16,
    nan: u16,
}

const fn ieee(exponent_bits: u32, mantissa_bits: u32) -> Format {
    let infinity = ((1 << exponent_bits) - 1) << mantissa_bits;
    Format {
        exponent_bits,
        mantissa_bits,
        greatest: infinity - 1,
        overflow: infinity,
        nan: infinity | 1 << (mantissa_bits - 1),
    }
}

pub(super) const F16: Format = ieee(5, 10);
pub(super) const BF16: Format = ieee(8, 7);
pub(super) const F8E5M2: Format = ieee(5, 2);
pub(super) const F8E4M3: Format = Format {
    greatest: 0x7E,
    overflow: 0x7E,
    nan: 0x7F,
    ..ieee(4, 3)
};
pub(super) const F4E2M1: Format = Format {
    greatest: 7,
    overflow: 7,
    nan: 7,
    ..ieee(2, 1)
};

impl Format {
    const fn bias(&self) -> i32 {
        (1 << (self.exponent_bits - 1)) - 1
    }

    const fn sign(&self) -> u16 {
        1 << (self.exponent_bits + self.mantissa_bits)
    }

    /// The code nearest to `value`, the even one on a tie.
    pub(super) const fn encode(&self, value: f64) -> u16 {
        let bits = value.to_bits();
        let sign = if bits >> 63 == 1 { self.sign() } else { 0 };
        if value.is_nan() {
            return sign | self.nan;
        }
        let field = (bits >> 52 & 0x7FF) as i32 - 1023 + self.bias();
        let subnormal_shift = if field < 1 { 1 - field } else { 0 };
        let dropped = 52 - self.mantissa_bits + subnormal_shift as u32;
        if dropped > 53 {
            return sign;
        }
        let significand = bits & ((1 << 52) - 1) | 1 << 52;
        let odd = significand >> dropped & 1;
        let rounded = (significand + (1 << (dropped - 1)) - 1 + odd) >> dropped;
        // The leading one of `rounded` adds 1 to the exponent field, and a carry adds another.
        let code = (((field + subnormal_shift - 1) as u64) << self.mantissa_bits) + rounded;
        if code > self.greatest as u64 {
            sign | self.overflow
        } else {
            sign | code as u16
        }
    }

    /// The value of a code, for a format whose values are all normal in `f32`.
    pub(super) const fn decode(&self, code: u16) -> f32 {
        let magnitude = code & (self.sign() - 1);
        let value = if magnitude <= self.greatest {
            let field = (magnitude >> self.mantissa_bits) as i32;
            let field = if field == 0 { 1 } else { field };
            let significand = magnitude as i32 - ((field - 1) << self.mantissa_bits);
            let exponent = field - self.bias() - self.mantissa_bits as i32;
            significand as f32 * f32::from_bits(((exponent + 127) as u32) << 23)
        } else if magnitude == self.overflow {
            f32::INFINITY
        } else {
            f32::NAN
        };
        if code == magnitude { value } else { -value }
    }
}

/// `value` as an `f64` that rounds to any narrow format as the integer itself would: bits that do
/// not fit leave their mark in the last place.
pub(super) const fn unsigned_to_odd(value: u64) -> f64 {
    if value >> 53 == 0 {
        return value as f64;
    }
    let sticky = (value & 0x7FF != 0) as u64;
    (value >> 11 | sticky) as f64 * 2048.0
}

/// The same for a signed integer.
pub(super) const fn signed_to_odd(value: i64) -> f64 {
    let magnitude = unsigned_to_odd(value.unsigned_abs());
    if value < 0 { -magnitude } else { magnitude }
}
