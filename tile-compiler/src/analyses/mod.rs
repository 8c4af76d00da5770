//! Questions about the IR. An analysis never changes it.

pub mod effects;
