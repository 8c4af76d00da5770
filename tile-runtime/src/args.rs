//! The arguments of a launch, with their types erased.

use crate::tensor::RawTensor;
use crate::{DType, Element, Input, Output, Tensor};

/// One argument.
pub struct Arg<'a>(Value<'a>);

enum Value<'a> {
    Input(&'a RawTensor),
    Output(&'a mut RawTensor),
    Scalar(DType, u64),
}

impl<'a> Arg<'a> {
    /// A tensor to read.
    #[inline]
    pub fn input<T: Element>(tensor: &'a impl Input<T>) -> Self {
        Self(Value::Input(&tensor.tensor().raw))
    }

    /// A tensor to write.
    #[inline]
    pub fn output<T: Element>(tensor: &'a mut impl Output<T>) -> Self {
        // SAFETY: only a kernel gets the reference, and the compiler refuses one that moves tensors.
        Self(Value::Output(&mut unsafe { tensor.tensor_mut() }.raw))
    }

    /// A scalar.
    #[inline]
    pub fn scalar<T: Element>(value: T) -> Self {
        Self(Value::Scalar(T::DTYPE, value.into_slot()))
    }

    #[cfg(feature = "ffi")]
    pub(crate) fn erased_scalar(dtype: DType, bits: u64) -> Self {
        Self(Value::Scalar(dtype, bits))
    }

    #[cfg(feature = "ffi")]
    pub(crate) fn scalar_bits(&self) -> Option<(DType, u64)> {
        match self.0 {
            Value::Scalar(dtype, bits) => Some((dtype, bits)),
            Value::Input(_) | Value::Output(_) => None,
        }
    }

    #[cfg(any(feature = "ffi", feature = "oracle"))]
    pub(crate) fn erased_tensor(tensor: &'a mut RawTensor, is_output: bool) -> Self {
        Self(if is_output {
            Value::Output(tensor)
        } else {
            Value::Input(tensor)
        })
    }

    #[inline]
    pub(crate) fn tensor(&self) -> Option<&RawTensor> {
        match &self.0 {
            Value::Input(tensor) => Some(tensor),
            Value::Output(tensor) => Some(tensor),
            Value::Scalar(..) => None,
        }
    }

    pub(crate) fn is_output(&self) -> bool {
        matches!(self.0, Value::Output(_))
    }

    #[inline]
    pub(crate) fn slot_count(&self) -> usize {
        self.tensor()
            .map_or(1, |tensor| 1 + 2 * tensor.layout.rank())
    }

    /// Writes the argument to the start of `slots`, and returns the rest.
    #[inline]
    pub(crate) fn write<'s>(&self, slots: &'s mut [u64]) -> &'s mut [u64] {
        let (own, rest) = slots.split_at_mut(self.slot_count());
        if let Value::Scalar(_, bits) = self.0 {
            own[0] = bits;
        } else if let Some(tensor) = self.tensor() {
            let (shape, strides) = (tensor.layout.shape(), tensor.layout.strides());
            own[0] = tensor.address();
            for axis in 0..shape.len() {
                own[1 + axis] = shape[axis] as u64;
                own[1 + shape.len() + axis] = strides[axis] as u64;
            }
        }
        rest
    }
}

/// Hands the arguments, in order, to the user's own function.
pub struct Args<'s, 'a>(pub(crate) std::slice::IterMut<'s, Arg<'a>>);

const MISMATCH: &str = "the wrapper and the descriptor disagree on a parameter";

impl<'s> Args<'s, '_> {
    /// The next argument, which must be an input.
    pub fn input<T: Element>(&mut self) -> &'s Tensor<T> {
        match self.0.next() {
            // SAFETY: `Tensor` is a transparent wrapper, and the element type is right.
            Some(Arg(Value::Input(raw))) if raw.dtype == T::DTYPE => unsafe {
                &*std::ptr::from_ref(*raw).cast()
            },
            _ => panic!("{MISMATCH}"),
        }
    }

    /// The next argument, which must be an output.
    pub fn output<T: Element>(&mut self) -> &'s mut Tensor<T> {
        match self.0.next() {
            // SAFETY: as in `input`, and the iterator gives each argument once.
            Some(Arg(Value::Output(raw))) if raw.dtype == T::DTYPE => unsafe {
                &mut *std::ptr::from_mut(*raw).cast()
            },
            _ => panic!("{MISMATCH}"),
        }
    }

    /// The next argument, which must be a scalar.
    pub fn scalar<T: Element>(&mut self) -> T {
        match self.0.next() {
            Some(&mut Arg(Value::Scalar(dtype, bits))) if dtype == T::DTYPE => T::of_slot(bits),
            _ => panic!("{MISMATCH}"),
        }
    }
}
