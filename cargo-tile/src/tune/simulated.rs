//! Ranks configs where a simulator stands in for the device, so that nothing can be timed.
//!
//! The simulator knows what the code really does, and nothing of how much of it overlaps. The
//! planner's model guesses the first, and knows of occupancy, latency, caches and idle cores. Neither
//! has been checked against a GPU, so they count equally.

use anyhow::Result;
use tile_compiler::Target;
use tile_compiler::front::Config;
use tile_compiler::model::{self, Processor};

use crate::measure::Station;
use crate::measure::problem::{Problem, Subject, bind, located};
use crate::measure::protocol::Counts;

/// The cycles for which each event keeps a core busy, in the model's round figures: it issues four
/// instructions at once, and fetches 48 bytes in a cycle, 32 to a transaction. Four warps share the
/// 40 cycles of a barrier. Matrix instructions differ too much in size, and are left to the model.
const INSTRUCTION: f64 = 1.0 / 4.0;
const BANK_CONFLICT: f64 = 1.0;
const TRANSACTION: f64 = 32.0 / 48.0;
const BARRIER: f64 = 10.0;

/// The geometric mean of the counted and the modelled cycles. Only its ratios mean anything.
pub fn score(counts: Counts, modelled: f64) -> f64 {
    let counted = INSTRUCTION * counts.instructions as f64
        + BANK_CONFLICT * counts.bank_conflicts as f64
        + TRANSACTION * counts.global_transactions as f64
        + BARRIER * counts.barriers as f64;
    (counted.max(1.0) * modelled.max(1.0)).sqrt()
}

/// The cycles that the model expects of a config that has run, if it ran on a simulator.
pub fn modelled(
    subject: &Subject,
    config: &Config,
    problem: &Problem,
    station: &Station,
) -> Result<Option<f64>> {
    let (Target::Gpu(gpu), true) = (&station.target, station.is_simulated()) else {
        return Ok(None);
    };
    let kernel = subject.lower(config).map_err(located)?;
    let (binding, _) = bind(&kernel, &problem.case)?;
    Ok(Some(
        model::estimate(&kernel, &binding, Processor::Gpu(gpu)).cycles,
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_model_and_each_count_bear_on_the_score() {
        let base = Counts {
            instructions: 400,
            matrix_instructions: 0,
            barriers: 0,
            bank_conflicts: 0,
            global_transactions: 0,
        };
        assert_eq!([100.0, 400.0].map(|it| score(base, it)), [100.0, 200.0]);
        for worse in [
            Counts {
                instructions: 1600,
                ..base
            },
            Counts {
                barriers: 30,
                ..base
            },
            Counts {
                bank_conflicts: 300,
                ..base
            },
            Counts {
                global_transactions: 450,
                ..base
            },
        ] {
            assert_eq!(score(worse, 100.0).round(), 200.0, "{worse:?}");
        }
    }
}
