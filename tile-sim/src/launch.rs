//! What a launch is given.

use std::marker::PhantomData;

/// Host memory that a kernel may use as global memory, at its host address.
///
/// Regions may overlap. Only the pages a kernel touches cost the simulator anything.
#[derive(Clone, Copy, Debug)]
pub struct Region<'a> {
    pub(crate) start: u64,
    pub(crate) len: u64,
    pub(crate) writable: bool,
    // A raw pointer keeps copies of a writable region on one thread.
    borrow: PhantomData<(&'a [u8], *mut u8)>,
}

impl<'a> Region<'a> {
    /// Memory the kernel may only read.
    pub fn read_only(bytes: &'a [u8]) -> Self {
        // SAFETY: the borrow keeps the bytes alive and unchanged for `'a`.
        unsafe { Self::from_raw(bytes.as_ptr().cast_mut(), bytes.len(), false) }
    }

    /// Memory the kernel may read and write.
    pub fn writable(bytes: &'a mut [u8]) -> Self {
        // SAFETY: the borrow keeps the bytes alive and ours alone for `'a`.
        unsafe { Self::from_raw(bytes.as_mut_ptr(), bytes.len(), true) }
    }

    /// A region that no borrow describes.
    ///
    /// # Safety
    /// During every launch that is given the region, the bytes that the kernel reads must be
    /// valid to read, those it writes must be valid to write, and no other thread may race with it.
    pub unsafe fn from_raw(start: *mut u8, len: usize, writable: bool) -> Self {
        Self {
            start: start.expose_provenance() as u64,
            len: len as u64,
            writable,
            borrow: PhantomData,
        }
    }

    /// The address to pass to the kernel.
    pub fn address(&self) -> u64 {
        self.start
    }
}

/// One launch of an [`Entry`](crate::Entry). Start from [`Launch::new`], then set fields.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Launch<'a> {
    /// Blocks along x, y and z.
    pub grid: [u32; 3],
    /// Threads in a block, all along x.
    pub threads: u32,
    /// One word for each parameter, or for each 8 bytes of a larger one. A narrower parameter takes the
    /// low bytes.
    pub args: &'a [u64],
    /// All the global memory there is. Any other address is out of bounds.
    pub regions: &'a [Region<'a>],
    /// Shared memory beyond what the code declares with a size.
    pub dynamic_shared_bytes: u32,
    /// The most instructions that the warps of one block may execute between them.
    pub step_limit: u64,
    /// Whether to look for races and for reads of unwritten or in-flight shared memory.
    /// Bounds, alignment and barriers are always checked.
    pub sanitize: bool,
}

impl<'a> Launch<'a> {
    /// The default for [`Launch::step_limit`].
    pub const DEFAULT_STEP_LIMIT: u64 = 100_000_000;

    /// A launch with no dynamic shared memory and every check on.
    pub fn new(grid: [u32; 3], threads: u32, args: &'a [u64], regions: &'a [Region<'a>]) -> Self {
        Self {
            grid,
            threads,
            args,
            regions,
            dynamic_shared_bytes: 0,
            step_limit: Self::DEFAULT_STEP_LIMIT,
            sanitize: true,
        }
    }
}
