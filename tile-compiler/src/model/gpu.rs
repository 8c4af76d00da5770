//! The time of a launch on a GPU.

use super::workload::{Product, Workload, volume};
use super::{Estimate, balance, kib, percent};
use crate::ir::{Kernel, Scope, Type};
use crate::target::Gpu;
use crate::target::matrix::extent;

/// A large GPU of one architecture, in round numbers. Rates are for each cycle.
#[derive(Clone, Copy)]
struct Chip {
    /// Multiprocessors, or compute units.
    cores: f64,
    /// A core's 16-bit multiply-adds on matrix instructions.
    matrix_rate: f64,
    /// A core's other arithmetic.
    scalar_rate: f64,
    /// The bytes from memory to the whole chip.
    memory_rate: f64,
    /// The last cache.
    cache_mib: f64,
}

const A100: Chip = Chip {
    cores: 108.0,
    matrix_rate: 1024.0,
    scalar_rate: 64.0,
    memory_rate: 1200.0,
    cache_mib: 40.0,
};

fn chip(gpu: &Gpu) -> Chip {
    let (cores, matrix_rate, scalar_rate, memory_rate, cache_mib) = match gpu.name {
        "sm_75" => (40.0, 512.0, 64.0, 200.0, 4.0),
        "sm_86" => (84.0, 512.0, 128.0, 450.0, 6.0),
        "sm_89" | "sm_120" => (142.0, 512.0, 128.0, 400.0, 96.0),
        "sm_90" | "sm_100" => (132.0, 2048.0, 128.0, 1800.0, 50.0),
        "gfx90a" => (104.0, 512.0, 64.0, 950.0, 8.0),
        "gfx942" | "gfx950" => (304.0, 1024.0, 128.0, 2500.0, 256.0),
        "gfx1100" | "gfx1201" => (96.0, 256.0, 64.0, 400.0, 96.0),
        _ => return A100,
    };
    Chip {
        cores,
        matrix_rate,
        scalar_rate,
        memory_rate,
        cache_mib,
    }
}

/// The bytes for each cycle between a core and its shared memory, and between a core and the cache.
const SHARED_RATE: f64 = 128.0;
const CACHE_RATE: f64 = 48.0;
/// The unit in which global memory is fetched.
const SECTOR_BYTES: f64 = 32.0;
/// The cycles until a load returns, for a barrier, and to start a block.
const LOAD_LATENCY: f64 = 600.0;
const BARRIER: f64 = 40.0;
const BLOCK_START: f64 = 300.0;
/// The most threads on a core, and the warps that keep its pipelines full.
const CORE_THREADS: f64 = 2048.0;
const BUSY_WARPS: f64 = 8.0;
/// What a thread needs beside its fragments: addresses, indices and temporaries.
const BASE_REGISTERS: f64 = 32.0;

/// One execution of a product, by one block.
struct ProductCost {
    arithmetic: f64,
    shared_bytes: f64,
    /// The registers that hold one step's operands, in each thread.
    registers: f64,
    /// The share of the matrix instructions' work that is not padding, if they are used.
    fit: Option<f64>,
}

fn product_cost(kernel: &Kernel, product: &Product, gpu: &Gpu, warps: u32) -> ProductCost {
    let ([m, n, k], chip) = (product.shape, chip(gpu));
    let [a, b, acc] = product.tiles.map(|tile| &kernel.tiles[tile]);
    let suited = gpu.matrix.iter().filter(|it| {
        let tf32 = !it.tf32 || product.tf32;
        (it.input, it.input, it.output) == (a.ty, b.ty, acc.ty) && tf32
    });
    let mut units =
        Vec::from_iter(suited.map(|it| Some([it.a_rows, it.b_columns, it.depth].map(extent))));
    if units.is_empty() {
        units.push(None);
    }
    let cost = |unit: Option<[u32; 3]>, row_warps: u32| {
        let [unit_m, unit_n, unit_k] = unit.unwrap_or([4, gpu.warp / 4, 1]);
        let rows = m.div_ceil(row_warps).next_multiple_of(unit_m);
        let columns = n.div_ceil(warps / row_warps).next_multiple_of(unit_n);
        let padded = f64::from(warps) * volume(&[rows, columns, k.next_multiple_of(unit_k)]);
        let rate = match (unit, a.ty) {
            (None, _) | (_, Type::F64) => chip.scalar_rate,
            (Some(_), ty) => chip.matrix_rate * 2.0 / f64::from(ty.bytes()),
        };
        let loaded = |len: u32, tile: &crate::ir::Tile| {
            f64::from(len * tile.ty.bytes()) * f64::from(tile.scope == Scope::Shared)
        };
        let edge_bytes = loaded(rows, a) + loaded(columns, b);
        ProductCost {
            arithmetic: padded / rate,
            shared_bytes: edge_bytes * volume(&[warps, k]),
            registers: edge_bytes * f64::from(unit_k.max(4)) / f64::from(4 * gpu.warp),
            fit: unit.map(|_| volume(&product.shape) / padded),
        }
    };
    let splits = || (1..=warps).filter(|&row_warps| warps.is_multiple_of(row_warps));
    let costs = units
        .iter()
        .flat_map(|&unit| splits().map(move |split| cost(unit, split)));
    let time = |cost: &ProductCost| cost.arithmetic + cost.shared_bytes / SHARED_RATE;
    costs
        .min_by(|a, b| time(a).total_cmp(&time(b)))
        .expect("there is a way to split the warps")
}

