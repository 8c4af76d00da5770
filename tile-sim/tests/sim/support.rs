//! Buffers, and a short way to launch.

use tile_sim::{Counts, Entry, Fault, Launch, Region};

/// Bytes aligned as a driver aligns them.
pub struct Buffer {
    storage: Vec<u8>,
    start: usize,
    len: usize,
}

impl Buffer {
    pub fn new(bytes: impl IntoIterator<Item = u8>) -> Self {
        let bytes: Vec<u8> = bytes.into_iter().collect();
        let mut storage = vec![0; bytes.len() + 256];
        let start = storage.as_ptr().align_offset(256);
        storage[start..][..bytes.len()].copy_from_slice(&bytes);
        Self {
            storage,
            start,
            len: bytes.len(),
        }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.storage[self.start..][..self.len]
    }

    pub fn address(&self) -> u64 {
        self.bytes().as_ptr() as u64
    }

    pub fn region(&mut self) -> Region<'_> {
        Region::writable(&mut self.storage[self.start..][..self.len])
    }
}

/// Launches with the buffers as all of global memory.
pub fn launch(
    entry: &Entry,
    grid: [u32; 3],
    threads: u32,
    args: &[u64],
    buffers: &mut [Buffer],
    adjust: impl FnOnce(&mut Launch<'_>),
) -> Result<Counts, Fault> {
    let regions: Vec<_> = buffers.iter_mut().map(Buffer::region).collect();
    let mut launch = Launch::new(grid, threads, args, &regions);
    adjust(&mut launch);
    entry.launch(&launch)
}
