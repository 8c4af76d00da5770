//! `cargo tile bench`.

use super::{KERNELS, Package};

#[test]
fn hardware_gives_times_and_rates_and_a_simulator_gives_counts() {
    let package = Package::new();
    let printed = package.run(0, "bench --device cpu,cuda:1,hip:0,sim:SM80 --json");
    let report = printed.says_all(&["Skipping undeclared"]).document();
    let rows = report["results"].as_array().unwrap();
    assert_eq!(rows.len(), 4 * 5);
    for row in rows {
        let is_simulated = row["device"] == "sim:sm_80";
        assert_eq!(
            row["status"],
            if is_simulated { "counted" } else { "timed" },
            "{row}"
        );
        assert_eq!(row["median"].is_null(), is_simulated);
        if row["kernel"] == "matmul" && is_simulated {
            assert_eq!(row["matrix_instructions"], 64 * 32 * 64 / (16 * 8 * 16));
        } else if !is_simulated {
            let amount = |rate: &str| {
                (row[rate].as_f64().unwrap() * row["median"].as_f64().unwrap() * 1e9).round()
            };
            let expected = match row["kernel"].as_str().unwrap() {
                "matmul" => [2 * 64 * 32 * 64, 16384],
                // Its lengths come to 17 steps.
                "ragged" => [17 * 2 * 4096, 5 * 4 + 17 * 512 + 5 * 1024],
                _ => continue,
            };
            let amounts = [amount("gflops"), amount("gigabytes_per_second")];
            assert_eq!(amounts, expected.map(f64::from), "{row}");
        }
    }
    package
        .run(0, "bench undeclared --device cpu --shape n=7 --shape n=0")
        .says_all(&["n=7", "n=0", "GFLOP/s"]);
}

#[test]
fn a_regression_against_a_baseline_fails() {
    let package = Package::new();
    package.write("out/base.json", include_str!("baseline-1.json"));
    let words = "bench gather --device sim:sm_80 --shape n=4";
    let compare = format!("{words} --baseline out/base.json --max-regression 1%");
    package
        .run(1, &compare)
        .says_all(&["Regressed `type::gather`"]);
    package.run(0, &format!("{words} --save-baseline out/base.json"));
    package.run(0, &compare).says_all(&["+0.0%"]);
    assert!(package.read("out/base.json").contains("another_kernel"));

    package.write("out/base.json", r#"{"version": 2}"#);
    package
        .run(2, &format!("{words} --save-baseline out/base.json"))
        .says_all(&["not of version 1"]);
    assert_eq!(package.read("out/base.json"), r#"{"version": 2}"#);
}

#[test]
fn a_wrong_result_fails_and_bad_options_are_explained() {
    let package = Package::new();
    let tuned =
        "version = 1\n[[kernel]]\nname = \"faulty\"\narch = \"sm_80\"\nconfig = { MODE = 1 }";
    package.write("tile-tuning.toml", tuned);
    package
        .run(1, "bench faulty --device cuda:0")
        .says_all(&["wrong: y[0] is", "2 of 2 elements differ"]);
    for (words, message) in [
        (
            "undeclared --device cpu",
            "there is no case to measure undeclared on",
        ),
        (
            "matmul --device cpu --shape q=1",
            "it has no `q`, only m, k, n",
        ),
        (
            "matmul --device cpu --shape m=-1",
            "`m` must be a whole number",
        ),
        (
            "matmul --device cpu --types f64",
            "no selected kernel is built for f64",
        ),
        ("--device reference", "is not measured"),
        ("--device sim:gfx1100", "pass --arch gfx1100"),
        ("--device cuda:2", "only GPUs 0 to 1"),
        ("--timeout soon", "a time such as"),
        ("--max-regression 5%", "--baseline"),
        (
            "--baseline out/none.json",
            "cannot read the baseline out/none.json",
        ),
    ] {
        package
            .run(2, &format!("bench {words}"))
            .says_all(&[message]);
    }
    package.write("src/lib.rs", &KERNELS.replace("at = |i| n - 1 - i, ", ""));
    package
        .run(2, "bench gather --device cpu")
        .says_all(&["the reference gives no answer", "panicked"]);
}

/// Its `embed`s change its result, its shapes and the cases that it accepts.
const EMBEDS: &str = "use tile_runtime::lang::*;
#[kernel(
    config(STEP = 1, WIDTH = 2, threads = 32),
    config(arch = \"sm_80\", threads = 64),
    embed(STEP = 3, WIDTH = 4),
    embed(arch = \"sm_80\", STEP = 5),
    embed(STEP = 100),
    bench(n = 15),
    bench(n = 16),
    bench(n = 3),
)]
pub fn steps<const STEP: usize, const WIDTH: usize>(#[shape(n, WIDTH)] y: &mut Tensor<u32>) {
    assert!(n % STEP == 0 && n >= 3 * WIDTH / STEP - 1);
    for [i, j] in grid([n, WIDTH]) {
        y[[i, j]] = (STEP * i + j) as u32;
    }
}";

#[test]
fn each_embed_is_checked_against_its_own_answer_on_the_cases_that_it_accepts() {
    let package = Package::new();
    package.write("src/lib.rs", EMBEDS);
    let words = "bench --device sim:sm_80 --json";
    let printed = package.run(0, &format!("{words} --save-baseline out/base.json"));
    let report = printed
        .says_all(&["Skipping steps with STEP=100"])
        .document();
    let rows = report["results"].as_array().unwrap().iter().map(|row| {
        assert_eq!(row["status"], "counted", "{row}");
        format!("{} {} {}", row["config"], row["case"], row["embedded"]).replace('"', "")
    });
    assert_eq!(
        Vec::from_iter(rows),
        [
            "STEP=1 WIDTH=2 threads=64 n=15 null",
            "STEP=1 WIDTH=2 threads=64 n=16 null",
            "STEP=3 WIDTH=4 threads=64 n=15 true",
            "STEP=3 WIDTH=4 threads=64 n=3 true",
            "STEP=5 WIDTH=2 threads=64 n=15 true",
        ]
    );
    let compared = package.run(0, &format!("{words} --baseline out/base.json"));
    let changes = compared.document()["results"].take();
    assert!((changes.as_array().unwrap().iter()).all(|row| row["change"] == 0.0));

    package
        .run(2, &format!("{words} --shape n=1"))
        .says_all(&["fails for n=1"]);
    package.run(0, "explain steps --arch sm_80").says_all(&[
        "embedded config: STEP=3 WIDTH=4",
        "embedded config: STEP=5 WIDTH=2",
    ]);
}
