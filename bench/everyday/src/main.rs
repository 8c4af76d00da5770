//! Times everyday kernels beside the plain Rust loops that they replace, and checks every result.
//!
//! Run it from this folder, where cargo finds the flags that build the loops for this processor.

mod common;
mod fields;
#[cfg(feature = "held-out")]
mod held_out;
mod race;

use std::process::ExitCode;

use race::{Bench, Outcome};
use tile_runtime::Device;

const USAGE: &str = "usage: everyday [THREADS] [DEVICE] [PART OF SET/KERNEL]";

type Set = (&'static str, fn(&mut Bench) -> Outcome);
const SETS: &[Set] = &[
    ("common", common::run),
    ("fields", fields::run),
    #[cfg(feature = "held-out")]
    ("held-out", held_out::run),
];

/// The widest vectors that the plain loops may use.
const PLAIN_VECTORS: Option<&str> = cfg_select! {
    target_feature = "avx512f" => Some("avx512"),
    target_feature = "avx2" => Some("avx2"),
    target_feature = "neon" => Some("neon"),
    _ => None,
};

fn run() -> Outcome {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let argument = |at: usize, default| arguments.get(at).map_or(default, String::as_str);
    let (Ok(threads @ 1..=1024), ..=3) = (argument(0, "1").parse(), arguments.len()) else {
        return Err(USAGE.into());
    };
    let (device, filter) = (Device::open(argument(1, "cpu"))?, argument(2, ""));
    let vectors = PLAIN_VECTORS
        .ok_or("the plain loops were built without AVX2: run cargo in bench/everyday")?;

    tile_runtime::set_cpu_threads(threads);
    // As with a launch, the calling thread takes a share and need not be woken.
    rayon::ThreadPoolBuilder::new()
        .num_threads(threads)
        .use_current_thread()
        .build_global()?;

    println!("# {device}, threads: {threads}, plain loops: {vectors}");
    println!("# {:28} {:>9} {:>9} speed", "", "tile, µs", "plain, µs");
    let mut matched = false;
    for &(set, run) in SETS {
        let mut bench = Bench::new(&device, set, filter);
        run(&mut bench)?;
        let speeds = bench.speeds;
        if let Some(lowest) = speeds.iter().copied().reduce(f64::min) {
            let mean = speeds.iter().map(|speed| speed.ln()).sum::<f64>() / speeds.len() as f64;
            let mean = mean.exp();
            println!("# {set}: geometric mean {mean:.2}, lowest {lowest:.2}");
            matched = true;
        }
    }
    if !matched {
        return Err(format!("no kernel's name contains {filter:?}").into());
    }
    Ok(())
}

fn main() -> ExitCode {
    match run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}
