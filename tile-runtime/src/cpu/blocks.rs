//! Shares a launch's blocks among threads.
//!
//! Each thread starts on a stretch of its own, the same in every launch, so that it finds its data in
//! its own cache. When that is done it takes from the others' stretches.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// More threads than this share stretches, which keeps them all on the stack.
const MOST_STRETCHES: usize = 32;
/// No take but a stretch's last is smaller than this part of one thread's work.
const FINEST: u64 = 32;

/// On a cache line of its own.
#[repr(align(64))]
struct Stretch {
    next: AtomicU64,
    end: u64,
}

/// The blocks that no thread has taken yet.
pub(super) struct Blocks {
    stretches: [Stretch; MOST_STRETCHES],
    count: usize,
    /// What is left of a stretch is taken in this many parts.
    shares: u64,
    least: u64,
}

impl Blocks {
    pub fn new(blocks: u64, threads: usize) -> Self {
        let count = threads.min(MOST_STRETCHES);
        let (each, longer) = (blocks / count as u64, blocks % count as u64);
        let start = |at: usize| {
            let at = at.min(count) as u64;
            each * at + longer.min(at)
        };
        Self {
            stretches: std::array::from_fn(|at| Stretch {
                next: AtomicU64::new(start(at)),
                end: start(at + 1),
            }),
            count,
            shares: 3 * threads.div_ceil(count) as u64,
            least: (blocks / (FINEST * threads as u64)).max(1),
        }
    }

    /// Long runs of neighbours come first, and short ones last, so that the threads finish together.
    pub fn take(&self, thread: usize) -> Option<(u64, u64)> {
        (thread..thread + self.count).find_map(|at| {
            let Stretch { next, end } = &self.stretches[at % self.count];
            let after = |first: u64| {
                let left = end - first;
                first + left.div_ceil(self.shares).max(self.least).min(left)
            };
            let claim = |first| (first < *end).then(|| after(first));
            let first = next.fetch_update(Relaxed, Relaxed, claim).ok()?;
            Some((first, after(first)))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::Blocks;

    #[test]
    fn any_one_thread_can_take_every_block_once() {
        for blocks in [2, 3, 64, 1000, u64::MAX] {
            for threads in [2, 3, 32, 33, 1024] {
                let queue = Blocks::new(blocks, threads);
                let mut runs = Vec::from_iter(std::iter::from_fn(|| queue.take(threads - 1)));
                runs.sort_unstable();
                let end = runs.iter().try_fold(0, |at, &(first, end)| {
                    (first == at && first < end).then_some(end)
                });
                assert_eq!(end, Some(blocks), "{blocks} blocks, {threads} threads");
            }
        }
    }
}
