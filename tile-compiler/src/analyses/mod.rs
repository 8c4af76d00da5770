//! Questions about the IR. An analysis never changes it.

pub mod effects;
pub mod linear;
pub mod liveness;
pub mod ranges;
pub mod varying;
