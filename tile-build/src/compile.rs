//! Gets each unit from the package's prebuilt images, from the cache, or from the compiler.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::Write;
use std::panic::{AssertUnwindSafe, catch_unwind};

use tile_compiler::ir::{self, Id};
use tile_compiler::{ErrorKind, Options, Target};

use crate::bundle::{self, Bundle, Image, Refusal, Unit, Variant, sha256};
use crate::cache::Cache;
use crate::package::{PREBUILT_DIR, Package, Prebuilt};
use crate::plan::{Job, Planned, advice};
use crate::toolchain::{Toolchain, tools_dir};
use crate::watch::Watch;
use crate::{Env, Error, Outcome, arch, files, jobs};

/// The outcome of each job, by its key.
pub(crate) type Results = BTreeMap<String, Result<Unit, Refusal>>;

struct Task<'a> {
    /// The kernel's name, after the modules around it.
    path: String,
    kernel: &'a ir::Kernel,
    job: &'a Job,
}

impl Task<'_> {
    fn label(&self) -> String {
        format!("{} for {}", self.path, self.job.target.name())
    }
}

/// Does each distinct job of `kernels` once.
pub(crate) fn units(
    kernels: &[Planned],
    package: &Package,
    env: &Env,
    outcome: &mut Outcome,
    watch: &mut Watch,
) -> Result<Results, Error> {
    let mut tasks = BTreeMap::new();
    for planned in kernels {
        for lowered in (planned.instances.iter().flatten()).flat_map(|instance| &instance.configs) {
            for job in &lowered.jobs {
                let (path, kernel) = (planned.path(), &*lowered.kernel);
                tasks.entry(&job.key).or_insert(Task { path, kernel, job });
            }
        }
    }
    let mut tasks: Vec<Task> = tasks.into_values().collect();
    let trace = env.setting("TILE_EMIT").is_some();
    watch.add(package.dir.join(PREBUILT_DIR));
    let mut results = match Prebuilt::chosen(env, package)? {
        _ if trace => Results::new(),
        Prebuilt::Ignore => Results::new(),
        mode => prebuilt(&tasks, package, mode == Prebuilt::Require, outcome)?,
    };
    tasks.retain(|task| !results.contains_key(&task.job.key));
    if tasks.is_empty() {
        return Ok(results);
    }

    let compiler = Compiler {
        toolchain: Toolchain::find(env)?,
        cache: Cache::open(env)?,
        recipe: recipe(),
        trace,
    };
    let needs_ptxas = tasks
        .iter()
        .any(|task| arch::family(task.job.target.name()) == "nvidia");
    tasks.retain(|task| {
        let cached = compiler.cache.get(&compiler.cache_key(task));
        cached.is_none_or(|unit| results.insert(task.job.key.clone(), Ok(unit)).is_some())
    });
    let progress = Progress::start(env, tasks.len());
    let compiled = jobs::map(env, &tasks, |task| {
        let result = compiler.compile(task);
        progress.say(&format!("done {}", task.label()));
        result
    });
    for (task, result) in tasks.iter().zip(compiled) {
        outcome.compiled.push(task.label());
        results.insert(task.job.key.clone(), result?);
    }
    if !tasks.is_empty() {
        compiler.cache.prune();
    }
    watch.add(compiler.toolchain.llvm_path());
    if needs_ptxas {
        report_ptxas(&compiler.toolchain, &results, env, outcome, watch);
    }
    Ok(results)
}

/// Says once why there are no cubins, and has the build run again when that may have changed.
fn report_ptxas(
    toolchain: &Toolchain,
    results: &Results,
    env: &Env,
    outcome: &mut Outcome,
    watch: &mut Watch,
) {
    if let Some(dir) = tools_dir(env) {
        watch.add(dir.join(format!("ptxas{}", std::env::consts::EXE_SUFFIX)));
    }
    let Some(ptxas) = toolchain.ptxas() else {
        if env.setting("TILE_PTXAS").is_none() {
            outcome.warn(
                "ptxas was not found, so NVIDIA kernels are embedded as PTX, which the driver \
                 compiles on first use; run `cargo tile setup` for cubins, or set TILE_PTXAS=none \
                 to silence this",
            );
        }
        return;
    };
    watch.add(&ptxas.path);
    for unit in results.values().flatten() {
        let unassembled = unit.variants.iter().any(|variant| variant.usage.is_none());
        if unassembled && arch::family(&unit.arch) == "nvidia" {
            outcome.warn(&format!(
                "ptxas {} does not know {}, so its kernels are embedded as PTX; \
                 `cargo tile setup` installs a current one",
                ptxas.version, unit.arch
            ));
        }
    }
}

