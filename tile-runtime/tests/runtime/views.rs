//! Tensors, and views of memory that the caller has.

use tile_runtime::Error;

use crate::{open, refusal};

const DATA: [i32; 12] = [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11];

#[test]
fn views_rearrange_without_copying() -> Result<(), Error> {
    let data = DATA;
    let x = open("cpu").view(&data, [3, 4])?;
    assert_eq!(x.as_ptr(), data.as_ptr());
    assert_eq!(x.view().select(1, 2)?.to_vec()?, [2, 6, 10]);
    assert_eq!(
        x.view().step_by(1, -3)?.slice(0, 1..)?.to_vec()?,
        [7, 4, 11, 8]
    );
    assert_eq!(x.view().step_by(0, isize::MIN)?.to_vec()?, [8, 9, 10, 11]);
    assert_eq!(
        x.view().strided(1, [2, 3], [1, 1])?.to_vec()?,
        [1, 2, 3, 2, 3, 4]
    );
    assert_eq!(x.view().slice(0, 3..)?.t().shape(), [4, 0]);
    let cube = x.view().reshape([2, 3, 2])?.permute([2, 0, 1])?;
    assert_eq!(cube.to_vec()?, [0, 2, 4, 6, 8, 10, 1, 3, 5, 7, 9, 11]);
    let column = x.slice(1, 1..2)?.slice(0, ..2)?;
    assert_eq!(
        column.broadcast([2, 2, 2])?.to_vec()?,
        [1, 1, 5, 5, 1, 1, 5, 5]
    );
    Ok(())
}

#[test]
fn an_axis_of_one_has_the_contiguous_stride() -> Result<(), Error> {
    let x = open("cpu")
        .view(&DATA, [12])?
        .strided(0, [1, 5, 1], [77, 1, -9])?;
    assert_eq!(x.strides(), [5, 1, 1]);
    assert!(x.is_contiguous());
    Ok(())
}

#[test]
fn writes_through_a_view_touch_only_its_elements() -> Result<(), Error> {
    let mut data = DATA;
    let x = open("cpu").view_mut(&mut data, [3, 4])?;
    x.step_by(0, -2)?
        .slice(1, 1..3)?
        .t()
        .copy_from_slice(&[-1, -2, -3, -4])?;
    assert_eq!(data, [0, -2, -4, 3, 4, 5, 6, 7, 8, -1, -3, 11]);
    Ok(())
}

#[test]
fn a_strided_view_is_accepted_only_inside_its_memory_and_a_mutable_one_never_overlaps() {
    let (device, mut data) = (open("cpu"), DATA);
    let mut mutable_views = 0;
    for [rows, columns, a, b, offset] in tile_runtime::lang::parallel([4, 4, 11, 11, 13]) {
        let (shape, strides) = ([rows, columns], [a as isize - 5, b as isize - 5]);
        let place = |[i, j]: [usize; 2]| {
            offset as isize + i as isize * strides[0] + j as isize * strides[1]
        };
        let mut places: Vec<_> = tile_runtime::lang::parallel(shape)
            .map(|at| place(at) as i32)
            .collect();
        let inside = places.iter().all(|place| (0..12).contains(place));

        let view = device
            .view(&DATA, [12])
            .unwrap()
            .strided(offset, shape, strides);
        assert_eq!(
            view.and_then(|view| view.to_vec()).ok(),
            inside.then(|| places.clone())
        );
        if device
            .view_mut(&mut data, [12])
            .unwrap()
            .strided(offset, shape, strides)
            .is_ok()
        {
            places.sort_unstable();
            assert!(inside && places.windows(2).all(|pair| pair[0] != pair[1]));
            mutable_views += usize::from(places.len() >= 4);
        }
    }
    assert!(mutable_views > 500, "{mutable_views}");
}

#[test]
fn bad_shapes_are_errors() {
    let device = open("cpu");
    let x = || device.view(&DATA, [3, 4]).unwrap();
    let odd = DATA.as_ptr().wrapping_byte_add(1);
    // SAFETY: no element is read.
    let misaligned = unsafe { device.view_raw(odd, [1], [1]) };
    let cases = [
        (
            refusal(device.upload(&DATA, [5, 2])),
            "[5, 2] has 10 elements, but the data has 12",
        ),
        (refusal(device.zeros::<u8>([1; 9])), "the most is 8"),
        (
            refusal(device.zeros::<f32>([1 << 31, 1 << 31])),
            "too large",
        ),
        (
            refusal(device.zeros::<f32>([0, usize::MAX, 2])),
            "too large",
        ),
        (
            refusal(device.zeros::<u8>([1 << 60])),
            "cpu is out of memory",
        ),
        (
            refusal(x().broadcast([1 << 50, 3, 4]).unwrap().to_vec()),
            "the host is out of memory",
        ),
        (refusal(x().slice(1, 2..=usize::MAX)), "not within axis 1"),
        (refusal(x().select(0, 3)), "not within axis 0"),
        (refusal(x().step_by(2, 1)), "no axis 2"),
        (refusal(x().step_by(0, 0)), "is 0"),
        (refusal(x().permute([1, 1])), "not an order"),
        (refusal(x().t().reshape([12])), "not contiguous"),
        (refusal(x().broadcast([3, 8])), "cannot broadcast"),
        (refusal(x().strided(0, [2], [1, 1])), "differ in number"),
        (
            refusal(x().strided(0, [3, 3], [isize::MAX, isize::MIN])),
            "too far",
        ),
        (
            refusal(x().strided(usize::MAX, [2], [1])),
            "outside 12 elements",
        ),
        (refusal(misaligned), "not aligned for i32"),
    ];
    for (message, expected) in cases {
        assert!(message.contains(expected), "{message}");
    }
}

#[test]
fn raw_views_take_any_strides_that_do_not_overlap() -> Result<(), Error> {
    let (device, mut data) = (open("reference"), DATA);
    let last = data.as_mut_ptr().wrapping_add(11);
    // SAFETY: every element is in `data`, which is not used meanwhile.
    unsafe {
        device
            .view_raw_mut(last, [2], [-11])?
            .copy_from_slice(&[-1, -2])?;
        assert_eq!(
            device.view_raw(last, [2, 2], [0, -11])?.to_vec()?,
            [-1, -2, -1, -2]
        );
        assert!(refusal(device.view_raw_mut(last, [2, 2], [0, -11])).contains("overlap"));
    }
    Ok(())
}

#[cfg(feature = "ndarray")]
#[test]
fn ndarray_views_keep_their_strides() -> Result<(), Error> {
    use ndarray::{Array2, s};
    let device = open("cpu");
    let mut array = Array2::from_shape_vec((3, 4), DATA.to_vec()).unwrap();
    assert_eq!(device.view_ndarray(&array)?.as_ptr(), array.as_ptr());
    assert_eq!(
        device
            .view_ndarray(array.slice(s![..;-2, 1..3]).t())?
            .to_vec()?,
        [9, 1, 10, 2]
    );
    device
        .view_ndarray_mut(array.column_mut(1))?
        .copy_from_slice(&[-1, -2, -3])?;
    assert_eq!(array.row(2).to_vec(), [8, -3, 10, 11]);
    Ok(())
}
