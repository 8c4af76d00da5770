//! `cargo tile export` and `stubgen`, with callers in C, Python and Rust.

use std::process::Command;

use crate::user::{Ran, User, checkout};

const LIBRARY: &str = "out/libops.so";

/// The kernels run on the simulator's GPU code or the CPU's, as the library's own runtime picks.
fn run(command: &mut Command) -> Ran {
    Ran::of(command.env("TILE_DEVICE", "reference"))
}

#[test]
fn other_languages_call_an_exported_library() {
    let user = User::package("ops", "sm_80");
    user.tile(&["export"])
        .expect(2)
        .says("`ops` has no library");
    user.write("src/lib.rs", "mod kernels;\npub use kernels::*;\n");
    user.write("src/kernels.rs", include_str!("exported/kernels.rs"));
    let exported = user.tile(&["export", "--wheel", "--out", "out"]).expect(0);
    let exported = exported.says("Exported axpy, match, rounded");
    user.tile(&["audit", LIBRARY])
        .expect(0)
        .says("shared library")
        .says("axpy<f16> native");
    from_c(&user);
    from_python(&user, exported.out.lines().last().unwrap());
    from_rust(&user);
}

fn from_c(user: &User) {
    user.write("caller.c", include_str!("exported/caller.c"));
    let strict = ["-Wall", "-Wextra", "-pedantic", "-Werror", "-Iout"];
    let link = ["-std=c99", "caller.c", "-Lout", "-lops", "-o", "caller"];
    Ran::of(user.command("cc").args(strict).args(link)).expect(0);
    Ran::of(
        user.command("c++")
            .args(strict)
            .args(["-fsyntax-only", "-xc++", "caller.c"]),
    )
    .expect(0);
    let mut caller = user.command(user.dir.join("caller"));
    run(caller.env("LD_LIBRARY_PATH", "out"))
        .expect(0)
        .says("C is right");
}

/// `scripts/test` puts a Python with NumPy, TVM FFI and auditwheel on `PATH`.
fn from_python(user: &User, wheel: &str) {
    let python = |arguments: &[&str]| {
        run(user
            .command("python3")
            .env("PYTHONPATH", "site")
            .args(arguments))
    };
    python(&[
        "-m",
        "pip",
        "install",
        "--no-index",
        "--no-deps",
        "--target=site",
        wheel,
    ])
    .expect(0);
    user.write("caller.py", include_str!("exported/caller.py"));
    python(&["caller.py", LIBRARY])
        .expect(0)
        .says("Python is right");
    let stubs = user.read("site/ops/__init__.pyi");
    let typed = "def match(lambda_: int, int_: int, in_: bool, out: _Tensor) -> None:";
    assert!(stubs.contains(typed), "{stubs}");
    let tag = wheel.trim_end_matches(".whl").rsplit('-').next().unwrap();
    let verdict = format!("consistent with the following platform tag: \"{tag}\"");
    python(&["-m", "auditwheel", "show", wheel])
        .expect(0)
        .says(&verdict);
}

fn from_rust(user: &User) {
    user.tile(&["stubgen", LIBRARY, "--out", "."])
        .expect(2)
        .says("holds another crate");
    user.tile(&["stubgen", "Cargo.toml"])
        .expect(2)
        .says("not a whole shared library");
    user.tile(&["stubgen", env!("CARGO_BIN_EXE_cargo-tile")])
        .expect(2)
        .says("exports no kernels");
    for _ in 0..2 {
        user.tile(&["stubgen", LIBRARY]).expect(0);
    }
    user.write("ops-stubs/src/main.rs", include_str!("exported/caller.rs"));
    user.write(
        "ops-stubs/Cargo.lock",
        std::fs::read(checkout().join("Cargo.lock")).unwrap(),
    );
    let mut cargo = user.command(env!("CARGO"));
    cargo.args(["run", "--manifest-path=ops-stubs/Cargo.toml"]);
    let ran = run(&mut cargo).expect(0).says("Rust is right");
    assert!(!ran.err.contains("warning"), "{}", ran.err);
    run(cargo.env("OPS_LIBRARY", "absent.so"))
        .expect(1)
        .says("set OPS_LIBRARY");
}
