//! Runs cargo, and collects what `tile-build` left behind.

use std::ffi::OsString;
use std::fs;
use std::io::{BufRead, BufReader, IsTerminal};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail};
use cargo_metadata::{Artifact, Message, Metadata, MetadataCommand, Package, PackageId};
use clap::Args;
use tile_build::tooling::bundle::{self, Bundle};

use crate::progress::Progress;
use crate::terminal;

/// The options that say which packages are meant, and how cargo may fetch and build them.
#[derive(Args, Clone, Default)]
#[command(next_help_heading = "Cargo options")]
pub struct Selection {
    /// The package to work on
    #[arg(short, long, value_name = "SPEC")]
    pub package: Vec<String>,
    /// Work on every package in the workspace
    #[arg(long)]
    pub workspace: bool,
    /// The path to Cargo.toml
    #[arg(long, value_name = "PATH")]
    pub manifest_path: Option<PathBuf>,
    /// The features to turn on, apart by commas or spaces
    #[arg(short = 'F', long)]
    pub features: Vec<String>,
    /// Turn on every feature
    #[arg(long)]
    pub all_features: bool,
    /// Do not turn on the `default` feature
    #[arg(long)]
    pub no_default_features: bool,
    /// The platform to build for
    #[arg(long, value_name = "TRIPLE")]
    pub target: Option<String>,
    /// The folder for all that is built
    #[arg(long, value_name = "DIR")]
    pub target_dir: Option<PathBuf>,
    /// The most jobs at once, kernels included
    #[arg(short, long, value_name = "N", allow_negative_numbers = true)]
    pub jobs: Option<String>,
    /// Fail if Cargo.lock would change
    #[arg(long)]
    pub locked: bool,
    /// Do not use the network
    #[arg(long)]
    pub offline: bool,
    /// Both --locked and --offline
    #[arg(long)]
    pub frozen: bool,
    /// Override a value of cargo's configuration
    #[arg(long, value_name = "KEY=VALUE|PATH")]
    pub config: Vec<OsString>,
    /// Print no progress
    #[arg(short, long)]
    pub quiet: bool,
    /// Have cargo say more
    #[arg(short, long, action = clap::ArgAction::Count)]
    pub verbose: u8,
}

/// The options of every command that compiles.
#[derive(Args, Clone, Default)]
pub struct Cargo {
    /// The architectures to build, such as `cpu,sm_80,gfx942` [default: those in Cargo.toml]
    #[arg(long, value_name = "LIST")]
    pub arch: Vec<String>,
    #[command(flatten)]
    pub selection: Selection,
    /// Build with the release profile
    #[arg(short, long, conflicts_with = "profile")]
    pub release: bool,
    /// Build with this profile
    #[arg(long, value_name = "NAME")]
    pub profile: Option<String>,
}

/// What one run of cargo built.
#[derive(Default)]
pub struct Built {
    /// Whether it succeeded. If not, it has said why.
    pub success: bool,
    pub artifacts: Vec<Artifact>,
    /// Each package whose build script called tile.
    pub packages: Vec<Kernels>,
}

/// One package's kernels.
pub struct Kernels {
    pub package: PackageId,
    pub bundles: Vec<Bundle>,
    /// The files that they were made from.
    pub sources: Vec<PathBuf>,
}

/// The cargo that started us, or else the one on `PATH`.
pub fn program() -> Command {
    Command::new(std::env::var_os("CARGO").unwrap_or("cargo".into()))
}

/// Reads the values of a flag that takes lists of architectures.
pub fn architectures(flag: &str, lists: &[String]) -> Result<Vec<&'static str>> {
    match lists {
        [] => Ok(Vec::new()),
        _ => tile_build::tooling::arch::parse_list(&lists.join(","))
            .or_else(|why| bail!("{flag}: {why}")),
    }
}

