//! The simulator, through its public interface.

mod hopper;
mod peers;
mod sanitizer;
mod support;
