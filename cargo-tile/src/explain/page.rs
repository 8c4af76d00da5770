//! The page: findings first, and then the source of each config with its marks.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::path::Path;

use tile_compiler::Target;

use super::findings::{self, Finding};
use super::marks::{self, Marks};
use super::trial::Outcome;
use super::{Explained, Section, draw, source, tables};
use crate::html::{self, escape, prose};

const STYLE: &str = include_str!("page.css");

type Place = (String, u32);

/// A finding, with the positions of the sections that it holds for.
type Shared = (Finding, Vec<usize>);

/// `folder` is the package's, which places start from.
pub fn render(kernel: &str, name: &Place, sections: &[Section], folder: &Path) -> String {
    let mut all: Vec<Shared> = Vec::new();
    for (at, section) in sections.iter().enumerate() {
        for finding in findings::of(section) {
            let is_same = |known: &&mut Shared| {
                (&known.0.place, &known.0.what) == (&finding.place, &finding.what)
            };
            match all.iter_mut().find(is_same) {
                Some((known, sections)) => {
                    known.weight = known.weight.max(finding.weight);
                    sections.push(at);
                }
                None => all.push((finding, vec![at])),
            }
        }
    }
    all.sort_by(|a, b| findings::worst_first(&a.0, &b.0));

    let mut body = list(&all, sections) + "<h2>Source</h2>";
    // The one with most to show starts open.
    let counted = || {
        sections
            .iter()
            .position(|it| it.explained.as_ref().is_ok_and(|it| it.counted().is_some()))
    };
    let open = all
        .first()
        .map(|worst| worst.1[0])
        .or_else(counted)
        .unwrap_or(0);
    for (at, section) in sections.iter().enumerate() {
        let own = (1..).zip(&all).filter(|(_, it)| it.1.contains(&at));
        let listing = Listing {
            section: at,
            findings: own.map(|(number, it)| (number, &it.0)).collect(),
            marks: section
                .explained
                .as_ref()
                .map(marks::of)
                .unwrap_or_default(),
            explained: section.explained.as_ref().ok(),
        };
        let _ = writeln!(
            body,
            "<details class=\"config\"{}><summary>{}</summary>{}{}{}</details>",
            if at == open { " open" } else { "" },
            escape(&section.title),
            listing.explained.map(overview).unwrap_or_default(),
            listing.render(name, folder),
            listing.explained.map(appendix).unwrap_or_default(),
        );
    }
    html::styled_page(kernel, STYLE, &body)
}

fn anchor(section: usize, (file, line): &Place) -> String {
    let file = file.replace(|c: char| !c.is_alphanumeric(), "-");
    format!("s{section}-{file}-{line}")
}

fn class(finding: &Finding) -> &'static str {
    if finding.is_fatal { "fatal" } else { "slow" }
}

fn list(all: &[Shared], sections: &[Section]) -> String {
    if all.is_empty() {
        return "<h2>Findings</h2><p class=\"clean\">None: nothing here is known to be slow.</p>"
            .into();
    }
    let item = |(number, (finding, among)): (usize, &Shared)| {
        let link = |&at: &usize| {
            format!(
                "<a href=\"#{}\">{}</a>",
                anchor(at, &finding.place),
                escape(&sections[at].name)
            )
        };
        let change = match finding.change.as_str() {
            "" => String::new(),
            change => format!("<p><b>Change:</b> {}</p>", prose(change)),
        };
        format!(
            "<li id=\"finding-{number}\" class=\"{}\"><p class=\"what\">{}</p>{change}<p class=\"dim\">{}:{}, on {}</p></li>\n",
            class(finding),
            prose(&finding.what),
            escape(&finding.place.0),
            finding.place.1,
            Vec::from_iter(among.iter().map(link)).join(" · "),
        )
    };
    let items = String::from_iter((1..).zip(all).map(item));
    format!("<h2>Findings, worst first</h2><ol class=\"findings\">{items}</ol>")
}

fn overview(explained: &Explained) -> String {
    let counts = match explained.trial.as_ref().map(|it| (&it.case, &it.outcome)) {
        Some((case, Outcome::Counted(counted))) => format!(
            "{}. The bars are each line's instructions. These are counts for warps, and not times.",
            tables::sample(case, counted)
        ),
        _ if matches!(explained.target, Target::Cpu(_)) => String::new(),
        Some((_, Outcome::Uncounted(why))) => format!("There are no counts: {why}"),
        Some(_) => "There are no counts: see the findings.".into(),
        None => {
            "For the simulator's counts, add `bench(..)` to the kernel or pass `--shape`.".into()
        }
    };
    format!(
        "<p>{}<br><span class=\"dim\">{}</span></p>",
        prose(&tables::summary(explained)),
        prose(&counts)
    )
}

