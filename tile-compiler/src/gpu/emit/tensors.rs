//! Addresses in tensors, and the instructions that reach them.
//!
//! An address is the sum of what the whole block shares, what is the thread's own and a constant.
//! The first is always computed in 64 bits, so offsets stay right in tensors of any size.

use super::access::Group;
use super::index::{Index, NARROW};
use super::shared::Address;
use super::{Emitter, amd, nvidia};
use crate::abi::Condition;
use crate::gpu::passes::direct::MAX_BUFFER_SPAN;
use crate::ir::TensorId;
use crate::llvm::{Ty, Val};

/// The largest constant left to an instruction, in bytes.
const MAX_IMMEDIATE: u64 = 1 << 23;
/// The part of a buffer's 2 GiB that is kept for axes of constant stride.
const FIXED_BUFFER_BYTES: u64 = 1 << 28;
/// The longest row that a loop of products steps along by an offset. That much of a buffer is kept for it.
const MAX_ROW_BYTES: u32 = 1 << 27;

impl Emitter<'_> {
    /// Each stride in bytes. The aligned variant assumes the last, and all if the shape is constant.
    /// It also assumes that a stride fits 32 bits where a thread steps through `index` by it.
    fn strides(&mut self, tensor: TensorId, index: &[Index]) -> Vec<Val> {
        let declared = &self.kernel.tensors[tensor];
        let lengths: Option<Vec<i128>> = declared
            .shape
            .iter()
            .map(|extent| self.facts.ranges[extent.value].as_constant())
            .collect();
        let stride = |axis: usize| {
            let slot = self.slots.stride(tensor, axis);
            let dense = match &lengths {
                Some(lengths) => Some(
                    lengths[axis + 1..]
                        .iter()
                        .fold(1u64, |size, &n| size.wrapping_mul(n as u64)),
                ),
                None => (axis + 1 == declared.shape.len()).then_some(1),
            };
            let assumed = dense.filter(|_| self.machine.aligned);
            self.conditions
                .extend(assumed.map(|value| Condition::Equals { slot, value }));
            let mut stride = assumed.map_or(self.arguments[slot], Val::i64);
            let steps = index
                .get(axis)
                .is_some_and(|index| index.reach > 0 && index.is_narrow());
            if self.machine.aligned && assumed.is_none() && steps {
                self.conditions.insert(Condition::AtMost {
                    slot,
                    limit: u64::from(u32::MAX / declared.ty.bytes()),
                });
                stride = self.f.resize(stride, Ty::I32);
            }
            self.f.binary_const("mul", stride, declared.ty.bytes())
        };
        (0..declared.shape.len()).map(stride).collect()
    }

    /// What each slot must be a multiple of for `width` neighbours to be one access, in or out of
    /// bounds together.
    pub(super) fn multiples(&self, tensor: TensorId, width: u32) -> Vec<(usize, u64)> {
        let declared = &self.kernel.tensors[tensor];
        let Some(last) = declared.shape.len().checked_sub(1).filter(|_| width > 1) else {
            return Vec::new();
        };
        let bytes = (width * declared.ty.bytes()).into();
        (0..last)
            .map(|axis| self.slots.stride(tensor, axis))
            .chain([self.slots.dim(tensor, last)])
            .map(|slot| (slot, width.into()))
            .chain([(self.slots.address(tensor), bytes)])
            .collect()
    }

    fn assume_vectors(&mut self, tensor: TensorId, width: u32) {
        if self.found_aligned != Some(tensor) {
            let multiples = self.multiples(tensor, width).into_iter();
            self.conditions
                .extend(multiples.map(|(slot, factor)| Condition::MultipleOf { slot, factor }));
        }
    }

    /// Assumes what a tensor map needs, with `width` elements to 16 bytes.
    pub(super) fn assume_boxes(&mut self, tensor: TensorId, width: u32) {
        self.strides(tensor, &[]);
        self.assume_vectors(tensor, width);
        for axis in 0..self.kernel.tensors[tensor].shape.len() {
            self.extent(self.slots.dim(tensor, axis));
        }
    }

    /// `Σ part(index) × stride`, in `ty`.
    fn weighted(
        &mut self,
        index: &[Index],
        strides: &[Val],
        ty: Ty,
        part: impl Fn(&Index) -> Val,
    ) -> Val {
        index
            .iter()
            .zip(strides)
            .fold(Val::constant(ty, 0), |sum, (index, &stride)| {
                let [steps, stride] = [part(index), stride].map(|factor| self.f.resize(factor, ty));
                let bytes = self.f.binary("mul", steps, stride);
                self.f.binary("add", sum, bytes)
            })
    }

    /// The part of an address that the whole block shares, and the strides.
    fn block_base(&mut self, tensor: TensorId, group: &Group) -> (Val, Vec<Val>) {
        self.assume_vectors(tensor, group.width());
        let strides = self.strides(tensor, &group.index);
        let uniform = self.weighted(&group.index, &strides, Ty::I64, |index| index.uniform);
        (
            self.f
                .offset(self.arguments[self.slots.address(tensor)], uniform),
            strides,
        )
    }

    pub(super) fn tensor_address(&mut self, tensor: TensorId, group: &Group) -> Address {
        let (base, strides) = self.block_base(tensor, group);
        let own = self.weighted(&group.index, &strides, Ty::I64, |index| index.varying);
        let mut base = self.f.offset(base, own);
        let mut constant = Val::i64(0);
        for (index, &stride) in group
            .index
            .iter()
            .zip(&strides)
            .filter(|(index, _)| index.offset != 0)
        {
            if stride.ty == Ty::I32 && self.is_nvidia() {
                base = nvidia::step(&mut self.f, base, stride, index.offset as u32);
                continue;
            }
            if stride.ty == Ty::I64 && stride.as_constant().is_none() && index.offset < NARROW {
                // By its bits, from the top: each address is then one sum away from an earlier one.
                for bit in (0..31u32).rev().filter(|bit| index.offset >> bit & 1 == 1) {
                    let bytes = self.f.binary_const("shl", stride, bit);
                    base = self.f.offset(base, bytes);
                }
                continue;
            }
            let bytes = self.weighted(&[*index], &[stride], Ty::I64, |index| {
                Val::i64(index.offset)
            });
            match bytes.as_constant() {
                Some(_) => constant = self.f.binary("add", constant, bytes),
                None => base = self.f.offset(base, bytes),
            }
        }
        match constant
            .as_constant()
            .filter(|&bytes| bytes < MAX_IMMEDIATE)
        {
            Some(bytes) => Address {
                base,
                offset: bytes as u32,
            },
            None => Address {
                base: self.f.offset(base, constant),
                offset: 0,
            },
        }
    }

    pub(super) fn tensor_pointer(&mut self, tensor: TensorId, group: &Group) -> Val {
        let Address { base, offset } = self.tensor_address(tensor, group);
        self.f.offset(base, Val::i64(offset.into()))
    }

    /// An AMD buffer that starts at the block's part of the address, and the thread's 32-bit offset
    /// in it, if that is small enough. The hardware then does the guarding.
    fn buffer(&mut self, tensor: TensorId, group: &Group, stores: bool) -> Option<amd::Buffer> {
        if self.is_nvidia() || !self.machine.aligned {
            return None;
        }
        let (base, strides) = self.block_base(tensor, group);
        let (mut fixed, mut limits) = (0u64, Vec::new());
        for (axis, (index, stride)) in group.index.iter().zip(&strides).enumerate() {
            match (
                index.reach.saturating_add(index.offset),
                stride.as_constant(),
            ) {
                (span, Some(stride)) => fixed = fixed.saturating_add(span.saturating_mul(stride)),
                (0, None) => {}
                (span @ ..MAX_BUFFER_SPAN, None) => {
                    limits.push((axis, (span + 1).next_power_of_two()))
                }
                _ => return None,
            }
        }
        if fixed >= FIXED_BUFFER_BYTES / 2 {
            return None;
        }
        let bytes = u64::from(self.kernel.tensors[tensor].ty.bytes()) * limits.len() as u64;
        for (axis, span) in limits {
            let limit = (NARROW - FIXED_BUFFER_BYTES) / span / bytes;
            self.conditions.insert(Condition::AtMost {
                slot: self.slots.stride(tensor, axis),
                limit,
            });
        }
        let own = self.weighted(&group.index, &strides, Ty::I32, |index| index.varying);
        let constant = self.weighted(&group.index, &strides, Ty::I32, |index| {
            Val::i64(index.offset)
        });
        let (mut offset, mut mask) = (self.f.binary("add", own, constant), group.mask);
        if let (Some(last), [row, column]) = (group.index.last(), group.sides)
            && let Some(each) = strides[strides.len() - 1].as_constant()
            && row.as_constant().or(column.as_constant()).is_none()
        {
            // Each guard sets the bit that puts an offset out of range, so a row or a column needs it only once.
            let along = Val::i32((last.offset * each) as u32);
            let [row, column] =
                [row, column].map(|it| self.f.select(it, Val::i32(0), Val::i32(NARROW as u32)));
            let across = self.f.binary("sub", constant, along);
            let start = self.f.binary("add", own, across);
            let guarded = [row, column]
                .into_iter()
                .fold(start, |all, bit| self.f.binary("or", all, bit));
            (offset, mask) = (self.f.binary("add", guarded, along), Val::bool(true));
        }
        // In a tensor known to be small, the block's part can be an offset too, which is cheaper to step.
        let lengths = self.kernel.tensors[tensor]
            .shape
            .iter()
            .map(|extent| self.facts.ranges[extent.value].max as u64);
        let small = lengths.fold(
            self.kernel.tensors[tensor].ty.bytes().into(),
            u64::saturating_mul,
        ) < NARROW / 2
            && group.index.iter().all(|index| index.is_narrow())
            && strides.iter().all(|stride| stride.as_constant().is_some());
        // After a store with such an offset, LLVM may overwrite the data before CDNA 3 or 4 has read it.
        let (base, skipped) = if small && !stores && group.mask == Val::bool(true) {
            (
                self.arguments[self.slots.address(tensor)],
                self.weighted(&group.index, &strides, Ty::I32, |index| index.uniform),
            )
        } else {
            (base, Val::i32(0))
        };
        Some(amd::Buffer::new(
            &mut self.f,
            self.machine.gpu,
            base,
            [offset, skipped],
            mask,
        ))
    }

    /// The same for a load, with the block's place along a row as an offset from the row's start. That takes fewer
    /// instructions to step than an address does.
    pub(super) fn row_buffer(&mut self, tensor: TensorId, mut group: Group) -> Option<amd::Buffer> {
        let (axis, each) = (
            group.index.len().checked_sub(1)?,
            self.kernel.tensors[tensor].ty.bytes(),
        );
        let last = &mut group.index[axis];
        if axis == 0 || !last.is_narrow() || last.uniform.as_constant().is_some() {
            return self.buffer(tensor, &group, false);
        }
        let place = std::mem::replace(&mut last.uniform, Val::i32(0));
        let (buffer, limit) = (self.buffer(tensor, &group, false)?, MAX_ROW_BYTES / each);
        self.conditions.insert(Condition::AtMost {
            slot: self.slots.dim(tensor, axis),
            limit: limit.into(),
        });
        // Only a place that its guard rejects is ever cut short.
        let place = self.f.intrinsic("umin", &[place, Val::i32(limit)]);
        let skipped = self.f.binary_const("mul", place, each);
        Some(buffer.skipping(&mut self.f, skipped))
    }

    /// Loads groups that share a mask. Each gives its pad where the mask fails.
    pub(super) fn load_tensor(
        &mut self,
        tensor: TensorId,
        groups: &[Group],
        pads: &[Val],
    ) -> Vec<Val> {
        let mask = groups[0].mask;
        let is_stepped =
            self.is_hot && self.looped_inputs.contains(&tensor) && mask != Val::bool(true);
        let buffer = |group: &Group| match is_stepped {
            true => self.row_buffer(tensor, group.clone()),
            false => self.buffer(tensor, group, false),
        };
        if let Some(buffers) = groups.iter().map(buffer).collect::<Option<Vec<_>>>() {
            return buffers
                .iter()
                .zip(pads)
                .map(|(buffer, &pad)| buffer.load(&mut self.f, mask, pad))
                .collect();
        }
        if self.is_nvidia() && mask.as_constant().is_none() {
            let constant = !self.kernel.tensors[tensor].mutable;
            let load = |(group, &pad)| {
                let address = self.tensor_address(tensor, group);
                nvidia::load_if(&mut self.f, mask, address, pad, constant)
            };
            return groups.iter().zip(pads).map(load).collect();
        }
        let pointers: Vec<Val> = groups
            .iter()
            .map(|group| self.tensor_pointer(tensor, group))
            .collect();
        self.load_if(mask, &pointers, pads)
    }

    /// Stores groups that share a mask.
    pub(super) fn store_tensor(&mut self, tensor: TensorId, groups: &[Group], vectors: &[Val]) {
        let mask = groups[0].mask;
        if let Some(buffers) = groups
            .iter()
            .map(|group| self.buffer(tensor, group, true))
            .collect::<Option<Vec<_>>>()
        {
            return buffers
                .iter()
                .zip(vectors)
                .for_each(|(buffer, &vector)| buffer.store(&mut self.f, vector));
        }
        if self.is_nvidia() && mask.as_constant().is_none() {
            return groups.iter().zip(vectors).for_each(|(group, &vector)| {
                let address = self.tensor_address(tensor, group);
                nvidia::store_if(&mut self.f, mask, address, vector);
            });
        }
        let pointers: Vec<Val> = groups
            .iter()
            .map(|group| self.tensor_pointer(tensor, group))
            .collect();
        self.store_if(mask, &pointers, vectors);
    }
}
