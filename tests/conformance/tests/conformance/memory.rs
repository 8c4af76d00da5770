//! Edge tiles, large tensors, atomics and aliasing.

use conformance::{atomics, edges, far_elements, far_rows};
use tile_runtime::lang::{Element, Number};
use tile_runtime::{Error, Tensor, bf16, f16};

use crate::{assert_same, floats, on_each_device};

#[test]
fn edge_tiles_are_padded_and_clipped() {
    on_each_device(|device| {
        for (m, n) in [
            (0, 0),
            (0, 32),
            (1, 1),
            (7, 31),
            (8, 32),
            (9, 33),
            (7, 28),
            (9, 36),
        ] {
            let data = floats(m * n);
            let at = |i: usize, j: usize, pad| if i < m && j < n { data[i * n + j] } else { pad };
            let mut seen = device.zeros([5, 16, 64])?;
            let mut canvas = device.upload(&[99.0; 16 * 64], [16, 64])?;
            let mut doubled = canvas.view_mut().slice(0, ..m)?.slice(1, ..n)?;
            edges(&device.upload(&data, [m, n])?, &mut seen, &mut doubled)?;
            drop(doubled);

            let points = || (0..16usize).flat_map(|i| (0..64usize).map(move |j| (i, j)));
            let plain = [0.0, -1.0, f32::NEG_INFINITY, -3.0].into_iter();
            let plain = plain.flat_map(|pad| points().map(move |(i, j)| at(i, j, pad)));
            let halo = points().map(|(i, j)| at(i.wrapping_sub(1), j.wrapping_sub(1), -4.0));
            assert_same(&seen.to_vec()?, plain.chain(halo), (m, n));
            assert_same(
                &canvas.to_vec()?,
                points().map(|(i, j)| 2.0 * at(i, j, 49.5)),
                (m, n),
            );
        }
        Ok(())
    });
}

/// Needs 4.1 GiB of a GPU. Other devices touch only a few pages of it.
#[test]
fn offsets_stay_right_past_four_gibibytes() {
    const ROW: usize = 1 << 16;
    on_each_device(|device| {
        let mut big = device.zeros::<u8>([(ROW + 4) * ROW])?;
        let list = |starts: &[usize]| device.upload(starts, [starts.len()]);
        // Each pair of rows, and each run of elements, straddles 2³¹ or 2³².
        far_rows(
            &list(&[ROW / 2 - 1, ROW - 1])?,
            &mut big.view_mut().reshape([ROW + 4, ROW])?,
        )?;
        far_elements(&list(&[(1 << 31) - 16, (1 << 32) - 16])?, &mut big)?;
        // One tile whose two rows are over 2³² apart.
        far_rows(
            &list(&[0])?,
            &mut big
                .view_mut()
                .strided(1024, [2, 64], [(1 << 32) + 1024, 1])?,
        )?;

        let read = |start: usize, count: usize| big.view().slice(0, start..start + count)?.to_vec();
        for (edge, mark) in [(1 << 31, 1), (1 << 32, 2)] {
            let runs = [
                vec![0],
                vec![mark; 48],
                vec![2 * mark; 16],
                vec![mark; 48],
                vec![0],
            ];
            assert_same(&read(edge - 65, 114)?, runs.concat(), edge);
            assert_same(&read(edge + ROW - 64, 64)?, [mark; 64], edge);
            assert_same(&read(edge + 2 * ROW + 4, 3)?, [0, 76 + mark, 0], edge);
        }
        assert_same(&read((1 << 32) + 100, 1)?, [79], "a constant index");
        assert_same(&read((1 << 32) + 2048, 64)?, [1; 64], "a long stride");
        let low = (0..3 * ROW).map(|at| u8::from((1024..1088).contains(&at)));
        assert_same(
            &read(0, 3 * ROW)?,
            low,
            "where a truncated offset would land",
        );
        Ok(())
    });
}

fn values<T: Element + Number>(tensor: &Tensor<T>) -> Result<Vec<f32>, Error> {
    Ok(tensor.to_vec()?.into_iter().map(Number::cast).collect())
}

#[test]
fn atomics_land_once_at_any_alignment() {
    let data = floats(4 * 64);
    on_each_device(|device| {
        for (n, shift, step) in [
            (64, 0, 1),
            (64, 1, 1),
            (72, 2, 1),
            (72, 4, 1),
            (63, 0, 1),
            (67, 3, 1),
            (64, 0, 2),
        ] {
            let mut singles = device.zeros::<f32>([4, n * step])?;
            let (mut halves, mut brains) =
                (device.zeros::<f16>([4, n])?, device.zeros::<bf16>([4, n])?);
            let (mut highest, mut lowest) =
                (device.zeros::<f32>([4, n])?, device.zeros::<i64>([4, n])?);
            let (x, mut rows) = (device.upload(&data, [4, 64])?, device.zeros::<i32>([5])?);
            let mut spread = singles.view_mut().step_by(1, step as isize)?;
            atomics(
                &x,
                &mut spread,
                &mut halves,
                &mut brains,
                &mut highest,
                &mut lowest,
                &mut rows,
                shift,
            )?;
            drop(spread);

            let shifted = |by: usize| {
                let (data, column) = (&data, move |at: usize| (at % n).wrapping_sub(by));
                (0..4 * n).map(move |at| {
                    if column(at) < 64 {
                        data[at / n * 64 + column(at)]
                    } else {
                        0.0
                    }
                })
            };
            let case = (n, shift, step);
            let with_gaps = shifted(shift).flat_map(|x| [3.0 * x, 0.0].into_iter().take(step));
            assert_same(&values(&singles)?, with_gaps, case);
            assert_same(&values(&halves)?, shifted(2 * shift).map(|x| 3.0 * x), case);
            assert_same(&values(&brains)?, shifted(0).map(|x| 3.0 * x), case);
            assert_same(&values(&highest)?, shifted(shift).map(|x| x.max(0.0)), case);
            assert_same(&values(&lowest)?, shifted(shift).map(|x| x.min(0.0)), case);
            let sums = data.chunks(64).map(|row| 3.0 * row.iter().sum::<f32>());
            assert_same(&values(&rows)?, sums.chain([3.0]), case);
        }
        Ok(())
    });
}

/// The crate's documentation shows that an output cannot overlap an input either.
#[test]
fn an_output_cannot_overlap_itself() {
    on_each_device(|device| {
        let mut tensor = device.zeros::<f32>([64])?;
        for strides in [[0, 1], [4, 1], [1, 1]] {
            assert!(
                tensor.view_mut().strided(0, [4, 8], strides).is_err(),
                "{strides:?}"
            );
        }
        tensor.view_mut().strided(0, [4, 8], [8, 1]).map(drop)
    });
}
