//! Conversions, against tables built from each format's definition.

use tile_runtime::lang::*;
use tile_runtime::{DType, DlpackType};

/// A format by its textbook definition, with none of the library's bit tricks.
struct Definition {
    /// The value of each finite, non-negative code, then what the next would be worth.
    values: Vec<f64>,
    sign: u16,
    saturates: bool,
}

impl Definition {
    fn new(exponent_bits: u32, mantissa_bits: u32, greatest: u16, saturates: bool) -> Self {
        let (steps, bias) = (1 << mantissa_bits, (1 << (exponent_bits - 1)) - 1);
        let value = |code: i32| {
            let fraction = f64::from(code % steps) / f64::from(steps);
            match code / steps {
                0 => fraction * 2f64.powi(1 - bias),
                exponent => (1.0 + fraction) * 2f64.powi(exponent - bias),
            }
        };
        Self {
            values: (0..=i32::from(greatest) + 1).map(value).collect(),
            sign: 1 << (exponent_bits + mantissa_bits),
            saturates,
        }
    }

    /// Every value, every midpoint and its two neighbours, and the far ends, in both signs.
    fn cases(&self, beside: fn(f64) -> [f64; 2]) -> Vec<(f64, u16)> {
        let overflow = self.values.len() as u16 - 1 - u16::from(self.saturates);
        let mut cases = vec![(f64::INFINITY, overflow), (f32::MAX.into(), overflow)];
        cases.push((f32::from_bits(1).into(), 0));
        for (code, pair) in (0u16..).zip(self.values.windows(2)) {
            let middle = (pair[0] + pair[1]) / 2.0;
            let [below, above] = beside(middle);
            cases.extend([
                (pair[0], code),
                (below, code),
                (middle, code + code % 2),
                (above, code + 1),
            ]);
        }
        let both_signs = |(value, code): (f64, u16)| {
            let code = code.min(overflow);
            [(value, code), (-value, code | self.sign)]
        };
        cases.into_iter().flat_map(both_signs).collect()
    }

    fn check<T: Number>(&self, from_bits: fn(u16) -> T, to_bits: fn(T) -> u16) {
        let greatest = self.values.len() - 2;
        for code in 0..self.sign {
            let want = match usize::from(code) {
                finite if finite <= greatest => self.values[finite],
                next if next == greatest + 1 && !self.saturates => f64::INFINITY,
                _ => f64::NAN,
            };
            for (code, want) in [(code, want), (code | self.sign, -want)] {
                let got = from_bits(code).cast::<f64>();
                assert!(
                    got.to_bits() == want.to_bits() || got.is_nan() && want.is_nan(),
                    "{code:#x}"
                );
                assert_eq!(to_bits(from_bits(code).cast()), code);
            }
        }
        for (value, code) in self.cases(|x| [x.next_down(), x.next_up()]) {
            assert_eq!(to_bits(value.cast()), code, "{value:e} to {}", T::DTYPE);
        }
        for (value, code) in self.cases(beside_in_f32) {
            assert_eq!(
                to_bits((value as f32).cast()),
                code,
                "{value:e} to {}",
                T::DTYPE
            );
        }
        assert_eq!(to_bits(f64::from_bits(1).cast()), 0);
        for nan in [
            f32::NAN,
            f32::from_bits(0x7F80_0001),
            f32::from_bits(u32::MAX),
        ] {
            assert!(nan.cast::<T>().cast::<f32>().is_nan());
            assert!(f64::from(nan).cast::<T>().cast::<f32>().is_nan());
        }
    }
}

fn beside_in_f32(value: f64) -> [f64; 2] {
    [
        (value as f32).next_down().into(),
        (value as f32).next_up().into(),
    ]
}

