//! The regular ways in which a loop's indices can choose elements.

use super::Generator;

/// The shape of some memory, and the elements of it that one iteration touches.
pub struct Pattern {
    pub shape: Vec<usize>,
    pub members: Vec<Vec<String>>,
}

impl Pattern {
    /// Each iteration's own element.
    pub fn plain(names: &[String], extents: &[usize]) -> Self {
        Self {
            shape: extents.to_vec(),
            members: vec![names.to_vec()],
        }
    }

    /// A pattern of one member, with `axis` replaced by the axes of `along`.
    fn with(&self, axis: usize, along: Pattern) -> Self {
        let index = &self.members[0];
        let member = |at: &Vec<String>| [&index[..axis], at, &index[axis + 1..]].concat();
        Self {
            shape: [&self.shape[..axis], &along.shape, &self.shape[axis + 1..]].concat(),
            members: along.members.iter().map(member).collect(),
        }
    }
}

impl Generator {
    /// If the memory `is_written`, no two iterations share an element.
    pub fn pattern(&mut self, names: &[String], extents: &[usize], is_written: bool) -> Pattern {
        let (mut plain, last) = (Pattern::plain(names, extents), names.len() - 1);
        match self.rng.u8(..20) {
            0 | 1 if last > 0 => {
                plain.shape.reverse();
                plain.members[0].reverse();
                plain
            }
            2..=5 if last > 0 => {
                let (row, columns) = (plain.members[0].remove(last - 1), extents[last]);
                plain.shape.remove(last - 1);
                let flat = format!("{row} * {columns} + {}", names[last]);
                let flat = Pattern::plain(&[flat], &[extents[last - 1] * columns]);
                plain.with(last - 1, flat)
            }
            6 | 7 if last > 0 && !is_written => {
                let axis = self.rng.usize(..=last);
                plain.shape.remove(axis);
                plain.members[0].remove(axis);
                plain
            }
            kind => {
                let axis = if kind == 8 { 0 } else { last };
                let along = self.along(&names[axis], extents[axis], None, is_written);
                plain.with(axis, along)
            }
        }
    }

    /// A pattern for the one index `j`, which takes `count` values. It is reversed about `end`, which
    /// is `count` unless given.
    pub fn along(&mut self, j: &str, count: usize, end: Option<&str>, is_written: bool) -> Pattern {
        let size = self.pick(&[2, 2, 2, 3, 3, 4, 4, 8]);
        let mut group: Vec<usize> = (0..size).collect();
        if size > 4 || self.chance(35) {
            self.rng.shuffle(&mut group);
            group.truncate(self.rng.usize(1..=size.min(3)));
        }
        let reversed = match end {
            Some(end) => format!("{end}.wrapping_sub(1).wrapping_sub({j})"),
            None => format!("({count} - 1 - {j})"),
        };
        let each = |index: &dyn Fn(usize) -> Vec<String>| group.iter().map(|&c| index(c)).collect();
        let (quotient, remainder) = (format!("{j} / {size}"), format!("{j} % {size}"));
        let (shape, members) = match self.rng.u8(..if is_written { 17 } else { 24 }) {
            0..=4 => (vec![count], vec![vec![j.to_owned()]]),
            5..=8 => (
                vec![count * size],
                each(&|c| vec![format!("{size} * {j} + {c}")]),
            ),
            9..=11 => (
                vec![count, size],
                each(&|c| vec![j.to_owned(), c.to_string()]),
            ),
            12 | 13 => (vec![count], vec![vec![reversed]]),
            14 => (
                vec![count * size],
                each(&|c| vec![format!("{size} * {reversed} + {c}")]),
            ),
            15 | 16 => (
                vec![count.div_ceil(size), size],
                vec![vec![quotient, remainder]],
            ),
            17 | 18 => (vec![count.div_ceil(size)], vec![vec![quotient]]),
            19 | 20 => (vec![size], vec![vec![remainder]]),
            _ => (vec![count + size], each(&|c| vec![format!("{j} + {c}")])),
        };
        Pattern { shape, members }
    }
}
