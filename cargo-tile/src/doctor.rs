//! `cargo tile doctor`.

use std::process::Command;

use anyhow::Result;
use cargo_metadata::MetadataCommand;
use clap::Args;
use serde_json::json;
use tile_build::tooling::toolchain::{Ptxas, Toolchain, cuda_tool};
use tile_build::tooling::{Env, arch};
use tile_compiler::front::lower_source;
use tile_runtime::Device;

use crate::{cargo, terminal};

/// Say which tools, drivers and devices are here, and what to do about the rest
///
/// It fails only if the default architectures cannot be built.
#[derive(Args)]
pub struct Doctor {
    /// Print the findings as JSON
    #[arg(long)]
    json: bool,
}

const PROBE: &str = "#[kernel] fn probe(#[shape(n)] x: &mut Tensor<f32>) {
    for [i] in grid([n]) { x[[i]] = 1.0; }
}";

#[derive(Clone, Copy, PartialEq)]
enum State {
    Found,
    /// Builds work without it.
    Absent,
    Broken,
}

struct Finding {
    subject: String,
    state: State,
    detail: String,
}

fn finding(subject: &str, state: State, detail: impl ToString) -> Finding {
    let (subject, detail) = (subject.to_owned(), detail.to_string());
    Finding {
        subject,
        state,
        detail,
    }
}

impl Doctor {
    pub fn run(self) -> Result<bool> {
        let env = Env::current();
        let findings = [tools(&env), Vec::from_iter(cudarc()), devices()]
            .into_iter()
            .flatten()
            .collect::<Vec<_>>();
        let word = |state| match state {
            State::Found => "ok",
            State::Absent => "absent",
            State::Broken => "error",
        };
        if self.json {
            let entries = (findings.iter()).map(
                |f| json!({ "subject": f.subject, "state": word(f.state), "detail": f.detail }),
            );
            terminal::print(json!({ "version": 1, "findings": Vec::from_iter(entries) }));
        } else {
            let mut rows = Vec::new();
            for Finding {
                subject,
                state,
                detail,
            } in &findings
            {
                let mut heads = [subject.clone(), word(*state).to_owned()];
                for line in detail.lines() {
                    let [subject, state] = std::mem::take(&mut heads);
                    rows.push(vec![subject, state, line.to_owned()]);
                }
            }
            terminal::print(terminal::table(&rows, 3));
        }
        Ok(findings
            .iter()
            .all(|finding| finding.state != State::Broken))
    }
}

fn tools(env: &Env) -> Vec<Finding> {
    let ptxas = Ptxas::find(env);
    let usable = if ptxas.is_ok() {
        env.clone()
    } else {
        env.clone().with("TILE_PTXAS", "none")
    };
    let mut findings = vec![match ptxas {
        Ok(Some(Ptxas { path, version, .. })) => finding(
            "ptxas",
            State::Found,
            format!("{version} at {}", path.display()),
        ),
        Ok(None) => finding(
            "ptxas",
            State::Absent,
            "NVIDIA kernels are embedded as PTX alone\nhelp: run `cargo tile setup` for cubins",
        ),
        Err(error) => finding("ptxas", State::Broken, error),
    }];
    findings.push(match cuda_tool(env, "nvdisasm") {
        Some(path) => finding("nvdisasm", State::Found, path.display()),
        None => finding(
            "nvdisasm",
            State::Absent,
            "needed only to read cubins\nhelp: run `cargo tile setup --all`",
        ),
    });
    let toolchain = match Toolchain::find(&usable) {
        Ok(toolchain) => toolchain,
        Err(error) => {
            findings.push(finding("LLVM", State::Broken, error));
            return findings;
        }
    };
    findings.push(finding(
        "LLVM",
        State::Found,
        toolchain.llvm_path().display(),
    ));
    findings.extend(
        toolchain
            .lld()
            .map(|path| finding("lld", State::Found, path.display())),
    );
    for name in arch::DEFAULT {
        let subject = format!("build {name}");
        findings.push(match probe(&toolchain, name) {
            Ok(()) => finding(&subject, State::Found, "compiled a test kernel"),
            Err(error) => finding(&subject, State::Broken, error),
        });
    }
    findings
}

/// tile has no use for `nvcc`. If the package here builds `cudarc` and chooses no CUDA version for
/// it, its build script asks `nvcc` for one, and fails on any that it does not know.
fn cudarc() -> Option<Finding> {
    let banner = Command::new("nvcc").arg("--version").output().ok()?.stdout;
    let banner = String::from_utf8_lossy(&banner);
    let release = banner.split(", release ").nth(1)?.split(',').next()?;
    let (major, minor) = release.split_once('.')?;
    let feature = format!("cuda-{major}0{minor}0");

    let mut command = cargo::program();
    command.args(["metadata", "--format-version=1", "--frozen"]);
    let listing = command.arg("--filter-platform=host-tuple").output();
    let metadata = MetadataCommand::parse(String::from_utf8(listing.ok()?.stdout).ok()?).ok()?;
    let package = metadata.packages.iter().find(|it| it.name == "cudarc")?;
    let nodes = &metadata.resolve.as_ref()?.nodes;
    let enabled = &nodes.iter().find(|node| node.id == package.id)?.features;
    let is_version = |name: &str| {
        name.strip_prefix("cuda-")
            .is_some_and(|n| n.parse::<u32>().is_ok())
    };
    let is_chosen = std::env::var_os("CUDARC_CUDA_VERSION").is_some()
        || enabled.iter().any(|name| is_version(name));
    let detail = format!(
        "this package builds cudarc {}, which refuses the CUDA {release} on PATH\n\
         help: kernels do not need it: depend on tile-runtime with \
         `default-features = false, features = [\"cuda-driver\", \"hip\"]`\n\
         help: to keep it, depend on cudarc with a feature such as `cuda-12090`",
        package.version
    );
    (!is_chosen && !package.features.contains_key(&feature))
        .then(|| finding("cudarc", State::Broken, detail))
}

/// Takes a small kernel through every tool that `name` needs.
fn probe(toolchain: &Toolchain, name: &str) -> Result<()> {
    let kernel = lower_source(PROBE, name)?;
    let triple = format!("{}-unknown-linux-gnu", std::env::consts::ARCH);
    for target in arch::targets(name, &triple) {
        let options = tile_compiler::Options::new("probe");
        for variant in tile_compiler::compile(&kernel, &target, &options)? {
            toolchain.compile(&variant.llvm, &target, "probe")?;
        }
    }
    Ok(())
}

fn devices() -> Vec<Finding> {
    let describe =
        |device: &Device| finding(&device.to_string(), State::Found, device.description());
    let mut findings = Vec::from_iter(Device::available().iter().map(describe));
    for (name, simulator) in [("cuda:0", "sim:sm_80"), ("hip:0", "sim:gfx942")] {
        if let Err(error) = Device::open(name) {
            let help = format!("help: `cargo tile test --device {simulator}` needs no GPU");
            findings.push(finding(name, State::Absent, format!("{error}\n{help}")));
        }
    }
    findings.push(match Device::best() {
        Ok(device) => finding("Device::best()", State::Found, device),
        Err(error) => finding("Device::best()", State::Broken, error),
    });
    findings
}
