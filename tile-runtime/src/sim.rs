//! The `sim:ARCH` devices, which run GPU code in a simulator and check it.
//!
//! A race or a bad access is an [`Error::Fault`] with the kernel's source line. What a launch did is
//! in [`Device::last_simulation`](crate::Device::last_simulation).

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use tile_sim::Launch;
pub use tile_sim::{Events, FaultKind};

use crate::gpu::Abilities;
use crate::{Error, settings};

/// What one launch did, counted. None of this is a time.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Simulation {
    /// The kernel's name.
    pub kernel: &'static str,
    /// The architecture that its code was built for.
    pub arch: &'static str,
    /// The variant that ran, such as `aligned`.
    pub variant: &'static str,
    /// All of its events.
    pub total: Events,
    /// The events that can be put down to a file and line of the kernel's source.
    pub by_line: BTreeMap<(&'static str, u32), Events>,
}

pub(crate) struct Simulator {
    arch: String,
    shared_bytes: u32,
    pub step_limit: u64,
    pub sanitize: bool,
    last: Mutex<Option<Simulation>>,
}

impl Simulator {
    pub fn open(name: &str, arch: &str) -> Result<Self, Error> {
        let shared_bytes = tile_sim::shared_bytes(arch)
            .map_err(|error| Error::unavailable(name, error.message))?;
        let positive = |text: &str| text.parse().ok().filter(|&limit| limit > 0);
        let step_limit =
            settings::parsed("TILE_SIM_STEP_LIMIT", "a positive whole number", positive)?;
        let flag = |text: &str| matches!(text, "0" | "1").then(|| text == "1");
        Ok(Self {
            arch: arch.into(),
            shared_bytes,
            step_limit: step_limit.unwrap_or(Launch::DEFAULT_STEP_LIMIT),
            sanitize: settings::parsed("TILE_SIM_SANITIZE", "0 or 1", flag)?.unwrap_or(true),
            last: Mutex::default(),
        })
    }

    pub fn arch(&self) -> &str {
        &self.arch
    }

    pub fn abilities(&self) -> Abilities<'_> {
        Abilities {
            arch: &self.arch,
            shared_bytes: self.shared_bytes,
            cuda: None,
        }
    }

    pub fn last(&self) -> MutexGuard<'_, Option<Simulation>> {
        self.last.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
