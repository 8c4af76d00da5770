//! What a build finds, compiles, caches and reports.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use tile_build::tooling::toolchain::Ptxas;
use tile_build::tooling::{Env, Outcome};

use crate::package::{MANIFEST, Package, kernel, warnings};

fn names(outcome: &Outcome) -> Vec<&str> {
    let mut names = Vec::from_iter(outcome.bundles.iter().map(|bundle| bundle.kernel.as_str()));
    names.sort();
    names
}

fn formats(outcome: &Outcome) -> Vec<String> {
    let images = outcome.bundles.iter().flat_map(|bundle| bundle.images());
    let shipped = images.filter(|(.., image)| image.is_shipped());
    let mut formats =
        Vec::from_iter(shipped.map(|(unit, _, image)| format!("{}.{}", unit.arch, image.format)));
    formats.sort();
    formats.dedup();
    formats
}

#[test]
fn kernels_are_found_in_every_kind_of_target() {
    let same = kernel("same", "1.0");
    let library = format!(
        "pub const TWO: f32 = 2.0; mod a {{ {same} }} mod b {{ {same} }}
        #[cfg(feature = \"on\")] {} #[cfg(feature = \"off\")] {} #[cfg(test)] {}",
        kernel("on", "1.0"),
        kernel("off", "1.0"),
        kernel("unit", "1.0"),
    );
    let mut package = Package::new("targets", &library);
    for (file, name) in [
        ("src/main.rs", "program"),
        ("src/bin/tool/main.rs", "tool"),
        ("tests/t.rs", "test"),
        ("examples/e.rs", "example"),
        ("benches/b.rs", "bench"),
    ] {
        package.write(file, &kernel(name, "user::TWO"));
    }
    let outcome = package.set("CARGO_CFG_FEATURE", "on").build();
    let expected = [
        "a::same", "b::same", "bench", "example", "on", "program", "test", "tool", "unit",
    ];
    assert_eq!(
        (names(&outcome), outcome.faults.len()),
        (expected.to_vec(), 0)
    );
}

#[test]
fn only_what_changed_is_compiled() {
    let source = |host: &str, second: &str| {
        format!(
            "mod helper; {host} {} {}",
            kernel("a", "helper::get()"),
            kernel("b", second)
        )
    };
    let helper = |factor, value| {
        format!("const V: f32 = {value}; pub const fn get() -> f32 {{ V * {factor} }}")
    };
    let mut package = Package::new("cache", &source("", "1.0"));
    package.write("src/helper.rs", &helper("1.0", "2.0"));
    assert_eq!(package.compiled(), ["a for sm_80", "b for sm_80"]);
    assert_eq!(package.compiled(), [""; 0]);

    package.write("src/lib.rs", &source("\n\nfn host() {}\n", "1.0"));
    assert_eq!(package.compiled(), [""; 0]);
    package.write("src/lib.rs", &source("", "3.0"));
    assert_eq!(package.compiled(), ["b for sm_80"]);
    for (factor, value) in [("1.0", "5.0"), ("7.0", "5.0")] {
        package.write("src/helper.rs", &helper(factor, value));
        assert_eq!(package.compiled(), ["a for sm_80"]);
    }
    package.set("TILE_ARCH", "sm_80 gfx942");
    assert_eq!(package.compiled(), ["a for gfx942", "b for gfx942"]);
    package.set("TILE_LLVM", "/usr/lib/llvm-22/bin");
    assert_eq!(package.compiled().len(), 4);
}

