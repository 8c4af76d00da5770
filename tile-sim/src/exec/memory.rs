//! The memories that a block sees, and their bounds.

use std::ptr;

use crate::bits::{fill_with_garbage, to_bytes};
use crate::program::{Program, Space, window};
use crate::{FaultKind, Launch, Region};

/// Where an access lands. Only [`Memory::locate`] makes a global one, having checked its bounds.
#[derive(Clone, Copy)]
pub enum Location {
    /// `mutable` says that some region lets the kernel write there, so that it can race.
    Global {
        address: u64,
        mutable: bool,
    },
    Shared(usize),
    Local(usize),
    Params(usize),
    Tables(usize),
}

pub type Refusal = (FaultKind, String);

pub struct Memory<'a> {
    regions: &'a [Region<'a>],
    shared: Vec<u8>,
    /// Every thread's, one after another.
    local: Vec<u8>,
    local_bytes: usize,
    params: Vec<u8>,
    tables: &'a [u8],
}

impl<'a> Memory<'a> {
    pub fn new(program: &'a Program, launch: &Launch<'a>) -> Self {
        let (mut params, mut words) = (Vec::new(), launch.args.iter());
        for param in &program.params {
            params.resize((param.offset + param.size) as usize, 0);
            for (bytes, &word) in params[param.offset as usize..]
                .chunks_mut(8)
                .zip(&mut words)
            {
                to_bytes(word, bytes);
            }
        }
        let local_bytes = program.local_bytes as usize;
        Self {
            regions: launch.regions,
            shared: vec![0; (program.dynamic_shared_start + launch.dynamic_shared_bytes) as usize],
            local: vec![0; local_bytes * launch.threads as usize],
            local_bytes,
            params,
            tables: &program.tables,
        }
    }

    pub fn start_block(&mut self) {
        fill_with_garbage(&mut self.shared);
        fill_with_garbage(&mut self.local);
    }

    /// Finds `bytes` bytes at an address of a space, as `thread` sees them.
    #[inline]
    pub fn locate(
        &self,
        space: Space,
        address: u64,
        bytes: usize,
        thread: usize,
        writes: bool,
    ) -> Result<Location, Refusal> {
        let (base, offset) = match space {
            Space::Shared | Space::Local => (space.window(), address as u32 as usize),
            Space::Global | Space::Generic => (address >> 48 << 48, (address << 16 >> 16) as usize),
        };
        let (location, name, size) = match base {
            window::SHARED if space != Space::Global => {
                (Location::Shared(offset), "shared", self.shared.len())
            }
            window::LOCAL if space != Space::Global => (
                Location::Local(thread * self.local_bytes + offset),
                "local",
                self.local_bytes,
            ),
            window::PARAMS | window::TABLES if writes => {
                return Err((
                    FaultKind::ReadOnly,
                    "a write to a parameter or a constant".into(),
                ));
            }
            window::PARAMS => (Location::Params(offset), "parameter", self.params.len()),
            window::TABLES => (Location::Tables(offset), "constant", self.tables.len()),
            _ => return self.locate_global(address, bytes as u64, writes),
        };
        if offset + bytes > size {
            let detail =
                format!("{bytes} bytes at offset {offset} of {size} bytes of {name} memory");
            return Err((FaultKind::OutOfBounds, detail));
        }
        Ok(location)
    }

    fn locate_global(&self, address: u64, bytes: u64, writes: bool) -> Result<Location, Refusal> {
        let (mut inside, mut writable, mut mutable) = (false, false, false);
        let end = address.saturating_add(bytes);
        for region in self.regions {
            let region_end = region.start.saturating_add(region.len);
            let contains = region.start <= address && end <= region_end && end < u64::MAX;
            inside |= contains;
            writable |= contains && region.writable;
            mutable |= region.writable && region.start < end && address < region_end;
        }
        if inside && (writable || !writes) {
            return Ok(Location::Global { address, mutable });
        }
        let kind = if inside {
            FaultKind::ReadOnly
        } else {
            FaultKind::OutOfBounds
        };
        Err((kind, format!("{bytes} bytes at {}", self.describe(address))))
    }

    /// A global address, relative to the nearest region.
    #[cold]
    pub fn describe(&self, address: u64) -> String {
        let distance = |region: &Region<'_>| {
            let last = region.start.saturating_add(region.len.saturating_sub(1));
            address.abs_diff(address.clamp(region.start, last))
        };
        match self
            .regions
            .iter()
            .enumerate()
            .min_by_key(|(_, region)| distance(region))
        {
            Some((index, region)) if distance(region) < 1 << 36 => {
                let offset = address.wrapping_sub(region.start) as i64;
                format!("offset {offset} of region {index} ({} bytes)", region.len)
            }
            _ => format!("address {address:#x}"),
        }
    }

    /// `out` must be no longer than what was located.
    #[inline]
    pub fn read(&self, from: Location, out: &mut [u8]) {
        let source = match from {
            Location::Global { address, .. } => {
                let source = ptr::with_exposed_provenance(address as usize);
                // SAFETY: `locate_global` found these bytes inside a region, whose maker vouched
                // that they can be read; `out` is the simulator's own memory.
                return unsafe { ptr::copy_nonoverlapping(source, out.as_mut_ptr(), out.len()) };
            }
            Location::Shared(offset) => &self.shared[offset..],
            Location::Local(offset) => &self.local[offset..],
            Location::Params(offset) => &self.params[offset..],
            Location::Tables(offset) => &self.tables[offset..],
        };
        out.copy_from_slice(&source[..out.len()]);
    }

    /// `data` must be no longer than what was located for writing.
    #[inline]
    pub fn write(&mut self, to: Location, data: &[u8]) {
        let target = match to {
            Location::Global { address, .. } => {
                let target = ptr::with_exposed_provenance_mut(address as usize);
                // SAFETY: `locate_global` found these bytes inside a writable region, whose maker
                // vouched that they can be written; `data` is the simulator's own memory.
                return unsafe { ptr::copy_nonoverlapping(data.as_ptr(), target, data.len()) };
            }
            Location::Shared(offset) => &mut self.shared[offset..],
            Location::Local(offset) => &mut self.local[offset..],
            Location::Params(_) | Location::Tables(_) => {
                unreachable!("`locate` refuses to write there")
            }
        };
        target[..data.len()].copy_from_slice(data);
    }
}
