//! GPU memory, and the order of its uses across streams.

use std::sync::{Mutex, MutexGuard, PoisonError};

use super::Lane;
use crate::gpu::{Driver, Handle};
use crate::{Device, Error};

/// Memory that is read from ever new streams must not keep them all alive.
const MAX_READERS: usize = 8;

/// Threads' own streams cost little to remember, and to forget one holds all of them up.
const MAX_READING_THREADS: usize = 256;

/// An allocation, which a tensor and its views share.
pub(crate) struct GpuMemory {
    device: Device,
    owner: Owner,
    users: Mutex<Users>,
}

enum Owner {
    Runtime { address: u64, bytes: usize },
    Foreign(Option<Lender>),
}

/// The streams of another library that lends memory. They wait for each use as it is queued, since
/// a borrow can end with no drop: at the last use of a view of a view, or in `mem::forget`.
pub(crate) struct Lender {
    /// Where it uses the memory, before and after.
    pub home: Lane,
    /// Where it will free the memory.
    pub freed_on: Option<Lane>,
}

/// The streams that may still have work queued on the memory.
#[derive(Default)]
struct Users {
    writer: Option<Lane>,
    /// Each already waits for the write.
    readers: Vec<Lane>,
}

impl Users {
    fn all(&self) -> impl Iterator<Item = &Lane> {
        self.writer.iter().chain(&self.readers)
    }
}

/// Has `work` queue something on `lane`, after all that conflicts with it. `uses` has each memory
/// that it touches, and whether it writes it. Rust's borrows keep conflicting uses from coming between.
pub(crate) fn queue(
    lane: &Lane,
    uses: &[(&GpuMemory, bool)],
    work: impl FnOnce(Handle) -> Result<(), Error>,
) -> Result<(), Error> {
    for &(memory, writes) in uses {
        memory.wait_for_conflicts(lane, writes)?;
    }
    // Work that fails may have queued a part of itself.
    let mut result = work(lane.reach().handle());
    for &(memory, writes) in uses {
        let noted = memory.note(lane, writes);
        result = result.and(noted.inspect_err(|_| drop(lane.synchronize())));
    }
    result
}

impl GpuMemory {
    /// Unwritten memory and its address, which is 0 for no bytes.
    pub fn allocate(device: &Device, bytes: usize) -> Result<(u64, Self), Error> {
        let mut memory = Self::foreign(device, None);
        let mut address = 0;
        if bytes > 0 {
            address = memory.driver().allocate(bytes)?;
            memory.owner = Owner::Runtime { address, bytes };
        }
        Ok((address, memory))
    }

    /// Memory that someone else owns.
    pub fn foreign(device: &Device, lender: Option<Lender>) -> Self {
        let users = Users {
            writer: lender.as_ref().map(|lender| lender.home.clone()),
            readers: Vec::new(),
        };
        Self {
            device: device.clone(),
            owner: Owner::Foreign(lender),
            users: Mutex::new(users),
        }
    }

    fn driver(&self) -> &dyn Driver {
        let gpu = self.device.gpu();
        gpu.expect("GPU memory is on a GPU").driver()
    }

    fn users(&self) -> MutexGuard<'_, Users> {
        self.users.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn wait_for_conflicts(&self, lane: &Lane, writes: bool) -> Result<(), Error> {
        let users = self.users();
        if writes {
            users.all().try_for_each(|user| lane.follow(user))
        } else if users.readers.contains(lane) {
            Ok(())
        } else {
            users.writer.iter().try_for_each(|user| lane.follow(user))
        }
    }

    /// Lists a use that is queued already. Any earlier, another thread could take it off the list
    /// with a wait that does not cover it.
    fn note(&self, lane: &Lane, writes: bool) -> Result<(), Error> {
        let mut users = self.users();
        if writes {
            users.readers.clear();
            users.writer = Some(lane.clone());
        } else if !users.all().any(|user| user == lane) {
            let most = match lane.is_per_thread() {
                true => MAX_READING_THREADS,
                false => MAX_READERS,
            };
            let is_alike = |reader: &Lane| reader.is_per_thread() == lane.is_per_thread();
            let readers = &mut users.readers;
            if readers.iter().filter(|reader| is_alike(reader)).count() >= most
                && let Some(oldest) = readers.iter().position(is_alike)
            {
                // Whoever waits for `lane` from now on has waited for the oldest reader too.
                lane.follow(&readers[oldest])?;
                readers.remove(oldest);
            }
            readers.push(lane.clone());
        }
        drop(users);
        let Owner::Foreign(Some(Lender { home, freed_on })) = &self.owner else {
            return Ok(());
        };
        home.follow(lane)?;
        (freed_on.iter()).try_for_each(|stream| stream.follow_outside_graphs(lane))
    }

    /// Zeroes all of an allocation, whose tensor the caller holds mutably.
    pub fn zero(&self) -> Result<(), Error> {
        let Owner::Runtime { address, bytes } = self.owner else {
            return Ok(());
        };
        // SAFETY: this is the allocation, which is freed only after the stream is done with it.
        let zero = |stream| unsafe { self.driver().zero(address, bytes, stream) };
        queue(&Lane::current(&self.device), &[(self, true)], zero)
    }

    /// # Safety
    /// `to` must be in this memory, held mutably, and both sides must be valid for `bytes`.
    pub unsafe fn upload(&self, to: u64, from: *const u8, bytes: usize) -> Result<(), Error> {
        let lane = Lane::current(&self.device);
        // SAFETY: the caller's promise, and the copy is over before this returns.
        let copy = |stream| unsafe { self.driver().upload(to, from, bytes, stream) };
        queue(&lane, &[(self, true)], copy)?;
        lane.synchronize()?;
        // Nothing is left to wait for, so even a stream that is capturing a graph may use it next.
        self.users().writer = None;
        Ok(())
    }

    /// # Safety
    /// `from` must be in this memory, and both sides must be valid for `bytes`.
    pub unsafe fn download(&self, from: u64, to: *mut u8, bytes: usize) -> Result<(), Error> {
        let lane = Lane::current(&self.device);
        // SAFETY: the caller's promise, and the copy is over before this returns.
        let copy = |stream| unsafe { self.driver().download(to, from, bytes, stream) };
        queue(&lane, &[(self, false)], copy)?;
        lane.synchronize()
    }
}

/// Errors are ignored here. They come from earlier work, and the next call reports them again.
impl Drop for GpuMemory {
    fn drop(&mut self) {
        if let Owner::Runtime { address, .. } = self.owner {
            self.users().all().for_each(|user| drop(user.synchronize()));
            // SAFETY: the allocation is ours, and the work on it has finished.
            unsafe { self.driver().free(address) };
        }
    }
}
