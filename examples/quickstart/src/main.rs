//! Multiplies two matrices, checks the result, and prints the speed and the images on board.
//!
//! `TILE_DEVICE` chooses the device, and the one argument is the size of the matrices.

use std::collections::BTreeMap;
use std::error::Error;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use quickstart::{matmul, matmul_info};
use tile_runtime::Device;

fn main() -> ExitCode {
    let Err(error) = run() else {
        return ExitCode::SUCCESS;
    };
    eprintln!("error: {error}");
    ExitCode::FAILURE
}

fn run() -> Result<(), Box<dyn Error>> {
    let size = std::env::args().nth(1).unwrap_or("1024".into());
    let Ok(n @ 1..=16384) = size.parse::<usize>() else {
        return Err(format!("`{size}` is not a size from 1 to 16384").into());
    };
    let device = Device::best()?;
    println!("device: {device} ({})", device.description());

    // Small integers, whose sums are exact in any order.
    let matrix = |period| Vec::from_iter((0..n * n).map(|at| (at % period) as f32 - 5.0));
    let (left, right) = (matrix(11), matrix(13));
    let a = device.upload(&left, [n, n])?;
    let b = device.upload(&right, [n, n])?;
    let mut c = device.zeros::<f32>([n, n])?;

    let (mut best, started) = (Duration::MAX, Instant::now());
    while started.elapsed() < Duration::from_millis(500) {
        let start = Instant::now();
        matmul(&a, &b, &mut c)?;
        device.synchronize()?;
        best = best.min(start.elapsed());
    }
    check(&left, &right, &c.to_vec()?, n)?;
    println!("matmul: {n} x {n} x {n} in f32 is correct");
    // A simulator's time says nothing about the GPU that it stands for.
    if !device.to_string().starts_with("sim:") {
        let gflops = 2.0 * (n as f64).powi(3) / best.as_secs_f64() / 1e9;
        println!("speed:  {best:.2?}, {gflops:.1} GFLOP/s");
    }

    println!("images of matmul:");
    let mut sizes = BTreeMap::new();
    for image in matmul_info().images() {
        let (count, bytes) = sizes
            .entry((image.arch, image.format.to_string()))
            .or_insert((0, 0));
        (*count, *bytes) = (*count + 1, *bytes + image.bytes);
    }
    for ((arch, format), (count, bytes)) in sizes {
        println!(
            "  {arch:8} {count} x {format:6} {:6.1} KiB",
            bytes as f64 / 1024.0
        );
    }
    Ok(())
}

/// Compares every element with a plain loop's.
fn check(a: &[f32], b: &[f32], c: &[f32], n: usize) -> Result<(), String> {
    for (i, (a_row, c_row)) in a.chunks(n).zip(c.chunks(n)).enumerate() {
        let mut want = vec![0.0; n];
        for (a, b_row) in a_row.iter().zip(b.chunks(n)) {
            want.iter_mut()
                .zip(b_row)
                .for_each(|(sum, b)| *sum += a * b);
        }
        if let Some(j) = (0..n).find(|&j| c_row[j] != want[j]) {
            return Err(format!("c[{i}, {j}] is {}, not {}", c_row[j], want[j]));
        }
    }
    Ok(())
}
