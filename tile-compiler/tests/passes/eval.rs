//! The evaluator agrees with Rust itself, and with the `half` crate.

use half::{bf16, f16};
use tile_compiler::ir::{
    BinaryOp, BinaryOp::*, CompareOp, Constant, Type, UnaryOp, UnaryOp::*, eval,
};

use crate::narrow::{NARROW, patterns, ties};
use crate::scalar::{Random, same};

trait Primitive: Copy {
    const TYPE: Type;
    fn constant(self) -> Constant;
    fn samples() -> Vec<Self>;
}

macro_rules! primitives {
    ($($int:ident $int_type:ident),*; $($float:ident $float_type:ident),*) => {
        $(impl Primitive for $int {
            const TYPE: Type = Type::$int_type;
            fn constant(self) -> Constant {
                Constant::new(Self::TYPE, self as u64)
            }
            fn samples() -> Vec<Self> {
                // The last is just past a tie between two `f32`s, which an `f64` would hide.
                let fixed = [0, 1, 2, 7, 8, 33, 64, -1, -2, -7, (1i64 << 60) + (1 << 36) + 1];
                let mut random = Random(1);
                let mut all = fixed.map(|x| x as Self).to_vec();
                all.extend([Self::MIN, Self::MAX]);
                all.extend((0..8).map(|_| random.bits() as Self));
                all
            }
        })*
        $(impl Primitive for $float {
            const TYPE: Type = Type::$float_type;
            fn constant(self) -> Constant {
                Constant::new(Self::TYPE, self.to_bits().into())
            }
            fn samples() -> Vec<Self> {
                let sizes = [0.0, 0.1, 0.5, 1.0, 2.5, 127.9, 256.0, 3e9, 1e19, 2e19, 1e-40];
                let limits = [Self::from_bits(1), Self::MAX, Self::INFINITY, Self::NAN];
                sizes.into_iter().chain(limits).flat_map(|x| [x, -x]).collect()
            }
        })*

        #[test]
        #[allow(clippy::unnecessary_cast)]
        fn casts() {
            macro_rules! from {
                ($from:ident) => {
                    for x in $from::samples() {
                        $(agree(eval::cast(x.constant(), $int::TYPE), x as $int, x);)*
                        $(agree(eval::cast(x.constant(), $float::TYPE), x as $float, x);)*
                        assert_eq!(eval::cast(x.constant(), Type::Bool), Constant::bool(x != 0 as $from));
                    }
                };
            }
            $(from!($int);)*
            $(from!($float);)*
        }

        #[test]
        fn comparisons() {
            $(compare::<$int>();)*
            $(compare::<$float>();)*
        }

        #[test]
        fn integers() {$({
            let unary = unary::<$int>;
            unary(Neg, $int::wrapping_neg);
            unary(Abs, |x| x.abs_diff(0) as $int);
            unary(Not, |x| !x);
            unary(CountOnes, |x| x.count_ones() as $int);
            unary(LeadingZeros, |x| x.leading_zeros() as $int);
            unary(TrailingZeros, |x| x.trailing_zeros() as $int);
            unary(ReverseBits, $int::reverse_bits);
            let binary = binary::<$int>;
            binary(Add, $int::wrapping_add);
            binary(Sub, $int::wrapping_sub);
            binary(Mul, $int::wrapping_mul);
            binary(Div, |x, y| if y == 0 { x } else { x.wrapping_div(y) });
            binary(Rem, |x, y| if y == 0 { 0 } else { x.wrapping_rem(y) });
            binary(Min, $int::min);
            binary(Max, $int::max);
            binary(And, |x, y| x & y);
            binary(Or, |x, y| x | y);
            binary(Xor, |x, y| x ^ y);
            binary(Shl, |x, y| x.wrapping_shl(y as u32));
            binary(Shr, |x, y| x.wrapping_shr(y as u32));
        })*}

        #[test]
        fn floats() {$({
            let unary = unary::<$float>;
            unary(Neg, |x| -x);
            unary(Abs, $float::abs);
            unary(Floor, $float::floor);
            unary(Ceil, $float::ceil);
            unary(Trunc, $float::trunc);
            unary(Round, $float::round);
            unary(RoundTiesEven, $float::round_ties_even);
            unary(Sqrt, $float::sqrt);
            unary(Rsqrt, |x| 1.0 / x.sqrt());
            let binary = binary::<$float>;
            binary(Add, |x, y| x + y);
            binary(Sub, |x, y| x - y);
            binary(Mul, |x, y| x * y);
            binary(Div, |x, y| x / y);
            binary(Rem, |x, y| x % y);
            binary(Copysign, $float::copysign);
            // Rust leaves open which of two zeros wins; the back ends put -0 below 0.
            binary(Min, |x, y| if x == y && x.is_sign_negative() { x } else if x == y { y } else { x.min(y) });
            binary(Max, |x, y| if x == y && x.is_sign_positive() { x } else if x == y { y } else { x.max(y) });
            for x in $float::samples() {
                let [a, c] = [x, -(x * x)].map(Primitive::constant);
                agree(eval::mul_add(a, a, c), x.mul_add(x, -(x * x)), x);
            }
        })*}
    };
}

