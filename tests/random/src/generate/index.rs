//! Indices that are sure to be in range.

use tile_compiler::ir::Type;

use super::Generator;
use super::places::{Kind, Place};

/// A `usize` that a loop counts with.
#[derive(Clone)]
pub struct Counter {
    pub name: String,
    /// What it stays below.
    pub end: usize,
    pub is_parallel: bool,
    /// Whether it is the same across the block, and so can choose a tile of a tensor.
    pub is_step: bool,
}

impl Counter {
    pub fn parallel(name: &str, end: usize) -> Self {
        Self {
            name: name.to_owned(),
            end,
            is_parallel: true,
            is_step: false,
        }
    }
}

impl Generator {
    /// An element of `place` to read, most often the one that the enclosing `parallel` suggests.
    pub fn index(&mut self, place: &Place) -> Vec<String> {
        let mut unused = self.scope.counters.clone();
        unused.retain(|counter| counter.is_parallel);
        if self.chance(10) {
            unused.reverse();
        }
        let mut index = Vec::new();
        for &length in &place.shape {
            index.push(
                match unused.iter().position(|counter| counter.end == length) {
                    Some(at) if self.chance(85) => unused.remove(at).name,
                    _ => self.irregular(length, place.kind == Kind::Input),
                },
            );
        }
        index
    }

    /// An index below `length`, unless it `may_stray`.
    pub fn irregular(&mut self, length: usize, may_stray: bool) -> String {
        let constant = self.rng.usize(..length);
        let Some(Counter { name, end, .. }) = self.maybe(85, &self.scope.counters.clone()) else {
            return constant.to_string();
        };
        let other = self.pick(&self.scope.counters.clone()).name;
        let factor = self.pick(&[2, 3, 4, 8]);
        match self.rng.u8(..13) {
            12 if end * factor <= length || may_stray => {
                format!("{name} * {factor} + {}", constant % factor)
            }
            0..=2 if end <= length || may_stray => name,
            3 if end <= length => format!("({} - {name})", length - 1),
            4 if end.div_ceil(factor) <= length => format!("{name} / {factor}"),
            5 if end <= length && length.is_power_of_two() => format!("({name} ^ {constant})"),
            6 => format!("({name} + {constant}).min({})", length - 1),
            7 if may_stray => format!("{name}.wrapping_sub({factor})"),
            7 | 8 => format!("({name} * {factor} + {other}) % {length}"),
            9 | 10 => self.computed_index(length + usize::from(may_stray)),
            _ => format!("({name} + {constant}) % {length}"),
        }
    }

    /// An index below `length` that comes from data.
    pub fn computed_index(&mut self, length: usize) -> String {
        let mut tables = self.scope.indices.clone();
        tables.retain(|table| !self.scope.written.contains(&table.name));
        if let Some(table) = self.maybe(60, &tables) {
            return format!("({} as usize % {length})", self.element_of(&table).text);
        }
        if let Some(offset) = self.maybe(20, &self.scope.offsets.clone()) {
            return format!("({offset} % {length})");
        }
        if self.rng.bool() {
            let term = self.leaf(Type::U32);
            return format!("({} as usize % {length})", term.text);
        }
        let (name, counters) = (self.name("x"), self.scope.counters.clone());
        let at = self
            .maybe(90, &counters)
            .map_or("b0".to_owned(), |counter| counter.name);
        self.params
            .push(format!("#[shape(40)] {name}: &Tensor<u32>"));
        match length {
            ..=8 => format!("({name}[[{at}]] as usize % {length})"),
            _ => format!("{name}[[{at}]] as usize"),
        }
    }
}
