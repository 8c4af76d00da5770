//! Step 4: lowers each chosen config to tile IR.

use tile_compiler::ir;

use super::choose::{self, Wanted};
use super::fault::{EachKernel, Fault, guarded};
use super::find::Declared;
use super::read::Request;
use crate::bundle::sha256;
use crate::outcome::Outcome;
use crate::package::{TUNING_FILE, Tuned};
use crate::{Env, jobs};

/// An instance, with the IR of each of its configs.
pub(super) struct Instance<'a> {
    pub(super) chosen: &'a choose::Instance<'a>,
    pub(super) configs: Vec<Lowered<'a>>,
}

/// An instance under one config.
pub(super) struct Lowered<'a> {
    pub(super) wanted: &'a Wanted,
    pub(super) kernel: ir::Kernel,
    /// A hash of all that a back end can see of it.
    pub(super) fingerprint: String,
}

pub(super) fn kernels<'a>(
    chosen: &'a EachKernel<Vec<choose::Instance>>,
    request: &Request,
    env: &Env,
    outcome: &mut Outcome,
) -> EachKernel<'a, Vec<Instance<'a>>> {
    let lowered = jobs::map(env, &Vec::from_iter(chosen), |&(kernel, instances)| {
        let lower = || {
            let instances = instances.as_ref().map_err(Fault::clone)?;
            instances.iter().map(|it| instance(kernel, it)).collect()
        };
        (*kernel, guarded(kernel, lower))
    });
    for entry in &request.tuning.entries {
        if let Some(problem) =
            why_unused(entry, &lowered).filter(|_| request.archs.contains(&entry.arch))
        {
            outcome.has_stale_entries = true;
            outcome.warn(&format!(
                "{TUNING_FILE}:{}: the config for `{}` on {} is not used: {problem}; run `cargo tile tune` or remove the entry",
                entry.line, entry.kernel, entry.arch
            ));
        }
    }
    lowered
}

fn instance<'a>(kernel: &Declared, chosen: &'a choose::Instance) -> Result<Instance<'a>, Fault> {
    let lower = |wanted: &'a Wanted| match kernel.lower(chosen.types, &wanted.config) {
        Ok(kernel) => Ok(Lowered {
            wanted,
            fingerprint: sha256(kernel.fingerprint().as_bytes()),
            kernel,
        }),
        Err(error) => Err(Fault::from(error).with_note(&wanted.note)),
    };
    let configs = chosen.configs.iter().map(lower).collect::<Result<_, _>>()?;
    Ok(Instance { chosen, configs })
}

/// Why no kernel uses an entry of the tuning file, unless its kernel has a fault of its own to tell.
fn why_unused<'a>(entry: &Tuned, kernels: &'a EachKernel<Vec<Instance>>) -> Option<&'a str> {
    if kernels
        .iter()
        .any(|(kernel, result)| result.is_err() && kernel.path() == entry.kernel)
    {
        return None;
    }
    let instances = kernels.iter().flat_map(|(_, result)| result).flatten();
    let verdicts = instances.flat_map(|instance| &instance.chosen.tuned);
    let problems: Vec<&str> = verdicts
        .filter(|(judged, _)| *judged == entry)
        .map(|(_, problem)| problem.as_deref())
        .collect::<Option<_>>()?;
    Some(
        problems
            .first()
            .unwrap_or(&"there is no such kernel with these types"),
    )
}
