//! Loads and stores, as each one's [`Reach`] says.

use super::{Emitter, INVARIANT, NONTEMPORAL};
use crate::cpu::storage::LINE_BYTES;
use crate::ir::{Access, Memory, Partial, Reach, Value};
use crate::llvm::{Function, Ty, Val};

/// A result this large will have left every cache before anything reads it.
const STREAMED_BYTES: u64 = 32 << 20;

/// An access, laid out as rows of equal length.
struct Rows<'a> {
    access: &'a Access,
    reach: &'a Reach,
    element: Ty,
    /// The axes of its lanes, and those of them along which it has several rows.
    axes: u32,
    far: u32,
    /// How many elements past its first lane each row starts, and its length.
    start: i64,
    span: u32,
    /// For each member and each of its lanes, the row and the place in it.
    places: Vec<Vec<(u32, u32)>>,
}

impl Rows<'_> {
    fn align(&self) -> u32 {
        self.element.element_bits() / 8
    }

    /// For each place of rows of `length`, end to end, the lane that is there, or else `none`. The
    /// members' lanes are numbered one after the other.
    fn owners(&self, rows: u32, length: u32, none: u32) -> Vec<u32> {
        let mut owners = vec![none; (rows * length) as usize];
        for (member, places) in (0..).zip(&self.places) {
            for (lane, &(row, place)) in
                (member * places.len().next_power_of_two() as u32..).zip(places)
            {
                owners[(row * length + place) as usize] = lane;
            }
        }
        owners
    }
}

/// The ways to serve an access.
#[derive(Clone, Copy)]
enum Way {
    /// Every lane takes part.
    Whole,
    /// Every lane is in bounds.
    Blended,
    Masked,
    Scattered,
    Loop,
    Nothing,
}

