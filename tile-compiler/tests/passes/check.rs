//! Faults that `check` must prove, and right kernels that look like them.

use insta::assert_snapshot;
use tile_compiler::ir::Kernel;
use tile_compiler::passes::{Pipeline, prepare};

use crate::{kernel, kernel_over};

const TILES: &str = "let mut t = shared::<f32>([64]); let mut m = shared::<f32>([8, 8]);\n";

fn verdict(kernel: Kernel) -> Result<(), tile_compiler::Error> {
    prepare(&mut Pipeline::new(kernel, false))
}

/// Each faulty line, with the error under the tokens it names.
fn errors(bodies: &[&str]) -> String {
    let report = |body: &&str| {
        let error = verdict(kernel(&format!("{TILES}{body}"))).expect_err(body);
        let (start, end) = (
            error.location.start.1 as usize,
            error.location.end.1 as usize,
        );
        let (marks, remedy) = ("^".repeat(end - start), error.remedy.unwrap_or_default());
        format!(
            "{body}\n{}{marks}\n{}\nhelp: {remedy}\n\n",
            " ".repeat(start - 1),
            error.message
        )
    };
    bodies.iter().map(report).collect()
}

#[test]
fn dependent_iterations() {
    assert_snapshot!(errors(&[
        "for [i] in parallel([64]) { t[[0]] += x[[i]]; }",
        "for [i] in parallel([64]) { if b * 64 + i < n { y[[b]] += x[[b * 64 + i]]; } }",
        "for [i] in parallel([n]) { t[[0]] += x[[i]]; }",
        "for [i, j] in parallel([8, 8]) { if flag { t[[i]] += m[[i, j]]; } }",
        "for [i] in parallel([63]) { t[[i]] = t[[i + 1]]; }",
        "for [i] in parallel([64]) { if i >= 32 { t[[i]] += t[[i - 32]] + t[[i - 1]]; } }",
        "for [i] in parallel([64]) { t[[i]] = t[[63 - i]]; }",
        "for [i, j] in parallel([8, 8]) { m[[i, j]] = m[[j, i]]; }",
        "for [i] in parallel([64]) { t[[i % 32]] = x[[i]]; }",
        "for [i, j] in parallel([8, 8]) { t[[i * 4 + j]] = m[[i, j]]; }",
        "for [i] in parallel([64]) { t.atomic_add([0], 1.0); y[[b * 64 + i]] = t[[0]]; }",
    ]));
}

#[test]
fn dependent_blocks() {
    assert_snapshot!(errors(&[
        "y[[0]] = x[[b]];",
        "y[[0]] += x[[b]];",
        "y[[b]] = y[[b + 1]];",
        "copy(&t, y.at_mut([0]));",
        "copy(&t, y.at_mut([b * 32]));",
        "for [i] in parallel([64]) { y[[i]] = x[[b * 64 + i]]; }",
        "for k in 0..n { y[[k]] = x[[b]]; }",
    ]));
}

#[test]
fn indices_out_of_range() {
    assert_snapshot!(errors(&[
        "y[[b]] = t[[64]];",
        "for [i] in parallel([64]) { y[[b * 64 + i]] = t[[i + 1]]; }",
        "for [i] in parallel([64]) { y[[b * 64 + i]] = t[[i.wrapping_sub(1)]]; }",
        "for _ in 0..n { for [i, j] in parallel([8, 16]) { m[[i, j]] = 0.0; } }",
        "for k in 0..=8 { m[[k, 0]] = 0.0; }",
    ]));
}