#[test]
fn a_build_is_replayed_after_host_edits_alone() {
    let mut files = [
("src/lib.rs", format!("mod host; mod a; mod b; use a::pick as get; use b::*; {}", kernel("k", "get() + SCALE.abs()"))),
("src/host.rs", "const UNUSED: u8 = 1; pub fn main() { println!(); }".to_owned()),
("src/a.rs", "pub const fn pick() -> f32 { DEEP } const DEEP: f32 = 1.0; pub const fn other() -> f32 { 2.0 }".to_owned()),
("src/b.rs", "pub const SCALE: Real = 3.0; type Real = f32;".to_owned()),
("tile-tuning.toml", "version = 1\n".to_owned()),
];
    let mut package = Package::new("replayed", "");
    files
        .iter()
        .for_each(|(file, text)| package.write(file, text));
    assert_eq!(
        [package.is_replayed(), package.is_replayed()],
        [false, true]
    );
    for (file, old, new, is_for_the_host) in [
        (1, "println!();", "\n\nlet y = 1;", true),
        (
            1,
            "const UNUSED: u8 = 1;",
            "struct Added; fn added() {}",
            true,
        ),
        (2, "{ 2.0 }", "{ 4.0 }", true),
        (2, "f32 = 1.0", "f32 = 5.0", false),
        (0, "a::pick", "a::other", false),
        (2, "{ 4.0 }", "{ 6.0 }", false),
        (0, "use b::*;", "use b::*; const SCALE: f32 = 7.0;", false),
        (0, "use b::*;", "use b::*;\n", true),
        (
            4,
            "1\n",
            "1\n[[kernel]]\nname = 'k'\narch = 'sm_80'\nconfig = { threads = 64 }",
            false,
        ),
        (
            1,
            "struct Added;",
            "trait Own { fn abs(self) -> f32; }",
            false,
        ),
    ] {
        let (name, text) = &mut files[file];
        assert!(text.contains(old), "{old}");
        *text = text.replacen(old, new, 1);
        package.write(name, text);
        assert_eq!(package.is_replayed(), is_for_the_host, "{new}");
    }
    package.write("src/host.rs", "");
    package.set("TILE_PTXAS", "").build();
    assert!(package.is_replayed());
    install_ptxas(&package);
    assert!(!package.is_replayed());
    assert!(!package.set("TILE_ARCH", "gfx942").is_replayed());
}

#[test]
fn moved_kernels_are_only_placed_again_and_give_the_files_of_a_whole_build() {
    let helper =
        "#[tile_runtime::lang::device] pub fn half(x: f32) -> f32 { let y = x + 1.0;\n y / 2.0 }\n";
    let (a, b) = (kernel("a", "help::half(i as f32)"), kernel("b", "2.0"));
    let package = Package::new("moved", &format!("mod help; {a}{b}"));
    package.write("src/help.rs", helper);
    assert!(!package.is_replayed());
    for (file, text) in [
        ("src/lib.rs", format!("mod help;\n\n// é\n{a}{b}")),
        ("src/help.rs", format!("/* é */ {helper}")),
        ("src/help.rs", format!("fn host() {{}}\n\n{helper}")),
        ("src/lib.rs", format!("{b}\n  {a} mod help;")),
    ] {
        let before = package.files("out/tile");
        package.write(file, &text);
        assert!(package.is_replayed(), "{text}");
        let placed = package.files("out/tile");
        package.build();
        assert!(placed != before, "{text}");
        assert!(placed == package.files("out/tile"), "{text}");
    }
}

#[test]
fn a_damaged_cache_is_a_miss() {
    let package = Package::new("damaged", &kernel("a", "1.0"));
    let first = package.build();
    for (name, mut bytes) in package.files("out/tile-cache") {
        *bytes.last_mut().unwrap() ^= 1;
        fs::write(package.root.join("out/tile-cache").join(name), bytes).unwrap();
    }
    let second = package.build();
    assert_eq!(
        (second.compiled, second.bundles),
        (first.compiled, first.bundles)
    );
}

#[test]
fn the_place_and_the_order_of_a_build_change_no_byte() {
    let (a, b) = (kernel("a", "1.0"), kernel("b", "2.0"));
    let ptxas = real_ptxas();
    let build = |folder, source: &str, jobs| {
        let mut package = Package::new(folder, source);
        package
            .set("TILE_ARCH", "cpu sm_80 gfx942")
            .set("TILE_PTXAS", &ptxas)
            .set("NUM_JOBS", jobs);
        let before = package.files("source");
        let mut bundles = package.build().bundles;
        assert_eq!(
            package.files("source"),
            before,
            "the sources may be read-only"
        );
        bundles.sort_by(|a, b| a.kernel.cmp(&b.kernel));
        bundles
    };
    let plain = build("here", &format!("{a}{b}"), 1);
    let saved_elsewhere = format!("\u{feff}{b}{a}").replace('\n', "\r\n");
    assert_eq!(plain.len(), 2);
    assert!(plain == build("dört yön/and there", &saved_elsewhere, 2));
}

fn real_ptxas() -> String {
    let ptxas = Ptxas::find(&Env::current())
        .unwrap()
        .expect("run scripts/test, which installs ptxas");
    ptxas.path.display().to_string()
}

/// Installs a `ptxas` where `cargo tile setup` would. It fails if two run at once.
fn install_ptxas(package: &Package) {
    let dir = package.root.join("home/bin");
    fs::create_dir_all(&dir).unwrap();
    let script = "#!/bin/sh\nmkdir \"$0.running\" || exit 1\n\"$0.real\" \"$@\"\nstatus=$?\n\
        rmdir \"$0.running\"\nexit $status\n";
    std::os::unix::fs::symlink(real_ptxas(), dir.join("ptxas.real")).unwrap();
    install_script(&dir, "ptxas", script);
}

