//! `cargo tile new` and `cargo tile init`.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use tile_build::tooling::arch;
use toml_edit::{Array, DocumentMut, InlineTable, Item, Table, TableLike, value};

use crate::{cargo, terminal};

const KERNELS: &str = include_str!("templates/kernels.rs.in");
const MAIN: &str = include_str!("templates/main.rs.in");
const LIBRARY: &str = "pub mod kernels;\n";
const BUILD_SCRIPT: &str = "fn main() {\n    tile_build::compile();\n}\n";

/// Create a package with a kernel and its test
#[derive(Args)]
pub struct New {
    /// The folder to create
    dir: PathBuf,
    #[command(flatten)]
    options: Options,
}

/// Add tile, a kernel and its test to the package in a folder, or create one there
#[derive(Args)]
pub struct Init {
    /// The package's folder
    #[arg(default_value = ".")]
    dir: PathBuf,
    #[command(flatten)]
    options: Options,
}

#[derive(Args)]
struct Options {
    /// Make a new package a library and not a program
    #[arg(long)]
    lib: bool,
    /// The name of a new package [default: the folder's]
    #[arg(long)]
    name: Option<String>,
    /// The architectures to build [default: cpu,sm_80,gfx942,gfx1100]
    #[arg(long, value_name = "LIST")]
    arch: Vec<String>,
    #[command(flatten)]
    source: Source,
}

/// Where a package gets tile's crates. The default is wherever this program came from.
#[derive(Args)]
#[group(multiple = false)]
pub struct Source {
    /// Depend on the checkout of tile in this folder [default: where this program came from]
    #[arg(long, value_name = "DIR")]
    tile_path: Option<PathBuf>,
    /// Depend on tile in this git repository
    #[arg(long, value_name = "URL")]
    tile_git: Option<String>,
    /// Depend on this version of tile from the default registry
    #[arg(long, value_name = "VERSION")]
    tile_version: Option<String>,
}

impl New {
    pub fn run(self) -> Result<bool> {
        self.options.set_up(&self.dir, Some("new"))
    }
}

impl Init {
    pub fn run(self) -> Result<bool> {
        let is_package = self.dir.join("Cargo.toml").exists();
        self.options
            .set_up(&self.dir, (!is_package).then_some("init"))
    }
}

impl Options {
    /// `create` is the subcommand of cargo that makes the package, if there is none yet.
    fn set_up(&self, dir: &Path, create: Option<&str>) -> Result<bool> {
        let archs = cargo::architectures("--arch", &self.arch)?;
        let dependencies = [self.source.runtime(&[])?, self.source.of("tile-build")?];
        let is_new = !dir.join("src").exists();
        if let Some(subcommand) = create {
            let mut command = cargo::program();
            command
                .args([subcommand, "--quiet"])
                .args(self.lib.then_some("--lib"));
            command.args(self.name.iter().map(|name| format!("--name={name}")));
            let created = command
                .arg("--")
                .arg(dir)
                .status()
                .context("cannot run cargo")?;
            ensure!(created.success(), "cargo could not create the package");
        }
        let path = dir.join("Cargo.toml");
        let manifest = Text::read(&path)?;
        let mut document: DocumentMut =
            (manifest.text.parse()).with_context(|| path.display().to_string())?;
        ensure!(
            document.contains_key("package"),
            "{} is a workspace's; run this in a package's folder",
            path.display()
        );
        let package = tile_build::tooling::package::Package::read(dir)?;
        let root = (package
            .targets
            .iter()
            .find(|target| matches!(target.kind, "lib" | "bin")))
        .map(|target| dir.join(&target.root))
        .context("the package has no library or binary")?;
        let script = match document["package"].get("build") {
            Some(build) if build.as_bool() == Some(false) => {
                bail!(
                    "tile needs a build script; remove `build = false` from {}",
                    path.display()
                )
            }
            build => dir.join(build.and_then(Item::as_str).unwrap_or("build.rs")),
        };
        let had_tile = add_to_manifest(&mut document, &package.runtime, dependencies, &archs)
            .with_context(|| path.display().to_string())?;
        manifest.save(&document.to_string())?;
        call_tile(&script)?;
        if create.is_some() && is_new {
            Text::read(&root)?.save(if self.lib { LIBRARY } else { MAIN })?;
        }
        if !had_tile {
            add_kernel(&root)?;
        }
        terminal::status(
            "Ready",
            format!("`{}`; try `cargo tile test` there", package.name),
        );
        Ok(true)
    }
}

/// Adds what is missing, and says whether the package depended on tile already.
fn add_to_manifest(
    document: &mut DocumentMut,
    runtime: &str,
    [on_runtime, on_build]: [InlineTable; 2],
    archs: &[&str],
) -> Result<bool> {
    let dependencies = table(document.as_table_mut(), &["dependencies"])?;
    let had_tile = dependencies
        .iter()
        .any(|(key, _)| key.replace('-', "_") == runtime);
    if !had_tile {
        dependencies.insert("tile-runtime", value(on_runtime));
    }
    let for_build = table(document.as_table_mut(), &["build-dependencies"])?;
    for_build.entry("tile-build").or_insert(value(on_build));
    let settings = table(document.as_table_mut(), &["package", "metadata", "tile"])?;
    if !archs.is_empty() || !settings.contains_key("arch") {
        let archs = if archs.is_empty() {
            &arch::DEFAULT
        } else {
            archs
        };
        let list = value(Array::from_iter(archs.iter().copied()));
        *settings.entry("arch").or_insert(Item::None) = list;
    }
    Ok(had_tile)
}

