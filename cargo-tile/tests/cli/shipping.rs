//! `audit` and `package`.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use tile_build::tooling::bundle;

use crate::user::{Ran, User, checkout, target_dir};

#[test]
fn audit_reads_a_stripped_program_and_applies_a_policy() {
    let user = User::package("audited", "cpu,sm_80,gfx942");
    user.cargo(&["rustc", "--bin", "audited", "--", "-Cstrip=symbols"])
        .expect(0);
    let program = fs::read(target_dir().join("debug/audited")).unwrap();
    user.write("program", &program);
    let audit = |flags: &[&str]| user.tile(&[&["audit", "program"], flags].concat());

    let report = audit(&["--require", "sm_86 sm_90", "--json", "--extract", "out"])
        .expect(0)
        .json();
    let expected = serde_json::json!({
        "cpu": "native", "sm_80": "native", "sm_86": "native", "sm_90": "ptx", "gfx942": "native",
    });
    assert_eq!(
        report[0]["artifacts"][0]["kernels"][0]["coverage"],
        expected
    );
    assert!(
        user.list("out")
            .iter()
            .any(|file| file.ends_with(".gfx942.hsaco"))
    );
    audit(&[])
        .expect(0)
        .says("glibc")
        .says("driver r")
        .says("built by");
    audit(&["--require", "sm_75"])
        .expect(1)
        .says("add \"sm_75\" to `arch`");
    audit(&["--require", "sm_90", "--native"])
        .expect(1)
        .says("only PTX for sm_90");
    user.write(
        "Cargo.toml",
        user.read("Cargo.toml") + "\n[package.metadata.tile.audit]\nmax-size = \"1 kB\"\n",
    );
    audit(&[]).expect(1).says("over the budget");
    audit(&["--max-size", "1GiB"]).expect(0);

    let elsewhere = User::empty();
    let mut windows = program.windows(12);
    let images = windows
        .position(|bytes| bytes == b"\x89tile-bundle")
        .unwrap();
    let mut state = 1u64;
    for round in 0..24 {
        state = state
            .wrapping_mul(6364136223846793005)
            .wrapping_add(1442695040888963407);
        let (mut damaged, random) = (program.clone(), (state >> 33) as usize);
        match round % 3 {
            0 => damaged.truncate(random % program.len()),
            1 => damaged[images + random % 4096] ^= 1 << (round % 8),
            // The loader's own tables may take such a change and stay valid.
            _ => damaged[random % 1024] ^= 0xFF,
        }
        elsewhere.write("damaged", damaged);
        let ran = elsewhere.tile(&["audit", "damaged"]);
        assert!(
            ran.code == Some(2) || round % 3 == 2 && ran.code == Some(0),
            "{round}: {}",
            ran.err
        );
    }
}

#[test]
fn a_package_gives_cubins_to_a_user_without_ptxas() {
    let user = User::package("shipped", "sm_80");
    // tile's own crates are not in a registry here.
    let patch = |name| format!("{name} = {{ path = {:?} }}\n", checkout().join(name));
    let patches = format!(
        "[patch.crates-io]\n{}{}",
        patch("tile-runtime"),
        patch("tile-build")
    );
    user.write("../.cargo/config.toml", patches);
    user.tile(&["package", "--no-verify"])
        .expect(0)
        .says("audit passed");

    let archive = fs::read(target_dir().join("package/shipped-0.1.0.crate")).unwrap();
    for at in (1..8).map(|eighth| eighth * archive.len() / 8) {
        let mut flipped = archive.clone();
        flipped[at] ^= 4;
        for damaged in [&archive[..at], &flipped] {
            user.write("../damaged.crate", damaged);
            user.tile(&["audit", "../damaged.crate"])
                .expect(2)
                .says("truncated or damaged");
        }
    }
    let unpacked = user.dir.with_file_name("shipped-0.1.0");
    tar::Archive::new(flate2::read::GzDecoder::new(&archive[..]))
        .unpack(unpacked.parent().unwrap())
        .unwrap();
    let mut build = user.tile_command(&["build", "--verbose"]);
    Ran::of(build.current_dir(unpacked).env("TILE_PTXAS", "none"))
        .expect(0)
        .says("cubin");

    user.edit(
        "Cargo.toml",
        "[package]\n",
        "[package]\nexclude = [\"src/kernels.rs\"]\n",
    );
    user.tile(&["package", "--no-verify"])
        .expect(1)
        .says("src/kernels.rs is left out of the package");
}

/// With 32 threads, its fragment cannot stay in registers.
const SPILLING: &str = r#"use tile_runtime::lang::*;
#[kernel(config(threads = 32))]
pub fn spilling(#[shape(n, 320)] x: &Tensor<f32>, #[shape(32, 320)] y: &mut Tensor<f32>) {
    for _ in grid([1]) {
        let mut t = fragment::<f32>([32, 320]);
        for row in 0..n {
            for [i, j] in parallel([32, 320]) { t[[i, j]] = t[[i, j]] * x[[row, 0]] + (i + j) as f32; }
        }
        copy(&t, y.at_mut([0, 0]));
    }
}
#[unsafe(no_mangle)]
pub extern "C" fn entry() -> usize { spilling_info().images().len() + "/home/builder/work".as_ptr().addr() }
"#;

