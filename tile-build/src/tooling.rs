//! All that `cargo tile` and tile's own tests may use of a build. It changes with any release.
//!
//! A tool takes a build's first steps, so that the two cannot disagree on what there is to build:
//!
//! | step | call | gives |
//! | --- | --- | --- |
//! | read | [`Request::new`] | the package, its settings and its tuning file |
//! | find | [`find_kernels`] | each kernel, from one reading of the sources |
//! | choose | [`Configs::of`], [`Planner`] | the configs that are built, and a ranking of the rest |
//! | lower | [`Declared::lower`] | tile IR |
//! | compile | `tile_compiler::compile`, then [`toolchain`] | machine code |
//! | all of them | [`run`] | what a build script would do |
//!
//! [`package`] and [`bundle`] read and write the files that builds and tools leave for each other.

pub use crate::env::Env;
pub use crate::files::read_text;
pub use crate::outcome::Outcome;
pub use crate::steps::Reuse;
pub use crate::steps::choose::planner::{PLANNED_CORES, Plan, Planner, Ranked, default_config};
pub use crate::steps::choose::{Configs, TunedConfig};
pub use crate::steps::find::{Declared, Found, Views, kernels as find_kernels};
pub use crate::steps::read::Request;
pub use crate::steps::write::descriptor::pretty;

/// Architectures as users name them.
pub mod arch {
    pub use crate::arch::*;
}

/// A kernel's images with their manifest.
pub mod bundle {
    pub use crate::bundle::*;
}

/// A package's manifest and tuning file.
pub mod package {
    pub use crate::package::*;
}

/// LLVM, `ptxas` and `lld`.
pub mod toolchain {
    pub use crate::toolchain::*;
}

/// Builds as if cargo had given this environment, and prints nothing for it.
pub fn run(env: &Env, reuse: Reuse) -> Result<Outcome, crate::Error> {
    crate::steps::run(&Default::default(), env, reuse)
}
