//! Passes that bring loops to the form in which they are planned.

mod atomics;
mod blocks;
mod counters;
mod digits;
mod expand;
mod flatten;
mod forward;
mod hoist;
mod narrow;
mod own;
mod prefetch;
mod promote;
mod trim;
mod unroll;

pub use atomics::{privatise, total_atomics};
pub use blocks::gather_blocks;
pub use counters::count_from_zero;
pub use digits::split_digits;
pub use expand::expand;
pub use flatten::{Flattened, flatten};
pub use forward::forward;
pub use hoist::{hoist_loads, share_loads};
pub use narrow::narrow;
pub use prefetch::prefetch;
pub use promote::promote;
pub use trim::{Needed, trim};
pub use unroll::unroll;
