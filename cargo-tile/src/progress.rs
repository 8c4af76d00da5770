//! Shows which kernels the build scripts are compiling, which cargo would keep to itself.

use std::io::{BufRead, BufReader, IsTerminal};
use std::process::Command;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::Result;
use indicatif::{ProgressBar, ProgressStyle};

use crate::terminal;

/// Follows a file that `tile-build` appends to, until dropped.
pub struct Progress {
    bar: ProgressBar,
    follower: Option<(Sender<()>, JoinHandle<()>)>,
}

impl Progress {
    /// Has the build scripts under `cargo` report here.
    pub fn follow(cargo: &mut Command, quiet: bool) -> Result<Self> {
        let bar = ProgressBar::hidden();
        if quiet {
            return Ok(Self {
                bar,
                follower: None,
            });
        }
        let log = tempfile::NamedTempFile::new()?;
        cargo.env("TILE_PROGRESS", log.path());
        let style = ProgressStyle::with_template("     Kernels [{bar:25}] {pos}/{len} {wide_msg}")?;
        let bar = ProgressBar::new(0).with_style(style.progress_chars("=> "));
        let (stop, stopped) = mpsc::channel();
        let shown = bar.clone();
        let thread = std::thread::spawn(move || {
            let (mut reader, mut line) = (BufReader::new(log), String::new());
            let mut running = true;
            while running {
                let waited = stopped.recv_timeout(Duration::from_millis(100));
                running = waited == Err(RecvTimeoutError::Timeout);
                while reader.read_line(&mut line).is_ok() && line.ends_with('\n') {
                    show(&shown, std::mem::take(&mut line).trim_end());
                }
            }
        });
        Ok(Self {
            bar,
            follower: Some((stop, thread)),
        })
    }

    /// Prints a line of cargo's above the bar.
    pub fn pass_on(&self, line: &str) {
        match self.bar.length() {
            Some(1..) => self.bar.suspend(|| eprintln!("{line}")),
            _ => eprintln!("{line}"),
        }
    }
}

fn show(bar: &ProgressBar, line: &str) {
    match line.split_once(' ') {
        Some(("queued", count)) if count != "0" => bar.inc_length(count.parse().unwrap_or(0)),
        Some(("done", task)) => {
            bar.inc(1);
            bar.set_message(terminal::printable(task));
            if !std::io::stderr().is_terminal() {
                let total = bar.length().unwrap_or(0);
                terminal::status("Compiled", format!("{task} ({}/{total})", bar.position()));
            }
        }
        _ => {}
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.follower.take() {
            drop(stop);
            let _ = thread.join();
        }
        self.bar.finish_and_clear();
    }
}
