//! Work on tiles that is too much to unroll.

use conformance::{centre, waves};

use crate::{assert_same, floats, on_each_device, small};

#[test]
fn heavy_math_reaches_each_element_of_a_large_fragment() {
    on_each_device(|device| {
        for [m, n] in [[64, 128], [65, 127]] {
            let x = floats(m * n);
            let mut y = device.zeros([m, n])?;
            waves(&device.upload(&x, [m, n])?, &mut y)?;
            for (at, got) in y.to_vec()?.into_iter().enumerate() {
                let want = x[at].sin() + (at % n) as f32 * x[at].cos();
                assert!((got - want).abs() < 1e-4, "[{at}] is {got}, not {want}");
            }
        }
        Ok(())
    });
}

#[test]
fn a_fragment_may_be_larger_than_the_registers() {
    on_each_device(|device| {
        for [m, n] in [[203, 188], [202, 189]] {
            let x = small(m * n);
            let mut y = device.zeros([m, n])?;
            centre(&device.upload(&x, [m, n])?, &mut y)?;
            let want = x.chunks(n).flat_map(|row| {
                let sum: i32 = row.iter().sum();
                row.iter().map(move |element| element - sum)
            });
            assert_same(&y.to_vec()?, want, [m, n]);
        }
        Ok(())
    });
}
