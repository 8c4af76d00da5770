//! Step 7: says where each kernel stands. It is all that is done again when kernels only move.
//!
//! It completes each descriptor with its sites, and writes the index through which `#[kernel]` and
//! `#[device]` learn what the build made of them. That has lines of fields apart by tabs, escaped as
//! in a bundle's manifest:
//!
//! ```text
//! tile-index  VERSION RUNTIME
//! kernel      LINE:COLUMN CRATE TEST FILE CODE BINDINGS
//! fault       LINE:COLUMN CRATE TEST FILE PLACE FILE LINE:COLUMN LINE:COLUMN MESSAGE
//! ```
//!
//! The first four fields place a kernel's name. `CRATE` starts with `bin:` for an executable, and
//! `TEST` is `true`, `false` or `any`. A fault goes on with its place for people, then its range.

use std::collections::BTreeSet;
use std::fmt::{Display, Write};
use std::fs;
use std::path::{MAIN_SEPARATOR, Path};

use tile_compiler::Location;

use super::fault::{EachKernel, Fault};
use super::find::Declared;
use super::read::Request;
use super::write::{self, Wrapper};
use crate::bundle::{record, short_hash};
use crate::files::{self, ascii};
use crate::package::Package;
use crate::{Env, Error};

const VERSION: u32 = 1;

pub(super) fn wrappers(
    wrappers: &EachKernel<Wrapper>,
    request: &Request,
    env: &Env,
) -> Result<(), Error> {
    let (dir, mut index) = (write::folder(env)?, Index::new(&request.package));
    let mut written = BTreeSet::new();
    let mut save = |name: &str, text: &str| {
        written.insert(dir.join(name));
        files::write_if_changed(&dir.join(name), text.as_bytes())
    };
    for (kernel, wrapper) in wrappers {
        match wrapper {
            Ok(wrapper) => {
                let code = with_sites(wrapper, &dir)?;
                let name = format!(
                    "{}-{}.rs",
                    ascii(&kernel.declaration.name),
                    short_hash(&code)
                );
                save(&name, &code)?;
                index.add("kernel", kernel, &[&name, &wrapper.bindings]);
            }
            Err(fault) => index.fault(kernel, fault),
        }
    }
    save("index", &index.text)?;
    files::sweep(&dir, |path| {
        write::is_placed(path) && !written.contains(path)
    })
}

/// The whole descriptor. Its sites are printed as text, since formatting tokens takes far longer.
fn with_sites(wrapper: &Wrapper, dir: &Path) -> Result<String, Error> {
    let path = dir.join(&wrapper.descriptor);
    let mut code = fs::read_to_string(&path).map_err(Error::io(&path))?;
    let mut numbers = 0..;
    for sites in wrapper.sites.chunk_by(|a, b| a.file == b.file) {
        let file = sites[0]
            .file
            .display()
            .to_string()
            .replace(MAIN_SEPARATOR, "/");
        let file = format!("{file:?}");
        for (site, number) in sites.iter().zip(&mut numbers) {
            let (line, column) = site.start;
            let _ = writeln!(
                code,
                "const SITE_{number}: tile::Site = tile::Site {{ file: {file}, line: {line}, column: {column} }};"
            );
        }
    }
    Ok(code)
}

struct Index<'a> {
    package: &'a Package,
    text: String,
}

impl<'a> Index<'a> {
    fn new(package: &'a Package) -> Self {
        let mut text = String::new();
        record(&mut text, "tile-index", &[&VERSION, &package.runtime]);
        Self { package, text }
    }

    fn fault(&mut self, kernel: &Declared, fault: &Fault) {
        let Fault { location, message } = fault;
        let (file, start, end) = (
            self.file(location),
            point(location.start),
            point(location.end),
        );
        self.add("fault", kernel, &[location, &file, &start, &end, message]);
    }

    fn add(&mut self, tag: &str, kernel: &Declared, rest: &[&dyn Display]) {
        let location = &kernel.declaration.location;
        let prefix = if kernel.target.executable { "bin:" } else { "" };
        let name = format!("{prefix}{}", kernel.target.name);
        let test = kernel
            .test
            .map_or("any".to_owned(), |test| test.to_string());
        let place: [&dyn Display; 4] = [&point(location.start), &name, &test, &self.file(location)];
        record(&mut self.text, tag, &[&place, rest].concat());
    }

    /// The one spelling of a file that the macros can arrive at too.
    fn file(&self, location: &Location) -> String {
        let path = self.package.dir.join(&*location.file);
        path.canonicalize().unwrap_or(path).display().to_string()
    }
}

fn point((line, column): (u32, u32)) -> String {
    format!("{line}:{column}")
}
