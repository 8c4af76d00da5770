//! Tiles, and the parts of tensors that a block works on.

use tile_compiler::ir::Type;

use super::{Generator, SMALL, SUM, TOTAL, WILD, list};

/// How many tiles lie along a dimension.
#[derive(Clone, Copy, PartialEq)]
pub enum Count {
    One,
    Blocks(usize),
    Steps,
}

/// A tensor's dimension: about `side` elements for each of `count`.
#[derive(Clone)]
pub struct Dimension {
    name: String,
    side: usize,
    count: Count,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Tile,
    Input,
    /// This block's own part of a tensor.
    Output,
    /// A part of a tensor that other blocks update too.
    Atomic,
}

/// A box of elements.
#[derive(Clone)]
pub struct Place {
    pub name: String,
    pub kind: Kind,
    pub ty: Type,
    pub shape: Vec<usize>,
    pub bound: f64,
    /// In a tensor: the box's first element, and the tensor's axis for each of the box's.
    origin: Vec<String>,
    axes: Vec<usize>,
}

impl Place {
    pub fn element(&self, index: &[String]) -> String {
        format!("{}[{}]", self.name, self.coordinates(index))
    }

    pub fn coordinates(&self, index: &[String]) -> String {
        let mut at = self.origin.clone();
        for (&axis, offset) in self.axes.iter().zip(index) {
            at[axis] = if at[axis] == "0" {
                offset.clone()
            } else {
                format!("{} + {offset}", at[axis])
            };
        }
        format!("[{}]", list(at))
    }

    /// The box as the source of a copy, or as its destination.
    pub fn window(&self, mutable: bool) -> String {
        let (name, rank) = (&self.name, self.origin.len());
        if self.kind == Kind::Tile {
            return format!("&{}{name}", if mutable { "mut " } else { "" });
        }
        let window = format!(
            "{name}.at{}([{}])",
            if mutable { "_mut" } else { "" },
            list(&self.origin)
        );
        match self.axes.iter().copied().eq(rank - self.axes.len()..rank) {
            true => window,
            false => format!("{window}.axes({:?})", self.axes),
        }
    }
}

/// The least of the usual bounds that is at least `bound`.
pub fn level(bound: f64) -> f64 {
    [SMALL, SUM, TOTAL]
        .into_iter()
        .find(|&level| bound <= level)
        .unwrap_or(WILD)
}

impl Generator {
    pub fn places(&self, wanted: impl Fn(&Place) -> bool) -> Vec<Place> {
        let all = self.top.0.iter().chain(&self.scope.places);
        all.filter(|place| wanted(place)).cloned().collect()
    }

    pub fn tiles(&self, wanted: impl Fn(&Place) -> bool) -> Vec<Place> {
        self.places(|place| place.kind == Kind::Tile && wanted(place))
    }

    pub fn side(&mut self) -> usize {
        self.sides[self.rng.usize(..3)]
    }

    pub fn shape(&mut self) -> Vec<usize> {
        let rank = self.pick(&[1, 2, 2, 2, 2, 2, 3]);
        let mut shape: Vec<usize> = (0..rank).map(|_| self.side()).collect();
        if rank == 1 && self.chance(30) {
            shape[0] *= self.side();
        }
        while shape.iter().product::<usize>() > self.most_elements {
            let axis = self.rng.usize(..rank);
            shape[axis] = shape[axis].div_ceil(4);
        }
        shape
    }

    /// Declares a tile, which is a fragment with this chance.
    pub fn declare(&mut self, ty: Type, shape: &[usize], bound: f64, fragment: u8) -> Place {
        let name = self.name("t");
        let scope = if self.chance(fragment) {
            "fragment"
        } else {
            "shared"
        };
        let line = format!("let mut {name} = {scope}::<{ty}>({shape:?});");
        let (origin, axes) = (
            vec!["0".to_owned(); shape.len()],
            (0..shape.len()).collect(),
        );
        let tile = Place {
            name,
            kind: Kind::Tile,
            ty,
            shape: shape.to_vec(),
            bound: level(bound),
            origin,
            axes,
        };
        if self.chance(88) {
            self.top.0.push(tile.clone());
            self.top.1.push(line);
        } else {
            self.scope.places.push(tile.clone());
            self.line(line);
        }
        tile
    }

