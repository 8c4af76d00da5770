//! The process that loads compiled configs and runs them.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::io::Write;
use std::path::PathBuf;
use std::sync::mpsc;
use std::time::Instant;

use anyhow::{Context, Result};
use clap::Args;
use tile_runtime::{Device, Error, Tensor};

use super::load::describe;
use super::protocol::{Counts, Reply, Request, Timing, Verdict};
use super::tensors::{Tensors, launch};

/// Short launches are timed in batches of at least this many seconds, well above the clock's cost.
const BATCH_SECONDS: f64 = 50e-6;
const SAMPLES: std::ops::RangeInclusive<usize> = 5..=5000;

/// Run configs for `bench` and `tune`
#[derive(Args)]
pub struct Worker {
    device: String,
}

fn say(reply: &Reply) {
    let _ = writeln!(
        std::io::stdout(),
        "\n{}",
        serde_json::to_string(reply).unwrap_or_default()
    );
}

impl Worker {
    pub fn run(self) -> Result<bool> {
        let (sender, requests) = mpsc::channel();
        // When the command has gone, so must this process, even from inside a kernel that hangs.
        std::thread::spawn(move || {
            std::io::stdin()
                .lines()
                .map_while(Result::ok)
                .for_each(|line| drop(sender.send(line)));
            std::process::exit(0);
        });
        let serve = || -> Result<()> {
            let mut bench = Bench {
                device: Device::open(&self.device)?,
                tensors: BTreeMap::new(),
                flush: None,
            };
            for line in requests {
                say(&Reply::Done(bench.serve(&serde_json::from_str(&line)?)?));
            }
            Ok(())
        };
        if let Err(error) = serve() {
            say(&Reply::Broken(format!("{error:#}")));
        }
        Ok(true)
    }
}

struct Bench {
    device: Device,
    /// By the oracle's folder.
    tensors: BTreeMap<PathBuf, Tensors>,
    /// What is overwritten to empty a GPU's cache.
    flush: Option<Tensor<u8>>,
}

impl Bench {
    fn serve(&mut self, request: &Request) -> Result<Verdict> {
        let (device, name) = (&self.device, self.device.to_string());
        let (is_cpu, is_simulated) = (name.starts_with("cpu"), name.starts_with("sim:"));
        if !is_cpu && !is_simulated && self.flush.is_none() {
            self.flush = Some(
                device
                    .zeros([request.flush_bytes as usize])
                    .context("--flush")?,
            );
        }
        self.tensors.retain(|folder, _| folder.exists());
        let tensors = match self.tensors.entry(request.data.clone()) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => {
                new.insert(Tensors::new(device, Some(&request.data), &request.params)?)
            }
        };
        tensors.restore()?;
        let kernel = describe(&request.program, &request.params, is_cpu, is_simulated)?;
        say(&Reply::Alive);

        let mut measure = || {
            let stream = device.default_stream();
            stream.run(|| launch(kernel, &mut tensors.arguments(&request.params)))?;
            device.synchronize()?;
            say(&Reply::Alive);
            if let Some(reason) = tensors.judge(&request.params, request.tolerance)? {
                return Ok(Verdict::Wrong { reason });
            }
            if is_simulated {
                return Ok(Verdict::Counted(counts(device)));
            }
            let mut args = tensors.arguments(&request.params);
            let mut sample = |launches: u32| {
                self.flush.iter_mut().try_for_each(Tensor::clear)?;
                let start = stream.record()?;
                (0..launches).try_for_each(|_| launch(kernel, &mut args))?;
                Ok(stream.record()?.since(&start)?.as_secs_f64() / f64::from(launches))
            };
            stream
                .run(|| timing(request, is_cpu, &mut sample))
                .map(Verdict::Timed)
        };
        Ok(measure().unwrap_or_else(|error: Error| match &error {
            Error::NoImage { reasons, .. } => Verdict::Unfit {
                reason: reasons.join("; "),
            },
            Error::OutOfMemory { .. } => Verdict::Unfit {
                reason: error.to_string(),
            },
            _ => Verdict::Crashed {
                reason: error.to_string(),
            },
        }))
    }
}

fn counts(device: &Device) -> Counts {
    let total = device
        .last_simulation()
        .map(|it| it.total)
        .unwrap_or_default();
    Counts {
        instructions: total.steps,
        matrix_instructions: total.matrix_instructions,
        barriers: total.barriers,
        bank_conflicts: total.bank_conflicts,
        global_transactions: total.global_transactions,
    }
}

/// Warms up for a fifth of the time, and then takes samples. `sample` gives the time of each of a
/// number of launches.
fn timing(
    request: &Request,
    is_cpu: bool,
    sample: &mut dyn FnMut(u32) -> Result<f64, Error>,
) -> Result<Timing, Error> {
    let (start, mut spoke) = (Instant::now(), Instant::now());
    let (mut samples, mut launches, mut least) = (Vec::new(), 1, f64::INFINITY);
    for taken in 1.. {
        let elapsed = start.elapsed().as_secs_f64();
        let hopeless = taken > 1 && request.hopeless.is_some_and(|limit| least > limit);
        let enough = if hopeless { 1 } else { *SAMPLES.start() };
        if (samples.len() >= enough && (hopeless || elapsed > request.seconds))
            || samples.len() == *SAMPLES.end()
        {
            break;
        }
        let seconds = sample(launches)?;
        least = least.min(seconds);
        if taken > 1 && (hopeless || elapsed > request.seconds / 5.0) {
            samples.push(seconds);
        } else if is_cpu {
            launches = (BATCH_SECONDS / least.max(1e-9)).ceil() as u32;
        }
        if spoke.elapsed().as_millis() >= 20 {
            say(&Reply::Alive);
            spoke = Instant::now();
        }
    }
    samples.sort_by(f64::total_cmp);
    let quartile = |number: usize| samples[(samples.len() - 1) * number / 4].max(1e-12);
    Ok(Timing {
        median: quartile(2),
        spread: (quartile(3) - quartile(1)) / quartile(2),
        least: quartile(0),
        samples: samples.len(),
    })
}
