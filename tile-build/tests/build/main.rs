//! Tests of the build, from LLVM IR to a user's crate.

mod toolchain;
