//! Which lanes of an access are in bounds, and the loop that serves only those.

use super::Emitter;
use crate::cpu::analyses::slopes::each_axis;
use crate::ir::{Access, Value};
use crate::llvm::{Function, Ty, Val};

impl Emitter<'_> {
    /// Whether any lane of a mask is set, or with `all` whether every one is.
    pub(super) fn test(&mut self, mask: Val, all: bool) -> Val {
        match mask.as_constant() {
            Some(set) => Val::bool(set != 0),
            None if mask.ty.lanes == 1 => mask,
            None => {
                let name = format!(
                    "llvm.vector.reduce.{}.{}",
                    if all { "and" } else { "or" },
                    mask.ty.suffix()
                );
                self.f.call_pure(Ty::I1, &name, &[mask])
            }
        }
    }

    /// The indices of `access` that need guards and that lanes move, or do not, each with its bound.
    pub(super) fn guarded(&self, access: &Access, moving: bool) -> Vec<(Value, Val)> {
        let axes = (0..access.index.len()).filter(|&axis| {
            access.needs_guard(axis) && (self.slopes[access.index[axis]].moves != 0) == moving
        });
        axes.map(|axis| (access.index[axis], self.length(access.memory, axis)))
            .collect()
    }

    /// Whether the indices that are the same in every lane are in bounds.
    pub(super) fn uniform_guards(&mut self, access: &Access) -> Val {
        let all = self.guarded(access, false).into_iter().fold(
            Val::bool(true),
            |all, (index, length)| {
                let inside = self.f.compare("icmp ult", self.values[index], length);
                self.f.binary("and", all, inside)
            },
        );
        self.f.likely(all)
    }

    /// The least lane of a regular index, and how far past that each lane of a vector over `axes` lies.
    fn past_least(&mut self, index: Value, axes: u32) -> (Val, Vec<i64>) {
        let offsets = self.weigh(axes, |axis| self.slopes[index].steps[axis].into());
        let least = offsets.iter().copied().min().unwrap_or(0);
        (
            self.f.binary_const("add", self.values[index], least as u64),
            offsets.into_iter().map(|it| it - least).collect(),
        )
    }

    /// Whether every lane is in bounds.
    pub(super) fn is_whole(&mut self, access: &Access) -> Val {
        let uniform = self.uniform_guards(access);
        self.guarded(access, true)
            .into_iter()
            .fold(uniform, |all, (index, length)| {
                let inside = if self.slopes[index].irregular == 0 {
                    let (least, offsets) = self.past_least(index, self.slopes[index].moves);
                    let room = self.f.intrinsic("usub.sat", &[length, least]);
                    self.f.compare(
                        "icmp ult",
                        Val::i64(offsets.into_iter().max().unwrap_or(0) as u64),
                        room,
                    )
                } else {
                    let each = self.below(index, length, self.slopes[index].moves);
                    self.test(each, true)
                };
                self.f.binary("and", all, inside)
            })
    }

    /// The lanes of a vector over `axes` in which `index < end`, where `end` is at most 2⁶³.
    pub(super) fn below(&mut self, index: Value, end: Val, axes: u32) -> Val {
        let count = self.size(axes);
        if self.slopes[index].irregular == 0 {
            let (least, offsets) = self.past_least(index, axes);
            let most = offsets.iter().copied().max().unwrap_or(0) as u64 + 1;
            let narrowest = (8 * self.isa.vector_bytes() / count).clamp(8, 32);
            if let Some(bits) = [8, 16, 32]
                .into_iter()
                .find(|&bits| bits >= narrowest && most < 1 << (bits - 1))
            {
                // Lanes that start before zero, by wrapping, may still end inside.
                let starts_inside = self.f.compare("icmp ult", least, end);
                let (room, before) = (
                    self.f.binary("sub", end, least),
                    self.f.binary("sub", Val::i64(0), least),
                );
                let [first, length] =
                    [(Val::i64(0), before), (room, end)].map(|(inside, outside)| {
                        let wide = self.f.select(starts_inside, inside, outside);
                        let capped = self.f.intrinsic("umin", &[wide, Val::i64(most)]);
                        let narrow = self.f.resize(capped, Ty::int(bits));
                        self.f.splat(narrow, count)
                    });
                let offsets = self.numbers(Ty::int(bits), &offsets);
                let past_first = self.f.binary("sub", offsets, first);
                return self.f.compare("icmp ult", past_first, length);
            }
        }
        let (index, end) = (self.spread(index, axes), self.f.splat(end, count));
        self.f.compare("icmp ult", index, end)
    }

    /// The lanes of a vector over `axes` that are in bounds, and with `masked` not masked off.
    pub(super) fn wanted(&mut self, access: &Access, axes: u32, masked: bool) -> Val {
        let uniform = self.uniform_guards(access);
        let mut all = self.f.splat(uniform, self.size(axes));
        for (index, length) in self.guarded(access, true) {
            let inside = self.below(index, length, axes);
            all = self.f.binary("and", all, inside);
        }
        if let Some((mask, own)) = self.mask.filter(|_| masked) {
            let mask = self.broadcast(mask, own, axes);
            all = self.f.binary("and", all, mask);
        }
        all
    }

    /// A copy of a vector on the stack.
    pub(super) fn spill(&mut self, vector: Val) -> Val {
        let slot = self.f.buffer(vector.ty);
        self.f.store(vector, slot, 1);
        slot
    }

    /// The address of one lane of a spilled vector of `ty`.
    pub(super) fn lane(&mut self, slot: Val, ty: Ty, lane: Val) -> Val {
        let bytes = self.f.binary_const("mul", lane, ty.element_bits() / 8);
        self.f.offset(slot, bytes)
    }

    /// Calls `touch` with the number and the address of each `wanted` lane of a vector over `axes`.
    pub(super) fn each_lane(
        &mut self,
        access: &Access,
        axes: u32,
        wanted: Val,
        mut touch: impl FnMut(&mut Self, Val, Val),
    ) {
        let spilled = |&index: &Value| {
            (self.slopes[index].irregular != 0).then(|| {
                let vector = self.spread(index, axes);
                self.spill(vector)
            })
        };
        let spilled = Vec::from_iter(access.index.iter().map(spilled));
        let mut serve = |this: &mut Self, lane: Val| {
            let own =
                |(&index, &slot): (&Value, &Option<Val>)| this.index_in(index, slot, axes, lane);
            let index = Vec::from_iter(access.index.iter().zip(&spilled).map(own));
            let pointer = this.address(access.memory, &index);
            touch(this, lane, pointer);
        };
        let count = self.width(axes);
        if count > 64 || wanted.as_constant().is_some() {
            let bytes = self.f.resize(wanted, Ty::I8.times(wanted.ty.lanes));
            let slot = self.spill(bytes);
            self.count([0, count.into()].map(Val::i64), 1, &[], |this, lane, _| {
                let place = this.lane(slot, Ty::I8, lane);
                let byte = wanted.as_constant().map_or_else(
                    || this.f.load(Ty::I8, place, 1),
                    |set| Val::constant(Ty::I8, set),
                );
                let is_wanted = this.f.resize(byte, Ty::I1);
                Function::when(this, is_wanted, |this| serve(this, lane));
                Vec::new()
            });
            return;
        }
        let bits = self.f.bitcast(wanted, Ty::int(wanted.ty.lanes));
        let bits = self.f.resize(bits, Ty::I64);
        let bits = self.f.binary_const("and", bits, u64::MAX >> (64 - count));
        let more = |this: &mut Self, left: &[Val]| this.f.compare("icmp ne", left[0], Val::i64(0));
        Function::repeat(self, &[bits], "", more, |this, left| {
            let lane = this.f.intrinsic("cttz", &[left[0], Val::bool(true)]);
            serve(this, lane);
            let less = this.f.binary_const("sub", left[0], 1u32);
            vec![this.f.binary("and", left[0], less)]
        });
    }

    /// One lane of an index, from its spilled vector or else from its steps.
    fn index_in(&mut self, index: Value, slot: Option<Val>, axes: u32, lane: Val) -> Val {
        if let Some(slot) = slot {
            let place = self.lane(slot, Ty::I64, lane);
            return self.f.load(Ty::I64, place, 1);
        }
        let slope = self.slopes[index];
        each_axis(slope.moves).fold(self.values[index], |sum, axis| {
            let mut at = self
                .f
                .binary_const("udiv", lane, self.place(axes, axis) as u64);
            if axis > axes.trailing_zeros() as usize {
                at = self.f.binary_const("urem", at, self.counts[axis]);
            }
            let ahead = self
                .f
                .binary_const("mul", at, i64::from(slope.steps[axis]) as u64);
            self.f.binary("add", sum, ahead)
        })
    }
}
