//! `cargo tile audit`: what an artifact will run on, learnt without running it.

mod coverage;
mod program;
mod report;
mod source_crate;

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use clap::Args;
use tile_build::tooling::bundle::Bundle;
use tile_build::tooling::package::{Package, Policy, parse_size};

pub use program::Needs;
pub use source_crate::{SOURCE_LIST, packaged_name};

use crate::build::{self, Targets};
use crate::cargo::{self, Built, Cargo};
use crate::terminal;
use report::Report;

/// Show which architectures an artifact serves, and check it against a policy
///
/// It exits with 1 if the artifact falls short, and with 2 if it cannot be read.
#[derive(Args)]
pub struct Audit {
    /// An executable, a shared or static library, or a .crate [default: build the package]
    file: Option<PathBuf>,
    /// Write the images to this folder
    #[arg(long, value_name = "DIR")]
    extract: Option<PathBuf>,
    #[command(flatten)]
    demands: Demands,
    #[command(flatten)]
    cargo: Cargo,
    #[command(flatten)]
    targets: Targets,
}

/// The policy's flags, each of which replaces its key in `[package.metadata.tile.audit]`.
#[derive(Args)]
pub struct Demands {
    /// The architectures on which every kernel must run
    #[arg(long, value_name = "LIST")]
    require: Vec<String>,
    /// Do not count PTX, which a driver must compile first
    #[arg(long)]
    native: bool,
    /// The most that the images may weigh, such as `4MiB`
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    max_size: Option<u64>,
    /// Fail on warnings too
    #[arg(long)]
    deny_warnings: bool,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
}

/// An artifact, and what reading it has shown.
#[derive(Default)]
pub struct Subject {
    name: String,
    kind: &'static str,
    pub bundles: Vec<Bundle>,
    /// The newest version of glibc whose symbols it needs.
    glibc: Option<String>,
    /// The policy of its package, if that is known.
    policy: Policy,
    findings: Vec<Finding>,
}

/// Something wrong with an artifact, and on further lines its remedy.
struct Finding {
    is_error: bool,
    message: String,
}

impl Subject {
    /// Reads a file of any of the kinds that can be audited.
    pub fn read(path: &Path) -> Result<Self> {
        let name = path.display().to_string();
        // A pipe or a device might never end.
        if !fs::metadata(path)
            .with_context(|| format!("cannot read {name}"))?
            .is_file()
        {
            bail!("{name} is not a file");
        }
        let bytes = fs::read(path).with_context(|| format!("cannot read {name}"))?;
        let mut subject = Self {
            name: name.clone(),
            ..Self::default()
        };
        match bytes[..] {
            [0x1f, 0x8b, ..] => source_crate::read(&bytes, &mut subject),
            _ => program::read(&bytes, &mut subject),
        }
        .context(name)?;
        Ok(subject)
    }

    pub fn error(&mut self, message: String) {
        self.findings.push(Finding {
            is_error: true,
            message,
        });
    }

    fn warn(&mut self, message: String) {
        self.findings.push(Finding {
            is_error: false,
            message,
        });
    }
}

impl Audit {
    pub fn run(self) -> Result<bool> {
        self.demands.policy(Policy::default())?;
        let subjects = match &self.file {
            Some(file) => vec![self.file_subject(file)?],
            None => {
                let mut command = self.cargo.command("build")?;
                command.args(self.targets.arguments());
                let built = self.cargo.build(command)?;
                if !built.success {
                    return Ok(false);
                }
                self.built_subjects(&built)?
            }
        };
        self.demands.judge(subjects, self.extract.as_deref())
    }

    /// A .crate brings its own policy. Another file takes that of the package around us, if its
    /// kernels are that package's, or of the one that the options name.
    fn file_subject(&self, file: &Path) -> Result<Subject> {
        let mut subject = Subject::read(file)?;
        if subject.bundles.is_empty() {
            bail!(
                "{}: it holds no tile kernels; the linker drops those that a program never calls",
                subject.name
            );
        }
        let selection = &self.cargo.selection;
        if selection.manifest_path.is_some() || !selection.package.is_empty() {
            subject.policy = policy_of(selection.member(&selection.metadata()?)?)?;
        } else if subject.kind != source_crate::KIND
            && let Ok(metadata) = selection.metadata()
            && let Ok(member) = selection.member(&metadata)
            && (subject.bundles.iter()).any(|b| b.package.split(' ').next() == Some(&member.name))
        {
            subject.policy = policy_of(member)?;
        }
        Ok(subject)
    }

