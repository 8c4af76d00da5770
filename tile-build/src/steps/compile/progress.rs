//! Tells `cargo tile` how far the build is, since cargo holds back what we print.

use std::io::Write;

use crate::Env;

/// The file that `cargo tile` follows, if it does.
pub(super) struct Progress(Option<std::fs::File>);

impl Progress {
    pub(super) fn start(env: &Env, jobs: usize) -> Self {
        let open = |path| std::fs::File::options().append(true).open(path).ok();
        let progress = Self(env.unwatched("TILE_PROGRESS").and_then(open));
        progress.say(&format!("queued {jobs}"));
        progress
    }

    pub(super) fn say(&self, line: &str) {
        if let Some(mut file) = self.0.as_ref() {
            // The build is worth more than its progress bar.
            let _ = file.write_all(format!("{line}\n").as_bytes());
        }
    }
}
