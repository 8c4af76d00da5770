//! LLVM, `ptxas` and `lld`, on small modules written by hand.

use tile_build::tooling::Env;
use tile_build::tooling::bundle::header;
use tile_build::tooling::toolchain::Toolchain;
use tile_compiler::Target;
use tile_compiler::target::{Cpu, GPUS, Gpu, Vendor};

const LINES: &str = r#"
!llvm.dbg.cu = !{!0}
!llvm.module.flags = !{!2}
!0 = distinct !DICompileUnit(language: DW_LANG_C, file: !1, emissionKind: LineTablesOnly)
!1 = !DIFile(filename: "sites", directory: "")
!2 = !{i32 2, !"Debug Info Version", i32 3}
!3 = distinct !DISubprogram(name: "twice", file: !1, type: !DISubroutineType(types: !{}), spFlags: DISPFlagDefinition, unit: !0)
!4 = !DILocation(line: 41, scope: !3)
"#;

fn gpu(name: &str) -> Target {
    Target::Gpu(Gpu::named(name).unwrap())
}

/// A kernel that doubles a float.
fn twice(target: &Target, lines: bool) -> String {
    let (convention, pointer) = match target {
        Target::Gpu(gpu) if gpu.vendor == Vendor::Nvidia => ("ptx_kernel", "ptr addrspace(1)"),
        Target::Gpu(_) => ("amdgpu_kernel", "ptr addrspace(1)"),
        Target::Cpu(_) => ("", "ptr"),
    };
    let [function, line, tables] = match lines {
        true => ["!dbg !3", ", !dbg !4", LINES],
        false => [""; 3],
    };
    format!(
        "define {convention} void @twice({pointer} %p) {function} {{
            %x = load float, {pointer} %p{line}
            %y = fadd float %x, %x{line}
            store float %y, {pointer} %p{line}
            ret void
        }}{tables}"
    )
}

/// The shared library, and the programs of Debian's LLVM.
fn toolchains() -> [Toolchain; 2] {
    let programs = Env::current().with("TILE_LLVM", "/usr/lib/llvm-22/bin");
    [Toolchain::discover(), Toolchain::find(&programs)].map(Result::unwrap)
}

#[test]
fn every_gpu_gets_a_binary() {
    let toolchain = Toolchain::discover().unwrap();
    for gpu in &GPUS {
        let target = Target::Gpu(gpu);
        let code = (toolchain.compile(&twice(&target, false), &target, "twice")).unwrap();
        let binary = code.binary.expect("run scripts/test to install ptxas");
        assert_eq!(&binary[..4], b"\x7fELF", "{}", gpu.name);
        let usage = code.usage.unwrap();
        assert!((1..32).contains(&usage.registers), "{usage:?}");
        assert_eq!((usage.spill_bytes, usage.static_shared_bytes), (0, 0));
        match code.ptx {
            Some(ptx) => {
                assert!(ptx.contains(&format!(".version {}.{}", gpu.ptx / 10, gpu.ptx % 10)))
            }
            None if gpu.is_generic() => assert_eq!(binary[8], 4, "code object 6"),
            None => assert_eq!(binary[8], 3, "the ABI version of code object 5"),
        }
        let format = if gpu.ptx > 0 { "cubin" } else { "hsaco" };
        assert_eq!(header::architecture(format, &binary).unwrap(), gpu.name);
    }
}

