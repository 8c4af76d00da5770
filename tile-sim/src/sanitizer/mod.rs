//! Finds races by happens-before, so that the order in which threads ran does not matter.
//!
//! Each warp counts epochs and knows, in a vector clock, up to which epoch every warp's accesses
//! are ordered before its own. Each byte remembers its last write and the reads and atomic updates
//! since. Nothing orders two blocks, and only a barrier or a warp-level sync orders two lanes.
//!
//! `wgmma` and box copies reach memory through the async proxy. One of them follows a thread's
//! ordinary access only if a proxy fence lies between the two. The other way needs none, as their
//! completion implies one.

mod clock;
mod shadow;

pub use clock::{Clock, Domain, FIRST_ASYNC_AGENT, WarpClocks};
pub use shadow::{Access, Hazard, Kind, Proxy, Shadow, Stamp};