fn install_script(dir: &Path, name: &str, script: &str) {
    // Another thread's child could inherit a descriptor of ours, and keep the file from running.
    fs::write(dir.join("draft"), script).unwrap();
    fs::set_permissions(dir.join("draft"), fs::Permissions::from_mode(0o755)).unwrap();
    let mut copy = std::process::Command::new("cp");
    assert!(
        copy.args(["draft", name])
            .current_dir(dir)
            .status()
            .unwrap()
            .success()
    );
}

#[test]
fn a_ptxas_that_appears_later_is_used_one_job_at_a_time() {
    let source = String::from_iter(["a", "b", "c", "d"].map(|name| kernel(name, "1.0")));
    let mut package = Package::new("later", &source);
    let without = package.set("TILE_PTXAS", "").set("NUM_JOBS", 1).build();
    if formats(&without) == ["sm_80.ptx"] {
        assert!(matches!(warnings(&without)[..], [once] if once.contains("cargo tile setup")));
        let links = fs::read_dir(package.root.join("out/tile-awaited")).unwrap();
        let mut awaited = links.map(|link| fs::read_link(link.unwrap().path()).unwrap());
        assert!(awaited.any(|path| path.ends_with("home/bin/ptxas")));
    } else {
        assert!(
            ["/usr/local/cuda", "/opt/cuda"]
                .iter()
                .any(|dir| fs::exists(dir).unwrap())
        );
    }
    install_ptxas(&package);
    let with = package.build();
    assert_eq!(
        (with.faults.len(), warnings(&with).len()),
        (0, 0),
        "{:?}",
        with.faults
    );
    assert_eq!(formats(&with), ["sm_80.cubin", "sm_80.ptx"]);
}

#[test]
fn a_crash_is_a_fault_at_the_kernel_that_says_how_to_go_on() {
    let source = kernel("doomed", "1.0") + &kernel("spared", "2.0");
    let mut package = Package::new("crash", &source);
    let dir = package.root.join("llvm");
    fs::create_dir_all(&dir).unwrap();
    std::os::unix::fs::symlink("/usr/lib/llvm-22/bin/llc", dir.join("llc")).unwrap();
    let script = "#!/bin/sh\nulimit -c 0\n\
        grep -qs 'amdgpu_kernel void @doomed' kernel && kill -SEGV $$\nexec opt-22 \"$@\"\n";
    install_script(&dir, "opt", script);
    package.set("TILE_LLVM", dir.display());
    let outcome = package.set("TILE_ARCH", "sm_80 gfx942").build();
    assert_eq!((names(&outcome), outcome.faults.len()), (vec!["spared"], 1));
    let wanted = [
        "lib.rs:2:",
        "`doomed` for gfx942",
        "SIGSEGV",
        "to build without gfx942",
        "TILE_ARCH",
    ];
    for part in wanted {
        assert!(outcome.faults[0].contains(part), "{}", outcome.faults[0]);
    }
    assert_eq!(package.set("TILE_ARCH", "sm_80").compiled(), [""; 0]);
}

#[test]
fn documentation_needs_no_tool() {
    let mut package = Package::new("docs", &kernel("a", "1.0"));
    package.set("RUSTC", "/nonexistent/rustc");
    assert!(package.try_build().is_err());
    let outcome = package.set("DOCS_RS", 1).build();
    assert_eq!((names(&outcome), formats(&outcome).len()), (vec!["a"], 0));
}

#[test]
fn a_faulty_or_oversized_kernel_spares_the_others() {
    let large = "use tile_runtime::lang::*;
        #[kernel] fn large(#[shape(n)] y: &mut Tensor<f32>) {
            for _ in grid([1]) {
                let mut t = shared::<f32>([20_000]);
                copy(y.at([0]), &mut t);
                for [i] in parallel([128]) { y[[i]] = t[[n * i % 20_000]]; }
            }
        }";
    let source = format!(
        "{}{}{large}",
        kernel("bad", "nowhere"),
        kernel("good", "1.0")
    );
    let outcome = Package::new("gaps", &source)
        .set("TILE_ARCH", "sm_80,gfx942,gfx1100")
        .build();
    assert_eq!(names(&outcome), ["good", "large"]);
    assert!(
        matches!(&outcome.faults[..], [fault] if fault.starts_with("src/lib.rs:3:65: cannot find `nowhere`")),
        "{:?}",
        outcome.faults
    );
    let [gap] = warnings(&outcome)[..] else {
        panic!("{:?}", outcome.directives);
    };
    assert!(
        gap.starts_with("`large` has no image for gfx942, gfx1100: ")
            && gap.contains("shared memory"),
        "{gap}"
    );
}

