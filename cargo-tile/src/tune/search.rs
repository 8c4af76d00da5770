//! Measures a list of configs. Threads compile them into one queue, which each device drains.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use indicatif::ProgressBar;

use tile_build::tooling::bundle::sha256;
use tile_compiler::front::Config;

use super::journal::{Journal, Record, VERSION};
use super::simulated;
use super::winners::{self, HOPELESS};
use crate::measure::candidate::{Compiled, Compiler, STACK_BYTES};
use crate::measure::problem::{Problem, settings, spelled};
use crate::measure::protocol::Verdict;
use crate::measure::runner::{Runner, Turn};
use crate::measure::{Options, Scratch, Station};
use crate::terminal;

/// A config, and the hash of the kernel under it.
#[derive(Clone)]
pub struct Candidate {
    pub config: Config,
    pub source: String,
}

/// The search for one subject on devices that are alike.
pub struct Search<'a> {
    pub options: &'a Options,
    pub compiler: Compiler<'a>,
    pub stations: &'a [Station],
    /// Where the lock of [`Turn`] is.
    pub locks: &'a Path,
    pub jobs: usize,
    pub group: usize,
    pub deadline: Option<Instant>,
    pub journal: &'a Mutex<Journal>,
    pub bar: ProgressBar,
    /// The measurements so far, those from the journal included.
    pub records: Mutex<Vec<Record>>,
}

