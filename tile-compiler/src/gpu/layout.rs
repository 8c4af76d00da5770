//! Which thread holds which element of a fragment, or runs which iteration of a `Parallel` loop.
//!
//! A coordinate is written as digits of mixed radix. Some digits come from the thread's id, and the
//! rest count its registers, so `coordinate = thread's part + register's offset` along each axis.
//! Radices need not be powers of two. Coordinates past the end of an axis are padding. Threads whose
//! ids differ only in digits that no axis uses hold copies of the same elements.

use std::collections::BTreeMap;
use std::fmt;

use crate::ir::{TileId, Type, Value};
pub use crate::report::Digit;

/// Something that has a layout. A loop is known by its first index.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Node {
    Fragment(TileId),
    Loop(Value),
}

pub type Layouts = BTreeMap<Node, Layout>;

/// How one axis is spread over threads.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Axis {
    pub length: u32,
    /// In order of place, with neighbours merged, so that equal spreads compare equal.
    digits: Vec<Digit>,
}

impl Axis {
    /// An axis that each thread holds whole.
    pub fn new(length: u32) -> Self {
        Self {
            length,
            digits: Vec::new(),
        }
    }

    /// Adds a digit above all that the axis has. Its place must be a multiple of the period.
    pub fn push(&mut self, digit: Digit) {
        match self.digits.last_mut() {
            _ if digit.extent == 1 => {}
            Some(last)
                if digit.place == last.place * last.extent
                    && digit.stride == last.stride * last.extent =>
            {
                last.extent *= digit.extent;
            }
            _ => self.digits.push(digit),
        }
    }

    pub fn digits(&self) -> &[Digit] {
        &self.digits
    }

    /// The digits, cut so that each is one bit of the lane or a part of the warp's number.
    pub fn factors(&self, warp: u32) -> Vec<Digit> {
        let mut factors = Vec::new();
        for &(mut digit) in &self.digits {
            while digit.stride < warp && digit.extent > 1 {
                factors.push(Digit { extent: 2, ..digit });
                digit = Digit {
                    place: digit.place * 2,
                    extent: digit.extent / 2,
                    stride: digit.stride * 2,
                };
            }
            factors.extend((digit.extent > 1).then_some(digit));
        }
        factors
    }

    /// A thread's part of the coordinate.
    pub fn at(&self, thread: u32) -> u32 {
        self.digits
            .iter()
            .map(|digit| thread / digit.stride % digit.extent * digit.place)
            .sum()
    }

    /// The largest part that any thread has.
    pub fn reach(&self) -> u32 {
        self.digits
            .iter()
            .map(|digit| (digit.extent - 1) * digit.place)
            .sum()
    }

    /// The distance after which the pattern of threads repeats.
    pub fn period(&self) -> u32 {
        self.digits
            .last()
            .map_or(1, |digit| digit.place * digit.extent)
    }

    /// The distance after which both this pattern and `other` repeat.
    pub fn common_period(&self, other: &Axis) -> u32 {
        let (a, b) = (self.period(), other.period());
        let mut multiples = (1..=b).map(|times| times * a);
        multiples.find(|both| both % b == 0).unwrap_or(a * b)
    }

    /// How many neighbouring elements a thread holds.
    pub fn run(&self) -> u32 {
        self.digits.first().map_or(self.length, |digit| digit.place)
    }

    /// How many neighbouring elements the lanes of a warp hold between them, in one run each.
    pub fn warp_run(&self, warp: u32) -> u32 {
        let lanes = self
            .factors(warp)
            .into_iter()
            .filter(|digit| digit.stride < warp);
        lanes.fold(
            self.run(),
            |run, digit| if digit.place == run { 2 * run } else { run },
        )
    }

    /// The registers' offsets below `end`, in order.
    pub fn offsets_below(&self, end: u32) -> Vec<u32> {
        let mut offsets = vec![0];
        let mut step = 1;
        let spans = self.digits.iter().map(|digit| (digit.place, digit.extent));
        for (span, extent) in spans.chain([(end, 1)]) {
            let lower = std::mem::take(&mut offsets);
            for base in (0..span.min(end)).step_by(step as usize) {
                offsets.extend(
                    lower
                        .iter()
                        .map(|low| base + low)
                        .filter(|&offset| offset < end),
                );
            }
            step = span * extent;
        }
        offsets
    }

