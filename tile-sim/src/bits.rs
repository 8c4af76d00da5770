//! Integers of any width up to 64 bits, and sets of lanes, held in a `u64`.

/// What an undefined value reads as: a NaN in every 16-, 32- and 64-bit float format.
pub const GARBAGE: u64 = 0xfffd_ffb5_fffd_ffb5;

/// The low `bits` bits, for 1 to 64.
#[inline]
pub fn ones(bits: u32) -> u64 {
    u64::MAX >> (64 - bits)
}

/// The low `bits` bits of `value` as a signed number.
#[inline]
pub fn signed(value: u64, bits: u32) -> i64 {
    ((value << (64 - bits)) as i64) >> (64 - bits)
}

/// The least and greatest values of an integer type.
pub fn range(bits: u32, is_signed: bool) -> (i128, i128) {
    let max = i128::from(ones(bits));
    if is_signed {
        (-(max >> 1) - 1, max >> 1)
    } else {
        (0, max)
    }
}

/// The number that an integer of this type stands for.
#[inline]
pub fn widen(value: u64, bits: u32, is_signed: bool) -> i128 {
    if is_signed {
        signed(value, bits).into()
    } else {
        value.into()
    }
}

/// The lanes of a mask, lowest first.
#[inline]
pub fn lanes(mut mask: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lane = (mask != 0).then_some(mask.trailing_zeros() as usize);
        mask &= mask.wrapping_sub(1);
        lane
    })
}

/// Up to eight little-endian bytes as a number.
#[inline]
pub fn from_bytes(bytes: &[u8]) -> u64 {
    match *bytes {
        [a, b] => u16::from_le_bytes([a, b]).into(),
        [a, b, c, d] => u32::from_le_bytes([a, b, c, d]).into(),
        _ => bytes
            .iter()
            .rev()
            .fold(0, |value, &byte| value << 8 | u64::from(byte)),
    }
}

/// The inverse of [`from_bytes`].
#[inline]
pub fn to_bytes(value: u64, bytes: &mut [u8]) {
    for (byte, source) in bytes.iter_mut().zip(value.to_le_bytes()) {
        *byte = source;
    }
}

/// Makes `bytes` undefined.
pub fn fill_with_garbage(bytes: &mut [u8]) {
    let (words, rest) = bytes.as_chunks_mut();
    words.fill(GARBAGE.to_le_bytes());
    to_bytes(GARBAGE, rest);
}
