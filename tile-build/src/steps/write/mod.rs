//! Step 6: writes each kernel's images and descriptor. Nothing in them says where the kernel stands.

pub(crate) mod descriptor;
mod files;

use tile_compiler::Location;

pub(super) use files::{folder, is_placed};

use super::compile::Compiled;
use super::fault::EachKernel;
use super::find::Found;
use super::read::Request;
use crate::outcome::Outcome;
use crate::{Env, Error};

/// What `#[kernel]` needs to wrap a kernel.
pub(super) struct Wrapper {
    /// The name of the file with its descriptor.
    pub(super) descriptor: String,
    /// What that calls `SITE_0`, `SITE_1` and so on.
    pub(super) sites: Vec<Location>,
    /// The names that its shapes bind, apart by spaces.
    pub(super) bindings: String,
}

pub(super) fn wrappers<'a>(
    compiled: &Compiled<'a>,
    found: &Found,
    request: &Request,
    env: &Env,
    outcome: &mut Outcome,
) -> Result<EachKernel<'a, Wrapper>, Error> {
    let (package, mut output) = (&request.package, files::Output::new(env)?);
    let mut wrappers = Vec::new();
    for (kernel, result) in &compiled.kernels {
        let wrapper = match result {
            Ok((instances, bundle)) => {
                let files = output.images(bundle)?;
                let (code, sites) =
                    descriptor::descriptor(kernel, instances, bundle, &files, package);
                Ok(Wrapper {
                    descriptor: output.descriptor(bundle.name(), &code)?,
                    sites,
                    bindings: descriptor::bindings(instances).join(" "),
                })
            }
            Err(fault) => Err(fault.clone()),
        };
        wrappers.push((*kernel, wrapper));
    }
    let mut watch = found.files.clone();
    compiled.used.paths().for_each(|path| watch.add(path));
    outcome
        .directives
        .push(output.finish(&package.dir, &watch)?);
    outcome
        .directives
        .extend(watch.directives(env, env.out_dir()?));
    Ok(wrappers)
}
