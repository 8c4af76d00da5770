//! Where tools are looked for.

use std::env::consts::EXE_SUFFIX;
use std::path::{Path, PathBuf};
use std::process::Command;

use super::Llvm;
use super::process::program;
use super::programs::{OLDEST_LLVM, Programs};
use crate::{Env, Error, files};

/// The folders of the Rust installation that builds the crate.
pub(super) struct Rust {
    sysroot: PathBuf,
    /// Where `rust-lld` and rustup's `llvm-tools` are.
    tools: PathBuf,
}

impl Rust {
    pub(super) fn find(env: &Env) -> Result<Self, Error> {
        let rustc = env.unwatched("RUSTC").cloned().unwrap_or("rustc".into());
        let output = Command::new(&rustc)
            .args(["--print=sysroot", "--print=host-tuple"])
            .output()
            .map_err(Error::io(rustc.as_ref()))?;
        let text = String::from_utf8_lossy(&output.stdout);
        let [sysroot, host] = text.lines().collect::<Vec<_>>()[..] else {
            let said = String::from_utf8_lossy(&output.stderr);
            return Err(Error::tool(rustc.display(), "`--print=sysroot`", said));
        };
        Ok(Self {
            sysroot: sysroot.into(),
            tools: [sysroot, "lib", "rustlib", host, "bin"].iter().collect(),
        })
    }
}

pub(super) fn llvm(env: &Env, rust: &Rust) -> Result<Llvm, Error> {
    if let Some(dir) = env.setting("TILE_LLVM") {
        return Programs::find(dir.as_ref(), "")
            .map(Llvm::Programs)
            .map_err(|reason| Error::setting("TILE_LLVM", reason));
    }
    if let Some(library) = shared_library(&rust.sysroot.join("lib")) {
        return Ok(Llvm::Library(library));
    }
    let own = (rust.tools.clone(), String::new());
    (std::iter::once(own).chain(on_path(env, "llc")))
        .find_map(|(dir, suffix)| Programs::find(&dir, &suffix).ok())
        .map(Llvm::Programs)
        .ok_or_else(|| Error::MissingTool {
            tool: "LLVM",
            remedy: format!(
                "run `rustup component add llvm-tools`\n\
                 note: this Rust has no shared LLVM, as on Windows, and on macOS before 1.98; without \
                 rustup, set TILE_LLVM to a folder with `opt` and `llc` from LLVM {OLDEST_LLVM} or later"
            ),
        })
}

/// The folders of `PATH` where an LLVM program may be, each with what follows its name there. Debian
/// adds the release, and its plain name may be for an older one, so the highest number comes first.
fn on_path(env: &Env, name: &str) -> impl Iterator<Item = (PathBuf, String)> + use<> {
    let (path, stem) = (env.search_path(), format!("{name}-"));
    let release = |file: &str| {
        file.strip_prefix(&stem)?
            .strip_suffix(EXE_SUFFIX)?
            .parse()
            .ok()
    };
    let mut numbered: Vec<(u32, PathBuf)> = (path.iter())
        .flat_map(|dir| file_names(dir).filter_map(|file| Some((release(&file)?, dir.clone()))))
        .collect();
    numbered.sort_by_key(|&(release, _)| std::cmp::Reverse(release));
    (numbered.into_iter().map(|(n, dir)| (dir, format!("-{n}"))))
        .chain(path.into_iter().map(|dir| (dir, String::new())))
}

fn file_names(dir: &Path) -> impl Iterator<Item = String> + use<> {
    (files::list(dir).into_iter()).filter_map(|path| Some(path.file_name()?.to_str()?.to_owned()))
}

fn shared_library(dir: &Path) -> Option<PathBuf> {
    // `libLLVM-22-rust-….so` beside it is a linker script.
    file_names(dir)
        .filter(|name| name.starts_with("libLLVM.so.") || name == "libLLVM.dylib")
        .max()
        .map(|name| dir.join(name))
}

pub(super) fn lld(env: &Env, rust: &Rust) -> Option<PathBuf> {
    program(&rust.tools, "rust-lld")
        .or_else(|| program(env.setting("TILE_LLVM")?.as_ref(), "ld.lld"))
        .or_else(|| {
            on_path(env, "ld.lld")
                .find_map(|(dir, suffix)| program(&dir, &format!("ld.lld{suffix}")))
        })
}

/// This user's folder for what `cargo tile setup` installs.
fn user_dir(env: &Env) -> Option<PathBuf> {
    let path = |name| env.unwatched(name).map(PathBuf::from);
    if let Some(dir) = env.setting("TILE_HOME") {
        return Some(dir.into());
    }
    let data = if cfg!(windows) {
        path("LOCALAPPDATA")
    } else if cfg!(target_os = "macos") {
        path("HOME").map(|home| home.join("Library/Application Support"))
    } else {
        path("XDG_DATA_HOME").or_else(|| path("HOME").map(|home| home.join(".local/share")))
    };
    data.map(|data| data.join("tile"))
}

/// Where `cargo tile setup` puts programs.
pub fn tools_dir(env: &Env) -> Option<PathBuf> {
    user_dir(env).map(|dir| dir.join("bin"))
}

/// Finds one of the CUDA toolkit's programs, such as `ptxas` or `nvdisasm`.
pub fn cuda_tool(env: &Env, name: &str) -> Option<PathBuf> {
    let toolkits = ["CUDA_HOME", "CUDA_PATH"].map(|name| env.setting(name));
    (tools_dir(env).into_iter())
        .chain((toolkits.into_iter().flatten()).map(|root| Path::new(root).join("bin")))
        .chain(env.search_path())
        .chain(["/usr/local/cuda/bin", "/opt/cuda/bin"].map(PathBuf::from))
        .find_map(|dir| program(&dir, name))
}
