//! Parsed code and its kernels.

use std::fmt;

use crate::arch::{Arch, Family};
use crate::program::{Param, Program};
use crate::{Counts, Fault, Launch, LoadError, exec, llvm, ptx};

/// Parsed code, ready to launch from any thread.
#[derive(Debug)]
pub struct Module {
    entries: Vec<Entry>,
}

impl Module {
    /// Parses PTX if `arch` is like `sm_80`, and LLVM IR if it is like `gfx942`.
    pub fn parse(text: &str, arch: &str) -> Result<Self, LoadError> {
        let arch = Arch::named(arch)?;
        let programs = match arch.family {
            Family::Nvidia(_) => ptx::parse(text, arch)?,
            _ => llvm::parse(text, arch)?,
        };
        let entries = programs
            .into_iter()
            .map(|program| Entry { program })
            .collect();
        Ok(Self { entries })
    }

    /// The kernels, in the order of the text.
    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }

    /// The kernel with this symbol.
    pub fn entry(&self, name: &str) -> Option<&Entry> {
        self.entries.iter().find(|entry| entry.name() == name)
    }
}

/// A kernel.
pub struct Entry {
    program: Program,
}

impl Entry {
    /// Its symbol.
    pub fn name(&self) -> &str {
        &self.program.name
    }

    /// Its parameters, as the code declares them.
    pub fn params(&self) -> &[Param] {
        &self.program.params
    }

    /// The shared memory that the code declares with a size.
    pub fn static_shared_bytes(&self) -> u32 {
        self.program.static_shared_bytes
    }

    /// The largest block that the code allows.
    pub fn max_threads(&self) -> u32 {
        *self.program.threads.end()
    }

    /// Runs every block, and stops at the first fault.
    pub fn launch(&self, launch: &Launch<'_>) -> Result<Counts, Fault> {
        exec::run(&self.program, launch).map_err(|fault| *fault)
    }
}

impl fmt::Debug for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Entry")
            .field("name", &self.name())
            .finish_non_exhaustive()
    }
}
