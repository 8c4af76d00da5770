//! All of a crate that can bear on some of its kernels, found without parsing them.
//!
//! The front end looks up only names that it reads. So it is enough to follow words: those of the
//! kernels, then those of every item and import that has one of them as its name, in any module.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;

use super::names::{Binding, Def, ItemId, ItemKind};
use super::{Crate, Declaration};
use crate::Location;

/// While its text stays the same, so does the IR of the kernels. An edit to host code changes none of it.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Outline {
    /// What they mean.
    pub text: String,
    /// Where each piece of source in `text` stands, in its order there.
    pub places: Vec<Location>,
}

/// Every identifier in `text`, among other things.
fn words(text: &str) -> impl Iterator<Item = &str> {
    // Rust takes the two marks of direction for spaces.
    let is_space = |c: char| c.is_whitespace() || matches!(c, '\u{200e}' | '\u{200f}');
    text.split(move |c: char| is_space(c) || c.is_ascii_punctuation() && c != '_')
}

struct Writer<'c> {
    source: &'c Crate,
    outline: Outline,
    pending: Vec<&'c str>,
}

impl Writer<'_> {
    fn item(&mut self, id: ItemId, is_kernel: bool) {
        let (names, outline) = (&self.source.names, &mut self.outline);
        let item = names.item(id);
        let _ = writeln!(outline.text, "{:?} in {}", item.kind, item.scope);
        let is_constant =
            item.kind != ItemKind::Function || item.source.text().starts_with("const");
        if !(is_kernel || is_constant || names.marker(id, "device").is_some()) {
            return;
        }
        let attributes = item
            .attributes
            .iter()
            .map(|(path, arguments)| (&path[..], arguments));
        for (path, snippet) in attributes.chain([(&[][..], &item.source)]) {
            let _ = writeln!(
                outline.text,
                "{path:?} {} {}",
                snippet.text().len(),
                snippet.text()
            );
            outline
                .places
                .push(snippet.spot().location(&self.source.files));
            self.pending
                .extend(path.iter().map(String::as_str).chain(words(snippet.text())));
        }
    }
}

impl Crate {
    /// The outline of these kernels of the crate.
    pub fn outline(&self, kernels: &[Declaration]) -> Outline {
        let mut writer = Writer {
            source: self,
            outline: Outline::default(),
            pending: Vec::new(),
        };
        let crates = BTreeMap::from_iter(&self.names.crates);
        writer.outline.text = format!("{:?} {crates:?} {:?}\n", self.cfg, self.names.library);
        let mut bound: BTreeMap<&str, Vec<_>> = BTreeMap::new();
        for id in 0..self.names.scope_count() {
            let scope = self.names.scope(id);
            let _ = writeln!(
                writer.outline.text,
                "{:?} {:?} {:?}",
                scope.parent, scope.path, scope.globs
            );
            writer.pending.extend(
                scope
                    .globs
                    .iter()
                    .flat_map(|glob| &glob.path)
                    .map(String::as_str),
            );
            for (name, bindings) in &scope.names {
                bound
                    .entry(name)
                    .or_default()
                    .extend(bindings.iter().map(|binding| (id, binding)));
            }
        }
        let mut kernels = Vec::from_iter(kernels);
        kernels.sort_by_key(|kernel| (&kernel.module, &kernel.name));
        kernels
            .iter()
            .for_each(|kernel| writer.item(kernel.item, true));
        let mut seen = BTreeSet::new();
        while let Some(word) = writer.pending.pop() {
            if !seen.insert(word) {
                continue;
            }
            let defined = self.lookalikes.macros.get(word).map(BTreeSet::from_iter);
            let is_method = self.lookalikes.methods.contains(word);
            if defined.is_some() || is_method {
                let _ = writeln!(writer.outline.text, "{word}: {defined:?} {is_method}");
            }
            for (scope, (binding, visible_in)) in bound.remove(word).unwrap_or_default() {
                let _ = write!(writer.outline.text, "{word} in {scope} for {visible_in}: ");
                if let &Binding::Def(_, Def::Item(item)) = binding {
                    writer.item(item, false);
                    continue;
                }
                let _ = writeln!(writer.outline.text, "{binding:?}");
                if let Binding::Import(path) = binding {
                    writer.pending.extend(path.iter().map(String::as_str));
                }
            }
        }
        writer.outline
    }
}
