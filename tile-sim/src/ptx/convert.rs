//! Moves, conversions, comparisons and selection.

use super::instruction::Instruction;
use super::real::rectify;
use super::syntax::{Operand, Type};
use crate::bits::ones;
use crate::float::{Format, Rounding};
use crate::lexer::Parsed;
use crate::program::{Clamp, Conversion, IntOp, Mode, Overflow, RealOp, Reg, Relation};

pub fn mov(it: &mut Instruction<'_, '_>) -> Parsed<()> {
    let ty = it.ty()?;
    let (results, sources) = (it.elements(0)?, it.elements(1)?);
    let part = |count: usize| match count {
        1 => Some(ty),
        2 | 4 if ty.bits >= 8 * count as u32 => Some(Type::bits(ty.bits / count as u32)),
        _ => None,
    };
    let (Some(to), Some(from)) = (part(results.len()), part(sources.len())) else {
        return it.error("the vector does not fit the type");
    };
    let sources = it.vector(1, from)?;
    let values = it.out.regroup(&sources, from.bits, to.bits);
    match values[..] {
        [value] if !matches!(it.operand(0)?, Operand::Vector(_)) => it.result(ty, value),
        _ => results
            .iter()
            .zip(values)
            .try_for_each(|(result, value)| it.write(result, to, value)),
    }
}

pub fn selp(it: &mut Instruction<'_, '_>) -> Parsed<()> {
    let ty = it.ty()?;
    let (yes, no, condition) = (
        it.source(1, ty)?,
        it.source(2, ty)?,
        it.source(3, Type::PREDICATE)?,
    );
    let value = it.out.select(condition, yes, no);
    it.result(ty, value)
}

pub fn cvta(it: &mut Instruction<'_, '_>) -> Parsed<()> {
    let op = if it.flag("to") {
        IntOp::SUB
    } else {
        IntOp::ADD
    };
    let window = it.space().window();
    it.expect(&["u64"])?;
    let address = it.source(1, Type::bits(64))?;
    let value = it.out.int_with(op, 64, address, window);
    it.result(Type::bits(64), value)
}

pub fn cvt(it: &mut Instruction<'_, '_>) -> Parsed<()> {
    let (to, from) = (it.ty()?, it.ty()?);
    if [to, from]
        .iter()
        .any(|ty| matches!(ty.format, Some(Format::E4m3 | Format::E5m2)))
    {
        it.require(89)?;
    }
    let (integral, rounding) = (it.rounding("i"), it.rounding(""));
    let (flush, saturate, relu) = (it.flag("ftz"), it.flag("sat"), it.flag("relu"));
    let clamp = match (saturate, it.flag("satfinite")) {
        (true, _) => Clamp::Unit,
        (_, true) => Clamp::Finite,
        _ => Clamp::None,
    };
    let mode = |format| Mode {
        format,
        rounding: integral.or(rounding).unwrap_or(Rounding::NearestEven),
        flush: flush && format == Format::F32,
        clamp,
    };
    let elements = match (to.paired, from.paired) {
        (false, false) => vec![it.source(1, from)?],
        // The first operand goes to the high half.
        (true, false) => vec![it.source(2, from)?, it.source(1, from)?],
        (true, true) => {
            let pair = it.source(1, from)?;
            it.out.regroup(&[pair], from.bits, from.element_bits())
        }
        (false, true) => return it.unknown(),
    };
    let out = &mut *it.out;
    let convert = |mut value: Reg| {
        let how = match (from.format, to.format) {
            (None, None) if !saturate => return out.resize(value, from.int(), to.bits),
            (None, None) => Conversion::Saturate {
                from: from.int(),
                to: to.int(),
            },
            (None, Some(format)) => Conversion::FromInt {
                from: from.int(),
                to: mode(format),
            },
            (Some(format), None) => {
                let wide = format == Format::F64 || to.bits == 64;
                let overflow = if wide {
                    Overflow::SaturateNanToTopBit
                } else {
                    Overflow::Saturate
                };
                Conversion::ToInt {
                    from: mode(format),
                    to: to.int(),
                    overflow,
                }
            }
            (Some(source), Some(format)) => {
                if let Some(rounding) = integral {
                    value = out.real(RealOp::RoundToInteger(rounding), mode(source), &[value]);
                }
                if relu {
                    value = rectify(out, source, value);
                }
                Conversion::Real {
                    from: mode(source),
                    to: mode(format),
                }
            }
        };
        out.convert(how, value)
    };
    let converted: Vec<_> = elements.into_iter().map(convert).collect();
    let value = it.out.regroup(&converted, to.element_bits(), to.bits)[0];
    it.result(to, value)
}

fn relation(name: &str) -> Option<Relation> {
    match name {
        "lo" => Relation::named("lt"),
        "ls" => Relation::named("le"),
        "hi" => Relation::named("gt"),
        "hs" => Relation::named("ge"),
        "num" => Some(Relation::ORDERED),
        "nan" => Some(Relation::UNORDERED),
        _ => Relation::named(name)
            .or_else(|| Some(Relation::named(name.strip_suffix('u')?)?.or_unordered())),
    }
}

/// `setp`, which gives predicates, and `set`, which gives numbers.
pub fn compare(it: &mut Instruction<'_, '_>) -> Parsed<()> {
    let result = if it.name == "set" {
        Some(it.ty()?)
    } else {
        None
    };
    let ty = it.ty()?;
    let (Some(relation), flush) = (it.take(relation), it.flag("ftz")) else {
        return it.unknown();
    };
    let (a, b) = (it.source(1, ty)?, it.source(2, ty)?);
    let [a, b] = [a, b].map(|reg| it.out.regroup(&[reg], ty.bits, ty.element_bits()));
    let test = |(a, b)| match ty.format {
        Some(format) => it.out.real(
            RealOp::Compare(relation),
            Mode {
                flush,
                ..Mode::ieee(format)
            },
            &[a, b],
        ),
        None => it.out.int(
            IntOp::Compare {
                relation,
                signed: ty.signed,
            },
            ty.element_bits(),
            &[a, b],
        ),
    };
    let mut truths: Vec<_> = a.into_iter().zip(b).map(test).collect();
    let results = it.elements(0)?;
    if results.len() > truths.len() {
        truths.push(it.out.int_with(IntOp::Xor, 1, truths[0], 1));
    }
    let combine = it.take(|text| match text {
        "and" => Some(IntOp::And),
        "or" => Some(IntOp::Or),
        "xor" => Some(IntOp::Xor),
        _ => None,
    });
    if let Some(op) = combine {
        let other = it.source(3, Type::PREDICATE)?;
        truths
            .iter_mut()
            .for_each(|truth| *truth = it.out.int(op, 1, &[*truth, other]));
    }
    match (result, &truths[..]) {
        (None, &[truth]) => it.result(Type::PREDICATE, truth),
        (None, _) => results
            .iter()
            .zip(truths)
            .try_for_each(|(to, truth)| it.write(to, Type::PREDICATE, truth)),
        (Some(result), _) => {
            let bits = (result.bits / truths.len() as u32).max(1);
            let yes = result
                .format
                .map_or(ones(bits), |format| format.encode(1.0, Rounding::Zero));
            let numbers: Vec<_> = truths
                .iter()
                .map(|&truth| it.out.int_with(IntOp::MUL, bits, truth, yes))
                .collect();
            let value = it.out.regroup(&numbers, bits, result.bits)[0];
            it.result(result, value)
        }
    }
}
