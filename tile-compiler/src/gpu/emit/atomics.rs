//! Atomic operations. Adds are as wide as the architecture and the addresses allow.

use super::batch::Batch;
use super::module::NOTHING;
use super::{Emitter, SHARED, nvidia};
use crate::ir::{Access, Combine, Memory, Type, Value};
use crate::llvm::{Function, Ty, Val};

impl Emitter<'_> {
    pub(super) fn atomic(
        &mut self,
        combine: Combine,
        to: &Access,
        value: Value,
        previous: Option<Value>,
        batch: &Batch,
    ) {
        let ty = self.kernel.values[value];
        let kind = [Type::F16, Type::BF16, Type::F32]
            .iter()
            .position(|&float| float == ty);
        let adds_to_tensor = combine == Combine::Add && matches!(to.memory, Memory::Tensor(_));
        let widest = kind
            .filter(|_| adds_to_tensor)
            .map_or(0, |kind| self.machine.gpu.atomic_add[kind]);
        let (values, requests) = (self.each(value, batch), self.requests(to, batch, true));
        let mut before = values.clone();
        for group in self.guarded(to, &requests, widest.max(1)) {
            let vector = self.vector(&group, &values);
            let pointer = match to.memory {
                Memory::Tensor(tensor) if self.is_nvidia() && widest > 0 => {
                    let address = self.tensor_address(tensor, &group);
                    nvidia::add_if(&mut self.f, group.mask, address, ty, vector);
                    continue;
                }
                Memory::Tensor(tensor) => self.tensor_pointer(tensor, &group),
                Memory::Tile(tile) => self.shared_pointer(tile, &group.index),
            };
            let old = Function::choose(self, group.mask, |this, wanted| {
                let old = if wanted {
                    this.modify(combine, ty, pointer, vector)
                } else {
                    Val::constant(vector.ty, 0)
                };
                previous.map(|_| old).into_iter().collect()
            });
            old.into_iter()
                .for_each(|old| before[group.members[0]] = old);
        }
        if let Some(previous) = previous {
            self.bind(previous, before, false);
        }
    }

    /// Combines `value` into memory. For an integer it gives what was there.
    fn modify(&mut self, combine: Combine, ty: Type, pointer: Val, value: Val) -> Val {
        if self.is_nvidia() && ty.is_float() && (combine != Combine::Add || ty == Type::BF16) {
            return self.swap_loop(combine, ty, pointer, value);
        }
        let names = match combine {
            Combine::Add => ["add", "add", "fadd"],
            Combine::Min => ["umin", "min", "fmin"],
            Combine::Max => ["umax", "max", "fmax"],
        };
        let name = names[if ty.is_float() {
            2
        } else {
            usize::from(ty.is_signed())
        }];
        let value = if ty == Type::BF16 {
            self.f.bitcast(value, Ty::BFLOAT.times(value.ty.lanes))
        } else {
            value
        };
        let (scope, hints) = match (self.is_nvidia(), pointer.ty == SHARED) {
            (true, _) => ("device", String::new()),
            (false, true) => ("workgroup", String::new()),
            // Without these AMD's float atomics become loops, for the sake of host memory and subnormals.
            (false, false) => (
                "agent",
                format!(
                    ", !amdgpu.no.fine.grained.memory {NOTHING}, !amdgpu.ignore.denormal.mode {NOTHING}"
                ),
            ),
        };
        self.f.impure(
            value.ty,
            format_args!(
                "atomicrmw {name} {pointer}, {value} syncscope(\"{scope}\") monotonic{hints}"
            ),
        )
    }

    /// Retries until no other thread came between. LLVM's own loop would start with a plain load,
    /// and would touch the neighbour of a 16-bit element.
    fn swap_loop(&mut self, combine: Combine, ty: Type, pointer: Val, value: Val) -> Val {
        let bits = Ty::int(ty.bits());
        let wide = if ty.is_narrow_float() { Type::F32 } else { ty };
        let initial = [Val::bool(true), Val::constant(bits, 0)];
        Function::repeat(
            &mut self.f,
            &initial,
            "",
            |_, state| state[0],
            |f, state| {
                let guess = f.bitcast(state[1], value.ty);
                let [a, b] = [guess, value].map(|narrow| f.cast(ty, wide, narrow));
                let combined = f.combine(combine, wide, a, b);
                let rounded = f.cast(wide, ty, combined);
                let new = f.bitcast(rounded, bits);
                let found = nvidia::compare_and_swap(f, pointer, state[1], new);
                vec![f.compare("icmp ne", found, state[1]), found]
            },
        );
        value
    }
}
