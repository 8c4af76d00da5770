//! The kernels in this program, for `Device::best` to choose by.
//!
//! A listing holds no code, and so keeps none from being dropped by the linker.

#[cfg_attr(
    all(
        target_os = "linux",
        any(target_arch = "x86_64", target_arch = "aarch64")
    ),
    path = "section.rs"
)]
mod collect;

pub use collect::*;

use crate::gpu::Needs;

/// A kernel with its types chosen.
#[derive(Debug)]
pub struct Listed {
    /// Such as `matmul<f16>`.
    pub kernel: &'static str,
    /// The variants of each image that a launch may take for any shape.
    pub images: &'static [&'static [Needs<'static>]],
}

/// One for each of a kernel's combinations of types.
#[derive(Debug)]
pub struct Listing(pub &'static [Listed]);

pub(crate) fn kernels() -> impl Iterator<Item = &'static Listed> {
    listings().flat_map(|listing| listing.0)
}
