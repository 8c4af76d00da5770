//! `cargo tile tune`. On the stand-in drivers, time is the count of simulated instructions.

use std::io::{BufRead, BufReader};
use std::process::{Child, Stdio};
use std::time::Duration;
use std::{fs, thread};

use super::{BRIEF, KERNELS, Package, work_dir};
use crate::user::Ran;

/// The lines of the tuning file that choose configs.
fn choices(package: &Package) -> Vec<String> {
    let is_choice = |line: &&str| {
        ["arch", "when", "config"]
            .iter()
            .any(|key| line.starts_with(key))
    };
    package
        .read("tile-tuning.toml")
        .lines()
        .filter(is_choice)
        .map(String::from)
        .collect()
}

fn gather_choices(arch: &str) -> Vec<String> {
    let threads = if arch == "cpu" { "" } else { ", threads = 32" };
    let entry = |(range, suits)| {
        [
            format!("arch = \"{arch}\""),
            format!("when = {{ n = {{ {range} }} }}"),
            format!("config = {{ SUITS = {suits}{threads} }}"),
        ]
    };
    [("max = 16", 4), ("min = 17", 64)].map(entry).concat()
}

#[test]
fn winners_are_written_by_shape_and_built_until_the_kernel_changes() {
    let package = Package::new();
    let words = "tune gather --device cuda:0,cuda:1,hip:0,hip:1 --group 3 --html out/search.html";
    package
        .run(0, words)
        .says_all(&["4 configs, 0 of them already measured", "best: ", "4/4"]);
    assert_eq!(
        choices(&package),
        [gather_choices("gfx942"), gather_choices("sm_80")].concat()
    );
    assert_eq!(
        package.read("out/search.html").matches("<circle").count(),
        2 * 2 * 2 * 4
    );

    let tuned = package.read("tile-tuning.toml");
    assert!(
        !package
            .run(0, words)
            .says_all(&["4 of them already measured"])
            .err
            .contains("Measured")
    );
    assert_eq!(package.read("tile-tuning.toml"), tuned);
    package
        .run(0, "bench gather --device cuda:0 --shape n=17")
        .says_all(&["SUITS=64"]);

    let build = || {
        Ran::of(package.command(env!("CARGO")).args([
            "test",
            "--lib",
            "--",
            "tuned",
            "--nocapture",
        ]))
        .expect(0)
    };
    package.write(
        "src/lib.rs",
        &format!("// Moving a kernel does not change it.\n{KERNELS}"),
    );
    assert!(
        !build()
            .says_all(&["embedded: [0, 4, 64]"])
            .err
            .contains("is not used")
    );
    package.write(
        "src/lib.rs",
        &KERNELS.replace("scale * x[[from]]", "scale + x[[from]]"),
    );
    build().says_all(&[
        "embedded: [0]",
        "tile-tuning.toml:4: the config for `type::gather` on gfx942 is not used: it has changed",
    ]);
}

#[test]
fn a_wrong_racing_or_refused_config_is_reported_and_never_chosen() {
    let package = Package::new();
    package.write(
        "src/lib.rs",
        &KERNELS.replace("[1, 2, 3, 4, 5]", "[1, 3, 4, 5]"),
    );
    package
        .run(0, "tune faulty --device cuda:0 --group 8")
        .says_all(&[
            "Dropped 1 configs",
            "MODE=1 threads=32 with n=2: wrong: y[0]",
            "MODE=3 threads=32 with n=2: crashed: cuda:0",
            "2/4",
        ]);
    assert!(
        ["0", "5"]
            .iter()
            .any(|mode| choices(&package)[1].contains(&format!("MODE = {mode},")))
    );
}

