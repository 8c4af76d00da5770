//! What the generated config type of each kernel is made of.

use crate::descriptor::{Code, Config, Image, Kernel};
use crate::device::Backend;
use crate::gpu::{Abilities, Needs};
use crate::{DType, Device, Element, Error};

/// A const generic's value as descriptors have it.
pub fn config_number<T: Element>(value: T) -> i128 {
    match T::DTYPE {
        DType::U64 | DType::Usize => value.into_slot().into(),
        _ => value.pass_to::<i64>().into(),
    }
}

fn numbers(config: &Config) -> Vec<i128> {
    config.values.iter().map(|&(_, value)| value).collect()
}

/// The config that the `reference` device uses, which is the one that names no architecture.
pub fn default_config(kernel: &Kernel) -> Vec<i128> {
    let mut configs = kernel
        .instances
        .iter()
        .flat_map(|instance| instance.configs);
    let config = configs.find(|config| config.reference.is_some());
    numbers(config.expect("each instance has a config for the reference"))
}

fn fits(config: &Config, gpu: &Abilities) -> bool {
    let fits = |image: &Image| match image.variants.last().map(|general| &general.code) {
        Some(Code::Gpu(code)) => Needs::of(code, image.arch).fit(gpu).is_ok(),
        _ => false,
    };
    config.images.iter().any(fits)
}

/// The configs that may run on a device with each of the kernel's types, in order.
pub fn embedded_configs(kernel: &Kernel, types: &[DType], device: &Device) -> Vec<Vec<i128>> {
    let runs = |config: &&Config| {
        let mut archs = config.images.iter().map(|image| image.arch);
        match device.backend() {
            Backend::Reference => config.reference.is_some(),
            Backend::Cpu(isa) => archs.any(|arch| isa.runs().contains(&arch)),
            Backend::Gpu(gpu) => fits(config, &gpu.properties().abilities()),
            #[cfg(feature = "sim")]
            Backend::Sim(simulator) => fits(config, &simulator.abilities()),
        }
    };
    let instances = kernel
        .instances
        .iter()
        .filter(|instance| instance.types == types);
    let mut configs = Vec::from_iter(
        instances
            .flat_map(|it| it.configs)
            .filter(runs)
            .map(numbers),
    );
    configs.sort();
    configs.dedup();
    configs
}

fn describe(kernel: &Kernel, values: &[i128]) -> String {
    let named = kernel
        .instances
        .iter()
        .flat_map(|instance| instance.configs)
        .next();
    let names = named.iter().flat_map(|config| config.values);
    let pairs = names
        .zip(values)
        .map(|((name, _), value)| format!("{name}={value}"));
    Vec::from_iter(pairs).join(" ")
}

fn refuse(kernel: &Kernel, values: &[i128], problem: String) -> Error {
    let (config, kernel) = (describe(kernel, values), kernel.name);
    Error::Config {
        kernel,
        config,
        problem,
    }
}

/// Checks the kernel's `require(..)`.
pub fn validate_config(kernel: &Kernel, values: &[i128]) -> Result<(), Error> {
    if !values
        .last()
        .is_some_and(|threads| (1..=0xFFFF).contains(threads))
    {
        return Err(refuse(
            kernel,
            values,
            "has a number of threads that no block can have".into(),
        ));
    }
    let mut rules = kernel.requirements.iter();
    match rules.find(|rule| (rule.value)(values).is_none_or(|truth| truth == 0)) {
        Some(rule) => Err(refuse(
            kernel,
            values,
            format!("does not meet `require({})`", rule.text),
        )),
        None => Ok(()),
    }
}

/// Why a config that a caller chose has no code for a device.
pub(crate) fn not_embedded(
    kernel: &Kernel,
    types: &[DType],
    device: &Device,
    values: &[i128],
) -> Error {
    if let Err(invalid) = validate_config(kernel, values) {
        return invalid;
    }
    let embedded = embedded_configs(kernel, types, device);
    let embedded = Vec::from_iter(
        embedded
            .iter()
            .map(|values| format!("\n  {}", describe(kernel, values))),
    );
    let problem = format!(
        "is not embedded for {device}, which has:{}\nhelp: add it to `#[kernel(embed(..))]`",
        if embedded.is_empty() {
            " nothing".into()
        } else {
            embedded.concat()
        }
    );
    refuse(kernel, values, problem)
}
