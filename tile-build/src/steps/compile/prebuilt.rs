//! The images that a package carries.

use std::collections::BTreeMap;

use tile_compiler::Target;

use super::job::{Job, Results};
use crate::bundle::{self, Bundle, Unit};
use crate::outcome::Outcome;
use crate::package::{PREBUILT_DIR, Package};
use crate::{Error, files};

/// The units that the package carries and that its sources still give.
pub(super) fn units(
    jobs: &[Job],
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
    for job in jobs {
        let Job { key, target, .. } = job;
        if let Some(&unit) = by_key.get(key.as_str()) {
            results.insert(key.clone(), Ok(unit.clone()));
        } else if matches!(target, Target::Cpu(_)) {
            // CPU code depends on the platform, and needs no tool beyond Rust's own.
        } else if units().any(|(b, unit)| b.kernel == job.path && unit.arch == target.name()) {
            complain(format!(
                "the prebuilt image of `{}` was made from other sources or by another version of tile",
                job.path
            ))?;
        } else if required && dir.is_dir() {
            complain(format!("there is no prebuilt image of {}", job.label()))?;
        }
    }
    Ok(results)
}