#[test]
fn no_false_alarms() {
    for body in [
        "for [i, j] in parallel([8, 8]) { if j == 0 { t[[i]] += m[[i, j]]; } }",
        "for [i] in parallel([32]) { t[[i]] += t[[i + 32]]; }",
        "for [i] in parallel([32]) { t[[2 * i]] += t[[2 * i + 1]]; }",
        "for [i] in parallel([32]) { let v = t[[i]]; t[[i]] = t[[63 - i]]; t[[63 - i]] = v; }",
        "for [i, j] in parallel([8, 8]) { if i < j { m[[i, j]] = m[[j, i]]; } }",
        "for [i] in parallel([64]) { for k in 0..n { t[[i]] += x[[k]]; } }",
        "for [i] in parallel([64]) { t.atomic_add([i % 4], x[[i]]); }",
        "for [i] in parallel([1]) { t[[0]] += x[[i]]; }",
        "for [i] in parallel([64]) { if x[[i]] == 7.0 { t[[0]] = i as f32; } }",
        "for [i] in parallel([64]) { if b * 64 + i == n - 1 { t[[0]] = 1.0; } }",
        "for [i] in parallel([64]) { if n - 1 + i < n { t[[0]] += 1.0; } }",
        "for [i] in parallel([64]) { if i < n.min(1) { t[[0]] += 1.0; } }",
        "for [i] in parallel([64]) { for _ in i..1 { t[[0]] += 1.0; } }",
        "for [i] in parallel([64]) { if i > 0 { continue; } t[[0]] += 1.0; }",
        "for [i] in parallel([63]) { if flag { t[[i]] = 1.0; } else { t[[i + 1]] = 2.0; } }",
        "for [i] in parallel([64]) { y[[if i == 0 { b } else { usize::MAX }]] = 1.0; }",
        "for [i] in parallel([64]) { y[[n]] = i as f32; }",
        "if n == 1 { for [i] in parallel([n]) { t[[0]] += x[[i]]; } }",
        "for s in 0..6 { let half = 32 >> s; for [i] in parallel([32]) { if i < half { t[[i]] += t[[i + half]]; } } }",
        "if b == 0 { y[[0]] = 1.0; }",
        "if b > 0 { continue; } y[[0]] = 1.0;",
        "if n <= 64 { y[[0]] = 1.0; } else { y.atomic_add([0], 1.0); }",
        "atomic_add(&t, y.at_mut([0]));",
        "for [i] in parallel([64]) { y[[i * n.div_ceil(64) + b]] = 1.0; }",
        "for [i] in parallel([64]) { if i + 1 < 64 { y[[b * 64 + i]] = t[[i + 1]]; } }",
        "for [i] in parallel([64]) { if i > 0 && t[[i - 1]] > 0.0 { y[[b * 64 + i]] = 1.0; } }",
        "for [i] in parallel([128]) { if i < n { t[[i]] = 1.0; } }",
        "for k in 0..100 { if k == 64 { break; } t[[k]] = 1.0; }",
        "if flag { y[[b]] = t[[64]]; }",
        "copy(t.at([60]), &mut shared::<f32>([8]));",
    ] {
        assert_eq!(verdict(kernel(&format!("{TILES}{body}"))), Ok(()), "{body}");
    }
}

#[test]
fn a_grid_of_one_block_has_no_dependence() {
    for (blocks, prelude) in [
        ("1", ""),
        ("0", ""),
        ("n.min(1)", ""),
        ("n.div_ceil(64)", "assert!(n <= 64);"),
    ] {
        assert_eq!(
            verdict(kernel_over(blocks, prelude, "y[[0]] += 1.0;")),
            Ok(()),
            "{blocks}"
        );
    }
    assert!(verdict(kernel_over("2", "", "y[[0]] += 1.0;")).is_err());
}

#[test]
fn only_what_a_launch_can_reach_is_refused() {
    const WRAPS: &str = "for [i] in parallel([64]) { if i < n { t[[i % 32]] = x[[i]]; } }";
    const RACES: &str = "for [i] in parallel([64]) { t[[0]] += x[[i]]; }";
    const SHORT: &str = "if n > 32 { return; }";
    let verdict =
        |prelude, body: &str| verdict(kernel_over("1", prelude, &format!("{TILES}{body}")));
    for (prelude, body) in [
        (SHORT, WRAPS),
        ("assert!(n <= 32);", WRAPS),
        ("if flag || n > 32 { return; }", WRAPS),
        (
            "let mut m = n; while m > 32 { m /= 2; } if m != n { return; }",
            WRAPS,
        ),
        (SHORT, "for [i] in parallel([n]) { t[[i % 32]] = x[[i]]; }"),
        (SHORT, &format!("if n > 32 {{ {RACES} }}")),
        (SHORT, &format!("for _ in 0..n / 64 {{ {RACES} }}")),
        (
            SHORT,
            "for [i] in parallel([64]) { if n > 40 { t[[0]] += 1.0; } }",
        ),
        (
            "if n < 32 { return; }",
            &format!("if n >= 8 {{}} else {{ {RACES} }}"),
        ),
        ("if flag { return; }", &format!("if flag {{ {RACES} }}")),
        ("assert!(flag);", &format!("if !flag {{ {RACES} }}")),
    ] {
        assert_eq!(verdict(prelude, body), Ok(()), "{prelude} {body}");
    }
    for (prelude, body) in [
        ("if n == 0 { return; }", WRAPS),
        (SHORT, RACES),
        (SHORT, &format!("if n > 16 {{ {RACES} }}")),
        (SHORT, &format!("for _ in 0..n {{ {RACES} }}")),
        (SHORT, "y[[0]] = t[[64]];"),
        ("if flag { return; }", &format!("if !flag {{ {RACES} }}")),
        ("assert!(n % 7 == 5);", RACES),
    ] {
        assert!(verdict(prelude, body).is_err(), "{prelude} {body}");
    }
}
