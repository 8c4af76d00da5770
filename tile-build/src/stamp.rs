//! Lets a build end at once if nothing that bears on its kernels has changed, as after most edits.
//!
//! The file has a hash of the inputs, then the tools and prebuilt images that the build went on to
//! use, then what it told cargo.

use std::fs;
use std::path::{Path, PathBuf};

use crate::bundle::checksum;
use crate::files;

pub(crate) struct Stamp {
    path: PathBuf,
    /// Everything that is known before anything is compiled.
    inputs: String,
}

/// What shows that a file, or one in a folder, has changed.
fn state(path: &Path) -> String {
    let about = |path: &Path| {
        path.metadata()
            .map(|it| (it.len(), it.modified().ok()))
            .ok()
    };
    let inside = Vec::from_iter(
        files::list(path)
            .into_iter()
            .map(|file| (about(&file), file)),
    );
    format!("{:?} {inside:?}", about(path))
}

impl Stamp {
    pub(crate) fn new(out: &Path, inputs: &str) -> Option<Self> {
        // The script is linked again whenever tile, or its own code, changes.
        let script = state(&std::env::current_exe().ok()?);
        let inputs = format!("{script} {inputs}");
        Some(Self {
            path: out.join("tile-stamp"),
            inputs,
        })
    }

    fn hash(&self, used: &[&Path]) -> String {
        let states = String::from_iter(used.iter().map(|path| state(path)));
        let sum = checksum((states + &self.inputs).as_bytes());
        format!("{:032x}", u128::from_le_bytes(sum))
    }

    /// What the last build told cargo, if this one would do no different. Otherwise it is forgotten,
    /// since its files are about to change.
    pub(crate) fn replay(&self) -> Option<Vec<String>> {
        let text = fs::read_to_string(&self.path).ok()?;
        let replay = || {
            let (head, directives) = text.split_once("\n\n")?;
            let mut lines = head.lines();
            let (hash, used) = (lines.next()?, Vec::from_iter(lines.map(Path::new)));
            let directives = directives.strip_suffix("\n\n")?.lines().map(str::to_owned);
            (hash == self.hash(&used)).then(|| directives.collect())
        };
        replay().or_else(|| fs::remove_file(&self.path).ok().and(None))
    }

    pub(crate) fn record(&self, used: &[&Path], directives: &[String]) {
        let paths = String::from_iter(used.iter().map(|path| format!("{}\n", path.display())));
        let text = format!(
            "{}\n{paths}\n{}\n\n",
            self.hash(used),
            directives.join("\n")
        );
        // It only saves time.
        let _ = fs::write(&self.path, text);
    }
}
