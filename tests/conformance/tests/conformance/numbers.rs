//! Reductions, arithmetic, math and narrow floats.

use conformance::{
    FOLDED, REDUCTIONS, arithmetic, functions, narrow, pitfalls, reductions, sums, values_of, widen,
};
use tile_runtime::lang::Number;
use tile_runtime::{Device, Error, Tensor, bf16, e8m0, f4x2, f8e4m3, f8e5m2, f16};

use crate::{assert_same, floats, on_each_device};

#[test]
fn reductions_and_scans_count_each_element_once() {
    let x = floats(16 * 300);
    let mut want = vec![0.0; 5 * 4 * x.len()];
    for (planes, (shape, axis)) in want.chunks_mut(4 * x.len()).zip(REDUCTIONS) {
        let (along, across) = if axis == 0 { (300, 1) } else { (1, 300) };
        for first in (0..shape[1 - axis]).map(|line| line * across) {
            let (mut sum, mut most, mut least) = (0.0, f32::MIN, f32::MAX);
            for at in (0..shape[axis]).map(|step| first + step * along) {
                (sum, most, least) = (sum + x[at], most.max(x[at]), least.min(x[at]));
                planes[3 * x.len() + at] = sum;
            }
            for (plane, result) in [sum, most, least].into_iter().enumerate() {
                planes[plane * x.len() + first] = result;
            }
        }
    }
    on_each_device(|device| {
        let mut y = device.zeros([5, 4, 16, 300])?;
        reductions(&device.upload(&x, [16, 300])?, &mut y)?;
        assert_same(&y.to_vec()?, want.iter().copied(), ());
        Ok(())
    });
}

#[test]
fn sums_of_negative_zeros_are_negative() {
    fn positive<T: Number>(y: &Tensor<T>) -> Result<Option<usize>, Error> {
        let bits = |value: T| value.cast::<f64>().to_bits();
        Ok((y.to_vec()?.into_iter()).position(|value| bits(value) != (-0.0f64).to_bits()))
    }
    fn zeros<T: Number>(device: &Device, shape: &[usize]) -> Result<Tensor<T>, Error> {
        device.upload(&vec![(-0.0f32).cast(); shape.iter().product()], shape)
    }
    on_each_device(|device| {
        let mut y = zeros(device, &[5, 4, 16, 300])?;
        reductions(&zeros(device, &[16, 300])?, &mut y)?;
        assert_eq!(positive(&y)?, None, "f32");
        let mut y = zeros::<f16>(device, &[3, 37])?;
        sums(&zeros(device, &[37])?, &mut y)?;
        assert_eq!(positive(&y)?, None, "f16");
        let mut y = zeros::<f64>(device, &[3, 37])?;
        sums(&zeros(device, &[37])?, &mut y)?;
        assert_eq!(positive(&y)?, None, "f64");
        Ok(())
    });
}

#[test]
fn arithmetic_is_rusts_whether_folded_or_not() {
    let whole = [
        i32::MIN,
        -257,
        -7,
        -1,
        1,
        8,
        31,
        32,
        33,
        16_777_217,
        i32::MAX,
    ];
    let real = [
        f32::NAN,
        f32::INFINITY,
        -3e19,
        -2.5,
        -0.4,
        0.499_999_97,
        1.5,
        255.9,
        256.0,
        3e9,
        1e19,
        2e19,
    ];
    let pairs = whole
        .into_iter()
        .chain([0])
        .flat_map(|a| whole.map(|b| (a, b)));
    let cases = pairs
        .zip(real.into_iter().cycle())
        .map(|((a, b), x)| (a, b, x));
    let cases: Vec<_> = cases.chain(FOLDED).collect();
    let (a, b, x): (Vec<_>, Vec<_>, Vec<_>) = cases.iter().copied().collect();
    let rust = |&(a, b, x): &(i32, i32, f32)| pitfalls(a, b, x);
    on_each_device(|device| {
        let n = cases.len();
        let (mut computed, mut folded) = (device.zeros([n, 20])?, device.zeros([4, 20])?);
        let (a, b, x) = (
            device.upload(&a, [n])?,
            device.upload(&b, [n])?,
            device.upload(&x, [n])?,
        );
        arithmetic(&a, &b, &x, &mut computed, &mut folded)?;
        assert_same(&computed.to_vec()?, cases.iter().flat_map(rust), "computed");
        assert_same(&folded.to_vec()?, FOLDED.iter().flat_map(rust), "folded");
        Ok(())
    });
}

