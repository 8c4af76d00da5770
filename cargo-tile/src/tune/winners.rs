//! From measurements to entries of the tuning file.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use anyhow::{Result, anyhow};
use tile_build::tooling::arch;
use tile_build::tooling::package::Tuned;
use tile_compiler::front::ConstValue;

use super::journal::Record;
use crate::measure::problem::spelled;

/// A config this many times slower than the best is not timed with care.
pub const HOPELESS: f64 = 2.0;

type Sizes = Vec<(String, u64)>;
type Ranges = Vec<(String, RangeInclusive<u64>)>;

/// One config's cost on one shape: the geometric mean over the cases that differ only in scalars.
#[derive(Clone, Copy)]
pub struct Standing<'a> {
    pub record: &'a Record,
    pub cost: f64,
}

/// The records of each kernel, types and architecture.
pub fn by_subject(records: &[Record]) -> BTreeMap<String, Vec<&Record>> {
    let mut subjects = BTreeMap::<_, Vec<_>>::new();
    for record in records {
        subjects.entry(record.subject()).or_default().push(record);
    }
    subjects
}

/// For each shape, the winner and then the other configs from quickest to slowest. A config
/// that failed on any case, or has not been checked on all, is in none.
pub fn standings<'a>(records: &[&'a Record]) -> BTreeMap<&'a Sizes, Vec<Standing<'a>>> {
    let cases = BTreeSet::from_iter(records.iter().map(|record| &record.case));
    let mut configs = BTreeMap::<_, Vec<&Record>>::new();
    for &record in records {
        configs.entry(&record.config).or_default().push(record);
    }
    let mut standings = BTreeMap::<_, Vec<Standing>>::new();
    for mut records in configs.into_values() {
        let passed = records.iter().all(|record| record.cost().is_some());
        records.sort_by_key(|record| (&record.sizes, &record.case, !record.finalist));
        records.dedup_by_key(|record| record.case.clone());
        if !passed || records.len() < cases.len() {
            continue;
        }
        for shape in records.chunk_by(|a, b| a.sizes == b.sizes) {
            let logs = shape.iter().filter_map(|record| record.cost()).map(f64::ln);
            let cost = (logs.sum::<f64>() / shape.len() as f64).exp();
            standings
                .entry(&shape[0].sizes)
                .or_default()
                .push(Standing {
                    record: shape[0],
                    cost,
                });
        }
    }
    for ranked in standings.values_mut() {
        ranked.sort_by(|a, b| a.cost.total_cmp(&b.cost));
        // A second measurement is believed over a first, unless it is of another shape's finalist.
        let is_close = |it: &Standing| it.record.finalist && it.cost <= HOPELESS * ranked[0].cost;
        let winner = ranked.iter().position(is_close).unwrap_or(0);
        ranked[..=winner].rotate_right(1);
    }
    standings
}

/// The entries for one subject. Every shape falls to the winner of a measured shape near it.
pub fn entries(records: &[&Record]) -> Result<Vec<Tuned>> {
    let winners = Vec::from_iter(standings(records).into_values().map(|ranked| ranked[0]));
    let mut entries = Vec::new();
    for (when, winners) in regions(winners, Vec::new()) {
        let record = winners[0].record;
        let value = |(name, text): &(String, String)| {
            let value = (text.parse().map(ConstValue::Int)).or(text.parse().map(ConstValue::Bool));
            Ok((
                name.clone(),
                value.map_err(|_| anyhow!("`{text}` is not a value of `{name}`"))?,
            ))
        };
        let measured = winners
            .iter()
            .map(|it| format!("{} with {}", it.record.show(it.cost), it.record.case));
        entries.push(Tuned {
            kernel: record.kernel.clone(),
            types: record.types.clone(),
            arch: arch::parse_list(&record.arch).map_err(|why| anyhow!(why))?[0],
            when,
            config: record.config.iter().map(value).collect::<Result<_>>()?,
            source: Some(record.source.clone()),
            measured: Some(format!(
                "{} ({})",
                Vec::from_iter(measured).join("; "),
                record.device
            )),
            is_untimed: record.is_untimed(),
            line: 0,
        });
    }
    Ok(entries)
}

/// Whether a search on a simulator must leave these entries alone: one for its subject was timed, and
/// the search does not show that the kernel has changed since.
pub fn is_outranked(records: &[&Record], new: &Tuned, old: &[Tuned]) -> bool {
    let is_stale = |entry: &Tuned| {
        let mut same = records
            .iter()
            .filter(|it| it.config_label() == spelled(entry.config.iter().cloned()));
        same.any(|it| entry.source.as_ref().is_some_and(|hash| *hash != it.source))
    };
    let mut timed = old
        .iter()
        .filter(|it| it.subject() == new.subject() && !it.is_untimed);
    new.is_untimed && timed.any(|entry| !is_stale(entry))
}

