//! `cargo tile export` and `cargo tile stubgen`: kernels for other languages, and back.

mod header;
mod signature;
mod stub;
mod wheel;

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::Args;

pub use stub::Stubgen;

use crate::cargo::{self, Cargo};
use crate::scaffold::write;
use crate::terminal;
use signature::Library;

/// Build a library's `pub` kernels as a shared library with a C header, callable through TVM FFI
#[derive(Args)]
pub struct Export {
    /// The folder to write to [default: target/tile-export]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Also write a Python wheel with typed stubs
    #[arg(long)]
    wheel: bool,
    #[command(flatten)]
    cargo: Cargo,
}

impl Export {
    pub fn run(mut self) -> Result<bool> {
        let selection = &mut self.cargo.selection;
        let metadata = selection.metadata()?;
        let member = selection.member(&metadata)?;
        let package = tile_build::tooling::package::Package::read(cargo::folder(member))?;
        let library = package.targets.iter().find(|target| target.kind == "lib");
        let name = &library
            .with_context(|| {
                format!(
                    "`{}` has no library; put its kernels in src/lib.rs",
                    member.name
                )
            })?
            .name;
        (selection.package, selection.workspace) = (vec![member.name.to_string()], false);
        selection
            .features
            .extend(cargo::runtime_name(member).map(|name| format!("{name}/ffi")));
        let target_dir =
            (selection.target_dir.clone()).unwrap_or(metadata.target_directory.clone().into());
        let out = self.out.take().unwrap_or(target_dir.join("tile-export"));
        fs::create_dir_all(&out).with_context(|| format!("cannot create {}", out.display()))?;

        let mut command = self.cargo.command("rustc")?;
        command.args(["--lib", "--crate-type=cdylib"]);
        let built = self.cargo.build_with(command, &rustc_flags(name))?;
        if !built.success {
            eprintln!(
                "note: if a symbol is \"already defined\", rename one of two `pub` kernels of that name"
            );
            return Ok(false);
        }
        let artifacts = built
            .artifacts
            .iter()
            .filter(|it| it.package_id == member.id);
        let file = (artifacts.flat_map(|artifact| &artifact.filenames))
            .find(|file| matches!(file.extension(), Some("so" | "dylib" | "dll")))
            .context("cargo made no shared library")?;
        let library = Library::read(file.as_ref())?;

        let file_name = file.file_name().unwrap_or_default();
        let copy = out.join(file_name);
        // A program may have the old one mapped, so it is replaced and not overwritten.
        let draft = tempfile::NamedTempFile::new_in(&out)?;
        fs::copy(file, &draft)?;
        draft
            .persist(&copy)
            .with_context(|| format!("cannot write {}", copy.display()))?;
        let header = out.join(format!("{name}.h"));
        write(&header, &header::header(&library))?;
        let mut written = vec![copy.clone(), header];
        let import_library = PathBuf::from(format!("{file}.lib"));
        if import_library.is_file() {
            written.push(out.join(format!("{file_name}.lib")));
            fs::copy(import_library, &written[2])?;
        }
        if self.wheel {
            ensure!(
                name.is_ascii(),
                "a wheel's name must be ASCII, and `{name}` is not"
            );
            written.push(wheel::write(&out, member, &library, &copy)?);
        }
        let names = Vec::from_iter(library.kernels.iter().map(|kernel| kernel.name.as_str()));
        terminal::status("Exported", names.join(", "));
        written
            .iter()
            .for_each(|path| terminal::print(path.display()));
        Ok(true)
    }
}

fn rustc_flags(name: &str) -> Vec<String> {
    let mut flags = vec!["--cfg=tile_export".to_owned()];
    if cfg!(target_os = "linux") {
        // The CPU's worker threads outlive any `dlclose`.
        flags.push(format!("-Clink-arg=-Wl,-z,nodelete,-soname,lib{name}.so"));
    } else if cfg!(target_os = "macos") {
        flags.push(format!(
            "-Clink-arg=-Wl,-install_name,@rpath/lib{name}.dylib"
        ));
    }
    flags
}