#[test]
fn ptx_is_for_the_widest_target_that_has_its_instructions() {
    let toolchain = Toolchain::discover().unwrap();
    let product = |kind| {
        format!(
            "{{ .reg .b32 r; .reg .b64 d; .reg .pred p; \
             tcgen05.mma.cta_group::1.kind::{kind} [r], d, d, r, p; }}"
        )
    };
    let scaled = "{ .reg .b32 r; .reg .f32 f; \
        mma.sync.aligned.m16n8k64.row.col.kind::mxf4.block_scale.f32.e2m1.e2m1.f32.ue8m0 \
        {f, f, f, f}, {r, r, r, r}, {r, r}, {f, f, f, f}, r, {0, 0}, r, {0, 0}; }";
    let scaled_beside_i8 = product("i8")
        + "{ .reg .b32 r; .reg .b64 d; .reg .pred p; \
           tcgen05.mma.cta_group::1.kind::mxf8f6f4.block_scale.block32 [r], d, d, r, [r], [r], p; }";
    for (arch, instruction, target) in [
        ("sm_100", "membar.gl;", "sm_100"),
        ("sm_100", &product("f16"), "sm_100f"),
        ("sm_100", &product("i8"), "sm_100a"),
        ("sm_100", &scaled_beside_i8, "sm_100a"),
        ("sm_103", &product("f16"), "sm_103f"),
        ("sm_120", scaled, "sm_120f"),
        ("sm_121", scaled, "sm_121f"),
    ] {
        let ir = format!(
            "@text = constant [21 x i8] c\"call tcgen05.kind::i8\"
define ptx_kernel void @k() {{
  call void asm sideeffect \"{instruction}\", \"\"()
  ret void
}}"
        );
        let code = toolchain.compile(&ir, &gpu(arch), "k").unwrap();
        let named = header::architecture("ptx", code.ptx.unwrap().as_bytes());
        assert_eq!(named.unwrap(), target);
        assert!(code.binary.is_some(), "{target}");
    }
}

#[test]
fn the_oldest_llvm_knows_the_generic_targets() {
    let old = Toolchain::find(&Env::current().with("TILE_LLVM", "/usr/lib/llvm-19/bin")).unwrap();
    for arch in ["gfx11-generic", "gfx12-generic"] {
        let target = gpu(arch);
        let code = old.compile(&twice(&target, false), &target, "twice");
        let named = header::architecture("hsaco", &code.unwrap().binary.unwrap());
        assert_eq!(named.unwrap(), arch);
    }
}

#[test]
fn line_numbers_reach_the_simulator_alone() {
    for toolchain in toolchains() {
        for (arch, line) in [("sm_80", ".loc\t1 41"), ("gfx942", "line: 41")] {
            let target = gpu(arch);
            let [plain, lined] = [false, true].map(|lines| {
                toolchain
                    .compile(&twice(&target, lines), &target, "twice")
                    .unwrap()
            });
            assert!(lined.simulated.unwrap().contains(line));
            assert_eq!(plain.ptx, lined.ptx);
            assert!(plain.binary == lined.binary, "{arch}");
        }
    }
}

#[test]
fn what_an_old_llvm_does_not_know_is_an_error() {
    let old = Toolchain::find(&Env::current().with("TILE_LLVM", "/usr/lib/llvm-19/bin")).unwrap();
    let unknown = "declare void @llvm.nvvm.novelty()
    define ptx_kernel void @k() {
        call void @llvm.nvvm.novelty()
        ret void
    }";
    for (ir, arch, lacked) in [
        (twice(&gpu("gfx950"), false), "gfx950", "gfx950"),
        (twice(&gpu("sm_120"), false), "sm_120", "sm_120"),
        (unknown.to_owned(), "sm_80", "llvm.nvvm.novelty"),
    ] {
        let error = old.compile(&ir, &gpu(arch), "k").unwrap_err().to_string();
        assert!(
            error.contains(&format!("does not know {lacked}")),
            "{error}"
        );
    }
}

#[test]
fn cpu_objects_follow_the_platform() {
    let toolchain = Toolchain::discover().unwrap();
    for (triple, offset, mark) in [
        ("x86_64-unknown-linux-gnu", 18, &[62, 0][..]),
        ("aarch64-unknown-linux-gnu", 18, &[183, 0]),
        ("aarch64-apple-darwin", 0, &[0xcf, 0xfa, 0xed, 0xfe, 12]),
        ("x86_64-pc-windows-msvc", 0, &[0x64, 0x86]),
    ] {
        let target = Target::Cpu(Cpu::levels(triple).remove(0));
        let code = (toolchain.compile(&twice(&target, true), &target, "twice")).unwrap();
        assert!(code.binary.unwrap()[offset..].starts_with(mark), "{triple}");
    }
}

