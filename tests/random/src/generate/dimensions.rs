//! Tensors' dimensions, and the lengths that launches give them.

use super::Generator;

/// The most that a length is rounded up to a multiple of.
const MOST_GRAIN: usize = 16;

/// How many tiles lie along a dimension.
#[derive(Clone, Copy, PartialEq)]
pub enum Count {
    One,
    /// One, of which some is always there, so that its length can be a divisor.
    NotEmpty,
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

/// How a launch's lengths meet the tiles.
#[derive(Clone, Copy, PartialEq)]
pub enum Fit {
    Whole,
    Ragged,
    /// Ragged, with whole blocks before those at the edges.
    Edged,
    /// Whole, but that tiles with this many rows have only a few inside.
    Thin(usize),
}

/// The longest that a dimension with one tile along it can be.
pub fn most_length(side: usize) -> usize {
    side + MOST_GRAIN
}

impl Generator {
    pub fn dimension(&mut self, side: usize, count: Count) -> String {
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

    /// A value for each dimension.
    pub fn sizes(&mut self, fit: Fit) -> Vec<(String, usize)> {
        let most = [4, 3, 2][self.grid_rank - 1];
        let counts = match fit {
            Fit::Edged => 2..=most,
            Fit::Thin(_) => 1..=1 + usize::from(self.chance(30)),
            Fit::Whole | Fit::Ragged => 1..=most - 1,
        };
        let blocks = [(); 3].map(|()| self.rng.usize(counts.clone()));
        let steps = match fit {
            Fit::Whole => self.rng.usize(2..=5),
            _ => self.pick(&[0, 1, 1, 2, 3, 4, 5, 6]),
        };
        let few = self.pick(&[1, 1, 1, 2, 3, 4, 5]);
        let grain = self.pick(if self.is_tuned {
            &[8, MOST_GRAIN]
        } else {
            &[1, 4, 8, MOST_GRAIN, MOST_GRAIN]
        });
        let size = |Dimension { name, side, count }| {
            let full = side
                * match count {
                    Count::One | Count::NotEmpty => 1,
                    Count::Blocks(axis) => blocks[axis],
                    Count::Steps => steps,
                };
            let size = match (fit, self.rng.u8(..20)) {
                (Fit::Thin(rows), 2..) if side == rows && count != Count::Steps => {
                    return (name, full - side + few.min(side));
                }
                (Fit::Whole | Fit::Thin(_), _) | (_, 0..=3) => full,
                (_, 4..=6) => full + 1,
                (_, 7..=9) if side > 1 => full.saturating_sub(1),
                (_, 10) if count == Count::One => 0,
                _ => full.saturating_sub(self.rng.usize(..side)),
            };
            let grain = if side < grain { 1 } else { grain };
            (name, size.next_multiple_of(grain))
        };
        Vec::clone(&self.dimensions).into_iter().map(size).collect()
    }
}