/// One pass over some candidates.
struct Round<'a> {
    data: &'a [Scratch],
    finalist: bool,
    /// Set when a thread has failed, so that the others stop.
    failed: AtomicBool,
}

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Search<'_> {
    fn key(&self, candidate: &Candidate, problem: &Problem, finalist: bool) -> String {
        let Compiler {
            subject,
            station,
            toolchain,
            ..
        } = self.compiler;
        let tools = (
            tile_compiler::SOURCE_HASH,
            toolchain.llvm_version(),
            toolchain.ptxas().map(|it| &it.version),
        );
        let what = (
            subject.label(),
            &candidate.config,
            &candidate.source,
            problem.label(),
            problem.tolerance,
        );
        let how = (
            finalist,
            station.target.name(),
            &station.description,
            self.options.time,
            self.options.limits(),
        );
        sha256(format!("{tools:?}{what:?}{how:?}").as_bytes())[..32].to_owned()
    }

    /// Takes what the journal has on these candidates, and returns those that need more.
    pub fn resume<'c>(&self, candidates: &'c [Candidate], finalist: bool) -> Vec<&'c Candidate> {
        let (journal, problems) = (lock(self.journal), &self.compiler.subject.problems);
        let is_unfinished = |candidate: &&Candidate| {
            let known = problems
                .iter()
                .filter_map(|problem| journal.get(&self.key(candidate, problem, finalist)));
            let default = candidate.config == self.compiler.subject.default;
            let known = Vec::from_iter(known.map(|record| Record {
                default,
                ..record.clone()
            }));
            let finished = known.len() == problems.len()
                || known.iter().any(|it| it.verdict.failure().is_some());
            lock(&self.records).extend(known);
            !finished
        };
        candidates.iter().filter(is_unfinished).collect()
    }

    /// Measures candidates until they or the time run out. `data` has each problem's answer.
    pub fn run(&self, candidates: &[&Candidate], data: &[Scratch], finalist: bool) -> Result<()> {
        self.bar.inc_length(candidates.len() as u64);
        let round = &Round {
            data,
            finalist,
            failed: AtomicBool::new(false),
        };
        let groups = &Mutex::new(candidates.chunks(self.group));
        let (sender, queue) = mpsc::sync_channel(2 * self.jobs * self.group);
        // When the last device lets go of the queue, the compilers find it closed.
        let queue = Arc::new(Mutex::new(queue));
        thread::scope(|scope| {
            let mut threads = Vec::new();
            let flagged =
                |result: Result<()>| result.inspect_err(|_| round.failed.store(true, Relaxed));
            for sender in vec![sender; self.jobs.min(candidates.len())] {
                let work = move || flagged(self.compile(round, groups, &sender));
                threads.push(
                    thread::Builder::new()
                        .stack_size(STACK_BYTES)
                        .spawn_scoped(scope, work)?,
                );
            }
            for (station, queue) in self.stations.iter().zip(vec![queue; self.stations.len()]) {
                let work = move || flagged(self.drain(round, station, &queue));
                threads.push(
                    thread::Builder::new()
                        .stack_size(STACK_BYTES)
                        .spawn_scoped(scope, work)?,
                );
            }
            let results = Vec::from_iter(threads.into_iter().map(|thread| thread.join()));
            results.into_iter().try_for_each(|result| {
                result.map_err(|_| anyhow!("a thread of the search panicked"))?
            })
        })
    }

    fn should_stop(&self, round: &Round) -> bool {
        let late = self
            .deadline
            .is_some_and(|deadline| Instant::now() >= deadline);
        late || round.failed.load(Relaxed)
    }

    fn compile<'c>(
        &self,
        round: &Round,
        groups: &Mutex<std::slice::Chunks<&'c Candidate>>,
        queue: &SyncSender<(&'c Candidate, Compiled)>,
    ) -> Result<()> {
        loop {
            let working = Turn::to_work(self.locks)?;
            let Some(group) = lock(groups).next().filter(|_| !self.should_stop(round)) else {
                return Ok(());
            };
            let compiled = self
                .compiler
                .compile(&Vec::from_iter(group.iter().map(|it| &it.config)))?;
            // A full queue must not be waited on while that keeps its device from timing.
            drop(working);
            if group
                .iter()
                .copied()
                .zip(compiled)
                .any(|item| queue.send(item).is_err())
            {
                return Ok(());
            }
        }
    }

    fn drain(
        &self,
        round: &Round,
        station: &Station,
        queue: &Mutex<Receiver<(&Candidate, Compiled)>>,
    ) -> Result<()> {
        let mut runner = Runner::new(self.options, station);
        loop {
            let mut next = lock(queue).recv().ok();
            if next.is_none() {
                return Ok(());
            }
            // The CPU waits for the compilers to pause, and then takes all that they have ready.
            let alone = station
                .is_cpu()
                .then(|| Turn::to_time(self.locks))
                .transpose()?;
            while let Some((candidate, compiled)) = next {
                if self.should_stop(round) {
                    return Ok(());
                }
                self.measure(round, &mut runner, station, candidate, &compiled)?;
                next = alone.as_ref().and_then(|_| lock(queue).try_recv().ok());
            }
        }
    }

    fn measure(
        &self,
        round: &Round,
        runner: &mut Runner,
        station: &Station,
        candidate: &Candidate,
        compiled: &Compiled,
    ) -> Result<()> {
        let subject = self.compiler.subject;
        let config = Vec::from_iter(
            settings(&candidate.config, station.arch)
                .into_iter()
                .map(|(name, value)| (name, value.to_string())),
        );
        let time = self.options.time.unwrap_or(Duration::from_millis(100))
            * if round.finalist { 5 } else { 1 };
        let mut outcomes = Vec::new();
        for (at, problem) in subject.problems.iter().enumerate() {
            let (key, case) = (
                self.key(candidate, problem, round.finalist),
                problem.label(),
            );
            if lock(&self.records).iter().any(|known| known.key == key) {
                continue;
            }
            let best = lock(&self.records)
                .iter()
                .filter(|it| it.case == case)
                .filter_map(|it| it.verdict.seconds())
                .reduce(f64::min);
            let verdict = match compiled {
                Ok(programs) => runner.run(
                    &programs[at],
                    problem,
                    round.data[at].path(),
                    time,
                    best.map(|best| HOPELESS * best),
                )?,
                Err(reason) => Verdict::Unfit {
                    reason: reason.clone(),
                },
            };
            let failure = verdict.failure().map(|(word, _)| word.to_owned());
            let modelled = match failure {
                None => simulated::modelled(subject, &candidate.config, problem, station)?,
                Some(_) => None,
            };
            let record = Record {
                version: VERSION,
                key,
                kernel: subject.kernel.path(),
                types: subject.type_names(),
                arch: station.arch.to_owned(),
                device: station.description.clone(),
                case,
                sizes: problem.sizes.clone(),
                config: config.clone(),
                source: candidate.source.clone(),
                default: candidate.config == subject.default,
                finalist: round.finalist,
                verdict,
                modelled,
            };
            outcomes.extend((record.cost().map(|cost| record.show(cost))).or(failure.clone()));
            lock(self.journal).append(&record)?;
            lock(&self.records).push(record);
            if failure.is_some() {
                break;
            }
        }
        self.report(&format!(
            "{} on {}: {}",
            spelled(config),
            station.device,
            outcomes.join(", ")
        ));
        Ok(())
    }

    /// Shows one more candidate as done, and the best so far.
    fn report(&self, outcome: &str) {
        let records = lock(&self.records);
        let standings = winners::standings(&Vec::from_iter(&*records));
        let best = standings.values().map(|ranked| {
            format!(
                "{} ({})",
                ranked[0].record.show(ranked[0].cost),
                ranked[0].record.config_label()
            )
        });
        let best = format!("best: {}", Vec::from_iter(best).join(", "));
        self.bar.inc(1);
        self.bar.set_message(terminal::printable(&best));
        if self.bar.is_hidden() && !self.options.cargo.selection.quiet {
            let (done, total) = (self.bar.position(), self.bar.length().unwrap_or(0));
            terminal::status("Measured", format!("{done}/{total} {outcome}; {best}"));
        }
    }
}