/// Cuts the space of shapes until each part has one winning config. Each cut is at the geometric
/// mean of the two neighbouring sizes that are the most times apart.
fn regions(winners: Vec<Standing>, within: Ranges) -> Vec<(Ranges, Vec<Standing>)> {
    let Some(first) = winners.first().map(|first| first.record) else {
        return Vec::new();
    };
    let size = |winner: &Standing, name: &str| {
        winner
            .record
            .sizes
            .iter()
            .find(|it| it.0 == name)
            .map_or(0, |it| it.1)
    };
    let gaps = first.sizes.iter().rev().flat_map(|(name, _)| {
        let values = Vec::from_iter(BTreeSet::from_iter(winners.iter().map(|it| size(it, name))));
        Vec::from_iter(values.windows(2).map(|pair| (name, pair[0], pair[1])))
    });
    let ratio = |&(_, low, high): &(_, u64, u64)| (high as f64) / (low as f64).max(0.5);
    let widest = gaps.max_by(|a, b| ratio(a).total_cmp(&ratio(b)));
    let Some((name, low, high)) =
        widest.filter(|_| winners.iter().any(|it| it.record.config != first.config))
    else {
        return vec![(within, winners)];
    };
    let cut = (u128::from(low) * u128::from(high)).isqrt() as u64;
    let (below, above) = winners.iter().partition(|it| size(it, name) <= cut);
    let narrowed = |min: u64, max: u64| {
        let mut ranges = within.clone();
        match ranges.iter_mut().find(|(known, _)| known == name) {
            Some((_, range)) => *range = min.max(*range.start())..=max.min(*range.end()),
            None => ranges.push((name.clone(), min..=max)),
        }
        ranges
    };
    [
        regions(below, narrowed(0, cut)),
        regions(above, narrowed(cut + 1, u64::MAX)),
    ]
    .concat()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::measure::protocol::{Timing, Verdict};

    /// A record with no time is a wrong one.
    fn record(block: i128, [m, n]: [u64; 2], seconds: Option<f64>) -> Record {
        let timed = |median| {
            Verdict::Timed(Timing {
                median,
                spread: 0.0,
                least: median,
                samples: 5,
            })
        };
        Record {
            version: 1,
            key: String::new(),
            kernel: "k".into(),
            types: Vec::new(),
            arch: "cpu".into(),
            device: String::new(),
            case: format!("m={m} n={n}"),
            sizes: vec![("m".into(), m), ("n".into(), n)],
            config: vec![("B".into(), block.to_string())],
            source: String::new(),
            default: false,
            finalist: false,
            modelled: None,
            verdict: seconds.map_or(
                Verdict::Wrong {
                    reason: String::new(),
                },
                timed,
            ),
        }
    }

    fn chosen(records: &[Record], [m, n]: [u64; 2]) -> Vec<i128> {
        let entries = entries(&Vec::from_iter(records)).unwrap();
        let suited = entries
            .iter()
            .filter(|it| it.suits(|name| Some(if name == "m" { m } else { n })));
        suited.map(|entry| entry.config[0].1.number()).collect()
    }

    #[test]
    fn every_shape_falls_to_exactly_one_winner_near_it() {
        let shapes = [[16, 4096], [1024, 4096], [1024, 256]];
        let time = |block, at| Some(if block == at { 1.0 } else { 2.0 });
        let records = Vec::from_iter(
            (0..9).map(|it| record(it / 3, shapes[it as usize % 3], time(it / 3, it % 3))),
        );
        for (shape, block) in [
            ([0, 0], 0),
            ([128, 9], 0),
            ([129, 1025], 1),
            ([129, 1024], 2),
            ([u64::MAX; 2], 1),
        ] {
            assert_eq!(chosen(&records, shape), [block], "{shape:?}");
        }
        let one_config = entries(&Vec::from_iter(&records[..3])).unwrap();
        assert!(one_config.len() == 1 && one_config[0].when.is_empty());
    }

    #[test]
    fn only_configs_that_passed_everywhere_win_and_second_measurements_decide() {
        let [small, large] = [[1, 1], [9, 9]];
        let mut records = vec![
            record(1, small, Some(0.1)),
            record(1, large, None),
            record(2, small, Some(0.2)),
        ];
        assert_eq!(chosen(&records, small), []);
        for (block, seconds) in [(3, 1.0), (4, 2.0), (5, 3.0)] {
            records.extend([small, large].map(|shape| record(block, shape, Some(seconds))));
        }
        assert_eq!(chosen(&records, small), [3]);
        for (block, seconds) in [(3, 5.0), (4, 4.0)] {
            records.push(Record {
                finalist: true,
                ..record(block, small, Some(seconds))
            });
        }
        assert_eq!(
            [chosen(&records, small), chosen(&records, large)],
            [[4], [3]]
        );
        records.push(Record {
            finalist: true,
            ..record(5, large, Some(30.0))
        });
        assert_eq!(chosen(&records, large), [3]);
    }
}