#[test]
fn audit_flags_what_would_trip_a_release() {
    let user = User::package("flagged", "sm_80");
    user.write("src/lib.rs", SPILLING);
    user.write("empty.c", "");
    Ran::of(
        user.command("cc")
            .args(["-shared", "empty.c", "-o", "libcuda.so"]),
    )
    .expect(0);
    let link = format!(
        "-Clink-arg=-Wl,--no-as-needed,-L{},-lcuda",
        user.dir.display()
    );
    user.cargo(&[
        "rustc",
        "--lib",
        "--crate-type=staticlib,cdylib",
        "--",
        &link,
    ])
    .expect(0);
    let built = |file: &str| target_dir().join("debug").join(file).display().to_string();
    user.tile(&["audit", &built("libflagged.a")])
        .expect(0)
        .says("(static library)")
        .says("spilling native");
    user.tile(&["audit", &built("libflagged.so"), "--deny-warnings"])
        .expect(1)
        .says("it links to libcuda.so")
        .says("paths of the machine that built it: /home/builder")
        .says("of `spilling` for sm_80 spills");

    let library = fs::read(built("libflagged.so")).unwrap();
    let mut mislabelled = bundle::scan(&library).remove(0).1.unwrap();
    mislabelled.units[0].arch = "sm_86".into();
    user.write(
        "mislabelled",
        [library, mislabelled.encode().bytes].concat(),
    );
    user.tile(&["audit", "mislabelled"])
        .expect(1)
        .says("cubin of `spilling` for sm_86 has a header that names sm_80");

    user.write("tile-tuning.toml", "version = 1\n");
    user.edit(
        "Cargo.toml",
        "[package]\n",
        "[package]\nexclude = [\"tile-tuning.toml\"]\n",
    );
    user.tile(&["audit"])
        .expect(1)
        .says("tile-tuning.toml is left out of the package");
}

/// An `sm_80` has the shared memory for all of these, and an `sm_89` only for some.
const LARGE: &str = r#"use tile_runtime::lang::*;
use tile_runtime::{Device, Error};

/// Only its aligned variant keeps four stages.
#[kernel]
fn staged(#[shape(128, k)] a: &Tensor<f16>, #[shape(k, 128)] b: &Tensor<f16>, #[shape(128, 128)] c: &mut Tensor<f16>) {
    for _ in grid([1]) {
        let (mut left, mut right) = (shared::<f16>([128, 64]), shared::<f16>([64, 128]));
        let mut sum = fragment::<f32>([128, 128]);
        for step in pipelined(0..k.div_ceil(64), 4) {
            copy(a.at([0, step * 64]), &mut left);
            copy(b.at([step * 64, 0]), &mut right);
            gemm(&left, &right, &mut sum);
        }
        copy(&sum, c.at_mut([0, 0]));
    }
}

/// Its small config gives another result, and so cannot stand in.
#[kernel(config(LEN = 30720, threads = 256), embed(LEN = 256))]
fn mirror<const LEN: usize>(#[shape(n)] x: &mut Tensor<f32>) {
    for _ in grid([1]) {
        let mut all = shared::<f32>([LEN]);
        copy(x.at([0]), &mut all);
        for [i] in parallel([n.min(LEN)]) { x[[i]] = all[[LEN - 1 - i]]; }
    }
}

fn main() -> Result<(), Error> {
    for arch in ["sm_80", "sm_89"] {
        let device = Device::open(&format!("sim:{arch}"))?;
        let a = device.zeros([128, 128])?;
        let results = [staged(&a, &a, &mut device.zeros([128, 128])?), mirror(&mut device.zeros([4])?)];
        let words = results.map(|result| match result {
            Err(Error::NoImage { .. }) => "missing",
            result => result.map(|()| "native").unwrap(),
        });
        let configs = MirrorKernelConfig::embedded(&device).len();
        println!("{arch}: {} with {configs}", words.join(" "));
    }
    Ok(())
}
"#;

#[test]
fn audit_and_the_simulator_agree_on_what_serves_a_smaller_gpu() {
    let user = User::package("agreed", "sm_80");
    user.write("src/main.rs", LARGE);
    user.cargo(&["run", "--features=tile-runtime/sim"])
        .expect(0)
        .says("sm_80: native native with 2 sm_89: native missing with 1");
    let program = target_dir().join("debug/agreed").display().to_string();
    user.tile(&["audit", &program, "--require", "sm_89"])
        .expect(1)
        .says("staged native native")
        .says("mirror native missing")
        .says("sm_80: it needs 122880 bytes of shared memory, and the device has 101376");
}

#[test]
fn what_ptxas_warns_of_reaches_the_build_and_the_audit() {
    let user = User::package("warned", "sm_80");
    // The real assembler, on a module that asks for more blocks at once than any GPU runs.
    let script = "#!/bin/sh\n[ -f kernel.ptx ] && sed -i 's/minnctapersm .*/minnctapersm 999/' kernel.ptx\n\
        exec \"$TILE_HOME/bin/ptxas\" \"$@\"\n";
    user.write("ptxas", script);
    fs::set_permissions(user.dir.join("ptxas"), fs::Permissions::from_mode(0o755)).unwrap();
    let warning = "variant of `kernels::saxpy` for sm_80: Value of";
    // The second time, the image comes from the cache.
    for _ in 0..2 {
        let mut build = user.command(env!("CARGO"));
        build.arg("build").env("TILE_PTXAS", user.dir.join("ptxas"));
        Ran::of(build.env("TILE_CACHE_DIR", user.dir.join("cache")))
            .expect(0)
            .says(warning)
            .says("will be ignored");
        user.write(
            "src/kernels.rs",
            format!("\n{}", user.read("src/kernels.rs")),
        );
    }
    let program = target_dir().join("debug/warned").display().to_string();
    user.tile(&["audit", &program, "--deny-warnings"])
        .expect(1)
        .says(warning);
}
