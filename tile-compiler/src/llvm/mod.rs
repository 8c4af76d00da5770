//! Writes LLVM IR as text, for every back end.

mod function;
mod scalar;
mod value;

pub use function::{Function, Label, Phi};
pub use value::{Element, Ty, Val};
