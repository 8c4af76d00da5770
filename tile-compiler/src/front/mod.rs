//! The front end: Rust syntax to tile IR.
