//! A page that plots a search. It needs no script and no other file.

use std::collections::BTreeSet;
use std::fmt::Write;

use super::journal::Record;
use super::winners::{self, Standing};
use crate::html::{self, escape};
use crate::measure::problem::spelled;

const HEIGHT: f64 = 220.0;
const MARGIN: [f64; 4] = [12.0, 12.0, 40.0, 64.0];

pub fn page(records: &[Record]) -> String {
    let mut body = String::new();
    for (subject, records) in winners::by_subject(records) {
        let _ = write!(
            body,
            "<h2>{}</h2><p>{}</p>",
            escape(&subject),
            escape(&records[0].device)
        );
        for (sizes, ranked) in winners::standings(&records) {
            let _ = write!(body, "<h3>{}</h3>", escape(&spelled(sizes.iter().cloned())));
            body += &shape(&records, &ranked);
        }
        let failures = records.iter().filter_map(|record| {
            let (word, reason) = record.verdict.failure()?;
            Some(vec![
                record.config_label(),
                record.case.clone(),
                word.to_owned(),
                reason.to_owned(),
            ])
        });
        let failures = Vec::from_iter(failures);
        if !failures.is_empty() {
            body += &format!(
                "<h3>Never chosen</h3>{}",
                html::table(&["config", "case", "outcome", "why"], &failures)
            );
        }
    }
    html::page("Tuning", &body)
}

/// The plots and the table for one shape.
fn shape(records: &[&Record], ranked: &[Standing]) -> String {
    let first_seen = |it: &Standing| {
        records
            .iter()
            .position(|record| record.config == it.record.config)
    };
    let mut tried = ranked.to_vec();
    tried.sort_by_key(first_seen);
    let every = tried.len().div_ceil(12);
    let numbers = Vec::from_iter((0..tried.len()).map(|at| {
        if at % every == 0 {
            (at + 1).to_string()
        } else {
            String::new()
        }
    }));
    let mut text =
        "<p>Each dot is a config: the winner is green, the default orange. Lower is quicker.</p>"
            .to_owned();
    text += &plot("order tried", &numbers, ranked, 720.0, |it| {
        tried
            .iter()
            .position(|other| other.record.config == it.record.config)
    });
    for (at, (name, _)) in ranked[0].record.config.iter().enumerate() {
        let value = |it: &Standing| {
            it.record
                .config
                .get(at)
                .map(|(_, value)| (value.parse::<i128>().ok(), value.clone()))
        };
        let values = Vec::from_iter(BTreeSet::from_iter(ranked.iter().filter_map(value)));
        if values.len() > 1 {
            let labels = Vec::from_iter(values.iter().map(|(_, text)| text.clone()));
            text += &plot(name, &labels, ranked, 356.0, |it| {
                values.binary_search(&value(it)?).ok()
            });
        }
    }
    let row = |it: &Standing| {
        let notes = [
            (it.record.default, "default"),
            (it.record.finalist, "measured twice"),
        ];
        let notes = Vec::from_iter(notes.iter().filter(|note| note.0).map(|note| note.1));
        vec![
            it.record.config_label(),
            it.record.show(it.cost),
            format!("{:.2}×", it.cost / ranked[0].cost),
            notes.join(", "),
        ]
    };
    let (heads, rows) = (
        ["config", measure(ranked), "of the best", ""],
        Vec::from_iter(ranked.iter().map(row)),
    );
    let (top, rest) = rows.split_at(rows.len().min(10));
    text += &html::table(&heads, top);
    if !rest.is_empty() {
        let _ = write!(
            text,
            "<details><summary>{} more</summary>{}</details>",
            rest.len(),
            html::table(&heads, rest)
        );
    }
    text
}

fn measure(ranked: &[Standing]) -> &'static str {
    if ranked[0].record.is_untimed() {
        "score, not timed"
    } else {
        "time"
    }
}

/// Costs on a logarithmic scale, over the column that `column` gives each.
fn plot(
    title: &str,
    labels: &[String],
    ranked: &[Standing],
    width: f64,
    column: impl Fn(&Standing) -> Option<usize>,
) -> String {
    let [top, right, bottom, left] = MARGIN;
    let logs = || ranked.iter().map(|it| it.cost.ln());
    let (low, high) = (
        logs().fold(f64::MAX, f64::min) - 0.02,
        logs().fold(f64::MIN, f64::max) + 0.02,
    );
    let x =
        |column: usize| left + (column as f64 + 0.5) / labels.len() as f64 * (width - left - right);
    let y = |log: f64| top + (high - log) / (high - low) * (HEIGHT - top - bottom);
    let title = escape(title);
    let mut svg = format!(
        r#"<svg width="{width}" height="{HEIGHT}" role="img" aria-label="{} by {title}">"#,
        measure(ranked)
    );
    for log in (0..5).map(|step| low + (high - low) * f64::from(step) / 4.0) {
        let (y, end, label) = (y(log), width - right, ranked[0].record.show(log.exp()));
        let _ = write!(
            svg,
            r#"<path class="rule" d="M{left} {y:.1}H{end}"/><text x="{}" y="{:.1}" text-anchor="end">{label}</text>"#,
            left - 6.0,
            y + 4.0
        );
    }
    let centred = |x: f64, y: f64, text: &str| {
        format!(r#"<text x="{x:.1}" y="{y}" text-anchor="middle">{text}</text>"#)
    };
    svg.extend(
        labels
            .iter()
            .enumerate()
            .map(|(at, label)| centred(x(at), HEIGHT - bottom + 16.0, &escape(label))),
    );
    svg += &centred((left + width - right) / 2.0, HEIGHT - 6.0, &title);
    // The best are drawn last, and so on top.
    for (place, it) in ranked.iter().enumerate().rev() {
        let (colour, radius) = match (place, it.record.default) {
            (0, _) => ("#1a9850", 5),
            (_, true) => ("#f28e2b", 5),
            _ => ("#4e79a799", 3),
        };
        let (x, y, hint) = (
            x(column(it).unwrap_or(0)),
            y(it.cost.ln()),
            escape(&it.record.config_label()),
        );
        let _ = write!(
            svg,
            r#"<circle cx="{x:.1}" cy="{y:.1}" r="{radius}" fill="{colour}"><title>{hint}: {}</title></circle>"#,
            it.record.show(it.cost)
        );
    }
    svg + "</svg>"
}
