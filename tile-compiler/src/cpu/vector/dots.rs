//! Finds the sums of products of small integers, for instructions that add several at once.

use std::collections::BTreeMap;

use crate::cpu::Notes;
use crate::cpu::analyses::chains::{self, Term};
use crate::cpu::analyses::definitions::holds;
use crate::cpu::analyses::demand::Facts;
use crate::cpu::analyses::slopes::{self, Slopes};
use crate::ir::{BinaryOp, Block, Builder, CpuOp, Expr, Kernel, Multiply, Op, Total, Type, Value};
use crate::target::Isa;

/// The narrowest registers.
const MIN_BYTES: u32 = 16;

/// How one term is multiplied.
#[derive(Clone, Copy)]
struct Way {
    multiply: Multiply,
    /// Whether its second factor goes first.
    is_swapped: bool,
    bias: u8,
}

pub fn find_dots(kernel: &mut Kernel, isa: Isa, notes: &mut Notes) {
    let facts = Facts::of(kernel);
    let slopes = slopes::across_lanes(kernel, &facts.definitions);
    let (finder, mut found) = (
        Finder {
            isa,
            facts: &facts,
            slopes: &slopes,
            kernel,
        },
        BTreeMap::new(),
    );
    kernel.body.walk(&mut |stmt| {
        if let Op::Cpu(CpuOp::Lanes {
            count,
            body,
            totals,
            ..
        }) = &stmt.op
        {
            for (at, _) in totals
                .iter()
                .enumerate()
                .filter(|(_, Total { op, .. })| *op == BinaryOp::Add)
            {
                let terms = finder.terms(body, at, *count).unwrap_or_default();
                found.extend(
                    terms
                        .into_iter()
                        .map(|(term, way)| (term.result, (term, way))),
                );
            }
        }
    });
    kernel.rewrite(&mut |b, op| match op {
        Op::Let(value, _) if let Some((term, way)) = found.get(&value) => {
            notes.add(
                b.site,
                format!(
                    "this sum takes {} products in one step, exactly",
                    way.multiply.group()
                ),
            );
            write(b, term, *way);
        }
        op => b.push(op),
    });
}

struct Finder<'a> {
    isa: Isa,
    facts: &'a Facts,
    slopes: &'a Slopes,
    kernel: &'a Kernel,
}

impl Finder<'_> {
    /// The terms of the total at `position`, if every lane adds them all.
    fn terms(&self, body: &Block, position: usize, count: u32) -> Option<Vec<(Term, Way)>> {
        let Facts {
            definitions,
            ranges,
            ..
        } = self.facts;
        let terms = match body
            .stmts
            .iter()
            .find(|stmt| stmt.op.results().contains(&&body.yields[position]))?
            .op
        {
            Op::For {
                ref carried,
                body: ref inner,
                end,
                ..
            } => {
                let at = carried
                    .iter()
                    .position(|it| it.result == body.yields[position])?;
                let chain = chains::chain(carried[at].current, at, inner)?;
                // Lanes that share a sum must go the same way.
                let is_link = |it: &&Value| chain.links.contains(it);
                let parts = |op: &Op| match op {
                    Op::If { condition: it, .. } | Op::For { end: it, .. } => {
                        self.slopes[*it].moves != 0 && op.results().iter().any(is_link)
                    }
                    _ => false,
                };
                (definitions.bits(carried[at].initial) == Some(0)
                    && self.slopes[end].moves == 0
                    && !holds(inner, parts))
                .then_some(())?;
                chains::terms(&chain, &self.kernel.values, definitions, ranges)?
            }
            _ => return None,
        };
        let multiplies = [
            Multiply::SignedBytes,
            Multiply::Bytes,
            Multiply::SmallBytes,
            Multiply::Words,
        ]
        .into_iter();
        let mut usable = multiplies.filter(|&it| {
            (self.isa.multiplies(it) || it == Multiply::Words)
                && count * 4 / it.group() >= MIN_BYTES
        });
        let ways = usable.find_map(|multiply| {
            terms
                .iter()
                .map(|term| self.way(term, multiply))
                .collect::<Option<Vec<_>>>()
        })?;
        Some(terms.into_iter().zip(ways).collect())
    }

    fn way(&self, term: &Term, multiply: Multiply) -> Option<Way> {
        let factors = [Some(term.factors.0), term.factors.1];
        let bounds = factors.map(|it| {
            it.map_or((1, 1), |it| {
                (self.facts.ranges[it].min, self.facts.ranges[it].max)
            })
        });
        let ways = [false, true].into_iter().filter_map(|is_swapped| {
            let [(min, max), (low, high)] = [
                bounds[usize::from(is_swapped)],
                bounds[usize::from(!is_swapped)],
            ];
            let (is_signed_byte, bias) = (low >= -128 && high < 128, (-min).max(0));
            let (fits, bias) = match multiply {
                Multiply::Words => (true, 0),
                Multiply::SignedBytes => (is_signed_byte && min >= -128 && max < 128, 0),
                Multiply::Bytes => (is_signed_byte && bias < 256 && max + bias < 256, bias),
                _ => (
                    is_signed_byte
                        && bias < 256
                        && max + bias < 256
                        && 2 * (max + bias).max(bias) * high.max(-low) < 1 << 15,
                    bias,
                ),
            };
            fits.then_some(Way {
                multiply,
                is_swapped,
                bias: bias as u8,
            })
        });
        // Undoing a bias costs a second product of the other factor, which rows may share.
        let axes = |it: Option<Value>| it.map_or(0, |it| self.slopes[it].moves.count_ones());
        ways.min_by_key(|way| (way.bias != 0, axes(factors[usize::from(!way.is_swapped)])))
    }
}

fn write(
    b: &mut Builder,
    term: &Term,
    Way {
        multiply,
        is_swapped,
        bias,
    }: Way,
) {
    let mut factors = [
        term.factors.0,
        term.factors.1.unwrap_or_else(|| b.constant(Type::I32, 1)),
    ];
    factors.swap(0, usize::from(is_swapped));
    let types = multiply.factors(Type::I32);
    let [first, second] = [0, 1].map(|at| b.define(types[at], Expr::Cast(factors[at])));
    let factors = [b.binary_const(BinaryOp::Add, first, bias), second];
    b.push(Op::Cpu(CpuOp::Dot {
        result: term.result,
        sum: term.sum,
        factors,
        bias,
        multiply,
    }));
}
