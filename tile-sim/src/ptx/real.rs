//! Floating-point instructions.

use super::instruction::Instruction;
use super::syntax::Type;
use crate::float::{Format, Rounding};
use crate::lexer::Parsed;
use crate::program::{Builder, Clamp, Conversion, IntOp, Mode, RealOp, Reg};

pub fn lower(it: &mut Instruction<'_, '_>) -> Parsed<()> {
    let ty = it.ty()?;
    let Some(format @ (Format::F64 | Format::F32 | Format::F16 | Format::Bf16)) = ty.format else {
        return it.unknown();
    };
    let rounding = it.rounding("").unwrap_or(Rounding::NearestEven);
    if format == Format::F64 && rounding != Rounding::NearestEven {
        return it.error("f64 arithmetic is simulated with rounding to nearest only");
    }
    let clamp = if it.flag("sat") {
        Clamp::Unit
    } else {
        Clamp::None
    };
    let mode = Mode {
        format,
        rounding,
        flush: it.flag("ftz"),
        clamp,
    };
    let approximate = it.flag("approx");
    let (op, arity) = match it.name {
        "neg" | "abs" | "copysign" => return sign(it, ty, mode),
        "testp" => return test(it, ty, mode),
        "div" if approximate => return divide_approximately(it, ty, mode),
        "add" => (RealOp::Add, 2),
        "sub" => (RealOp::Sub, 2),
        "mul" => (RealOp::Mul, 2),
        "fma" | "mad" => (RealOp::Fma, 3),
        "div" => {
            it.flag("full");
            (RealOp::Div, 2)
        }
        "min" => (
            RealOp::Min {
                keep_nan: it.flag("NaN"),
            },
            it.operand_count().clamp(3, 4) - 1,
        ),
        "max" => (
            RealOp::Max {
                keep_nan: it.flag("NaN"),
            },
            it.operand_count().clamp(3, 4) - 1,
        ),
        "sqrt" => (RealOp::Sqrt, 1),
        "rsqrt" => (RealOp::Rsqrt, 1),
        "rcp" => (RealOp::Recip, 1),
        "ex2" => (RealOp::Exp2, 1),
        "lg2" => (RealOp::Log2, 1),
        "sin" => (RealOp::Sin, 1),
        "cos" => (RealOp::Cos, 1),
        "tanh" => (RealOp::Tanh, 1),
        _ => return it.unknown(),
    };
    let relu = op == RealOp::Fma && it.flag("relu");
    let sources = match it.take(Type::named) {
        Some(narrow) => mixed_sources(it, arity, narrow, mode)?,
        None => it.sources(arity, ty)?,
    };
    let value = it.elementwise(ty, &sources, |out, sources| {
        let value = out.real(op, mode, sources);
        match sources {
            &[_, _, third] if op != RealOp::Fma => out.real(op, mode, &[value, third]),
            _ if relu => rectify(out, format, value),
            _ => value,
        }
    });
    it.result(ty, value)
}

/// The operands of `add.f32.f16` and its kin, in `f32`. All but the last are given as `narrow`.
fn mixed_sources(
    it: &mut Instruction<'_, '_>,
    arity: usize,
    narrow: Type,
    mode: Mode,
) -> Parsed<Vec<Reg>> {
    it.require(100)?;
    let mixes =
        matches!(it.name, "add" | "sub" | "fma") && mode.format == Format::F32 && !narrow.paired;
    let Some(format @ (Format::F16 | Format::Bf16)) = narrow.format.filter(|_| mixes) else {
        return it.unknown();
    };
    let widen = Conversion::Real {
        from: Mode::ieee(format),
        to: Mode::ieee(Format::F32),
    };
    let mut sources: Vec<Reg> = it
        .sources(arity - 1, narrow)?
        .into_iter()
        .map(|source| it.out.convert(widen, source))
        .collect();
    let last = it.operand(arity)?;
    sources.push(it.read(
        last,
        Type {
            format: Some(Format::F32),
            ..Type::WORD
        },
    )?);
    Ok(sources)
}

/// `.relu`: a negative result becomes zero, and NaN stays.
pub fn rectify(out: &mut Builder, format: Format, value: Reg) -> Reg {
    let zero = out.constant(0);
    out.real(
        RealOp::Max { keep_nan: true },
        Mode::ieee(format),
        &[value, zero],
    )
}

fn sign(it: &mut Instruction<'_, '_>, ty: Type, mode: Mode) -> Parsed<()> {
    let (name, bits, sign) = (it.name, mode.format.bits(), mode.format.sign_bit());
    let sources = it.sources(if name == "copysign" { 2 } else { 1 }, ty)?;
    let value = it.elementwise(ty, &sources, |out, sources| {
        let a = if mode.flush {
            out.real(RealOp::Identity, mode, sources)
        } else {
            sources[0]
        };
        match name {
            "neg" => out.int_with(IntOp::Xor, bits, a, sign),
            "abs" => out.int_with(IntOp::And, bits, a, !sign),
            // The sign comes from the first operand, unlike in C.
            _ => out.copy_sign(mode.format, sources[1], a),
        }
    });
    it.result(ty, value)
}

fn test(it: &mut Instruction<'_, '_>, ty: Type, mode: Mode) -> Parsed<()> {
    let classes = it.take(|text| match text {
        "notanumber" => Some(0b00_0000_0011),
        "number" => Some(0b11_1111_1100),
        "infinite" => Some(0b10_0000_0100),
        "finite" => Some(0b01_1111_1000),
        // PTX counts zeros as normal.
        "normal" => Some(0b01_0110_1000),
        "subnormal" => Some(0b00_1001_0000),
        _ => None,
    });
    let Some(classes) = classes else {
        return it.unknown();
    };
    let sources = [it.source(1, ty)?, it.out.constant(classes)];
    let value = it.out.real(RealOp::Class, mode, &sources);
    it.result(Type::PREDICATE, value)
}

/// A product with the reciprocal, which is zero for a divisor beyond 2^126.
fn divide_approximately(it: &mut Instruction<'_, '_>, ty: Type, mode: Mode) -> Parsed<()> {
    let (a, b) = (it.source(1, ty)?, it.source(2, ty)?);
    let reciprocal = it.out.real(
        RealOp::Recip,
        Mode {
            flush: true,
            ..mode
        },
        &[b],
    );
    let value = it.out.real(RealOp::Mul, mode, &[a, reciprocal]);
    it.result(ty, value)
}
