//! Turns `j / c` and `j % c` into indices of their own, so that every access steps by a constant.
//!
//! A loop over `j` becomes loops over its two digits. A low digit of few values is unrolled.

use std::collections::BTreeSet;

use crate::analyses::linear::Linear;
use crate::cpu::analyses::definitions::is_scalar;
use crate::cpu::analyses::demand::{Facts, evaluate};
use crate::ir::{
    BinaryOp, Block, Builder, CompareOp, CpuOp, Expr, Kernel, Op, Schedule, Stmt, Type, Value,
};
use crate::passes::simplify;
use crate::passes::slice::duplicate;

const MAX_ROUNDS: usize = 3;
const MAX_UNROLLED_BASE: u32 = 4;
/// A longer body is not worth having several times.
const MAX_UNROLLED_STATEMENTS: usize = 64;
/// A factor of the base that is at least this large still fills a register.
const MIN_PART_OF_BASE: u32 = 16;
const MAX_AXES: usize = 8;

pub fn split_digits(kernel: &mut Kernel) {
    for round in 0..=MAX_ROUNDS {
        if resolve(kernel) {
            simplify(kernel);
        }
        if round == MAX_ROUNDS || !split(kernel) {
            return;
        }
        simplify(kernel);
    }
}

/// An operation on the digits of `number` in `base`.
#[derive(Clone, Copy)]
struct Digit {
    number: Value,
    base: u64,
    part: Part,
}

#[derive(Clone, Copy, PartialEq)]
enum Part {
    High,
    Low,
    /// The number, with these bits of its low digit flipped.
    Flipped(u64),
}

fn digit(kernel: &Kernel, facts: &Facts, op: &Op) -> Option<(Value, Digit)> {
    let &Op::Let(value, Expr::Binary(op, number, by)) = op else {
        return None;
    };
    let by = facts
        .definitions
        .bits(by)
        .filter(|&by| kernel.values[value] == Type::U64 && by < 1 << 20)?;
    let (base, part) = match op {
        BinaryOp::Div => (by, Part::High),
        BinaryOp::Rem => (by, Part::Low),
        BinaryOp::Shr if by < 20 => (1 << by, Part::High),
        BinaryOp::And if (by + 1).is_power_of_two() => (by + 1, Part::Low),
        BinaryOp::Xor => ((by + 1).next_power_of_two(), Part::Flipped(by)),
        _ => return None,
    };
    (base > 1).then_some((value, Digit { number, base, part }))
}

fn gcd(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { gcd(b, a % b) }
}

/// The bounds of a sum, as an integer that does not wrap.
fn bounds(facts: &Facts, form: &Linear) -> Option<(i128, i128)> {
    let constant = i128::from(form.constant);
    form.terms
        .iter()
        .try_fold((constant, constant), |(min, max), &(atom, factor)| {
            let range = facts.ranges[atom];
            let [a, b] = [range.min, range.max].map(|end| end.checked_mul(factor.into()));
            Some((min.checked_add(a?.min(b?))?, max.checked_add(a?.max(b?))?))
        })
}

/// The number as `unit × high + low`, with `low < unit`, for the largest factor of the base that allows.
fn parts(facts: &Facts, Digit { number, base, part }: Digit) -> Option<(Linear, u64, Linear)> {
    let mut form = facts.linear[number].clone();
    let wraps = bounds(facts, &form).is_none_or(|(min, max)| min < 0 || max > u64::MAX.into());
    // Wrapping leaves the low bits alone.
    (!wraps || part != Part::High && base.is_power_of_two()).then_some(())?;
    form.terms
        .sort_by_key(|&(_, factor)| (factor.unsigned_abs() % base == 0, factor.unsigned_abs()));
    (0..=form.terms.len()).rev().find_map(|count| {
        let (low, high) = form.terms.split_at(count);
        let unit = high
            .iter()
            .fold(base, |unit, &(_, factor)| gcd(unit, factor.unsigned_abs()));
        let low = Linear {
            terms: low.to_vec(),
            constant: form.constant.rem_euclid(unit as i64),
        };
        let (min, max) = bounds(facts, &low)?;
        let terms = high
            .iter()
            .map(|&(atom, factor)| (atom, factor / unit as i64))
            .collect();
        let high = Linear {
            terms,
            constant: form.constant.div_euclid(unit as i64),
        };
        let serves = unit > 1 && (unit == base || !matches!(part, Part::Flipped(_)));
        let changes = !matches!(part, Part::Flipped(_)) || high != Linear::default();
        (serves && changes && min >= 0 && max < unit.into()).then_some((high, unit, low))
    })
}

