//! `audit` and `package`.

use std::fs;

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

    let archive = fs::File::open(target_dir().join("package/shipped-0.1.0.crate")).unwrap();
    let unpacked = user.dir.with_file_name("shipped-0.1.0");
    tar::Archive::new(flate2::read::GzDecoder::new(archive))
        .unpack(unpacked.parent().unwrap())
        .unwrap();
    let mut build = user.tile_command(&["build"]);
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
