//! Expanded casts of narrow floats agree with the evaluator, on every bit pattern and every tie.

use tile_compiler::ir::{Constant, Expr, Type, UnaryOp, eval};

use crate::scalar::{Function, Random, same, targets};

pub const NARROW: [Type; 5] = [
    Type::F16,
    Type::BF16,
    Type::F8E4M3,
    Type::F8E5M2,
    Type::E8M0,
];

pub fn patterns(ty: Type) -> impl Iterator<Item = Constant> {
    (0..1 << ty.bits()).map(move |bits| Constant::new(ty, bits))
}

/// The value halfway between each code and the next, the one past the largest included.
pub fn ties(ty: Type) -> impl Iterator<Item = (u64, f64)> {
    let value = move |code| Constant::new(ty, code).to_f64();
    let largest = ty.format().largest;
    let gaps = (0..=largest).map(move |code| (code, code.min(largest - 1)));
    gaps.map(move |(code, gap)| (code, value(code) + (value(gap + 1) - value(gap)) / 2.0))
}

/// `value` as `ty`, and its neighbours on either side.
fn around(ty: Type, value: f64) -> [Constant; 3] {
    let bits = Constant::from_f64(ty, value).bits;
    [bits.wrapping_sub(1), bits, bits.wrapping_add(1)].map(|bits| Constant::new(ty, bits))
}

fn check(from: Type, to: Type, inputs: &[Constant]) {
    let mut seen = Vec::new();
    for native in targets() {
        let function = Function::new(native, &[from], to, |x| Expr::Cast(x[0]));
        if seen.contains(&function.kernel.host) {
            continue;
        }
        for &x in inputs {
            let (got, want) = (function.call(&[x]), eval::cast(x, to));
            assert!(
                same(got, want),
                "{x} ({:#x}) gave {got}, not {want}, on {native:?}",
                x.bits
            );
        }
        seen.push(function.kernel.host);
    }
}

#[test]
fn every_pattern_widens() {
    for ty in NARROW {
        check(ty, Type::F32, &patterns(ty).collect::<Vec<_>>());
    }
}

#[test]
fn every_pattern_and_every_tie_narrows() {
    for ty in NARROW {
        let exact = patterns(ty).map(|x| eval::cast(x, Type::F32));
        let mut inputs: Vec<_> = exact
            .chain(ties(ty).flat_map(|(_, tie)| around(Type::F32, tie)))
            .collect();
        inputs.extend(
            [0.0, -0.0, f64::INFINITY, -f64::INFINITY]
                .iter()
                .flat_map(|&x| around(Type::F32, x)),
        );
        check(Type::F32, ty, &inputs);
    }
}

#[test]
fn wide_sources_round_once() {
    let mut random = Random(3);
    for to in NARROW {
        let ties: Vec<f64> = ties(to)
            .map(|tie| tie.1)
            .step_by(if to.bytes() == 1 { 1 } else { 61 })
            .collect();
        for from in [Type::F64, Type::I32, Type::U32, Type::I64, Type::U64] {
            let landmarks = ties.iter().chain(&[0.0, 1e-300, 1e300, f64::INFINITY]);
            let mut inputs: Vec<_> = landmarks.flat_map(|&tie| around(from, tie)).collect();
            inputs.extend((0..100).map(|_| Constant::new(from, random.bits())));
            inputs.extend(
                inputs
                    .clone()
                    .into_iter()
                    .map(|x| eval::unary(UnaryOp::Neg, x)),
            );
            inputs.sort();
            inputs.dedup();
            check(from, to, &inputs);
        }
    }
}

#[test]
fn every_other_pair_of_types_converts() {
    use Type::*;
    let sample = |ty: Type| -> Vec<Constant> {
        match ty {
            Bool => vec![Constant::bool(false), Constant::bool(true)],
            _ => patterns(ty)
                .step_by(if ty.bytes() == 1 { 1 } else { 128 })
                .collect(),
        }
    };
    for narrow in NARROW {
        for other in [Bool, I8, U8, I16, U16].into_iter().chain(NARROW) {
            check(other, narrow, &sample(other));
        }
        for other in [Bool, I8, U8, I16, U16, I32, U32, I64, U64, F64] {
            check(narrow, other, &sample(narrow));
        }
    }
}