#[test]
fn every_narrow_float_decodes_exactly_and_rounds_to_nearest_even() {
    Definition::new(5, 10, 0x7BFF, false).check(f16::from_bits, f16::to_bits);
    Definition::new(8, 7, 0x7F7F, false).check(bf16::from_bits, bf16::to_bits);
    Definition::new(5, 2, 0x7B, false)
        .check(|b| f8e5m2::from_bits(b as u8), |x| x.to_bits().into());
    Definition::new(4, 3, 0x7E, true).check(|b| f8e4m3::from_bits(b as u8), |x| x.to_bits().into());
    assert_eq!(f8e4m3::from_f32(1e9).to_f32(), 448.0);
    assert_eq!(f8e5m2::from_bits(0x7B).to_f32(), 57344.0);
}

#[test]
fn scales_round_to_the_nearest_power_of_two() {
    for code in 0..=254u8 {
        let value = 2f64.powi(i32::from(code) - 127);
        assert_eq!(e8m0::from_bits(code).cast::<f64>(), value);
        let (middle, next) = (1.5 * value, (code + 1).min(254));
        let tie = if code % 2 == 0 { code } else { next };
        for (value, want) in [
            (value, code),
            (middle.next_down(), code),
            (middle, tie),
            (middle.next_up(), next),
        ] {
            assert_eq!(
                [value, -value].map(|x| x.cast::<e8m0>().to_bits()),
                [want; 2]
            );
        }
    }
    let ends = [0.0, 1e-45, f32::MAX, f32::INFINITY, f32::NAN];
    assert_eq!(
        ends.map(|x| e8m0::from_f32(x).to_bits()),
        [0, 0, 254, 254, 255]
    );
    assert!(e8m0::from_bits(255).to_f32().is_nan());
}

#[test]
fn wide_integers_round_once() {
    for exponent in 9..64 {
        for mantissa in 128..256u64 {
            let (low, half_step) = (mantissa << (exponent - 7), 1 << (exponent - 8));
            let code = ((exponent + 127) << 7) + mantissa as u16 - 128;
            for (value, want) in [
                (half_step - 1, code),
                (half_step, code + code % 2),
                (half_step + 1, code + 1),
            ] {
                assert_eq!((low + value).cast::<bf16>().to_bits(), want);
                if let Ok(value) = i64::try_from(low + value) {
                    assert_eq!((-value).cast::<bf16>().to_bits(), want | 0x8000);
                }
            }
        }
    }
    assert_eq!(((3u64 << 60) + 1).cast::<e8m0>().to_f32(), 2f32.powi(62));
    assert_eq!(((3u64 << 61) - 1).cast::<e8m0>().to_f32(), 2f32.powi(62));
    assert_eq!(i64::MIN.cast::<bf16>().to_f32(), -(2f32.powi(63)));
    assert_eq!(65520.cast::<f16>(), f16::INFINITY);
}

#[test]
fn casts_between_primitives_are_as() {
    macro_rules! check {
        ($($values:expr),*) => {$(
            for value in $values {
                check!(value => i8 u8 i16 u16 i32 u32 i64 u64 isize usize f32 f64);
            }
        )*};
        ($value:ident => $($ty:ident)*) => {$(
            assert_eq!($value.cast::<$ty>().to_string(), ($value as $ty).to_string());
        )*};
    }
    check!(
        [i8::MIN, -1, 127],
        [u32::MAX, 16_777_217],
        [i64::MIN, -129, (1 << 60) + (1 << 36) + 1],
        [u64::MAX, 256],
        [f32::NAN, -0.9, 255.5, -1e30, f32::INFINITY],
        [f64::NAN, 1e300, -2_147_483_648.7, 1.000_000_059_604_644_8]
    );
    assert_eq!(
        [0.0, -0.0, 1e-300, f64::NAN].map(Number::cast::<bool>),
        [false, false, true, true]
    );
    assert!(256.cast::<bool>() && true.cast::<f16>() == f16::ONE);
    assert_eq!(f16::MAX.cast::<i8>(), 127);
    assert_eq!((-1i16).bitcast::<u16>(), u16::MAX);
    assert_eq!(0x3F80u16.bitcast::<bf16>(), bf16::ONE);
}

