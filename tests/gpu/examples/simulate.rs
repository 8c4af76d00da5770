//! Prints the seconds in which the simulator loads and runs a 256³ GEMM, for each kind of GPU.

use std::time::Instant;

use gpu_tests::{Array, GEMM, Kernel};

fn main() -> Result<(), tile_sim::Fault> {
    let [a, b, c] = [1, 2, 3].map(|seed| Array::small(&[256, 256], seed));
    for arch in ["sm_80", "sm_90", "gfx942", "gfx1100"] {
        let mut start = Instant::now();
        Kernel::compile(GEMM, arch).run_edited([2, 2], &[&a, &b, &c], |compiled| {
            start = Instant::now();
            compiled.to_owned()
        })?;
        println!("{arch} {:.2}", start.elapsed().as_secs_f64());
    }
    Ok(())
}
