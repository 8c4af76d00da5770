//! The strides that are constant when tensors are dense, and the rows that they let lanes form.

use super::definitions::Definitions;
use super::slopes::{Slopes, each_axis};
use crate::cpu::storage::Scratch;
use crate::ir::{Access, Arena, Kernel, Memory, TensorId};

/// Longer rows gain nothing from a constant stride, and views of them are common.
const MAX_CONSTANT_STRIDE: u64 = 64;
/// The most elements that are loaded for each that a lane wants.
const MAX_SPARSENESS: u64 = 8;

pub struct Strides<'a> {
    scratch: &'a Scratch,
    tensors: Arena<TensorId, Vec<Option<u64>>>,
}

/// The lanes of an access that lie close together.
#[derive(Default)]
pub struct Row {
    /// Their axes, each with the elements that a step along it adds.
    pub near: Vec<(usize, i64)>,
    /// The elements from the first to the last.
    pub span: u64,
    /// How many of those are wanted, counting repeats.
    pub wanted: u64,
    /// Whether some element is wanted by several lanes.
    pub repeats: bool,
}

/// What a row may be like.
#[derive(Clone, Copy)]
pub struct Allowed {
    pub gaps: bool,
    pub repeats: bool,
    /// The elements in a register.
    pub register: u64,
}

impl<'a> Strides<'a> {
    pub fn of(kernel: &Kernel, definitions: &Definitions, scratch: &'a Scratch) -> Self {
        let tensors = kernel.tensors.map(|tensor| {
            let (mut strides, mut stride) = (Vec::new(), Some(1u64));
            for extent in tensor.shape.iter().rev() {
                let length = definitions.bits(extent.value);
                // The stride of an axis of one element may be anything.
                strides.push(stride.filter(|_| length != Some(1)));
                stride = stride
                    .zip(length)
                    .and_then(|(stride, length)| stride.checked_mul(length));
                stride = stride.filter(|stride| (1..=MAX_CONSTANT_STRIDE).contains(stride));
            }
            strides.reverse();
            strides
        });
        Self { scratch, tensors }
    }

    /// The elements that a step along `axis` adds.
    pub fn along(&self, memory: Memory, axis: usize) -> Option<u64> {
        match memory {
            Memory::Tensor(tensor) => self.tensors[tensor][axis],
            Memory::Tile(tile) => Some(self.scratch.tiles[&tile].strides[axis]),
        }
    }

    /// The elements that adding `offsets` to an index moves by.
    pub fn distance(
        &self,
        memory: Memory,
        offsets: impl Iterator<Item = Option<i64>>,
    ) -> Option<i64> {
        offsets
            .enumerate()
            .try_fold(0i64, |sum, (axis, offset)| match offset? {
                0 => Some(sum),
                offset => sum.checked_add(offset.checked_mul(self.along(memory, axis)? as i64)?),
            })
    }

    /// The elements between neighbours along one of the axes of `slopes`.
    pub fn step(&self, access: &Access, slopes: &Slopes, axis: usize) -> Option<i64> {
        self.distance(
            access.memory,
            access.index.iter().map(|&index| slopes[index].step(axis)),
        )
    }

    /// The row that `counts` lanes along each axis form, each of which wants `width` neighbours.
    pub fn row(
        &self,
        access: &Access,
        slopes: &Slopes,
        counts: &[u32],
        width: u64,
        allowed: Allowed,
    ) -> Row {
        let moves = access
            .index
            .iter()
            .fold(0, |moves, &index| moves | slopes[index].moves);
        let axes =
            each_axis(moves).filter(|&axis| counts.get(axis).is_some_and(|&count| count > 1));
        let mut steps =
            Vec::from_iter(axes.filter_map(|axis| Some((axis, self.step(access, slopes, axis)?))));
        steps.sort_by_key(|(_, step)| step.unsigned_abs());
        let mut row = Row {
            span: width,
            wanted: width,
            ..Row::default()
        };
        for (axis, step) in steps {
            let (size, count) = (step.unsigned_abs(), u64::from(counts[axis]));
            let sparsest = match row.near[..] {
                [] => MAX_SPARSENESS.min(allowed.register / 2),
                _ => 2,
            };
            let fits = size == row.span
                || size < row.span && allowed.repeats
                || size > row.span && allowed.gaps && size <= sparsest * row.span;
            if !fits || !row.near.is_empty() && row.span.is_multiple_of(allowed.register) {
                break;
            }
            row.near.push((axis, step));
            row.repeats |= size < row.span;
            row.span += size * (count - 1);
            row.wanted *= count;
        }
        row
    }
}