/// Reads off the digits of each number that is written as a sum of them. Returns whether any was.
fn resolve(kernel: &mut Kernel) -> bool {
    let (facts, mut changed) = (Facts::of(kernel), false);
    kernel.rewrite(&mut |b, op| {
        let found = digit(b.kernel, &facts, &op)
            .and_then(|(value, it)| Some((value, it, parts(&facts, it)?)));
        let Some((value, Digit { base, part, .. }, (high, unit, low))) = found else {
            return b.push(op);
        };
        let [high, low] = [high, low].map(|form| evaluate(b, &form));
        let result = match part {
            Part::High => b.binary_const(BinaryOp::Div, high, base / unit),
            Part::Low => {
                let middle = b.binary_const(BinaryOp::Rem, high, base / unit);
                b.digits(middle, unit, low)
            }
            Part::Flipped(bits) => {
                let low = b.binary_const(BinaryOp::Xor, low, bits);
                b.digits(high, unit, low)
            }
        };
        b.alias(value, result);
        changed = true;
    });
    changed
}

/// The least base in which an index of `body` takes a digit of a multiple of it plus `index`.
fn base_of(kernel: &Kernel, facts: &Facts, body: &Block, index: Value, extent: u32) -> Option<u32> {
    let (mut atoms, mut digits) = (BTreeSet::new(), Vec::new());
    body.walk(&mut |stmt| {
        let indices = stmt
            .op
            .accesses()
            .into_iter()
            .flat_map(|access| &access.index);
        atoms.extend(
            indices
                .flat_map(|&index| &facts.linear[index].terms)
                .map(|term| term.0),
        );
        digits.extend(digit(kernel, facts, &stmt.op));
    });
    // A digit of a digit counts too.
    for (value, it) in digits.iter().rev() {
        if atoms.contains(value) {
            atoms.extend(facts.linear[it.number].terms.iter().map(|term| term.0));
        }
    }
    let bases = digits
        .into_iter()
        .filter(|(value, _)| atoms.contains(value))
        .filter_map(|(_, it)| {
            let (form, base) = (&facts.linear[it.number], it.base as i64);
            let aligned = form
                .terms
                .iter()
                .all(|&(atom, factor)| atom == index || factor % base == 0);
            let starts = form.constant % base == 0 || it.base <= MAX_UNROLLED_BASE.into();
            (form.factor(index) == 1 && aligned && starts && it.base < extent.into())
                .then_some(it.base as u32)
        });
    let base = bases.min()?;
    let common = gcd(base.into(), extent.into()) as u32;
    Some(if common >= MIN_PART_OF_BASE {
        common
    } else {
        base
    })
}

fn is_unrolled(base: u32, body: &Block) -> bool {
    let mut statements = 0;
    body.walk(&mut |_| statements += 1);
    base <= MAX_UNROLLED_BASE && statements <= MAX_UNROLLED_STATEMENTS
}

/// Splits one index of each loop that gains by it. Returns whether any did.
fn split(kernel: &mut Kernel) -> bool {
    let (facts, mut changed) = (Facts::of(kernel), false);
    kernel.rewrite(&mut |b, mut op| {
        // The facts do not cover what an inner loop's split has made.
        let mut is_known = true;
        for block in op.blocks() {
            block.walk(&mut |stmt| {
                is_known &= stmt.op.results().iter().all(|&&it| facts.covers(it))
            });
        }
        changed |= is_known
            && (split_parallel(b, &facts, &mut op).is_some()
                || split_serial(b, &facts, &mut op).is_some());
        b.push(op);
    });
    changed
}