/// The units that the package carries and that its sources still give.
fn prebuilt(
    tasks: &[Task],
    package: &Package,
    required: bool,
    outcome: &mut Outcome,
) -> Result<Results, Error> {
    let dir = package.dir.join(PREBUILT_DIR);
    let mut complain = |problem: String| match required {
        true => Err(Error::setting(
            dir.display().to_string(),
            format!(
                "{problem}, and `prebuilt` is \"require\"\n\
                 help: run `cargo tile package` again, or set TILE_PREBUILT=prefer to compile it here"
            ),
        )),
        false => {
            outcome.warn(&format!("{problem}; compiling from source"));
            Ok(())
        }
    };
    let mut bundles = Vec::new();
    for path in files::list(&dir) {
        if path
            .extension()
            .is_some_and(|extension| extension == bundle::EXTENSION)
        {
            match Bundle::decode(&files::read(&path)?).and_then(|b| b.verify().map(|()| b)) {
                Ok(bundle) => bundles.push(bundle),
                Err(error) => complain(format!("{}: {error}", path.display()))?,
            }
        }
    }
    let units = || {
        bundles
            .iter()
            .flat_map(|b| b.units.iter().map(move |unit| (b, unit)))
    };
    let by_key: BTreeMap<&str, &Unit> = units().map(|(_, unit)| (&*unit.key, unit)).collect();
    let mut results = Results::new();
    for task in tasks {
        let Job { key, target, .. } = task.job;
        if let Some(&unit) = by_key.get(key.as_str()) {
            results.insert(key.clone(), Ok(unit.clone()));
        } else if matches!(target, Target::Cpu(_)) {
            // CPU code depends on the platform, and needs no tool beyond Rust's own.
        } else if units().any(|(b, unit)| b.kernel == task.path && unit.arch == target.name()) {
            complain(format!(
                "the prebuilt image of `{}` was made from other sources or by another version of tile",
                task.path
            ))?;
        } else if required && dir.is_dir() {
            complain(format!("there is no prebuilt image of {}", task.label()))?;
        }
    }
    Ok(results)
}

/// A hash of how this crate drives the tools.
fn recipe() -> u64 {
    let mut hasher = DefaultHasher::new();
    [
        include_str!("compile.rs"),
        include_str!("toolchain/amd.rs"),
        include_str!("toolchain/dialect.rs"),
        include_str!("toolchain/library.rs"),
        include_str!("toolchain/mod.rs"),
        include_str!("toolchain/nvidia.rs"),
        include_str!("toolchain/programs.rs"),
    ]
    .hash(&mut hasher);
    hasher.finish()
}

struct Compiler {
    toolchain: Toolchain,
    cache: Cache,
    recipe: u64,
    /// Whether to keep the IR after each pass.
    trace: bool,
}

impl Compiler {
    fn cache_key(&self, task: &Task) -> String {
        let tools = self.toolchain.versions(&task.job.target);
        let inputs = format!("{} {} {} {tools}", task.job.key, self.recipe, self.trace);
        sha256(inputs.as_bytes())[..32].to_owned()
    }

