//! The loops that run a statement in rounds.

use super::Emitter;
use super::index::Index;
use super::module::KEEP_ROLLED;
use crate::gpu::layout::{Axis, Layout};
use crate::gpu::sweep::Sweep;
use crate::ir::TileId;
use crate::llvm::{Function, Ty, Val};

/// How a statement is cut.
pub struct Rounds {
    pub sweep: Sweep,
    pub spans: Vec<u32>,
}

/// The part of a coordinate that all of a round's registers share.
#[derive(Clone, Copy)]
pub struct Base {
    pub index: Index,
    /// The most that it can be.
    pub reach: u32,
}

/// What to do in each round, given its bases.
type Body<'b, E> = dyn FnMut(&mut E, &[Base]) + 'b;

impl Rounds {
    pub fn is_rolled(&self, track: usize) -> bool {
        self.spans[track] < self.sweep.tracks[track].end
    }

    /// A base of zero for each track.
    pub fn origin(&self) -> Vec<Base> {
        let zero = Base {
            index: Index::constant(0),
            reach: 0,
        };
        vec![zero; self.spans.len()]
    }
}

impl Base {
    pub fn add(self, f: &mut Function, other: Base) -> Base {
        Base {
            index: self.index.add(f, other.index),
            reach: self.reach + other.reach,
        }
    }
}

impl Emitter<'_> {
    /// This thread's part of a coordinate.
    pub(super) fn base(&mut self, axis: &Axis) -> Base {
        Base {
            index: self.coordinate(axis.digits()),
            reach: axis.reach(),
        }
    }

    pub(super) fn bases(&mut self, layout: &Layout) -> Vec<Base> {
        layout.axes.iter().map(|axis| self.base(axis)).collect()
    }

    /// Whether `base + offset` is inside an axis. Neighbours that stand or fall together get the
    /// same answer.
    pub(super) fn is_inside(&mut self, base: Base, offset: u32, length: u32) -> Val {
        if base.reach + offset < length || offset >= length {
            return Val::bool(offset < length);
        }
        let bound = (length - offset).next_multiple_of(base.index.alignment(1 << 16));
        let base = base.index.value(&mut self.f, Ty::I32);
        self.f.compare("icmp ult", base, Val::i32(bound))
    }

    /// The layout of the part of a fragment that one round takes.
    pub(super) fn window(&self, rounds: &Rounds, tile: TileId) -> Layout {
        (self.layout(tile)).window(&rounds.sweep.rolled(tile, &rounds.spans), &rounds.spans)
    }

    /// Loops over the rounds of all tracks.
    pub(super) fn each_round(&mut self, rounds: &Rounds, bases: &[Base], body: &mut Body<Self>) {
        self.each_round_of(&Vec::from_iter(0..bases.len()), rounds, bases, body);
    }

    /// Loops over the rounds of `tracks`. In `body`, the start of each round is added to its base,
    /// and the first registers of each fragment stand for the round's own.
    pub(super) fn each_round_of(
        &mut self,
        tracks: &[usize],
        rounds: &Rounds,
        bases: &[Base],
        body: &mut Body<Self>,
    ) {
        let Some((&at, inner)) = tracks.split_first() else {
            return body(self, bases);
        };
        if !rounds.is_rolled(at) {
            return self.each_round_of(inner, rounds, bases, body);
        }
        let (track, span) = (&rounds.sweep.tracks[at], rounds.spans[at]);
        let moved = (rounds.sweep.fragments.iter())
            .filter_map(|(&tile, axes)| Some((tile, axes.iter().position(|&it| it == Some(at))?)));
        let moved = Vec::from_iter(moved);
        let more = |this: &mut Self, state: &[Val]| {
            this.f.compare("icmp ult", state[0], Val::i32(track.end))
        };
        Function::repeat(self, &[Val::i32(0); 2], KEEP_ROLLED, more, |this, state| {
            let (start, round) = (state[0], state[1]);
            let mut bases = bases.to_vec();
            let first = Base {
                index: Index::stepping(start, span, track.end),
                reach: (track.end - 1) / span * span,
            };
            bases[at] = first.add(&mut this.f, bases[at]);
            let narrow = |&(tile, axis): &_| this.narrow(tile, axis, span, round);
            let views = Vec::from_iter(moved.iter().map(narrow));
            this.each_round_of(inner, rounds, &bases, body);
            for (&(tile, axis), view) in moved.iter().zip(views) {
                this.advance(tile, axis, track.rounds(span), view);
            }
            let mut next = this.f.binary_const("add", start, span);
            for digit in track.skipped(span) {
                // The sum may have carried into a digit of the thread's, and must carry on past it.
                let above = this.f.binary_const("udiv", next, digit.place);
                let carry = this.f.binary_const("urem", above, digit.extent);
                let skip = this
                    .f
                    .binary_const("mul", carry, digit.place * (digit.extent - 1));
                next = this.f.binary("add", next, skip);
            }
            vec![next, this.f.binary_const("add", round, 1u32)]
        });
    }
}
