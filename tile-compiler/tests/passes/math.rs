//! The error bounds of `docs/math.md`, which these tests read. `TILE_MATH_SAMPLES` sets the effort.

use tile_compiler::ir::{BinaryOp, Constant, Expr, Type, UnaryOp, eval};
use tile_compiler::passes::Native;

use crate::scalar::{Function, Random, same, targets};

fn samples() -> usize {
    std::env::var("TILE_MATH_SAMPLES").map_or(600, |count| count.parse().expect("a count"))
}

/// Each type on each target, taking its liberties and not.
fn variants(expr: impl Fn(&[tile_compiler::ir::Value]) -> Expr) -> Vec<(Type, Native, Function)> {
    let mut all = Vec::new();
    for ty in [Type::F32, Type::F64] {
        for native in targets()
            .into_iter()
            .filter(|native| ty == Type::F32 || !native.approximations)
        {
            for liberal in [false, true]
                .into_iter()
                .filter(|&liberal| native.fma || !liberal)
            {
                let mut function = Function::new(native, &[ty, ty], ty, &expr);
                function.liberal = liberal;
                all.push((ty, native, function));
            }
        }
    }
    all
}

/// The row of the manual's table for `name`, in the column for this type and target.
fn bound(name: &str, ty: Type, native: Native) -> f64 {
    let manual = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/math.md");
    let manual = std::fs::read_to_string(manual).expect("the manual is in the checkout");
    let row = manual
        .lines()
        .find(|line| line.starts_with(&format!("| `{name}`")));
    let column = if ty == Type::F64 {
        4
    } else {
        2 + usize::from(native.approximations)
    };
    let cell = row.and_then(|row| row.split('|').nth(column));
    cell.and_then(|cell| cell.trim().parse().ok())
        .expect("each function has a bound")
}

fn landmarks(ty: Type) -> Vec<Constant> {
    let format = ty.format();
    let codes = [
        0,
        1,
        1 << format.mantissa,
        format.largest,
        format.overflow,
        format.nan,
    ];
    let values = [0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 8388609.0, 4503599627370497.0];
    let sizes = codes.map(|code| Constant::new(ty, code)).into_iter();
    let sizes = sizes.chain(values.map(|value| Constant::from_f64(ty, value)));
    sizes
        .flat_map(|size| [size, eval::unary(UnaryOp::Neg, size)])
        .collect()
}

/// Landmarks, both sides of every seam, and random arguments of every scale.
fn arguments(ty: Type) -> Vec<Constant> {
    let mut all = landmarks(ty);
    let seams = [
        0.5,
        0.625,
        1.0,
        4.0,
        6.0,
        10.0,
        20.0,
        86.6,
        88.722_835,
        125.5,
        128.0,
        709.782_712_893_384,
        745.133_219_101_941,
        1024.0,
        1074.0,
        65536.0,
        1048576.0,
        std::f64::consts::SQRT_2,
        // The `f32` and the `f64` nearest to a multiple of π/2.
        16367173.0 * 2f64.powi(72),
        6381956970095103.0 * 2f64.powi(797),
    ];
    let mut random = Random(7);
    let turns = (0..samples() / 50).map(|_| (random.bits() >> 44 >> (random.bits() % 20)) as f64);
    for seam in seams
        .into_iter()
        .chain(turns.map(|n| (n + 1.0) * std::f64::consts::FRAC_PI_2))
    {
        let codes = [seam, -seam].map(|seam| Constant::from_f64(ty, seam).bits);
        all.extend(
            codes
                .iter()
                .flat_map(|code| (code - 1..=code + 1).map(|code| Constant::new(ty, code))),
        );
    }
    for at in 0..samples() {
        all.push(
            match [0.0, 0.0, 1.0, 2.0, 7.0, 130.0, 1100.0, 2e6][at % 8] {
                0.0 => Constant::new(ty, random.bits()),
                limit => Constant::from_f64(ty, random.within(limit)),
            },
        );
    }
    all
}

/// The error in units of the last place. A wrong special value or sign is an infinite error.
fn ulps(got: Constant, exact: f64, may_flush: bool) -> f64 {
    let (format, value) = (got.ty.format(), got.to_f64());
    let nearest = Constant::from_f64(got.ty, exact);
    if may_flush && got.bits == 0 && exact < 2f64.powi(-125) {
        return 0.0;
    }
    if exact == 0.0 || !nearest.to_f64().is_finite() || !value.is_finite() {
        return if same(got, nearest) {
            0.0
        } else {
            f64::INFINITY
        };
    }
    if value.is_sign_negative() != exact.is_sign_negative() {
        return f64::INFINITY;
    }
    let exponent = libm::ilogb(exact).max(1 - format.bias);
    (value - exact).abs() / libm::scalbn(1.0, exponent - format.mantissa as i32)
}