pub(super) fn estimate(kernel: &Kernel, work: &Workload, gpu: &Gpu) -> Estimate {
    let (chip, warps) = (chip(gpu), kernel.threads.max(1).div_ceil(gpu.warp));
    let (threads, blocks) = (f64::from(warps * gpu.warp), work.blocks().max(1.0));
    let costs = Vec::from_iter(
        work.products
            .iter()
            .map(|it| (product_cost(kernel, it, gpu, warps), it.count)),
    );

    let (mut shared, mut registers, mut stages) = (0.0, BASE_REGISTERS, 1);
    for (id, tile) in kernel.tiles.iter() {
        let (bytes, buffers) = (
            volume(&tile.shape) * f64::from(tile.ty.bytes()),
            *work.buffers.get(&id).unwrap_or(&1),
        );
        let per_thread = (bytes / 4.0 / threads).ceil();
        match tile.scope {
            Scope::Fragment => registers += per_thread,
            Scope::Shared if gpu.async_copy => shared += bytes * f64::from(buffers),
            // The later stages wait in registers.
            Scope::Shared => {
                (shared, registers) = (
                    shared + bytes,
                    registers + per_thread * f64::from(buffers - 1),
                )
            }
        }
        stages = stages.max(buffers);
    }
    registers += costs
        .iter()
        .map(|(cost, _)| cost.registers.ceil())
        .fold(0.0, f64::max);
    let allowed = f64::from(gpu.thread_registers).min(f64::from(gpu.block_registers) / threads);
    let spilled = (registers - allowed).max(0.0);
    let limits = [
        (f64::from(gpu.shared_bytes) / shared, "shared memory"),
        (
            f64::from(gpu.block_registers) / (registers * threads),
            "registers",
        ),
        (CORE_THREADS / threads, "threads"),
        ((blocks / chip.cores).ceil(), "the size of the grid"),
    ];
    let (resident, limit) = limits
        .into_iter()
        .min_by(|a, b| a.0.floor().total_cmp(&b.0.floor()))
        .expect("there are limits");
    let resident = resident.floor().max(1.0);

    // The cycles for which one block keeps each part of a core busy.
    let total = |part: fn(&ProductCost) -> f64| {
        costs
            .iter()
            .map(|(cost, count)| part(cost) * count)
            .sum::<f64>()
    };
    let fetched = |run: f64| (run / SECTOR_BYTES).ceil() * SECTOR_BYTES / run.max(1.0);
    let traffic: f64 = work
        .transfers
        .iter()
        .map(|it| it.bytes * it.count * fetched(it.run_bytes))
        .sum();
    let spill_traffic = spilled * 8.0 * threads * work.steps.max(blocks);
    let supply = (resident * f64::from(warps) / BUSY_WARPS)
        .min(1.0)
        .powf(0.25);
    let parts = [
        (
            (total(|it| it.arithmetic) + work.element_ops / chip.scalar_rate) / supply,
            "arithmetic",
        ),
        (
            (total(|it| it.shared_bytes) + if shared > 0.0 { traffic } else { 0.0 }) / SHARED_RATE,
            "shared memory",
        ),
        ((traffic + spill_traffic) / CACHE_RATE, "the cache"),
    ];
    let (longest, mut bound) = parts
        .into_iter()
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .expect("there are parts");
    // The parts never overlap perfectly.
    let busy = (longest + 0.2 * (parts.iter().map(|part| part.0).sum::<f64>() - longest)) / blocks;

    // The cycles for which it waits, which the other blocks on its core can use.
    let loads = work.transfers.iter().filter(|it| !it.writes);
    let waits = loads
        .map(|it| it.count)
        .sum::<f64>()
        .min(work.steps.max(blocks))
        / blocks;
    let ahead = f64::from(stages - 1) * busy / waits.max(1.0);
    let stalls = waits * (LOAD_LATENCY - ahead).max(0.0)
        + (work.steps + work.reductions.0) / blocks * BARRIER;
    let alone = busy + stalls + BLOCK_START + LOAD_LATENCY;
    if alone > 1.2 * resident * busy {
        bound = "latency";
    }
    let (rounds, idle) = balance(blocks, chip.cores, "cores");
    let on_cores = rounds * (busy + 0.1 * stalls / resident).max(alone / resident);

    let footprint: f64 = work.tensor_bytes.iter().map(|(_, bytes)| bytes).sum();
    let missed = match footprint < chip.cache_mib * 1048576.0 {
        true => work.least_traffic(),
        false => work
            .traffic_past(resident * chip.cores)
            .max(work.least_traffic()),
    };
    let from_memory = missed / chip.memory_rate;
    if from_memory > on_cores {
        bound = "memory";
    }

    let mut reasons = vec![
        format!("limited by {bound}"),
        format!("about {registers:.0} registers"),
        format!("{resident} blocks on a core, as {limit} allows"),
    ];
    if spilled > 0.0 {
        reasons.push(format!("about {spilled:.0} registers spill"));
    }
    if shared > f64::from(gpu.shared_bytes) {
        reasons.push(format!("its tiles take {} of shared memory", kib(shared)));
    }
    match costs
        .iter()
        .map(|(cost, _)| cost.fit)
        .min_by(|a, b| a.unwrap_or(0.0).total_cmp(&b.unwrap_or(0.0)))
    {
        Some(None) => reasons.push("a product has no matrix instruction for its types".to_owned()),
        Some(Some(fit)) if fit < 0.99 => reasons.push(format!(
            "the tile fills {} of its matrix instructions",
            percent(fit)
        )),
        _ => {}
    }
    if missed > 1.5 * work.least_traffic() {
        let times = missed / work.least_traffic();
        reasons.push(format!(
            "in this block order the tensors are fetched {times:.1} times"
        ));
    }
    reasons.extend(idle);
    Estimate {
        cycles: on_cores.max(from_memory) + 0.1 * on_cores.min(from_memory),
        reasons,
    }
}