    /// The outer error stops the build. The inner one is the kernel's alone.
    fn compile(&self, task: &Task) -> Result<Result<Unit, Refusal>, Error> {
        // Cargo shows this if the script dies, which is then the only trace of the cause.
        eprintln!("compiling {}", task.label());
        let Job {
            target,
            key,
            symbol,
        } = task.job;
        let mut options = Options::new(symbol);
        options.trace = self.trace;
        options.beside_lower_levels = true;
        let mut unit = Unit {
            key: key.clone(),
            arch: target.name().to_owned(),
            tools: format!(
                "tile {}, {}",
                env!("CARGO_PKG_VERSION"),
                self.toolchain.versions(target)
            ),
            ..Unit::default()
        };
        match catch_panic(|| tile_compiler::compile(task.kernel, target, &options)) {
            Ok(Ok(variants)) => {
                for variant in variants {
                    match self.assemble(variant, task) {
                        Err(error @ Error::Tool { .. }) => {
                            return Ok(Err(at_name(format!("{error}\n{}", way_around(target)))));
                        }
                        assembled => unit.variants.push(assembled?),
                    }
                }
            }
            Ok(Err(error)) => {
                let site = task
                    .kernel
                    .sites
                    .iter()
                    .find(|(_, at)| **at == error.location);
                let refusal = Refusal {
                    site: site.map(|(site, _)| site.index()),
                    message: advice(&error),
                };
                if error.kind != ErrorKind::Resources {
                    return Ok(Err(refusal));
                }
                unit.gap = Some(refusal);
            }
            Err(message) => return Ok(Err(at_name(message))),
        }
        self.cache.put(&self.cache_key(task), &unit);
        Ok(Ok(unit))
    }

    fn assemble(&self, variant: tile_compiler::Variant, task: &Task) -> Result<Variant, Error> {
        let target = &task.job.target;
        let code = self.toolchain.compile(&variant.llvm, target, &task.path)?;
        let binary = match arch::family(target.name()) {
            "nvidia" => "cubin",
            "amd" => "hsaco",
            _ => bundle::OBJECT,
        };
        let forms = [
            (binary, code.binary),
            ("ptx", code.ptx.map(String::into_bytes)),
            (bundle::SIMULATED, code.simulated.map(String::into_bytes)),
        ];
        let present = |(format, bytes): (_, Option<_>)| Some(Image::new(format, bytes?));
        let mut images: Vec<Image> = forms.into_iter().filter_map(present).collect();
        if self.trace {
            let passes = (variant.trace.into_iter()).map(|(pass, text)| (pass, "tir", text));
            let llvm = [
                ("llvm", "ll", variant.llvm),
                ("optimized", "ll", code.optimized),
            ];
            for (number, (pass, extension, text)) in passes.chain(llvm).enumerate() {
                let pass = pass.replace(|c: char| !c.is_ascii_alphanumeric(), "-");
                images.push(Image::new(
                    &format!("{number:02}-{pass}.{extension}"),
                    text.into(),
                ));
            }
        }
        Ok(Variant {
            name: variant.name.to_owned(),
            symbol: variant.symbol,
            threads: variant.threads,
            shared_bytes: variant.shared_bytes,
            scratch_bytes: variant.scratch_bytes,
            conditions: variant.conditions,
            tensor_maps: variant.tensor_maps,
            usage: code.usage,
            warnings: code.warnings,
            images,
        })
    }
}

/// How to go on when a tool fails on a kernel for one target.
fn way_around(target: &Target) -> String {
    let name = match target {
        Target::Gpu(gpu) => gpu.name,
        Target::Cpu(_) => arch::CPU,
    };
    format!(
        "help: to build without {name}, set `arch` under [package.metadata.tile] in Cargo.toml, \
         or TILE_ARCH, to a list that leaves it out"
    )
}

fn at_name(message: String) -> Refusal {
    Refusal {
        site: None,
        message,
    }
}

/// Turns a panic of the compiler into a message, so that it costs one kernel and not the build.
pub(crate) fn catch_panic<T>(work: impl FnOnce() -> T) -> Result<T, String> {
    catch_unwind(AssertUnwindSafe(work)).map_err(|panic| {
        let text = (panic.downcast_ref::<String>().map(String::as_str))
            .or_else(|| panic.downcast_ref::<&str>().copied());
        format!(
            "the tile compiler panicked: {}\nhelp: this is a bug in tile; please report it",
            text.unwrap_or("no message")
        )
    })
}

/// The file through which `cargo tile` follows the build, since cargo holds back what we print.
struct Progress(Option<std::fs::File>);

impl Progress {
    fn start(env: &Env, tasks: usize) -> Self {
        let open = |path| std::fs::File::options().append(true).open(path).ok();
        let progress = Self(env.unwatched("TILE_PROGRESS").and_then(open));
        progress.say(&format!("queued {tasks}"));
        progress
    }

    fn say(&self, line: &str) {
        if let Some(mut file) = self.0.as_ref() {
            // The build is worth more than its progress bar.
            let _ = file.write_all(format!("{line}\n").as_bytes());
        }
    }
}
