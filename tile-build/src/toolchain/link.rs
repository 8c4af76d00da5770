//! Links one object into a shared library of its own format, with `lld` and no SDK.

use std::path::Path;
use std::process::Command;

use super::{amd, process};
use crate::Error;
use crate::files::{self, Scratch};

/// All that a CPU kernel calls on Windows. Every process has this library.
const NTDLL: &str = "LIBRARY ntdll.dll\nEXPORTS\nmemcpy\nmemmove\nmemset\n__chkstk\n";

/// The same on macOS, whose loader also refuses a library that does not name this one.
const LIBSYSTEM: &str = "--- !tapi-tbd
tbd-version: 4
targets: [ x86_64-macos, arm64-macos ]
install-name: /usr/lib/libSystem.B.dylib
exports:
  - targets: [ x86_64-macos, arm64-macos ]
    symbols: [ _memcpy, _memmove, _memset, _bzero, ___bzero, dyld_stub_binder ]
...
";

pub(super) fn shared(
    lld: &Path,
    object: &[u8],
    scratch: &Path,
    subject: &str,
) -> Result<Vec<u8>, Error> {
    let scratch = Scratch::inside(scratch)?;
    let write = |name: &str, bytes: &[u8]| files::write(&scratch.path().join(name), bytes);
    let run = |arguments: &str| {
        let mut command = Command::new(lld);
        command.arg("-flavor").args(arguments.split_whitespace());
        process::run(command.current_dir(scratch.path()), subject).map(drop)
    };
    let windows = |machine: &str| {
        write("ntdll.def", NTDLL.as_bytes())?;
        run(&format!(
            "link -lib -machine:{machine} -def:ntdll.def -out:ntdll.lib"
        ))?;
        // MinGW's probe has another name. `_fltused` is only a mark, which nothing reads.
        run(
            "link -dll -noentry -nodefaultlib -lldmingw -export-all-symbols -threads:1 \
             -alternatename:___chkstk_ms=__chkstk -alternatename:_fltused=__ImageBase \
             kernel.o ntdll.lib -out:kernel.so",
        )
    };
    let macos = |arch: &str| {
        write("libSystem.tbd", LIBSYSTEM.as_bytes())?;
        run(&format!(
            "darwin -dylib -arch {arch} -platform_version macos 11.0 11.0 --threads=1 \
             kernel.o libSystem.tbd -o kernel.so"
        ))
    };
    write("kernel.o", object)?;
    match object {
        [0x64, 0x86, ..] => windows("x64"),
        [0x64, 0xaa, ..] => windows("arm64"),
        [0xcf, 0xfa, 0xed, 0xfe, 7, ..] => macos("x86_64"),
        [0xcf, 0xfa, 0xed, 0xfe, ..] => macos("arm64"),
        _ if amd::is_amd(object) => {
            run("gnu -shared --threads=1 --no-undefined kernel.o -o kernel.so")
        }
        _ => run("gnu -shared --threads=1 kernel.o -o kernel.so"),
    }?;
    files::read(&scratch.path().join("kernel.so"))
}
