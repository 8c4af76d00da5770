//! Operations that move a tile's worth of elements.

use super::loops::advance;
use super::window::{Destination, Source, Window, WindowMut};
use crate::element::{Combine, Element, convert, same_type};

/// Copies between a tile and a window, or between tiles of one shape.
///
/// One side is a whole tile, which gives the shape. Elements convert as by
/// [`cast`](super::Number::cast); packed types copy only to themselves.
#[track_caller]
pub fn copy(source: impl Source, mut destination: impl Destination) {
    transfer(source.window(), destination.window_mut(), None);
}

/// Adds a tile to a window that other blocks may be adding to. Elements convert as in [`copy`].
#[track_caller]
pub fn atomic_add(source: impl Source, mut destination: impl Destination) {
    transfer(
        source.window(),
        destination.window_mut(),
        Some(Combine::Sum),
    );
}

/// As [`atomic_add`], keeping the lesser of each pair. NaN is ignored.
#[track_caller]
pub fn atomic_min(source: impl Source, mut destination: impl Destination) {
    transfer(
        source.window(),
        destination.window_mut(),
        Some(Combine::Min),
    );
}

/// As [`atomic_add`], keeping the greater of each pair. NaN is ignored.
#[track_caller]
pub fn atomic_max(source: impl Source, mut destination: impl Destination) {
    transfer(
        source.window(),
        destination.window_mut(),
        Some(Combine::Max),
    );
}

#[track_caller]
fn common_shape(source: Option<Vec<usize>>, destination: Option<Vec<usize>>) -> Vec<usize> {
    match (source, destination) {
        (Some(from), Some(to)) if from != to => {
            panic!("cannot copy a tile of shape {from:?} to one of shape {to:?}")
        }
        (Some(shape), _) | (_, Some(shape)) => shape,
        (None, None) => panic!("cannot copy between two windows: one side must be a whole tile"),
    }
}

#[track_caller]
fn transfer<S: Element, D: Element>(
    source: Window<'_, S>,
    destination: WindowMut<'_, D>,
    combine: Option<Combine>,
) {
    let shape = common_shape(source.placement.shape(), destination.placement.shape());
    let source_axes = source.placement.axes_for(shape.len());
    let destination_axes = destination.placement.axes_for(shape.len());
    let (outer, len) = (&shape[..shape.len() - 1], shape[shape.len() - 1]);
    let verbatim = same_type::<S, D>() && combine.is_none();

    let mut index = vec![0; outer.len()];
    loop {
        let from = source.placement.row(&source_axes, &index);
        let to = destination.placement.row(&destination_axes, &index);
        if verbatim && let (Some(from), Some(to)) = (from.run(len), to.run(len)) {
            // SAFETY: both runs lie inside their windows' memory and hold one type. The
            // destination is borrowed mutably, so they are apart.
            unsafe {
                let from = source.first.offset(from).cast();
                destination
                    .first
                    .offset(to)
                    .copy_from_nonoverlapping(from, len);
            }
        } else {
            // `while` is several times quicker than `for` in unoptimised builds.
            let mut j = 0;
            while j < len {
                if let Some(offset) = to.offset(j) {
                    let value = convert(match from.offset(j) {
                        // SAFETY: a row gives only offsets of elements of its window's memory.
                        Some(offset) => unsafe { *source.first.offset(offset) },
                        None => source.pad,
                    });
                    // SAFETY: as above, and the memory is borrowed mutably.
                    let element = unsafe { &mut *destination.first.offset(offset) };
                    *element = match combine {
                        Some(how) => element.combined(value, how),
                        None => value,
                    };
                }
                j += 1;
            }
        }
        if !advance(&mut index, outer) {
            return;
        }
    }
}
