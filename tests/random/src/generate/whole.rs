//! `parallel` loops that follow the shapes of tensors, where others follow those of tiles.

use tile_compiler::ir::Type;

use super::dimensions::{Count, most_length};
use super::index::Counter;
use super::parallel::{Iteration, Own};
use super::patterns::Pattern;
use super::places::{Kind, Place};
use super::{Generator, WILD, list};

/// No flat index reaches this.
const MOST_FLAT: usize = 1 << 16;

impl Generator {
    pub fn over_tensors(&mut self) {
        let mut each = Iteration::default();
        match self.rng.u8(..15) {
            0..=2 => self.flat(&mut each),
            3..=5 => self.unravelled(&mut each),
            6 | 7 => self.in_order(&mut each),
            8 | 9 => self.few_points(&mut each),
            _ => self.at_own_lengths(&mut each),
        }
        if self.chance(15) {
            let (key, (ty, bound)) = (each.reads[0].clone().cast(Type::U8), self.lane_type());
            let entry = self.look_up(&key, ty, bound);
            each.reads.insert(0, entry);
        }
        self.iterate(each);
    }

    /// Starts a loop that gives each block along the first axis `count` flat indices. Gives their name.
    fn flat_index(&mut self, count: usize, each: &mut Iteration) -> String {
        let (i, flat) = (self.name("i"), self.name("g"));
        each.head = format!("for [{i}] in parallel([{count}])");
        // Without a type, so that shrinking does not make it a constant.
        each.first.push(format!("let {flat} = b0 * {count} + {i};"));
        each.counters.push(Counter::parallel(&i, count));
        each.counters.push(Counter::parallel(&flat, MOST_FLAT));
        flat
    }

    /// Now and then, skips the iterations past `end`, as the bounds of tensors would anyway.
    fn guard(&mut self, index: &str, end: &str, each: &mut Iteration) {
        if self.chance(40) {
            each.first
                .push(format!("if {index} >= {end} {{ continue; }}"));
        }
    }

    fn flat(&mut self, each: &mut Iteration) {
        let count = (self.side() * self.side()).min(self.most_elements / 2);
        let end = self.dimension(count, Count::Blocks(0));
        let flat = self.flat_index(count, each);
        self.guard(&flat, &end, each);
        let (ty, bound) = self.lane_type();
        // One tensor has to give `end` its value.
        let first = self.whole(Kind::Input, ty, std::slice::from_ref(&end), 0..0, bound);
        for is_written in [true, false, false].into_iter().take(self.rng.usize(2..=3)) {
            let Pattern { shape, members } = self.along(&flat, count, Some(&end), is_written);
            let mut dimensions: Vec<String> = shape.iter().map(usize::to_string).collect();
            if shape[0] == count {
                dimensions[0] = end.clone();
            } else if !members[0][0].contains('%') {
                dimensions[0] = self.dimension(shape[0], Count::Blocks(0));
            }
            if is_written {
                let place = self.whole_output(ty, &dimensions, 1);
                let own = |index| Own {
                    place: place.clone(),
                    index,
                };
                each.owned.extend(members.into_iter().map(own));
            } else {
                let place = self.whole(Kind::Input, ty, &dimensions, 0..0, bound);
                each.reads
                    .extend(members.iter().map(|index| place.term(index)));
            }
        }
        each.reads.push(first.term(&[flat]));
    }

    /// Names and lengths for the axes of a tensor. The last is often short and constant.
    fn axes(&mut self, first: Count, each: &mut Iteration) -> (Vec<String>, Vec<String>, usize) {
        let mut sides = self.shape();
        if sides.len() == 1 || self.chance(40) {
            sides.push(self.pick(&[2, 3, 3, 4, 5]));
        }
        while sides.iter().product::<usize>() > self.most_elements {
            let longest = sides.iter_mut().max().expect("a shape has an axis");
            *longest = longest.div_ceil(2);
        }
        let (mut names, mut dimensions) = (Vec::new(), Vec::new());
        for (axis, &side) in sides.iter().enumerate() {
            let (dimension, end) = match axis {
                0 => (self.dimension(side, first), MOST_FLAT),
                _ if self.chance(if side < 6 { 75 } else { 20 }) => (side.to_string(), side),
                _ => (self.dimension(side, Count::NotEmpty), most_length(side)),
            };
            names.push(self.name("i"));
            each.counters.push(Counter::parallel(&names[axis], end));
            dimensions.push(dimension);
        }
        (names, dimensions, sides.iter().product())
    }

