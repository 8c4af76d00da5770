//! The GPU back end.

use crate::passes::Pipeline;
use crate::target::Gpu;
use crate::{Error, ErrorKind, Location, Options, Variant};

pub(crate) fn compile(_: Pipeline, _: &Gpu, _: &Options) -> Result<Vec<Variant>, Error> {
    Err(Error::new(
        ErrorKind::Unsupported,
        &Location::default(),
        "there is no GPU back end",
    ))
}
