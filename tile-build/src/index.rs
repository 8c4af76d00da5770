//! The file through which `#[kernel]` and `#[device]` learn what the build made of them.
//!
//! It has lines of fields apart by tabs, escaped as in a bundle's manifest:
//!
//! ```text
//! tile-index  VERSION RUNTIME
//! kernel      LINE:COLUMN CRATE TEST FILE CODE BINDINGS
//! fault       LINE:COLUMN CRATE TEST FILE PLACE FILE LINE:COLUMN LINE:COLUMN MESSAGE
//! ```
//!
//! The first four fields place a kernel's name. `CRATE` starts with `bin:` for an executable, and
//! `TEST` is `true`, `false` or `any`. A fault goes on with its place for people, then its range.

use std::fmt::Display;

use tile_compiler::Location;

use crate::bundle::record;
use crate::package::Package;
use crate::plan::{Fault, Planned};

const VERSION: u32 = 1;

pub(crate) struct Index<'a> {
    package: &'a Package,
    pub(crate) text: String,
}

impl<'a> Index<'a> {
    pub(crate) fn new(package: &'a Package) -> Self {
        let mut text = String::new();
        record(&mut text, "tile-index", &[&VERSION, &package.runtime]);
        Self { package, text }
    }

    /// Records the file with a kernel's descriptor, and the names that its shapes bind.
    pub(crate) fn kernel(&mut self, kernel: &Planned, code: &str, bindings: &[&str]) {
        self.add("kernel", kernel, &[&code, &bindings.join(" ")]);
    }

    pub(crate) fn fault(&mut self, kernel: &Planned, fault: &Fault) {
        let Fault { location, message } = fault;
        let (file, start, end) = (
            self.file(location),
            point(location.start),
            point(location.end),
        );
        self.add("fault", kernel, &[location, &file, &start, &end, message]);
    }

    fn add(&mut self, tag: &str, kernel: &Planned, rest: &[&dyn Display]) {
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
