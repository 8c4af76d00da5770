//! A user's package on disk, built as its build script would build it.

use std::fs;
use std::path::{Path, PathBuf};

use tile_build::Error;
use tile_build::tooling::{self, Env, Outcome, Reuse};

pub const MANIFEST: &str = "[package]\nname = \"user\"\nversion = \"1.2.3\"\nedition = \"2024\"\n";
pub const HOST: &str = "x86_64-unknown-linux-gnu";

/// A kernel that stores `value` in each element.
pub fn kernel(name: &str, value: &str) -> String {
    format!(
        "#[tile_runtime::lang::kernel]
        pub fn {name}(#[shape(n)] y: &mut tile_runtime::Tensor<f32>) {{
            for [i] in tile_runtime::lang::grid([n]) {{ y[[i]] = {value}; }}
        }}\n"
    )
}

pub struct Package {
    /// It holds `source`, `out` and `home`.
    pub root: PathBuf,
    settings: Vec<(&'static str, String)>,
}

impl Package {
    /// A package for `sm_80` alone, with no `ptxas`.
    pub fn new(name: &str, library: &str) -> Self {
        let root = Path::new(env!("CARGO_TARGET_TMPDIR"))
            .join("script")
            .join(name);
        let _ = fs::remove_dir_all(&root);
        fs::create_dir_all(root.join("out")).unwrap();
        let settings = vec![("TILE_ARCH", "sm_80".into()), ("TILE_PTXAS", "none".into())];
        let package = Self { root, settings };
        package.write("Cargo.toml", MANIFEST);
        package.write("src/lib.rs", library);
        package
    }

    pub fn write(&self, file: &str, text: &str) {
        let path = self.root.join("source").join(file);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }

    /// Sets a variable. An empty one counts as unset.
    pub fn set(&mut self, name: &'static str, value: impl ToString) -> &mut Self {
        self.settings.push((name, value.to_string()));
        self
    }

    pub fn try_build(&self) -> Result<Outcome, Error> {
        self.run(Reuse::Images)
    }

    /// Builds as a script does, and says whether the last build served as it was.
    pub fn is_replayed(&self) -> bool {
        let outcome = self.run(Reuse::Results).unwrap();
        assert!(
            outcome
                .directives
                .iter()
                .any(|line| line.starts_with("rerun-if-changed"))
        );
        outcome.bundles.is_empty() && outcome.faults.is_empty()
    }

    fn run(&self, reuse: Reuse) -> Result<Outcome, Error> {
        let mut env = Env::default()
            .with("CARGO_MANIFEST_DIR", self.root.join("source"))
            .with("OUT_DIR", self.root.join("out"))
            .with("TILE_HOME", self.root.join("home"))
            .with("CARGO_PKG_VERSION", "1.2.3")
            .with("TARGET", HOST)
            .with("HOST", HOST);
        for (name, value) in &self.settings {
            env = env.with(name, value);
        }
        tooling::run(&env, reuse)
    }

    pub fn build(&self) -> Outcome {
        self.try_build().unwrap_or_else(|error| panic!("{error}"))
    }

    /// What a build compiles, in order of name.
    pub fn compiled(&self) -> Vec<String> {
        let mut outcome = self.build();
        assert_eq!(outcome.faults, [""; 0]);
        outcome.compiled.sort();
        outcome.compiled
    }

    /// Each file below one of the root's folders, with its contents.
    pub fn files(&self, folder: &str) -> Vec<(PathBuf, Vec<u8>)> {
        let top = self.root.join(folder);
        let (mut files, mut pending) = (Vec::new(), vec![top.clone()]);
        while let Some(dir) = pending.pop() {
            for path in fs::read_dir(dir)
                .unwrap()
                .map(|entry| entry.unwrap().path())
            {
                match fs::read(&path) {
                    Ok(bytes) => files.push((path.strip_prefix(&top).unwrap().to_owned(), bytes)),
                    Err(_) => pending.push(path),
                }
            }
        }
        files.sort();
        files
    }
}

pub fn warnings(outcome: &Outcome) -> Vec<&str> {
    let lines = outcome.directives.iter();
    lines
        .filter_map(|line| line.strip_prefix("warning="))
        .collect()
}
