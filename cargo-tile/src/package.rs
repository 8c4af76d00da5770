//! `cargo tile package`.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, bail};
use clap::Args;
use tile_build::tooling::arch;
use tile_build::tooling::bundle::{self, Bundle, sha256};
use tile_build::tooling::package::PREBUILT_DIR;

use crate::audit::{self, Demands, SOURCE_LIST, packaged_name};
use crate::cargo::{self, Cargo, Kernels};
use crate::terminal;

/// Make an audited .crate that carries its images, so that its users need no `ptxas`
///
/// The images go in the package's `tile-prebuilt` folder, where `cargo publish` finds them too.
#[derive(Args)]
pub struct Package {
    /// Package NVIDIA kernels even if there is no `ptxas` to make cubins of them
    #[arg(long)]
    allow_ptx: bool,
    /// Do not have cargo build the packaged crate
    #[arg(long)]
    no_verify: bool,
    #[command(flatten)]
    demands: Demands,
    #[command(flatten)]
    cargo: Cargo,
}

impl Package {
    pub fn run(mut self) -> Result<bool> {
        let metadata = self.cargo.selection.metadata()?;
        let member = self.cargo.selection.member(&metadata)?;
        self.cargo.selection.package = vec![member.name.to_string()];
        self.cargo.selection.workspace = false;
        let mut check = self.cargo.command("check")?;
        check.env("TILE_PREBUILT", "ignore");
        let built = self.cargo.build(check)?;
        if !built.success {
            return Ok(false);
        }
        let kernels = built.of(member)?;
        let units = kernels.bundles.iter().flat_map(|bundle| &bundle.units);
        let mut nvidia = units.filter(|unit| arch::family(&unit.arch) == "nvidia");
        let bare = nvidia.find(|unit| unit.variants.iter().any(|variant| variant.usage.is_none()));
        if let Some(unit) = bare.filter(|_| !self.allow_ptx) {
            bail!(
                "there are no cubins for {}; run `cargo tile setup`, or pass --allow-ptx",
                unit.arch
            );
        }
        write_prebuilt(cargo::folder(member), kernels)?;

        let mut package = self.cargo.selection.command("package");
        // The images are new, and so not committed.
        package
            .arg("--allow-dirty")
            .args(self.no_verify.then_some("--no-verify"));
        if !package.status().context("cannot run cargo")?.success() {
            return Ok(false);
        }
        let target_dir = self.cargo.selection.target_dir.clone();
        let path = (target_dir.unwrap_or(metadata.target_directory.clone().into()))
            .join(format!("package/{}-{}.crate", member.name, member.version));
        let mut subject = audit::Subject::read(&path)?;
        if subject.bundles.len() != kernels.bundles.len() {
            subject.error(format!(
                "the images are left out of the package\nhelp: add \"{PREBUILT_DIR}\" to `include` in \
                 Cargo.toml, or take it out of `exclude` and .gitignore"
            ));
        }
        let passed = self.demands.judge(vec![subject], None)?;
        if passed {
            terminal::status("Packaged", path.display());
        } else {
            // What has failed its audit must not be mistaken for a release.
            fs::remove_file(&path)?;
        }
        Ok(passed)
    }
}

/// Replaces the package's prebuilt images, and lists the files that they were made from.
fn write_prebuilt(package: &Path, kernels: &Kernels) -> Result<()> {
    let dir = package.join(PREBUILT_DIR);
    let context = || format!("cannot write to {}", dir.display());
    fs::create_dir_all(&dir).with_context(context)?;
    for entry in fs::read_dir(&dir)? {
        let path = entry?.path();
        if path.extension().is_some_and(|end| end == bundle::EXTENSION) {
            fs::remove_file(path).with_context(context)?;
        }
    }
    for bundle in &kernels.bundles {
        fs::write(dir.join(file_name(bundle)), bundle.encode().bytes).with_context(context)?;
    }
    let mut list = String::new();
    for source in &kernels.sources {
        let name = packaged_name(source, package).with_context(|| {
            format!(
                "{} lies outside the package, so no .crate can hold it",
                source.display()
            )
        })?;
        list += &format!("{}  {name}\n", sha256(&fs::read(source)?));
    }
    fs::write(dir.join(SOURCE_LIST), list).with_context(context)
}

fn file_name(bundle: &Bundle) -> String {
    let keys = String::from_iter(bundle.units.iter().map(|unit| unit.key.as_str()));
    let hash = sha256(format!("{} {keys}", bundle.kernel).as_bytes());
    let name = bundle.name().replace(|c: char| !c.is_ascii(), "_");
    format!("{name}-{}.{}", &hash[..8], bundle::EXTENSION)
}
