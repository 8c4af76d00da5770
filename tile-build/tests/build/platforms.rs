//! CPU code for systems that cannot run it here: its format, symbols, stack probes and conventions.

use std::collections::BTreeSet;
use std::path::Path;
use std::process::Command;

use tile_build::tooling::arch;
use tile_build::tooling::toolchain::Toolchain;
use tile_compiler::{Options, Target, front};

/// Each triple, and what `llvm-readobj` calls its format.
const PLATFORMS: [(&str, &str); 7] = [
    ("x86_64-pc-windows-msvc", "COFF-x86-64"),
    ("x86_64-pc-windows-gnu", "COFF-x86-64"),
    ("aarch64-pc-windows-msvc", "COFF-ARM64"),
    ("x86_64-apple-darwin", "Mach-O 64-bit x86-64"),
    ("aarch64-apple-darwin", "Mach-O arm64"),
    ("x86_64-unknown-linux-gnu", "elf64-x86-64"),
    ("aarch64-unknown-linux-gnu", "elf64-littleaarch64"),
];

/// It takes every vector register, a function of its own, and constants.
const PRODUCT: &str =
    "#[kernel] fn k(#[shape(m, n)] a: &Tensor<f32>, #[shape(m, n)] c: &mut Tensor<f32>) {
    for [block] in grid([m]) {
        let (mut x, mut acc) = (shared::<f32>([32, 32]), fragment::<f32>([32, 32]));
        copy(a.at([block, 0]), &mut x);
        gemm(&x, &x, &mut acc);
        for [i, j] in parallel([32, 32]) { c[[32 * block + i, j]] = acc[[i, j]].exp(); }
    }
}";

/// Its frame has sixteen pages, and it calls the C library.
const LARGE_FRAME: &str = "define void @large(ptr %p, i64 %n) nounwind {
    %buffer = alloca [65536 x i8], align 64
    call void @llvm.memset.p0.i64(ptr %buffer, i8 0, i64 %n, i1 true)
    call void @llvm.memcpy.p0.p0.i64(ptr %p, ptr %buffer, i64 %n, i1 true)
    ret void
}";

/// What one of LLVM's tools prints of a file with these bytes.
fn inspect(command: &str, bytes: &[u8]) -> String {
    let name = format!("{:?}.o", std::thread::current().id());
    let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
    std::fs::write(&path, bytes).unwrap();
    let mut words = command.split(' ');
    let program = format!("llvm-{}-22", words.next().unwrap());
    let output = Command::new(program)
        .args(words)
        .arg(path)
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

/// The best level and the least.
fn levels(triple: &str) -> [Target; 2] {
    let all = arch::targets(arch::CPU, triple);
    [all[0].clone(), all[all.len() - 1].clone()]
}

#[test]
fn objects_have_their_systems_format_symbols_and_conventions() {
    let tools = Toolchain::discover().unwrap();
    let kernel = front::lower_source(PRODUCT, "cpu").unwrap();
    for (triple, format) in PLATFORMS {
        for target in levels(triple) {
            let variants = tile_compiler::compile(&kernel, &target, &Options::new("k")).unwrap();
            let (variant, about) = (&variants[0], format!("{triple} {}", target.name()));
            let object = tools
                .compile(&variant.llvm, &target, "k")
                .unwrap()
                .binary
                .unwrap();
            let header = inspect("readobj --file-header --sections", &object);
            assert!(
                header.contains(&format!("Format: {format}\n")),
                "{about}: {header}"
            );

            let (is_apple, is_windows) = (triple.contains("apple"), triple.contains("windows"));
            let entry = format!("{}{}", if is_apple { "_" } else { "" }, variant.symbol);
            // Microsoft's constants are named by their bits, and linkers keep one of each.
            let defined = inspect("nm -gUj", &object);
            let defined = defined.lines().filter(|name| !name.contains('@'));
            assert_eq!(Vec::from_iter(defined), [&entry], "{about}");

            // It links with nothing but what every process has, and offers its entry.
            let library = tools.link_shared(&object, "k").unwrap();
            let exports = match (is_apple, is_windows) {
                (true, _) => inspect("objdump --macho --exports-trie --dylibs-used", &library),
                (_, true) => inspect("readobj --coff-exports", &library),
                _ => inspect("nm -DU", &library),
            };
            assert!(
                exports.contains(&format!(" {entry}\n")),
                "{about}: {exports}"
            );

            let code = inspect("objdump -d --no-show-raw-insn", &object);
            if is_apple {
                assert!(exports.contains("/usr/lib/libSystem.B.dylib"), "{exports}");
                let commands = inspect("objdump --macho --private-headers", &object);
                assert!(
                    commands.contains("minos 11.0") || commands.contains("version 10.12"),
                    "{commands}"
                );
            }
            if triple.starts_with("aarch64") && (is_apple || is_windows) {
                let mut words = code.split(|c: char| !c.is_alphanumeric());
                assert!(
                    !words.any(|word| word == "x18" || word == "w18"),
                    "{about} reserves x18"
                );
            }
            if is_windows {
                assert!(header.contains(".pdata"), "{about} has no unwind tables");
            }
            if triple.starts_with("x86_64") {
                // The slots come in `rcx` on Windows, whose callers also count on xmm6 to xmm15.
                let text = tools.assembly(&variant.llvm, &target, "k").unwrap();
                let kept = |prefix: &str| {
                    let words = text.split([',', '\n', '{']).map(str::trim_end);
                    let numbers = words.filter_map(|word| word.rsplit_once(prefix)?.1.parse().ok());
                    BTreeSet::from_iter(
                        numbers.filter(|number| is_windows && (6..16).contains(number)),
                    )
                };
                let (used, saved): (BTreeSet<u32>, _) = (kept("mm"), kept(".seh_savexmm %xmm"));
                assert_eq!(used, saved, "{about}");
                assert!(
                    !is_windows || target.name() != "sse2" || used.len() == 10,
                    "{about}: {used:?}"
                );
                let probe = "define i64 @first(i64 %a) nounwind {\nret i64 %a\n}";
                let first = tools.assembly(probe, &target, "first").unwrap();
                assert!(
                    first.contains(if is_windows {
                        "%rcx, %rax"
                    } else {
                        "%rdi, %rax"
                    }),
                    "{first}"
                );
            }
        }
    }
}

#[test]
fn a_large_frame_touches_each_page_and_still_links() {
    let tools = Toolchain::discover().unwrap();
    for (triple, _) in PLATFORMS {
        let [_, target] = levels(triple);
        let text = tools.assembly(LARGE_FRAME, &target, "large").unwrap();
        let text = Vec::from_iter(text.split_whitespace()).join(" ");
        let probes: &[&str] = match triple {
            "x86_64-pc-windows-gnu" => &["callq ___chkstk_ms"],
            _ if triple.contains("windows") => &[" __chkstk "],
            _ if triple.starts_with("x86_64") => &["subq $4096, %rsp movq $0, (%rsp)"],
            _ => &["str xzr, [sp]", "ldr xzr, [sp]"],
        };
        assert!(
            probes.iter().any(|probe| text.contains(probe)),
            "{triple}: {text}"
        );
        let object = tools
            .compile(LARGE_FRAME, &target, "large")
            .unwrap()
            .binary
            .unwrap();
        let library = tools.link_shared(&object, "large").unwrap();
        if triple.contains("windows") {
            let imports = inspect("readobj --coff-imports", &library);
            assert!(
                ["ntdll.dll", "__chkstk", "memcpy"]
                    .iter()
                    .all(|it| imports.contains(it)),
                "{imports}"
            );
        }
    }
}
