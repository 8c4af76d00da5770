//! The operations of the language, which define what every device must compute.

use tile_runtime::lang::*;

use crate::open;

fn tile<T: Element, const R: usize, const C: usize>(rows: [[T; C]; R]) -> Tile<T> {
    let mut tile = shared::<T>([R, C]);
    for [i, j] in parallel([R, C]) {
        tile[[i, j]] = rows[i][j];
    }
    tile
}

/// A tensor whose elements count up from 1.
fn counting<const N: usize>(shape: [usize; N]) -> Tensor<i32> {
    let data: Vec<_> = (1..=shape.iter().product::<usize>() as i32).collect();
    open("reference").upload(&data, shape).unwrap()
}

#[test]
fn outside_a_tensor_reads_are_zero_and_writes_are_dropped() {
    let mut x = counting([2, 2]);
    x[[0, 2]] = 9;
    x[[usize::MAX, 0]] += 9;
    x.atomic_max([2, 0], 9);
    x.atomic_add([1, 1], i32::MAX);
    assert_eq!(
        [
            x[[0, 2]],
            x[[2, 0]],
            *std::ops::IndexMut::index_mut(&mut x, [5, 5])
        ],
        [0; 3]
    );
    assert_eq!(x.to_vec().unwrap(), [1, 2, 3, i32::MIN + 3]);
}

#[test]
fn windows_pad_on_every_side() {
    let x = counting([2, 2]);
    let mut t = fragment::<f32>([3, 4]);
    copy(x.at([usize::MAX, usize::MAX]).pad(-1), &mut t);
    assert_eq!(
        t,
        tile([[-1.0; 4], [-1.0, 1.0, 2.0, -1.0], [-1.0, 3.0, 4.0, -1.0]])
    );

    let mut y = counting([2, 3]);
    copy(tile([[7, 8], [9, 10]]), y.at_mut([1, 2]));
    copy(tile([[20, 30]]), y.at_mut([0, usize::MAX]));
    assert_eq!(y.to_vec().unwrap(), [30, 2, 3, 4, 5, 7]);
}

#[test]
fn windows_lie_along_the_last_or_the_named_axes() {
    let mut x = counting([2, 3, 2]);
    let mut t = shared::<i32>([2, 2]);
    copy(x.at([1, 1, 0]), &mut t);
    assert_eq!(t, tile([[9, 10], [11, 12]]));
    copy(x.at([0, 2, 0]).axes([2, 0]), &mut t);
    assert_eq!(t, tile([[5, 11], [6, 12]]));
    copy(t.t(), x.at_mut([0, 0, 1]).axes([0, 1]));
    assert_eq!(
        x.to_vec().unwrap(),
        [1, 5, 3, 6, 5, 6, 7, 11, 9, 12, 11, 12]
    );
    copy(x.at([2, 0, 0]), &mut t);
    assert_eq!(t, tile([[0; 2]; 2]));
}

#[test]
fn tiles_have_windows_and_atomics() {
    let mut t = tile([[1.0, 5.0, 3.0], [4.0, f32::NAN, 6.0]]);
    let mut row = fragment::<f32>([3]);
    copy(t.at([0, 1]).pad(2.0), &mut row);
    atomic_min(&row, t.at_mut([1, 0]));
    atomic_add(tile([[1u8], [2]]), t.at_mut([0, 2]));
    atomic_max(tile([[f32::NAN, 7.0]]), t.at_mut([0, 0]));
    t.atomic_min([1, 0], -1.0);
    assert_eq!(t, tile([[1.0, 7.0, 4.0], [-1.0, 3.0, 4.0]]));
}

#[test]
fn a_copy_within_one_type_keeps_every_bit() {
    let signalling = f16::from_bits(0x7C01);
    let (mut halves, mut bytes) = (shared::<f16>([2, 1]), shared::<i4x2>([2, 1]));
    copy(tile([[signalling; 2]]).t(), &mut halves);
    copy(tile([[i4x2::from_bits(0x9F); 2]]).t(), &mut bytes);
    assert_eq!(
        (halves[[1, 0]].to_bits(), bytes[[1, 0]].to_bits()),
        (0x7C01, 0x9F)
    );
}

