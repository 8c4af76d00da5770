//! What a GPU back end decided, as data for `cargo tile explain`.

use crate::ir::{Site, Tile};

/// The decisions behind one variant.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Report {
    /// The tiles in registers. A conversion adds a second of the same name.
    pub fragments: Vec<FragmentReport>,
    /// The tiles in shared memory. Those that overlap are never needed at once.
    pub shared: Vec<SharedReport>,
    /// The statement that each barrier stands before or in.
    pub barriers: Vec<Site>,
    /// Each kind of access to memory that a statement makes.
    pub accesses: Vec<AccessReport>,
}

/// Adds `place × (thread / stride % extent)` to a coordinate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Digit {
    pub place: u32,
    pub extent: u32,
    pub stride: u32,
}

/// Which thread holds which element of a fragment.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct FragmentReport {
    /// The tile.
    pub tile: Tile,
    /// For each axis, the digits of a coordinate that name its thread, least significant first. The
    /// other digits name its register. Threads that differ only in unused digits hold copies.
    pub axes: Vec<Vec<Digit>>,
    /// The 32-bit registers that it takes in each thread.
    pub registers: u64,
}

/// Where a tile lies in shared memory.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SharedReport {
    /// The tile.
    pub tile: Tile,
    /// Its first byte.
    pub offset: u32,
    /// The number of copies, for a pipeline.
    pub buffers: u32,
    /// The size of each, padding included.
    pub buffer_bytes: u32,
    /// Whether it is stored column by column.
    pub transposed: bool,
    /// Whether its rows are permuted to avoid bank conflicts.
    pub swizzled: bool,
}

/// How a statement touches a tensor or a shared tile.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct AccessReport {
    /// The statement.
    pub site: Site,
    /// The name of the tensor or the tile.
    pub name: String,
    /// Whether it is a tensor.
    pub global: bool,
    /// The bytes that a thread moves in one instruction.
    pub bytes: u32,
    /// Whether its bounds are tested.
    pub guarded: bool,
}