    /// Each program and linkable library that holds kernels. A package with none stands for itself.
    fn built_subjects(&self, built: &Built) -> Result<Vec<Subject>> {
        let metadata = self.cargo.selection.metadata()?;
        let mut subjects = Vec::new();
        for member in self.cargo.selection.members(&metadata)? {
            let artifacts = (built.artifacts.iter()).filter(|artifact| {
                artifact.package_id == member.id && !artifact.target.is_custom_build()
            });
            let files = artifacts.flat_map(|artifact| {
                let is_final = |file: &&cargo_metadata::camino::Utf8PathBuf| {
                    artifact.executable.as_ref() == Some(file)
                        || matches!(file.extension(), Some("so" | "dylib" | "dll" | "a"))
                };
                artifact.filenames.iter().filter(is_final)
            });
            let mut own = files
                .map(|file| Subject::read(file.as_ref()))
                .collect::<Result<Vec<_>>>()?;
            own.retain(|subject| !subject.bundles.is_empty());
            let kernels = built.of(member).ok();
            let has_library = member
                .targets
                .iter()
                .any(|target| target.is_lib() || target.is_rlib());
            if let Some(kernels) = kernels.filter(|_| has_library || own.is_empty()) {
                own.push(Subject {
                    name: format!("{} {}", member.name, member.version),
                    kind: "package",
                    bundles: kernels.bundles.iter().map(Bundle::embedded).collect(),
                    ..Subject::default()
                });
            }
            if let (Some(last), Some(kernels)) = (own.last_mut(), kernels) {
                self.check_listing(member, &kernels.sources, last);
            }
            for subject in &mut own {
                subject.policy = policy_of(member)?;
            }
            subjects.extend(own);
        }
        if subjects.is_empty() {
            bail!("the build holds no tile kernels");
        }
        Ok(subjects)
    }

    /// Names the files that the kernels need and that `cargo package` would leave out.
    fn check_listing(
        &self,
        member: &cargo_metadata::Package,
        sources: &[PathBuf],
        subject: &mut Subject,
    ) {
        let mut selection = self.cargo.selection.clone();
        (selection.package, selection.workspace) = (vec![member.name.to_string()], false);
        let mut list = selection.command("package");
        let listing = list.args(["--list", "--allow-dirty"]).output();
        let Some(listing) = listing.ok().filter(|output| output.status.success()) else {
            return subject.warn(
                "`cargo package --list` fails, so the package's files were not checked".into(),
            );
        };
        let listed = String::from_utf8_lossy(&listing.stdout).replace('\\', "/");
        // It matters less for a package that is never published.
        let is_error = member
            .publish
            .as_ref()
            .is_none_or(|registries| !registries.is_empty());
        for source in sources {
            let name = packaged_name(source, cargo::folder(member));
            if !listed.lines().any(|line| Some(line) == name.as_deref()) {
                let message = source_crate::left_out(&name.unwrap_or(source.display().to_string()));
                subject.findings.push(Finding { is_error, message });
            }
        }
    }
}

fn policy_of(member: &cargo_metadata::Package) -> Result<Policy> {
    Ok(Package::read(cargo::folder(member))?.settings.audit)
}

impl Demands {
    /// `policy` with the flags laid over it.
    fn policy(&self, mut policy: Policy) -> Result<Policy> {
        if !self.require.is_empty() {
            policy.require = cargo::architectures("--require", &self.require)?;
        }
        policy.native |= self.native;
        policy.max_size = self.max_size.or(policy.max_size);
        Ok(policy)
    }

    /// Checks each subject and prints the reports. It says whether all passed.
    pub fn judge(&self, subjects: Vec<Subject>, extract: Option<&Path>) -> Result<bool> {
        if let Some(dir) = extract {
            let mut bundles = Vec::from_iter(subjects.iter().flat_map(|subject| &subject.bundles));
            bundles.sort_by_key(|bundle| &bundle.kernel);
            bundles.dedup();
            let count = build::write_files(dir, &build::image_files(&bundles))?;
            terminal::status("Extracted", format!("{count} images to {}", dir.display()));
        }
        let mut reports = Vec::new();
        for mut subject in subjects {
            subject.policy = self.policy(subject.policy)?;
            reports.push(Report::of(subject));
        }
        let passed = reports
            .iter()
            .all(|report| report.passes(self.deny_warnings));
        if self.json {
            let artifacts = Vec::from_iter(reports.iter().map(Report::json));
            terminal::print(
                serde_json::json!({ "version": 1, "passed": passed, "artifacts": artifacts }),
            );
        } else {
            reports
                .iter()
                .for_each(|report| terminal::print(report.text()));
            terminal::print(if passed {
                "audit passed"
            } else {
                "audit FAILED"
            });
        }
        Ok(passed)
    }
}
