//! From a wrapper's call to running code: check the arguments, choose the code, and run it.

mod gpu;
mod log;
mod refusal;
#[cfg(feature = "sim")]
mod sim;

use std::panic::{AssertUnwindSafe, catch_unwind};

use log::Log;

use crate::args::{Arg, Args};
use crate::code::{GRID_SLOTS, GpuCode};
use crate::descriptor::{Code, Condition, Config, Image, Instance, Kernel, Variant};
use crate::device::Backend;
use crate::gpu::preference;
use crate::{DType, Device, Error, Stream, cpu};

/// A launch with no more slots than this keeps them on the stack.
const INLINE_SLOTS: usize = 96;

/// Launches `kernel`, with these values for its type parameters, on the device of its tensors.
///
/// # Safety
/// The descriptor must tell the truth about its code, and `args` must have the kinds and element
/// types of its parameters.
pub unsafe fn launch(
    kernel: &'static Kernel,
    types: &[DType],
    args: &mut [Arg<'_>],
) -> Result<(), Error> {
    // SAFETY: the caller's promise.
    unsafe { launch_config(kernel, types, &[], args) }
}

/// As [`launch`], with the config that has these values, or with the best if there are none.
///
/// # Safety
/// As for [`launch`].
pub unsafe fn launch_config(
    kernel: &'static Kernel,
    types: &[DType],
    chosen: &[i128],
    args: &mut [Arg<'_>],
) -> Result<(), Error> {
    std::hint::black_box(kernel.manifest);
    let instance = kernel.instances.iter().find(|found| found.types == types);
    let instance = instance.ok_or_else(|| refusal::types(kernel, types))?;
    let fallback;
    let device = match common_device(kernel, args)? {
        Some(device) => device,
        None => {
            let entered = Stream::innermost(|_| true).map(|stream| stream.device().clone());
            fallback = entered.map_or_else(|| Device::best().map(Device::kept_open), Ok)?;
            &fallback
        }
    };

    let param_slots: usize = args.iter().map(Arg::slot_count).sum();
    let (mut inline, mut spilled) = ([0; INLINE_SLOTS], Vec::new());
    let slots = match param_slots + Log::SLOTS + GRID_SLOTS {
        ..=INLINE_SLOTS => &mut inline[..],
        most => {
            spilled.resize(most, 0);
            &mut spilled[..]
        }
    };
    args.iter().fold(&mut *slots, |rest, arg| arg.write(rest));

    let stand_in = match chosen {
        [] => None,
        _ => crate::config::stand_in(instance, device, chosen),
    };
    let call = Call {
        kernel,
        instance,
        device,
        args,
        param_slots,
        chosen: stand_in.as_deref().unwrap_or(chosen),
    };
    match device.backend() {
        Backend::Reference => {
            let function = call.reference(slots)?;
            let run = AssertUnwindSafe(|| function(&mut Args(args.iter_mut())));
            catch_unwind(run).map_err(|payload| refusal::panic(kernel, &*payload))
        }
        Backend::Cpu(isa) => call.on_cpu(*isa, slots),
        // SAFETY: the caller's promise.
        Backend::Gpu(gpu) => call.on_gpu(slots, |job| unsafe { gpu.run(job) }),
        #[cfg(feature = "sim")]
        Backend::Sim(simulator) => call.on_gpu(slots, |job| simulator.run(job)),
    }
}

/// Checks each tensor's rank, and that they share a device.
#[inline]
fn common_device<'a>(kernel: &Kernel, args: &'a [Arg<'_>]) -> Result<Option<&'a Device>, Error> {
    let mut first = None;
    for (param, arg) in kernel.params.iter().zip(args) {
        let (Some(tensor), Some(shape)) = (arg.tensor(), param.shape) else {
            continue;
        };
        if tensor.layout.rank() != shape.len() {
            return Err(refusal::rank(kernel, param, tensor));
        }
        let (other, device) = *first.get_or_insert((param, &tensor.device));
        if tensor.device != *device {
            return Err(refusal::device(
                kernel,
                (param, &tensor.device),
                (other, device),
            ));
        }
    }
    Ok(first.map(|(_, device)| device))
}

/// A launch whose ranks and device are checked.
struct Call<'a> {
    kernel: &'static Kernel,
    instance: &'static Instance,
    device: &'a Device,
    args: &'a [Arg<'a>],
    param_slots: usize,
    /// The values of the config that the caller asked for, if any.
    chosen: &'a [i128],
}

/// What came of trying one image.
enum Outcome {
    Ran,
    /// It cannot run on this device, for this reason, and nothing has changed.
    Unfit(String),
}

/// A launch that is ready to run, with its code chosen.
#[cfg_attr(not(feature = "sim"), allow(dead_code))]
pub(crate) struct Job<'a, C: 'static> {
    pub kernel: &'static Kernel,
    pub config: &'static Config,
    pub arch: &'static str,
    pub variant: &'static str,
    pub code: &'static C,
    pub device: &'a Device,
    args: &'a [Arg<'a>],
    log: Option<&'a Arg<'a>>,
    /// All of them. The block offsets are zero.
    pub slots: &'a mut [u64],
    pub grid: [u64; 3],
}