fn assert_bounded(
    name: &str,
    ty: Type,
    native: Native,
    errors: impl Iterator<Item = (f64, Vec<Constant>)>,
) {
    let (error, at) = errors
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .expect("there are samples");
    let at: Vec<String> = at.iter().map(Constant::to_string).collect();
    let report = format!("{name}{at:?} is off by {error:.2} ulp, on {native:?}");
    println!("{report}");
    assert!(error <= bound(name, ty, native), "{report}");
}

fn check(name: &str, op: UnaryOp, exact: fn(f64) -> f64) {
    for (ty, native, function) in variants(|x| Expr::Unary(op, x[0])) {
        let may_flush =
            ty == Type::F32 && matches!(op, UnaryOp::Exp | UnaryOp::Exp2 | UnaryOp::Sigmoid);
        let error = |x: Constant| {
            (
                ulps(function.call(&[x, x]), exact(x.to_f64()), may_flush),
                vec![x],
            )
        };
        assert_bounded(name, ty, native, arguments(ty).into_iter().map(error));
    }
}

macro_rules! bounded {
    ($($name:ident $op:ident $exact:expr;)*) => {$(
        #[test]
        fn $name() {
            check(stringify!($name), UnaryOp::$op, $exact);
        }
    )*};
}

bounded! {
    exp Exp libm::exp;
    exp2 Exp2 libm::exp2;
    ln Ln libm::log;
    log2 Log2 libm::log2;
    sin Sin libm::sin;
    cos Cos libm::cos;
    tanh Tanh libm::tanh;
    erf Erf libm::erf;
    rsqrt Rsqrt |x| 1.0 / x.sqrt();
    sigmoid Sigmoid |x| 1.0 / (1.0 + libm::exp(-x));
}

fn pairs(ty: Type) -> Vec<[Constant; 2]> {
    let marks = landmarks(ty);
    let mut all: Vec<_> = marks
        .iter()
        .flat_map(|&x| marks.iter().map(move |&y| [x, y]))
        .collect();
    let mut random = Random(11);
    for at in 0..samples() {
        let x = match at % 3 {
            0 => Constant::new(ty, random.bits()),
            1 => Constant::from_f64(ty, 1.0 + random.within(0.5)),
            _ => Constant::from_f64(ty, random.within(20.0)),
        };
        // Powers all the way from underflow to overflow.
        let y = random.within(1.05 * f64::from(ty.format().bias)) / x.to_f64().abs().log2();
        all.push([
            x,
            Constant::from_f64(ty, if at % 2 == 0 { y } else { y.round() }),
        ]);
    }
    all
}

#[test]
fn powf() {
    for (ty, native, function) in variants(|x| Expr::Binary(BinaryOp::Pow, x[0], x[1])) {
        let error = |[x, y]: [Constant; 2]| {
            (
                ulps(
                    function.call(&[x, y]),
                    libm::pow(x.to_f64(), y.to_f64()),
                    false,
                ),
                vec![x, y],
            )
        };
        assert_bounded("powf", ty, native, pairs(ty).into_iter().map(error));
    }
}

#[test]
fn remainders_are_exact() {
    for (ty, _, function) in variants(|x| Expr::Binary(BinaryOp::Rem, x[0], x[1])) {
        for [x, y] in pairs(ty) {
            let (got, want) = (
                function.call(&[x, y]),
                Constant::from_f64(ty, x.to_f64() % y.to_f64()),
            );
            assert!(same(got, want), "{x} % {y} gave {got}");
        }
    }
}

#[test]
fn rounding_is_exact() {
    use UnaryOp::*;
    let methods = [
        f64::floor,
        f64::ceil,
        f64::trunc,
        f64::round,
        f64::round_ties_even,
    ];
    for (op, method) in [Floor, Ceil, Trunc, Round, RoundTiesEven]
        .into_iter()
        .zip(methods)
    {
        for (ty, _, function) in variants(|x| Expr::Unary(op, x[0])) {
            for x in arguments(ty) {
                let got = function.call(&[x, x]);
                assert!(
                    same(got, Constant::from_f64(ty, method(x.to_f64()))),
                    "{op:?}({x}) gave {got}"
                );
            }
        }
    }
}

#[test]
fn powers_of_two_are_exact() {
    let exps = variants(|x| Expr::Unary(UnaryOp::Exp2, x[0]));
    let logs = variants(|x| Expr::Unary(UnaryOp::Log2, x[0]));
    for ((ty, _, exp2), (_, _, log2)) in exps.into_iter().zip(logs) {
        for n in -125..=127 {
            let [n, power] = [n.into(), 2f64.powi(n)].map(|value| Constant::from_f64(ty, value));
            assert_eq!((exp2.call(&[n, n]), log2.call(&[power, power])), (power, n));
        }
    }
}
