//! The simulator, through its public interface.

mod peers;
mod sanitizer;
mod support;
