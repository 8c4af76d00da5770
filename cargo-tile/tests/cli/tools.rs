//! `setup` and `doctor`.

use std::io::{Cursor, Write};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use crate::user::{Ran, User, checkout};

fn wheel(path: &str, script: &str) -> Vec<u8> {
    let mut archive = zip::ZipWriter::new(Cursor::new(Vec::new()));
    archive
        .start_file(path, zip::write::SimpleFileOptions::default())
        .unwrap();
    archive.write_all(script.as_bytes()).unwrap();
    archive.finish().unwrap().into_inner()
}

#[test]
fn setup_installs_only_a_ptxas_that_runs() {
    let user = User::empty();
    let setup = |contents: Vec<u8>| {
        user.write("tools.whl", contents);
        let mut command = user.tile_command(&["setup", "--wheel", "tools.whl"]);
        Ran::of(command.env("TILE_HOME", user.dir.join("home")))
    };
    let good = "#!/bin/sh\necho 'Cuda compilation tools, release 13.0, V13.0.88'\n";
    setup(wheel("nvidia/cu13/bin/ptxas", good))
        .expect(0)
        .says("Installed ptxas 13.0.88");
    setup(wheel("nvidia/cu13/bin/ptxas", "#!/bin/sh\n"))
        .expect(2)
        .says("does not run here");
    setup(wheel("README", "")).expect(2).says("holds no ptxas");
    setup(b"text".to_vec()).expect(2).says("not a wheel");
    assert_eq!(
        (user.read("home/bin/ptxas"), user.list("home")),
        (good.into(), vec!["bin".into()])
    );
}

#[test]
fn doctor_says_what_is_there_and_what_to_do() {
    let user = User::empty();
    user.tile(&["doctor"])
        .expect(0)
        .says("ptxas ok")
        .says("build gfx942 ok")
        .says("build cpu ok");
    let with = |name: &str, value: &str| {
        let mut command = user.tile_command(&["doctor"]);
        Ran::of(command.env(name, value))
    };
    with("TILE_PTXAS", "none")
        .expect(0)
        .says("cargo tile setup");
    with("TILE_LLVM", "/nonexistent")
        .expect(1)
        .says("LLVM error");
}

#[test]
fn a_toolkit_of_the_future_breaks_no_build() {
    let user = User::package("future", "cpu,sm_80");
    let banner = "nvcc: NVIDIA (R) Cuda compiler driver\nCopyright\nBuilt\nCuda compilation tools, release 99.1, V99.1.0";
    user.write("bin/nvcc", format!("#!/bin/sh\necho '{banner}'\n"));
    let executable = std::fs::Permissions::from_mode(0o755);
    std::fs::set_permissions(user.dir.join("bin/nvcc"), executable).unwrap();
    let path = format!(
        "{}:{}",
        user.dir.join("bin").display(),
        std::env::var("PATH").unwrap()
    );
    let run = |mut command: Command| {
        Ran::of(command.env_remove("CUDARC_CUDA_VERSION").env("PATH", &path))
    };
    let cargo = |arguments: &[&str]| {
        let mut command = user.command(env!("CARGO"));
        command.args(arguments);
        run(command)
    };
    // It reads the lock file as the last cargo command left it.
    let doctor = || {
        cargo(&["tree"]).expect(0);
        run(user.tile_command(&["doctor"]))
    };
    cargo(&["run"]).expect(0);
    doctor().expect(0);

    // Cargo would not run cudarc's build script again, so this asks what would be built.
    let manifest = checkout().join("Cargo.toml").display().to_string();
    let cudarc_in = |selection: &[&str]| {
        let tree = [
            "tree",
            "--manifest-path",
            &manifest,
            "--prefix=none",
            "--format={p} {f}",
        ];
        let listed = cargo(&[&tree, selection].concat()).expect(0).out;
        listed
            .lines()
            .find(|line| line.starts_with("cudarc "))
            .map(String::from)
    };
    for package in ["quickstart", "cargo-tile"] {
        assert_eq!(cudarc_in(&["--package", package]), None);
    }
    let whole = cudarc_in(&["--workspace", "--edges=no-dev"]).unwrap();
    assert!(whole.contains("cuda-12090"), "{whole}");

    user.edit("Cargo.toml", "\"cuda-driver\"", "\"cuda\"");
    doctor()
        .expect(1)
        .says("refuses the CUDA 99.1")
        .says("`cuda-12090`");
    let own =
        r#"cudarc = { version = "0.19", default-features = false, features = ["cuda-12090"] }"#;
    user.edit(
        "Cargo.toml",
        "[dependencies]\n",
        &format!("[dependencies]\n{own}\n"),
    );
    doctor().expect(0);
}