#[test]
fn gemm_accumulates_transposes_and_widens() {
    let (a, b) = (
        tile([[1i8, -2, 3], [127, 127, 127]]),
        tile([[1u8, 0, 2], [255, 255, 255]]),
    );
    let mut acc = tile([[10, 0], [0, i32::MAX]]);
    gemm(&a, b.t(), &mut acc);
    assert_eq!(acc, tile([[17, 510], [381, i32::MIN + 97154]]));

    let mut acc = fragment::<f32>([1, 1]);
    let column = tile([[f16::MAX], [f16::ZERO]]);
    gemm(column.t(), &column, &mut acc);
    assert_eq!(acc[[0, 0]], 65504.0 * 65504.0);
}

#[test]
fn reductions_and_scans_take_any_axis() {
    let mut t = fragment::<i32>([2, 3, 2]);
    copy(counting([2, 3, 2]).at([0, 0, 0]), &mut t);
    let mut out = tile([[99; 2]; 2]);
    reduce_sum(&t, &mut out, 1);
    assert_eq!(out, tile([[9, 12], [27, 30]]));
    let mut kept = fragment::<i32>([1, 2]);
    reduce_min(&out, &mut kept, 0);
    assert_eq!(kept, tile([[9, 12]]));
    cumsum(&mut out, 0);
    cumsum(&mut out, 1);
    assert_eq!(out, tile([[9, 21], [36, 78]]));

    let mut peaks = fragment::<f32>([2]);
    reduce_max(&tile([[f32::NAN, -3.0], [f32::NAN; 2]]), &mut peaks, 1);
    assert!(peaks[[0]] == -3.0 && peaks[[1]].is_nan());
}

#[test]
fn half_sums_round_once() {
    let (mut ones, mut total) = (fragment::<bf16>([1024]), fragment::<bf16>([1]));
    fill(&mut ones, bf16::ONE);
    reduce_sum(&ones, &mut total, 0);
    cumsum(&mut ones, 0);
    assert_eq!([total[[0]], ones[[511]]].map(bf16::to_f32), [1024.0, 512.0]);
}

#[test]
fn every_block_comes_once_in_any_order() {
    for [x, y, z, group] in parallel([4, 6, 3, 8]) {
        let mut blocks: Vec<_> = grid([x, y, z]).swizzle(group).collect();
        blocks.sort_unstable();
        assert_eq!(blocks, Vec::from_iter(parallel([x, y, z])));
        assert_eq!(blocks.len(), x * y * z);
    }
    let order = Vec::from_iter(grid([2, 3]).swizzle(2));
    assert_eq!(order, [[0, 0], [0, 1], [1, 0], [1, 1], [0, 2], [1, 2]]);
    assert_eq!(Vec::from_iter(grid([2])), [[0], [1]]);
}

#[test]
fn flat_indices_are_row_major() {
    assert_eq!(unravel(59, [2, 3, 4]), [4, 2, 3]);
    assert_eq!(ravel([4, 2, 3], [2, 3, 4]), 59);
}

#[test]
fn misuse_panics_with_the_shapes() {
    fn square() -> Tile<f32> {
        shared::<f32>([2, 2])
    }
    let cases: [(fn(), &str); 8] = [
        (
            || square()[[0, 2]] = 1.0,
            "[0, 2] is outside a tile of shape [2, 2]",
        ),
        (
            || counting([2, 2])[[0]] = 1,
            "1 coordinates cannot index the shape [2, 2]",
        ),
        (
            || copy(shared::<f32>([2, 3]), &mut square()),
            "[2, 3] to one of shape [2, 2]",
        ),
        (
            || copy(counting([4]).at([0]), &mut square()),
            "2 axes does not fit a window of 1",
        ),
        (
            || copy(square().at([0, 0]).axes([1, 1]), &mut square()),
            "not distinct",
        ),
        (
            || copy(shared::<f4x2>([2, 2]), &mut square()),
            "f4x2 copies only to itself",
        ),
        (
            || gemm(square(), shared::<f32>([3, 2]), &mut square()),
            "[2, 2] and [3, 2]",
        ),
        (
            || reduce_sum(&square(), &mut square(), 0),
            "cannot reduce axis 0",
        ),
    ];
    for (misuse, expected) in cases {
        let message = std::panic::catch_unwind(misuse)
            .unwrap_err()
            .downcast::<String>()
            .unwrap();
        assert!(message.contains(expected), "{message}");
    }
}
