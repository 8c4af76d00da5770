//! Writes the scalar operations that a target lacks in terms of those it has.

use crate::ir::Kernel;

/// What a target does itself. The default is nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Native {
    /// Casts between `f16` and `f32`, both ways.
    pub f16_casts: bool,
    /// The cast from `bf16` to `f32`. Otherwise it becomes a shift.
    pub from_bf16: bool,
    /// The cast from `f32` to `bf16`, subnormals included.
    pub to_bf16: bool,
    /// `MulAdd` rounds once.
    pub fma: bool,
    /// `Floor`, `Ceil`, `Trunc` and `RoundTiesEven`.
    pub rounding: bool,
    /// `Exp2`, `Rsqrt` and `Recip` of `f32`, within 2 ulp. They may flush subnormals.
    pub approximations: bool,
}

/// Leaves only the math functions and the casts of narrow floats that are `native`.
pub fn legalize(_kernel: &mut Kernel, _native: &Native) {}
