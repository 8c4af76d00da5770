//! The one place that reads the environment.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use crate::Error;

/// A copy of the environment that remembers which settings were read from it.
#[derive(Clone, Debug, Default)]
pub struct Env {
    variables: BTreeMap<String, OsString>,
    watched: Arc<Mutex<BTreeSet<&'static str>>>,
}

impl Env {
    /// This process's environment.
    pub fn current() -> Self {
        let mut env = Self::default();
        for (name, value) in std::env::vars_os() {
            let name = name.to_string_lossy();
            // Windows ignores case, and spells one of them `Path`.
            let name = if cfg!(windows) {
                name.to_uppercase()
            } else {
                name.into_owned()
            };
            env.variables.insert(name, value);
        }
        env
    }

    /// The same with one variable changed. An empty setting counts as unset.
    #[must_use]
    pub fn with(mut self, name: &str, value: impl Into<OsString>) -> Self {
        self.variables.insert(name.to_owned(), value.into());
        self
    }

    /// A variable that cargo sets or that differs between shells, so that a change reruns nothing.
    pub(crate) fn unwatched(&self, name: &str) -> Option<&OsString> {
        self.variables.get(name).filter(|value| !value.is_empty())
    }

    /// A variable that cargo gives every build script.
    pub(crate) fn required(&self, name: &str) -> Result<&OsString, Error> {
        self.unwatched(name)
            .ok_or_else(|| Error::setting(name, "not set; call tile_build from a build script"))
    }

    /// A user's setting. A change to it reruns the build script.
    pub(crate) fn setting(&self, name: &'static str) -> Option<&OsString> {
        let mut watched = self.watched.lock().unwrap_or_else(PoisonError::into_inner);
        watched.insert(name);
        self.unwatched(name)
    }

    /// A variable that cargo gives every build script, as text.
    pub(crate) fn required_text(&self, name: &str) -> Result<String, Error> {
        Ok(self.required(name)?.to_string_lossy().into_owned())
    }

    /// The folder in which a build script may write.
    pub(crate) fn out_dir(&self) -> Result<&Path, Error> {
        self.required("OUT_DIR").map(Path::new)
    }

    /// Every variable, but for those that differ from run to run and change no result.
    pub(crate) fn lasting(&self) -> Vec<(&String, &OsString)> {
        let passing = [
            "CARGO_MAKEFLAGS",
            "NUM_JOBS",
            "TILE_PROGRESS",
            "OLDPWD",
            "_",
        ];
        Vec::from_iter(
            self.variables
                .iter()
                .filter(|(name, _)| !passing.contains(&name.as_str())),
        )
    }

    /// The settings read so far.
    pub(crate) fn watched(&self) -> BTreeSet<&'static str> {
        (self.watched.lock().unwrap_or_else(PoisonError::into_inner)).clone()
    }

    /// The rest of each name that starts with `prefix`, with its value.
    pub(crate) fn prefixed(&self, prefix: &str) -> impl Iterator<Item = (&str, &str)> {
        (self.variables.iter())
            .filter_map(move |(name, value)| Some((name.strip_prefix(prefix)?, value.to_str()?)))
    }

    /// The folders of `PATH`.
    pub(crate) fn search_path(&self) -> Vec<PathBuf> {
        self.unwatched("PATH")
            .map(|path| std::env::split_paths(path).collect())
            .unwrap_or_default()
    }
}
