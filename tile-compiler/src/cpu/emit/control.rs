//! Lanes, branches and loops. Where lanes may part ways, both ways run under masks.

use super::values::binary;
use super::{ALIGNED, Emitter};
use crate::cpu::analyses::definitions::{holds, is_loop};
use crate::ir::{BinaryOp, Block, Carried, Total, Type, Value};
use crate::llvm::{Function, Val};

impl Emitter<'_> {
    /// Runs `work` with one more axis of lanes, along which `index` counts, and gives it that axis.
    pub(super) fn with_axis<T>(
        &mut self,
        index: Value,
        count: u32,
        work: impl FnOnce(&mut Self, u32) -> T,
    ) -> T {
        self.values[index] = Val::i64(0);
        self.counts.push(count);
        let result = work(self, 1 << (self.counts.len() - 1));
        self.counts.pop();
        result
    }

    pub(super) fn lanes(&mut self, index: Value, count: u32, body: &Block, totals: &[Total]) {
        self.with_axis(index, count, |this, own| {
            this.block(body);
            for (&Total { op, result }, &part) in totals.iter().zip(&body.yields) {
                let (rows, ty) = (this.slopes[result].moves, this.kernel.values[result]);
                let mut parts = this.spread(part, rows | own);
                if ty == Type::Bool && rows == 0 && matches!(op, BinaryOp::And | BinaryOp::Or) {
                    parts = this.test(parts, op == BinaryOp::And);
                }
                // Each step halves every row, so that the registers stay full.
                while parts.ty.lanes > this.size(rows) {
                    let half = parts.ty.lanes / this.size(rows) / 2;
                    let [low, high] = [0, half].map(|first| {
                        let lanes = (0..parts.ty.lanes / 2)
                            .map(|at| at / half * 2 * half + at % half + first);
                        this.permute(parts, &Vec::from_iter(lanes))
                    });
                    parts = binary(&mut this.f, this.isa, op, ty, low, high);
                }
                this.values[result] = this.refill(parts, rows);
            }
        });
    }

    /// Runs a block, and gives what it yields as `like` are held.
    fn yields(&mut self, block: &Block, like: &[Value]) -> Vec<Val> {
        self.block(block);
        let each = block.yields.iter().zip(like);
        each.map(|(&value, &like)| self.like(value, self.slopes[like]))
            .collect()
    }

    /// The present mask, less the lanes where `holds`, a vector over `axes`, does not.
    fn narrowed(&mut self, holds: Val, axes: u32) -> (Val, u32) {
        let Some((mask, own)) = self.mask else {
            return (holds, axes);
        };
        let [a, b] = [(mask, own), (holds, axes)]
            .map(|(vector, from)| self.broadcast(vector, from, own | axes));
        (self.f.binary("and", a, b), own | axes)
    }

    fn under<T>(&mut self, mask: (Val, u32), work: impl FnOnce(&mut Self) -> T) -> T {
        let outer = self.mask.replace(mask);
        let result = work(self);
        self.mask = outer;
        result
    }

    /// For each of `values`, its lanes of `new` where `holds` does, and of `old` elsewhere.
    fn merge(
        &mut self,
        (holds, axes): (Val, u32),
        values: &[Value],
        new: &[Val],
        old: &[Val],
    ) -> Vec<Val> {
        let merge = |(&value, (&new, &old)): (&Value, (&Val, &Val))| {
            // It moves along fewer axes only if nothing reads it where its lane has stopped.
            if axes & !self.slopes[value].moves != 0 {
                return new;
            }
            let holds = self.broadcast(holds, axes, self.slopes[value].moves);
            self.f.select(holds, new, old)
        };
        values.iter().zip(new.iter().zip(old)).map(merge).collect()
    }

    fn bind(&mut self, values: impl IntoIterator<Item = Value>, held: &[Val]) {
        values
            .into_iter()
            .zip(held)
            .for_each(|(value, &held)| self.values[value] = held);
    }

    pub(super) fn choice(&mut self, condition: Value, arms: [&Block; 2], results: &[Value]) {
        let (axes, condition) = (self.slopes[condition].moves, self.values[condition]);
        if axes == 0 {
            let chosen = Function::choose(self, condition, |this, taken| {
                this.yields(arms[usize::from(!taken)], results)
            });
            return self.bind(results.iter().copied(), &chosen);
        }
        let zero = |&it: &Value| {
            Val::constant(
                self.f
                    .value_type(self.kernel.values[it])
                    .times(self.size(self.slopes[it].moves)),
                0,
            )
        };
        let zeros = Vec::from_iter(results.iter().map(zero));
        let [then, otherwise] = [false, true].map(|flip| {
            let arm = arms[usize::from(flip)];
            if arm.stmts.is_empty() {
                return self.yields(arm, results);
            }
            let holds = self.f.binary_const("xor", condition, flip);
            let mask = self.narrowed(holds, axes);
            let any = self.test(mask.0, false);
            Function::choose(self, any, |this, runs| {
                if runs {
                    this.under(mask, |this| this.yields(arm, results))
                } else {
                    zeros.clone()
                }
            })
        });
        let chosen = self.merge((condition, axes), results, &then, &otherwise);
        self.bind(results.iter().copied(), &chosen);
    }

    /// A `While`, or with its index and its end a `For`, which counts from zero.
    pub(super) fn repeat(
        &mut self,
        counted: Option<[Value; 2]>,
        carried: &[Carried],
        body: &Block,
    ) {
        let current = Vec::from_iter(carried.iter().map(|it| it.current));
        let mut state = Vec::from_iter(
            carried
                .iter()
                .map(|it| self.like(it.initial, self.slopes[it.current])),
        );
        self.carried.extend(&current);
        state.extend(counted.map(|_| Val::i64(0)));
        let axes = self.slopes[counted.map_or_else(|| current[0], |[_, end]| end)].moves;
        // A lane that has finished keeps its state, so its test goes on failing.
        let going = |this: &mut Self, state: &[Val]| match counted {
            Some([_, end]) => {
                let (at, end) = (
                    this.f.splat(state[current.len()], this.size(axes)),
                    this.spread(end, axes),
                );
                this.f.compare("icmp ult", at, end)
            }
            None => state[0],
        };
        let more = |this: &mut Self, state: &[Val]| {
            let going = going(this, state);
            let (mask, _) = if axes == 0 {
                (going, 0)
            } else {
                this.narrowed(going, axes)
            };
            this.test(mask, false)
        };
        let metadata = if holds(body, is_loop) { "" } else { ALIGNED };
        let last = Function::repeat(self, &state, metadata, more, |this, state| {
            this.bind(
                current
                    .iter()
                    .copied()
                    .chain(counted.map(|[index, _]| index)),
                state,
            );
            let mut next = if axes == 0 {
                this.yields(body, &current)
            } else {
                let going = going(this, state);
                let mask = this.narrowed(going, axes);
                let next = this.under(mask, |this| this.yields(body, &current));
                this.merge((going, axes), &current, &next, state)
            };
            next.extend(
                counted.map(|_| this.f.binary_const("add nuw", state[current.len()], 1u32)),
            );
            next
        });
        self.bind(carried.iter().map(|it| it.result), &last);
    }
}
