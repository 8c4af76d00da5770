//! What makes a loop's steps depend on one another: indices in memory that the loop writes, carried
//! offsets, and windows that overlap.

use tile_compiler::ir::Type;

use super::places::{Kind, Place};
use super::{Generator, SMALL, SUM, Theme, WILD, list};

impl Generator {
    /// One pipelined loop over two or three axes of run-time length, whose steps gather the same rows.
    pub fn flat_steps(&mut self) {
        let shape = [self.side().min(16), self.side().min(16)];
        let sides = [4, 3, 9, 3 * shape[1]].map(|it| it.to_string());
        let x = self.whole(Kind::Input, Type::I32, &sides, 0..0, SMALL).name;
        let order = self
            .whole(Kind::Input, Type::U32, &[shape[0].to_string()], 0..0, SMALL)
            .name;
        let [tile, sums] = [(SMALL, 30), (WILD, 70)]
            .map(|(bound, fragment)| self.declare(Type::I32, &shape, bound, fragment).name);
        let [first, middle, inner] = [6, 3, 3].map(|end| self.computed_index(end));
        let (each, stages) = (
            format!("for [i, j] in parallel({shape:?})"),
            self.rng.u8(1..4),
        );
        self.line(format!(
            "{{ let sides = [4, {middle} + 1, {inner} + 1]; for step in pipelined({first}..4 * sides[1] * sides[2], {stages}) {{ \
            let [p, q, r] = unravel(step, sides); {each} {{ {tile}[[i, j]] = {x}[[p, q, {order}[[i]] as usize, r * {} + j]]; }} \
            {each} {{ {sums}[[i, j]] = {sums}[[i, j]].wrapping_mul(3).wrapping_add({tile}[[i, j]]); }} }} }}",
            shape[1]
        ));
    }

    /// A pipelined loop whose steps work out at length how many rows to take, and use that number again.
    pub fn ragged_steps(&mut self) {
        let shape @ [rows, columns] = [self.side().min(16), self.side().min(16)];
        let sides = [6, rows, columns].map(|it| it.to_string());
        let x = self.whole(Kind::Input, Type::I32, &sides, 0..0, SMALL).name;
        let [tile, sums] = [(SMALL, 30), (WILD, 70)]
            .map(|(bound, fragment)| self.declare(Type::I32, &shape, bound, fragment).name);
        let [first, end, seed] = [3, 9, 5].map(|end| self.computed_index(end));
        let mut count = format!("(step ^ {seed})");
        for _ in 0..self.rng.u8(1..8) {
            let (factor, term, modulus) = (self.rng.u8(2..9), self.rng.u8(..9), self.rng.u8(5..40));
            count = format!("(({count} * {factor} + {term}) % {modulus})");
        }
        let stages = self.rng.u8(2..5);
        self.line(format!(
            "for step in pipelined({first}..{end}, {stages}) {{ let count = {count}.min({rows}); \
            copy({x}.at([step, 0, 0]).limit([count, {columns}]), &mut {tile}); for [i, j] in parallel({shape:?}) {{ \
            {sums}[[i, j]] = {sums}[[i, j]].wrapping_mul(3).wrapping_add({tile}[[i, j]] + count as i32); }} }}"
        ));
    }

    pub fn step_statement(&mut self) {
        let shape = self.shape();
        match self.rng.u8(..12) {
            0..=2 => {
                let ty = self.element_type();
                let source = self.tensor(Kind::Input, ty, &shape, SMALL);
                let to = match self.chance(60) {
                    true => self.output(&shape, ty, SMALL),
                    false => self.passing(ty, &shape, 30),
                };
                self.gather(&source, &to);
            }
            // Origins, conditions and loop bounds all look for indices in scope.
            3 | 4 => {
                self.indices(&shape[..1]);
                self.stream(&shape);
            }
            5 => {
                self.indices(&shape[..1]);
                self.branch(|this| {
                    let tile = this.stream(&shape);
                    this.save(&tile);
                });
            }
            6 | 7 => drop(self.stream(&shape)),
            8 | 9 => {
                let (ty, bound) = (self.element_type(), self.pick(&[SMALL, SUM]));
                let window = self.sliding(&shape, ty, bound);
                self.parallel(&window);
            }
            _ => self.read_back(&shape),
        }
    }

    /// Brings a tile in, which is saved when its block of code ends.
    fn stream(&mut self, shape: &[usize]) -> Place {
        let ty = self.element_type();
        let tile = self.passing(ty, shape, 30);
        self.load(&tile);
        tile
    }

    /// Reads a window of a tensor that other steps write, and writes another.
    fn read_back(&mut self, shape: &[usize]) {
        let from = self.maybe(60, &self.slabs.clone()).unwrap_or_else(|| {
            let ty = self.element_type();
            self.slab(shape, ty, SMALL)
        });
        let from = self.slid(&from);
        let tile = self.declare(from.ty, &from.shape, from.bound, 40);
        let (source, staged) = (from.window(false), tile.window(true));
        self.line(format!("copy({source}, {staged});"));
        if self.chance(60) {
            self.parallel(&tile);
        }
        let to = self.slid(&from);
        self.line(format!(
            "copy({}, {});",
            tile.window(false),
            to.window(true)
        ));
    }

