//! `Parallel` loops, and the control flow inside and around them. Where lanes may part ways, both
//! ways run under masks.

use super::bands::BAND_ROWS;
use super::{Emitter, Lanes};
use crate::ir::{Block, Carried, CompareOp, Op, Schedule, Type, Value};
use crate::llvm::{Function, Ty, Val};

impl Emitter<'_> {
    /// Runs a loop whose first index starts at `skipped`.
    pub(super) fn parallel(
        &mut self,
        indices: &[Value],
        extents: &[u32],
        body: &Block,
        skipped: Val,
    ) {
        let bands = match skipped.as_constant() {
            Some(0) => self.plan_bands(indices, extents, body),
            _ => Vec::new(),
        };
        if bands.is_empty() {
            return self.iterate(indices, extents, body, skipped);
        }
        self.pieces(extents[0], BAND_ROWS, &mut |this, first, rows| {
            let bands = if rows == BAND_ROWS { &bands[..] } else { &[] };
            this.in_band(bands, first, extents[1], |this| {
                this.iterate(indices, &[rows, extents[1]], body, first)
            });
        });
    }

    fn iterate(&mut self, indices: &[Value], extents: &[u32], body: &Block, skipped: Val) {
        let axis = extents.iter().rposition(|&extent| extent > 1).unwrap_or(0);
        let outer: Vec<(Value, u32)> = (0..indices.len())
            .filter(|&other| other != axis)
            .map(|other| (indices[other], extents[other]))
            .collect();
        let row = outer
            .iter()
            .rfind(|(_, extent)| *extent > 1)
            .map(|&(index, _)| index);
        self.nest(
            &outer,
            if axis == 0 { Val::i64(0) } else { skipped },
            &mut |this| {
                let start = if axis == 0 { skipped } else { Val::i64(0) };
                let (accesses, inside) = this.test_row(body, indices[axis], start, extents[axis]);
                Function::choose(this, inside, |this, inside| {
                    this.whole = if inside { accesses.clone() } else { Vec::new() };
                    this.pieces(
                        extents[axis],
                        this.isa.lanes(),
                        &mut |this, first, count| {
                            let first = this.f.binary("add", first, start);
                            let (firsts, ramp) =
                                (this.f.splat(first, count), this.ramp(Ty::I64, count, 1));
                            this.values[indices[axis]] = this.f.binary("add", firsts, ramp);
                            let (index, mask) = (
                                Some((indices[axis], first)),
                                Val::constant(Ty::I1.times(count), 1),
                            );
                            this.block(
                                body,
                                Lanes {
                                    count,
                                    axis: 1 << axis,
                                    index,
                                    row,
                                    mask,
                                },
                            );
                        },
                    );
                    Vec::new()
                });
            },
        );
    }

    fn nest(&mut self, outer: &[(Value, u32)], skipped: Val, body: &mut dyn FnMut(&mut Self)) {
        let Some((&(index, extent), inner)) = outer.split_first() else {
            return body(self);
        };
        self.pieces(extent, 1, &mut |this, at, _| {
            this.values[index] = this.f.binary("add", at, skipped);
            this.nest(inner, Val::i64(0), body);
        });
    }

    pub(super) fn control(&mut self, op: &Op, lanes: Lanes) {
        let results: Vec<Value> = op.results().into_iter().copied().collect();
        let values = match op {
            Op::If {
                condition,
                then,
                otherwise,
                ..
            } => self.choice(self.values[*condition], [then, otherwise], &results, lanes),
            Op::For { carried, body, .. } | Op::While { carried, body } => {
                let step = match *op {
                    Op::For {
                        index,
                        schedule: Schedule::Pipelined(_),
                        ..
                    } if self.kernel.values[index] == Type::U64 => Some(index),
                    _ => None,
                };
                let outer = std::mem::replace(&mut self.step, step);
                let values = self.repeat(op, carried, body, lanes);
                self.step = outer;
                values
            }
            _ => Vec::new(),
        };
        results
            .into_iter()
            .zip(values)
            .for_each(|(result, value)| self.values[result] = value);
    }

    /// Runs a block, and gives what it yields with the lanes of `like`.
    fn yields(&mut self, block: &Block, like: &[Value], lanes: Lanes) -> Vec<Val> {
        self.block(block, lanes);
        block
            .yields
            .iter()
            .zip(like)
            .map(|(&value, &like)| self.spread(value, self.width(like, lanes)))
            .collect()
    }

    fn choice(
        &mut self,
        condition: Val,
        arms: [&Block; 2],
        results: &[Value],
        lanes: Lanes,
    ) -> Vec<Val> {
        if condition.ty.lanes == 1 {
            return Function::choose(self, condition, |this, taken| {
                this.yields(arms[usize::from(!taken)], results, lanes)
            });
        }
        let zero = |&result: &Value| {
            Val::constant(
                self.f
                    .value_type(self.kernel.values[result])
                    .times(lanes.count),
                0,
            )
        };
        let zeros: Vec<Val> = results.iter().map(zero).collect();
        let [then, otherwise] = [0u32, 1].map(|flip| {
            let holds = self.f.binary_const("xor", condition, flip);
            let mask = self.f.binary("and", lanes.mask, holds);
            let arm = arms[flip as usize];
            let any = if arm.stmts.is_empty() {
                Val::bool(true)
            } else {
                self.test(mask, false)
            };
            Function::choose(self, any, |this, runs| {
                if runs {
                    this.yields(arm, results, Lanes { mask, ..lanes })
                } else {
                    zeros.clone()
                }
            })
        });
        then.into_iter()
            .zip(otherwise)
            .map(|(a, b)| self.f.select(condition, a, b))
            .collect()
    }

    fn repeat(&mut self, op: &Op, carried: &[Carried], body: &Block, lanes: Lanes) -> Vec<Val> {
        let current: Vec<Value> = carried.iter().map(|carried| carried.current).collect();
        let mut state: Vec<Val> = carried
            .iter()
            .map(|carried| self.spread(carried.initial, self.width(carried.current, lanes)))
            .collect();
        let counted = if let Op::For {
            index, start, end, ..
        } = *op
        {
            Some((index, start, end))
        } else {
            None
        };
        state.extend(counted.map(|(index, start, _)| self.spread(start, self.width(index, lanes))));
        // A lane that has finished keeps its state, so its test goes on failing.
        let going = |this: &mut Self, state: &[Val]| {
            let going = counted.map_or_else(
                || state[0],
                |(index, _, end)| {
                    let count = state[current.len()].ty.lanes.max(this.values[end].ty.lanes);
                    let (at, end) = (
                        this.f.splat(state[current.len()], count),
                        this.spread(end, count),
                    );
                    this.f
                        .compare_op(CompareOp::Lt, this.kernel.values[index], at, end)
                },
            );
            if going.ty.lanes == 1 {
                going
            } else {
                this.f.binary("and", going, lanes.mask)
            }
        };
        let more = |this: &mut Self, state: &[Val]| {
            let going = going(this, state);
            this.test(going, false)
        };
        let mut holds_loops = false;
        body.walk(&mut |stmt| {
            holds_loops |= matches!(
                stmt.op,
                Op::Parallel { .. } | Op::Gemm { .. } | Op::Reduce { .. }
            )
        });
        let metadata = if holds_loops || lanes.count > 1 {
            super::AS_WRITTEN
        } else {
            ""
        };
        Function::repeat(self, &state, metadata, more, |this, state| {
            let going = going(this, state);
            let defined = current
                .iter()
                .copied()
                .chain(counted.map(|(index, ..)| index));
            defined
                .zip(state)
                .for_each(|(value, &now)| this.values[value] = now);
            let mask = if going.ty.lanes == 1 {
                lanes.mask
            } else {
                going
            };
            let mut next = this.yields(body, &current, Lanes { mask, ..lanes });
            next.extend(counted.map(|_| this.f.binary_const("add", state[current.len()], 1u32)));
            let kept = next.into_iter().zip(state);
            kept.map(|(new, &old)| {
                if going.ty.lanes > 1 && new.ty.lanes > 1 {
                    this.f.select(going, new, old)
                } else {
                    new
                }
            })
            .collect()
        })
    }
}
