//! Loops that stream through tensors, and what a GPU takes out of their steps.

use conformance::{complex_products, decaying_sums, gathered_taps, paged_sums};

use crate::{assert_same, floats, on_each_device, small};

#[test]
fn a_flat_loop_finds_its_coordinates_from_any_step() {
    let order = Vec::from_iter((0..16).map(|at| at * 5 % 7));
    on_each_device(|device| {
        for (shape @ [outers, middles, rows, cols], first) in [
            ([3, 2, 6, 20], 0),
            ([2, 3, 7, 16], 5),
            ([4, 1, 7, 7], 1),
            ([1, 1, 7, 8], 1),
        ] {
            let (x, inners) = (small(shape.iter().product()), usize::div_ceil(cols, 8));
            let mut y = device.zeros([16, 8])?;
            let table = device.upload(&order, [16])?;
            gathered_taps(&device.upload(&x, shape)?, &table, &mut y, first)?;
            let want = (0..16 * 8).map(|at| {
                let row = order[15 - at / 8] as usize;
                let term = |step: usize| match step % inners * 8 + at % 8 {
                    col if row < rows && col < cols => {
                        x[(step / inners * rows + row) * cols + col] * (step % middles + 1) as i32
                    }
                    _ => 0,
                };
                (first as usize..outers * middles * inners).map(term).sum()
            });
            assert_same(&y.to_vec()?, want, (shape, first));
        }
        Ok(())
    });
}

#[test]
fn a_running_total_decays_with_all_its_terms() {
    on_each_device(|device| {
        for cols in [0usize, 100, 512, 641] {
            let (x, steps) = (floats(4 * cols), cols.div_ceil(128));
            let levels = floats(4 * steps);
            let mut y = device.upload(&[1.0, -2.0, 0.0, 64.0], [4])?;
            let want = Vec::from_iter((y.to_vec()?.into_iter().enumerate()).map(|(row, start)| {
                let steps = x[row * cols..][..cols]
                    .chunks(128)
                    .zip(&levels[row * steps..]);
                let step = |(peak, total): (f32, f32), (terms, &level): (&[f32], &f32)| {
                    let next = peak.max(level);
                    (
                        next,
                        total * (peak - next).exp2() + terms.iter().sum::<f32>(),
                    )
                };
                steps.fold((0.0, start), step).1
            }));
            let levels = device.upload(&levels, [4, steps])?;
            decaying_sums(&device.upload(&x, [4, cols])?, &levels, &mut y)?;
            assert_same(&y.to_vec()?, want, cols);
        }
        Ok(())
    });
}

#[test]
fn interleaved_parts_are_right_up_to_any_edge() {
    on_each_device(|device| {
        for [rows, half] in [[1, 1], [5, 64], [3, 66], [6, 260], [2, 259]] {
            let (x, re) = (small(rows * 2 * half), small(half));
            let im = Vec::from_iter(re.iter().map(|it| 3 - it));
            let mut y = device.zeros([rows, 2 * half])?;
            let [on_re, on_im] = [&re, &im].map(|it| device.upload(it, [half]));
            complex_products(
                &device.upload(&x, [rows, 2 * half])?,
                &on_re?,
                &on_im?,
                &mut y,
            )?;
            let want = (0..rows * half).flat_map(|at| {
                let (a, b, re, im) = (x[2 * at], x[2 * at + 1], re[at % half], im[at % half]);
                [a * re - b * im, a * im + b * re]
            });
            assert_same(&y.to_vec()?, want, [rows, half]);
        }
        Ok(())
    });
}

#[test]
fn a_step_knows_how_many_rows_were_fetched_for_it() {
    on_each_device(|device| {
        for (pages, size, length, first) in [
            (0, 16, 5, 0),
            (1, 7, 7, 0),
            (3, 40, 97, 0),
            (3, 40, usize::MAX, 4),
            (4, 16, 17, 3),
            (2, 33, 50, 9),
        ] {
            let (x, each) = (small(pages * size * 8), usize::div_ceil(size, 16));
            let (mut y, mut want) = (device.zeros([16, 8])?, vec![0; 16 * 8]);
            paged_sums(&device.upload(&x, [pages, size, 8])?, &mut y, length, first)?;
            for row in 0..length.min(pages * size) {
                if row / size * each + row % size / 16 >= first as usize {
                    want.iter_mut().for_each(|sum| *sum += 1);
                    (0..8).for_each(|j| want[row % size % 16 * 8 + j] += x[row * 8 + 7 - j]);
                }
            }
            assert_same(&y.to_vec()?, want, (pages, size, length, first));
        }
        Ok(())
    });
}