    /// A tile that nothing outside this block of code uses, so that it can become a ring of buffers.
    fn passing(&mut self, ty: Type, shape: &[usize], fragment: u8) -> Place {
        let tile = self.declare(ty, shape, SMALL, fragment);
        let at_top = self.top.0.pop_if(|last| last.name == tile.name);
        self.scope.places.extend(at_top);
        tile
    }

    /// Small indices, most often ones that this step has just brought or written.
    pub fn indices(&mut self, shape: &[usize]) -> Place {
        use Type::*;
        let ty = self.pick(&[U32, U32, U32, U32, U64, U16, U8]);
        let place = match self
            .rng
            .u8(..if self.theme == Theme::Steps { 10 } else { 20 })
        {
            0..=5 => {
                let tile = self.passing(ty, shape, 15);
                self.load(&tile);
                // Saving it would often bring a barrier, which hides the want of others.
                if self.chance(70) {
                    self.scope.places.retain(|other| other.name != tile.name);
                }
                tile
            }
            // Each step makes its indices from those of the last.
            6 => {
                let tile = self.declare(ty, shape, SMALL, 30);
                self.parallel(&tile);
                tile
            }
            7 | 8 => {
                let written = self.slab(shape, ty, SMALL);
                let written = self.slid(&written);
                self.parallel(&written);
                self.slid(&written)
            }
            _ => self.tensor(Kind::Input, ty, shape, SMALL),
        };
        self.scope.indices.push(place.clone());
        place
    }

    /// Fills `to` from `source`, with the index along one axis taken from memory.
    pub fn gather(&mut self, source: &Place, to: &Place) {
        let names: Vec<String> = to.shape.iter().map(|_| self.name("i")).collect();
        let axis = self.pick(&[0, 0, names.len() - 1]);
        let keys = match self.chance(50) {
            true => axis..axis + 1,
            false => 0..names.len(),
        };
        let table = self.indices(&to.shape[keys.clone()]);
        let mut from = names.clone();
        from[axis] = format!("{} as usize", table.element(&names[keys]));
        let head = format!("for [{}] in parallel({:?})", list(&names), to.shape);
        let line = format!("{} = {}.cast();", to.element(&names), source.element(&from));
        self.nest(head, |this| this.line(line));
    }

    /// A window that can hold values of this type and bound, in a tensor that other windows may overlap.
    pub fn sliding(&mut self, shape: &[usize], ty: Type, bound: f64) -> Place {
        let mut known = self.slabs.clone();
        known.retain(|slab| slab.shape == shape && slab.ty == ty && bound <= slab.bound);
        let slab = self
            .maybe(40, &known)
            .unwrap_or_else(|| self.slab(shape, ty, bound));
        self.slid(&slab)
    }

    /// Another window of the same slab.
    fn slid(&mut self, slab: &Place) -> Place {
        let axis = slab.slides.expect("it is a window of a slab");
        let side = slab.shape[axis];
        let steps = self.scope.counters.iter().filter(|counter| counter.is_step);
        let mut steps: Vec<String> = steps.map(|counter| counter.name.clone()).collect();
        let step = steps.pop().unwrap_or("1usize".to_owned());
        let shift = match self.maybe(20, &steps) {
            Some(outer) => format!("{outer} * {}", self.rng.usize(..=side)),
            None => self.offset(),
        };
        let start = match self.rng.u8(..16) {
            0 | 1 => format!("{step} * {side}"),
            2..=6 => format!("({step} * {side}).wrapping_sub({shift})"),
            7..=9 => format!("{step} * {side} + {shift}"),
            10 => shift,
            11 => format!("{step} * {}", self.rng.usize(..side)),
            12 => format!("{step}.wrapping_sub(1).wrapping_mul({side})"),
            13 => format!("({step} + 1) * {side}"),
            14 => format!("({step} {} 2) * {side}", self.pick(&["/", "%"])),
            _ => format!("3usize.wrapping_sub({step}).wrapping_mul({side})"),
        };
        let name = self.name("o");
        self.line(format!("let {name}: usize = {start};"));
        let window = slab.starting_at(axis, name);
        self.scope.places.push(window.clone());
        window
    }

    /// A distance that the whole block agrees on: a carried one, or else one from memory.
    pub fn offset(&mut self) -> String {
        self.maybe(70, &self.scope.offsets.clone())
            .unwrap_or_else(|| self.distance())
    }

    fn distance(&mut self) -> String {
        let by = self.pick(&[1, 1, 2, 3, 4, 8, 16]);
        format!("{} * {by}", self.computed_index(5))
    }

    /// Declares an offset for the next loop to carry.
    pub fn carry(&mut self) -> String {
        let (name, first) = (self.name("c"), self.pick(&[0, 0, 0, 1, 8]));
        self.line(format!("let mut {name} = {first}usize;"));
        self.scope.offsets.push(name.clone());
        name
    }

    pub fn advance(&mut self, offset: &str) {
        let by = match self.chance(80) {
            true => self.distance(),
            false => self.side().to_string(),
        };
        let line = match self.rng.u8(..6) {
            0 => format!("{offset} = {by};"),
            1 => format!("{offset} = ({offset} + {by}) % 23;"),
            _ => format!("{offset} += {by};"),
        };
        match self.chance(15).then(|| self.condition(0)) {
            Some(condition) => self.nest(format!("if {}", condition.text), |this| this.line(line)),
            None => self.line(line),
        }
    }
}
