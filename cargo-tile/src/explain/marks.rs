//! What there is to say of each line of a kernel's source.

use std::collections::BTreeMap;

use tile_compiler::ir::Site;

use super::findings::place;
use super::{Explained, tables};
use crate::terminal::size;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Layout,
    Decision,
    Access,
    Barrier,
    Count,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Kind::Layout => "layout",
            Kind::Decision => "decision",
            Kind::Access => "access",
            Kind::Barrier => "barrier",
            Kind::Count => "count",
        }
    }
}

/// By file and line.
pub type Marks = BTreeMap<(String, u32), Vec<(Kind, String)>>;

fn plural(count: u64, one: &str) -> String {
    format!("{count} {one}{}", if count == 1 { "" } else { "s" })
}

pub fn of(explained: &Explained) -> Marks {
    let Explained {
        kernel, variant, ..
    } = explained;
    let (report, mut marks) = (&variant.report, Marks::new());
    let at = |site: Site| place(&kernel.sites[site]);
    let mut mark = |place, kind, text| {
        let line = marks.entry(place).or_default();
        if !line.iter().any(|(_, known)| *known == text) {
            line.push((kind, text));
        }
    };
    for it in &report.fragments {
        let (name, registers) = (&it.tile.name, plural(it.registers, "register"));
        let holder = match tables::layout(it, explained.holders()) {
            all if all == tables::EVERY_THREAD => all,
            formula => format!("thread {formula}"),
        };
        mark(
            at(it.tile.site),
            Kind::Layout,
            format!("`{name}`: {registers}, in {holder}"),
        );
    }
    for it in &report.shared {
        let stages = (it.buffers > 1).then(|| format!("{} × ", it.buffers));
        let bytes = format!(
            "{}{} shared",
            stages.unwrap_or_default(),
            size(it.buffer_bytes.into())
        );
        let notes = [&[&*bytes][..], &tables::storage(it)].concat().join(", ");
        mark(
            at(it.tile.site),
            Kind::Layout,
            format!("`{}`: {notes}", it.tile.name),
        );
    }
    for remark in variant.remarks.iter().filter(|remark| !remark.slow) {
        mark(at(remark.site), Kind::Decision, remark.text.clone());
    }
    let mut accesses = BTreeMap::<_, (Vec<u32>, bool)>::new();
    for it in &report.accesses {
        let (widths, guarded) = accesses
            .entry((at(it.site), !it.global, &it.name))
            .or_default();
        widths.push(it.bytes);
        *guarded |= it.guarded;
    }
    for ((place, is_shared, name), (mut widths, guarded)) in accesses {
        widths.sort_unstable_by(|a, b| b.cmp(a));
        widths.dedup();
        let widths = Vec::from_iter(widths.iter().map(u32::to_string)).join(" or ");
        // The compiler's own tiles are named after the tensors that they serve.
        let is_namesake = is_shared && kernel.params.iter().any(|param| param.name == *name);
        let whose = if is_namesake { "the tile for " } else { "" };
        let tested = if guarded { ", bounds tested" } else { "" };
        mark(
            place,
            Kind::Access,
            format!("{whose}`{name}`: {widths} B wide{tested}"),
        );
    }
    let mut barriers = BTreeMap::new();
    for &site in &report.barriers {
        *barriers.entry(at(site)).or_insert(0) += 1;
    }
    for (place, count) in barriers {
        mark(place, Kind::Barrier, plural(count, "barrier"));
    }
    for (place, events) in explained.counted().iter().flat_map(|it| &it.lines) {
        let counts = [
            (events.matrix_instructions, "matrix instruction"),
            (events.global_transactions, "transaction"),
            (events.bank_conflicts, "bank conflict"),
            (events.barriers, "barrier wait"),
        ];
        let counts = counts.into_iter().filter(|(count, _)| *count > 0);
        let text = Vec::from_iter(counts.map(|(count, what)| plural(count, what))).join(", ");
        if !text.is_empty() {
            mark(place.clone(), Kind::Count, text);
        }
    }
    marks
}
