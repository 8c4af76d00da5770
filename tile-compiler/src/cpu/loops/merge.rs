//! Runs a loop's last two axes as one, where it only walks through tensors in the order of memory and
//! the length of a row is not known. Short rows then fill registers.
//!
//! The two indices become the digits of one number, which `flatten` then takes whole.

use std::collections::BTreeMap;

use super::chunks::{SHORT_EXTENT, Short, count_uses};
use crate::analyses::ranges::{self, Range};
use crate::cpu::Notes;
use crate::cpu::analyses::definitions::{Definitions, defined_in};
use crate::ir::{
    Arena, BinaryOp, Block, Builder, CompareOp, Constant, CpuOp, Expr, Kernel, Memory, Op,
    Schedule, Type, Value,
};

/// The merged iterations that are taken at once.
const CHUNK: u32 = 1 << 24;
/// A row's number times a row's length stays far from wrapping.
const MAX_ROW: u64 = 1 << 34;

pub fn merge_axes(kernel: &mut Kernel, short: &mut Short, notes: &mut Notes) {
    let mut touches = BTreeMap::<Memory, u32>::new();
    kernel.body.walk(&mut |stmt| {
        for access in stmt.op.accesses() {
            *touches.entry(access.memory).or_default() += 1;
        }
    });
    let pass = Pass {
        definitions: Definitions::of(kernel),
        ranges: ranges::analyse(kernel, SHORT_EXTENT),
        uses: count_uses(kernel),
        touches,
    };
    kernel.rewrite(&mut |b, op| match op {
        Op::Parallel {
            indices,
            extents,
            body,
        } if let Some(axes) = pass.find(b.kernel, &indices, &body) => {
            short.is_everything = true;
            notes.add(b.site, "this loop's last two axes run as one".to_owned());
            axes.write(b, indices, extents, body);
        }
        op => b.push(op),
    });
}

struct Pass {
    definitions: Definitions,
    ranges: Arena<Value, Range>,
    uses: BTreeMap<Value, u32>,
    /// How many accesses each memory has.
    touches: BTreeMap<Memory, u32>,
}

/// Two axes that can be merged.
struct Axes {
    /// The first one's index, plus `first` if there is one.
    row: Value,
    first: Option<Value>,
    /// What bounds the first one's index, besides its extent.
    rows: Option<Value>,
    column: Value,
    width: Value,
}

impl Pass {
    fn find(&self, kernel: &Kernel, indices: &[Value], body: &Block) -> Option<Axes> {
        let &[.., outer, column] = indices else {
            return None;
        };
        let bound = |of: Value| {
            body.stmts.iter().find_map(|stmt| match stmt.op {
                Op::Cpu(CpuOp::Needed { index, below, .. }) if index == of => Some(below),
                _ => None,
            })
        };
        let (width, rows, mut inside) = (bound(column)?, bound(outer), defined_in(body));
        inside.extend(indices);
        let sum = body.stmts.iter().find_map(|stmt| match stmt.op {
            Op::Let(sum, Expr::Binary(BinaryOp::Add, first, it))
                if it == outer && !inside.contains(&first) =>
            {
                Some((sum, Some(first)))
            }
            _ => None,
        });
        let (row, first) = sum.unwrap_or((outer, None));
        let is_small = |it: Value| self.ranges[it].is_within(MAX_ROW);
        let is_dim = matches!(self.definitions.expr(width), Some(Expr::Dim(..)));
        (is_dim && is_small(row) && first.is_none_or(is_small)).then_some(())?;

        // Every use of the two must be one that needs no division.
        let (mut plain, mut touches) = (
            BTreeMap::<Value, u32>::new(),
            BTreeMap::<Memory, u32>::new(),
        );
        let mut allow = |value: Value| *plain.entry(value).or_default() += 1;
        body.walk(&mut |stmt| {
            match stmt.op {
                Op::Cpu(CpuOp::Needed { index, .. }) => allow(index),
                Op::Let(value, _) if value == row => allow(outer),
                Op::Let(_, Expr::Compare(CompareOp::Lt, a, b))
                    if (a, b) == (column, width)
                        || a == row && !inside.contains(&b) && is_small(b) =>
                {
                    allow(a)
                }
                _ => {}
            }
            for access in stmt.op.accesses() {
                if let Memory::Tensor(tensor) = access.memory
                    && access.index.ends_with(&[row, column])
                    && kernel.tensors[tensor]
                        .shape
                        .last()
                        .is_some_and(|it| it.value == width)
                {
                    [row, column].into_iter().for_each(&mut allow);
                    *touches.entry(access.memory).or_default() += 1;
                }
            }
        });
        let is_plain = [outer, row, column]
            .iter()
            .all(|it| plain.get(it) == self.uses.get(it));
        let is_flat = touches
            .iter()
            .all(|(memory, count)| self.touches[memory] == *count);
        (is_plain && is_flat).then_some(Axes {
            row,
            first,
            rows,
            column,
            width,
        })
    }
}

impl Axes {
    fn write(
        self,
        b: &mut Builder,
        mut indices: Vec<Value>,
        mut extents: Vec<u32>,
        mut body: Block,
    ) {
        let Self {
            row,
            first,
            rows,
            column,
            width,
        } = self;
        let kept = indices.len() - 2;
        let (merged, most) = (indices.split_off(kept), b.index(extents.split_off(kept)[0]));
        let rows = rows.map_or(most, |rows| b.binary(BinaryOp::Min, rows, most));
        let first = first.unwrap_or_else(|| b.index(0u32));
        let [start, count] = [first, rows].map(|it| b.binary(BinaryOp::Mul, it, width));
        let mut bounds = Vec::from_iter(
            body.stmts
                .extract_if(.., |stmt| matches!(stmt.op, Op::Cpu(CpuOp::Needed { .. }))),
        );
        bounds.retain(|stmt| !stmt.op.operands().iter().any(|it| merged.contains(it)));

        let chunks = b.index(0u32)..b.div_ceil(count, CHUNK);
        b.repeat(chunks, Schedule::Independent, &[], |b, chunk, _| {
            let (done, index) = (
                b.binary_const(BinaryOp::Mul, chunk, CHUNK),
                b.kernel.values.push(Type::U64),
            );
            let (below, start) = (
                b.binary(BinaryOp::Sub, count, done),
                b.binary(BinaryOp::Add, start, done),
            );
            let body = b.block(|b| {
                b.stmts = bounds;
                b.push(Op::Cpu(CpuOp::Needed {
                    index,
                    below,
                    exact: true,
                }));
                let number = b.binary(BinaryOp::Add, start, index);
                b.push(Op::Let(row, Expr::Binary(BinaryOp::Div, number, width)));
                b.push(Op::Let(column, Expr::Binary(BinaryOp::Rem, number, width)));
                b.kernel.rewrite_block(&mut body, &mut |b, op| match op {
                    Op::Let(value, _) if value == row => {}
                    Op::Let(value, Expr::Compare(_, a, _)) if a == column => {
                        b.push(Op::Let(value, Expr::Const(Constant::bool(true))));
                    }
                    Op::Let(value, Expr::Compare(op, a, bound)) if a == row => {
                        let bound = b.binary(BinaryOp::Mul, bound, width);
                        b.push(Op::Let(value, Expr::Compare(op, number, bound)));
                    }
                    op => b.push(op),
                });
                b.inline(body)
            });
            indices.push(index);
            extents.push(CHUNK);
            b.push(Op::Parallel {
                indices,
                extents,
                body,
            });
            Vec::new()
        });
    }
}