#[test]
fn llvm_errors_name_the_kernel_and_spare_the_process() {
    let fatal = "define ptx_kernel void @k(ptr %p) {
        %x = call i32 @llvm.amdgcn.workitem.id.x()
        store i32 %x, ptr %p
        ret void
    }";
    let diagnosed = "@big = addrspace(3) global [99999 x i32] poison
    define amdgpu_kernel void @k() {
        store volatile i32 0, ptr addrspace(3) @big
        ret void
    }";
    for toolchain in toolchains() {
        for (ir, arch, cause) in [
            (fatal, "sm_80", "Cannot select"),
            (diagnosed, "gfx942", "local memory"),
            ("define nonsense", "sm_90", "expected type"),
        ] {
            let error = toolchain
                .compile(ir, &gpu(arch), "blur")
                .unwrap_err()
                .to_string();
            let subject = format!("`blur` for {arch}");
            assert!(error.contains(&subject) && error.contains(cause), "{error}");
        }
    }
}

#[test]
fn a_crash_in_llvm_is_an_error_and_the_next_kernel_compiles() {
    // Every release's parser recurses over this until its stack runs out.
    let endless = format!("@deep = global {}", "[1 x ".repeat(2_000_000));
    let (toolchain, target) = (Toolchain::discover().unwrap(), gpu("gfx942"));
    let error = toolchain.compile(&endless, &target, "blur").unwrap_err();
    let error = error.to_string();
    assert!(
        error.starts_with("LLVM failed on `blur` for gfx942: it crashed (signal"),
        "{error}"
    );
    assert!(
        toolchain
            .compile(&twice(&target, false), &target, "twice")
            .is_ok()
    );
}

/// A Rust with neither LLVM nor `rust-lld`, and a `PATH` of one empty folder.
#[cfg(unix)]
fn bare_rust(folder: &str) -> (std::path::PathBuf, Env) {
    let dir = std::path::Path::new(env!("CARGO_TARGET_TMPDIR")).join(folder);
    let _ = std::fs::remove_dir_all(&dir);
    std::fs::create_dir_all(&dir).unwrap();
    let rustc = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/bare-rustc");
    let env = Env::current().with("RUSTC", rustc).with("PATH", &dir);
    (dir, env.with("TILE_LLVM", "").with("TILE_PTXAS", "none"))
}

#[test]
#[cfg(unix)]
fn a_rust_without_llvm_is_told_the_one_command() {
    let error = Toolchain::find(&bare_rust("no llvm").1)
        .unwrap_err()
        .to_string();
    let [what, help, why] = Vec::from_iter(error.lines())[..] else {
        panic!("{error}");
    };
    assert_eq!(
        [what, help],
        [
            "cannot find LLVM",
            "help: run `rustup component add llvm-tools`"
        ]
    );
    assert!(why.contains("macOS before 1.98"), "{why}");
}

#[test]
#[cfg(unix)]
fn debians_numbered_tools_are_found() {
    let (dir, env) = bare_rust("debian");
    let own = Toolchain::discover().unwrap();
    for (name, program) in [
        ("opt-22", "/usr/bin/opt-22".as_ref()),
        ("llc-22", "/usr/bin/llc-22".as_ref()),
        ("ld.lld-22", own.lld().unwrap()),
        ("ld.lld-9", "/bin/false".as_ref()),
        ("ld.lld", "/bin/false".as_ref()),
    ] {
        std::os::unix::fs::symlink(program, dir.join(name)).unwrap();
    }
    let (toolchain, target) = (Toolchain::find(&env).unwrap(), gpu("gfx942"));
    assert_eq!(toolchain.lld(), Some(&*dir.join("ld.lld-22")));
    let code = (toolchain.compile(&twice(&target, false), &target, "twice")).unwrap();
    assert_eq!(&code.binary.unwrap()[..4], b"\x7fELF");
}
