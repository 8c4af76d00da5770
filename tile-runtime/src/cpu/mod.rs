//! The `cpu` device: blocks spread over threads.

mod blocks;
mod isa;
mod pool;

use std::cell::Cell;
use std::num::NonZero;
use std::sync::OnceLock;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use blocks::Blocks;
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
        let queue = Blocks::new(blocks, threads);
        let drain = |thread, scratch| {
            while let Some((first, end)) = queue.take(thread) {
                run_range(scratch, first, end);
            }
        };
        // A helper that cannot get scratch memory leaves its blocks to the others.
        let help = |thread| drop(with_scratch(code.scratch_bytes, |it| drain(thread, it)));
        // While another launch has the helpers, this one goes on alone.
        while !pool::try_share(threads - 1, &help, || drain(0, scratch)) {
            match queue.take(0) {
                Some((first, end)) => run_range(scratch, first, end),
                None => return,
            }
        }
    })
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
