//! Reductions and scans along one axis of a tile.

use super::Tile;
use crate::element::{Combine, DType, Number};

/// Overwrites `destination` with the sums along `axis` of `source`.
///
/// `destination` has the shape of `source` without that axis, or with it as 1. Devices may reorder
/// the sum. `f16` and `bf16` add in `f32` and round once. Integers wrap.
#[track_caller]
pub fn reduce_sum<T: Number>(source: &Tile<T>, destination: &mut Tile<T>, axis: usize) {
    reduce(source, destination, axis, Combine::Sum);
}

/// As [`reduce_sum`], for the greatest element. NaN is ignored unless there is nothing else.
#[track_caller]
pub fn reduce_max<T: Number>(source: &Tile<T>, destination: &mut Tile<T>, axis: usize) {
    reduce(source, destination, axis, Combine::Max);
}

/// As [`reduce_sum`], for the least element. NaN is ignored unless there is nothing else.
#[track_caller]
pub fn reduce_min<T: Number>(source: &Tile<T>, destination: &mut Tile<T>, axis: usize) {
    reduce(source, destination, axis, Combine::Min);
}

/// Replaces each element with the sum of those up to and including it along `axis`. Sums are as in
/// [`reduce_sum`].
#[track_caller]
pub fn cumsum<T: Number>(tile: &mut Tile<T>, axis: usize) {
    let lines = Lines::along(tile.layout.shape(), axis);
    let source = tile.data.clone();
    for line in 0..source.len() / lines.len {
        lines.scan(&source, line, Combine::Sum, Some(&mut tile.data));
    }
}

#[track_caller]
fn reduce<T: Number>(source: &Tile<T>, destination: &mut Tile<T>, axis: usize, how: Combine) {
    let (from, to) = (source.layout.shape(), destination.layout.shape());
    let lines = Lines::along(from, axis);
    let (before, after) = (&from[..axis], &from[axis + 1..]);
    assert!(
        to == [before, after].concat() || to == [before, &[1], after].concat(),
        "cannot reduce axis {axis} of a tile of shape {from:?} into one of shape {to:?}"
    );
    for (line, result) in destination.data.iter_mut().enumerate() {
        *result = lines.scan(&source.data, line, how, None);
    }
}

/// The runs of a tile's elements along one axis, numbered in row-major order.
struct Lines {
    len: usize,
    stride: usize,
}

impl Lines {
    #[track_caller]
    fn along(shape: &[usize], axis: usize) -> Self {
        assert!(
            axis < shape.len(),
            "a tile of shape {shape:?} has no axis {axis}"
        );
        Self {
            len: shape[axis],
            stride: shape[axis + 1..].iter().product(),
        }
    }

    /// Combines a line's elements, and writes each partial result to `partial`.
    fn scan<T: Number>(
        &self,
        data: &[T],
        line: usize,
        how: Combine,
        partial: Option<&mut [T]>,
    ) -> T {
        match T::DTYPE {
            DType::F16 | DType::BF16 => self.scan_as::<T, f32>(data, line, how, partial),
            _ => self.scan_as::<T, T>(data, line, how, partial),
        }
    }

    fn scan_as<T: Number, Total: Number>(
        &self,
        data: &[T],
        line: usize,
        how: Combine,
        mut partial: Option<&mut [T]>,
    ) -> T {
        let mut at = line / self.stride * self.len * self.stride + line % self.stride;
        let last = at + (self.len - 1) * self.stride;
        let mut total: Total = data[at].cast();
        while at < last {
            at += self.stride;
            total = total.combined(data[at].cast(), how);
            if let Some(partial) = &mut partial {
                partial[at] = total.cast();
            }
        }
        total.cast()
    }
}