impl Selection {
    /// `cargo SUBCOMMAND` with these options.
    pub fn command(&self, subcommand: &str) -> Command {
        let mut command = program();
        command.arg(subcommand);
        let mut option = |flag: &str, value: &dyn AsRef<std::ffi::OsStr>| {
            // One word, so that a value that starts with a dash stays a value.
            command.arg(OsString::from_iter([
                flag.as_ref(),
                "=".as_ref(),
                value.as_ref(),
            ]));
        };
        self.package
            .iter()
            .for_each(|spec| option("--package", spec));
        self.manifest_path
            .iter()
            .for_each(|path| option("--manifest-path", path));
        self.features
            .iter()
            .for_each(|list| option("--features", list));
        self.target
            .iter()
            .for_each(|triple| option("--target", triple));
        self.target_dir
            .iter()
            .for_each(|dir| option("--target-dir", dir));
        self.jobs.iter().for_each(|jobs| option("--jobs", jobs));
        self.config
            .iter()
            .for_each(|value| option("--config", value));
        let switches = [
            ("--workspace", self.workspace),
            ("--all-features", self.all_features),
            ("--no-default-features", self.no_default_features),
            ("--locked", self.locked),
            ("--offline", self.offline),
            ("--frozen", self.frozen),
            ("--quiet", self.quiet),
        ];
        command.args(switches.iter().filter(|(_, on)| *on).map(|(flag, _)| flag));
        command.args((0..self.verbose).map(|_| "--verbose"));
        command
    }

    /// The workspace, without its dependencies.
    pub fn metadata(&self) -> Result<Metadata> {
        let mut command = MetadataCommand::new();
        if let Some(path) = &self.manifest_path {
            command.manifest_path(path);
        }
        match command.no_deps().exec() {
            Err(cargo_metadata::Error::CargoMetadata { stderr }) => {
                bail!("{}", stderr.trim().trim_start_matches("error: "))
            }
            metadata => Ok(metadata?),
        }
    }

    /// The selected members of the workspace that depend on `tile-runtime`.
    pub fn members<'a>(&self, metadata: &'a Metadata) -> Result<Vec<&'a Package>> {
        let mut members = match self.workspace || !self.package.is_empty() {
            true => metadata.workspace_packages(),
            false => metadata.workspace_default_packages(),
        };
        let named = |spec: &String, member: &Package| spec.split('@').next() == Some(&member.name);
        if let Some(spec) = (self.package.iter()).find(|s| !members.iter().any(|m| named(s, m))) {
            bail!("the workspace has no package `{spec}`");
        }
        if !self.workspace && !self.package.is_empty() {
            members.retain(|member| self.package.iter().any(|spec| named(spec, member)));
        }
        members.retain(|member| runtime_name(member).is_some());
        if members.is_empty() {
            bail!("no selected package depends on tile-runtime; `cargo tile init` sets one up");
        }
        Ok(members)
    }

    /// The one selected package, for a command that can work on no more.
    pub fn member<'a>(&self, metadata: &'a Metadata) -> Result<&'a Package> {
        match self.members(metadata)?[..] {
            [member] => Ok(member),
            ref many => {
                let names = Vec::from_iter(many.iter().map(|member| member.name.as_str()));
                bail!("choose one package with -p: {}", names.join(", "))
            }
        }
    }
}

/// What a package's manifest calls its `tile-runtime` dependency.
pub fn runtime_name(package: &Package) -> Option<&str> {
    let runtime = package
        .dependencies
        .iter()
        .find(|d| d.name == "tile-runtime")?;
    Some(runtime.rename.as_deref().unwrap_or(&runtime.name))
}

/// The folder of a package's manifest.
pub fn folder(package: &Package) -> &Path {
    let manifest = package.manifest_path.as_std_path();
    manifest.parent().unwrap_or(manifest)
}

impl Cargo {
    /// `cargo SUBCOMMAND` with these options.
    pub fn command(&self, subcommand: &str) -> Result<Command> {
        let mut command = self.selection.command(subcommand);
        command.args(self.release.then_some("--release"));
        command.args(self.profile.iter().map(|name| format!("--profile={name}")));
        if !self.arch.is_empty() {
            command.env("TILE_ARCH", architectures("--arch", &self.arch)?.join(","));
        }
        Ok(command)
    }

    /// Runs a command that builds, showing cargo's progress and diagnostics.
    pub fn build(&self, command: Command) -> Result<Built> {
        self.build_with(command, &[])
    }

