//! What this machine can run.

use tile_compiler::target::Cpu;

/// This machine's instruction sets, best first.
pub fn cpus() -> Vec<Cpu> {
    let mut levels = Cpu::levels(&format!("{}-unknown-linux-gnu", std::env::consts::ARCH));
    levels.retain(|cpu| tile_runtime::Device::open(&format!("cpu:{}", cpu.isa.name())).is_ok());
    levels
}
