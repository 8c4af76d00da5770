//! The compiler's decisions, as rows of text.

use std::collections::BTreeMap;

use tile_compiler::Target;
use tile_compiler::abi::{Condition, Slots};
use tile_compiler::ir::{Kernel, Site, Tile};
use tile_compiler::report::{FragmentReport, SharedReport};
use tile_runtime::sim::Events;

use super::Explained;
use super::trial::Counted;
use crate::terminal::size;

pub struct Table {
    pub title: String,
    pub heads: &'static [&'static str],
    pub rows: Vec<Vec<String>>,
}

pub fn summary(
    Explained {
        target,
        variant,
        variants,
        assembled,
        ..
    }: &Explained,
) -> String {
    let uses = match target {
        Target::Cpu(_) => format!("{} of tiles for each thread", size(variant.scratch_bytes)),
        Target::Gpu(_) => format!(
            "{} threads{}, {} of shared memory",
            variant.threads,
            (assembled.usage).map_or(String::new(), |it| format!(
                " of {} registers",
                it.registers
            )),
            size(variant.shared_bytes.into())
        ),
    };
    format!(
        "variant `{}` (of {}): {uses}",
        variant.name,
        variants.join(", ")
    )
}

/// The tables that have something to say.
pub fn all(explained: &Explained) -> Vec<Table> {
    let Explained {
        kernel, variant, ..
    } = explained;
    let place = |site: Site| kernel.sites[site].to_string();
    let mut decisions = Vec::from_iter(variant.remarks.iter().filter(|it| !it.slow));
    decisions.sort_by_key(|it| (kernel.sites[it.site].start, &it.text));
    decisions.dedup();
    let decisions = decisions
        .iter()
        .map(|it| vec![place(it.site), it.text.clone()]);
    let report = &variant.report;
    let fragments = report.fragments.iter().map(|it| {
        vec![
            it.tile.name.clone(),
            declared(&it.tile),
            it.registers.to_string(),
            layout(it, explained.holders()),
        ]
    });
    let mut shared = Vec::from_iter(&report.shared);
    shared.sort_by_key(|it| it.offset);
    let shared = shared.into_iter().map(|it| {
        let bytes = format!(
            "{}..{}",
            it.offset,
            it.offset + it.buffers * it.buffer_bytes
        );
        vec![
            it.tile.name.clone(),
            declared(&it.tile),
            bytes,
            it.buffers.to_string(),
            storage(it).join(", "),
        ]
    });
    let mut accesses = Vec::from_iter(&report.accesses);
    accesses.sort_by_key(|&it| (kernel.sites[it.site].start, it));
    let accesses = accesses.into_iter().map(|it| {
        let (memory, guard) = (
            if it.global { "tensor" } else { "shared" },
            if it.guarded { "yes" } else { "no" },
        );
        vec![
            place(it.site),
            it.name.clone(),
            memory.to_owned(),
            it.bytes.to_string(),
            guard.to_owned(),
        ]
    });
    let mut barriers = BTreeMap::new();
    for &site in &report.barriers {
        *barriers
            .entry((kernel.sites[site].start, place(site)))
            .or_insert(0) += 1;
    }
    let barriers = barriers
        .into_iter()
        .map(|((_, place), count)| vec![place, count.to_string()]);

    let table = |title: &str, heads, rows| Table {
        title: title.to_owned(),
        heads,
        rows,
    };
    let mut tables = vec![
        table("Decisions", &["place", "decision"], decisions.collect()),
        table(
            "Conditions of this variant",
            &["value", "must be"],
            conditions(kernel, &variant.conditions),
        ),
        table(
            "Fragments",
            &["tile", "type", "registers", "thread of element [i, j, ..]"],
            fragments.collect(),
        ),
        table(
            "Shared memory",
            &["tile", "type", "bytes", "stages", "storage"],
            shared.collect(),
        ),
        table(
            "Accesses",
            &["place", "of", "in", "bytes a thread", "bounds tested"],
            accesses.collect(),
        ),
        table("Barriers", &["at", "count"], barriers.collect()),
    ];
    tables.extend(counts(explained));
    tables.retain(|table| !table.rows.is_empty());
    tables
}

