//! Ranges, grids, `parallel` with run-time extents, and launch-time assertions.

use tile_runtime::lang::*;

use super::{assert_agrees, pairs, store_row};
use crate::support::{Array, on_each_device};

/// Mixes `item` into a digest that depends on the order of the items.
#[device]
fn mix<T: Number>(digest: &mut i64, item: T) {
    *digest = digest
        .wrapping_mul(31)
        .wrapping_add(item.cast())
        .wrapping_add(1);
}

#[device]
fn ranges([a, b]: [i8; 2]) -> [i64; 6] {
    let mut digests = [0; 6];
    let step = usize::from(a.unsigned_abs()) * 2 + 1;
    for i in a..=b {
        mix(&mut digests[0], i);
    }
    for i in (a..b).rev() {
        mix(&mut digests[1], i);
    }
    for i in (a as u8..=b as u8).rev().step_by(step) {
        mix(&mut digests[2], i);
    }
    for i in (i32::from(a)..i32::from(b)).step_by(7).rev().step_by(2) {
        mix(&mut digests[3], i);
    }
    for i in (u64::from(b as u8)..).step_by(step) {
        if i > 300 {
            break;
        }
        mix(&mut digests[4], i);
    }
    digests[5] = i64::from((a..b).contains(&0)) + 2 * i64::from((a..=b).contains(&127));
    digests
}

#[kernel]
fn over_ranges(#[shape(n, 2)] x: &Tensor<i8>, #[shape(n, 6)] y: &mut Tensor<i64>) {
    for _ in grid([1]) {
        for [row] in parallel([64]) {
            store_row(y, row, ranges([x[[row, 0]], x[[row, 1]]]));
        }
    }
}

#[test]
fn ranges_give_rusts_items_in_rusts_order() {
    let inputs = pairs(&[-128, -15, -1, 0, 1, 14, 126, 127]);
    assert_agrees(&inputs, ranges, over_ranges);
}

/// Counts the visits to each point of a box, which a swizzled grid and a `parallel` span together.
#[kernel]
fn visit(#[shape(depth, height, width, rows, cols)] counts: &mut Tensor<u32>, band: usize) {
    if band == 99 {
        return;
    }
    assert!(band < 99, "a band of {band} is too wide");
    let mut rounds = 1;
    while rounds < depth {
        rounds *= 2;
    }
    for [x, y, z] in grid([width, height, rounds]).swizzle(band) {
        if cols > 2000 {
            assert_ne!(rows, 1);
        }
        for [i, j] in parallel([rows, cols]) {
            for [half] in parallel([2]) {
                counts.atomic_add([z, y, x, i, j], 1 + half as u32);
            }
        }
    }
}

#[test]
fn every_block_and_every_point_is_visited_once() {
    let cases = [
        ([3, 7, 3, 1, 1], 3),
        ([1, 2, 5, 1, 2], 0),
        ([1, 3, 2, 1, 1], 50),
        ([1, 1, 1, 5, 257], 2),
        ([1, 1, 1, 0, 3], 1),
    ];
    on_each_device(|device| {
        for (shape, band) in cases {
            let mut counts = device.zeros(shape)?;
            visit(&mut counts, band)?;
            visit(&mut counts, 99)?;
            Array::from_fn(shape, |_| 3.0).check(&counts, 0.0)?;
        }
        Ok(())
    });
}

#[test]
fn an_assertion_fails_the_launch_only_if_it_is_reached() {
    on_each_device(|device| {
        let launch = |shape: [usize; 5], band| visit(&mut device.zeros(shape)?, band);
        let refusal = |shape, band| launch(shape, band).unwrap_err().to_string();
        assert!(refusal([1; 5], 100).contains("a band of 100 is too wide"));
        assert!(refusal([1, 1, 1, 1, 2001], 1).contains("rows != 1 (left: 1, right: 1)"));
        launch([1, 0, 1, 1, 2001], 1)
    });
}
