//! What a build has to tell.

use crate::bundle::Bundle;

/// What a build did.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Outcome {
    /// The lines for cargo, without `cargo::`.
    pub directives: Vec<String>,
    /// The kernels that were compiled and not found in the cache, as `NAME for TARGET`.
    pub compiled: Vec<String>,
    /// The images of each kernel that has no fault.
    pub bundles: Vec<Bundle>,
    /// What rustc will report.
    pub faults: Vec<String>,
    /// Whether it warns of an entry in the tuning file.
    pub(crate) has_stale_entries: bool,
}

impl Outcome {
    pub(crate) fn warn(&mut self, text: &str) {
        let line = format!("warning={}", text.replace(['\n', '\r'], "; "));
        if !self.directives.contains(&line) {
            self.directives.push(line);
        }
    }
}
