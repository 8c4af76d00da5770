//! What callers may pass for a kernel's tensor parameters.

use std::ops::{Deref, DerefMut};

use super::Tensor;
use crate::Element;

/// What a kernel can read: a [`Tensor`], a [`View`](crate::View), or a pointer to either.
///
/// A kernel's `&Tensor<T>` parameter is `&impl Input<T>` to its callers. Coercion would not do, as
/// it does not reach through `?` in `&device.view(..)?`.
#[diagnostic::on_unimplemented(
    message = "a kernel cannot read `{T}` from `{Self}`",
    note = "pass `&` a `Tensor<{T}>` or a `View<{T}>`"
)]
pub trait Input<T> {
    /// The tensor.
    fn tensor(&self) -> &Tensor<T>;
}

impl<T: Element> Input<T> for Tensor<T> {
    fn tensor(&self) -> &Tensor<T> {
        self
    }
}

#[diagnostic::do_not_recommend]
impl<T, P: Deref<Target: Input<T>>> Input<T> for P {
    fn tensor(&self) -> &Tensor<T> {
        P::Target::tensor(self)
    }
}

/// What a kernel can write to: a [`Tensor`], a [`ViewMut`](crate::ViewMut), or a pointer to either.
///
/// A kernel's `&mut Tensor<T>` parameter is `&mut impl Output<T>` to its callers. A view cannot
/// simply hand out a `&mut Tensor`, as `mem::swap` would then carry its memory past the borrow.
#[diagnostic::on_unimplemented(
    message = "a kernel cannot write `{T}` to `{Self}`",
    note = "pass `&mut` a `Tensor<{T}>` or a `ViewMut<{T}>`"
)]
pub trait Output<T>: Input<T> {
    /// # Safety
    /// The tensor must not be moved out of the reference.
    #[doc(hidden)]
    unsafe fn tensor_mut(&mut self) -> &mut Tensor<T>;
}

impl<T: Element> Output<T> for Tensor<T> {
    unsafe fn tensor_mut(&mut self) -> &mut Tensor<T> {
        self
    }
}

#[diagnostic::do_not_recommend]
impl<T, P: DerefMut<Target: Output<T>>> Output<T> for P {
    unsafe fn tensor_mut(&mut self) -> &mut Tensor<T> {
        // SAFETY: the caller's promise.
        unsafe { P::Target::tensor_mut(self) }
    }
}
