//! Parallel work within the limit of cargo's `-j`.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, OnceLock, mpsc};
use std::thread;

use jobserver::Client;

use crate::Env;

/// The passes recurse over a kernel's nesting, with the large frames of unoptimised code.
const STACK_BYTES: usize = 256 << 20;

/// Cargo's jobserver, if this process is a build script.
fn jobserver(env: &Env) -> Option<Client> {
    static CLIENT: OnceLock<Option<Client>> = OnceLock::new();
    env.unwatched("CARGO_MAKEFLAGS")?;
    // SAFETY: the descriptors are cargo's, open since the process began, and claimed only here.
    CLIENT.get_or_init(|| unsafe { Client::from_env() }).clone()
}

/// Applies `work` to each item, and gives the results in order.
///
/// One worker runs on the build script's own job slot. Each of the others waits for a slot, and
/// gives up when the first has emptied the queue.
pub(crate) fn map<T: Sync, R: Send + Sync>(
    env: &Env,
    items: &[T],
    work: impl Fn(&T) -> R + Sync,
) -> Vec<R> {
    let limit = env
        .unwatched("NUM_JOBS")
        .and_then(|jobs| jobs.to_str()?.parse().ok());
    let extra = limit.unwrap_or(1).min(items.len()).saturating_sub(1);
    let results: Vec<OnceLock<R>> = items.iter().map(|_| OnceLock::new()).collect();
    let next = AtomicUsize::new(0);
    let drain = || {
        let claims = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
        for at in claims.take_while(|&at| at < items.len()) {
            results[at].get_or_init(|| work(&items[at]));
        }
    };

    let (grant, slots) = mpsc::channel();
    let helper = match jobserver(env).filter(|_| extra > 0) {
        Some(client) => client
            .into_helper_thread(move |slot| drop(grant.send(slot.ok())))
            .ok(),
        None => {
            (0..extra).for_each(|_| drop(grant.send(None)));
            drop(grant);
            None
        }
    };
    let slots = Mutex::new(slots);
    let worker = || thread::Builder::new().stack_size(STACK_BYTES);
    thread::scope(|scope| {
        for _ in 0..extra {
            let waits_then_works = || {
                let slot = slots.lock().ok().and_then(|slots| slots.recv().ok());
                if slot.is_some() {
                    drain();
                }
            };
            if worker().spawn_scoped(scope, waits_then_works).is_ok() {
                helper.iter().for_each(|helper| helper.request_token());
            }
        }
        match worker().spawn_scoped(scope, drain) {
            Ok(first) => first
                .join()
                .unwrap_or_else(|panic| std::panic::resume_unwind(panic)),
            Err(_) => drain(),
        }
        drop(helper);
    });
    results
        .into_iter()
        .filter_map(OnceLock::into_inner)
        .collect()
}

/// Turns a panic of the compiler into a message, so that it costs one kernel and not the build.
pub(crate) fn catch_panic<T>(work: impl FnOnce() -> T) -> Result<T, String> {
    catch_unwind(AssertUnwindSafe(work)).map_err(|panic| {
        let text = (panic.downcast_ref::<String>().map(String::as_str))
            .or_else(|| panic.downcast_ref::<&str>().copied());
        format!(
            "the tile compiler panicked: {}\nhelp: this is a bug in tile; please report it",
            text.unwrap_or("no message")
        )
    })
}