#[test]
fn packed_lanes_start_in_the_low_bits() {
    const FP4: [f32; 8] = [0.0, 0.5, 1.0, 1.5, 2.0, 3.0, 4.0, 6.0];
    for bits in 0..=255u8 {
        let nibbles = [bits % 16, bits / 16];
        let floats = nibbles.map(|n| FP4[usize::from(n % 8)] * if n < 8 { 1.0 } else { -1.0 });
        let lanes = [0, 3].map(|lane| f4x2::from_bits(bits).lane(lane));
        assert_eq!(lanes.map(f32::to_bits), floats.map(f32::to_bits));
        assert_eq!(f4x2::pack(floats).to_bits(), bits);

        let ints = nibbles.map(|n| (n as i8 + 8) % 16 - 8);
        assert_eq!([2, 1].map(|lane| i4x2::from_bits(bits).lane(lane)), ints);
        assert_eq!(i4x2::pack(ints.map(|n| n + 16)).to_bits(), bits);

        let pairs = [1, 4, 16, 64].map(|unit| ((bits / unit % 4) as i8 + 2) % 4 - 2);
        assert_eq!(
            [0, 1, 2, 7].map(|lane| i2x4::from_bits(bits).lane(lane)),
            pairs
        );
        assert_eq!(i2x4::pack(pairs).to_bits(), bits);
    }
    for (value, code) in Definition::new(2, 1, 7, true).cases(beside_in_f32) {
        assert_eq!(
            u16::from(f4x2::pack([value as f32, 0.0]).to_bits()),
            code,
            "{value}"
        );
    }
    assert_eq!(f4x2::pack([f32::NAN, -f32::NAN]).to_bits(), 0x77);
}

#[test]
fn half_math_computes_in_f32_and_ignores_nan() {
    fn check<T: Float>() {
        let [half, two, four] = [0.5, 2.0, 4.0].map(Number::cast::<T>);
        assert_eq!(
            [four.rsqrt(), T::ZERO.sigmoid(), two.recip(), two.powi(-1)],
            [half; 4]
        );
        assert_eq!(
            [T::NAN.max(two), two.min(T::NAN), (-two).abs(), four.log2()],
            [two; 4]
        );
        assert_eq!([half.round(), half.round_ties_even()], [T::ONE, T::ZERO]);
        assert!((Float::erf(T::ONE) - 0.842_700_792_949_714_9.cast()).abs() <= T::EPSILON / two);
        assert_eq!(
            [T::INFINITY.sigmoid(), T::NEG_INFINITY.sigmoid()],
            [T::ONE, T::ZERO]
        );
    }
    check::<f16>();
    check::<bf16>();
    check::<f32>();
    check::<f64>();
    assert_eq!(
        [f16::NAN.max(f16::ONE), f16::NAN.min(f16::ONE)],
        [f16::ONE; 2]
    );
}

#[test]
fn names_and_dlpack_codes_go_both_ways() {
    for &dtype in DType::ALL {
        assert_eq!(dtype.name().parse(), Ok(dtype));
        assert_eq!(dtype.standard_name().parse(), Ok(dtype));
        let fixed_width = match dtype {
            DType::Usize => DType::U64,
            DType::Isize => DType::I64,
            other => other,
        };
        assert_eq!(DType::from_dlpack(dtype.dlpack()), Some(fixed_width));
    }
    let dlpack = |code, bits, lanes| DType::from_dlpack(DlpackType { code, bits, lanes });
    assert_eq!(dlpack(10, 8, 1), Some(f8e4m3::DTYPE));
    assert_eq!(dlpack(17, 4, 2), Some(f4x2::DTYPE));
    assert_eq!(
        [dlpack(5, 64, 1), dlpack(2, 32, 4), dlpack(11, 8, 1)],
        [None; 3]
    );
    assert_eq!(
        [DType::I2x4, DType::BF16, DType::Usize].map(DType::bytes),
        [1, 2, 8]
    );
    assert!(crate::refusal("float".parse::<DType>()).contains("f32, f64"));
}
