//! Loads and stores.
//!
//! Lanes that touch neighbours take one vector access, if all are in bounds and the stride is 1. That
//! is tested once for a whole row, and only where that fails for each vector.
//! Whatever else happens goes through a short loop over the lanes.

use std::collections::BTreeSet;

use super::{Emitter, Lanes};
use crate::ir::{Access, Block, Memory, TensorId, TileId, Value};
use crate::llvm::{Function, Ty, Val};

/// The neighbours that the lanes touch, if all goes well.
struct Run {
    pointer: Val,
    /// Whether they are all in bounds and next to each other.
    whole: Val,
    /// Whether some may be in bounds.
    partly: Val,
}

impl Emitter<'_> {
    pub(super) fn stride(&mut self, tensor: TensorId, axis: usize) -> Val {
        self.f.binary_const(
            "mul",
            self.arguments[self.slots.stride(tensor, axis)],
            self.kernel.tensors[tensor].ty.bytes(),
        )
    }

    /// The address of an element of a tile, or of one in each lane.
    pub(super) fn in_tile(&mut self, tile: TileId, index: &[Val]) -> Val {
        let buffer = &self.scratch.tiles[&tile];
        let mut pointer = self.f.offset(self.memory, Val::i64(buffer.offset));
        for (axis, (&(mut index), &stride)) in index.iter().zip(&buffer.strides).enumerate() {
            if let Some(strip) =
                (self.strip.as_ref()).filter(|it| axis == 0 && it.passing.contains(&tile))
            {
                index = self.f.binary("sub", index, strip.first);
            }
            if let Some((columns, bytes)) = buffer.panels.filter(|_| axis == 1) {
                let panel = self.f.binary_const("udiv", index, columns);
                let skipped = self.f.binary_const("mul", panel, bytes);
                (pointer, index) = (
                    self.f.offset(pointer, skipped),
                    self.f.binary_const("urem", index, columns),
                );
            }
            let bytes = self.f.binary_const("mul", index, stride);
            pointer = self.f.offset(pointer, bytes);
        }
        pointer
    }

    /// The address of an element. With `dense`, a tensor's last stride is taken to be 1.
    pub(super) fn address(&mut self, memory: Memory, index: &[Val], dense: bool) -> Val {
        let tensor = match memory {
            Memory::Tile(tile) => return self.in_tile(tile, index),
            Memory::Tensor(tensor) => tensor,
        };
        let element = Val::i64(self.kernel.tensors[tensor].ty.bytes().into());
        (0..index.len()).fold(
            self.arguments[self.slots.address(tensor)],
            |pointer, axis| {
                let stride = if dense && axis + 1 == index.len() {
                    element
                } else {
                    self.stride(tensor, axis)
                };
                let bytes = self.f.binary("mul", index[axis], stride);
                self.f.offset(pointer, bytes)
            },
        )
    }

    fn length(&self, memory: Memory, axis: usize) -> Val {
        match memory {
            Memory::Tensor(tensor) => self.values[self.kernel.tensors[tensor].shape[axis].value],
            Memory::Tile(tile) => Val::i64(self.kernel.tiles[tile].shape[axis].into()),
        }
    }

    /// Whether a scalar index, or the first axes of one, is in bounds.
    fn in_bounds(&mut self, access: &Access, index: &[Val]) -> Val {
        (0..index.len())
            .filter(|&axis| access.needs_guard(axis))
            .fold(Val::bool(true), |inside, axis| {
                let along =
                    self.f
                        .compare("icmp ult", index[axis], self.length(access.memory, axis));
                self.f.binary("and", inside, along)
            })
    }

    /// Each index in the first lane, and what each further lane adds to it.
    fn steps(&mut self, access: &Access, lanes: Lanes) -> Option<(Vec<Val>, Vec<i64>)> {
        access
            .index
            .iter()
            .map(|&index| self.affine(index, lanes))
            .collect()
    }

    /// The accesses to tensors that run along the row of a loop whose `index` takes `count` values
    /// from `start`, and whether all are whole runs.
    pub(super) fn test_row(
        &mut self,
        body: &Block,
        index: Value,
        start: Val,
        count: u32,
    ) -> (Vec<Access>, Val) {
        let (mut defined, mut accesses) = (BTreeSet::<Value>::new(), Vec::new());
        body.walk(&mut |stmt| {
            defined.extend(stmt.op.results().into_iter().chain(stmt.op.arguments()));
            accesses.extend(
                stmt.op
                    .accesses()
                    .into_iter()
                    .filter(|access| matches!(access.memory, Memory::Tensor(_)))
                    .cloned(),
            );
        });
        let mut all = Val::bool(true);
        accesses.retain(|access| {
            let forms: Vec<_> = access
                .index
                .iter()
                .map(|&value| self.linear[value].clone())
                .collect();
            if count <= self.isa.lanes()
                || forms
                    .iter()
                    .flat_map(|form| &form.terms)
                    .any(|(atom, _)| defined.contains(atom))
            {
                return false;
            }
            let steps = forms
                .iter()
                .map(|form| {
                    (
                        self.evaluate(form, Some((index, start))),
                        form.factor(index),
                    )
                })
                .collect();
            self.run_of(access, steps, count)
                .map(|run| all = self.f.binary("and", all, run.whole))
                .is_some()
        });
        (accesses, all)
    }

    fn run(&mut self, access: &Access, lanes: Lanes) -> Option<Run> {
        let steps = self.steps(access, lanes)?;
        // A loop's own pieces start at multiples of their width, so they stay in one panel.
        if let Memory::Tile(tile) = access.memory
            && let Some((columns, _)) = self.scratch.tiles[&tile].panels
            && (lanes.index?.0 != access.index[1] || !columns.is_multiple_of(self.isa.lanes()))
        {
            return None;
        }
        let run = self.run_of(access, steps, lanes.count)?;
        Some(if self.whole.contains(access) {
            Run {
                whole: Val::bool(true),
                ..run
            }
        } else {
            run
        })
    }

    fn run_of(
        &mut self,
        access: &Access,
        (index, steps): (Vec<Val>, Vec<i64>),
        count: u32,
    ) -> Option<Run> {
        let last = index.len().checked_sub(1)?;
        if steps[last] != 1 || steps[..last].iter().any(|&step| step != 0) {
            return None;
        }
        let mut partly = self.in_bounds(access, &index[..last]);
        let mut whole = partly;
        if access.needs_guard(last) {
            // A run that starts before zero, by wrapping, may still end inside.
            let (length, end) = (
                self.length(access.memory, last),
                self.f.binary_const("add", index[last], count - 1),
            );
            let [first, last] =
                [index[last], end].map(|column| self.f.compare("icmp ult", column, length));
            let (both, wraps) = (
                self.f.binary("and", first, last),
                self.f.compare("icmp ult", end, index[index.len() - 1]),
            );
            let some = self.f.binary("or", first, wraps);
            (whole, partly) = (
                self.f.binary("and", whole, both),
                self.f.binary("and", partly, some),
            );
        }
        let dense = match access.memory {
            Memory::Tensor(tensor) => self.f.compare(
                "icmp eq",
                self.arguments[self.slots.stride(tensor, last)],
                Val::i64(1),
            ),
            Memory::Tile(_) => Val::bool(true),
        };
        Some(Run {
            pointer: self.address(access.memory, &index, true),
            whole: self.f.binary("and", whole, dense),
            partly,
        })
    }

    /// Every lane's address in a tile, if all may be touched with no test.
    fn sure_pointers(&mut self, access: &Access, lanes: Lanes) -> Option<Vec<Val>> {
        let Memory::Tile(tile) = access.memory else {
            return None;
        };
        if lanes.mask.as_constant() != Some(1)
            || (0..access.index.len()).any(|axis| access.needs_guard(axis))
        {
            return None;
        }
        let straight = |(_, steps): &(Vec<Val>, Vec<i64>)| {
            self.scratch.tiles[&tile].panels.is_none() || steps[1] == 0
        };
        if let Some((index, steps)) = self.steps(access, lanes).filter(straight) {
            let step = steps
                .iter()
                .zip(&self.scratch.tiles[&tile].strides)
                .fold(0u64, |sum, (&step, &stride)| {
                    sum.wrapping_add((step as u64).wrapping_mul(stride))
                });
            let first = self.in_tile(tile, &index);
            return Some(
                (0..lanes.count)
                    .map(|lane| {
                        self.f
                            .offset(first, Val::i64(step.wrapping_mul(lane.into())))
                    })
                    .collect(),
            );
        }
        let index: Vec<Val> = access
            .index
            .iter()
            .map(|&index| self.values[index])
            .collect();
        let pointer = |lane| {
            let own: Vec<Val> = index
                .iter()
                .map(|&index| self.f.extract(index, lane))
                .collect();
            self.in_tile(tile, &own)
        };
        Some((0..lanes.count).map(pointer).collect())
    }

    /// A copy of a vector on the stack.
    pub(super) fn spill(&mut self, vector: Val) -> Val {
        let slot = self.f.variable(vector.ty, 0);
        self.f.store(vector, slot, 1);
        slot
    }

    /// The address of one lane of a spilled vector of `ty`.
    pub(super) fn lane(&mut self, slot: Val, ty: Ty, lane: Val) -> Val {
        let bytes = self.f.binary_const("mul", lane, ty.element_bits() / 8);
        self.f.offset(slot, bytes)
    }

    /// Calls `touch` with the number and the address of each of `count` lanes that is chosen and in bounds.
    pub(super) fn each_lane(
        &mut self,
        access: &Access,
        lanes: Lanes,
        count: u32,
        mut touch: impl FnMut(&mut Self, Val, Val),
    ) {
        let chosen = if count == 1 {
            Val::bool(true)
        } else {
            lanes.mask
        };
        let chosen = self.f.resize(chosen, Ty::I8.times(count));
        let chosen = chosen.as_constant().is_none().then(|| self.spill(chosen));
        let sources: Vec<_> = access
            .index
            .iter()
            .map(|&index| {
                self.affine(index, lanes)
                    .ok_or_else(|| self.spill(self.values[index]))
            })
            .collect();
        self.pieces(count, 1, &mut |this, lane, _| {
            let own = |source: &Result<(Val, i64), Val>| match *source {
                Ok((first, step)) => {
                    let ahead = this.f.binary_const("mul", lane, step as u64);
                    this.f.binary("add", first, ahead)
                }
                Err(slot) => {
                    let place = this.lane(slot, Ty::I64, lane);
                    this.f.load(Ty::I64, place, 1)
                }
            };
            let index: Vec<Val> = sources.iter().map(own).collect();
            let mut wanted = this.in_bounds(access, &index);
            if let Some(slot) = chosen {
                let place = this.lane(slot, Ty::I8, lane);
                let byte = this.f.load(Ty::I8, place, 1);
                let set = this.f.resize(byte, Ty::I1);
                wanted = this.f.binary("and", wanted, set);
            }
            Function::when(this, wanted, |this| {
                let pointer = this.address(access.memory, &index, false);
                touch(this, lane, pointer);
            });
        });
    }

    pub(super) fn load(
        &mut self,
        result: Value,
        from: &Access,
        pad: Option<Value>,
        lanes: Lanes,
    ) -> Val {
        let (ty, count) = (self.kernel.values[result], self.width(result, lanes));
        let element = self.f.memory_type(ty);
        let align = ty.bytes();
        let pad = pad
            .map(|pad| self.spread(pad, count))
            .map_or(Val::constant(element.times(count), 0), |pad| {
                self.f.for_memory(pad)
            });
        let by_lanes = |this: &mut Self| {
            let slot = this.spill(pad);
            this.each_lane(from, lanes, count, |this, lane, pointer| {
                let (value, place) = (
                    this.f.load(element, pointer, align),
                    this.lane(slot, element, lane),
                );
                this.f.store(value, place, 1);
            });
            this.f.load(pad.ty, slot, 1)
        };
        let vector = if let Some(pointer) = self.banded(from, lanes) {
            self.f.load(pad.ty, pointer, align)
        } else if count == 1 {
            by_lanes(self)
        } else if let Some(run) = self.run(from, lanes) {
            self.prefetch_row(from, run.pointer, lanes);
            Function::choose(self, run.whole, |this, whole| match whole {
                true => vec![this.f.load(pad.ty, run.pointer, align)],
                false => Function::choose(this, run.partly, |this, partly| {
                    vec![if partly { by_lanes(this) } else { pad }]
                }),
            })[0]
        } else if let Some(pointers) = self.sure_pointers(from, lanes) {
            let elements: Vec<Val> = pointers
                .into_iter()
                .map(|pointer| self.f.load(element, pointer, align))
                .collect();
            self.f.pack(&elements)
        } else {
            by_lanes(self)
        };
        self.f.loaded(ty, vector)
    }

    pub(super) fn store(&mut self, to: &Access, value: Value, lanes: Lanes) {
        let count = to
            .index
            .iter()
            .chain([&value])
            .map(|&value| self.values[value].ty.lanes)
            .max()
            .unwrap_or(1);
        let vector = self.spread(value, count);
        let (vector, align) = (self.f.for_memory(vector), self.kernel.values[value].bytes());
        let by_lanes = |this: &mut Self| {
            let slot = this.spill(vector);
            this.each_lane(to, lanes, count, |this, lane, pointer| {
                let place = this.lane(slot, vector.ty, lane);
                let element = this.f.load(vector.ty.times(1), place, 1);
                this.f.store(element, pointer, align);
            });
        };
        if let Some(pointer) = self.banded(to, lanes) {
            self.f.store(vector, pointer, align);
        } else if count == 1 {
            by_lanes(self);
        } else if let Some(run) = self.run(to, lanes) {
            // No other thread sees a tile, so its other lanes may be written back as they were.
            let blends = matches!(to.memory, Memory::Tile(_)) && lanes.mask.as_constant().is_none();
            let all = if blends {
                Val::bool(true)
            } else {
                self.test(lanes.mask, true)
            };
            let whole = self.f.binary("and", run.whole, all);
            Function::choose(self, whole, |this, whole| {
                if whole {
                    let old = if blends {
                        this.f.load(vector.ty, run.pointer, align)
                    } else {
                        vector
                    };
                    let new = this.f.select(lanes.mask, vector, old);
                    match to.memory {
                        Memory::Tensor(tensor) => this.store_run(tensor, new, run.pointer),
                        Memory::Tile(_) => this.f.store(new, run.pointer, align),
                    }
                } else {
                    Function::when(this, run.partly, by_lanes);
                }
                Vec::new()
            });
        } else if let Some(pointers) = self.sure_pointers(to, lanes) {
            pointers
                .into_iter()
                .zip(self.f.unpack(vector))
                .for_each(|(pointer, element)| self.f.store(element, pointer, align));
        } else {
            by_lanes(self);
        }
    }
}
