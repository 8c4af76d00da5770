//! Running other programs.

use std::env::consts::EXE_SUFFIX;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use crate::Error;

/// The program called `name` in `dir`, if it is there.
pub(super) fn program(dir: &Path, name: &str) -> Option<PathBuf> {
    let path = std::path::absolute(dir.join(format!("{name}{EXE_SUFFIX}"))).ok()?;
    path.is_file().then_some(path)
}

/// Runs a program to its end, and gives what it printed on both streams.
pub(super) fn run(command: &mut Command, subject: &str) -> Result<String, Error> {
    let program = Path::new(command.get_program()).display().to_string();
    let output = (command.stdin(Stdio::null()).output())
        .map_err(|error| Error::tool(&program, subject, error))?;
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    if output.status.success() {
        Ok(text)
    } else {
        let text = format!("{} ({})", text.trim(), output.status);
        Err(Error::tool(program, subject, text))
    }
}

/// What `program --version` prints.
pub(super) fn version(program: &Path) -> Result<String, Error> {
    run(Command::new(program).arg("--version"), "`--version`")
}
