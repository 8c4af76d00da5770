//! What the CPU passes need to know, beyond what every back end does.

pub mod chains;
pub mod definitions;
pub mod demand;
pub mod makers;
pub mod slopes;
pub mod strides;
