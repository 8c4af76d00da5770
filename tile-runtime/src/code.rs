//! One entry point, as the device that runs it sees it.

/// The grid's three extents and three block offsets, which end the slots.
pub(crate) const GRID_SLOTS: usize = 6;

/// The slots in the 4 KiB of parameters that any GPU takes. A launch keeps this many on the stack.
pub(crate) const MOST_SLOTS: usize = 512;

/// A function linked into the program.
#[derive(Debug)]
pub struct CpuCode {
    /// Runs the blocks `first..end`.
    pub entry: unsafe extern "C" fn(slots: *const u64, scratch: *mut u8, first: u64, end: u64),
    /// The memory it needs from each thread.
    pub scratch_bytes: usize,
    /// The size of its object file.
    pub code_bytes: usize,
}

/// An entry point in a GPU module. The bytes need no alignment or terminator.
#[derive(Debug)]
pub struct GpuCode {
    /// The entry point's name.
    pub symbol: &'static str,
    /// The threads in a block.
    pub threads: u32,
    /// The shared memory of a block: given at launch on NVIDIA, static on AMD.
    pub shared_bytes: u32,
    /// The cubin or hsaco. It is empty if there is none.
    pub binary: &'static [u8],
    /// The PTX, or for AMD the optimised LLVM IR. Only the simulator reads that, so it may be empty
    /// unless `SIM` is true.
    pub text: &'static [u8],
    /// The parameters that follow the slots.
    pub tensor_maps: &'static [TensorMap],
}

/// A parameter of 128 bytes, made at launch, through which a kernel copies boxes of one tensor.
#[derive(Debug)]
pub struct TensorMap {
    /// The slot of the tensor's address.
    pub slot: usize,
    /// The size of an element: 1, 2, 4 or 8.
    pub element_bytes: u32,
    /// The box's length along each axis of the tensor, outermost first.
    pub shape: &'static [u32],
    /// The width of the swizzle in shared memory: 32, 64 or 128, or 0 for none.
    pub swizzle_bytes: u32,
}
