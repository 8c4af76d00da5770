//! The configs that a kernel is built with beside its default: tuned ones, and those of `embed(..)`.

use std::ops::RangeInclusive;
use std::sync::Arc;

use tile_compiler::abi::Slots;
use tile_compiler::front::{Config, Crate, Declaration};
use tile_compiler::ir::{self, DType};
use tile_compiler::model;

use crate::package::{CargoTarget, TUNING_FILE, Tuned, source_hash};
use crate::plan::{Planned, Request};

/// When a config runs on an architecture.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    /// When each of these slots is in its range.
    Tuned(Vec<(usize, RangeInclusive<u64>)>),
    /// When no tuned one does.
    Default,
    /// When a caller asks for it.
    Embedded,
}

/// One of an instance's configs, by its position, in one role.
#[derive(Clone, Debug)]
pub(crate) struct Choice {
    pub(crate) config: usize,
    /// `cpu`, a GPU architecture, or `reference`.
    pub(crate) arch: &'static str,
    pub(crate) role: Role,
    /// What it would be if no `config(..)` named an architecture, where that differs.
    pub(crate) alias: Option<Config>,
}

impl Choice {
    pub(crate) fn new(config: usize, arch: &'static str, role: Role) -> Self {
        Self {
            config,
            arch,
            role,
            alias: None,
        }
    }
}

/// A kernel of a package, for tools that compile it themselves.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Declared {
    /// The crate that it is in.
    pub target: CargoTarget,
    /// That crate's items.
    pub source: Arc<Crate>,
    /// The kernel.
    pub declaration: Declaration,
}

impl Declared {
    /// Its name, after the modules around it.
    pub fn path(&self) -> String {
        path_of(&self.declaration)
    }

    /// The config that a build uses where no tuned one suits.
    pub fn default_config(
        &self,
        types: &[DType],
        arch: &str,
    ) -> Result<Config, tile_compiler::Error> {
        crate::planner::default_config(&self.source, &self.declaration, types, arch, None)
    }

    /// The config of an entry of the tuning file, if a build would use it for these types.
    pub fn tuned_config(&self, entry: &Tuned, types: &[DType]) -> Option<Config> {
        let entry = Some(entry).filter(|entry| is_for(entry, &self.declaration, types))?;
        Some(
            resolve(entry, &self.source, &self.declaration, types)
                .ok()?
                .0,
        )
    }
}

/// A kernel's name, after the modules around it.
pub(crate) fn path_of(Declaration { module, name, .. }: &Declaration) -> String {
    [module, std::slice::from_ref(name)].concat().join("::")
}

pub(crate) fn is_for(entry: &Tuned, kernel: &Declaration, types: &[DType]) -> bool {
    entry.kernel == path_of(kernel)
        && entry
            .types
            .iter()
            .eq(types.iter().map(|dtype| dtype.name()))
}

/// An entry's config and role, or why it no longer applies.
pub(crate) fn resolve(
    entry: &Tuned,
    source: &Crate,
    kernel: &Declaration,
    types: &[DType],
) -> Result<(Config, Role), String> {
    let config = kernel.config_with(&entry.config, entry.arch)?;
    let lowered = source
        .lower(kernel, types, &config)
        .map_err(|error| error.message)?;
    if entry
        .source
        .as_ref()
        .is_some_and(|hash| *hash != source_hash(&lowered))
    {
        return Err("it has changed since it was tuned".to_owned());
    }
    Ok((config, Role::Tuned(slots(entry, &lowered)?)))
}

fn slots(entry: &Tuned, kernel: &ir::Kernel) -> Result<Vec<(usize, RangeInclusive<u64>)>, String> {
    let (sizes, slots) = (model::sizes(kernel), Slots::of(kernel));
    let slot = |(name, range): &(String, RangeInclusive<u64>)| {
        let size = sizes.iter().find(|size| size.name == name);
        let size = size.ok_or_else(|| format!("its shapes have no size `{name}`"))?;
        Ok((slots.dim(size.tensor, size.axis), range.clone()))
    };
    entry.when.iter().map(slot).collect()
}

/// A warning for each entry that is for an architecture being built, and that no kernel could use.
pub(crate) fn stale_entries(request: &Request, kernels: &[Planned]) -> Vec<String> {
    let instances = || {
        kernels
            .iter()
            .flat_map(|kernel| kernel.instances.iter().flatten())
    };
    let warning = |(at, entry): (usize, &Tuned)| {
        let verdicts = instances().flat_map(|instance| &instance.tuned);
        let problems: Option<Vec<_>> = verdicts
            .filter(|it| it.0 == at)
            .map(|it| it.1.as_deref())
            .collect();
        let faulty = kernels
            .iter()
            .any(|it| it.instances.is_err() && it.path() == entry.kernel);
        let problem = *problems?
            .first()
            .unwrap_or(&"there is no such kernel with these types");
        (request.archs.contains(&entry.arch) && !faulty).then(|| {
            format!(
                "{TUNING_FILE}:{}: the config for `{}` on {} is not used: {problem}; run `cargo tile tune` or remove the entry",
                entry.line, entry.kernel, entry.arch
            )
        })
    };
    request
        .tuning
        .entries
        .iter()
        .enumerate()
        .filter_map(warning)
        .collect()
}
