//! The body of a block, and its loops.

use tile_compiler::ir::Type;

use super::dimensions::Count;
use super::index::Counter;
use super::parallel::Own;
use super::places::Kind;
use super::{Generator, SMALL, SUM, Theme, WILD, list};

/// No loop runs more often.
const MOST_STEPS: usize = 24;

impl Generator {
    pub fn body(&mut self) {
        let shape = self.shape();
        match self.rng.u8(..10) {
            kind if kind < 2 || kind < 8 && self.is_tuned => self.repeat(true, Self::products),
            _ if self.theme == Theme::Steps => self.repeat(true, Self::statements),
            2 => self.gemm(),
            _ if self.theme == Theme::Lanes => self.statement(),
            _ => drop(self.loaded(None, &shape, SMALL, 50)),
        }
        let more: &[u8] = match self.theme {
            Theme::Mixed if self.is_tuned => &[0, 0, 1, 1, 2, 3],
            Theme::Mixed => &[1, 1, 2, 2, 3, 4],
            Theme::Steps | Theme::Lanes => &[0, 0, 0, 1, 1, 2],
        };
        for _ in 0..self.pick(more) {
            self.statement();
        }
        // Tiles left out here may be dead, which is worth testing too.
        for (age, tile) in self.tiles(|_| true).iter().rev().enumerate() {
            if age == 0
                || self.chance(if tile.bound > SMALL {
                    85
                } else if self.is_tuned {
                    5
                } else {
                    30
                })
            {
                self.save(tile);
            }
        }
    }

    /// The body of a main loop: a product, and sometimes what attention does with one.
    fn products(&mut self) {
        if self.theme == Theme::Steps && self.chance(50) {
            let shape = self.shape();
            self.indices(&shape);
        }
        self.gemm();
        if self.theme == Theme::Steps && self.chance(50) {
            return self.statements();
        }
        if self.chance(45) {
            let steps: [fn(&mut Self); 3] = [Self::mask, Self::reduce, Self::gemm];
            for step in steps {
                if self.chance(70) {
                    step(self);
                }
            }
        }
    }

    /// Overwrites the part of a tile that lies past an edge or a diagonal.
    fn mask(&mut self) {
        let tile = self.some_tile();
        let index: Vec<String> = tile.shape.iter().map(|_| self.name("i")).collect();
        let steps = self
            .scope
            .counters
            .iter()
            .map(|counter| counter.name.clone());
        let steps: Vec<String> = steps.chain(["b0".to_owned()]).collect();
        let mut position = || {
            let axis = self.rng.usize(..index.len());
            format!(
                "{} * {} + {}",
                self.pick(&steps),
                tile.shape[axis],
                index[axis]
            )
        };
        let (at, diagonal) = (position(), position());
        let edge = self.any_dimension().unwrap_or("40".to_owned());
        let hidden = match self.rng.u8(..4) {
            0 => format!("{at} >= {edge}"),
            1 => format!("{at} < {edge}"),
            2 => format!("{at} > {diagonal}"),
            _ => format!(
                "{at} >= {edge} || ({} && {at} > {diagonal})",
                self.scalar().cast(Type::Bool).text
            ),
        };
        let (element, filler) = (tile.element(&index), self.literal(tile.ty).text);
        let head = format!("for [{}] in parallel({:?})", list(&index), tile.shape);
        self.nest(head, |this| {
            this.line(format!(
                "{element} = if {hidden} {{ {filler} }} else {{ {element} }};"
            ))
        });
    }

    fn statements(&mut self) {
        let outer = self.scope.places.len();
        for _ in 0..self.pick(&[1, 1, 1, 2, 2, 3]) {
            self.statement();
        }
        let local = self.scope.places[outer..]
            .iter()
            .filter(|place| place.kind == Kind::Tile);
        local
            .cloned()
            .collect::<Vec<_>>()
            .iter()
            .for_each(|tile| self.save(tile));
    }

    fn statement(&mut self) {
        if self.oddly(25) {
            return self.pick(&[Self::fetches, Self::parts])(self);
        }
        let nests = self.depth < 4;
        let theme = match self.rng.u8(..20) {
            0 => Theme::Steps,
            1 => Theme::Lanes,
            2..=4 => Theme::Mixed,
            _ => self.theme,
        };
        match (theme, self.rng.u8(..20)) {
            _ if self.oddly(if self.depth > 2 { 20 } else { 6 }) => self.move_tiles(),
            _ if self.oddly(7) => self.algorithm(),
            (Theme::Steps, 0 | 1) | (Theme::Lanes, 0) if nests => {
                self.repeat(true, Self::statements)
            }
            (Theme::Steps, 2 | 3) if nests => self.branch(Self::statements),
            (Theme::Steps, _) => self.step_statement(),
            (Theme::Lanes, ..12) => self.lanes(),
            (Theme::Lanes, _) => self.over_tensors(),
            (Theme::Mixed, _) => self.mixed_statement(nests),
        }
    }

