//! `Gemm`, as a register kernel.
//!
//! A strip of `a` stays in the first cache while the panels of `b` stream past. For each panel and
//! each few rows, a block of the result stays in registers through the whole of `k`.

use super::Emitter;
use super::streams::Window;
use crate::cpu::padding::zeros_from;
use crate::ir::{Combine, Operand, Stmt, TileId};
use crate::llvm::{Function, Val};

/// The steps along `k` in one pass of the inner loop.
const UNROLL: u32 = 4;

/// A block of the result: its first row and column, and how many of each it has.
#[derive(Clone, Copy)]
struct Piece {
    row: Val,
    rows: u32,
    column: Val,
    columns: u32,
}

#[derive(Clone, Copy)]
pub struct Product {
    pub a: Operand,
    pub b: TileId,
    pub acc: TileId,
    /// Whether the accumulator is to be taken as zeros.
    pub from_zero: bool,
    /// The steps along `k` after which both operands are zeros.
    pub steps: Val,
}

impl Emitter<'_> {
    /// The rows of each register kernel, as even as may be over `all`.
    pub(super) fn product_rows(&self, all: u32) -> u32 {
        all.div_ceil(all.div_ceil(self.isa.product_rows()))
    }

    /// How far along `k` a product must go, after the statements `before` it.
    pub(super) fn steps_needed(&mut self, before: &[Stmt], a: Operand, b: TileId) -> Val {
        let edge = |tile, axis| {
            zeros_from(
                self.kernel,
                (&self.linear, &self.ranges),
                before,
                tile,
                axis,
            )
        };
        let Some(edges) = edge(a.tile, usize::from(!a.transposed)).zip(edge(b, 0)) else {
            return Val::i64(self.kernel.tiles[b].shape[0].into());
        };
        let left = [edges.0, edges.1].map(|edge| {
            let origin = self.evaluate(&edge.origin, None);
            self.f
                .intrinsic("usub.sat", &[self.values[edge.length], origin])
        });
        self.f.intrinsic("umax", &left)
    }

    /// Runs the product on the present strip. Meanwhile it prefetches the strip's share of
    /// `upcoming`, and all of `below`.
    pub(super) fn product(&mut self, product: Product, upcoming: &[Window], below: &[Window]) {
        let result = &self.kernel.tiles[product.acc];
        let (height, width) = (result.shape[0], result.shape[1]);
        let (most_rows, most_columns) = (
            self.product_rows(height),
            self.isa.product_columns(result.ty),
        );
        let across = width.div_ceil(most_columns);
        let (first, rows) = self.rows_to_run(height);
        let down = rows.div_ceil(most_rows);
        self.pieces(width, most_columns, &mut |this, column, columns| {
            this.pieces(rows, most_rows, &mut |this, row, rows| {
                // Register kernels run strip by strip, then panel by panel, then down the strip.
                let mut kernels_before = |at: Val, step: u32, each: u32| {
                    let steps = this.f.binary_const("udiv", at, step);
                    this.f.binary_const("mul", steps, each)
                };
                let in_earlier_strips = kernels_before(first, most_rows, across);
                let in_earlier_panels = kernels_before(column, most_columns, down);
                let above = kernels_before(row, most_rows, 1);
                let in_strip = this.f.binary("add", in_earlier_panels, above);
                let number = this.f.binary("add", in_earlier_strips, in_strip);
                for &window in below {
                    this.prefetch_share(window, in_strip, across * down);
                }
                let row = this.f.binary("add", row, first);
                for &window in upcoming {
                    this.prefetch_share(window, number, across * height.div_ceil(most_rows));
                }
                let seen =
                    [(0, row), (1, column)].map(|(axis, at)| this.is_seen(product.acc, axis, at));
                let seen = this.f.binary("and", seen[0], seen[1]);
                let piece = Piece {
                    row,
                    rows,
                    column,
                    columns,
                };
                Function::when(this, seen, |this| this.register_kernel(product, piece));
            });
        });
    }

    /// Whether the accumulator's elements from `first` on, along `axis`, may ever be stored.
    pub(super) fn is_seen(&mut self, acc: TileId, axis: usize, first: Val) -> Val {
        let Some(edge) = self.edges.get(&acc).and_then(|edges| edges[axis].clone()) else {
            return Val::bool(true);
        };
        let origin = self.evaluate(&edge.origin, None);
        let at = self.f.binary("add", origin, first);
        self.f.compare("icmp ult", at, self.values[edge.length])
    }

    fn register_kernel(
        &mut self,
        Product {
            a,
            b,
            acc,
            from_zero,
            steps: needed,
        }: Product,
        piece: Piece,
    ) {
        let (ty, depth) = (self.kernel.tiles[acc].ty, self.kernel.tiles[b].shape[0]);
        let (element, align, lanes) = (
            self.f.value_type(ty),
            ty.bytes(),
            self.isa.vector_bytes() / ty.bytes(),
        );
        let vectors: Vec<(u32, u32)> = (0..piece.columns)
            .step_by(lanes as usize)
            .map(|first| (first, lanes.min(piece.columns - first)))
            .collect();
        let strides = |tile: TileId| [0, 1].map(|axis| self.scratch.tiles[&tile].strides[axis]);
        let ([mut a_row, mut a_depth], [b_depth, _], [acc_row, _]) =
            (strides(a.tile), strides(b), strides(acc));
        let mut start = [piece.row, Val::i64(0)];
        if a.transposed {
            (a_row, a_depth, start) = (a_depth, a_row, [start[1], start[0]]);
        }
        let (left, right) = (
            self.in_tile(a.tile, &start),
            self.in_tile(b, &[Val::i64(0), piece.column]),
        );
        let corner = self.in_tile(acc, &[piece.row, piece.column]);

        // The sums start from zero, so that the result has all of `k` to arrive from a slower cache.
        let (mut places, mut sums) = (Vec::new(), Vec::new());
        for (row, &(first, count)) in (0..u64::from(piece.rows))
            .flat_map(|row| vectors.iter().map(move |vector| (row, vector)))
        {
            let place = self
                .f
                .offset(corner, Val::i64(row * acc_row + u64::from(first * align)));
            if (first * align).is_multiple_of(64) {
                self.prefetch(place, true);
            }
            places.push(place);
            sums.push(Val::constant(element.times(count), 0));
        }
        let steps = |this: &mut Self, first: Val, count: u32, sums: &[Val]| {
            let [left, right] = [(left, a_depth), (right, b_depth)].map(|(pointer, stride)| {
                let bytes = this.f.binary_const("mul", first, stride);
                this.f.offset(pointer, bytes)
            });
            let mut sums = sums.to_vec();
            for step in 0..u64::from(count) {
                let load = |&(first, count): &(u32, u32)| {
                    let pointer = this
                        .f
                        .offset(right, Val::i64(step * b_depth + u64::from(first * align)));
                    this.f.load(element.times(count), pointer, align)
                };
                let factors: Vec<Val> = vectors.iter().map(load).collect();
                for (row, sums) in (0..).zip(sums.chunks_mut(vectors.len())) {
                    let pointer = this.f.offset(left, Val::i64(row * a_row + step * a_depth));
                    let scalar = this.f.load(element, pointer, align);
                    for (sum, &factor) in sums.iter_mut().zip(&factors) {
                        let spread = this.f.splat(scalar, factor.ty.lanes);
                        *sum = this.f.mul_add(ty, spread, factor, *sum);
                    }
                }
            }
            sums
        };
        let whole = Val::i64((depth - depth % UNROLL).into());
        let end = match needed.as_constant() {
            Some(_) => whole,
            None => self.f.intrinsic("umin", &[needed, whole]),
        };
        sums = self.count(Val::i64(0), end, UNROLL, &sums, |this, first, sums| {
            steps(this, first, UNROLL, sums)
        });
        sums = self.count(
            whole,
            Val::i64(depth.into()),
            1,
            &sums,
            |this, first, sums| steps(this, first, 1, sums),
        );
        for (place, mut sum) in places.into_iter().zip(sums) {
            if !from_zero {
                let old = self.f.load(sum.ty, place, align);
                sum = self.f.combine(Combine::Add, ty, old, sum);
            }
            self.f.store(sum, place, align);
        }
    }
}
