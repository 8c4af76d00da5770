//! A quick batch of random kernels, and every shrunk kernel that ever failed.

use std::process::Command;

fn agree(arguments: &[String], llvm: Option<&str>) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_tile-random"));
    command.envs(llvm.map(|folder| ("TILE_LLVM", folder)));
    let output = command
        .args(arguments)
        .current_dir(env!("CARGO_TARGET_TMPDIR"))
        .output()
        .expect("the program starts");
    let [report, errors] =
        [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(output.status.success(), "{report}{errors}");
}

#[test]
fn a_quick_batch_agrees_with_rustc() {
    agree(&["run", "0", "70"].map(String::from), None);
}

#[test]
fn aarch64_agrees_too() {
    agree(
        &["run", "200", "12", "neon", "neondot"].map(String::from),
        None,
    );
}

#[test]
fn the_oldest_llvm_agrees_too() {
    let arguments = ["run", "100", "12", "cpu", "sm_80", "gfx942", "gfx1100"];
    agree(&arguments.map(String::from), Some("/usr/lib/llvm-19/bin"));
    let case = concat!(env!("CARGO_MANIFEST_DIR"), "/cases/promoted_stack.rs");
    agree(
        &["replay", case].map(String::from),
        Some("/usr/lib/llvm-19/bin"),
    );
}

#[test]
fn past_failures_stay_fixed() {
    let files = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/cases"))
        .expect("the cases are in the checkout");
    let paths = files.map(|file| {
        file.expect("the folder can be listed")
            .path()
            .display()
            .to_string()
    });
    agree(
        &["replay".to_owned()]
            .into_iter()
            .chain(paths)
            .collect::<Vec<_>>(),
        None,
    );
}