impl Emitter<'_> {
    fn read(&mut self, memory: Memory, ty: Ty, pointer: Val) -> Val {
        let is_constant =
            matches!(memory, Memory::Tensor(tensor) if !self.kernel.tensors[tensor].mutable);
        let (align, note) = (
            ty.element_bits() / 8,
            if is_constant { INVARIANT } else { "" },
        );
        self.f.impure(
            ty,
            format_args!("load {ty}, {pointer}, align {align}{note}"),
        )
    }

    fn padding(&mut self, memory: Memory, pad: Option<Value>, axes: u32) -> Val {
        let zeros = Val::constant(
            self.f
                .memory_type(self.kernel.element(memory))
                .times(self.size(axes)),
            0,
        );
        pad.map(|pad| self.spread(pad, axes))
            .map_or(zeros, |pad| self.f.for_memory(pad))
    }

    pub(super) fn load_one(&mut self, result: Value, from: &Access, pad: Option<Value>) {
        let (inside, pad) = (self.uniform_guards(from), self.padding(from.memory, pad, 0));
        let pointer = self.address_at(from, &[]);
        let element = Function::choose(self, inside, |this, inside| {
            vec![if inside {
                this.read(from.memory, pad.ty, pointer)
            } else {
                pad
            }]
        });
        self.values[result] = self.f.loaded(self.kernel.values[result], element[0]);
    }

    pub(super) fn store_one(&mut self, to: &Access, value: Value) {
        let (inside, element) = (
            self.uniform_guards(to),
            self.f.for_memory(self.values[value]),
        );
        let pointer = self.address_at(to, &[]);
        Function::when(self, inside, |this| {
            this.f
                .store(element, pointer, this.kernel.values[value].bytes())
        });
    }

    fn rows<'a>(&self, access: &'a Access, reach: &'a Reach, axes: u32) -> Rows<'a> {
        let far = reach
            .near
            .iter()
            .fold(axes, |far, &(lane, _)| far & !self.slopes[lane].moves);
        let step = |axis: usize| {
            reach
                .near
                .iter()
                .find(|(lane, _)| self.slopes[*lane].moves == 1 << axis)
                .map_or(0, |it| it.1)
        };
        let (rows, offsets) = (
            self.weigh(axes, |axis| self.place(far, axis)),
            self.weigh(axes, step),
        );
        let ends = |numbers: &[i64]| {
            numbers
                .iter()
                .fold((0, 0), |(min, max), &it| (it.min(min), it.max(max)))
        };
        let ((low, high), (first, last)) = (ends(&offsets), ends(&reach.members));
        let start = low + first;
        let places = |member: &i64| {
            rows.iter()
                .zip(&offsets)
                .map(|(&row, offset)| (row as u32, (offset + member - start) as u32))
                .collect()
        };
        let (element, span) = (
            self.f.memory_type(self.kernel.element(access.memory)),
            (high + last - start + 1) as u32,
        );
        Rows {
            access,
            reach,
            element,
            axes,
            far,
            start,
            span,
            places: reach.members.iter().map(places).collect(),
        }
    }

    fn row_pointers(&mut self, rows: &Rows) -> Vec<Val> {
        let all = self.coordinates(rows.far);
        let pointer = |coordinates: Vec<_>| {
            let first = self.address_at(rows.access, &coordinates);
            self.advance(rows.access.memory, first, Val::i64(rows.start as u64))
        };
        all.into_iter().map(pointer).collect()
    }

    fn lane_pointers(&mut self, rows: &Rows) -> Val {
        let own = |&it: &Value| {
            self.spread(
                it,
                if self.slopes[it].moves == 0 {
                    0
                } else {
                    rows.axes
                },
            )
        };
        let index = Vec::from_iter(rows.access.index.iter().map(own));
        let pointers = self.address(rows.access.memory, &index);
        self.f.splat(pointers, self.size(rows.axes))
    }

    /// Writes the tests that choose among the ways, and gives what the chosen one gives.
    fn serve(
        &mut self,
        rows: &Rows,
        is_store: bool,
        serve: &mut dyn FnMut(&mut Self, Way) -> Vec<Val>,
    ) -> Vec<Val> {
        let (access, reach) = (rows.access, rows.reach);
        let mask = self.mask.filter(|_| is_store).map(|(mask, _)| mask);
        let is_partial = mask.is_some() || !self.guarded(access, true).is_empty();
        let is_regular = access
            .index
            .iter()
            .all(|&it| self.slopes[it].irregular == 0);
        match reach.partial {
            Partial::Masked if reach.near.is_empty() && (is_partial || !is_regular) => {
                return serve(self, Way::Scattered);
            }
            Partial::Loop if reach.near.is_empty() && is_partial => return serve(self, Way::Loop),
            _ => {}
        }
        let is_dense = reach
            .tested
            .iter()
            .fold(Val::bool(true), |all, &(axis, stride)| {
                let is_so = self.f.compare(
                    "icmp eq",
                    self.stride(access.memory, axis),
                    Val::i64(stride),
                );
                self.f.binary("and", all, is_so)
            });
        let (usual, otherwise, mut holds) = match reach.partial {
            _ if !is_partial => (Way::Whole, Way::Nothing, self.uniform_guards(access)),
            Partial::AlwaysMasked => (Way::Masked, Way::Nothing, Val::bool(true)),
            Partial::Blended if mask.is_some() => (Way::Blended, Way::Loop, self.is_whole(access)),
            Partial::Masked => (Way::Whole, Way::Masked, self.is_whole(access)),
            _ => (Way::Whole, Way::Loop, self.is_whole(access)),
        };
        if let (Way::Whole, Some(mask)) = (usual, mask) {
            let all = self.test(mask, true);
            holds = self.f.binary("and", holds, all);
        }
        let is_dense = self.f.likely(is_dense);
        if let Way::Loop = otherwise {
            let holds = self.f.binary("and", holds, is_dense);
            return Function::choose(self, holds, |this, holds| {
                serve(this, if holds { usual } else { Way::Loop })
            });
        }
        Function::choose(self, is_dense, |this, is_dense| match is_dense {
            true => Function::choose(this, holds, |this, holds| {
                serve(this, if holds { usual } else { otherwise })
            }),
            false => serve(this, Way::Loop),
        })
    }

    pub(super) fn load(
        &mut self,
        results: &[Value],
        from: &Access,
        pad: Option<Value>,
        reach: &Reach,
    ) {
        let rows = self.rows(from, reach, self.slopes[results[0]].moves);
        let (pad, align) = (
            self.padding(from.memory, pad, rows.axes),
            Val::i32(rows.align()),
        );
        let loaded = self.serve(&rows, false, &mut |this, way| {
            if let Way::Whole | Way::Blended = way {
                return this.load_rows(&rows);
            }
            let wanted = this.wanted(from, rows.axes, false);
            vec![match way {
                Way::Masked => {
                    let (masks, length) = this.row_masks(&rows, wanted);
                    let ty = rows.element.times(length);
                    let name = format!("llvm.masked.load.{}.p0", ty.suffix());
                    let each = this.row_pointers(&rows).into_iter().zip(masks);
                    let parts = Vec::from_iter(each.map(|(pointer, mask)| {
                        this.f
                            .call(ty, &name, &[pointer, align, mask, Val::constant(ty, 0)])
                    }));
                    let all = this.concat(&parts);
                    let vector = this.permute(
                        all,
                        &Vec::from_iter(
                            rows.places[0]
                                .iter()
                                .map(|&(row, place)| row * length + place),
                        ),
                    );
                    if pad.as_constant() == Some(0) {
                        vector
                    } else {
                        this.f.select(wanted, vector, pad)
                    }
                }
                Way::Scattered => {
                    let pointers = this.lane_pointers(&rows);
                    let name = format!(
                        "llvm.masked.gather.{}.{}",
                        pad.ty.suffix(),
                        pointers.ty.suffix()
                    );
                    this.f.call(pad.ty, &name, &[pointers, align, wanted, pad])
                }
                Way::Loop => {
                    let slot = this.spill(pad);
                    this.each_lane(from, rows.axes, wanted, |this, lane, pointer| {
                        let (element, place) = (
                            this.read(from.memory, rows.element, pointer),
                            this.lane(slot, rows.element, lane),
                        );
                        this.f.store(element, place, 1);
                    });
                    let vector = this.f.load(pad.ty, slot, 1);
                    this.refill(vector, rows.axes)
                }
                _ => pad,
            }]
        });
        for (&result, vector) in results.iter().zip(loaded) {
            self.values[result] = self.f.loaded(self.kernel.values[result], vector);
        }
    }

    fn load_rows(&mut self, rows: &Rows) -> Vec<Val> {
        // A row is covered by whole registers, of which the last overlaps the one before.
        let register = self.isa.vector_bytes() / rows.align();
        let is_full = self.width(rows.axes & !rows.far) * rows.places.len() as u32 == rows.span;
        // LLVM has its own shuffles for one wide load of interleaved bytes, but VBMI's are better.
        let is_interleaved =
            rows.places.len() > 1 && rows.align() == 1 && self.isa.table_entries(1) <= Some(64);
        let piece = if is_full
            && (is_interleaved || rows.span.is_power_of_two() && rows.places.len() == 1)
        {
            rows.span
        } else {
            register.min(1 << rows.span.ilog2())
        };
        let (pieces, memory) = (rows.span.div_ceil(piece), rows.access.memory);
        let mut parts = Vec::new();
        for pointer in self.row_pointers(rows) {
            for at in 0..pieces {
                let pointer = self.advance(
                    memory,
                    pointer,
                    Val::i64((at * piece).min(rows.span - piece).into()),
                );
                parts.push(self.read(memory, rows.element.times(piece), pointer));
            }
        }
        let (all, overlap) = (self.concat(&parts), pieces * piece - rows.span);
        let lane = |&(row, place): &(u32, u32)| {
            row * pieces * piece
                + place
                + if place / piece + 1 == pieces {
                    overlap
                } else {
                    0
                }
        };
        let lanes = Vec::from_iter(rows.places.iter().flatten().map(lane));
        let count = self.width(rows.axes);
        // Members of one byte each are left to LLVM, which has its own shuffles for them.
        if rows.places.len() < 4 || rows.align() == 1 || !count.is_power_of_two() {
            return lanes
                .chunks(count as usize)
                .map(|lanes| self.permute_loaded(all, lanes))
                .collect();
        }
        let members = self.permute_loaded(all, &lanes);
        (0..rows.places.len() as u32)
            .map(|member| self.slice(members, member * count, count))
            .collect()
    }

    /// The mask of each row, and the length that it is rounded up to.
    fn row_masks(&mut self, rows: &Rows, wanted: Val) -> (Vec<Val>, u32) {
        let length = rows.span.next_power_of_two().max(2);
        let masks = rows.owners(self.width(rows.far), length, u32::MAX);
        let masks = masks.chunks(length as usize).map(|lanes| {
            let owned = self.numbers(
                Ty::I1,
                &Vec::from_iter(lanes.iter().map(|&lane| i64::from(lane != u32::MAX))),
            );
            let picked = self.permute(
                wanted,
                &Vec::from_iter(
                    lanes
                        .iter()
                        .map(|&lane| if lane == u32::MAX { 0 } else { lane }),
                ),
            );
            self.f.binary("and", picked, owned)
        });
        (masks.collect(), length)
    }

    /// The lanes of `vector` in the order of memory, as rows of at least `length`.
    fn in_rows(&mut self, rows: &Rows, vector: Val, length: u32) -> Vec<Val> {
        let (count, length) = (self.width(rows.far), length.next_power_of_two());
        let all = self.permute(vector, &rows.owners(count, length, 0));
        (0..count)
            .map(|row| self.slice(all, row * length, length))
            .collect()
    }

    pub(super) fn store(&mut self, to: &Access, values: &[Value], reach: &Reach) {
        let moving = to
            .index
            .iter()
            .chain(values)
            .fold(0, |axes, &it| axes | self.slopes[it].moves);
        let rows = self.rows(to, reach, moving | self.mask.map_or(0, |(_, axes)| axes));
        let members = Vec::from_iter(
            values
                .iter()
                .map(|&value| self.padding(to.memory, Some(value), rows.axes)),
        );
        let (vector, align) = (self.concat(&members), rows.align());
        let has_gaps = self.width(rows.axes & !rows.far) * (values.len() as u32) < rows.span;
        self.serve(&rows, true, &mut |this, way| {
            let wanted = this.wanted(to, rows.axes, true);
            match way {
                Way::Whole if !has_gaps => {
                    for (pointer, row) in this
                        .row_pointers(&rows)
                        .into_iter()
                        .zip(this.in_rows(&rows, vector, rows.span))
                    {
                        this.write(&rows, row, pointer);
                    }
                }
                Way::Blended => {
                    let each = this
                        .in_rows(&rows, vector, rows.span)
                        .into_iter()
                        .zip(this.in_rows(&rows, wanted, rows.span));
                    for (pointer, (row, mask)) in this.row_pointers(&rows).into_iter().zip(each) {
                        this.in_pieces(&rows, [row, mask], pointer, |f, [piece, mask], pointer| {
                            let old = f.load(piece.ty, pointer, align);
                            let new = f.select(mask, piece, old);
                            f.store(new, pointer, align);
                        });
                    }
                }
                Way::Whole | Way::Masked => {
                    let (masks, length) = this.row_masks(&rows, wanted);
                    let each = this.in_rows(&rows, vector, length).into_iter().zip(masks);
                    for (pointer, (row, mask)) in this.row_pointers(&rows).into_iter().zip(each) {
                        this.f.call_void(
                            &format!("llvm.masked.store.{}.p0", row.ty.suffix()),
                            &[row, pointer, Val::i32(align), mask],
                        );
                    }
                }
                Way::Scattered => {
                    let pointers = this.lane_pointers(&rows);
                    let name = format!(
                        "llvm.masked.scatter.{}.{}",
                        vector.ty.suffix(),
                        pointers.ty.suffix()
                    );
                    this.f
                        .call_void(&name, &[vector, pointers, Val::i32(align), wanted]);
                }
                Way::Loop => {
                    let slot = this.spill(vector);
                    this.each_lane(to, rows.axes, wanted, |this, lane, pointer| {
                        let place = this.lane(slot, rows.element, lane);
                        let element = this.f.load(rows.element, place, 1);
                        this.f.store(element, pointer, align);
                    });
                }
                Way::Nothing => {}
            }
            Vec::new()
        });
    }

    fn write(&mut self, rows: &Rows, vector: Val, pointer: Val) {
        if !rows.reach.streams {
            return self.in_pieces(rows, [vector], pointer, |f, [piece], pointer| {
                f.store(piece, pointer, rows.align())
            });
        }
        // No address is a multiple of 2⁶⁴, so one test serves for both the size and the alignment.
        let is_large = self.has_bytes(rows.access.memory, STREAMED_BYTES + 1);
        let (bits, address) = (
            self.f
                .select(is_large, Val::i64(LINE_BYTES - 1), Val::i64(u64::MAX)),
            self.f.convert("ptrtoint", pointer, Ty::I64),
        );
        let into_line = self.f.binary("and", address, bits);
        let is_cached = self.f.compare("icmp ne", into_line, Val::i64(0));
        let is_cached = self.f.likely(is_cached);
        self.streams = true;
        Function::choose(self, is_cached, |this, is_cached| {
            this.in_pieces(
                rows,
                [vector],
                pointer,
                |f, [piece], pointer| match is_cached {
                    true => f.store(piece, pointer, rows.align()),
                    false => f.effect(format_args!(
                        "store {piece}, {pointer}, align {}{NONTEMPORAL}",
                        piece.ty.bits() / 8
                    )),
                },
            );
            if !is_cached {
                // Without something between them, LLVM would merge the two stores and lose the hint.
                this.f
                    .effect(format_args!("call void asm sideeffect \"\", \"\"()"));
            }
            Vec::new()
        });
    }

    /// Calls `store` with each register's worth of a row.
    fn in_pieces<const N: usize>(
        &mut self,
        rows: &Rows,
        vectors: [Val; N],
        pointer: Val,
        store: impl Fn(&mut Function, [Val; N], Val),
    ) {
        let (mut first, register) = (0, self.isa.vector_bytes() / rows.align());
        while first < rows.span {
            let count = register.min(1 << (rows.span - first).ilog2());
            let pieces = vectors.map(|vector| self.slice(vector, first, count));
            let place = self.advance(rows.access.memory, pointer, Val::i64(first.into()));
            store(&mut self.f, pieces, place);
            first += count;
        }
    }
}
