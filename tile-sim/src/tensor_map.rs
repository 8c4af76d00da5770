//! What NVIDIA's tensor memory accelerator is told about a tensor.

const MAGIC: u64 = 0x7469_6c65_6d61_7031;
const MAX_RANK: usize = 5;

/// The arguments of `cuTensorMapEncodeTiled`, innermost axis first, for a map that fills with
/// zeros and neither interleaves nor skips elements.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TensorMap {
    /// The first element.
    pub address: u64,
    /// 1, 2, 4 or 8.
    pub element_bytes: u32,
    /// The tensor's dimensions.
    pub shape: Vec<u64>,
    /// In bytes, for each axis but the innermost.
    pub strides: Vec<u64>,
    /// What one copy takes.
    pub box_shape: Vec<u32>,
    /// 0, 32, 64 or 128.
    pub swizzle_bytes: u32,
}

impl TensorMap {
    /// The 16 argument words of a kernel's parameter, unless the driver would refuse the map.
    pub fn encode(&self) -> Option<[u64; 16]> {
        let rank = self.shape.len();
        let row = u64::from(*self.box_shape.first()?) * u64::from(self.element_bytes);
        let valid = rank <= MAX_RANK
            && (self.box_shape.len(), self.strides.len() + 1) == (rank, rank)
            && self.address.is_multiple_of(16)
            && matches!(self.element_bytes, 1 | 2 | 4 | 8)
            && self
                .shape
                .iter()
                .all(|length| (1..=1 << 32).contains(length))
            && self
                .strides
                .iter()
                .all(|stride| stride.is_multiple_of(16) && *stride < 1 << 40)
            && self
                .box_shape
                .iter()
                .all(|length| (1..=256).contains(length))
            && row.is_multiple_of(16)
            && (self.swizzle_bytes == 0
                || matches!(self.swizzle_bytes, 32 | 64 | 128) && row <= self.swizzle_bytes.into());
        let mut words = [0; 16];
        words[..5].copy_from_slice(&[
            MAGIC,
            self.address,
            rank as u64,
            self.element_bytes.into(),
            self.swizzle_bytes.into(),
        ]);
        for axis in (0..rank).filter(|_| valid) {
            words[5 + axis] = self.shape[axis] << 16 | u64::from(self.box_shape[axis]);
            words[10 + axis] = self.strides.get(axis).copied().unwrap_or(0);
        }
        valid.then_some(words)
    }

    pub(crate) fn decode(words: &[u64; 16]) -> Option<Self> {
        let axes = words[5..10].get(..usize::try_from(words[2]).ok()?)?;
        let map = Self {
            address: words[1],
            element_bytes: words[3] as u32,
            shape: axes.iter().map(|axis| axis >> 16).collect(),
            strides: words[10..][..axes.len().checked_sub(1)?].to_vec(),
            box_shape: axes.iter().map(|&axis| axis as u16 as u32).collect(),
            swizzle_bytes: words[4] as u32,
        };
        (map.encode()? == *words).then_some(map)
    }
}

/// Where the hardware's swizzle of this width puts the byte at a shared address.
pub(crate) fn swizzled(address: u64, swizzle_bytes: u32) -> u64 {
    address ^ (address >> 3 & u64::from(swizzle_bytes.saturating_sub(16)))
}
