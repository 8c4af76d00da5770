//! Keeps a worker for one device, and outlives its crashes and hangs.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::Duration;

use anyhow::{Context, Result, bail};

use super::problem::Problem;
use super::protocol::{Program, Reply, Request, Verdict};
use super::{Options, Station};

/// What starting a device and loading tensors may take, beside `--timeout`.
const SETUP: Duration = Duration::from_secs(600);

pub struct Runner<'a> {
    options: &'a Options,
    station: &'a Station,
    worker: Option<Worker>,
}

struct Worker {
    child: Child,
    replies: Receiver<Reply>,
}

impl Drop for Worker {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Worker {
    fn start(device: &str) -> Result<Self> {
        let mut command = Command::new(std::env::current_exe()?);
        command
            .args(["worker", device])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped());
        let mut child = command.spawn().context("cannot start a worker")?;
        let lines =
            BufReader::new(child.stdout.take().context("the worker has no output")?).split(b'\n');
        let (sender, replies) = mpsc::channel();
        // A driver may print lines of its own.
        let parsed = lines
            .map_while(Result::ok)
            .filter_map(|line| serde_json::from_slice(&line).ok());
        std::thread::spawn(move || parsed.into_iter().try_for_each(|reply| sender.send(reply)));
        Ok(Self { child, replies })
    }
}

impl<'a> Runner<'a> {
    pub fn new(options: &'a Options, station: &'a Station) -> Self {
        Self {
            options,
            station,
            worker: None,
        }
    }

    /// Checks and times a program. An error is the machine's, and says nothing about the program.
    pub fn run(
        &mut self,
        program: &Program,
        problem: &Problem,
        data: &Path,
        time: Duration,
        hopeless: Option<f64>,
    ) -> Result<Verdict> {
        let request = Request {
            program: program.clone(),
            params: problem.params.clone(),
            data: data.to_owned(),
            tolerance: problem.tolerance,
            seconds: time.as_secs_f64(),
            hopeless,
            flush_bytes: self.options.flush,
        };
        let mut worker = self
            .worker
            .take()
            .map_or_else(|| Worker::start(&self.station.device), Ok)?;
        let input = worker
            .child
            .stdin
            .as_mut()
            .context("the worker has no input")?;
        // If the worker has gone, the loop below finds out why.
        let _ = writeln!(input, "{}", serde_json::to_string(&request)?);
        // A simulator has a limit of its own, which does not depend on the machine's speed.
        let timeout = if self.station.is_simulated() {
            Duration::MAX
        } else {
            self.options.timeout
        };
        let mut started = false;
        loop {
            match worker
                .replies
                .recv_timeout(if started { timeout } else { SETUP })
            {
                Ok(Reply::Alive) => started = true,
                Ok(Reply::Broken(why)) => bail!("{}: {why}", self.station.device),
                Ok(Reply::Done(verdict)) => {
                    // Faulty code may have harmed the inputs or the device's context.
                    self.worker = verdict.failure().is_none().then_some(worker);
                    return Ok(verdict);
                }
                Err(RecvTimeoutError::Timeout) if started => {
                    return Ok(Verdict::Hung {
                        reason: format!("it was killed after {timeout:?}"),
                    });
                }
                Err(RecvTimeoutError::Timeout) => bail!("{} does not answer", self.station.device),
                Err(RecvTimeoutError::Disconnected) => {
                    let status = worker.child.wait()?;
                    if !started || was_stopped(status) {
                        bail!("the worker for {} ended with {status}", self.station.device);
                    }
                    return Ok(Verdict::Crashed {
                        reason: format!("its process ended with {status}"),
                    });
                }
            }
        }
    }
}

/// Whether someone ended the process, as Ctrl-C or a scheduler does.
fn was_stopped(status: ExitStatus) -> bool {
    #[cfg(unix)]
    return matches!(
        std::os::unix::process::ExitStatusExt::signal(&status),
        Some(1 | 2 | 3 | 9 | 15)
    );
    #[cfg(not(unix))]
    return status.code() == Some(0xC000_013A_u32 as i32);
}

/// Keeps compiling and timing on the CPU apart, among the threads and processes that share a target
/// folder. It is held until dropped.
pub struct Turn {
    _lock: File,
}

impl Turn {
    fn file(folder: &Path) -> Result<File> {
        let path = folder.join("cpu.lock");
        File::create(&path).with_context(|| format!("cannot create {}", path.display()))
    }

    /// Waits until nobody is timing.
    pub fn to_work(folder: &Path) -> Result<Self> {
        let file = Self::file(folder)?;
        file.lock_shared()?;
        Ok(Self { _lock: file })
    }

    /// Waits until nobody else is working or timing.
    pub fn to_time(folder: &Path) -> Result<Self> {
        let file = Self::file(folder)?;
        file.lock()?;
        Ok(Self { _lock: file })
    }
}
