//! The errors of a launch, in the user's terms.

use std::any::Any;

use super::Arg;
use crate::descriptor::{Config, Gap, Instance, Kernel, Param, Refusal};
use crate::error::DID_NOT_COMPILE;
use crate::gpu::preference;
use crate::tensor::RawTensor;
use crate::{DType, Device, Error};

fn argument(kernel: &Kernel, param: &Param, problem: String) -> Error {
    Error::Argument {
        kernel: kernel.name,
        param: param.name,
        problem,
    }
}

#[cold]
pub(super) fn types(kernel: &Kernel, asked: &[DType]) -> Error {
    let describe = |types: &[DType]| {
        let pairs = kernel.type_params.iter().zip(types);
        let pairs = pairs.map(|(name, dtype)| format!("{name} = {dtype}"));
        format!("<{}>", Vec::from_iter(pairs).join(", "))
    };
    Error::Types {
        kernel: kernel.name,
        asked: describe(asked),
        compiled: kernel
            .instances
            .iter()
            .map(|it| describe(it.types))
            .collect(),
    }
}

fn shapes(param: &Param, tensor: &RawTensor) -> String {
    let declared = param.shape.unwrap_or_default().join(", ");
    let actual = tensor.layout.shape();
    format!("must have the shape [{declared}], but has {actual:?}")
}

#[cold]
pub(super) fn rank(kernel: &Kernel, param: &Param, tensor: &RawTensor) -> Error {
    let (rank, expected) = (tensor.layout.rank(), param.shape.map_or(0, <[_]>::len));
    let problem = format!(
        "{}: its rank is {rank}, not {expected}",
        shapes(param, tensor)
    );
    argument(kernel, param, problem)
}

#[cold]
pub(super) fn device(kernel: &Kernel, this: (&Param, &Device), other: (&Param, &Device)) -> Error {
    let problem = format!("is on {}, but `{}` is on {}", this.1, other.0.name, other.1);
    argument(kernel, this.0, problem)
}

#[cold]
pub(super) fn host(kernel: &Kernel, config: &Config, args: &[Arg<'_>], why: Refusal) -> Error {
    let (position, axis, expected) = match why {
        Refusal::Shape {
            param,
            axis,
            expected,
        } => (param, axis, expected),
        Refusal::Assert { site, message } => {
            let location = config.sites.get(site).map(ToString::to_string);
            return Error::Assert {
                kernel: kernel.name,
                location: location.unwrap_or_else(|| "an unknown place".into()),
                message,
            };
        }
    };
    let param = &kernel.params[position];
    let tensor = args[position].tensor().expect("only tensors have shapes");
    let entry = param.shape.unwrap_or_default()[axis];
    let mut problem = format!("{}: axis {axis} must be {expected}", shapes(param, tensor));
    let is_name = entry.chars().all(|c| c.is_alphanumeric() || c == '_')
        && !entry.starts_with(char::is_numeric);
    let same_name = |other: &Param| {
        let at = other.shape?.iter().position(|&name| name == entry)?;
        Some((other.name, at))
    };
    if is_name
        && let Some((other, at)) = kernel.params.iter().find_map(same_name)
        && (other, at) != (param.name, axis)
    {
        problem += &format!(", like axis {at} of `{other}`");
    }
    argument(kernel, param, problem)
}

#[cold]
pub(super) fn panic(kernel: &Kernel, payload: &(dyn Any + Send)) -> Error {
    let text = payload.downcast_ref::<String>().map(String::as_str);
    let text = text.or_else(|| payload.downcast_ref().copied());
    Error::Panic {
        kernel: kernel.name,
        message: text.unwrap_or("with a value that is not text").into(),
    }
}

#[cold]
pub(super) fn no_image(
    kernel: &Kernel,
    instance: &Instance,
    device: &Device,
    mut reasons: Vec<String>,
) -> Error {
    let images = instance.configs.iter().flat_map(|config| config.images);
    let mut embedded: Vec<_> = images.map(|image| image.arch).collect();
    embedded.sort_unstable();
    embedded.dedup();
    let arch = if device.is_cpu() {
        "cpu"
    } else {
        device.arch()
    };
    // The refusals of the other configs, and of older architectures, would say much the same.
    let rank = |gap: &Gap| match [arch, device.arch()].contains(&gap.arch) {
        true => Some(u32::MAX),
        false => preference(gap.arch, arch),
    };
    let gaps = instance.gaps.iter().rev().filter(|gap| rank(gap).is_some());
    if let Some(gap) = gaps.max_by_key(|gap| rank(gap)) {
        reasons.push(format!("{}{DID_NOT_COMPILE}{}", gap.arch, gap.reason));
    }
    let device = match device.gpu() {
        Some(_) => format!("{device} ({})", device.description()),
        None => device.to_string(),
    };
    Error::NoImage {
        kernel: kernel.name,
        device,
        arch: arch.into(),
        embedded,
        reasons,
    }
}
