//! Runs a `bench` case on the simulator, for the counts of each line.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};
use tile_compiler::abi::Condition;
use tile_compiler::{Target, Variant};
use tile_runtime::sim::Events;
use tile_runtime::{Device, Error};

use super::Explained;
use crate::measure::candidate::{self, BINARY, SIMULATED};
use crate::measure::load;
use crate::measure::problem::{Problem, bind};
use crate::measure::tensors::{Tensors, launch};

/// A case made for timing may take hours here, so only as many blocks run as fit in these steps.
const STEPS: u64 = 500_000;

pub struct Trial {
    /// As `m=64 n=64`.
    pub case: String,
    pub outcome: Outcome,
}

pub enum Outcome {
    Counted(Counted),
    /// The case lacks what the variant needs, and takes another.
    Unmet {
        conditions: Vec<Condition>,
        taken: &'static str,
    },
    Faulted(String),
    /// Why there are no counts, where the kernel is not to blame.
    Uncounted(String),
}

pub struct Counted {
    /// How many blocks ran, and how many the grid has.
    pub blocks: [u64; 2],
    pub total: Events,
    /// By file and line.
    pub lines: BTreeMap<(String, u32), Events>,
}

impl Counted {
    /// A count, as a fraction of all instructions.
    pub fn share(&self, count: u64) -> f64 {
        count as f64 / self.total.steps.max(1) as f64
    }
}

/// `inputs` gives a folder of the oracle's, if the case has functions that only its crate can run.
pub fn run(
    explained: &Explained,
    variants: &[Variant],
    problem: &Problem,
    inputs: impl FnOnce() -> Result<Option<PathBuf>>,
) -> Result<Outcome> {
    let Explained {
        kernel,
        variant,
        target,
        assembled,
        ..
    } = explained;
    let (binding, params) = bind(kernel, &problem.case)?;
    let slots = candidate::slots(kernel, &binding);
    if !variant.allows(&slots) {
        let fails = |condition: &&Condition| {
            let mut alone = Variant::default();
            alone.conditions.push(**condition);
            !alone.allows(&slots)
        };
        let taken = variants.iter().find(|it| it.allows(&slots));
        return Ok(Outcome::Unmet {
            conditions: variant.conditions.iter().filter(fails).copied().collect(),
            taken: taken.context("no variant takes it")?.name,
        });
    }
    if let Target::Cpu(_) = target {
        return Ok(Outcome::Uncounted("only GPUs are simulated".into()));
    }
    let code = assembled
        .simulated
        .as_ref()
        .context("it was not assembled")?;
    let folder = tempfile::tempdir()?;
    let mut program = candidate::program(kernel, target, std::slice::from_ref(variant), &binding);
    program.variants[0].module = folder.path().join("module");
    fs::write(program.variants[0].module.with_extension(SIMULATED), code)?;
    fs::write(program.variants[0].module.with_extension(BINARY), "")?;

    let device = Device::open(&format!("sim:{}", target.name()))?;
    let inputs = inputs()?;
    let mut count = |most: u64| -> Result<Outcome> {
        program.grid = first_blocks(binding.grid, most);
        let mut tensors = Tensors::new(&device, inputs.as_deref(), &params)?;
        let described = load::describe(&program, &params, false, true)?;
        match launch(described, &mut tensors.arguments(&params)) {
            Err(Error::Fault { kind, report, .. }) => {
                return Ok(Outcome::Faulted(format!("{kind}: {report}")));
            }
            launched => launched?,
        }
        let ran = device.last_simulation().context("its grid is empty")?;
        let lines = ran.by_line.into_iter();
        Ok(Outcome::Counted(Counted {
            blocks: [program.grid, binding.grid]
                .map(|grid| grid.into_iter().fold(1, u64::saturating_mul)),
            total: ran.total,
            lines: lines
                .map(|((file, line), events)| ((file.to_owned(), line), events))
                .collect(),
        }))
    };
    match count(1)? {
        Outcome::Counted(one) if one.blocks[1] > 1 && 2 * one.total.steps <= STEPS => {
            count(STEPS / one.total.steps.max(1))
        }
        outcome => Ok(outcome),
    }
}

/// The corner of a grid that has at most `most` blocks.
fn first_blocks(grid: [u64; 3], mut most: u64) -> [u64; 3] {
    grid.map(|extent| {
        let taken = extent.min(most);
        most /= taken.max(1);
        taken
    })
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_sample_is_a_corner_of_the_grid() {
        let corners = [1, 3, 9, 100].map(|most| super::first_blocks([4, 3, 2], most));
        assert_eq!(corners, [[1, 1, 1], [3, 1, 1], [4, 2, 1], [4, 3, 2]]);
    }
}
