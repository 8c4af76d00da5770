//! Lowers a package's kernels, and lists what must be compiled.

use std::path::PathBuf;
use std::sync::Arc;

use tile_compiler::front::{Cfg, Config, Crate, Declaration};
use tile_compiler::ir::{self, DType, Id};
use tile_compiler::{Location, Target};

use crate::bundle::{Refusal, Unit, sha256};
use crate::choices::{self, Choice, Role, path_of};
use crate::compile::catch_panic;
use crate::package::{CargoTarget, Package, Tuning};
use crate::sources::Loaded;
use crate::{Env, arch, jobs, planner};

/// What is to be built.
#[derive(Debug)]
pub(crate) struct Request<'a> {
    pub(crate) package: &'a Package,
    pub(crate) cfg: Cfg,
    pub(crate) features: Vec<String>,
    pub(crate) archs: Vec<&'static str>,
    /// Cargo's target.
    pub(crate) triple: String,
    pub(crate) tuning: Tuning,
    /// Where the planner keeps its choices.
    pub(crate) plans: PathBuf,
}

/// A kernel as one of the package's crates sees it.
pub(crate) struct Planned {
    pub(crate) target: CargoTarget,
    /// Whether this is how it looks with `cfg(test)` or without, if that can matter.
    pub(crate) test: Option<bool>,
    pub(crate) declaration: Declaration,
    pub(crate) instances: Result<Vec<Instance>, Fault>,
}

/// A kernel with its type parameters chosen.
pub(crate) struct Instance {
    pub(crate) types: Vec<DType>,
    pub(crate) configs: Vec<Lowered>,
    /// What each of `configs` is for.
    pub(crate) choices: Vec<Choice>,
    /// The positions of its entries in the tuning file, each with why it is not used, if it is not.
    pub(crate) tuned: Vec<(usize, Option<String>)>,
    /// Cargo's target, if `cpu` was asked for and has no back end there.
    unsupported: Option<String>,
}

/// An instance with its config chosen.
pub(crate) struct Lowered {
    pub(crate) config: Config,
    pub(crate) kernel: Arc<ir::Kernel>,

    pub(crate) jobs: Vec<Job>,
    fingerprint: String,
}

/// One target to compile a lowered kernel for.
pub(crate) struct Job {
    pub(crate) target: Target,
    /// A hash of all that decides the LLVM IR.
    pub(crate) key: String,
    pub(crate) symbol: String,
}

/// What rustc will report in place of a kernel.
#[derive(Clone, Debug)]
pub(crate) struct Fault {
    pub(crate) location: Location,
    pub(crate) message: String,
}

/// Lowers every kernel of these crates.
pub(crate) fn plan(request: &Request, crates: &[Loaded], env: &Env) -> Vec<Planned> {
    let kernels = crates.iter().flat_map(|loaded| {
        loaded
            .source
            .kernels()
            .iter()
            .map(move |kernel| (loaded, kernel))
    });
    jobs::map(env, &Vec::from_iter(kernels), |&(loaded, declaration)| {
        Planned {
            target: loaded.target.clone(),
            test: loaded.test,
            instances: catch_panic(|| instances(request, &loaded.source, declaration))
                .unwrap_or_else(|message| {
                    let location = declaration.location.clone();
                    Err(Fault { location, message })
                }),
            declaration: declaration.clone(),
        }
    })
}

