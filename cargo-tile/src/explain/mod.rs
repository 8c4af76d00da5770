//! `cargo tile explain`.

mod draw;
mod tables;

use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::Args;
use tile_build::tooling::{Declared, arch};
use tile_compiler::front::{Config, ConstValue};
use tile_compiler::ir::{self, DType};
use tile_compiler::{Options, Target, Variant};
use tile_runtime::Device;

use crate::cargo::Cargo;
use crate::kernels::Kernels;
use crate::measure::candidate::STACK_BYTES;
use crate::measure::problem::{label, located, settings, spelled};
use crate::{html, measure, terminal};

/// Show what the compiler decided for a kernel, and the reason for each slow path
///
/// It covers each config that is built: the default, any that are tuned, and those of `embed(..)`.
#[derive(Args)]
pub struct Explain {
    /// The kernel's name, with its modules if two share it
    kernel: String,
    /// Only these values of the type parameters, such as `f32` or `i8,i32`
    #[arg(long, value_name = "LIST")]
    types: Option<String>,
    /// The variant, such as `general` [default: the fastest]
    #[arg(long, value_name = "NAME")]
    variant: Option<String>,
    /// The level of the CPU, such as `avx2` [default: this machine's]
    #[arg(long, value_name = "NAME")]
    level: Option<String>,
    /// Explain the default config with these changes, such as `BM=64,threads=256`
    #[arg(long, value_name = "NAME=VALUE,..", value_parser = change, value_delimiter = ',')]
    with: Vec<(String, ConstValue)>,
    /// Write a page that also draws which thread holds which element
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    #[command(flatten)]
    cargo: Cargo,
}

fn change(text: &str) -> Result<(String, ConstValue)> {
    let (name, value) = text.split_once('=').context("expected NAME=VALUE")?;
    let value =
        (value.trim().parse().map(ConstValue::Int)).or(value.trim().parse().map(ConstValue::Bool));
    Ok((
        name.trim().to_owned(),
        value.context("expected an integer, `true` or `false`")?,
    ))
}

/// One variant of one config.
struct Explained {
    kernel: ir::Kernel,
    target: Target,
    variant: Variant,
    /// The names of all of the config's variants.
    variants: Vec<&'static str>,
}

impl Explain {
    pub fn run(self) -> Result<bool> {
        let mut kernels = Kernels::find(&self.cargo, Some(&self.kernel))?;
        let is_named = |it: &Declared| {
            it.path() == self.kernel || it.path().ends_with(&format!("::{}", self.kernel))
        };
        if kernels.kernels.iter().any(is_named) {
            kernels.kernels.retain(is_named);
        }
        let [declared] = &kernels.kernels[..] else {
            let names = kernels
                .kernels
                .iter()
                .map(|it| format!("{} ({})", it.path(), it.declaration.location));
            bail!(
                "`{}` could be any of {}",
                self.kernel,
                Vec::from_iter(names).join(", ")
            );
        };
        let (mut page, mut passed) = (String::new(), true);
        for types in declared.declaration.instances().map_err(located)? {
            let names = Vec::from_iter(types.iter().map(|dtype| dtype.name().to_owned()));
            if self
                .types
                .as_ref()
                .is_some_and(|wanted| wanted.replace(' ', "") != names.join(","))
            {
                continue;
            }
            for &arch in &kernels.archs {
                let Some(target) = self.target(arch, &kernels.triple)? else {
                    continue;
                };
                for (origin, config) in self.configs(declared, types, arch, &kernels)? {
                    let (name, values) = (
                        label(&declared.path(), &names),
                        spelled(settings(&config, arch)),
                    );
                    let title = format!("{name} for {}, {origin} config: {values}", target.name());
                    page += &format!("<h2>{}</h2>", html::escape(&title));
                    terminal::print(title);
                    match self.compile(declared, types, &config, &target) {
                        Ok(explained) => page += &show(&explained),
                        Err(error) => {
                            terminal::print(format!("{error:#}\n"));
                            page += &format!("<p>{}</p>", html::escape(&format!("{error:#}")));
                            passed = false;
                        }
                    }
                }
            }
        }
        ensure!(
            !page.is_empty(),
            "`{}` is not built for these types and architectures",
            declared.path()
        );
        if let Some(path) = &self.html {
            measure::replace_file(path, &html::page(&declared.path(), &page))?;
            terminal::status("Wrote", path.display());
        }
        Ok(passed)
    }

