//! What a build leaves in `OUT_DIR/tile`.
//!
//! | file | for |
//! | --- | --- |
//! | `index` | the macros |
//! | `NAME-HASH.rs` | a kernel's descriptor |
//! | `NAME-HASH.unplaced` | the same without its sites, for when the kernel moves |
//! | `NAME-HASH.embedded`, `.sim` | what the descriptor includes |
//! | `libtile_NAME_HASH.a` | its CPU code |
//! | `NAME-HASH.tile`, `sources` | `cargo tile`: all of a kernel's images, and the files read |

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use crate::bundle::{self, Bundle, sha256, short_hash};
use crate::files::{self, Scratch, ascii};
use crate::watch::Watch;
use crate::{Env, Error};

/// The folder, and what this build has put in it.
pub(super) struct Output {
    dir: PathBuf,
    target: String,
    host: String,
    written: BTreeSet<PathBuf>,
}

/// Where a descriptor finds its kernel's code.
pub(super) struct Files {
    /// The name of the `.embedded` and `.sim` files, without those endings.
    pub(super) stem: String,
    /// The length of the `.embedded` file.
    pub(super) embedded_bytes: usize,
    /// For each of [`Bundle::images`], its offset in the one of those files that holds it.
    pub(super) offsets: Vec<usize>,
    /// The name of the static library, if there is CPU code.
    pub(super) library: Option<String>,
}

impl Output {
    pub(super) fn new(env: &Env) -> Result<Self, Error> {
        let dir = folder(env)?;
        files::create_dir(&dir)?;
        Ok(Self {
            dir,
            target: env.required_text("TARGET")?,
            host: env.required_text("HOST")?,
            written: BTreeSet::new(),
        })
    }

    fn write(&mut self, name: &str, bytes: &[u8]) -> Result<(), Error> {
        let path = self.dir.join(name);
        match self.written.insert(path.clone()) {
            true => files::write_if_changed(&path, bytes),
            false => Ok(()),
        }
    }

    /// Writes a kernel's images in each of the forms that are wanted of them.
    pub(super) fn images(&mut self, bundle: &Bundle) -> Result<Files, Error> {
        let embedded = bundle.embedded().encode();
        let hash = &sha256(embedded.header())[..16];
        let stem = format!("{}-{hash}", ascii(bundle.name()));
        let (mut shipped, mut simulated) = (embedded.offsets.iter().copied(), Vec::new());
        let (mut offsets, mut objects) = (Vec::new(), Vec::new());
        for (_, variant, image) in bundle.images() {
            let bytes: &[u8] = image.bytes.as_deref().map_or(&[], |bytes| bytes);
            let offset = image.is_shipped().then(|| shipped.next()).flatten();
            offsets.push(offset.unwrap_or(simulated.len()));
            match image.format.as_str() {
                bundle::SIMULATED => simulated.extend_from_slice(bytes),
                bundle::OBJECT => objects.push((variant.symbol.as_str(), bytes)),
                _ => {}
            }
        }
        self.write(&format!("{stem}.embedded"), &embedded.bytes)?;
        self.write(&format!("{stem}.sim"), &simulated)?;
        self.write(
            &format!("{stem}.{}", bundle::EXTENSION),
            &bundle.encode().bytes,
        )?;
        let library = (!objects.is_empty()).then(|| format!("tile_{}", stem.replace('-', "_")));
        if let Some(library) = &library {
            self.archive(library, &objects, &bundle.kernel)?;
        }
        Ok(Files {
            stem,
            embedded_bytes: embedded.bytes.len(),
            offsets,
            library,
        })
    }

    /// Makes a static library, unless it is there: its name holds a hash of its contents.
    fn archive(
        &mut self,
        name: &str,
        objects: &[(&str, &[u8])],
        kernel: &str,
    ) -> Result<(), Error> {
        let file = match self.target.ends_with("msvc") {
            true => format!("{name}.lib"),
            false => format!("lib{name}.a"),
        };
        let path = self.dir.join(&file);
        self.written.insert(path.clone());
        if path.is_file() {
            return Ok(());
        }
        let scratch = Scratch::inside(&self.dir)?;
        let mut archiver = cc::Build::new();
        archiver
            .target(&self.target)
            .host(&self.host)
            .opt_level(0)
            .debug(false);
        archiver
            .out_dir(scratch.path())
            .cargo_metadata(false)
            .cargo_warnings(false);
        for (symbol, bytes) in objects {
            let object = scratch.path().join(format!("{symbol}.o"));
            files::write(&object, bytes)?;
            archiver.object(object);
        }
        let subject = format!("the CPU code of `{kernel}`");
        (archiver.try_compile(name))
            .map_err(|error| Error::tool("the archiver", &subject, error))?;
        fs::rename(scratch.path().join(file), &path).map_err(Error::io(&path))
    }

    /// Writes a descriptor that lacks its sites, and gives the name of its file.
    pub(super) fn descriptor(&mut self, kernel: &str, code: &str) -> Result<String, Error> {
        let name = format!("{}-{}.unplaced", ascii(kernel), short_hash(code));
        self.write(&name, code.as_bytes())?;
        Ok(name)
    }

    /// Lists the sources, removes what earlier builds left, and gives the line for the linker.
    pub(super) fn finish(mut self, package: &Path, watch: &Watch) -> Result<String, Error> {
        let sources = (watch.paths())
            .filter(|path| {
                path.starts_with(package) && path.is_file() && !path.ends_with("Cargo.toml")
            })
            .map(|path| format!("{}\n", path.display()));
        self.write("sources", sources.collect::<String>().as_bytes())?;
        files::sweep(&self.dir, |path| {
            !self.written.contains(path) && !is_placed(path)
        })?;
        Ok(format!("rustc-link-search=native={}", self.dir.display()))
    }
}

/// The folder.
pub(crate) fn folder(env: &Env) -> Result<PathBuf, Error> {
    Ok(env.out_dir()?.join("tile"))
}

/// Whether a file in it depends on where the kernels stand, and so is left to the next step.
pub(crate) fn is_placed(path: &Path) -> bool {
    path.ends_with("index") || path.extension().is_some_and(|end| end == "rs")
}
