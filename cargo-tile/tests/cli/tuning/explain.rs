//! The findings of `explain`, and its page.

use super::Package;

fn careless() -> Package {
    let package = Package::new();
    package.write("src/lib.rs", include_str!("careless.rs.in"));
    package
}

/// HTML as a reader sees it.
fn text(html: &str) -> String {
    let pieces = html
        .split('<')
        .map(|piece| piece.split_once('>').map_or("", |it| it.1));
    let text = Vec::from_iter(pieces).join(" ");
    Vec::from_iter(text.split_whitespace()).join(" ")
}

/// One line of the first section's source, with its marks.
fn line(page: &str, number: u32) -> String {
    let start = format!("<div id=\"s0-src-lib-rs-{number}\"");
    text(
        page.lines()
            .find(|line| line.starts_with(&start))
            .unwrap_or_default(),
    )
}

#[track_caller]
fn assert_in_order(text: &str, phrases: &[&str]) {
    phrases.iter().fold(text, |rest, phrase| {
        let found = rest.split_once(phrase);
        found
            .unwrap_or_else(|| panic!("`{phrase}` is missing or early in:\n{text}"))
            .1
    });
}

#[test]
fn the_page_leads_with_the_worst_finding_and_marks_each_line() {
    let package = careless();
    let ran = package.run(0, "explain careless --arch sm_80 --html out/page.html");
    let page = package.read("out/page.html");
    let findings = [
        "no matrix instruction for f32 × f32",
        "gemm_tf32",
        "use 12% of the memory",
        "last index of",
    ];
    assert_in_order(&ran.out, &findings);
    let source = [
        "Source",
        "Simulated on n=32768 m=64.",
        "fn careless",
        "fn fetch",
    ];
    assert_in_order(&text(&page), &[&findings[..], &source].concat());
    assert!(page.contains("href=\"#s0-src-lib-rs-19\""));
    assert!(!page.contains("<script") && !page.contains("unrelated"));

    assert_in_order(&line(&page, 7), &["shared::", "tile : 4.0 KiB shared"]);
    assert_in_order(
        &line(&page, 8),
        &["fragment::", "acc : 16 registers, in thread"],
    );
    assert_in_order(
        &line(&page, 12),
        &[
            "gemm(",
            "1. sm_80 has no matrix",
            "1 barrier",
            "4 barrier waits",
        ],
    );
    assert_in_order(
        &line(&page, 13),
        &["copy(", "c : 16 B wide", "256 transactions"],
    );
    // Each of the 1,024 elements that two blocks read has a segment to itself.
    assert_in_order(
        &line(&page, 19),
        &["x[[32 * at]]", "x : 4 B wide", "2048 transactions"],
    );

    package.run(0, "explain careless --arch cpu --html out/page.html");
    assert_in_order(
        &line(&package.read("out/page.html"), 9),
        &["parallel(", "the loop over [32, 32]"],
    );
}

#[test]
fn counts_are_of_the_cases_own_inputs_and_of_a_sample_if_it_is_large() {
    let package = Package::new();
    package.run(
        0,
        "explain ragged --arch sm_80 --profile=dev --html out/page.html",
    );
    // The lengths make 17 steps, each of two instructions.
    assert!(
        package
            .read("out/page.html")
            .contains(">34 matrix instructions")
    );
    package
        .run(
            0,
            "explain matmul --arch sm_80 --with BM=16,BK=64 --shape m=16384,n=32,k=512",
        )
        .says_all(&["for the first", "of 1024 blocks", "bank conflicts"]);
    package
        .run(0, "explain matmul --arch sm_80 --shape k=63")
        .says_all(&["runs the slower variant `general`", "to be a multiple of 8"]);
    package
        .run(2, "explain matmul --shape q=1")
        .says_all(&["it has no `q`"]);
}

#[test]
fn spills_faults_and_refusals_are_findings() {
    let package = careless();
    package
        .run(0, "explain crowded --arch gfx942 --with threads=1024")
        .says_all(&["1024 threads of"]);
    package.run(0, "explain crowded --arch sm_80").says_all(&[
        "slow: src/lib.rs:28: `all` needs 320 registers",
        "help: use a smaller tile",
    ]);
    package
        .run(1, "explain racing --arch sm_80 --html out/page.html")
        .says_all(&[
            "error: src/lib.rs:36: the simulator stops n=2",
            "race",
            "src/lib.rs:38",
        ]);
    package.run(
        1,
        "explain crowded --arch sm_80 --with threads=2048 --html out/page.html",
    );
    let phrases = [
        "asks for 2048 threads",
        "Change: set threads to at most 1024",
        "fn crowded",
    ];
    assert_in_order(&text(&package.read("out/page.html")), &phrases);
}

#[test]
fn arithmetic_is_counted_at_its_own_line() {
    let package = careless();
    for arch in ["sm_80", "gfx942"] {
        package.run(
            0,
            &format!("explain waves --arch {arch} --html out/page.html"),
        );
        let page = package.read("out/page.html");
        let text = line(&page, 48);
        let steps = text.strip_prefix("48 let height = angle.erf().tanh(); ");
        assert!(
            steps.and_then(|it| it.parse::<u32>().ok()) > Some(40),
            "{text}"
        );
    }
}

#[test]
fn a_cpu_loop_says_how_it_runs_and_blames_only_the_gather() {
    let package = Package::new();
    package.write("src/lib.rs", include_str!("sparse.rs.in"));
    let ran = package.run(0, "explain sparse --arch cpu --level sse2");
    assert_in_order(&ran.out, &["sparse for sse2", "variant `general`"]);

    let ran = package.run(0, "explain sparse --arch cpu --level avx2");
    let phrases = [
        "variant `dense`",
        "src/lib.rs:15: `x` is reached one element at a time",
        "does not step by a constant",
        "help: if it can",
        "the loop over [64] stays scalar",
        "the loop over [64] has lanes",
        "along axis 0",
    ];
    assert_in_order(&ran.out, &phrases);
    assert!(!ran.out.contains("`columns` is reached"), "{}", ran.out);
}
