//! The iterations that a thread runs together.

use crate::gpu::facts::Loop;
use crate::llvm::Val;

/// One iteration of a loop, in one thread.
#[derive(Clone)]
pub struct Element {
    /// Where it stands among the values of its batch.
    pub position: usize,
    /// Its register's offset along each axis of the loop.
    pub point: Vec<u32>,
    /// Whether it may touch memory: it is not padding, and its conditions hold.
    pub active: Val,
    /// Whether its conditions hold. Padding may write fragments, as that reaches only padding.
    pub chosen: Val,
}

/// Iterations that run in step. Outside `Parallel` loops, every thread runs a batch of one.
#[derive(Clone)]
pub struct Batch<'a> {
    pub elements: Vec<Element>,
    /// Whether this thread writes memory for all those that run the same iterations.
    pub writer: Val,
    pub within: Option<Loop<'a>>,
}
