//! The `cpu` device: blocks spread over threads.

mod isa;
mod pool;

use std::cell::Cell;
use std::num::NonZero;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

pub(crate) use isa::Isa;

use crate::code::CpuCode;
use crate::host_buffer::HostBuffer;
use crate::{Error, settings};

const MAX_THREADS: usize = 1024;

/// What [`set_cpu_threads`] was given.
static CHOSEN_THREADS: AtomicUsize = AtomicUsize::new(0);

/// Sets the most threads, up to 1024, that a launch on the CPU uses from now on, the calling one
/// included. 0 restores the default: `TILE_THREADS` if it is set, else one for each core.
pub fn set_cpu_threads(threads: usize) {
    CHOSEN_THREADS.store(threads.min(MAX_THREADS), Relaxed);
}

/// The most threads that a launch on the CPU uses.
pub fn cpu_threads() -> usize {
    match CHOSEN_THREADS.load(Relaxed) {
        0 => *default_threads().as_ref().unwrap_or(&1),
        chosen => chosen,
    }
}

fn default_threads() -> &'static Result<usize, Error> {
    static DEFAULT: OnceLock<Result<usize, Error>> = OnceLock::new();
    DEFAULT.get_or_init(|| {
        let parse = |text: &str| text.parse().ok().filter(|n| (1..=MAX_THREADS).contains(n));
        let set = settings::parsed("TILE_THREADS", "a number from 1 to 1024", parse)?;
        let cores = || std::thread::available_parallelism().map_or(1, NonZero::get);
        Ok(set.unwrap_or_else(cores).min(MAX_THREADS))
    })
}

/// The level that the device `name` runs at, given what follows `cpu:` in it.
pub(crate) fn open(name: &str, asked: Option<&str>) -> Result<Isa, Error> {
    default_threads().clone()?;
    let Some(asked) = asked else {
        return Ok(Isa::detect());
    };
    let usable = || Isa::KNOWN.into_iter().rev().filter(|isa| isa.is_here());
    usable().find(|isa| isa.name() == asked).ok_or_else(|| {
        let names = Vec::from_iter(usable().map(Isa::name));
        let reason = format!("this processor's instruction sets are {names:?}");
        Error::unavailable(name, reason)
    })
}

/// Runs the blocks `0..blocks`, and returns when all have finished.
///
/// # Safety
/// The processor must have the code's instruction set, and `slots` must be valid arguments for it.
#[inline]
pub(crate) unsafe fn run(code: &CpuCode, slots: &[u64], blocks: u64) -> Result<(), Error> {
    let threads = if blocks == 1 { 1 } else { cpu_threads() };
    let threads = threads.min(blocks as usize);
    let run_range = |scratch, first, end| {
        // SAFETY: the caller's promise; the scratch is this thread's, and each block is run once.
        unsafe { (code.entry)(slots.as_ptr(), scratch, first, end) }
    };
    with_scratch(code.scratch_bytes, |scratch| {
        if threads == 1 {
            return run_range(scratch, 0, blocks);
        }
        let queue = Blocks {
            next: AtomicU64::new(0),
            end: blocks,
            shares: 4 * threads as u64,
        };
        let drain = |scratch| {
            while let Some((first, end)) = queue.take() {
                run_range(scratch, first, end);
            }
        };
        // A helper that cannot get scratch memory leaves its blocks to the others.
        let help = || drop(with_scratch(code.scratch_bytes, drain));
        // While another launch has the helpers, this one goes on alone.
        while !pool::try_share(threads - 1, &help, || drain(scratch)) {
            match queue.take() {
                Some((first, end)) => run_range(scratch, first, end),
                None => return,
            }
        }
    })
}

/// The blocks that no thread has taken yet.
struct Blocks {
    next: AtomicU64,
    end: u64,
    shares: u64,
}

impl Blocks {
    /// Takes a share of what is left. Long runs of neighbours come first, which suits caches, and
    /// single blocks last, so that the threads finish together.
    fn take(&self) -> Option<(u64, u64)> {
        let after = |first: u64| first + (self.end - first).div_ceil(self.shares);
        let claim = |first| (first < self.end).then(|| after(first));
        let first = self.next.fetch_update(Relaxed, Relaxed, claim).ok()?;
        Some((first, after(first)))
    }
}

/// Lends `work` this thread's scratch memory, which is kept between launches.
#[inline]
fn with_scratch(bytes: usize, work: impl FnOnce(*mut u8)) -> Result<(), Error> {
    thread_local!(static SCRATCH: Cell<Option<HostBuffer>> = const { Cell::new(None) });
    let kept = SCRATCH.try_with(Cell::take).ok().flatten();
    let scratch = match kept.filter(|kept| kept.len() >= bytes) {
        Some(kept) => kept,
        None => HostBuffer::zeroed(bytes, "cpu")?,
    };
    work(scratch.as_ptr());
    // This fails only while the thread exits, and then there is nothing to keep it for.
    let _ = SCRATCH.try_with(|kept| kept.set(Some(scratch)));
    Ok(())
}
