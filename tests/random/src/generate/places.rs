//! Tiles, and the parts of tensors that a block works on.

use std::ops::Range;

use tile_compiler::ir::Type;

use super::dimensions::Count;
use super::{Generator, SMALL, SUM, TOTAL, Theme, WILD, list};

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
    /// In a slab, which is all this block's own: the axis along which the box may start anywhere.
    pub slides: Option<usize>,
    /// In a tensor: the box's first element, and the tensor's axis for each of the box's.
    origin: Vec<String>,
    axes: Vec<usize>,
}

impl Place {
    pub fn element(&self, index: &[String]) -> String {
        format!("{}[{}]", self.name, self.coordinates(index))
    }

    /// The same box, moved along one of its axes.
    pub fn starting_at(&self, axis: usize, start: String) -> Self {
        let mut moved = self.clone();
        moved.origin[self.axes[axis]] = start;
        moved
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
        } else if rank > 1 && self.theme == Theme::Lanes && self.chance(15) {
            shape[rank - 1] = self.pick(&[2, 3, 3, 4]);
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
            slides: None,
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
        // A short last axis is most often all of the tensor's, as a pixel's channels are.
        let keeps_last = shape.len() > 1 && shape[shape.len() - 1] <= 4 && self.chance(80);
        for (count, counter) in counters {
            let free: Vec<usize> = (0..layout.len())
                .filter(|&at| layout[at].1 == Count::One)
                .filter(|&at| !(keeps_last && layout[at].0 == Some(shape.len() - 1)))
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
            dimensions.push(match keeps_last && axis == Some(shape.len() - 1) {
                true => side.to_string(),
                false => self.dimension(side, count),
            });
            let start = match (count, side) {
                (Count::One, _) => "0".to_owned(),
                (_, 1) => counter,
                _ => format!("{counter} * {side}"),
            };
            origin.push(self.displaced(start, kind));
        }
        let place = Place {
            shape: shape.to_vec(),
            origin,
            axes,
            ..self.whole(kind, ty, &dimensions, 0..0, bound)
        };
        if kind != Kind::Atomic {
            self.scope.places.push(place.clone());
        }
        place
    }

    /// All of a new tensor, but for a leading axis for each of these axes of the grid. Its shape is
    /// not known, so it is not put in scope.
    pub fn whole(
        &mut self,
        kind: Kind,
        ty: Type,
        dimensions: &[String],
        blocks: Range<usize>,
        bound: f64,
    ) -> Place {
        let name = self.name(match kind {
            _ if bound == WILD => "w",
            Kind::Input => "x",
            _ => "y",
        });
        let leading = blocks.clone();
        let leading: Vec<String> = leading
            .map(|axis| self.dimension(1, Count::Blocks(axis)))
            .collect();
        let borrow = if kind == Kind::Input { "&" } else { "&mut " };
        self.params.push(format!(
            "#[shape({})] {name}: {borrow}Tensor<{ty}>",
            list(leading.iter().chain(dimensions))
        ));
        let zeros = dimensions.iter().map(|_| "0".to_owned());
        Place {
            name,
            kind,
            ty,
            shape: Vec::new(),
            bound: level(bound),
            slides: None,
            origin: blocks.map(|axis| format!("b{axis}")).chain(zeros).collect(),
            axes: (leading.len()..).take(dimensions.len()).collect(),
        }
    }

    /// The first box of a new slab: a part of a tensor that is this block's, wherever the box starts.
    pub fn slab(&mut self, shape: &[usize], ty: Type, bound: f64) -> Place {
        let slides = self.rng.usize(..shape.len());
        let dimension = |(axis, &side)| match axis == slides {
            true => self.dimension(side, Count::Steps),
            false => self.dimension(side, Count::One),
        };
        let dimensions: Vec<String> = shape.iter().enumerate().map(dimension).collect();
        let slab = Place {
            shape: shape.to_vec(),
            slides: Some(slides),
            ..self.whole(Kind::Output, ty, &dimensions, 0..self.grid_rank, bound)
        };
        self.slabs.push(slab.clone());
        slab
    }

    /// Now and then, `start` moved a little: back for a halo, or, unless blocks must stay apart, by data.
    fn displaced(&mut self, start: String, kind: Kind) -> String {
        let by = self.pick(&[1, 2, 3, 4, 8, 16]);
        let follows = !(self.scope.indices.is_empty() && self.scope.offsets.is_empty());
        match self.rng.u8(..if self.is_tuned { 200 } else { 50 }) {
            _ if follows && kind != Kind::Output && self.chance(25) => {
                let (name, offset) = (self.name("o"), self.offset());
                self.line(format!("let {name}: usize = {offset};"));
                format!("{start} + {name}")
            }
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
}
