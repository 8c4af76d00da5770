//! What one variant of a kernel may assume about the GPU and its arguments.

use crate::target::Gpu;

/// The widest load or store, in bytes.
pub const VECTOR_BYTES: u32 = 16;

/// A GPU, a block size, and the assumptions of one variant.
#[derive(Clone, Copy)]
pub struct Machine {
    pub gpu: &'static Gpu,
    /// A whole number of warps.
    pub threads: u32,
    /// Whether each tensor has a last stride of 1, moderate dimensions, and whatever alignment its
    /// vector accesses turn out to need.
    pub aligned: bool,
}

impl Machine {
    pub fn warps(self) -> u32 {
        self.threads / self.gpu.warp
    }

    /// The largest dimension or grid extent. The aligned limit leaves room to add a tile's offsets
    /// and still fit a signed 32-bit index.
    pub fn max_extent(self) -> u64 {
        if self.aligned {
            (1 << 31) - (1 << 24)
        } else {
            u64::MAX
        }
    }

    /// The 32-bit registers that a thread can have when its block fills a multiprocessor.
    pub fn registers(self) -> u32 {
        self.gpu
            .thread_registers
            .min(self.gpu.block_registers / self.threads)
    }
}

/// The largest power of two that divides `value`, up to `limit`.
pub fn alignment(value: u64, limit: u32) -> u32 {
    1 << value.trailing_zeros().min(limit.ilog2())
}
