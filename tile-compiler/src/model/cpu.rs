//! The time of a launch on a CPU.

use super::workload::{Workload, volume};
use super::{Estimate, balance, kib};
use crate::ir::Kernel;

/// One core of a recent server, in round numbers. Rates are bytes for each cycle.
const VECTOR_BYTES: f64 = 64.0;
const L2_BYTES: f64 = 1024.0 * 1024.0;
const L2_RATE: f64 = 32.0;
const L3_RATE: f64 = 12.0;

pub(super) fn estimate(kernel: &Kernel, work: &Workload, cores: u32) -> Estimate {
    let tiles: f64 = kernel
        .tiles
        .iter()
        .map(|(_, it)| volume(&it.shape) * f64::from(it.ty.bytes()))
        .sum();
    let products = work.over_products(|it| volume(&it.shape) / 32.0);
    let traffic: f64 = work.transfers().map(|(it, count)| it.bytes * count).sum();
    let rate = if tiles < L2_BYTES { L2_RATE } else { L3_RATE };
    let total = products
        + work.total(|it| it.element_ops * 2.0 / VECTOR_BYTES + it.tile_bytes / rate)
        + traffic / L3_RATE;
    let (rounds, idle) = balance(work.blocks().max(1.0), cores.into());
    let mut reasons = vec![format!("{} of tiles", kib(tiles))];
    reasons.extend(idle);
    Estimate {
        cycles: total / work.blocks().max(1.0) * rounds,
        fits: true,
        reasons,
    }
}
