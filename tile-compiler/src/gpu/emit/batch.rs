//! `Parallel` loops. A thread runs its iterations in batches, each statement for the whole batch
//! before the next, so that neighbouring accesses merge and loads start together.

use super::Emitter;
use super::access::Request;
use super::index::Index;
use super::module::KEEP_ROLLED;
use super::values::Scalar;
use crate::gpu::facts::{Loop, fragment};
use crate::gpu::layout::{Axis, Digit, Layout, Node, product};
use crate::llvm::{Function, Ty, Val};

/// Roughly how many statements a batch may come to.
const BATCH_STATEMENTS: usize = 1024;
/// The fewest elements in a batch, which is also all that the general variant unrolls.
const SMALL_BATCH: usize = 16;
/// The batch of a loop that touches no memory. More would only keep more values alive at once.
const REGISTER_BATCH: usize = 4;

/// One iteration of a loop, in one thread.
#[derive(Clone)]
pub struct Element {
    /// Where it stands among the values of its batch.
    pub position: usize,
    /// Its register's offset along each axis of the loop.
    pub point: Vec<u32>,
    /// Whether it may touch memory: it is not padding, and its conditions hold.
    pub active: Val,
    /// Whether its conditions hold. Padding may write fragments, as that reaches only padding.
    pub chosen: Val,
}

/// Iterations that run in step. Outside `Parallel` loops, every thread runs a batch of one.
#[derive(Clone)]
pub struct Batch<'a> {
    pub elements: Vec<Element>,
    /// Whether this thread writes memory for all those that run the same iterations.
    pub writer: Val,
    pub within: Option<Loop<'a>>,
}

