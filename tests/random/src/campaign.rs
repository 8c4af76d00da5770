//! Checks many kernels, each on each of its targets.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Mutex;

use crate::case::Case;
use crate::{Result, execute, generate, reference};

/// The kernels in one run of rustc.
const BATCH: usize = 250;
/// The most checks in one process. Loading LLVM takes as long as a small one.
const PER_PROCESS: usize = 12;
const FAILURES: &str = "random-failures";

/// What became of one kernel on one target.
pub struct Outcome<'c> {
    pub case: &'c Case,
    pub target: &'c str,
    pub verdict: Verdict,
}

/// The variants and fast paths that ran, or else `KIND: DETAIL`.
type Verdict = std::result::Result<String, String>;

/// A case's position, its file, and a target.
type Job<'c> = (usize, PathBuf, &'c str);

/// Checks the cases, on as many threads as `TILE_RANDOM_JOBS` or the machine has.
pub fn check(cases: &[Case]) -> Result<Vec<Outcome<'_>>> {
    let folder = tempfile::tempdir()?;
    let library = reference::build(cases, folder.path())?;
    let mut jobs: Vec<Job> = Vec::new();
    for (position, case) in cases.iter().enumerate() {
        let file = folder.path().join(format!("{position}.rs"));
        std::fs::write(&file, &case.text)?;
        jobs.extend(
            case.targets
                .iter()
                .map(|target| (position, file.clone(), target.as_str())),
        );
    }
    let (queue, outcomes) = (Mutex::new(jobs.chunks(PER_PROCESS)), Mutex::new(Vec::new()));
    let next = || queue.lock().expect("no worker panics").next();
    let work = || {
        while let Some(mut jobs) = next() {
            while !jobs.is_empty() {
                let verdicts = in_own_process(&library, jobs);
                let done = jobs.split_off(..verdicts.len()).unwrap_or_default();
                for (&(position, _, target), verdict) in done.iter().zip(verdicts) {
                    outcomes.lock().expect("no worker panics").push(Outcome {
                        case: &cases[position],
                        target,
                        verdict,
                    });
                }
            }
        }
    };
    let threads = match std::env::var("TILE_RANDOM_JOBS") {
        Ok(jobs) => jobs
            .parse()
            .map_err(|_| "TILE_RANDOM_JOBS is not a positive number")?,
        Err(_) => std::thread::available_parallelism()?,
    };
    std::thread::scope(|scope| (0..threads.get()).for_each(|_| drop(scope.spawn(work))));
    Ok(outcomes.into_inner().expect("no worker panics"))
}

/// The verdicts on the first jobs, as far as the first that fails. There is at least one.
fn in_own_process(library: &Path, jobs: &[Job]) -> Vec<Verdict> {
    let run = |program| {
        let mut command = Command::new(program);
        command.arg(execute::COMMAND).arg(library);
        for (position, file, target) in jobs {
            command.arg(file).arg(reference::symbol(*position));
            command.arg(target);
        }
        command.output()
    };
    let output = match std::env::current_exe().and_then(run) {
        Ok(output) => output,
        Err(error) => return vec![Err(format!("harness: {error}"))],
    };
    let [printed, errors] = [&output.stdout, &output.stderr].map(|b| String::from_utf8_lossy(b));
    let agreed = printed
        .lines()
        .map_while(|line| line.strip_prefix(execute::AGREED));
    let mut verdicts: Vec<Verdict> = agreed.map(|paths| Ok(paths.to_owned())).collect();
    if verdicts.len() < jobs.len() {
        let rest: Vec<&str> = printed.lines().skip(verdicts.len()).collect();
        verdicts.push(Err(match output.status.code() {
            Some(1) => rest.join("\n"),
            _ => format!("crash: {}: {}", output.status, errors.trim()),
        }));
    }
    verdicts
}

#[derive(Default)]
struct Tally {
    /// How many kernels each target ran rightly, found too large, and failed.
    targets: BTreeMap<String, [usize; 3]>,
    /// How many right runs used each variant and fast path.
    paths: BTreeMap<String, usize>,
}

impl Tally {
    fn add(&mut self, outcome: &Outcome) {
        let column = match &outcome.verdict {
            Ok(paths) if paths == execute::TOO_LARGE => 1,
            Ok(paths) => {
                paths
                    .split(' ')
                    .for_each(|path| *self.paths.entry(path.to_owned()).or_default() += 1);
                0
            }
            Err(failure) => {
                println!("{} on {}: {failure}", outcome.case.name, outcome.target);
                2
            }
        };
        self.targets.entry(outcome.target.to_owned()).or_default()[column] += 1;
    }

    /// Prints the table, and returns whether nothing failed.
    fn finish(self) -> bool {
        println!(
            "{:8} {:>7} {:>9} {:>7}",
            "target",
            "agreed",
            execute::TOO_LARGE,
            "failed"
        );
        for (target, [agreed, large, failed]) in &self.targets {
            println!("{target:8} {agreed:7} {large:9} {failed:7}");
        }
        println!("paths taken: {:?}", self.paths);
        self.targets.values().all(|counts| counts[2] == 0)
    }
}

pub fn run(mut seeds: Range<u64>, targets: &[&str]) -> Result<bool> {
    for target in targets
        .iter()
        .filter(|target| !crate::BOTH.contains(target))
    {
        execute::named(target)?;
    }
    let mut tally = Tally::default();
    while !seeds.is_empty() {
        let cases: Vec<Case> = seeds
            .by_ref()
            .take(BATCH)
            .map(|seed| generate::case(seed, targets))
            .collect();
        for outcome in check(&cases)? {
            tally.add(&outcome);
            if outcome.verdict.is_err() {
                let file = format!("{FAILURES}/{}-{}.rs", outcome.case.name, outcome.target);
                std::fs::create_dir_all(FAILURES)?;
                std::fs::write(file, outcome.case.only(outcome.target).text)?;
            }
        }
        eprintln!("{} seeds to go", seeds.end - seeds.start);
    }
    Ok(tally.finish())
}

/// A case for an instruction set that this machine lacks runs on its best one.
pub fn replay(cases: &[Case]) -> Result<bool> {
    let mut cases = cases.to_vec();
    for target in cases.iter_mut().flat_map(|case| &mut case.targets) {
        if execute::named(target).is_err()
            && (target.starts_with("avx")
                || target.starts_with("sse")
                || target.starts_with("neon"))
        {
            *target = crate::machine::cpus()
                .first()
                .ok_or("there is no back end for this processor")?
                .isa
                .name()
                .to_owned();
        }
    }
    let mut tally = Tally::default();
    check(&cases)?.iter().for_each(|outcome| tally.add(outcome));
    Ok(tally.finish())
}