#[test]
fn cpu_code_is_for_cargos_target() {
    let mut package = Package::new("cross", &kernel("a", "1.0"));
    package.set("TILE_ARCH", "cpu");
    assert_eq!(formats(&package.build()), ["avx2.o", "avx512.o", "sse2.o"]);
    let outcome = package.set("TARGET", "aarch64-unknown-linux-gnu").build();
    assert_eq!(formats(&outcome), ["neon.o"]);
    let (.., image) = outcome.bundles[0].images().next().unwrap();
    const EM_AARCH64: u8 = 183;
    assert_eq!(image.bytes.as_ref().unwrap()[18], EM_AARCH64);
}

#[test]
fn settings_mean_the_same_however_they_are_typed() {
    let mut package = Package::new("settings", &kernel("a", "1.0"));
    package.set("TILE_ARCH", "");
    let with = |package: &Package, settings: &str| {
        let manifest = format!("\u{feff}{MANIFEST}[package.metadata.tile]\n{settings}\n");
        package.write("Cargo.toml", &manifest.replace('\n', "\r\n"));
        package
            .try_build()
            .map(|outcome| formats(&outcome))
            .map_err(|error| error.to_string())
    };
    for arch in [
        r#"["sm_80", "gfx942"]"#,
        r#""gfx942:xnack-; SM_80""#,
        r#"[8.0, "sm80, GFX942"]"#,
    ] {
        assert_eq!(
            with(&package, &format!("arch = {arch}")).unwrap(),
            ["gfx942.hsaco", "sm_80.ptx"]
        );
    }
    for (settings, advice) in [
        ("arch = [\"gfx94\"]", "did you mean `gfx942`?"),
        ("archs = []", "did you mean `arch`?"),
        ("arch = []", "empty"),
        ("arch = true", "found `true`"),
    ] {
        let error = with(&package, settings).unwrap_err();
        assert!(
            error.contains("Cargo.toml:6") && error.contains(advice),
            "{error}"
        );
    }
    package.set("TILE_ARCH", "sm_90");
    assert_eq!(with(&package, "arch = \"sm_80\"").unwrap(), ["sm_90.ptx"]);
}

#[test]
fn a_tuning_file_may_be_utf16_and_a_stray_byte_is_placed() {
    let package = Package::new("encodings", &kernel("a", "1.0"));
    let text = "\u{feff}version = 1\r\n# für\r\n[[kernel]]\nname = 'a'\narch = 'sm_80'\nconfig = { threads = 64 }";
    let with = |bytes: Vec<u8>| {
        fs::write(package.root.join("source/tile-tuning.toml"), bytes).unwrap();
        package.try_build()
    };
    for unit in [u16::to_le_bytes, u16::to_be_bytes] {
        let built = with(text.encode_utf16().flat_map(unit).collect()).unwrap();
        assert!(
            built.bundles[0]
                .units
                .iter()
                .any(|unit| unit.config == "threads=64")
        );
    }
    let latin = text.chars().skip(1).map(|letter| letter as u8);
    let error = with(latin.collect()).unwrap_err().to_string();
    assert!(
        error.contains("tile-tuning.toml: line 2 is not UTF-8"),
        "{error}"
    );
}

#[test]
fn prebuilt_images_serve_until_the_kernel_changes() {
    let mut package = Package::new("prebuilt", &kernel("a", "1.0"));
    let bundle = package
        .set("TILE_PTXAS", real_ptxas())
        .build()
        .bundles
        .remove(0);
    package.write("tile-prebuilt/a.tile", "");
    fs::write(
        package.root.join("source/tile-prebuilt/a.tile"),
        bundle.encode().bytes,
    )
    .unwrap();
    let served = package.set("TILE_PTXAS", "none").build();
    assert_eq!(formats(&served), ["sm_80.cubin", "sm_80.ptx"]);

    package.write("src/lib.rs", &kernel("a", "2.0"));
    let stale = package.build();
    assert_eq!(formats(&stale), ["sm_80.ptx"]);
    assert!(matches!(warnings(&stale)[..], [warning] if warning.contains("other sources")));
    let refusal = package
        .set("TILE_PREBUILT", "require")
        .try_build()
        .unwrap_err();
    assert!(
        refusal.to_string().contains("cargo tile package"),
        "{refusal}"
    );
}
