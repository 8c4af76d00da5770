//! Cuts a failing kernel down, line by line.
//!
//! No cut can make a race: each statement is free of them by itself, and an `if` is never unwrapped.

use tile_compiler::front;

use crate::case::{Case, LAUNCH};
use crate::{Result, campaign};

/// The smallest case found that fails in the same way.
pub fn shrink(mut case: Case) -> Result<Case> {
    let (target, kind) = failure(&case)?.ok_or("this case does not fail")?;
    case = case.only(&target);
    loop {
        let before = case.text.len();
        // Going up takes a variable's uses before its definition.
        for at in (0..case.text.lines().count()).rev() {
            for text in cuts(&case.text, at) {
                let Ok(smaller) = Case::parse(case.name.clone(), text) else {
                    continue;
                };
                // The front end is a far quicker judge of what is valid than rustc.
                let valid = kind == "front" || front::lower_source(&smaller.text, "cpu").is_ok();
                if valid && matches!(failure(&smaller), Ok(Some((_, found))) if found == kind) {
                    case = smaller;
                    break;
                }
            }
        }
        if case.text.len() == before {
            return Ok(case);
        }
    }
}

/// The first target that the case fails on, and the kind of failure.
fn failure(case: &Case) -> Result<Option<(String, String)>> {
    let outcomes = campaign::check(std::slice::from_ref(case))?;
    Ok(outcomes.into_iter().find_map(|outcome| {
        let kind = outcome.verdict.err()?.split(':').next()?.to_owned();
        Some((outcome.target.to_owned(), kind))
    }))
}

/// Shorter texts that differ from line `at` on.
fn cuts(text: &str, at: usize) -> Vec<String> {
    let lines: Vec<&str> = text.lines().collect();
    let Some(line) = lines.get(at) else {
        return Vec::new();
    };
    let code = line.trim_start();
    let indent = &line[..line.len() - code.len()];
    let replaced = |end: usize, by: &[&str]| {
        [&lines[..at], by, &lines[end + 1..], &[""]]
            .concat()
            .join("\n")
    };
    if indent.is_empty() || code.starts_with('}') {
        return Vec::from_iter(code.starts_with(LAUNCH).then(|| replaced(at, &[])));
    }
    if code.ends_with('{') {
        let close = format!("{indent}}}");
        let end = (at..lines.len())
            .find(|&end| lines[end] == close)
            .unwrap_or(at);
        let mut cuts = vec![replaced(end, &[])];
        if code.starts_with("for k") {
            let body: Vec<&str> = lines[at + 1..end]
                .iter()
                .map(|line| line.get(4..).unwrap_or(line))
                .collect();
            cuts.push(replaced(end, &body));
        }
        return cuts;
    }
    let mut cuts = vec![replaced(at, &[])];
    if let Some((head, _)) = line.split_once(" = ")
        && let Some((_, ty)) = head.split_once(": ")
    {
        let constant = format!("{head} = {}u8.cast::<{ty}>();", u8::from(ty != "usize"));
        cuts.extend((constant.len() < line.len()).then(|| replaced(at, &[&constant])));
    }
    cuts
}
