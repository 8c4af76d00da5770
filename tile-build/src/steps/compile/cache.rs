//! Compiled units, stored by what they were made from.
//!
//! The folder lies beside cargo's `debug` and `release`, so all profiles and packages share it and
//! `cargo clean` removes it. It is only an aid: an entry that cannot be read or written is a miss.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use crate::bundle::{self, Bundle, Unit};
use crate::files::{self, Scratch};
use crate::{Env, Error};

/// Past this size, the entries that were used longest ago go.
const MOST_BYTES: u64 = 1 << 30;

pub(super) struct Cache {
    dir: PathBuf,
}

impl Cache {
    pub(super) fn open(env: &Env) -> Result<Self, Error> {
        let out = env.out_dir()?;
        // Where the cache lies changes no output, so a change to it need not rerun the script.
        let dir = match env.unwatched("TILE_CACHE_DIR") {
            Some(dir) => dir.into(),
            None => target_dir(out, env).unwrap_or(out).join("tile-cache"),
        };
        Ok(Self { dir })
    }

    fn path(&self, key: &str) -> PathBuf {
        self.dir.join(key).with_extension(bundle::EXTENSION)
    }

    pub(super) fn get(&self, key: &str) -> Option<Unit> {
        let path = self.path(key);
        let unit = Bundle::decode(&fs::read(&path).ok()?).ok()?.units.pop()?;
        let file = File::options().write(true).open(&path);
        let _ = file.and_then(|file| file.set_modified(SystemTime::now()));
        Some(unit)
    }

    /// Other builds may be reading, so the entry appears whole or not at all.
    pub(super) fn put(&self, key: &str, unit: &Unit) {
        let bundle = Bundle {
            units: vec![unit.clone()],
            ..Bundle::default()
        };
        if let Ok(scratch) = Scratch::inside(&self.dir) {
            let draft = scratch.path().join(key);
            let _ = fs::write(&draft, bundle.encode().bytes)
                .and_then(|()| fs::rename(&draft, self.path(key)));
        }
    }

    pub(super) fn prune(&self) {
        let entry = |path: PathBuf| {
            let metadata = path.metadata().ok()?;
            let ours = path.extension()? == bundle::EXTENSION && path.file_stem()?.len() == 32;
            ours.then_some((metadata.modified().ok()?, metadata.len(), path))
        };
        let mut entries: Vec<_> = files::list(&self.dir)
            .into_iter()
            .filter_map(entry)
            .collect();
        entries.sort();
        let mut total = 0;
        for (_, bytes, path) in entries.iter().rev() {
            total += bytes;
            if total > MOST_BYTES {
                let _ = fs::remove_file(path);
            }
        }
    }
}

/// The `target` of `target[/TRIPLE]/PROFILE/build/PACKAGE/out`, if `out` is laid out by cargo.
fn target_dir<'a>(out: &'a Path, env: &Env) -> Option<&'a Path> {
    let build = out.ancestors().take(4).find(|dir| dir.ends_with("build"))?;
    let profile = build
        .parent()
        .filter(|dir| dir.join(".cargo-lock").exists())?;
    let dir = profile.parent()?;
    match env.unwatched("TARGET") {
        Some(triple) if dir.ends_with(triple) => dir.parent(),
        _ => Some(dir),
    }
}