fn split_parallel(b: &mut Builder, facts: &Facts, op: &mut Op) -> Option<()> {
    let Op::Parallel {
        indices,
        extents,
        body,
    } = op
    else {
        return None;
    };
    let is_cut = |index: Value| {
        let mut ops = body.stmts.iter().map(|stmt| &stmt.op);
        ops.any(|op| matches!(*op, Op::Cpu(CpuOp::Needed { index: cut, exact: true, .. }) if cut == index))
    };
    let mut axes = (0..indices.len())
        .rev()
        .filter(|&axis| indices.len() < MAX_AXES && !is_cut(indices[axis]));
    let (axis, base) = axes.find_map(|axis| {
        Some((
            axis,
            base_of(b.kernel, facts, body, indices[axis], extents[axis])?,
        ))
    })?;
    let (index, extent, high) = (
        indices[axis],
        extents[axis],
        b.kernel.values.push(Type::U64),
    );
    (indices[axis], extents[axis]) = (high, extent.div_ceil(base));

    let is_bound = |stmt: &Stmt| matches!(stmt.op, Op::Cpu(CpuOp::Needed { .. }));
    let (mut bounds, rest): (Vec<Stmt>, _) = std::mem::take(&mut body.stmts)
        .into_iter()
        .partition(is_bound);
    for stmt in &mut bounds {
        if let Op::Cpu(CpuOp::Needed {
            index: cut, below, ..
        }) = &mut stmt.op
            && *cut == index
        {
            let most = b.binary_const(BinaryOp::Min, *below, extent);
            (*cut, *below) = (high, b.div_ceil(most, base));
        }
    }
    let mut original = Block::new(rest);
    let overhangs = !extent.is_multiple_of(base);
    if overhangs {
        original.walk_mut(&mut |stmt| {
            stmt.op
                .accesses_mut()
                .into_iter()
                .for_each(|it| it.in_bounds = 0)
        });
    }
    let iteration = |b: &mut Builder, low: Value| {
        let number = b.digits(high, base, low);
        let copy = duplicate(b.kernel, original.clone(), [(index, number)]);
        if !overhangs {
            return drop(b.inline(copy));
        }
        let end = b.index(extent);
        let inside = b.compare(CompareOp::Lt, number, end);
        b.when(inside, |b| drop(b.inline(copy)));
    };
    *body = b.block(|b| {
        b.stmts = bounds;
        if is_unrolled(base, &original) {
            for low in 0..base {
                let low = b.index(low);
                iteration(b, low);
            }
        } else {
            indices.insert(axis + 1, b.kernel.values.push(Type::U64));
            extents.insert(axis + 1, base);
            iteration(b, indices[axis + 1]);
        }
        Vec::new()
    });
    Some(())
}

fn split_serial(b: &mut Builder, facts: &Facts, op: &mut Op) -> Option<()> {
    let Op::For {
        index,
        start,
        end,
        carried,
        body,
        ..
    } = op
    else {
        return None;
    };
    let extent = u32::try_from(facts.definitions.bits(*end)?)
        .ok()
        .filter(|_| is_scalar(body))?;
    let base = base_of(b.kernel, facts, body, *index, extent)
        .filter(|&base| extent.is_multiple_of(base))?;
    let (original, current) = (
        std::mem::take(body),
        Vec::from_iter(carried.iter().map(|it| it.current)),
    );
    let iteration = |b: &mut Builder, low: Value, state: &[Value]| {
        let number = (*index, b.digits(*index, base, low));
        let names = current
            .iter()
            .copied()
            .zip(state.iter().copied())
            .chain([number]);
        let copy = duplicate(b.kernel, original.clone(), names);
        b.inline(copy)
    };
    *end = b.index(extent / base);
    *body = b.block(|b| match is_unrolled(base, &original) {
        true => (0..base).fold(current.clone(), |state, low| {
            let low = b.index(low);
            iteration(b, low, &state)
        }),
        false => {
            let lows = *start..b.index(base);
            b.repeat(lows, Schedule::Serial, &current, iteration)
        }
    });
    Some(())
}
