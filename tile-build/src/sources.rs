//! Reads a package's crates, as rustc will see them.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tile_compiler::front::{Cfg, Crate, Outline};

use crate::choices::{Declared, path_of};
use crate::package::{CargoTarget, Package};
use crate::plan::Request;
use crate::watch::Watch;

/// One of the package's crates, as rustc will see it.
pub(crate) struct Loaded {
    pub(crate) target: CargoTarget,
    /// Whether this is how it looks with `cfg(test)` or without, if that can matter.
    pub(crate) test: Option<bool>,
    pub(crate) source: Crate,
}

impl Loaded {
    /// What changes whenever anything that is made of its kernels would.
    pub(crate) fn outline(&self) -> String {
        let Outline { text, places, .. } = self.source.outline(self.source.kernels());
        format!("{:?} {:?} {text} {places}", self.target, self.test)
    }
}

/// Each crate of the package that has kernels.
pub(crate) fn load(request: &Request, watch: &mut Watch) -> Vec<Loaded> {
    let package = request.package;
    for place in CargoTarget::places().chain(["Cargo.toml"]) {
        watch.add(package.dir.join(place));
    }
    let mut sources = Sources {
        dir: &package.dir,
        texts: BTreeMap::new(),
        watch,
    };
    let mut crates = Vec::new();
    for target in sources.targets(package, &request.features) {
        let loads = load_crate(package, &request.cfg, target, &mut sources).into_iter();
        crates.extend(loads.map(|(test, source)| Loaded {
            target: target.clone(),
            test,
            source,
        }));
    }
    crates.retain(|loaded| !loaded.source.kernels().is_empty());
    crates
}

/// What a package's sources hold, whatever is built of them.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Survey {
    /// The library's and binaries' kernels, each after the modules around it.
    pub kernels: Vec<String>,
    /// Why each module that cannot be read cannot be.
    pub unread: Vec<String>,
}

/// Reads a package's library and binaries under `cfg`.
pub fn survey(package: &Package, cfg: &Cfg) -> Survey {
    let (mut survey, mut cfg) = (Survey::default(), cfg.clone());
    cfg.runtime_name(&package.runtime);
    let mut read = |file: &Path| std::fs::read_to_string(package.dir.join(file));
    for target in package
        .targets
        .iter()
        .filter(|target| matches!(target.kind, "lib" | "bin"))
    {
        let loaded = Crate::load(&target.root, &cfg, &mut read);
        survey.kernels.extend(loaded.kernels().iter().map(path_of));
        survey
            .unread
            .extend(loaded.skipped().iter().map(ToString::to_string));
    }
    survey
}

/// The same kernels outside `cfg(test)`, without lowering any.
pub fn declared(package: &Package, cfg: &Cfg, features: &[String]) -> Vec<Declared> {
    let mut sources = Sources {
        dir: &package.dir,
        texts: BTreeMap::new(),
        watch: &mut Watch::default(),
    };
    let mut found = Vec::new();
    for target in sources.targets(package, features) {
        let source = Arc::new(
            load_crate(package, cfg, target, &mut sources)
                .swap_remove(0)
                .1,
        );
        found.extend(source.kernels().iter().map(|declaration| Declared {
            target: target.clone(),
            source: source.clone(),
            declaration: declaration.clone(),
        }));
    }
    found
}

/// A crate as it is usually built, and then under `cfg(test)` if that may differ.
fn load_crate(
    package: &Package,
    cfg: &Cfg,
    target: &CargoTarget,
    sources: &mut Sources,
) -> Vec<(Option<bool>, Crate)> {
    let mut cfg = cfg.clone();
    cfg.runtime_name(&package.runtime);
    let library = package.targets.iter().find(|other| other.kind == "lib");
    if let Some(library) = library.filter(|&library| library != target) {
        cfg.library(&library.name, &library.root);
    }
    let mut as_test = cfg.clone();
    as_test.set("test", None);
    let mut loads = Vec::new();
    if matches!(target.kind, "test" | "bench") {
        loads.push((None, sources.load(target, &as_test)));
    } else {
        let plain = sources.load(target, &cfg);
        let differs = plain.files().any(|file| sources.mentions_test(file));
        loads.push((differs.then_some(false), plain));
        if differs {
            loads.push((Some(true), sources.load(target, &as_test)));
        }
    }
    loads
}

/// The package's source files, each read once.
struct Sources<'a> {
    dir: &'a Path,
    texts: BTreeMap<PathBuf, String>,
    watch: &'a mut Watch,
}

impl Sources<'_> {
    fn read(&mut self, file: &Path) -> io::Result<&str> {
        if !self.texts.contains_key(file) {
            let path = self.dir.join(file);
            self.watch.add(&path);
            self.texts
                .insert(file.to_owned(), std::fs::read_to_string(path)?);
        }
        Ok(&self.texts[file])
    }

    /// The crates that these features build and that may hold kernels.
    fn targets<'p>(&mut self, package: &'p Package, features: &[String]) -> Vec<&'p CargoTarget> {
        let enabled = |feature: &String| feature.contains('/') || features.contains(feature);
        let built = package
            .targets
            .iter()
            .filter(|it| it.required_features.iter().all(enabled));
        built
            .filter(|target| self.may_hold_kernels(target))
            .collect()
    }

    /// Spares the parsing of the many tests and examples that are one file with no kernel.
    fn may_hold_kernels(&mut self, target: &CargoTarget) -> bool {
        let text = self.read(&target.root).unwrap_or_default();
        ["kernel", "mod", "include"]
            .iter()
            .any(|word| text.contains(word))
    }

    fn mentions_test(&self, file: &Path) -> bool {
        (self.texts.get(file)).is_some_and(|text| text.contains("cfg") && text.contains("test"))
    }

    fn load(&mut self, target: &CargoTarget, cfg: &Cfg) -> Crate {
        let loaded = Crate::load(&target.root, cfg, &mut |file| {
            self.read(file).map(str::to_owned)
        });
        self.watch.broken |= !loaded.skipped().is_empty();
        loaded
    }
}
