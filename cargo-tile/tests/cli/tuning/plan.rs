//! The commands that need no device.

use super::Package;

#[test]
fn the_plan_ranks_what_fits_and_says_why_the_rest_does_not() {
    let package = Package::new();
    package.run(0, "plan matmul --arch sm_80").says_all(&[
        "matmul<f16> for sm_80: 6 configs, 3 dropped",
        "dropped BM=32 BK=16 threads=64: it does not meet `require(BM * BK != 32 * 16)`",
        "dropped BM=2048 BK=64 threads=64 and 1 like it: `matmul` needs",
    ]);
    let plans = package.run(0, "plan matmul --json").document();
    for plan in plans["plans"].as_array().unwrap() {
        let (arch, first) = (
            plan["arch"].as_str().unwrap(),
            plan["ranked"][0]["config"].as_str().unwrap(),
        );
        assert!(!first.contains("2048"), "{plan}");
        package
            .run(0, &format!("explain matmul --arch {arch}"))
            .says_all(&[&format!("default config: {first} variant")]);
    }
    package
        .run(2, "plan matmol")
        .says_all(&["no kernel matches `matmol`", "matmul"]);
    package.run(2, "plan --top 0").says_all(&["--top"]);
}

#[test]
fn explain_shows_the_decisions_and_draws_the_layouts() {
    let package = Package::new();
    let words = "explain matmul --arch sm_80 --with BM=32,BK=64";
    package
        .run(0, &format!("{words} --html out/page.html"))
        .says_all(&[
            "variant `aligned`",
            "m16n8k16",
            "address of a",
            "a multiple of 16",
            "swizzled",
            "Barriers",
            "src/lib.rs:22:",
        ]);
    let page = package.read("out/page.html");
    assert!(page.contains("matmul&lt;f16&gt;") && !page.contains("http"));
    // An accumulator's first row is in the first four lanes, and its second in the next four.
    let drawing = page
        .split("<h3>acc f32[32, 32]")
        .nth(1)
        .unwrap()
        .split("\"threads\"")
        .nth(1)
        .unwrap();
    let first_of_row = |y| {
        drawing
            .split(&format!("y=\"{y}\">"))
            .nth(1)
            .unwrap()
            .split('<')
            .next()
    };
    assert_eq!([15, 37].map(first_of_row), [Some("0"), Some("4")]);

    package
        .run(0, &format!("{words} --variant general"))
        .says_all(&["variant `general`"]);
    package
        .run(1, "explain matmul --arch gfx942 --with BM=2048")
        .says_all(&["shared memory"]);
    package
        .run(2, "explain matmul --with BN=1")
        .says_all(&["no const generic `BN`"]);
    package.run(2, "explain a").says_all(&["could be any of"]);
}