    fn unravelled(&mut self, each: &mut Iteration) {
        let (names, dimensions, elements) = self.axes(Count::Blocks(0), each);
        let count = self.pick(&[elements, elements.next_power_of_two()]);
        let flat = self.flat_index(count, each);
        let (index, shape) = (list(&names), list(&dimensions));
        each.first
            .push(format!("let [{index}] = unravel({flat}, [{shape}]);"));
        self.guard(&names[0], &dimensions[0], each);
        self.at_own_index(&names, &dimensions, 1, each);
    }

    fn at_own_lengths(&mut self, each: &mut Iteration) {
        let (names, dimensions, _) = self.axes(Count::NotEmpty, each);
        each.head = format!(
            "for [{}] in parallel([{}])",
            list(&names),
            list(&dimensions)
        );
        self.at_own_index(&names, &dimensions, 0, each);
    }

    /// A walk through rows of a length that is not known, in the order of memory.
    fn in_order(&mut self, each: &mut Iteration) {
        let (rows, side) = (self.side().min(32), self.pick(&[1, 2, 3, 3, 7, 20]));
        let (width, column) = (self.dimension(side, Count::NotEmpty), self.name("i"));
        let (i, row, is_blocked) = (self.name("i"), self.name("g"), self.chance(50));
        let height = self.dimension(
            rows,
            if is_blocked {
                Count::Blocks(0)
            } else {
                Count::NotEmpty
            },
        );
        let (extent, first) = match is_blocked {
            true => (rows.to_string(), format!("b0 * {rows} + ")),
            false => (height.clone(), String::new()),
        };
        each.head = format!("for [{i}, {column}] in parallel([{extent}, {width}])");
        each.first.push(format!("let {row} = {first}{i};"));
        self.guard(&row, &height, each);
        let (ty, bound) = self.lane_type();
        let (index, shape) = (vec![row, column], [height, width]);
        for _ in 0..self.rng.u8(1..=2) {
            let place = self.whole(Kind::Input, ty, &shape, 0..0, bound);
            each.reads.push(place.term(&index));
        }
        let place = self.whole_output(ty, &shape, usize::from(is_blocked));
        each.owned.push(Own { place, index });
    }

    /// So little work that blocks run side by side.
    fn few_points(&mut self, each: &mut Iteration) {
        let (i, count) = (self.name("i"), self.pick(&[1, 1, 2, 3]));
        each.head = format!("for [{i}] in parallel([{count}])");
        each.counters.push(Counter::parallel(&i, count));
        let ((ty, bound), shape, index) = (self.lane_type(), [count.to_string()], vec![i]);
        let place = self.whole(Kind::Input, ty, &shape, 0..self.grid_rank, bound);
        each.reads.push(place.term(&index));
        let place = self.whole_output(ty, &shape, 0);
        each.owned.push(Own { place, index });
    }

    /// Makes an iteration write its own element of a tensor, and read at and around the same index.
    fn at_own_index(
        &mut self,
        names: &[String],
        dimensions: &[String],
        first_block_axis: usize,
        each: &mut Iteration,
    ) {
        let (ty, bound) = self.lane_type();
        let place = self.whole_output(ty, dimensions, first_block_axis);
        let index = names.to_vec();
        each.owned.push(Own { place, index });
        for _ in 0..self.rng.u8(1..=3) {
            let (mut index, mut shape) = (names.to_vec(), dimensions.to_vec());
            let axis = self.rng.usize(..index.len());
            let (at, length) = (&names[axis], &dimensions[axis]);
            match self.rng.u8(..14) {
                8 => index[axis] = format!("{at}.saturating_sub({})", self.rng.u8(1..4)),
                9 => index[axis] = format!("({at} + {}) % {length}", self.rng.u8(1..40)),
                0 => index[axis] = format!("{at} + 1"),
                1 => index[axis] = format!("{at}.wrapping_sub(1)"),
                2 => index[axis] = format!("usize::wrapping_sub({length} - 1, {at})"),
                3 => index[axis] = format!("{at} / 2"),
                4 | 5 => (index, shape) = (vec![at.clone()], vec![length.clone()]),
                6 | 7 => {
                    index.rotate_right(1);
                    shape.rotate_right(1);
                }
                _ => {}
            }
            let place = self.whole(Kind::Input, ty, &shape, 0..0, bound);
            each.reads.push(place.term(&index));
        }
    }

    /// An output with a leading axis for each axis of the grid that the loop's index does not follow.
    fn whole_output(&mut self, ty: Type, dimensions: &[String], first_block_axis: usize) -> Place {
        let other = self.element_type();
        let (ty, blocks) = (
            self.pick(&[ty, ty, other]),
            first_block_axis..self.grid_rank,
        );
        self.whole(Kind::Output, ty, dimensions, blocks, WILD)
    }
}