    /// Of the CPU's levels, the one that was asked for, else the best that this machine has, else the best.
    fn target(&self, arch: &str, triple: &str) -> Result<Option<Target>> {
        let targets = arch::targets(arch, triple);
        if let Some(level) = self.level.as_ref().filter(|_| arch == arch::CPU) {
            let names = Vec::from_iter(targets.iter().map(Target::name)).join(", ");
            let found = targets.into_iter().find(|it| it.name() == level);
            return found
                .map(Some)
                .with_context(|| format!("--level: {triple} has {names}, and no `{level}`"));
        }
        let is_here = |it: &&Target| Device::open(&format!("cpu:{}", it.name())).is_ok();
        Ok(targets.iter().find(is_here).or(targets.first()).cloned())
    }

    fn configs(
        &self,
        declared: &Declared,
        types: &[DType],
        arch: &str,
        kernels: &Kernels,
    ) -> Result<Vec<(&'static str, Config)>> {
        let built = kernels.configs(declared, types, arch)?;
        if !self.with.is_empty() {
            let changed = declared.declaration.config_with(
                &[settings(&built.default, arch), self.with.clone()].concat(),
                arch,
            );
            return Ok(vec![(
                "changed",
                changed.map_err(|why| anyhow!("--with: {why}"))?,
            )]);
        }
        let mut configs = vec![("default", built.default)];
        let tuned = built.tuned.into_iter().map(|it| ("tuned", it.config));
        let embedded = built.embedded.into_iter().map(|it| ("embedded", it));
        for (origin, config) in tuned.chain(embedded) {
            if configs.iter().all(|(_, known)| *known != config) {
                configs.push((origin, config));
            }
        }
        Ok(configs)
    }

    fn compile(
        &self,
        declared: &Declared,
        types: &[DType],
        config: &Config,
        target: &Target,
    ) -> Result<Explained> {
        let kernel = declared
            .source
            .lower(&declared.declaration, types, config)
            .map_err(located)?;
        let compile =
            || tile_compiler::compile(&kernel, target, &Options::new("explained")).map_err(located);
        let variants = std::thread::scope(|scope| {
            let thread = std::thread::Builder::new()
                .stack_size(STACK_BYTES)
                .spawn_scoped(scope, compile)?;
            thread
                .join()
                .map_err(|_| anyhow!("the tile compiler panicked; please report it"))?
        })?;
        let names = Vec::from_iter(variants.iter().map(|variant| variant.name));
        let wanted = |variant: &Variant| {
            self.variant
                .as_ref()
                .is_none_or(|name| name == variant.name)
        };
        let variant = variants.into_iter().find(wanted);
        let variant =
            variant.with_context(|| format!("--variant: it has only {}", names.join(", ")))?;
        Ok(Explained {
            kernel,
            target: target.clone(),
            variant,
            variants: names,
        })
    }
}

/// Prints the explanation, and returns it with drawings as HTML.
fn show(explained: &Explained) -> String {
    let summary = tables::summary(explained);
    terminal::print(format!("{summary}\n"));
    let mut page = format!("<p>{}</p>", html::escape(&summary));
    for tables::Table { title, heads, rows } in tables::all(explained) {
        let all = [
            vec![Vec::from_iter(heads.iter().map(|&head| head.to_owned()))],
            rows.clone(),
        ]
        .concat();
        terminal::print(format!(
            "  {title}\n    {}\n",
            terminal::table(&all, usize::MAX).replace('\n', "\n    ")
        ));
        page += &format!("<h3>{title}</h3>{}", html::table(heads, &rows));
    }
    if let Target::Gpu(gpu) = explained.target {
        page += &draw::shared_memory(&explained.variant);
        page.extend(
            explained
                .variant
                .report
                .fragments
                .iter()
                .map(|fragment| draw::fragment(fragment, gpu.warp)),
        );
    }
    page
}
