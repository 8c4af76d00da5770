//! LLVM as the programs `opt` and `llc`, for Rust installations with no shared LLVM.

use std::path::{Path, PathBuf};
use std::process::Command;

use super::process::program;
use super::{Format, Request, Response, dialect, process};
use crate::Error;
use crate::files::{self, Scratch};

/// The oldest LLVM that reads our IR.
pub(super) const OLDEST_LLVM: u32 = 19;

#[derive(Clone, Debug)]
pub(super) struct Programs {
    opt: PathBuf,
    pub(super) llc: PathBuf,
    pub(super) version: String,
    release: u32,
}

impl Programs {
    /// The pair in `dir` whose names end in `suffix`, or the reason that they do not serve.
    pub(super) fn find(dir: &Path, suffix: &str) -> Result<Self, String> {
        let [opt, llc] = ["opt", "llc"].map(|name| {
            program(dir, &format!("{name}{suffix}"))
                .ok_or_else(|| format!("there is no `{name}` in {}", dir.display()))
        });
        let (opt, llc) = (opt?, llc?);
        let banner = process::version(&llc).map_err(|error| error.to_string())?;
        let version = (banner.split("LLVM version").nth(1))
            .and_then(|rest| rest.split_whitespace().next())
            .unwrap_or("unknown");
        match version.split('.').next().map(str::parse::<u32>) {
            Some(Ok(release @ OLDEST_LLVM..)) => Ok(Self {
                opt,
                llc,
                release,
                version: version.to_owned(),
            }),
            _ => Err(format!(
                "{} is of LLVM {version}, and {OLDEST_LLVM} is the oldest that serves",
                llc.display()
            )),
        }
    }

    pub(super) fn run(&self, request: &Request, scratch: &Path) -> Result<Response, Error> {
        let scratch = Scratch::inside(scratch)?;
        let (dir, target) = (scratch.path(), &request.target);
        let run = |program: &Path, arguments: &[&str]| {
            let mut command = Command::new(program);
            command.current_dir(dir).args(arguments).args([
                format!("-mtriple={}", target.triple),
                format!("-mcpu={}", target.cpu),
                format!("-mattr={}", target.features),
            ]);
            command.args(request.options);
            let said = process::run(&mut command, &request.subject)?;
            // It only warns, and goes on with a processor of its own choice.
            match said.contains("is not a recognized") {
                true => Err(self.lacks(&target.cpu, request)),
                false => Ok(()),
            }
        };
        files::write(
            &dir.join("kernel"),
            dialect::respell(&request.ir, self.release).as_bytes(),
        )?;
        let passes = format!("-passes={}", target.passes);
        run(&self.opt, &["-S", &passes, "kernel", "-o", "optimized.ll"])?;
        let mut input = "optimized.ll";
        let optimized = String::from_utf8_lossy(&files::read(&dir.join(input))?).into_owned();
        if !request.lines {
            run(&self.opt, &["-strip-debug", input, "-o", "stripped.bc"])?;
            input = "stripped.bc";
        }
        let format = match request.format {
            Format::Assembly => "-filetype=asm",
            Format::Object => "-filetype=obj",
        };
        let options = ["-O3", "-relocation-model=pic", "-asm-verbose=false"];
        run(
            &self.llc,
            &[&options[..], &[format, input, "-o", "code"]].concat(),
        )?;
        let code = files::read(&dir.join("code"))?;
        // A kernel calls nothing, so this is an intrinsic that was not recognised.
        let assembly = std::str::from_utf8(&code).unwrap_or_default();
        if let Some((_, rest)) = assembly.split_once(".extern .func") {
            let name = rest
                .split_whitespace()
                .find(|word| word.starts_with("llvm"));
            return Err(self.lacks(name.unwrap_or("an instruction"), request));
        }
        Ok(Response { optimized, code })
    }

    fn lacks(&self, what: &str, request: &Request) -> Error {
        let message = format!(
            "LLVM {} does not know {what}; use a newer one, such as that of `rustup component add llvm-tools`",
            self.version
        );
        Error::tool(self.llc.display(), &request.subject, message)
    }
}
