//! Reads a `.crate`.

use std::fs;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use tile_build::tooling::bundle::{Bundle, sha256};
use tile_build::tooling::package::PREBUILT_DIR;
use tile_build::tooling::{Declared, Request, Views, find_kernels};

use super::Subject;
use crate::cargo::read_bundles;

pub const KIND: &str = "crate";

/// The file, beside the prebuilt images, that has the SHA-256 of each source, as `sha256sum` writes.
pub const SOURCE_LIST: &str = "sources.sha256";

/// Cargo itself unpacks no more.
const MOST_BYTES: u64 = 512 << 20;

pub fn left_out(file: &str) -> String {
    format!(
        "{file} is left out of the package, and the kernels' build reads it\n\
         help: add it to `include` in Cargo.toml, or take it out of `exclude` and .gitignore"
    )
}

pub fn read(bytes: &[u8], subject: &mut Subject) -> Result<()> {
    subject.kind = KIND;
    let scratch = tempfile::tempdir()?;
    unpack(bytes, scratch.path()).context("the archive is truncated or damaged")?;
    let tops = Vec::from_iter(
        fs::read_dir(scratch.path())?
            .flatten()
            .map(|entry| entry.path()),
    );
    let dir = match &tops[..] {
        [dir] if dir.join("Cargo.toml").is_file() => dir,
        _ => bail!("this archive is not a .crate: it is not one folder with a Cargo.toml"),
    };
    // Errors should name files as the archive does.
    let inside = |error: anyhow::Error| {
        format!("{error:#}").replace(&scratch.path().join("").display().to_string(), "")
    };
    read_package(dir, subject).or_else(|error| bail!("{}", inside(error)))
}

/// Unpacks plain files only, so that no link leads the audit outside `dir`.
fn unpack(bytes: &[u8], dir: &Path) -> Result<()> {
    let mut archive = Vec::new();
    flate2::read::GzDecoder::new(bytes)
        .take(MOST_BYTES + 1)
        .read_to_end(&mut archive)?;
    ensure!(
        archive.len() as u64 <= MOST_BYTES,
        "it unpacks to more than {MOST_BYTES} bytes"
    );
    for entry in tar::Archive::new(&archive[..]).entries()? {
        let mut entry = entry?;
        if entry.header().entry_type().is_file() {
            entry.unpack_in(dir)?;
        }
    }
    Ok(())
}

fn read_package(dir: &Path, subject: &mut Subject) -> Result<()> {
    // Nothing is compiled, so the target does not matter. Every binary counts, whatever it requires.
    let mut request = Request::new(dir, "")?;
    let targets = request.package.targets.iter();
    request.features = targets
        .flat_map(|it| it.required_features.clone())
        .collect();
    let package = &request.package;
    subject.policy = package.settings.audit.clone();
    let prebuilt = dir.join(PREBUILT_DIR);
    if prebuilt.is_dir() {
        subject.bundles = read_bundles(&prebuilt)?;
        let shipped =
            |bundle: &Bundle| bundle.map_images(|image| image.is_shipped().then_some(image));
        subject.bundles = subject.bundles.iter().map(shipped).collect();
    }
    let mut named = Vec::new();
    if !subject.bundles.is_empty() {
        match fs::read_to_string(prebuilt.join(SOURCE_LIST)) {
            Ok(list) => named = check_sources(dir, &list, subject),
            Err(_) => subject.error(left_out(&format!("{PREBUILT_DIR}/{SOURCE_LIST}"))),
        }
    }
    let found = find_kernels(&request, Views::Usual);
    let products = found.kernels.iter().filter(|it| it.target.is_product());
    let kernels = Vec::from_iter(products.map(Declared::path));
    for problem in found
        .unread
        .iter()
        .filter(|p| !named.iter().any(|name| p.contains(name)))
    {
        subject.error(format!("a module is left out of the package: {problem}"));
    }
    if subject.bundles.is_empty() && !kernels.is_empty() {
        subject.warn(
            "it carries no images, so its users get cubins only if they have ptxas\n\
             help: make it with `cargo tile package`"
                .to_owned(),
        );
    }
    for kernel in kernels {
        if subject.bundles.iter().all(|bundle| bundle.kernel != kernel) {
            let package = package.name.clone();
            subject.bundles.push(Bundle {
                package,
                kernel,
                units: Vec::new(),
            });
        }
    }
    Ok(())
}

/// Compares the sources with those that the images were made from, and names the absent ones.
fn check_sources(dir: &Path, list: &str, subject: &mut Subject) -> Vec<String> {
    let mut absent = Vec::new();
    for (hash, name) in list.lines().filter_map(|line| line.split_once("  ")) {
        let inside = packaged_name(&dir.join(name), dir);
        match inside.and_then(|name| fs::read(dir.join(name)).ok()) {
            Some(bytes) if sha256(&bytes) == hash => {}
            Some(_) => subject.error(format!(
                "{name} has changed since the images were built\nhelp: run `cargo tile package` again"
            )),
            // Packages often go without these, and their users do not build them.
            None if ["tests/", "examples/", "benches/"].iter().any(|dir| name.starts_with(dir)) => {}
            None => {
                subject.error(left_out(name));
                absent.push(name.to_owned());
            }
        }
    }
    absent
}

/// What a .crate of the package in `root` calls `path`, if it lies within.
pub fn packaged_name(path: &Path, root: &Path) -> Option<String> {
    let mut inside = PathBuf::new();
    for part in path.strip_prefix(root).ok()?.components() {
        match part {
            std::path::Component::ParentDir => inside.pop().then_some(())?,
            part => inside.push(part),
        }
    }
    Some(
        inside
            .display()
            .to_string()
            .replace(std::path::MAIN_SEPARATOR, "/"),
    )
}
