//! Step 3: chooses each kernel's instances, and the configs of each for each architecture.
//!
//! It may lower a config on trial, to rank it or to see whether it still serves, but keeps no IR.

mod configs;
pub(crate) mod planner;

use std::path::Path;

use tile_compiler::Target;
use tile_compiler::front::Config;
use tile_compiler::ir::DType;

pub use configs::{Configs, TunedConfig};

use super::fault::{EachKernel, Fault, context, guarded};
use super::find::{Declared, Found};
use super::read::Request;
use crate::package::Tuned;
use crate::{Env, Error, arch, jobs};

/// What stands for an architecture where a config is for the user's own function.
pub(super) const REFERENCE: &str = "reference";

/// A kernel with its type parameters chosen.
#[derive(Default)]
pub(super) struct Instance<'a> {
    pub(super) types: &'a [DType],
    /// Each once, however many architectures share it.
    pub(super) configs: Vec<Wanted>,
    /// What each of `configs` is for.
    pub(super) choices: Vec<Choice>,
    /// Its entries in the tuning file, each with why it is not used, if it is not.
    pub(super) tuned: Vec<(&'a Tuned, Option<String>)>,
    /// Cargo's target, if `cpu` was asked for and has no back end there.
    pub(super) unsupported: Option<&'a str>,
}

/// A config that is to be built.
pub(super) struct Wanted {
    pub(super) config: Config,
    pub(super) targets: Vec<Target>,
    /// What to add to an error in lowering it.
    pub(super) note: String,
}

/// One of an instance's configs, by its position, in one role.
pub(super) struct Choice {
    pub(super) config: usize,
    /// `cpu`, a GPU architecture, or [`REFERENCE`].
    pub(super) arch: &'static str,
    pub(super) role: Role,
    /// What it would be if no `config(..)` named an architecture, where that differs.
    pub(super) alias: Option<Config>,
}

/// When a config runs on an architecture.
#[derive(PartialEq, Eq)]
pub(super) enum Role {
    /// When each of these slots is in its range.
    Tuned(configs::Ranges),
    /// When no tuned one does.
    Default,
    /// When a caller asks for it.
    Embedded,
}

pub(super) fn instances<'a>(
    found: &'a Found,
    request: &'a Request,
    env: &Env,
) -> Result<EachKernel<'a, Vec<Instance<'a>>>, Error> {
    let memo = env.out_dir()?.join("tile-plans");
    let choose = |kernel: &'a Declared| {
        let all = kernel.declaration.instances()?.iter().enumerate();
        all.map(|(at, types)| instance(kernel, types, at == 0, request, &memo))
            .collect()
    };
    Ok(jobs::map(env, &Vec::from_iter(&found.kernels), |&kernel| {
        (kernel, guarded(kernel, || choose(kernel)))
    }))
}

fn instance<'a>(
    kernel: &Declared,
    types: &'a [DType],
    is_first: bool,
    request: &'a Request,
    memo: &Path,
) -> Result<Instance<'a>, Fault> {
    let mut instance = Instance {
        types,
        ..Instance::default()
    };
    for &arch in &request.archs {
        let targets = arch::targets(arch, &request.triple);
        if targets.is_empty() {
            instance.unsupported = Some(&request.triple);
            continue;
        }
        let configs = Configs::of(kernel, types, arch, &request.tuning, Some(memo))?;
        instance.add(configs.default, arch, Role::Default, &targets);
        for config in configs.embedded {
            instance.add(config, arch, Role::Embedded, &targets);
        }
        for tuned in configs.tuned {
            instance.tuned.push((tuned.entry, None));
            instance.add(tuned.config, arch, Role::Tuned(tuned.when), &targets);
        }
        let stale = configs.stale.into_iter();
        instance
            .tuned
            .extend(stale.map(|(entry, why)| (entry, Some(why))));
    }
    // What went well before can only have gone wrong through its config. The first has no such excuse.
    if let Some(first) = instance.configs.first_mut().filter(|_| is_first) {
        first.note.clear();
    }
    if let Some(default) = instance.reference_config(kernel, memo) {
        let declared = |arch| kernel.declaration.embedded(arch, &default);
        instance.add(default.clone(), REFERENCE, Role::Default, &[]);
        for config in declared(REFERENCE)? {
            instance.add(config, REFERENCE, Role::Embedded, &[]);
        }
        for &arch in &request.archs {
            instance.add_aliases(arch, [default.clone()].into_iter().chain(declared(arch)?));
        }
    }
    Ok(instance)
}

impl Instance<'_> {
    /// The types, apart by `_`.
    pub(super) fn label(&self) -> String {
        let names: Vec<&str> = self.types.iter().map(|dtype| dtype.name()).collect();
        names.join("_")
    }

    /// Whether one of `configs` is what runs on a GPU architecture or instruction set, for any shape.
    pub(super) fn is_default(&self, config: usize, target: &str) -> bool {
        let archs = [target, arch::family(target)];
        (self.choices.iter())
            .any(|it| it.config == config && it.role == Role::Default && archs.contains(&it.arch))
    }

    fn position(&self, config: &Config) -> Option<usize> {
        self.configs.iter().position(|it| it.config == *config)
    }

    fn add(&mut self, config: Config, arch: &'static str, role: Role, targets: &[Target]) {
        let at = self.position(&config).unwrap_or_else(|| {
            let note = match arch {
                REFERENCE => String::new(),
                _ => context(self.types, &config, arch),
            };
            let targets = Vec::new();
            self.configs.push(Wanted {
                config,
                targets,
                note,
            });
            self.configs.len() - 1
        });
        let known = &mut self.configs[at].targets;
        for target in targets {
            if !known.contains(target) {
                known.push(target.clone());
            }
        }
        self.choices.push(Choice {
            config: at,
            arch,
            role,
            alias: None,
        });
    }

    /// The config that names no architecture, or else one that is complete.
    fn reference_config(&self, kernel: &Declared, memo: &Path) -> Option<Config> {
        let (source, declaration) = (&kernel.source, &kernel.declaration);
        let declared = [REFERENCE, arch::CPU].map(|arch| declaration.config(arch));
        let planned = (self.configs.is_empty()).then(|| {
            planner::default_config(source, declaration, self.types, arch::CPU, Some(memo))
        });
        let serves =
            |it: &Config| self.position(it).is_some() || kernel.lower(self.types, it).is_ok();
        let found = declared.into_iter().chain(planned).flatten().find(serves);
        found.or_else(|| Some(self.configs.first()?.config.clone()))
    }

    /// Lets callers choose an architecture's default, and then each of its `embed(..)`, by these names.
    fn add_aliases(&mut self, arch: &str, aliases: impl Iterator<Item = Config>) {
        let declared = |it: &&mut Choice| it.arch == arch && !matches!(it.role, Role::Tuned(_));
        for (choice, alias) in self.choices.iter_mut().filter(declared).zip(aliases) {
            choice.alias = Some(alias).filter(|it| *it != self.configs[choice.config].config);
        }
    }
}

impl Wanted {
    /// Each const generic, then the thread count.
    pub(super) fn values(&self) -> impl Iterator<Item = (&str, i128)> {
        (self.config.constants.iter())
            .map(|(name, value)| (name.as_str(), value.number()))
            .chain([("threads", self.config.threads.into())])
    }

    /// The config as text, such as `BM=64 threads=128`.
    pub(super) fn label(&self) -> String {
        let values = self.values().map(|(name, value)| format!("{name}={value}"));
        values.collect::<Vec<_>>().join(" ")
    }
}