fn instances(
    request: &Request,
    loaded: &Crate,
    kernel: &Declaration,
) -> Result<Vec<Instance>, Fault> {
    let plain = |error| Fault::of(error, String::new());
    let mut instances = Vec::new();
    for types in kernel.instances().map_err(plain)? {
        let mut instance = Instance {
            types: types.clone(),
            configs: Vec::new(),
            choices: Vec::new(),
            tuned: Vec::new(),
            unsupported: None,
        };
        let default =
            |arch| planner::default_config(loaded, kernel, types, arch, Some(&request.plans));
        for &arch in &request.archs {
            let targets = arch::targets(arch, &request.triple);
            if targets.is_empty() {
                instance.unsupported = Some(request.triple.clone());
                continue;
            }
            let config = default(arch).map_err(plain)?;
            // What went well before can only have gone wrong through this choice.
            let is_first = instances.is_empty() && instance.configs.is_empty();
            let note = if is_first {
                String::new()
            } else {
                context(types, &config, arch)
            };
            let embedded = kernel.embedded(arch, &config).map_err(plain)?;
            let mut wanted = vec![(config, Role::Default, note)];
            for config in embedded {
                let note = context(types, &config, arch);
                wanted.push((config, Role::Embedded, note));
            }
            for (at, entry) in request.tuning.entries.iter().enumerate() {
                if entry.arch == arch && choices::is_for(entry, kernel, types) {
                    let resolved = choices::resolve(entry, loaded, kernel, types);
                    instance.tuned.push((at, resolved.clone().err()));
                    wanted.extend(resolved.map(|(config, role)| (config, role, String::new())));
                }
            }
            for (config, role, note) in wanted {
                let label = instance.label();
                let config =
                    (instance.lower(loaded, kernel, config)).map_err(|e| Fault::of(e, note))?;
                instance.choices.push(Choice::new(config, arch, role));
                for target in &targets {
                    instance.configs[config].add_job(target.clone(), &label);
                }
            }
        }
        // The reference takes the config that names no architecture, or else one that is complete.
        let mut configs = Vec::from(["reference", arch::CPU].map(|arch| kernel.config(arch)));
        configs.extend(instance.configs.is_empty().then(|| default(arch::CPU)));
        let lower = |config| instance.lower(loaded, kernel, config).ok();
        let chosen = configs.into_iter().flatten().find_map(lower);
        if let Some(config) = chosen.or((!instance.configs.is_empty()).then_some(0)) {
            let (arch, default) = ("reference", instance.configs[config].config.clone());
            instance
                .choices
                .push(Choice::new(config, arch, Role::Default));
            for config in kernel.embedded(arch, &default).map_err(plain)? {
                let config = instance.lower(loaded, kernel, config).map_err(plain)?;
                instance
                    .choices
                    .push(Choice::new(config, arch, Role::Embedded));
            }
            for &arch in &request.archs {
                let embedded = kernel.embedded(arch, &default).map_err(plain)?;
                instance.add_aliases(arch, [default.clone()].into_iter().chain(embedded));
            }
        }
        instances.push(instance);
    }
    Ok(instances)
}

/// Says which instance an error arose in.
fn context(types: &[DType], config: &Config, arch: &str) -> String {
    let types = types.iter().map(|dtype| dtype.name().to_owned());
    let constants = (config.constants.iter()).map(|(name, value)| format!("{name} = {value}"));
    let choices: Vec<String> = types.chain(constants).collect();
    match choices.is_empty() {
        true => format!("\nnote: while compiling for {arch}"),
        false => format!(
            "\nnote: while compiling for {arch} with {}",
            choices.join(", ")
        ),
    }
}

/// An error's message and remedy, without its place.
pub(crate) fn advice(error: &tile_compiler::Error) -> String {
    match &error.remedy {
        Some(remedy) => format!("{}\nhelp: {remedy}", error.message),
        None => error.message.clone(),
    }
}

impl Fault {
    fn of(error: tile_compiler::Error, note: String) -> Self {
        Self {
            message: advice(&error) + &note,
            location: error.location,
        }
    }
}

impl Planned {
    /// The kernel's name, after the modules around it.
    pub(crate) fn path(&self) -> String {
        path_of(&self.declaration)
    }

    pub(crate) fn fault_at_name(&self, message: &str) -> Fault {
        Fault {
            location: self.declaration.location.clone(),
            message: message.to_owned(),
        }
    }

    /// Gives a back end's refusal its place in today's source.
    pub(crate) fn fault(
        &self,
        instance: &Instance,
        lowered: &Lowered,
        target: &Target,
        refusal: &Refusal,
    ) -> Fault {
        let mut fault = self.fault_at_name(&refusal.message);
        fault.message += &context(&instance.types, &lowered.config, target.name());
        if let Some(site) = refusal
            .site
            .filter(|&site| site < lowered.kernel.sites.len())
        {
            fault.location = lowered.kernel.sites[ir::Site::new(site)].clone();
        }
        fault
    }
}

