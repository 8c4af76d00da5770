//! The CPU back end. A block is a task, a tile is a buffer that stays in cache, a `Parallel` loop is
//! a SIMD loop, and a product is a register kernel.

mod demand;
mod emit;
mod expand;
mod pack;
mod padding;
mod storage;
mod strips;

use crate::passes::{Native, Pipeline, expand_copies, interior, legalize, prove_bounds, simplify};
use crate::target::{Cpu, Isa};
use crate::{Error, Options, Variant};

/// The largest dimension or grid extent, which leaves index arithmetic room not to wrap.
const MAX_EXTENT: u64 = 1 << 48;
/// With fewer iterations than this, a loop's masks cost no more than testing for them.
const MIN_UNMASKED_ITERATIONS: u64 = 64;

pub(crate) fn compile(
    mut p: Pipeline,
    cpu: &Cpu,
    options: &Options,
) -> Result<Vec<Variant>, Error> {
    let modern = cpu.isa != Isa::Sse2;
    let native = Native {
        f16_casts: modern,
        fma: modern,
        rounding: modern,
        ..Native::default()
    };
    p.run("expand_copies", expand_copies)?;
    p.run("expand", expand::expand)?;
    let panelled = p.run("pack", pack::pack)?;
    p.run("legalize", |k| legalize(k, &native))?;
    p.run("interior", |k| {
        interior(k, MAX_EXTENT, MIN_UNMASKED_ITERATIONS)
    })?;
    p.run("simplify", simplify)?;
    p.run("prove_bounds", |k| prove_bounds(k, MAX_EXTENT))?;
    let scratch = storage::plan(&p.kernel, cpu.isa, &panelled)?;
    p.note(|k| scratch.describe(k));

    let (name, trace) = ("general", p.trace.unwrap_or_default());
    let symbol = format!("{}_{name}", options.symbol);
    let mut variant = Variant {
        name,
        symbol,
        trace,
        ..Variant::default()
    };
    emit::emit(&p.kernel, cpu.isa, native, &scratch, &mut variant);
    Ok(vec![variant])
}