/// What belongs to no one line.
fn appendix(explained: &Explained) -> String {
    let fold = |title: &str, body: String| match body.is_empty() {
        true => body,
        false => {
            format!("<details><summary>{title}</summary><div class=\"wide\">{body}</div></details>")
        }
    };
    let Explained {
        kernel, variant, ..
    } = explained;
    let conditions = tables::conditions(kernel, &variant.conditions);
    let conditions =
        (!conditions.is_empty()).then(|| html::table(&["value", "must be"], &conditions));
    let mut html = fold("When this variant runs", conditions.unwrap_or_default());
    if let Target::Gpu(gpu) = explained.target {
        let fragments = variant.report.fragments.iter();
        html += &fold("Map of shared memory", draw::shared_memory(variant));
        html += &fold(
            "Which thread holds which element",
            fragments.map(|it| draw::fragment(it, gpu.warp)).collect(),
        );
    }
    html
}

/// One section's source.
struct Listing<'a> {
    section: usize,
    /// With their numbers on the page.
    findings: Vec<(usize, &'a Finding)>,
    marks: Marks,
    explained: Option<&'a Explained>,
}

impl Listing<'_> {
    /// The kernel's function, and then each helper that has something to show.
    fn render(&self, name: &Place, folder: &Path) -> String {
        let counted = self.explained.and_then(Explained::counted);
        let wanted: BTreeSet<&Place> = (self.marks.keys().chain([name]))
            .chain(self.findings.iter().map(|it| &it.1.place))
            .chain(counted.iter().flat_map(|it| it.lines.keys()))
            .collect();
        let mut blocks = Vec::new();
        for file in BTreeSet::from_iter(wanted.iter().map(|place| &place.0)) {
            let text = std::fs::read_to_string(folder.join(file)).unwrap_or_default();
            let (lines, functions) = (Vec::from_iter(text.lines()), source::functions(&text));
            let around = |&&(_, line): &&Place| {
                let function = functions.iter().find(|it| it.contains(&line));
                function.map_or((line, line), |it| (*it.start(), *it.end()))
            };
            for (first, last) in
                BTreeSet::from_iter(wanted.iter().filter(|it| it.0 == *file).map(around))
            {
                let text = |line: u32| {
                    lines
                        .get((line as usize).wrapping_sub(1))
                        .copied()
                        .unwrap_or_default()
                };
                let rows = (first..=last).map(|line| self.row(&(file.clone(), line), text(line)));
                let is_kernel = *file == name.0 && (first..=last).contains(&name.1);
                blocks.push((
                    !is_kernel,
                    format!(
                        "<div class=\"source{}\"><div class=\"file\">{}</div>\n{}</div>",
                        if counted.is_some() { " counted" } else { "" },
                        escape(file),
                        String::from_iter(rows)
                    ),
                ));
            }
        }
        blocks.sort_by_key(|block| block.0);
        blocks.into_iter().map(|block| block.1).collect()
    }

    fn row(&self, place: &Place, text: &str) -> String {
        let findings = Vec::from_iter(self.findings.iter().filter(|it| it.1.place == *place));
        let mut marks = String::new();
        for (number, finding) in &findings {
            let (class, what) = (class(finding), prose(&finding.what));
            let _ = write!(
                marks,
                "<a class=\"{class}\" href=\"#finding-{number}\">{number}. {what}</a>"
            );
        }
        for (kind, text) in self.marks.get(place).into_iter().flatten() {
            let _ = write!(
                marks,
                "<span class=\"{}\">{}</span>",
                kind.name(),
                prose(text)
            );
        }
        let counted = self.explained.and_then(Explained::counted);
        let steps = counted.and_then(|it| Some((it, it.lines.get(place)?.steps)));
        let steps = steps.map(|(counted, steps)| {
            let percent = 100.0 * counted.share(steps);
            format!("<span class=\"steps\" style=\"--share:{percent:.0}%\" title=\"{percent:.1}% of all\">{steps}</span>")
        });
        let code = text.trim_start();
        let indent: usize = text[..text.len() - code.len()]
            .chars()
            .map(|c| if c == '\t' { 4 } else { 1 })
            .sum();
        format!(
            "<div id=\"{}\" class=\"line{}\" style=\"--indent:{indent}\"><span class=\"number\">{}</span><code>{}</code>{}<div class=\"marks\">{marks}</div></div>\n",
            anchor(self.section, place),
            if findings.is_empty() { "" } else { " found" },
            place.1,
            source::highlighted(code),
            steps.unwrap_or_default(),
        )
    }
}