impl Instance {
    /// The types, apart by `_`.
    pub(crate) fn label(&self) -> String {
        let names: Vec<&str> = self.types.iter().map(|dtype| dtype.name()).collect();
        names.join("_")
    }

    /// Whether one of `configs` is what runs on a GPU architecture or instruction set, for any shape.
    pub(crate) fn is_default(&self, config: usize, target: &str) -> bool {
        let archs = [target, arch::family(target)];
        (self.choices.iter())
            .any(|it| it.config == config && it.role == Role::Default && archs.contains(&it.arch))
    }

    /// The gap that stands for CPU code, if there can be none.
    pub(crate) fn unsupported_cpu(&self) -> Option<Unit> {
        let triple = self.unsupported.as_ref()?;
        let message = format!("tile compiles for 64-bit x86 and ARM processors, not for {triple}");
        Some(Unit {
            types: self.label(),
            arch: arch::CPU.to_owned(),
            gap: Some(Refusal {
                site: None,
                message,
            }),
            ..Unit::default()
        })
    }

    /// Lets callers choose an architecture's default, and then each of its `embed(..)`, by these names.
    fn add_aliases(&mut self, arch: &str, aliases: impl Iterator<Item = Config>) {
        let declared = |it: &&mut Choice| it.arch == arch && !matches!(it.role, Role::Tuned(_));
        for (choice, alias) in self.choices.iter_mut().filter(declared).zip(aliases) {
            choice.alias = Some(alias).filter(|it| *it != self.configs[choice.config].config);
        }
    }

    /// The position of the kernel under `config`, lowered once however many architectures share it.
    fn lower(
        &mut self,
        loaded: &Crate,
        declaration: &Declaration,
        config: Config,
    ) -> Result<usize, tile_compiler::Error> {
        let known = self.configs.iter().position(|known| known.config == config);
        let at = known.unwrap_or(self.configs.len());
        if known.is_none() {
            let kernel = loaded.lower(declaration, &self.types, &config)?;
            self.configs.push(Lowered {
                config,
                fingerprint: sha256(kernel.fingerprint().as_bytes()),
                kernel: Arc::new(kernel),

                jobs: Vec::new(),
            });
        }
        Ok(at)
    }
}

impl Lowered {
    /// Each const generic, then the thread count.
    pub(crate) fn values(&self) -> impl Iterator<Item = (&str, i128)> {
        (self.config.constants.iter())
            .map(|(name, value)| (name.as_str(), value.number()))
            .chain([("threads", self.config.threads.into())])
    }

    /// The config as text, such as `BM=64 threads=128`.
    pub(crate) fn label(&self) -> String {
        let values = self.values().map(|(name, value)| format!("{name}={value}"));
        values.collect::<Vec<_>>().join(" ")
    }

    fn add_job(&mut self, target: Target, types: &str) {
        if self.jobs.iter().any(|job| job.target == target) {
            return;
        }
        let name = ascii(&self.kernel.name);
        let name = if types.is_empty() {
            name
        } else {
            format!("{name}_{types}")
        };
        let triple = target.llvm().triple;
        let inputs = [
            tile_compiler::SOURCE_HASH,
            &self.fingerprint,
            &name,
            target.name(),
            &triple,
        ];
        let key = sha256(inputs.join("\n").as_bytes())[..32].to_owned();
        let symbol = match target {
            // All CPU code in a program shares one namespace.
            Target::Cpu(_) => format!("tile_{name}_{}_{}", target.name(), &key[..16]),
            Target::Gpu(_) => name,
        };
        self.jobs.push(Job {
            target,
            key,
            symbol,
        });
    }
}

/// A short form of `name` that any assembler and file system accepts.
pub(crate) fn ascii(name: &str) -> String {
    let spell = |c: char| match c.is_ascii() {
        true => c.to_string(),
        false => format!("u{:x}", u32::from(c)),
    };
    let mut spelled: String = name.chars().map(spell).collect();
    spelled.truncate(100);
    spelled
}
