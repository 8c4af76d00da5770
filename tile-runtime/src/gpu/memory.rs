//! GPU memory, and the order of its uses across streams.

use std::sync::{Mutex, PoisonError};

use super::Driver;
use crate::{Device, Error, Stream};

/// Memory that is read from ever new streams must not keep them all alive.
const MAX_READERS: usize = 8;

/// An allocation, which a tensor and its views share.
pub(crate) struct GpuMemory {
    device: Device,
    owner: Owner,
    users: Mutex<Users>,
}

enum Owner {
    Runtime {
        address: u64,
        bytes: usize,
    },
    /// Someone else, who uses it on this stream if we know of one.
    Foreign(Option<Stream>),
}

/// The streams that may still have work queued on the memory.
#[derive(Default)]
struct Users {
    writer: Option<Stream>,
    /// Each already waits for the write.
    readers: Vec<Stream>,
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

    /// Memory that its owner uses on `home`, before and after.
    pub fn foreign(device: &Device, home: Option<&Stream>) -> Self {
        let users = Users {
            writer: home.cloned(),
            readers: Vec::new(),
        };
        Self {
            device: device.clone(),
            owner: Owner::Foreign(home.cloned()),
            users: Mutex::new(users),
        }
    }

    fn driver(&self) -> &dyn Driver {
        let gpu = self.device.gpu();
        gpu.expect("GPU memory is on a GPU").driver()
    }

    /// Makes `stream` wait for the uses that conflict with its own, which the caller queues next.
    /// Rust's borrows keep a conflicting use from coming between the two.
    pub fn order(&self, stream: &Stream, writes: bool) -> Result<(), Error> {
        let mut users = self.users.lock().unwrap_or_else(PoisonError::into_inner);
        if writes {
            for user in users.writer.iter().chain(&users.readers) {
                stream.follow(user)?;
            }
            users.readers.clear();
            users.writer = Some(stream.clone());
        } else if !users
            .writer
            .iter()
            .chain(&users.readers)
            .any(|user| user == stream)
        {
            users
                .writer
                .iter()
                .try_for_each(|writer| stream.follow(writer))?;
            if users.readers.len() == MAX_READERS {
                // Whoever waits for `stream` from now on has waited for the oldest reader too.
                stream.follow(&users.readers[0])?;
                users.readers.remove(0);
            }
            users.readers.push(stream.clone());
        }
        Ok(())
    }

    /// Zeroes all of an allocation, whose tensor the caller holds mutably.
    pub fn zero(&self) -> Result<(), Error> {
        let Owner::Runtime { address, bytes } = self.owner else {
            return Ok(());
        };
        let stream = self.device.current_stream();
        self.order(&stream, true)?;
        // SAFETY: this is the allocation, which is freed only after the stream is done with it.
        unsafe { self.driver().zero(address, bytes, stream.handle()) }
    }

    /// # Safety
    /// `to` must be in this memory, held mutably, and both sides must be valid for `bytes`.
    pub unsafe fn upload(&self, to: u64, from: *const u8, bytes: usize) -> Result<(), Error> {
        let stream = self.device.current_stream();
        self.order(&stream, true)?;
        // SAFETY: the caller's promise, and the copy is over before this returns.
        unsafe { self.driver().upload(to, from, bytes, stream.handle())? };
        stream.synchronize()
    }

    /// # Safety
    /// `from` must be in this memory, and both sides must be valid for `bytes`.
    pub unsafe fn download(&self, from: u64, to: *mut u8, bytes: usize) -> Result<(), Error> {
        let stream = self.device.current_stream();
        self.order(&stream, false)?;
        // SAFETY: the caller's promise, and the copy is over before this returns.
        unsafe { self.driver().download(to, from, bytes, stream.handle())? };
        stream.synchronize()
    }
}

/// Errors are ignored here. They come from earlier work, and the next call reports them again.
impl Drop for GpuMemory {
    fn drop(&mut self) {
        let users = std::mem::take(self.users.get_mut().unwrap_or_else(PoisonError::into_inner));
        let users = users.writer.iter().chain(&users.readers);
        match &self.owner {
            Owner::Runtime { address, .. } => {
                users.for_each(|user| drop(user.synchronize()));
                // SAFETY: the allocation is ours, and the work on it has finished.
                unsafe { self.driver().free(*address) };
            }
            Owner::Foreign(Some(home)) => users.for_each(|user| drop(home.follow(user))),
            Owner::Foreign(None) => {}
        }
    }
}
