//! Block order, pipelines, barriers and bindings.

use conformance::{barriers, bindings, pipelines, product, visits};
use tile_runtime::f16;

use crate::{assert_same, floats, on_each_device, small};

#[test]
fn every_block_runs_once() {
    on_each_device(|device| {
        // The last is taller than a driver allows in one launch.
        for (shape, group) in [
            ([1, 1, 1], 0),
            ([2, 7, 5], 1),
            ([2, 7, 5], 3),
            ([1, 8, 3], 4),
            ([3, 2, 1], 9),
            ([1, 0, 4], 2),
            ([1, 65_537, 1], 8),
        ] {
            let (mut swizzled, mut persistent) =
                (device.zeros::<u32>(shape)?, device.zeros::<u32>([11])?);
            visits(&mut swizzled, &mut persistent, group)?;
            assert_same(&swizzled.to_vec()?, vec![1; swizzled.len()], (shape, group));
            assert_same(
                &persistent.to_vec()?,
                [u32::from(!swizzled.is_empty()); 11],
                (shape, group),
            );
        }
        Ok(())
    });
}

#[test]
fn pipelines_take_any_number_of_steps() {
    let x = small(6 * 128);
    on_each_device(|device| {
        for count in 0..=7 {
            // Row 9 lies outside `x`, and steps past the end of `order` read row 0.
            let order = &[4u32, 1, 9, 5, 5, 0, 2][..count];
            let element = |row: usize, i: usize| x.get(row * 128 + i).copied().unwrap_or(0);
            let chased =
                |step: usize, i| element(order.get(step).map_or(0, |&row| row as usize), i);
            let chase = |steps: usize, i: usize| {
                (0..steps).fold(0, |sum, step| {
                    let previous = step.checked_sub(1).map_or(0, |step| chased(step, i));
                    2 * sum + chased(step, i) - previous + step as i32 % 2 * element(step, i)
                })
            };
            let mut y = device.zeros([5, 128])?;
            pipelines(
                &device.upload(&x, [6, 128])?,
                &device.upload(order, [count])?,
                &mut y,
            )?;
            let want = (0..5 * 128).map(|at| chase([count, 0, 1, 2, 4][at / 128], at % 128));
            assert_same(&y.to_vec()?, want, count);
        }
        Ok(())
    });
}

#[test]
fn products_take_any_number_of_steps() {
    on_each_device(|device| {
        let whole = (0..=5).map(|steps| (64, 32, 32 * steps));
        for (m, n, k) in whole.chain([(1, 1, 1), (65, 40, 104), (63, 33, 31)]) {
            let data = floats(m * k + k * n);
            let (a, b) = data.split_at(m * k);
            let upload = |data: &[f32], shape| {
                device.upload(
                    &data.iter().map(|&x| f16::from_f32(x)).collect::<Vec<_>>(),
                    shape,
                )
            };
            let mut c = device.upload(&vec![f32::NAN; m * n], [m, n])?;
            product(&upload(a, [m, k])?, &upload(b, [k, n])?, &mut c)?;
            let dot = |at: usize| (0..k).map(|p| a[at / n * k + p] * b[p * n + at % n]).sum();
            assert_same(&c.to_vec()?, (0..m * n).map(dot), (m, n, k));
        }
        Ok(())
    });
}

#[test]
fn threads_see_each_others_writes() {
    on_each_device(|device| {
        let mut ring = small(256);
        let x = device.upload(&ring, [256])?;
        for turns in 0..6 {
            let mut y = device.zeros([2, 256])?;
            barriers(&x, &mut y, turns)?;
            let turned = || (0..256).map(|i| ring[(i + 1) % 256]);
            assert_same(&y.to_vec()?, turned().rev().chain(turned()), turns);

            let before: Vec<i32> = ring.iter().rev().copied().collect();
            let bin = |bin: usize| 1 + before[bin..].iter().step_by(4).map(|x| x & 3).sum::<i32>();
            if (turns as i32 + bin(3)) % 3 != 0 {
                ring = (0..256)
                    .map(|i| before[(i + 65) % 256] + bin(i / 64))
                    .collect();
            }
        }
        Ok(())
    });
}

#[test]
fn a_let_is_evaluated_once() {
    on_each_device(|device| {
        let mut y = device.upload(&(5..5 + 256).collect::<Vec<i32>>(), [4, 64])?;
        bindings(&mut y)?;
        let rows: [fn(i32) -> i32; 4] = [|_| -1, |i| 101 * (5 + i), |_| 7805, |i| 425 - i];
        assert_same(
            &y.to_vec()?,
            rows.into_iter().flat_map(|row| (0..64).map(row)),
            (),
        );
        Ok(())
    });
}