    fn mixed_statement(&mut self, nests: bool) {
        let tile = self.some_tile();
        match self.rng.u8(..40) {
            _ if self.keeps_signs && self.chance(10) => self.reduce(),
            0..=4 if nests => self.repeat(true, Self::statements),
            5..=7 if nests => self.branch(Self::statements),
            8 if self.scope.exits.1 => self.exit(),
            8 if self.depth == 2 && self.chance(50) => {
                self.save(&tile);
                self.exit();
            }
            9..=12 => self.gemm(),
            13..=16 => self.reduce(),
            17 | 18 => self.cumsum(),
            19..=21 => self.copy_between_tiles(),
            22 | 23 => self.load(&tile),
            24 => self.save(&tile),
            25 | 26 => self.accumulate(),
            27 => {
                let value = self.bind(tile.ty, tile.bound.min(SMALL));
                self.line(format!("fill(&mut {}, {value});", tile.name));
            }
            28 | 29 => self.once_per_block(),
            30 | 31 => {
                let output = self.output(&tile.shape, tile.ty, tile.bound);
                self.parallel(&output);
            }
            32..=34 => {
                let (ty, bound) = (self.element_type(), self.pick(&[SMALL, SUM, WILD]));
                let fresh = self.declare(ty, &tile.shape, bound, 70);
                self.parallel(&fresh);
            }
            35 => self.mask(),
            36 => self.pick(&[
                Self::scaled_extremes,
                Self::running_totals,
                Self::flat_steps,
                Self::ragged_steps,
            ])(self),
            _ => self.parallel(&tile),
        }
    }

    /// Scalar statements outside `parallel`, which every thread must not repeat.
    fn once_per_block(&mut self) {
        let places = self.places(|place| place.kind != Kind::Input);
        let place = self.pick(&places);
        let mut index = Vec::new();
        for &length in &place.shape {
            let (name, at) = (self.name("o"), self.irregular(length, false));
            self.line(format!("let {name}: usize = {at};"));
            index.push(name);
        }
        let own = [Own { place, index }];
        self.scalar_statement(&own);
        self.store(&own[0]);
        if self.chance(30) {
            let (ty, shape) = (self.atomic_type(), [self.side()]);
            let place = self.tensor(Kind::Atomic, ty, &shape, SMALL);
            let index = self.index(&place);
            self.atomic(
                &place,
                &index,
                if ty.is_narrow_float() { "max" } else { "add" },
            );
        }
    }

    /// A loop, which may be pipelined if it is the `whole_block`'s.
    pub fn repeat(&mut self, whole_block: bool, body: impl FnOnce(&mut Self)) {
        let name = self.name("k");
        let counter = Counter {
            name: name.clone(),
            end: MOST_STEPS,
            is_parallel: false,
            is_step: whole_block,
        };
        let is_themed = whole_block && self.theme == Theme::Steps;
        let is_while = self.oddly(if is_themed && !self.is_tuned { 60 } else { 10 });
        let carries = whole_block && self.chance(if is_themed { 70 } else { 8 });
        let offset = carries.then(|| self.carry());
        let advances_first = self.chance(20);
        let turn = self.name("c");
        if is_while {
            self.line(format!("let mut {turn} = 0usize;"));
        }
        let (head, counted) = (self.lines.len(), self.rng.u8(..10));
        let end = match counted {
            0 | 1 => Some(self.computed_index(5)),
            _ if whole_block && counted > 3 => None,
            _ => Some(format!("{}usize", self.rng.u8(..6))),
        };
        self.nest("", |this| {
            if is_while {
                this.line(format!("let {name} = {{ {turn} += 1; {turn} - 1 }};"));
            }
            this.scope.counters.push(counter);
            this.scope.loops += 1;
            this.scope.exits = (true, true);
            let advance = |this: &mut Self, now: bool| match &offset {
                Some(offset) if now => this.advance(offset),
                _ => {}
            };
            advance(this, advances_first);
            body(this);
            advance(this, !advances_first);
        });
        // The body has now made the dimension that the steps run along, if it wanted one.
        let end = end.unwrap_or_else(|| self.count(Count::Steps));
        let range = match self.rng.u8(..if self.is_tuned { 48 } else { 16 }) {
            0 => format!("1..{end}"),
            1 => format!("(0..{end}).rev()"),
            2 => format!("(0..{end}).step_by(2)"),
            3 => format!("0..={end}"),
            _ => self.steps_below(&end),
        };
        let text = match self.pick(&[1, 2, 2, 2, 3, 3, 4, 4]) {
            _ if is_while => format!("while {turn} < {end}"),
            stages if whole_block && !self.oddly(25) => {
                format!("for {name} in pipelined({range}, {stages})")
            }
            _ => format!("for {name} in {range}"),
        };
        self.lines[head] = format!("{}{text} {{", "    ".repeat(self.depth));
    }
}
