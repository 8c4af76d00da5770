//! The values that a kernel is built with.

use std::fmt;

use crate::ir::{DType, Type};
use crate::target::{GPUS, Gpu, Vendor};

/// The value of a const generic.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[allow(missing_docs)]
pub enum ConstValue {
    Int(i128),
    Bool(bool),
}

impl ConstValue {
    /// Whether `dtype` has this value.
    pub(super) fn fits(self, dtype: DType) -> bool {
        let ty = dtype.storage();
        match self {
            ConstValue::Bool(_) => ty == Type::Bool,
            ConstValue::Int(value) => {
                let half = 1i128 << (ty.bits() - 1);
                let least = if ty.is_signed() { -half } else { 0 };
                ty.is_int() && (least..least + 2 * half).contains(&value)
            }
        }
    }

    /// The value, with a `bool` as 0 or 1.
    pub fn number(self) -> i128 {
        match self {
            ConstValue::Int(value) => value,
            ConstValue::Bool(value) => value.into(),
        }
    }
}

/// As Rust source.
impl fmt::Display for ConstValue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            ConstValue::Int(value) => value.fmt(f),
            ConstValue::Bool(value) => value.fmt(f),
        }
    }
}

/// One choice of a kernel's const generics and thread count.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub struct Config {
    /// The threads in a GPU block.
    pub threads: u32,
    /// Each const generic's name and value, in the order of their declaration.
    pub constants: Vec<(String, ConstValue)>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            threads: 128,
            constants: Vec::new(),
        }
    }
}

impl Config {
    /// The value of a const generic, or of `threads`.
    pub fn get(&self, name: &str) -> Option<ConstValue> {
        let found = self.constants.iter().find(|(known, _)| known == name);
        let threads = (name == "threads").then_some(ConstValue::Int(self.threads.into()));
        found.map(|&(_, value)| value).or(threads)
    }

    /// Sets `threads` or a const generic, which comes last if it is new.
    pub(super) fn set(&mut self, name: &str, value: ConstValue) {
        match self.constants.iter_mut().find(|(known, _)| known == name) {
            Some((_, old)) => *old = value,
            None if name == "threads" => self.threads = value.number() as u32,
            None => self.constants.push((name.to_owned(), value)),
        }
    }
}

/// As `BM=64 threads=128`.
impl fmt::Display for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (name, value) in &self.constants {
            write!(f, "{name}={value} ")?;
        }
        write!(f, "threads={}", self.threads)
    }
}

/// The names that `config(arch = ..)` takes.
pub(super) fn arch_names() -> impl Iterator<Item = &'static str> {
    let groups = ["cpu", "nvidia", "amd"];
    groups.into_iter().chain(GPUS.iter().map(|gpu| gpu.name))
}

/// The architecture or group that `typed` stands for: `SM_80`, `sm80`, `compute_80` and `8.0+PTX`
/// are all `sm_80`.
pub fn arch_named(typed: &str) -> Option<&'static str> {
    let bare = |name: &str| {
        let name = name.split([':', '+']).next().unwrap_or(name);
        let name = name.trim().to_lowercase().replace(['_', '.', '-'], "");
        let name = name.trim_start_matches("sm").trim_start_matches("compute");
        // The compiler itself decides when to use what only `sm_90a` has.
        match name.starts_with(|c: char| c.is_ascii_digit()) {
            true => name.trim_end_matches(['a', 'f']).to_owned(),
            false => name.to_owned(),
        }
    };
    let typed = bare(typed);
    arch_names().find(|name| bare(name) == typed)
}

/// How closely a config for `selector` fits `arch`, if at all. Higher is closer.
pub(super) fn specificity(selector: Option<&str>, arch: &str) -> Option<u8> {
    let vendor = match Gpu::named(arch).map(|gpu| gpu.vendor) {
        Some(Vendor::Nvidia) => "nvidia",
        Some(Vendor::Amd) => "amd",
        // Only a config that names no architecture fits it.
        None if arch == "reference" => arch,
        None => "cpu",
    };
    match selector {
        None => Some(0),
        Some(selector) if selector == arch => Some(2),
        Some(selector) => (selector == vendor).then_some(1),
    }
}