    /// A box of this shape in a new tensor.
    pub fn tensor(&mut self, kind: Kind, ty: Type, shape: &[usize], bound: f64) -> Place {
        // For each axis of the tensor: the box's axis along it, what counts boxes, and its counter.
        let mut layout: Vec<_> = (0..shape.len())
            .map(|axis| (Some(axis), Count::One, String::new()))
            .collect();
        let steps = self.scope.counters.iter().filter(|counter| counter.is_step);
        let steps: Vec<_> = steps
            .map(|counter| (Count::Steps, counter.name.clone()))
            .collect();
        let mut counters: Vec<_> = (0..self.grid_rank)
            .map(|axis| (Count::Blocks(axis), format!("b{axis}")))
            .collect();
        counters.retain(|_| {
            kind == Kind::Output || self.chance(if kind == Kind::Input { 70 } else { 30 })
        });
        counters.splice(
            ..0,
            self.maybe(if kind == Kind::Output { 40 } else { 90 }, &steps),
        );
        for (count, counter) in counters {
            let free: Vec<usize> = (0..layout.len())
                .filter(|&at| layout[at].1 == Count::One)
                .collect();
            match self.maybe(80, &free) {
                Some(at) => (layout[at].1, layout[at].2) = (count, counter),
                None => {
                    let at = if !self.oddly(30) {
                        0
                    } else {
                        self.rng.usize(..=layout.len())
                    };
                    layout.insert(at, (None, count, counter));
                }
            }
        }
        if self.oddly(8) {
            self.rng.shuffle(&mut layout);
        }

        let (mut dimensions, mut origin, mut axes) = (Vec::new(), Vec::new(), vec![0; shape.len()]);
        for (at, (axis, count, counter)) in layout.into_iter().enumerate() {
            let side = axis.map_or(1, |axis| shape[axis]);
            axis.inspect(|&axis| axes[axis] = at);
            dimensions.push(self.dimension(side, count));
            let start = match (count, side) {
                (Count::One, _) => "0".to_owned(),
                (_, 1) => counter,
                _ => format!("{counter} * {side}"),
            };
            origin.push(self.displaced(start, kind));
        }
        let name = self.name(match kind {
            _ if bound == WILD => "w",
            Kind::Input => "x",
            _ => "y",
        });
        let borrow = if kind == Kind::Input { "&" } else { "&mut " };
        self.params.push(format!(
            "#[shape({})] {name}: {borrow}Tensor<{ty}>",
            list(dimensions)
        ));
        let place = Place {
            name,
            kind,
            ty,
            shape: shape.to_vec(),
            bound: level(bound),
            origin,
            axes,
        };
        if kind != Kind::Atomic {
            self.scope.places.push(place.clone());
        }
        place
    }

    /// Now and then, `start` moved a little: back for a halo, or, unless blocks must stay apart, by data.
    fn displaced(&mut self, start: String, kind: Kind) -> String {
        let by = self.pick(&[1, 2, 3, 4, 8, 16]);
        match self.rng.u8(..if self.is_tuned { 200 } else { 50 }) {
            0 | 1 => format!("usize::wrapping_sub({start}, {by})"),
            2 | 3 => format!("{start} + {by}"),
            4..=6 if kind != Kind::Output => {
                let (name, offset) = (self.name("o"), self.computed_index(5));
                self.line(format!("let {name}: usize = {offset};"));
                format!("{start} + {name} * {by}")
            }
            _ => start,
        }
    }

    fn dimension(&mut self, side: usize, count: Count) -> String {
        if count == Count::One && self.chance(60) {
            return side.to_string();
        }
        let alike = self
            .dimensions
            .iter()
            .filter(|other| (other.side, other.count) == (side, count));
        let alike: Vec<String> = alike.map(|other| other.name.clone()).collect();
        self.maybe(85, &alike).unwrap_or_else(|| {
            let name = self.name("n");
            self.dimensions.push(Dimension {
                name: name.clone(),
                side,
                count,
            });
            name
        })
    }

    /// The number of blocks along an axis, or of steps, from a dimension that it runs along.
    pub fn count(&mut self, count: Count) -> String {
        match self
            .dimensions
            .iter()
            .find(|dimension| dimension.count == count)
        {
            Some(Dimension { name, side: 1, .. }) => name.clone(),
            Some(Dimension { name, side, .. }) => format!("{name}.div_ceil({side})"),
            None => format!("{}usize", self.rng.u8(..5)),
        }
    }

    pub fn any_dimension(&mut self) -> Option<String> {
        let names: Vec<String> = self
            .dimensions
            .iter()
            .map(|dimension| dimension.name.clone())
            .collect();
        self.maybe(100, &names)
    }

    /// A value for each dimension: `whole` tiles, or else ragged ones.
    pub fn sizes(&mut self, whole: bool) -> Vec<(String, usize)> {
        let most = [4, 3, 2][self.grid_rank - 1];
        let blocks = [(); 3].map(|()| self.rng.usize(1..=most));
        let steps = self.pick(&[0, 1, 2, 3, 3, 4, 5, 5, 6]);
        let grain = self.pick(if self.is_tuned {
            &[8, 16]
        } else {
            &[1, 4, 8, 16, 16]
        });
        let size = |Dimension { name, side, count }| {
            let full = side
                * match count {
                    Count::One => 1,
                    Count::Blocks(axis) => blocks[axis],
                    Count::Steps => steps,
                };
            let size = match self.rng.u8(..20) {
                _ if whole => full,
                0..=3 => full,
                4..=6 => full + 1,
                7..=9 if side > 1 => full.saturating_sub(1),
                10 if count == Count::One => 0,
                _ => full.saturating_sub(self.rng.usize(..side)),
            };
            (
                name,
                if side < grain {
                    size
                } else {
                    size.next_multiple_of(grain)
                },
            )
        };
        Vec::clone(&self.dimensions).into_iter().map(size).collect()
    }
}
