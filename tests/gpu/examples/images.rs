//! Writes the binaries that are compared with the peers' into the folder given, as
//! `KERNEL-SHAPES-ARCH.bin`.

use gpu_tests::{ATTENTION, GEMM, Kernel, PEER_SHAPES};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let folder = std::path::PathBuf::from(std::env::args_os().nth(1).ok_or("give a folder")?);
    for (name, source) in [("gemm", GEMM), ("attention", ATTENTION)] {
        for (shapes, constants) in [("constant", PEER_SHAPES), ("dynamic", "")] {
            for arch in ["sm_80", "sm_90", "gfx942", "gfx1100"] {
                let (binary, _) = Kernel::compile(&format!("{constants}{source}"), arch).assemble();
                std::fs::write(folder.join(format!("{name}-{shapes}-{arch}.bin")), binary)?;
            }
        }
    }
    Ok(())
}