fn counts(explained: &Explained) -> Option<Table> {
    let counted = explained.counted()?;
    let row = |((file, line), it): (&(String, u32), &Events)| {
        let counts = [
            it.steps,
            it.matrix_instructions,
            it.global_transactions,
            it.bank_conflicts,
            it.barriers,
        ];
        [format!("{file}:{line}")]
            .into_iter()
            .chain(counts.map(|count| count.to_string()))
            .collect()
    };
    Some(Table {
        title: sample(&explained.trial.as_ref()?.case, counted),
        heads: &[
            "place",
            "instructions",
            "matrix",
            "transactions",
            "bank conflicts",
            "barrier waits",
        ],
        rows: counted.lines.iter().map(row).collect(),
    })
}

/// What was counted.
pub fn sample(case: &str, counted: &Counted) -> String {
    match counted.blocks {
        [ran, all] if ran == all => format!("Simulated on {case}"),
        [ran, all] => format!("Simulated on {case}, for the first {ran} of {all} blocks"),
    }
}

pub fn storage(tile: &SharedReport) -> Vec<&'static str> {
    let notes = [
        (tile.transposed, "column by column"),
        (tile.swizzled, "swizzled"),
    ];
    notes
        .iter()
        .filter(|note| note.0)
        .map(|note| note.1)
        .collect()
}

pub const EVERY_THREAD: &str = "every thread";

pub fn declared(tile: &Tile) -> String {
    format!("{}{:?}", tile.ty, tile.shape)
}

/// The first thread that holds an element, as a formula of its coordinates.
pub fn layout(fragment: &FragmentReport, threads: u32) -> String {
    let mut terms = Vec::new();
    for (digits, name) in fragment.axes.iter().zip("ijklmnop".chars()) {
        for digit in digits {
            let coordinate = if digit.place == 1 {
                name.to_string()
            } else {
                format!("{name}/{}", digit.place)
            };
            let factor = if digit.stride == 1 {
                String::new()
            } else {
                format!("{}×", digit.stride)
            };
            terms.push((
                digit.stride,
                format!("{factor}({coordinate}%{})", digit.extent),
            ));
        }
    }
    terms.sort();
    let formula = Vec::from_iter(terms.into_iter().map(|term| term.1)).join(" + ");
    match threads
        / fragment
            .axes
            .iter()
            .flatten()
            .map(|digit| digit.extent)
            .product::<u32>()
    {
        _ if formula.is_empty() => EVERY_THREAD.to_owned(),
        ..=1 => formula,
        copies => format!("{formula}, in {copies} copies"),
    }
}

pub fn conditions(kernel: &Kernel, conditions: &[Condition]) -> Vec<Vec<String>> {
    let slots = Slots::of(kernel);
    let mut names =
        BTreeMap::from_iter((0..3).map(|axis| (slots.grid(axis), format!("grid[{axis}]"))));
    names.extend(
        kernel
            .params
            .iter()
            .enumerate()
            .map(|(at, param)| (slots.param(at), param.name.clone())),
    );
    for (id, tensor) in kernel.tensors.iter() {
        names.insert(slots.address(id), format!("address of {}", tensor.name));
        for axis in 0..tensor.shape.len() {
            names.insert(
                slots.dim(id, axis),
                format!("{}.shape()[{axis}]", tensor.name),
            );
            names.insert(
                slots.stride(id, axis),
                format!("{}.strides()[{axis}]", tensor.name),
            );
        }
    }
    let mut tests = BTreeMap::<_, Vec<_>>::new();
    for condition in conditions {
        let (slot, test) = match *condition {
            Condition::MultipleOf { slot, factor } => (slot, format!("a multiple of {factor}")),
            Condition::AtMost { slot, limit } => (slot, format!("at most {limit}")),
            Condition::Equals { slot, value } => (slot, value.to_string()),
            Condition::Product { slot, factors } => {
                (slot, factors.map(|it| names[&it].as_str()).join(" × "))
            }
        };
        tests.entry(slot).or_default().push(test);
    }
    let row = |(slot, tests): (usize, Vec<String>)| {
        vec![
            names.get(&slot).cloned().unwrap_or_default(),
            tests.join(", "),
        ]
    };
    tests.into_iter().map(row).collect()
}