primitives!(i8 I8, i16 I16, i32 I32, i64 I64, u8 U8, u16 U16, u32 U32, u64 U64; f32 F32, f64 F64);

#[track_caller]
fn agree(got: Constant, want: impl Primitive, of: impl std::fmt::Debug) {
    assert!(
        same(got, want.constant()),
        "{of:?} gave {got}, not {}",
        want.constant()
    );
}

fn unary<T: Primitive>(op: UnaryOp, rust: fn(T) -> T) {
    for x in T::samples() {
        agree(eval::unary(op, x.constant()), rust(x), (op, x.constant()));
    }
}

fn binary<T: Primitive>(op: BinaryOp, rust: fn(T, T) -> T) {
    for (x, y) in pairs::<T>() {
        let (a, b) = (x.constant(), y.constant());
        agree(eval::binary(op, a, b), rust(x, y), (op, a, b));
    }
}

fn compare<T: Primitive + PartialOrd>() {
    use CompareOp::*;
    for (x, y) in pairs::<T>() {
        let got = [Eq, Ne, Lt, Le, Gt, Ge].map(|op| eval::compare(op, x.constant(), y.constant()));
        assert_eq!(got, [x == y, x != y, x < y, x <= y, x > y, x >= y]);
    }
}

fn pairs<T: Primitive>() -> impl Iterator<Item = (T, T)> {
    T::samples()
        .into_iter()
        .flat_map(|x| T::samples().into_iter().map(move |y| (x, y)))
}

#[test]
fn halves_have_the_values_that_half_gives_them() {
    for x in patterns(Type::F16) {
        agree(
            eval::cast(x, Type::F32),
            f16::from_bits(x.bits as u16).to_f32(),
            x,
        );
    }
    for x in patterns(Type::BF16) {
        agree(
            eval::cast(x, Type::F32),
            bf16::from_bits(x.bits as u16).to_f32(),
            x,
        );
    }
}

#[test]
fn bytes_have_their_standard_values() {
    let values = |ty, codes: [u64; 5]| {
        codes
            .map(|code| Constant::new(ty, code).to_string())
            .join(" ")
    };
    let e4m3 = "0.001953125f8e4m3 1.0f8e4m3 448.0f8e4m3 NaNf8e4m3 -0.0f8e4m3";
    assert_eq!(values(Type::F8E4M3, [1, 0x38, 0x7E, 0x7F, 0x80]), e4m3);
    let e5m2 = "1.5258789e-5f8e5m2 1.0f8e5m2 57344.0f8e5m2 -inff8e5m2 NaNf8e5m2";
    assert_eq!(values(Type::F8E5M2, [1, 0x3C, 0x7B, 0xFC, 0x7D]), e5m2);
    let e8m0 = "5.877472e-39e8m0 1.0e8m0 2.0e8m0 1.7014118e38e8m0 NaNe8m0";
    assert_eq!(values(Type::E8M0, [0, 127, 128, 254, 255]), e8m0);
}

#[test]
fn narrow_floats_round_to_the_nearest_even_code() {
    for ty in NARROW {
        let format = ty.format();
        let code_of = |value| Constant::from_f64(ty, value).bits;
        for (code, tie) in ties(ty) {
            let want = [code, code + code % 2, code + 1].map(|code| code.min(format.overflow));
            assert_eq!(
                [tie.next_down(), tie, tie.next_up()].map(code_of),
                want,
                "{ty} at {tie}"
            );
        }
        assert_eq!(
            [0.0, f64::INFINITY, f64::NAN.abs()].map(code_of),
            [0, format.overflow, format.nan]
        );
        for x in patterns(ty) {
            assert!(same(Constant::from_f64(ty, x.to_f64()), x), "{x}");
        }
    }
}

#[test]
fn a_nan_is_the_same_on_every_machine() {
    let zero = 0f32.constant();
    assert_eq!(eval::binary(BinaryOp::Div, zero, zero).bits, 0x7FC0_0000);
    assert_eq!(
        eval::unary(UnaryOp::Sqrt, (-1f64).constant()).bits,
        0x7FF8 << 48
    );
}