impl Emitter<'_> {
    pub(super) fn whole_block(&mut self) -> Batch<'static> {
        let only = Element {
            position: 0,
            point: Vec::new(),
            active: Val::bool(true),
            chosen: Val::bool(true),
        };
        Batch {
            elements: vec![only],
            writer: self.f.compare("icmp eq", self.thread, Val::i32(0)),
            within: None,
        }
    }

    /// `thread / stride % extent`.
    pub(super) fn digit(&mut self, Digit { extent, stride, .. }: Digit) -> Index {
        let mut digit = self.f.binary_const("udiv", self.thread, stride);
        digit = self.f.binary_const("urem", digit, extent);
        let bits = extent.next_power_of_two() - 1;
        Index {
            reach: u64::from(extent - 1),
            ..Index::opaque(digit, false, bits.into())
        }
    }

    /// This thread's part of the coordinate that `digits` spell.
    pub(super) fn coordinate(&mut self, digits: &[Digit]) -> Index {
        digits.iter().fold(Index::constant(0), |sum, &digit| {
            let part = self.digit(digit).scale(&mut self.f, digit.place);
            sum.add(&mut self.f, part)
        })
    }

    /// Whether this is the first of the threads that hold the same elements.
    pub(super) fn is_first_copy(&mut self, layout: &Layout) -> Val {
        if !layout.is_replicated(self.machine.threads) {
            return Val::bool(true);
        }
        let digits = layout
            .axes
            .iter()
            .flat_map(Axis::digits)
            .map(|&digit| Digit {
                place: digit.stride,
                ..digit
            });
        let first = self
            .coordinate(&digits.collect::<Vec<_>>())
            .value(&mut self.f, Ty::I32);
        self.f.compare("icmp eq", self.thread, first)
    }

    /// Whether `base + offset` is inside an axis, if `base` is at most `reach`. Neighbours that
    /// stand or fall together get the same answer.
    pub(super) fn is_inside(&mut self, base: Index, reach: u32, offset: u32, length: u32) -> Val {
        if reach + offset < length || offset >= length {
            return Val::bool(offset < length);
        }
        let bound = (length - offset).next_multiple_of(base.alignment(1 << 16));
        let base = base.value(&mut self.f, Ty::I32);
        self.f.compare("icmp ult", base, Val::i32(bound))
    }

    /// Asks for the element in the register at `point` of a layout, unless that is padding.
    pub(super) fn locate(&mut self, layout: &Layout, bases: &[Index], point: &[u32]) -> Request {
        let mut inside = Val::bool(true);
        for ((axis, &base), &offset) in layout.axes.iter().zip(bases).zip(point) {
            let along = self.is_inside(base, axis.reach(), offset, axis.length);
            inside = self.f.binary("and", inside, along);
        }
        Request {
            index: bases
                .iter()
                .zip(point)
                .map(|(base, &offset)| base.plus(offset))
                .collect(),
            mask: inside,
        }
    }

    /// This thread's part of each coordinate.
    pub(super) fn bases(&mut self, layout: &Layout) -> Vec<Index> {
        layout
            .axes
            .iter()
            .map(|axis| self.coordinate(axis.digits()))
            .collect()
    }

    pub(super) fn parallel(&mut self, parallel: Loop) {
        let layout = &self.layouts[&Node::Loop(parallel.indices[0])];
        let mut statements = 0;
        parallel.body.walk(&mut |_| statements += 1);
        let mut size = (BATCH_STATEMENTS / statements.max(8))
            .next_power_of_two()
            .max(SMALL_BATCH);
        let mut spans = parallel.extents.to_vec();
        let in_registers: Vec<bool> = parallel
            .accesses()
            .iter()
            .map(|(access, _)| fragment(self.kernel, access.memory).is_some())
            .collect();
        if !in_registers.contains(&true) {
            shorten(
                layout,
                &mut spans,
                if self.machine.aligned {
                    size
                } else {
                    SMALL_BATCH
                },
            );
        } else if !in_registers.contains(&false) {
            size = REGISTER_BATCH;
        }
        let bases = self.bases(layout);
        self.roll(
            &Nest {
                parallel,
                layout,
                spans,
                size,
            },
            &bases,
            0,
        );
    }

    /// Loops over the spans of each axis from `axis` on.
    fn roll(&mut self, nest: &Nest, bases: &[Index], axis: usize) {
        let Some((&span, &length)) = nest.spans.get(axis).zip(nest.parallel.extents.get(axis))
        else {
            return self.batches(nest, bases);
        };
        if span >= length {
            return self.roll(nest, bases, axis + 1);
        }
        let more =
            |this: &mut Self, start: &[Val]| this.f.compare("icmp ult", start[0], Val::i32(length));
        Function::repeat(self, &[Val::i32(0)], KEEP_ROLLED, more, |this, start| {
            let mut bases = bases.to_vec();
            bases[axis] = Index::stepping(start[0], span, length).add(&mut this.f, bases[axis]);
            this.roll(nest, &bases, axis + 1);
            vec![this.f.binary_const("add", start[0], span)]
        });
    }

    fn batches(&mut self, nest: &Nest, bases: &[Index]) {
        let Nest {
            parallel,
            layout,
            ref spans,
            size,
        } = *nest;
        let writer = self.is_first_copy(layout);
        let runs = if parallel.is_exclusive(self.kernel) {
            writer
        } else {
            Val::bool(true)
        };
        let offsets: Vec<_> = layout
            .axes
            .iter()
            .zip(spans)
            .map(|(axis, &span)| axis.offsets_below(span))
            .collect();
        for points in product(&offsets).chunks(size) {
            let mut elements = Vec::new();
            for (position, point) in points.iter().enumerate() {
                let mut active = runs;
                for (at, axis) in layout.axes.iter().enumerate() {
                    let last_start = (axis.length - 1) / spans[at] * spans[at];
                    let inside = self.is_inside(
                        bases[at],
                        last_start + axis.reach(),
                        point[at],
                        axis.length,
                    );
                    active = self.f.binary("and", active, inside);
                }
                elements.push(Element {
                    position,
                    point: point.clone(),
                    active,
                    chosen: Val::bool(true),
                });
            }
            for (at, &index) in parallel.indices.iter().enumerate() {
                self.values[index] = points
                    .iter()
                    .map(|point| Scalar::Index(bases[at].plus(point[at])))
                    .collect();
            }
            self.block(
                parallel.body,
                &Batch {
                    elements,
                    writer,
                    within: Some(parallel),
                },
            );
        }
    }
}

struct Nest<'a> {
    parallel: Loop<'a>,
    layout: &'a Layout,
    /// How much of each axis is unrolled.
    spans: Vec<u32>,
    /// The elements in a batch.
    size: usize,
}

/// Shortens the spans, outermost first, until a thread has at most `most` elements in them.
fn shorten(layout: &Layout, spans: &mut [u32], most: usize) {
    let held = |axis: &Axis, span: u32| {
        span.div_ceil(axis.period()) as usize * axis.offsets_below(axis.period()).len()
    };
    for (at, axis) in layout.axes.iter().enumerate() {
        let count = |spans: &[u32]| {
            layout
                .axes
                .iter()
                .zip(spans)
                .fold(1usize, |all, (axis, &span)| {
                    all.saturating_mul(held(axis, span))
                })
        };
        while spans[at] > axis.period() && count(spans) > most {
            spans[at] = spans[at].div_ceil(axis.period()).next_power_of_two() / 2 * axis.period();
        }
    }
}
