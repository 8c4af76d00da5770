//! Atomic operations, lane by lane. Only tensors are shared between threads.

use super::values::compute;
use super::{Emitter, Lanes};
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
        lanes: Lanes,
    ) {
        let (ty, vector) = (self.kernel.values[value], self.spread(value, lanes.count));
        let (element, align) = (vector.ty.times(1), ty.bytes());
        let (given, before) = (self.spill(vector), self.spill(Val::constant(vector.ty, 0)));
        self.each_lane(to, lanes, lanes.count, |this, lane, pointer| {
            let place = this.lane(given, element, lane);
            let value = this.f.load(element, place, 1);
            if let Memory::Tile(_) = to.memory {
                let old = this.f.load(element, pointer, align);
                let new = this.combined(combine, ty, old, value);
                this.f.store(new, pointer, align);
            } else if ty.is_float() {
                this.swap_loop(combine, ty, pointer, value);
            } else {
                let name = match combine {
                    Combine::Add => "add",
                    Combine::Min => ["umin", "min"][usize::from(ty.is_signed())],
                    Combine::Max => ["umax", "max"][usize::from(ty.is_signed())],
                };
                let old = this.f.impure(
                    element,
                    format_args!("atomicrmw {name} {pointer}, {value} monotonic"),
                );
                let place = this.lane(before, element, lane);
                this.f.store(old, place, 1);
            }
        });
        if let Some(previous) = previous {
            self.values[previous] = self.f.load(vector.ty, before, 1);
        }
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
