//! The files that measuring keeps.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use tempfile::TempDir;

use crate::kernels::Kernels;

/// Where they are.
pub fn folder(kernels: &Kernels) -> Result<PathBuf> {
    let folder = std::path::absolute(kernels.target_dir.join("tile-tune"))?;
    fs::create_dir_all(&folder).with_context(|| format!("cannot create {}", folder.display()))?;
    Ok(folder)
}

/// A new folder in there. It is removed when dropped, or by a later run if this one is killed.
pub struct Scratch {
    _in_use: File,
    folder: TempDir,
}

impl Scratch {
    const LOCK: &str = "in-use.lock";

    pub fn new(kernels: &Kernels) -> Result<Self> {
        let parent = folder(kernels)?;
        // A folder that has only just been made may not be locked yet.
        let is_abandoned = |lock: File| {
            let age = lock
                .metadata()
                .ok()
                .and_then(|it| it.modified().ok()?.elapsed().ok());
            age > Some(Duration::from_secs(10)) && lock.try_lock().is_ok()
        };
        for other in fs::read_dir(&parent)?.flatten().map(|entry| entry.path()) {
            if File::open(other.join(Self::LOCK)).is_ok_and(is_abandoned) {
                let _ = fs::remove_dir_all(other);
            }
        }
        let folder = tempfile::tempdir_in(parent)?;
        let _in_use = File::create(folder.path().join(Self::LOCK))?;
        _in_use.lock()?;
        Ok(Self { _in_use, folder })
    }

    pub fn path(&self) -> &Path {
        self.folder.path()
    }
}

/// Replaces a file so that a reader, or a crash, finds all of the old one or all of the new.
pub fn replace_file(path: &Path, text: &str) -> Result<()> {
    let write = || {
        // A link keeps leading to the file.
        let path = &path.canonicalize().or_else(|_| std::path::absolute(path))?;
        if fs::metadata(path).is_ok_and(|old| !old.is_file()) {
            return fs::write(path, text);
        }
        let draft = |path: &Path| File::create_new(path);
        let mut draft = tempfile::Builder::new().make_in(path.parent().unwrap_or(path), draft)?;
        draft.write_all(text.as_bytes())?;
        if let Ok(old) = fs::metadata(path) {
            draft.as_file().set_permissions(old.permissions())?;
        }
        draft.as_file().sync_all()?;
        draft.persist(path).map(drop).map_err(|failed| failed.error)
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}
