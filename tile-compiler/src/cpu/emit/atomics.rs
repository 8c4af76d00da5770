//! Atomic operations, lane by lane. Only tensors are shared between threads.

use super::Emitter;
use super::values::compute;
use crate::ir::{Access, Block, Builder, Combine, Expr, Kernel, Memory, Op, Site, Type, Value};
use crate::llvm::{Function, Ty, Val};
use crate::passes::legalize;

impl Emitter<'_> {
    pub(super) fn atomic(
        &mut self,
        combine: Combine,
        to: &Access,
        value: Value,
        previous: Option<Value>,
    ) {
        let axes = (1 << self.counts.len()) - 1;
        let (ty, vector) = (self.kernel.values[value], self.spread(value, axes));
        let (element, align, zeros) = (vector.ty.times(1), ty.bytes(), Val::constant(vector.ty, 0));
        // A mutable tensor is this launch's own, so one thread that runs all its blocks needs no locks.
        let is_alone = if matches!(to.memory, Memory::Tile(_)) {
            Val::bool(true)
        } else {
            self.is_alone
        };
        let update = |this: &mut Self, pointer: Val, value: Val| {
            Function::choose(this, is_alone, |this, is_alone| {
                let old = if is_alone {
                    let old = this.f.load(element, pointer, align);
                    let new = this.combined(combine, ty, old, value);
                    this.f.store(new, pointer, align);
                    old
                } else {
                    this.locked(combine, ty, pointer, value)
                };
                Vec::from_iter(previous.map(|_| old))
            })
        };
        let found = if axes == 0 {
            let inside = self.uniform_guards(to);
            Function::choose(self, inside, |this, inside| match inside {
                true => {
                    let pointer = this.address_at(to, &[]);
                    update(this, pointer, vector)
                }
                false => Vec::from_iter(previous.map(|_| zeros)),
            })
        } else {
            let (given, before, wanted) = (
                self.spill(vector),
                previous.map(|_| self.spill(zeros)),
                self.wanted(to, axes, true),
            );
            self.each_lane(to, axes, wanted, |this, lane, pointer| {
                let place = this.lane(given, element, lane);
                let value = this.f.load(element, place, 1);
                for (old, before) in update(this, pointer, value).into_iter().zip(before) {
                    let place = this.lane(before, element, lane);
                    this.f.store(old, place, 1);
                }
            });
            Vec::from_iter(before.map(|before| {
                let found = self.f.load(vector.ty, before, 1);
                self.refill(found, axes)
            }))
        };
        previous
            .into_iter()
            .zip(found)
            .for_each(|(previous, old)| self.values[previous] = old);
    }

    /// Gives the earlier element, of an integer.
    fn locked(&mut self, combine: Combine, ty: Type, pointer: Val, value: Val) -> Val {
        if ty.is_float() {
            self.swap_loop(combine, ty, pointer, value);
            return value;
        }
        let name = match combine {
            Combine::Add => "add",
            Combine::Min => ["umin", "min"][usize::from(ty.is_signed())],
            Combine::Max => ["umax", "max"][usize::from(ty.is_signed())],
        };
        self.f.impure(
            value.ty,
            format_args!("atomicrmw {name} {pointer}, {value} monotonic"),
        )
    }

    /// Retries until no other thread came between.
    fn swap_loop(&mut self, combine: Combine, ty: Type, pointer: Val, value: Val) {
        let bits = Ty::int(ty.bits());
        let first = self.f.impure(
            bits,
            format_args!(
                "load atomic {bits}, {pointer} monotonic, align {}",
                ty.bytes()
            ),
        );
        Function::repeat(
            self,
            &[Val::bool(true), first],
            "",
            |_, state| state[0],
            |this, state| {
                let old = this.f.bitcast(state[1], value.ty);
                let new = this.combined(combine, ty, old, value);
                let new = this.f.bitcast(new, bits);
                let pair = this.f.impure(
                    bits,
                    format_args!("cmpxchg {pointer}, {}, {new} monotonic monotonic", state[1]),
                );
                let found = this.f.impure(
                    bits,
                    format_args!("extractvalue {{{bits}, i1}} {}, 0", pair.bare()),
                );
                vec![this.f.compare("icmp ne", found, state[1]), found]
            },
        );
    }

    /// Two elements combined. Narrow floats need the same expansions as any other cast.
    fn combined(&mut self, combine: Combine, ty: Type, a: Val, b: Val) -> Val {
        let mut steps = Kernel::default();
        let mut builder = Builder::new(&mut steps, Site::default());
        let [x, y] = [0, 1].map(|position| {
            let given = builder.define(ty, Expr::Param(position));
            builder.cast(given, if ty.is_narrow_float() { Type::F32 } else { ty })
        });
        let wide = builder.binary(combine.into(), x, y);
        let result = builder.cast(wide, ty);
        steps.body = Block {
            stmts: builder.stmts,
            yields: vec![result],
        };
        legalize(&mut steps, &self.native);
        let mut values = steps.values.map(|_| a);
        for stmt in &steps.body.stmts {
            let Op::Let(value, expr) = stmt.op else {
                unreachable!("casts expand to straight code")
            };
            let operands: Vec<Val> = stmt
                .op
                .operands()
                .into_iter()
                .map(|&operand| values[operand])
                .collect();
            values[value] = match expr {
                Expr::Param(position) => [a, b][position],
                _ => compute(&mut self.f, self.isa, &steps, value, expr, &operands),
            };
        }
        values[steps.body.yields[0]]
    }
}
