//! Runs AArch64 code on another processor, under `qemu-aarch64`.

use std::fs::{self, File};
use std::process::Command;

use tempfile::TempDir;
use tile_build::tooling::toolchain::Toolchain;
use tile_compiler::target::Cpu;
use tile_compiler::{Target, Variant};

use crate::Result;
use crate::data::{self, Argument};

/// The levels that can be emulated here.
pub fn cpus() -> Vec<Cpu> {
    match std::env::consts::ARCH {
        "aarch64" => Vec::new(),
        _ => Cpu::levels("aarch64-unknown-linux-gnu"),
    }
}

/// A variant, linked into a program.
pub struct Emulated {
    folder: TempDir,
    scratch_bytes: u64,
}

fn output(command: &mut Command) -> Result<Vec<u8>> {
    let name = command.get_program().display().to_string();
    let output = command
        .output()
        .map_err(|error| format!("{name}: {error}"))?;
    match output.status.success() {
        true => Ok(output.stdout),
        false => Err(format!(
            "{name}: {}: {}",
            output.status,
            String::from_utf8_lossy(&output.stderr)
        )
        .into()),
    }
}

impl Emulated {
    pub fn new(toolchain: &Toolchain, target: &Target, variant: &Variant) -> Result<Self> {
        let (folder, object) = (
            tempfile::tempdir()?,
            toolchain.compile(&variant.llvm, target, "random")?.binary,
        );
        fs::write(folder.path().join("kernel.o"), object.unwrap_or_default())?;
        fs::write(folder.path().join("main.c"), include_str!("emulated.c"))?;
        let mut link = Command::new("aarch64-linux-gnu-gcc");
        link.arg(format!("-DENTRY={}", variant.symbol));
        output(
            link.args(["-static", "main.c", "kernel.o"])
                .current_dir(&folder),
        )?;
        Ok(Self {
            folder,
            scratch_bytes: variant.scratch_bytes,
        })
    }

    pub fn launch(&self, arguments: &mut [Argument], grid: [u64; 3]) -> Result<()> {
        let blocks = grid.iter().product();
        if blocks == 0 {
            return Ok(());
        }
        let (slots, mut arrays, mut slot) = (data::slots(arguments, grid), Vec::new(), 0);
        for argument in arguments {
            if let Argument::Tensor(array) = argument {
                let (rank, first) = (array.shape.len(), array.address().addr());
                arrays.push((slot, first, array.memory_mut()));
                slot += 2 * rank;
            }
            slot += 1;
        }
        let words =
            |words: &[u64]| Vec::from_iter(words.iter().flat_map(|word| word.to_le_bytes()));
        let mut input = [
            words(&[
                slots.len() as u64,
                self.scratch_bytes,
                blocks,
                arrays.len() as u64,
            ]),
            words(&slots),
        ]
        .concat();
        for (slot, first, bytes) in &arrays {
            input.extend(words(
                &[*slot, first - bytes.as_ptr().addr(), bytes.len()].map(|it| it as u64),
            ));
            input.extend_from_slice(bytes);
        }
        let path = self.folder.path().join("input");
        fs::write(&path, input)?;
        let results = output(
            Command::new("qemu-aarch64")
                .arg("a.out")
                .current_dir(&self.folder)
                .stdin(File::open(path)?),
        )?;
        let mut rest = &results[..];
        for (_, _, bytes) in arrays {
            bytes.copy_from_slice(
                rest.split_off(..bytes.len())
                    .ok_or("the program's output is cut short")?,
            );
        }
        Ok(())
    }
}
