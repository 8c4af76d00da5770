//! Prints the processor time that each heavy kernel takes to build, as a multiple of a GEMM's.
//!
//! Arguments name the architectures. It reads `/proc`, and so needs Linux.

use gpu_tests::{GEMM, Kernel, heavy_kernels};

/// The clock ticks that this process and its finished children have used.
fn ticks() -> f64 {
    let stat = std::fs::read_to_string("/proc/self/stat").expect("this is Linux");
    let times = stat.rsplit(") ").next().unwrap_or_default().split(' ');
    times.skip(11).take(4).flat_map(str::parse::<f64>).sum()
}

fn time(source: &str, arch: &str) -> f64 {
    let start = ticks();
    Kernel::compile(source, arch).binaries().for_each(drop);
    ticks() - start
}

fn main() {
    let archs = Vec::from_iter(std::env::args().skip(1));
    println!("| kernel | {} |", archs.join(" | "));
    println!("| --- |{}", " --- |".repeat(archs.len()));
    let median = |arch: &String| {
        let mut times = [(); 3].map(|()| time(GEMM, arch));
        times.sort_by(f64::total_cmp);
        times[1]
    };
    let gemms = Vec::from_iter(archs.iter().map(median));
    for (name, source) in heavy_kernels() {
        let ratios = (archs.iter().zip(&gemms))
            .map(|(arch, gemm)| format!(" {:.1} |", time(&source, arch) / gemm));
        println!("| {name} |{}", String::from_iter(ratios));
    }
}