/// The table at `path`, made if need be.
fn table<'a>(mut table: &'a mut dyn TableLike, path: &[&str]) -> Result<&'a mut dyn TableLike> {
    for key in path {
        let mut new = Table::new();
        new.set_implicit(true);
        let item = table.entry(key).or_insert(Item::Table(new));
        table = item
            .as_table_like_mut()
            .with_context(|| format!("`{key}` is not a table"))?;
    }
    Ok(table)
}

/// Writes a build script, or puts the call at the start of the `main` that is there.
fn call_tile(script: &Path) -> Result<()> {
    if !script.exists() {
        return write(script, BUILD_SCRIPT);
    }
    let file = Text::read(script)?;
    if file.text.contains("tile_build::") {
        return Ok(());
    }
    let mut lines: Vec<&str> = file.text.split('\n').collect();
    let opens_main = |line: &&str| {
        line.trim_start_matches("pub ").starts_with("fn main()") && line.trim_end().ends_with('{')
    };
    match Vec::from_iter((0..lines.len()).filter(|&at| opens_main(&lines[at])))[..] {
        [at] => lines.insert(at + 1, "    tile_build::compile();"),
        _ => eprintln!(
            "warning: add `tile_build::compile();` to `main` in {}",
            script.display()
        ),
    }
    file.save(&lines.join("\n"))
}

/// Adds the example's module under a name that is free.
fn add_kernel(root: &Path) -> Result<()> {
    let file = Text::read(root)?;
    let is_free = |name: &&str| {
        let path = root.with_file_name(name);
        let inline = file.text.contains(&format!("mod {name} "));
        !inline && !path.exists() && !path.with_extension("rs").exists()
    };
    let Some(name) = ["kernels", "tile_kernels"].into_iter().find(is_free) else {
        return Ok(());
    };
    write(&root.with_file_name(format!("{name}.rs")), KERNELS)?;
    if file.text.contains(&format!("mod {name};")) {
        return Ok(());
    }
    file.save(&format!(
        "{}\n\npub mod {name};\n",
        file.text.trim_end_matches('\n')
    ))
}

pub fn write(path: &Path, text: &str) -> Result<()> {
    fs::write(path, text).with_context(|| format!("cannot write {}", path.display()))
}

/// A file that is edited as plain lines, and saved with the marks and line ends that it had.
struct Text {
    path: PathBuf,
    text: String,
    mark: &'static str,
    newline: &'static str,
}

impl Text {
    fn read(path: &Path) -> Result<Self> {
        let raw =
            fs::read_to_string(path).with_context(|| format!("cannot read {}", path.display()))?;
        let mark = if raw.starts_with('\u{feff}') {
            "\u{feff}"
        } else {
            ""
        };
        Ok(Self {
            path: path.to_owned(),
            text: raw[mark.len()..].replace("\r\n", "\n"),
            mark,
            newline: if raw.contains("\r\n") { "\r\n" } else { "\n" },
        })
    }

    fn save(&self, text: &str) -> Result<()> {
        if text == self.text {
            return Ok(());
        }
        write(
            &self.path,
            &format!("{}{}", self.mark, text.replace('\n', self.newline)),
        )
    }
}

impl Source {
    /// The dependency on the runtime, with every device and these features. It leaves out `cudarc`,
    /// which does not build beside a CUDA toolkit that is newer than it is.
    pub fn runtime(&self, features: &[&str]) -> Result<InlineTable> {
        let mut dependency = self.of("tile-runtime")?;
        let features = ["cuda-driver", "hip"].iter().chain(features).copied();
        dependency.insert("default-features", false.into());
        dependency.insert("features", Array::from_iter(features).into());
        Ok(dependency)
    }

    /// The dependency on one of tile's crates.
    fn of(&self, name: &str) -> Result<InlineTable> {
        let version = env!("CARGO_PKG_VERSION");
        let installed = installed_from().unwrap_or_default();
        let from_checkout = |checkout: &Path| -> Result<Vec<(&str, String)>> {
            let dir = std::path::absolute(checkout.join(name))?;
            ensure!(
                dir.join("Cargo.toml").is_file(),
                "there is no {name} in {}; say where tile is with --tile-path, --tile-git or --tile-version",
                checkout.display()
            );
            Ok(vec![
                ("version", version.into()),
                ("path", dir.display().to_string()),
            ])
        };
        let fields = if let Some(dir) = &self.tile_path {
            from_checkout(dir)?
        } else if let Some(url) = &self.tile_git {
            vec![("version", version.into()), ("git", url.clone())]
        } else if let Some(version) = &self.tile_version {
            vec![("version", version.clone())]
        } else if let Some((url, commit)) = installed
            .strip_prefix("git+")
            .and_then(|s| s.split_once('#'))
        {
            let url = url.split('?').next().unwrap_or(url);
            vec![
                ("version", version.into()),
                ("git", url.into()),
                ("rev", commit.into()),
            ]
        } else if installed.starts_with("registry+") || installed.starts_with("sparse+") {
            vec![("version", version.into())]
        } else {
            let own = Path::new(env!("CARGO_MANIFEST_DIR"));
            from_checkout(own.parent().unwrap_or(own))?
        };
        Ok(InlineTable::from_iter(fields))
    }
}

/// The source that `cargo install` recorded for this program, such as `git+URL#COMMIT`.
fn installed_from() -> Option<String> {
    let list = std::env::current_exe()
        .ok()?
        .parent()?
        .with_file_name(".crates.toml");
    let document: DocumentMut = fs::read_to_string(list).ok()?.parse().ok()?;
    document.get("v1")?.as_table()?.iter().find_map(|(key, _)| {
        let (_, source) = key.strip_prefix("cargo-tile ")?.split_once('(')?;
        Some(source.strip_suffix(')')?.to_owned())
    })
}
