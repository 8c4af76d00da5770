//! The CPU back end.

use crate::passes::Pipeline;
use crate::target::Cpu;
use crate::{Error, ErrorKind, Location, Options, Variant};

pub(crate) fn compile(_: Pipeline, _: &Cpu, _: &Options) -> Result<Vec<Variant>, Error> {
    Err(Error::new(
        ErrorKind::Unsupported,
        &Location::default(),
        "there is no CPU back end",
    ))
}