#[test]
fn math_keeps_its_bounds() {
    // Each function, with the larger of the manual's two bounds for `f32`.
    type Function = fn(f64) -> f64;
    let exact: [(Function, f64); 10] = [
        (f64::exp, 6.0),
        (f64::exp2, 3.0),
        (f64::ln, 2.0),
        (f64::log2, 2.0),
        (|x| 1.0 / x.sqrt(), 3.0),
        (f64::sin, 4.0),
        (f64::cos, 4.0),
        (f64::tanh, 4.0),
        (|x| 1.0 / (1.0 + (-x).exp()), 8.0),
        (|x| x.powf(-1.5), 1.0),
    ];
    let mut x = vec![0.0, -0.0, f32::INFINITY, f32::NEG_INFINITY, f32::NAN];
    x.extend((0..2000u32).map(|at| f32::from_bits(at.wrapping_mul(2_654_435_761))));
    x.extend((-1000..1000).map(|at| at as f32 * 0.0937));
    on_each_device(|device| {
        let mut y = device.zeros([10, x.len()])?;
        functions(&device.upload(&x, [x.len()])?, &mut y)?;
        for (row, (results, (function, bound))) in
            y.to_vec()?.chunks(x.len()).zip(exact).enumerate()
        {
            for (&x, &got) in x.iter().zip(results) {
                let want = function(x.into());
                let nearest = (want as f32).abs();
                let close =
                    (f64::from(got) - want).abs() <= bound * f64::from(nearest.next_up() - nearest);
                let flushed = matches!(row, 0 | 1 | 8) && got == 0.0 && want < 2f64.powi(-125);
                let same = comparable(got) == comparable(want as f32);
                assert!(
                    close || flushed || same,
                    "function {row} of {x:e} is {got:e}, not {want:e}"
                );
            }
        }
        Ok(())
    });
}

/// Bits that tell the zeros apart, and no NaN from another.
fn comparable(value: impl Number) -> Option<u32> {
    Some(value.cast::<f32>())
        .filter(|value| !value.is_nan())
        .map(f32::to_bits)
}

#[test]
fn every_narrow_pattern_widens() {
    let bits: Vec<u16> = (0..=u16::MAX).collect();
    let values: Vec<[f32; 8]> = bits.iter().map(|&bits| values_of(bits)).collect();
    let want: Vec<_> = (0..8)
        .flat_map(|row| values.iter().map(move |values| comparable(values[row])))
        .collect();
    let backwards: Vec<u16> = bits.iter().rev().copied().collect();
    on_each_device(|device| {
        // A reversed view cannot be loaded in vectors, so it takes the scalar code.
        for (data, step) in [(&bits, 1), (&backwards, -1)] {
            let (x, mut y) = (
                device.upload(data, [data.len()])?,
                device.zeros([8, data.len()])?,
            );
            widen(&x.view().step_by(0, step)?, &mut y)?;
            assert_same(&want, y.to_vec()?.into_iter().map(comparable), step);
        }
        Ok(())
    });
}

fn expected<T: Number>(x: &[f32]) -> Vec<Option<u32>> {
    x.iter().map(|x| comparable(x.cast::<T>())).collect()
}

fn found<T: Number>(tensor: &Tensor<T>) -> Result<Vec<Option<u32>>, Error> {
    Ok(tensor.to_vec()?.into_iter().map(comparable).collect())
}

#[test]
fn every_tie_narrows_to_even() {
    // Every `bf16`, which covers the ties of the smaller types, and each of its ties; then the same
    // for `f16`; then the neighbours of some.
    let brains = (0..1 << 17).map(|at| at << 15);
    let half = |bits: u16| f16::from_bits(bits).to_f32();
    let halves = (0..u16::MAX).map(|bits| (half(bits) / 2.0 + half(bits + 1) / 2.0).to_bits());
    let exact: Vec<u32> = brains.chain(halves).chain([65520f32.to_bits()]).collect();
    let moved = exact
        .iter()
        .zip([1, 0, -1].into_iter().cycle())
        .filter(|(_, by)| *by != 0);
    let moved = moved
        .map(|(bits, by)| bits.wrapping_add_signed(by))
        .step_by(3);
    let mut x: Vec<f32> = exact
        .iter()
        .copied()
        .chain(moved)
        .map(f32::from_bits)
        .collect();
    x.resize(x.len().next_multiple_of(512), 0.0);

    let want = [
        expected::<f16>(&x),
        expected::<bf16>(&x),
        expected::<f8e4m3>(&x),
        expected::<f8e5m2>(&x),
        expected::<e8m0>(&x),
    ];
    let packed: Vec<u8> = x
        .iter()
        .map(|&x| f4x2::pack([x, -x.max(1.0)]).to_bits())
        .collect();
    on_each_device(|device| {
        // A length that is odd takes the scalar code.
        for n in [x.len(), x.len() - 1] {
            let (mut halves, mut brains) = (device.zeros::<f16>([n])?, device.zeros::<bf16>([n])?);
            let (mut e4m3, mut e5m2) = (device.zeros::<f8e4m3>([n])?, device.zeros::<f8e5m2>([n])?);
            let (mut scales, mut nibbles) =
                (device.zeros::<e8m0>([n])?, device.zeros::<f4x2>([n])?);
            let x = device.upload(&x[..n], [n])?;
            narrow(
                &x,
                &mut halves,
                &mut brains,
                &mut e4m3,
                &mut e5m2,
                &mut scales,
                &mut nibbles,
            )?;
            let got = [
                found(&halves)?,
                found(&brains)?,
                found(&e4m3)?,
                found(&e5m2)?,
                found(&scales)?,
            ];
            for (kind, (got, want)) in got.iter().zip(&want).enumerate() {
                assert_same(got, want[..n].iter().copied(), (kind, n));
            }
            assert_same(
                &packed[..n],
                nibbles.to_vec()?.into_iter().map(f4x2::to_bits),
                n,
            );
        }
        Ok(())
    });
}
