//! Choosing a device for the program's kernels.

use std::io::Write;
use std::sync::Once;

use super::{Backend, Device};
use crate::gpu::{self, NoDriver, Properties};
use crate::listing::{self, Listed};
use crate::{Error, settings};

impl Device {
    /// The device that `TILE_DEVICE` names if it is set. Otherwise it is the first GPU, NVIDIA's
    /// before AMD's, that opens and has code for all of the program's kernels, or else `cpu`. Where
    /// no device has code for all, it is the one that lacks the fewest.
    ///
    /// If that leaves a GPU idle for the CPU in a program with GPU code, it says why on standard
    /// error, once. [`Device::passed_over`] gives the same as values.
    pub fn best() -> Result<Self, Error> {
        static WARNING: Once = Once::new();
        if let Some(name) = settings::text("TILE_DEVICE") {
            return Self::open(&name);
        }
        let (device, passed_over) = choose();
        let device = device?;
        if device.gpu().is_none() && !passed_over.is_empty() && has_gpu_code() {
            WARNING.call_once(|| warn(&passed_over));
        }
        Ok(device)
    }

    /// Why [`Device::best`] does not take each GPU that comes before its choice: a driver that is
    /// there does not work, the GPU does not open, or a kernel has no code for it. It is empty on a
    /// machine with no GPU, and when `TILE_DEVICE` is set.
    pub fn passed_over() -> Vec<Error> {
        match settings::text("TILE_DEVICE") {
            Some(_) => Vec::new(),
            None => choose().1,
        }
    }
}

fn has_gpu_code() -> bool {
    let variants = listing::kernels().flat_map(|kernel| kernel.images.iter().copied().flatten());
    let mut archs = variants.map(|variant| variant.arch);
    archs.any(|arch| arch.starts_with("sm_") || arch.starts_with("gfx"))
}

fn warn(passed_over: &[Error]) {
    let mut text = "warning: tile is using the CPU, and not a GPU:\n".to_owned();
    for error in passed_over {
        text += &format!("  {}\n", error.to_string().replace('\n', "\n  "));
    }
    text += "help: set TILE_DEVICE to choose a device, and to silence this\n";
    // A closed standard error is no reason to fail.
    let _ = std::io::stderr().write_all(text.as_bytes());
}

/// A GPU that was not taken at once.
struct Passed {
    name: String,
    why: Error,
    /// The kernels that it has no code for, unless it does not work at all.
    lacks: Option<usize>,
}

/// The device, and why not each GPU before it.
fn choose() -> (Result<Device, Error>, Vec<Error>) {
    let mut passed = Vec::new();
    let reasons = |passed: Vec<Passed>| passed.into_iter().map(|gpu| gpu.why).collect();
    for kind in ["cuda", "hip"] {
        let count = match gpu::count(kind) {
            Err(NoDriver::Absent(_)) => 0,
            // Opening the first says what is broken.
            count => count.unwrap_or(1),
        };
        for ordinal in 0..count {
            match open_if_served(kind, ordinal) {
                Ok(device) => return (Ok(device), reasons(passed)),
                Err(gpu) => passed.push(*gpu),
            }
        }
    }

    let cpu = Device::open("cpu");
    let cpu_lacks = cpu.as_ref().map_or(usize::MAX, lacks_on_cpu);
    let mut others =
        Vec::from_iter((0..passed.len()).filter_map(|at| Some((passed[at].lacks?, at))));
    others.sort_unstable();
    for (_, at) in others.into_iter().filter(|&(lacks, _)| lacks <= cpu_lacks) {
        match Device::open(&passed[at].name) {
            Ok(device) => {
                passed.truncate(at);
                return (Ok(device), reasons(passed));
            }
            Err(why) => passed[at].why = why,
        }
    }
    (cpu, reasons(passed))
}

fn open_if_served(kind: &str, ordinal: u32) -> Result<Device, Box<Passed>> {
    let name = format!("{kind}:{ordinal}");
    let pass = |why, lacks| {
        let name = name.clone();
        Box::new(Passed { name, why, lacks })
    };
    let properties = gpu::properties(&name, kind, ordinal).map_err(|why| pass(why, None))?;
    let mut unserved = listing::kernels().filter_map(|kernel| {
        let reasons = gpu::serves(kernel.images, &properties.abilities()).err()?;
        Some((kernel, reasons))
    });
    match unserved.next() {
        Some((kernel, reasons)) => {
            let why = no_image(kernel, &name, &properties, reasons);
            Err(pass(why, Some(1 + unserved.count())))
        }
        None => Device::open(&name).map_err(|why| pass(why, None)),
    }
}

fn archs(kernel: &Listed) -> impl Iterator<Item = &'static str> {
    (kernel.images.iter()).filter_map(|variants| Some(variants.first()?.arch))
}

fn lacks_on_cpu(cpu: &Device) -> usize {
    let runs = |arch| matches!(cpu.backend(), Backend::Cpu(isa) if isa.runs().contains(&arch));
    listing::kernels()
        .filter(|kernel| !archs(kernel).any(runs))
        .count()
}

fn no_image(kernel: &Listed, name: &str, gpu: &Properties, reasons: Vec<String>) -> Error {
    let mut embedded = Vec::from_iter(archs(kernel));
    embedded.sort_unstable();
    Error::NoImage {
        kernel: kernel.kernel,
        device: format!("{name} ({})", gpu.description),
        arch: gpu.arch.clone(),
        embedded,
        reasons,
    }
}
