//! Passes that turn each `Gemm` into register kernels, or into loops where it has few rows.

mod corrections;
mod few_rows;
mod groups;
mod pack;
mod padding;
mod strips;
mod windows;

pub use few_rows::few_rows;
pub use pack::pack;
pub use strips::strips;
