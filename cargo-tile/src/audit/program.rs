//! Reads executables and libraries.

use std::collections::BTreeSet;

use anyhow::{Context, Result, bail};
use object::read::archive::ArchiveFile;
use object::read::elf::ElfFile64;
use object::{FileKind, Object, ObjectKind, ObjectSection};
use tile_build::tooling::bundle;

use super::Subject;

/// How the names of the vendors' libraries start, after any `lib`.
const VENDOR_LIBRARIES: [&str; 14] = [
    "cuda",
    "nvcuda",
    "cublas",
    "cudnn",
    "cufft",
    "curand",
    "cusolver",
    "cusparse",
    "nvrtc",
    "nvjitlink",
    "amdhip64",
    "hipblas",
    "hsa-runtime",
    "rocblas",
];

/// Where people's home folders lie. Each is followed by a name.
const HOMES: [&str; 4] = ["/home/", "/Users/", "/root/", "C:\\Users\\"];

pub fn read(bytes: &[u8], subject: &mut Subject) -> Result<()> {
    const DAMAGED: &str = "the file is truncated or damaged";
    match FileKind::parse(bytes) {
        Ok(FileKind::Archive) => {
            subject.kind = "static library";
            for member in ArchiveFile::parse(bytes).context(DAMAGED)?.members() {
                member
                    .and_then(|member| member.data(bytes))
                    .context(DAMAGED)?;
            }
        }
        Ok(FileKind::MachOFat32 | FileKind::MachOFat64) => {
            bail!("a universal binary holds several programs; audit each, from `lipo -thin`")
        }
        Ok(_) => read_linked(bytes, subject).context(DAMAGED)?,
        Err(_) => bail!("this is not an executable, a library or a .crate"),
    }
    for (offset, found) in bundle::scan(bytes) {
        let bundle = found.with_context(|| format!("at byte {offset}"))?;
        // An rlib holds each twice: as data, and for rustc.
        if !subject.bundles.contains(&bundle) {
            subject.bundles.push(bundle);
        }
    }
    subject.bundles.sort_by(|a, b| a.kernel.cmp(&b.kernel));
    let homes = build_paths(bytes);
    if !homes.is_empty() {
        subject.warn(format!(
            "it holds paths of the machine that built it: {}\n\
             help: build with RUSTFLAGS=\"--remap-path-prefix=$HOME=~\"",
            Vec::from_iter(homes.into_iter().take(5)).join(", ")
        ));
    }
    Ok(())
}

fn read_linked(bytes: &[u8], subject: &mut Subject) -> object::Result<()> {
    let file = object::File::parse(bytes)?;
    for section in file.sections() {
        section.data()?;
    }
    let has_entry = file.section_by_name(".interp").is_some();
    subject.kind = match file.kind() {
        ObjectKind::Dynamic if !has_entry => "shared library",
        ObjectKind::Relocatable => "object file",
        _ => "executable",
    };
    let needs = Needs::of(bytes)?;
    subject.glibc = needs.glibc.map(|(major, minor)| format!("{major}.{minor}"));
    for library in needs.libraries {
        let name = library
            .rsplit(['/', '\\'])
            .next()
            .unwrap_or_default()
            .to_lowercase();
        let stem = name.strip_prefix("lib").unwrap_or(&name);
        if VENDOR_LIBRARIES
            .iter()
            .any(|vendor| stem.starts_with(vendor))
        {
            subject.warn(format!(
                "it links to {library}, so it will not start on a machine without that\n\
                 help: have the crate that links it load it at run time, as cudarc's \
                 `dynamic-loading` feature does"
            ));
        }
    }
    Ok(())
}

/// What the loader must find before a file can run.
#[derive(Default)]
pub struct Needs {
    pub libraries: BTreeSet<String>,
    /// The newest version of glibc whose symbols it uses.
    pub glibc: Option<(u32, u32)>,
}

impl Needs {
    pub fn of(bytes: &[u8]) -> object::Result<Self> {
        let text = |name: &[u8]| String::from_utf8_lossy(name).into_owned();
        let mut needs = Self::default();
        for library in object::File::parse(bytes)?.import_libraries()? {
            needs.libraries.insert(text(library?.name()));
        }
        let Ok(elf) = ElfFile64::<object::Endianness>::parse(bytes) else {
            return Ok(needs);
        };
        let (endian, sections) = (elf.endian(), elf.elf_section_table());
        if let Some((mut files, link)) = sections.gnu_verneed(endian, bytes)? {
            let strings = sections.strings(endian, bytes, link)?;
            while let Some((_, mut versions)) = files.next()? {
                while let Some(version) = versions.next()? {
                    needs.glibc = needs
                        .glibc
                        .max(glibc(&text(version.name(endian, strings)?)));
                }
            }
        }
        Ok(needs)
    }
}

fn glibc(version: &str) -> Option<(u32, u32)> {
    let mut numbers = version.strip_prefix("GLIBC_")?.split('.').map(str::parse);
    Some((numbers.next()?.ok()?, numbers.next()?.ok()?))
}

/// The first two folders of each path into a home folder.
fn build_paths(bytes: &[u8]) -> BTreeSet<String> {
    let text = String::from_utf8_lossy(bytes);
    let mut found = BTreeSet::new();
    for home in HOMES {
        for (at, _) in text.match_indices(home) {
            let rest = &text[at + home.len()..];
            let in_name = |c: char| c.is_alphanumeric() || matches!(c, '.' | '_' | '-');
            let (name, after) = rest.split_at(rest.find(|c| !in_name(c)).unwrap_or(rest.len()));
            if !name.is_empty() && after.starts_with(['/', '\\']) {
                found.insert(format!("{home}{name}"));
            }
        }
    }
    found
}