    /// The offsets of the registers that hold something in some thread.
    pub fn offsets(&self) -> Vec<u32> {
        self.offsets_below(self.length)
    }

    /// The position of `offset` among [`Axis::offsets`].
    pub fn position(&self, offset: u32) -> u32 {
        self.digits.iter().rev().fold(offset, |offset, digit| {
            offset / (digit.place * digit.extent) * digit.place + offset % digit.place
        })
    }
}

/// How a box of elements is spread over threads.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Layout {
    pub axes: Vec<Axis>,
}

impl Layout {
    /// The number of elements in each thread.
    pub fn registers(&self) -> u64 {
        self.axes
            .iter()
            .map(|axis| axis.offsets().len() as u64)
            .product()
    }

    /// The 32-bit registers that a thread's elements take, if they are of `ty`.
    pub fn words(&self, ty: Type) -> u64 {
        (self.registers() * u64::from(ty.bytes())).div_ceil(4)
    }

    /// Each register's offsets, in the order of the registers.
    pub fn points(&self) -> Vec<Vec<u32>> {
        product(&self.axes.iter().map(Axis::offsets).collect::<Vec<_>>())
    }

    /// Whether several of `threads` hold the same element.
    pub fn is_replicated(&self, threads: u32) -> bool {
        self.axes
            .iter()
            .flat_map(Axis::digits)
            .map(|digit| digit.extent)
            .product::<u32>()
            < threads
    }

    /// The layout whose axes are the chosen ones of this. `None` makes an axis of length 1.
    pub fn project(&self, axes: &[Option<usize>]) -> Layout {
        let axis = |from: &Option<usize>| from.map_or(Axis::new(1), |from| self.axes[from].clone());
        Layout {
            axes: axes.iter().map(axis).collect(),
        }
    }

    /// Its first part, with each axis that has a track cut to that track's span.
    pub fn window(&self, tracks: &[Option<usize>], spans: &[u32]) -> Layout {
        let mut window = self.clone();
        for (axis, track) in window.axes.iter_mut().zip(tracks) {
            axis.length = track.map_or(axis.length, |track| spans[track]);
        }
        window
    }

    /// What is left when each warp has combined its own elements along `axis`: one element for each
    /// warp that has a part of it.
    pub fn per_warp(&self, axis: usize, warp: u32) -> Layout {
        let mut partial = Axis::new(1);
        for digit in self.axes[axis]
            .factors(warp)
            .into_iter()
            .filter(|digit| digit.stride >= warp)
        {
            partial.push(Digit {
                place: partial.length,
                ..digit
            });
            partial.length *= digit.extent;
        }
        let mut layout = self.clone();
        layout.axes[axis] = partial;
        layout
    }

    /// The axis and digit, if `wider` is this layout with one bit of the lane moved into registers.
    /// A warp can then convert without shared memory.
    pub fn gathered_bit(&self, wider: &Layout, warp: u32) -> Option<(usize, Digit)> {
        let mut differing =
            (0..self.axes.len()).filter(|&axis| self.axes[axis] != wider.axes[axis]);
        let axis = differing.next().filter(|_| differing.next().is_none())?;
        let (all, kept) = (
            self.axes[axis].factors(warp),
            wider.axes[axis].factors(warp),
        );
        let digit = *all.iter().find(|digit| !kept.contains(digit))?;
        let rest = all.iter().filter(|&&other| other != digit);
        (digit.stride < warp && rest.eq(&kept)).then_some((axis, digit))
    }
}

/// Every way to take one entry from each list, with the last varying fastest.
pub fn product(lists: &[Vec<u32>]) -> Vec<Vec<u32>> {
    lists.iter().fold(vec![Vec::new()], |points, list| {
        points
            .iter()
            .flat_map(|point| list.iter().map(|&last| [&point[..], &[last]].concat()))
            .collect()
    })
}

/// Shows each axis as its length and its thread digits, each as `place×(t/stride%extent)`.
impl fmt::Display for Layout {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (at, axis) in self.axes.iter().enumerate() {
            write!(f, "{}{}:", if at == 0 { "[" } else { ", " }, axis.length)?;
            for Digit {
                place,
                extent,
                stride,
            } in &axis.digits
            {
                write!(f, " {place}×(t/{stride}%{extent})")?;
            }
        }
        f.write_str("]")
    }
}
