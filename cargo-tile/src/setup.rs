//! `cargo tile setup`.

use std::env::consts::EXE_SUFFIX;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use tile_build::tooling::Env;
use tile_build::tooling::toolchain::{Ptxas, tools_dir};

use crate::terminal;

/// Each program, and the wheel that holds it. Builds need only the first.
const TOOLS: [(&str, &str); 3] = [
    ("ptxas", "nvidia-cuda-nvcc"),
    ("nvdisasm", "nvidia-cuda-nvdisasm"),
    ("cuobjdump", "nvidia-cuda-cuobjdump"),
];

/// Install NVIDIA's `ptxas` for this user, so that builds make cubins
///
/// It comes from the PyPI wheel nvidia-cuda-nvcc, under NVIDIA's licence. pip downloads it, with
/// its own settings for indexes and proxies, and installs nothing.
#[derive(Args)]
pub struct Setup {
    /// Also install the disassemblers `nvdisasm` and `cuobjdump`
    #[arg(long)]
    all: bool,
    /// The CUDA release to take the tools from, such as 13.0. Its cubins need a driver of the same
    /// major version
    #[arg(long, value_name = "VERSION", default_value = "13")]
    cuda: String,
    /// Install from a wheel that is already here, which needs no Python
    #[arg(long, value_name = "FILE", conflicts_with_all = ["all", "cuda"])]
    wheel: Vec<PathBuf>,
}

impl Setup {
    pub fn run(self) -> Result<bool> {
        let dir = tools_dir(&Env::current()).context("there is no home folder; set TILE_HOME")?;
        fs::create_dir_all(&dir).with_context(|| format!("cannot create {}", dir.display()))?;
        // Beside the tools, so that each can be moved into place whole.
        let staging = tempfile::tempdir_in(dir.parent().unwrap_or(&dir))?;
        let wheels = match self.wheel.is_empty() {
            true => self.download(staging.path())?,
            false => self.wheel,
        };
        for wheel in &wheels {
            install(wheel, staging.path(), &dir).with_context(|| wheel.display().to_string())?;
        }
        Ok(true)
    }

    fn download(&self, dir: &Path) -> Result<Vec<PathBuf>> {
        let numbers = self.cuda.split('.').map(str::parse::<u32>);
        let numbers = numbers.collect::<Result<Vec<_>, _>>();
        // Before CUDA 13 the major version was part of the wheel's name.
        let suffix = match numbers.as_deref() {
            Ok([(13..), ..]) => "",
            Ok([12, ..]) if !self.all => "-cu12",
            Ok([12, ..]) => bail!("CUDA 12 has no wheels of the disassemblers; drop --all"),
            _ => bail!(
                "--cuda: expected a release from 12 on, such as 13.0, not `{}`",
                self.cuda
            ),
        };
        let tools = &TOOLS[..if self.all { TOOLS.len() } else { 1 }];
        let wanted = tools
            .iter()
            .map(|(_, wheel)| format!("{wheel}{suffix}=={}.*", self.cuda));
        let wanted = Vec::from_iter(wanted);
        terminal::status("Downloading", wanted.join(", "));
        let mut pip = pip()?;
        pip.args([
            "download",
            "--quiet",
            "--no-deps",
            "--only-binary=:all:",
            "--dest",
        ]);
        ensure!(
            pip.arg(dir).args(&wanted).status()?.success(),
            "pip could not download {}; NVIDIA publishes it for Linux and Windows",
            wanted.join(", ")
        );
        Ok(fs::read_dir(dir)?
            .flatten()
            .map(|entry| entry.path())
            .collect())
    }
}

fn pip() -> Result<Command> {
    let with_pip = |python: &str| {
        let mut command = Command::new(python);
        command.args(["-m", "pip"]);
        command
    };
    let works = |python: &&str| {
        let mut probe = with_pip(python);
        probe
            .arg("--version")
            .stdout(Stdio::null())
            .stderr(Stdio::null());
        probe.status().is_ok_and(|status| status.success())
    };
    let python = ["python3", "python", "py"]
        .into_iter()
        .find(works)
        .context(
            "there is no Python with pip here\n\
         help: download your platform's wheel from https://pypi.org/project/nvidia-cuda-nvcc/ and \
         run `cargo tile setup --wheel FILE`",
        )?;
    Ok(with_pip(python))
}

/// Moves the tools in `wheel` to `dir`, by way of `staging`.
fn install(wheel: &Path, staging: &Path, dir: &Path) -> Result<()> {
    let mut archive = zip::ZipArchive::new(File::open(wheel)?).context("this is not a wheel")?;
    let entries = (0..archive.len()).map(|at| {
        Ok(archive
            .by_index_raw(at)?
            .enclosed_name()
            .unwrap_or_default())
    });
    let entries = entries.collect::<Result<Vec<PathBuf>>>()?;
    let mut found = false;
    for (tool, _) in TOOLS {
        let name = format!("{tool}{EXE_SUFFIX}");
        let Some(at) = entries
            .iter()
            .position(|path| path.ends_with(Path::new("bin").join(&name)))
        else {
            continue;
        };
        let draft = staging.join(&name);
        std::io::copy(&mut archive.by_index(at)?, &mut File::create(&draft)?)?;
        #[cfg(unix)]
        fs::set_permissions(&draft, std::os::unix::fs::PermissionsExt::from_mode(0o755))?;
        let version = match tool {
            "ptxas" => {
                Ptxas::at(&draft)
                    .context("its ptxas does not run here")?
                    .version
                    + " "
            }
            _ => String::new(),
        };
        fs::rename(&draft, dir.join(&name))?;
        terminal::status("Installed", format!("{tool} {version}in {}", dir.display()));
        found = true;
    }
    ensure!(
        found,
        "it holds no ptxas, nvdisasm or cuobjdump for this platform"
    );
    Ok(())
}
