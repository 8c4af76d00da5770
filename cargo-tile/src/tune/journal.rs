//! The record of a search: one line of JSON for each measurement, appended as soon as it is made.
//!
//! A search resumes from it, and `--merge` needs nothing else to choose the winners.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{Read, Seek, SeekFrom, Write};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};

use super::simulated::score;
use crate::measure::problem::{label, spelled};
use crate::measure::protocol::Verdict;
use crate::measure::{significant, time};

pub const VERSION: u32 = 1;

/// One config on one case.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Record {
    pub version: u32,
    /// A hash of all that decides the outcome, the device included.
    pub key: String,
    pub kernel: String,
    pub types: Vec<String>,
    pub arch: String,
    pub device: String,
    pub case: String,
    pub sizes: Vec<(String, u64)>,
    /// Each name, and its value as Rust has it.
    pub config: Vec<(String, String)>,
    /// The hash of the kernel under that config.
    pub source: String,
    /// Whether it is the config of an untuned build.
    pub default: bool,
    /// Whether this is the longer second measurement that the best few get.
    pub finalist: bool,
    pub verdict: Verdict,
    /// On a simulator, the cycles that the planner's model expects.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub modelled: Option<f64>,
}

impl Record {
    /// What it is ranked by, if it passed: seconds, or on a simulator a score.
    pub fn cost(&self) -> Option<f64> {
        match self.verdict {
            Verdict::Counted(counts) => Some(score(counts, self.modelled?)),
            _ => self.verdict.seconds(),
        }
    }

    pub fn is_untimed(&self) -> bool {
        self.modelled.is_some()
    }

    /// A cost of this record's kind, as `1.25 ms` or `score 412`.
    pub fn show(&self, cost: f64) -> String {
        match self.is_untimed() {
            true => format!("score {}", significant(cost)),
            false => time(cost),
        }
    }

    /// As `matmul<f16> for sm_80`.
    pub fn subject(&self) -> String {
        format!("{} for {}", label(&self.kernel, &self.types), self.arch)
    }

    pub fn config_label(&self) -> String {
        spelled(self.config.iter().cloned())
    }
}

pub struct Journal {
    file: File,
    known: BTreeMap<String, Record>,
}

impl Journal {
    /// Opens or starts one. With `fresh`, what it holds is measured again.
    pub fn open(path: &Path, fresh: bool) -> Result<Self> {
        let open = || {
            let mut file = File::options()
                .read(true)
                .append(true)
                .create(true)
                .open(path)?;
            let mut bytes = Vec::new();
            file.seek(SeekFrom::Start(0))?;
            file.read_to_end(&mut bytes)?;
            anyhow::Ok((file, bytes))
        };
        let (file, bytes) = open().with_context(|| format!("cannot open {}", path.display()))?;
        // A kill may have cut a line short. That measurement is simply made again.
        let records = bytes
            .split(|&byte| byte == b'\n')
            .filter_map(|line| serde_json::from_slice(line).ok());
        let usable = records.filter(|record: &Record| record.version == VERSION && !fresh);
        Ok(Self {
            file,
            known: usable.map(|record| (record.key.clone(), record)).collect(),
        })
    }

    pub fn get(&self, key: &str) -> Option<&Record> {
        self.known.get(key)
    }

    pub fn append(&mut self, record: &Record) -> Result<()> {
        // One write, on a line of its own, so that neither another search nor a torn line spoils it.
        let line = format!("\n{}\n", serde_json::to_string(record)?);
        self.file
            .write_all(line.as_bytes())
            .context("cannot add to the journal")?;
        self.known.insert(record.key.clone(), record.clone());
        Ok(())
    }
}

/// What one `--shard` leaves for `--merge`.
#[derive(Serialize, Deserialize)]
pub struct ShardFile {
    pub version: u32,
    /// Its number from 1, and how many there are.
    pub shard: (usize, usize),
    /// A hash of the configs and cases of the whole search, which all its shards share.
    pub search: String,
    pub records: Vec<Record>,
}

impl ShardFile {
    fn read(path: &Path) -> Result<Self> {
        let value: serde_json::Value =
            serde_json::from_str(&tile_build::tooling::read_text(path)?)?;
        ensure!(
            value["version"] == VERSION,
            "it is not of version {VERSION}, which this tile reads"
        );
        Ok(serde_json::from_value(value)?)
    }

    /// The records of these files, which must hold every shard of each search among them.
    pub fn merge(paths: &[std::path::PathBuf]) -> Result<Vec<Record>> {
        let (mut records, mut searches) = (Vec::new(), BTreeMap::<_, (&Path, Vec<usize>)>::new());
        let mut subjects = BTreeMap::new();
        for path in paths {
            let file = Self::read(path)
                .with_context(|| format!("cannot read the shard {}", path.display()))?;
            let search = (file.search, file.shard.1);
            for record in &file.records {
                let (known, other) = subjects
                    .entry(record.subject())
                    .or_insert((search.clone(), path));
                ensure!(
                    *known == search,
                    "{} and {} are of different searches of {}",
                    other.display(),
                    path.display(),
                    record.subject()
                );
            }
            let (_, seen) = searches.entry(search).or_insert((path, Vec::new()));
            ensure!(
                !seen.contains(&file.shard.0),
                "{}: shard {} is given twice",
                path.display(),
                file.shard.0
            );
            seen.push(file.shard.0);
            records.extend(file.records);
        }
        for ((_, count), (path, seen)) in searches {
            if let Some(missing) = (1..=count).find(|number| !seen.contains(number)) {
                bail!(
                    "shard {missing}/{count} of the search that {} belongs to is missing",
                    path.display()
                );
            }
        }
        Ok(records)
    }
}
