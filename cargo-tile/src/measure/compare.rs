//! Judges an output against the reference's.

use tile_runtime::__private::element_value;
use tile_runtime::DType;

/// Describes the first wrong element, and counts the others. Both sides are the elements' bits.
///
/// Integers must be equal. A float may be off by `tolerance` times its own size plus the root mean
/// square of all, as the error of a sum goes with its terms and not with what is left of them.
pub fn mismatch(
    dtype: DType,
    shape: &[usize],
    got: &[u64],
    want: &[u64],
    tolerance: f64,
) -> Option<String> {
    if got == want {
        return None;
    }
    let is_float = matches!(
        dtype,
        DType::F16 | DType::BF16 | DType::F32 | DType::F64 | DType::F8E4M3 | DType::F8E5M2
    );
    let value = |bits| element_value(dtype, bits);
    // Values at the ends of the type's range stand for "nothing", and say nothing of the terms.
    let ordinary = want
        .iter()
        .map(|&bits| value(bits))
        .filter(|value| value.abs() < 1e30);
    let (squares, count) = ordinary.fold((0.0, 0.0f64), |(sum, count), value| {
        (sum + value * value, count + 1.0)
    });
    let typical = (squares / count.max(1.0)).sqrt();
    let is_close = |got: f64, want: f64| {
        let near = want.is_finite() && (got - want).abs() <= tolerance * (want.abs() + typical);
        near || got == want || (got.is_nan() && want.is_nan())
    };
    let is_wrong = |&at: &usize| {
        got[at] != want[at] && !(is_float && is_close(value(got[at]), value(want[at])))
    };
    let mut wrong = (0..want.len()).filter(is_wrong);
    let first = wrong.next()?;
    let mut index = shape.to_vec();
    index.iter_mut().rev().fold(first, |rest, len| {
        let outer = rest / *len;
        *len = rest % *len;
        outer
    });
    let (got, expected, others) = (value(got[first]), value(want[first]), wrong.count());
    Some(format!(
        "{index:?} is {got}, and the reference gives {expected}; {} of {} elements differ",
        others + 1,
        want.len()
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn floats_may_be_a_little_off_and_integers_may_not() {
        let bits = |values: [f32; 4]| values.map(|value| value.to_bits().into());
        let judge = |got, want| mismatch(DType::F32, &[2, 2], &bits(got), &bits(want), 1e-3);
        let want = [10.0, 0.0, f32::NAN, f32::MIN];
        assert_eq!(judge([10.01, -0.005, -f32::NAN, f32::MIN], want), None);
        assert_eq!(
            judge([10.0, 0.5, 1.0, f32::MIN], want).unwrap(),
            "[0, 1] is 0.5, and the reference gives 0; 2 of 4 elements differ"
        );
        assert!(judge([f32::NAN, 0.0, f32::NAN, f32::MIN], want).is_some());
        assert!(judge([1.0; 4], [f32::INFINITY; 4]).is_some());
        assert!(mismatch(DType::U64, &[1], &[u64::MAX - 1], &[u64::MAX], 0.5).is_some());
    }
}