/// Starts a search on the CPU, and returns with its worker's id once that is inside the endless config.
fn start_until_stuck(package: &Package) -> (Child, String) {
    let mut command = package.tile("tune faulty --device cpu --timeout 1h -j1");
    let mut child = command
        .env("TILE_THREADS", "1")
        .stderr(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let lines = BufReader::new(child.stderr.take().unwrap()).lines();
    thread::spawn(move || lines.count());
    let workers = |child: &Child| {
        let tasks = fs::read_dir(format!("/proc/{}/task", child.id()))
            .unwrap()
            .flatten();
        String::from_iter(
            tasks.filter_map(|task| fs::read_to_string(task.path().join("children")).ok()),
        )
    };
    // No other config keeps a worker busy for a third of a second.
    let is_stuck = |id: &&str| {
        let stat = fs::read_to_string(format!("/proc/{id}/stat")).unwrap_or_default();
        stat.contains("(cargo-tile)")
            && stat
                .split(' ')
                .nth(13)
                .is_some_and(|ticks| ticks.parse::<u32>().unwrap() > 33)
    };
    loop {
        assert_eq!(child.try_wait().unwrap(), None);
        if let Some(worker) = workers(&child).split_whitespace().find(is_stuck) {
            return (child, worker.to_owned());
        }
        thread::sleep(Duration::from_millis(20));
    }
}

#[test]
fn a_killed_search_resumes_and_outlives_a_crash_or_a_hang() {
    let package = Package::new();
    let (mut search, worker) = start_until_stuck(&package);
    search.kill().unwrap();
    search.wait().unwrap();
    let is_running = || {
        fs::read_to_string(format!("/proc/{worker}/stat")).is_ok_and(|stat| !stat.contains(") Z "))
    };
    let gone =
        (0..3000).any(|_| !is_running() || (thread::sleep(Duration::from_millis(10)), false).1);
    assert!(gone, "the worker outlived its command");
    let journal = work_dir().join("journal.jsonl");
    let kept = fs::read_to_string(&journal).unwrap();
    assert!(kept.contains(r#"["MODE","0"]"#) && choices(&package).is_empty());
    fs::write(&journal, kept.clone() + r#"{"version":1,"key":"cut sh"#).unwrap();

    let (search, worker) = start_until_stuck(&package);
    assert!(
        package
            .command("sh")
            .args(["-c", "kill -ILL $0", &worker])
            .status()
            .unwrap()
            .success()
    );
    let output = search.wait_with_output().unwrap();
    let printed = String::from_utf8(output.stdout).unwrap();
    assert!(
        output.status.success()
            && printed.contains("MODE=2 with n=2: crashed: its process ended with signal: 4"),
        "{printed}"
    );
    let first_rounds = |text: &str| {
        text.lines()
            .filter(|line| line.contains(r#""default":true,"finalist":false"#))
            .count()
    };
    assert_eq!(first_rounds(&fs::read_to_string(&journal).unwrap()), 1);

    package
        .run(0, "tune faulty --device cpu --timeout 1s")
        .says_all(&["MODE=2 with n=2: hung: it was killed after 1s"]);
    assert!(
        ["0", "5"]
            .iter()
            .any(|mode| choices(&package)[1].contains(&format!("MODE = {mode} ")))
    );
}

#[test]
fn shards_under_gnu_parallel_merge_to_the_same_winners() {
    let package = Package::new();
    let mut parallel = package.command("parallel");
    parallel.args([
        "--will-cite",
        "--quote",
        "-j3",
        env!("CARGO_BIN_EXE_cargo-tile"),
    ]);
    parallel.args(
        format!("tune gather --device cuda:0 {BRIEF} --shard {{}}/3 --out out/{{}}.json ::: 1 2 3")
            .split(' '),
    );
    Ran::of(&mut parallel).expect(0);
    assert_eq!(choices(&package), [""; 0]);

    package
        .run(2, "tune --merge out/1.json out/3.json")
        .says_all(&["shard 2/3", "is missing"]);
    package
        .run(2, "tune --merge out/1.json out/1.json")
        .says_all(&["given twice"]);
    package
        .run(2, "tune --merge Cargo.toml")
        .says_all(&["cannot read the shard Cargo.toml"]);
    package.write("out/old.json", include_str!("shard-1.json"));
    package
        .run(2, "tune --merge out/1.json out/old.json")
        .says_all(&["different searches"]);
    package.run(0, "tune --merge out/old.json");
    assert_eq!(
        choices(&package)[1],
        "config = { SUITS = 1000, threads = 32 }"
    );
    package.run(0, "tune --merge out/3.json out/1.json out/2.json");
    assert_eq!(choices(&package), gather_choices("sm_80"));
}

#[test]
fn a_spent_budget_or_a_bad_option_leaves_the_file_alone() {
    let package = Package::new();
    package
        .run(1, "tune gather --device cpu --budget 0.001ms")
        .says_all(&["4 configs untried", "nothing was measured"]);
    assert!(!package.path("tile-tuning.toml").exists());
    for (words, message) in [
        ("--shard 0/2", "K from 1 to N"),
        ("--shard 3/2", "K from 1 to N"),
        ("--group 0", "--group"),
        ("--budget never", "a time such as"),
        ("--device sim:sm_80,cuda:0", "are not alike"),
        ("--device cpu -j0", "--jobs"),
    ] {
        package
            .run(2, &format!("tune {words}"))
            .says_all(&[message]);
    }
    package.write("tile-tuning.toml", "version = 9");
    package
        .run(2, "tune --device cpu")
        .says_all(&["tile-tuning.toml:1: expected version 1"]);
    assert_eq!(package.read("tile-tuning.toml"), "version = 9");
}

#[test]
fn a_simulator_ranks_configs_marks_them_untimed_and_yields_to_times() {
    let package = Package::new();
    let untimed = || {
        package
            .read("tile-tuning.toml")
            .matches("timed = false")
            .count()
    };
    let simulated = "tune gather --device sim:sm_80";
    package
        .run(0, &format!("{simulated} --html out/search.html"))
        .says_all(&["score ", "not timed", "4/4"]);
    assert_eq!((choices(&package), untimed()), (gather_choices("sm_80"), 2));
    assert!(package.read("out/search.html").contains("not timed"));
    package
        .run(0, "explain gather --arch sm_80")
        .says_all(&["tuned config: SUITS=64"]);

    package.run(0, "tune gather --device cuda:0");
    let timed = package.read("tile-tuning.toml");
    assert!(untimed() == 0 && timed.contains("version = 1"), "{timed}");
    package
        .run(0, simulated)
        .says_all(&["Keeping the timed entries"]);
    assert_eq!(package.read("tile-tuning.toml"), timed);

    package.write(
        "tile-tuning.toml",
        &timed.replace("source = \"", "source = \"stale"),
    );
    package.run(0, simulated);
    assert_eq!(untimed(), 2);
}