impl<'a, C> Job<'a, C> {
    /// Each tensor that the kernel can reach, and whether it may write it.
    pub fn tensors(
        &self,
    ) -> impl Iterator<Item = (&'a crate::tensor::RawTensor, bool)> + use<'a, C> {
        let args = self.args.iter().chain(self.log);
        args.filter_map(|arg| Some((arg.tensor()?, arg.is_output())))
    }
}

impl Call<'_> {
    /// The configs that are meant for these arguments, in order of preference.
    #[inline]
    fn configs(&self, slots: &[u64]) -> impl Iterator<Item = &'static Config> {
        let configs = self.instance.configs.iter();
        configs.filter(move |config| match self.chosen {
            [] => Condition::all_hold(config.when, slots),
            chosen => config.has_values(chosen),
        })
    }

    /// Checks shapes and asserts.
    #[inline]
    fn grid(&self, config: &Config, slots: &[u64]) -> Result<[u64; 3], Error> {
        let extents = (config.host)(&slots[..self.param_slots])
            .map_err(|why| refusal::host(self.kernel, config, self.args, why))?;
        let [x, y, z] = extents;
        if !extents.contains(&0) && x.checked_mul(y).and_then(|xy| xy.checked_mul(z)).is_none() {
            let kernel = self.kernel.name;
            return Err(Error::Grid { kernel, extents });
        }
        Ok(extents)
    }

    fn reference(&self, slots: &[u64]) -> Result<fn(&mut Args<'_, '_>), Error> {
        let found = self
            .configs(slots)
            .find_map(|config| Some((config, config.reference?)));
        let (config, function) = found.ok_or_else(|| self.no_image(Vec::new()))?;
        self.grid(config, slots)?;
        Ok(function)
    }

    #[inline]
    fn on_cpu(&self, isa: cpu::Isa, slots: &mut [u64]) -> Result<(), Error> {
        // The config comes first, since not all of them gain by every level.
        let runs = |image: &Image| isa.runs().contains(&image.arch);
        let config = self
            .configs(slots)
            .find(|config| config.images.iter().any(runs));
        let config = config.ok_or_else(|| self.no_image(Vec::new()))?;
        let built_for = |&level: &&str| config.images.iter().find(|image| image.arch == level);
        let code = |variant: &'static Variant| match &variant.code {
            Code::Cpu(code) => Some(code),
            Code::Gpu(_) => None,
        };
        let mut last_reason = None;
        for image in isa.runs().iter().filter_map(built_for) {
            let outcome = self.attempt(config, image, slots, code, |job| {
                // SAFETY: the level is one that the processor has, and the arguments passed the
                // kernel's checks and the variant's conditions.
                unsafe { cpu::run(job.code, job.slots, job.grid.iter().product())? };
                Ok(Outcome::Ran)
            })?;
            match outcome {
                Outcome::Ran => return Ok(()),
                Outcome::Unfit(reason) => last_reason = Some(reason),
            }
        }
        Err(self.no_image(last_reason.into_iter().collect()))
    }

    /// Tries the images that may suit the device, newest architecture first.
    fn on_gpu(
        &self,
        slots: &mut [u64],
        run: impl Fn(Job<'_, GpuCode>) -> Result<Outcome, Error>,
    ) -> Result<(), Error> {
        let mut candidates = Vec::new();
        for config in self.configs(slots) {
            for image in config.images {
                let rank = preference(image.arch, self.device.arch());
                candidates.extend(rank.map(|rank| (rank, config, image)));
            }
        }
        candidates.sort_by_key(|&(rank, ..)| std::cmp::Reverse(rank));

        let code = |variant: &'static Variant| match &variant.code {
            Code::Gpu(code) => Some(code),
            Code::Cpu(_) => None,
        };
        let mut reasons = Vec::new();
        for (_, config, image) in candidates {
            match self.attempt(config, image, slots, code, &run)? {
                Outcome::Ran => return Ok(()),
                Outcome::Unfit(reason) => reasons.push(format!("{}: {reason}", image.arch)),
            }
        }
        Err(self.no_image(reasons))
    }

    /// Completes the slots for `config`, and runs the first variant of `image` that they and the
    /// device allow.
    #[inline]
    fn attempt<C: 'static>(
        &self,
        config: &'static Config,
        image: &'static Image,
        slots: &mut [u64],
        code: impl Fn(&'static Variant) -> Option<&'static C>,
        run: impl Fn(Job<'_, C>) -> Result<Outcome, Error>,
    ) -> Result<Outcome, Error> {
        let grid @ [x, y, z] = self.grid(config, slots)?;
        if grid.contains(&0) {
            return Ok(Outcome::Ran);
        }
        let mut log = match config.log {
            Some(formats) => Some(Box::new(Log::new(self.device, formats)?)),
            None => None,
        };
        let log_arg = log.as_mut().map(|log| Arg::output(&mut log.words));
        let mut end = self.param_slots;
        if let Some(arg) = &log_arg {
            arg.write(&mut slots[end..]);
            end += Log::SLOTS;
        }
        let slots = &mut slots[..end + GRID_SLOTS];
        slots[end..].copy_from_slice(&[x, y, z, 0, 0, 0]);

        let mut outcome = Ok(Outcome::Unfit(String::new()));
        for variant in image.variants {
            if let Some(code) = code(variant)
                && Condition::all_hold(variant.conditions, slots)
            {
                outcome = run(Job {
                    kernel: self.kernel,
                    config,
                    arch: image.arch,
                    variant: variant.name,
                    code,
                    device: self.device,
                    args: self.args,
                    log: log_arg.as_ref(),
                    slots,
                    grid,
                });
                if !matches!(outcome, Ok(Outcome::Unfit(_))) {
                    break;
                }
            }
        }
        // What a kernel printed before a fault may explain the fault.
        let printed = log.map_or(Ok(()), |log| log.print(self.kernel.name));
        outcome.and_then(|outcome| printed.map(|()| outcome))
    }

    fn no_image(&self, reasons: Vec<String>) -> Error {
        if !self.chosen.is_empty() && reasons.is_empty() {
            return crate::config::not_embedded(
                self.kernel,
                self.instance.types,
                self.device,
                self.chosen,
            );
        }
        refusal::no_image(self.kernel, self.instance, self.device, reasons)
    }
}
