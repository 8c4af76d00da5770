//! `Parallel` loops. A thread runs its iterations in batches, each statement for the whole batch
//! before the next, so that neighbouring accesses merge and loads start together.

use super::Emitter;
use super::access::Request;
use super::batch::{Batch, Element};
use super::index::Index;
use super::rounds::{Base, Rounds};
use super::values::Scalar;
use crate::gpu::facts::{Loop, fragment};
use crate::gpu::layout::{Axis, Digit, Layout, Node, product};
use crate::gpu::passes::direct::Fill;
use crate::gpu::passes::edges;
use crate::gpu::passes::roll::batch_size;
use crate::ir::Access;
use crate::llvm::{Ty, Val};

/// The batch of a loop that touches no memory. More would only keep more values alive at once.
const REGISTER_BATCH: usize = 4;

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

    /// Asks for the element in the register at `point` of a layout, unless that is padding.
    pub(super) fn locate(&mut self, layout: &Layout, bases: &[Base], point: &[u32]) -> Request {
        let mut inside = Val::bool(true);
        for ((axis, &base), &offset) in layout.axes.iter().zip(bases).zip(point) {
            let along = self.is_inside(base, offset, axis.length);
            inside = self.f.binary("and", inside, along);
        }
        Request {
            index: bases
                .iter()
                .zip(point)
                .map(|(base, &offset)| base.index.plus(offset))
                .collect(),
            mask: inside,
        }
    }

    pub(super) fn parallel(&mut self, parallel: Loop, rounds: &Rounds) {
        let layout = &self.layouts[&Node::Loop(parallel.indices[0])];
        let bases = self.bases(layout);
        let outside = self.machine;
        self.machine = edges::machine_in(parallel, self.kernel, outside);
        self.each_round(rounds, &bases, &mut |this, bases| {
            this.batches(parallel, layout, &rounds.spans, bases)
        });
        self.machine = outside;
    }

    fn batches(&mut self, parallel: Loop, layout: &Layout, spans: &[u32], bases: &[Base]) {
        let accesses = parallel.accesses();
        let in_registers =
            |(access, _): &(&Access, _)| fragment(self.kernel, access.memory).is_some();
        let size = match !accesses.is_empty() && accesses.iter().all(in_registers) {
            true => REGISTER_BATCH,
            false => batch_size(parallel) as usize,
        };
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
                    let inside = self.is_inside(bases[at], point[at], axis.length);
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
                    .map(|point| Scalar::Index(bases[at].index.plus(point[at])))
                    .collect();
            }
            if let Some(fill) = Fill::of(self.kernel, self.machine, parallel) {
                for (position, point) in points.iter().enumerate() {
                    let element = self.unswizzled(fill, bases, point);
                    for (&index, at) in parallel.indices.iter().zip(element) {
                        self.values[index][position] = Scalar::Index(at);
                    }
                }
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
