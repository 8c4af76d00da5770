//! What the order of blocks lets a cache keep.

use std::collections::{BTreeMap, BTreeSet};

use super::binding::Binding;
use super::order::{MOST_BLOCKS, blocks, position};
use super::workload::Workload;
use crate::ir::Kernel;

impl Workload {
    /// The bytes of a launch that miss a cache of this size. `together` consecutive blocks run in
    /// step, and so share what they touch however much that is.
    pub(super) fn missed(
        &self,
        (kernel, binding): (&Kernel, &Binding),
        together: f64,
        cache_bytes: f64,
    ) -> f64 {
        let (total, least) = (blocks(binding.grid), self.least_traffic());
        if least <= cache_bytes || total == 0 {
            return least;
        }
        let mut statements = BTreeMap::new();
        for (it, count) in self.transfers() {
            let key = ((it.tensor, it.writes, it.anchors), it.site);
            *statements.entry(key).or_insert(0.0) += it.bytes * count / total as f64;
        }
        // A second pass over the same part of a tensor finds it in the cache.
        let mut parts = BTreeMap::new();
        for ((part, _), bytes) in statements {
            let most: &mut f64 = parts.entry(part).or_default();
            *most = most.max(bytes);
        }
        let (mut seen, mut fetched, mut window) = (BTreeSet::new(), 0.0, 0);
        while window < total.min(MOST_BLOCKS)
            && (fetched < cache_bytes || (window as f64) < together)
        {
            let next = window..(window + 1 + window / 4).min(total);
            window = next.end;
            for row in
                self.order
                    .evaluate(kernel, binding, next.map(|at| position(at, binding.grid)))
            {
                for (number, (&(_, _, anchors), bytes)) in parts.iter().enumerate() {
                    let own = (0..row.len()).filter(|at| anchors >> at & 1 == 1);
                    if seen.insert((number, Vec::from_iter(own.map(|at| row[at])))) {
                        fetched += bytes;
                    }
                }
            }
        }
        least.max(fetched * total as f64 / window as f64)
    }
}
