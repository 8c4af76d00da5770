//! The elements of a tensor or a tile, for a run of a kernel that depends on them.

use crate::ir::{Combine, Constant, Type, eval};

pub(super) struct Contents {
    pub ty: Type,
    /// In row-major order, and little-endian.
    bytes: Vec<u8>,
    known: Vec<bool>,
}

impl Contents {
    /// Nothing is known without `bytes` of the right length.
    pub fn new(ty: Type, elements: usize, bytes: Option<Vec<u8>>) -> Self {
        let len = elements * ty.bytes() as usize;
        let bytes = bytes.filter(|bytes| bytes.len() == len);
        Self {
            ty,
            known: vec![bytes.is_some(); elements],
            bytes: bytes.unwrap_or_else(|| vec![0; len]),
        }
    }

    pub fn get(&self, at: usize) -> Option<Constant> {
        let (size, mut bits) = (self.ty.bytes() as usize, [0; 8]);
        bits[..size].copy_from_slice(&self.bytes[at * size..][..size]);
        self.known[at].then(|| Constant::new(self.ty, u64::from_le_bytes(bits)))
    }

    /// Stores `value`, converted, or combines it with what is there.
    pub fn set(&mut self, at: usize, value: Option<Constant>, combine: Option<Combine>) {
        let mut value = value.map(|value| eval::cast(value, self.ty));
        if let Some(combine) = combine {
            let both = self.get(at).zip(value);
            value = both.map(|(old, new)| eval::binary(combine.into(), old, new));
        }
        let (size, bits) = (self.ty.bytes() as usize, value.map_or(0, |it| it.bits));
        self.bytes[at * size..][..size].copy_from_slice(&bits.to_le_bytes()[..size]);
        self.known[at] = value.is_some();
    }

    pub fn fill(&mut self, value: Option<Constant>) {
        (0..self.known.len()).for_each(|at| self.set(at, value, None));
    }

    /// The running results along `axis` of a tile of this shape.
    pub fn scanned(&self, shape: &[u32], axis: usize, combine: Combine) -> Self {
        let ty = if self.ty.is_narrow_float() {
            Type::F32
        } else {
            self.ty
        };
        let mut scanned = Self::new(ty, self.known.len(), None);
        let stride = shape[axis + 1..].iter().product::<u32>() as usize;
        for at in 0..self.known.len() {
            scanned.set(at, self.get(at), None);
            if !(at / stride).is_multiple_of(shape[axis] as usize) {
                scanned.set(at, scanned.get(at - stride), Some(combine));
            }
        }
        scanned
    }
}