    /// The same for `cargo rustc`, with flags for the last crate.
    pub fn build_with(&self, command: Command, flags: &[String]) -> Result<Built> {
        self.build_as(command, "json-render-diagnostics", false, flags)
    }

    /// The same with a message format of the user's. With `echo`, cargo's messages are printed too,
    /// but for the last, which says that the build has finished.
    pub fn build_as(
        &self,
        mut command: Command,
        format: &str,
        echo: bool,
        flags: &[String],
    ) -> Result<Built> {
        command.arg(format!("--message-format={format}"));
        let unset = |name| std::env::var_os(name).is_none();
        if std::io::stderr().is_terminal() && unset("CARGO_TERM_COLOR") && unset("NO_COLOR") {
            command.arg("--color=always");
        }
        command.args(flags.first().map(|_| "--")).args(flags);
        let progress = Progress::follow(&mut command, self.selection.quiet)?;
        command.stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().context("cannot run cargo")?;
        let (stdout, stderr) = (child.stdout.take(), child.stderr.take());
        let (mut built, mut scripts) = (Built::default(), Vec::new());
        std::thread::scope(|scope| {
            scope.spawn(|| lines(stderr).for_each(|line| progress.pass_on(&line)));
            for line in lines(stdout) {
                match serde_json::from_str(&line) {
                    Ok(Message::BuildFinished(_)) => continue,
                    Ok(Message::CompilerArtifact(artifact)) => built.artifacts.push(artifact),
                    Ok(Message::BuildScriptExecuted(script)) => scripts.push(script),
                    _ => {}
                }
                if echo {
                    terminal::print(line);
                }
            }
        });
        built.success = child.wait()?.success();
        for script in scripts.into_iter().filter(|_| built.success) {
            let dir = script.out_dir.as_std_path().join("tile");
            if dir.join("index").is_file() {
                built.packages.push(Kernels::read(script.package_id, &dir)?);
            }
        }
        built.packages.sort_by(|a, b| a.package.cmp(&b.package));
        Ok(built)
    }
}

fn lines(stream: Option<impl std::io::Read>) -> impl Iterator<Item = String> {
    let lines = stream
        .into_iter()
        .flat_map(|stream| BufReader::new(stream).split(b'\n'));
    lines.map_while(|line| Some(String::from_utf8_lossy(&line.ok()?).into_owned()))
}

impl Built {
    /// The kernels of every package, dependencies included.
    pub fn bundles(&self) -> Vec<&Bundle> {
        let mut bundles: Vec<&Bundle> = self.packages.iter().flat_map(|k| &k.bundles).collect();
        // A package may be built twice, for the host and for the target.
        bundles.sort_by_key(|bundle| (&bundle.package, &bundle.kernel));
        bundles.dedup();
        bundles
    }

    /// The kernels of one package.
    pub fn of(&self, package: &Package) -> Result<&Kernels> {
        let kernels = self
            .packages
            .iter()
            .find(|kernels| kernels.package == package.id);
        kernels
            .filter(|kernels| !kernels.bundles.is_empty())
            .with_context(|| {
                format!(
                    "`{}` has no kernels, or no build script that calls tile",
                    package.name
                )
            })
    }
}

impl Kernels {
    fn read(package: PackageId, dir: &Path) -> Result<Self> {
        let list = dir.join("sources");
        let sources = fs::read_to_string(&list).with_context(|| list.display().to_string())?;
        Ok(Self {
            package,
            bundles: read_bundles(dir)?,
            sources: sources.lines().map(PathBuf::from).collect(),
        })
    }
}

/// Every bundle file in a folder, in order of name.
pub fn read_bundles(dir: &Path) -> Result<Vec<Bundle>> {
    let mut paths = Vec::new();
    for entry in fs::read_dir(dir).with_context(|| dir.display().to_string())? {
        paths.push(entry?.path());
    }
    paths.retain(|path| path.extension().is_some_and(|end| end == bundle::EXTENSION));
    paths.sort();
    let read = |path: &PathBuf| -> Result<Bundle> { Ok(Bundle::decode(&fs::read(path)?)?) };
    let named = |path: &PathBuf| read(path).with_context(|| path.display().to_string());
    paths.iter().map(named).collect()
}
