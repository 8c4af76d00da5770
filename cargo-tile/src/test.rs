//! `cargo tile test`.

use std::ffi::OsString;
use std::process::Command;

use anyhow::{Context, Result, bail};
use clap::Args;
use tile_build::tooling::arch;
use tile_runtime::Device;

use crate::build::Targets;
use crate::cargo::{self, Cargo};
use crate::terminal;

/// Run a package's tests on the reference, the CPU, and a simulator of each GPU
///
/// Tests that get their device from `Device::best()` then run on each in turn.
#[derive(Args)]
pub struct Test {
    /// Only run tests whose names contain this
    filter: Option<String>,
    /// The devices, such as `cpu,sim:sm_80,cuda:0` [default: reference, and one for each architecture]
    #[arg(long, value_name = "LIST")]
    device: Vec<String>,
    /// Run every test binary on a device, even after one has failed
    #[arg(long)]
    no_fail_fast: bool,
    #[command(flatten)]
    cargo: Cargo,
    #[command(flatten)]
    targets: Targets,
    /// Arguments for the test binaries
    #[arg(last = true, help_heading = "Arguments")]
    arguments: Vec<OsString>,
}

impl Test {
    pub fn run(mut self) -> Result<bool> {
        let mut devices = self.named_devices()?;
        self.prepare(&devices)?;
        let mut compile = self.command()?;
        compile.arg("--no-run");
        let built = self.cargo.build(compile)?;
        if !built.success {
            return Ok(false);
        }
        if devices.is_empty() {
            let units = built.bundles().into_iter().flat_map(|bundle| &bundle.units);
            let names = Vec::from_iter(units.filter(|unit| unit.gap.is_none()).map(|unit| {
                if arch::family(&unit.arch) == arch::CPU {
                    arch::CPU
                } else {
                    &unit.arch
                }
            }));
            let Ok(archs) = arch::parse_list(&names.join(",")) else {
                bail!("there are no kernels to test; `cargo tile init` sets a package up");
            };
            devices.push("reference".to_owned());
            devices.extend(archs.into_iter().map(|name| match name {
                arch::CPU => name.to_owned(),
                gpu => format!("sim:{gpu}"),
            }));
        }
        let mut rows = Vec::new();
        for device in devices {
            terminal::status("Testing", format!("on {device}"));
            let mut command = self.command()?;
            command
                .env("TILE_DEVICE", &device)
                .args(self.no_fail_fast.then_some("--no-fail-fast"));
            command.arg("--").args(&self.filter).args(&self.arguments);
            let passed = command.status().context("cannot run cargo")?.success();
            rows.push(vec![
                device,
                if passed { "ok" } else { "FAILED" }.to_owned(),
            ]);
        }
        terminal::print(terminal::table(&rows, 2));
        Ok(rows.iter().all(|row| row[1] == "ok"))
    }

    /// The devices of `--device`, each as the runtime spells it. One that cannot open is refused now,
    /// and not after the build.
    fn named_devices(&self) -> Result<Vec<String>> {
        let names = self
            .device
            .iter()
            .flat_map(|list| list.split([',', ';', ' ']));
        let mut devices = Vec::new();
        for name in names.filter(|name| !name.is_empty()).map(str::to_lowercase) {
            let spelled = match name.strip_prefix("sim:") {
                Some(gpus) => match &cargo::architectures("--device", &[gpus.to_owned()])?[..] {
                    [arch::CPU] => bail!("--device: only GPUs are simulated; use `cpu`"),
                    gpus => gpus.iter().map(|gpu| format!("sim:{gpu}")).collect(),
                },
                None => vec![Device::open(&name).context("--device")?.to_string()],
            };
            for device in spelled {
                if !devices.contains(&device) {
                    devices.push(device);
                }
            }
        }
        if devices.is_empty() && !self.device.is_empty() {
            bail!("--device: the list is empty");
        }
        Ok(devices)
    }

    /// Turns the simulator on, and adds the architectures that `devices` need and the packages lack.
    fn prepare(&mut self, devices: &[String]) -> Result<()> {
        let metadata = self.cargo.selection.metadata()?;
        let members = self.cargo.selection.members(&metadata)?;
        let simulated = Vec::from_iter(devices.iter().filter_map(|name| name.strip_prefix("sim:")));
        let mut configured = Vec::new();
        for member in members {
            let settings =
                tile_build::tooling::package::Package::read(cargo::folder(member))?.settings;
            configured.extend(settings.arch.unwrap_or(arch::DEFAULT.to_vec()));
            if devices.is_empty() || !simulated.is_empty() {
                let feature = cargo::runtime_name(member).map(|name| format!("{name}/sim"));
                self.cargo.selection.features.extend(feature);
            }
        }
        let overridden = !self.cargo.arch.is_empty() || std::env::var_os("TILE_ARCH").is_some();
        if !overridden && !simulated.iter().all(|gpu| configured.contains(gpu)) {
            self.cargo.arch = configured
                .iter()
                .chain(&simulated)
                .map(|&name| name.into())
                .collect();
        }
        Ok(())
    }

    fn command(&self) -> Result<Command> {
        let mut command = self.cargo.command("test")?;
        command.args(self.targets.arguments());
        Ok(command)
    }
}
