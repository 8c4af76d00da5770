//! Runs each example against a formula in plain `f64`, and the language against plain Rust.
//!
//! `TILE_DEVICE` chooses one device. Without it, every test runs on all of [`support::DEVICES`].

mod attention;
mod language;
mod products;
mod rows;
mod support;
