//! Threads that help with a launch.
//!
//! The launching thread works too, and never waits for a helper that has not started. A launch that
//! is over before a helper wakes thus costs almost nothing extra. A `rayon` scope cannot promise
//! that: it ends only when every task it spawned has run.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicPtr, AtomicU64};
use std::sync::{Mutex, TryLockError};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

/// How long a thread polls before it sleeps. Launches tend to come in runs, and waking a thread
/// takes tens of microseconds.
const PATIENCE: Duration = Duration::from_micros(300);

/// The helpers. Whoever holds the lock may offer them a job.
static HELPERS: Mutex<Vec<Thread>> = Mutex::new(Vec::new());

/// From the low bits: how many helpers are inside the job, how many are invited (0 once it has
/// closed), and the job's serial number.
static STATE: AtomicU64 = AtomicU64::new(0);
const FIELD: u64 = 0xFFFF;
const INVITED: u32 = 16;
const SERIAL: u32 = 32;

/// It gets the helper's number, from 1.
type Job<'a> = &'a (dyn Fn(usize) + Sync);

/// Valid while helpers are invited or inside.
static JOB: AtomicPtr<Job<'static>> = AtomicPtr::new(std::ptr::null_mut());

/// Runs `own`, while up to `wanted` helpers each run `job`. It returns when all who started have
/// finished, or at once with `false` if the helpers are taken.
pub(super) fn try_share(wanted: usize, job: Job<'_>, own: impl FnOnce()) -> bool {
    let mut helpers = match HELPERS.try_lock() {
        Ok(helpers) => helpers,
        Err(TryLockError::Poisoned(poisoned)) => poisoned.into_inner(),
        Err(TryLockError::WouldBlock) => return false,
    };
    while helpers.len() < wanted {
        let index = helpers.len() as u64;
        let builder = thread::Builder::new().name(format!("tile-{index}"));
        match builder.spawn(move || help(index)) {
            Ok(helper) => helpers.push(helper.thread().clone()),
            Err(_) => break,
        }
    }

    JOB.store((&raw const job).cast_mut().cast(), Relaxed);
    let serial = (STATE.load(Relaxed) >> SERIAL) + 1;
    STATE.store(serial << SERIAL | (wanted as u64) << INVITED, Release);
    let _close = Close;
    helpers.iter().take(wanted).for_each(Thread::unpark);
    own();
    true
}

/// Withdraws the invitation and waits for those inside, even when unwinding: they borrow the job.
struct Close;

impl Drop for Close {
    fn drop(&mut self) {
        STATE.fetch_and(!(FIELD << INVITED), AcqRel);
        let all_out = || STATE.load(Acquire) & FIELD == 0;
        if !poll(all_out) {
            while !all_out() {
                thread::sleep(PATIENCE / 16);
            }
        }
    }
}

fn help(index: u64) {
    let mut done = 0;
    loop {
        let join = || {
            let enter = |state: u64| {
                let invited = index < state >> INVITED & FIELD && state >> SERIAL != done;
                invited.then_some(state + 1)
            };
            let entered = STATE.fetch_update(Acquire, Relaxed, enter);
            entered.map(|state| done = state >> SERIAL).is_ok()
        };
        if poll(join) {
            // SAFETY: this thread is counted as inside, so the job's owner is still in `try_share`.
            unsafe { (*JOB.load(Relaxed))(index as usize + 1) };
            STATE.fetch_sub(1, Release);
        } else {
            thread::park();
        }
    }
}

/// Whether `ready` comes true within [`PATIENCE`].
fn poll(mut ready: impl FnMut() -> bool) -> bool {
    let mut start = None;
    loop {
        for _ in 0..64 {
            if ready() {
                return true;
            }
            std::hint::spin_loop();
        }
        if start.get_or_insert_with(Instant::now).elapsed() > PATIENCE {
            return false;
        }
        // With more threads than cores, the one being waited for may need this core.
        thread::yield_now();
    }
}
