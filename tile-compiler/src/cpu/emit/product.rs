//! The register kernel: a block of the result stays in registers through the whole of `k`.

use super::Emitter;
use crate::cpu::analyses::chains::identity;
use crate::cpu::storage::LINE_BYTES;
use crate::ir::{BinaryOp, Memory, Multiply, Product, Type};
use crate::llvm::{Ty, Val};

/// The steps along `k` in one pass of the inner loop.
const UNROLL: u32 = 4;

impl Emitter<'_> {
    /// Calls the kernel. As a function of its own, it has every register to itself.
    pub(super) fn product(&mut self, product: &Product) {
        let ([a_row, row, note], panel) = (
            product.first_rows.map(|row| self.values[row]),
            self.values[product.panel],
        );
        let column = self
            .f
            .binary_const("mul", panel, self.kernel.tiles[product.b].shape[2]);
        let corner = if product.a.transposed {
            [Val::i64(0), a_row]
        } else {
            [a_row, Val::i64(0)]
        };
        let arguments = [
            self.address(Memory::Tile(product.a.tile), &corner),
            self.address(Memory::Tile(product.b), &[panel]),
            self.address(Memory::Tile(product.acc), &[row, column]),
            product.notes.map_or(self.memory, |notes| {
                self.address(Memory::Tile(notes), &[note])
            }),
            self.values[product.steps],
        ];
        let caller = self.f.suspend();
        let parameters = arguments.map(|it| self.f.register(it.ty));
        self.register_kernel(product, parameters);
        self.f.effect(format_args!("ret void"));
        let list = |values: [Val; 5]| values.map(|it| it.to_string()).join(", ");
        let text = format!(
            "({}) noinline {} {{\n{}}}\n",
            list(parameters),
            self.attributes(),
            self.f.resume(caller)
        );
        let number = self
            .register_kernels
            .iter()
            .position(|known| *known == text)
            .unwrap_or_else(|| {
                self.register_kernels.push(text);
                self.register_kernels.len() - 1
            });
        self.f.effect(format_args!(
            "call fastcc void @{}.product{number}({})",
            self.symbol,
            list(arguments)
        ));
    }

    fn register_kernel(&mut self, product: &Product, [a, b, corner, notes, steps]: [Val; 5]) {
        let ([rows, columns], ty) = (product.size, self.kernel.tiles[product.acc].ty);
        let (element, acc) = (self.f.value_type(ty), Memory::Tile(product.acc));
        let (panels, lanes) = (
            &self.kernel.tiles[product.b].shape,
            self.isa.vector_bytes() / ty.bytes(),
        );
        // A panel is padded, so each vector can be as wide as an instruction is.
        let widths = Vec::from_iter(
            (0..columns)
                .step_by(lanes as usize)
                .map(|first| (columns - first).next_power_of_two().max(4).min(lanes)),
        );
        // A sum of nothing but negative zeros is one, unless it is added to a cleared accumulator.
        let nothing = if product.overwrites {
            Val::constant(element, 0)
        } else {
            self.f.constant(identity(BinaryOp::Add, ty))
        };

        // The sums start apart from the result, which then has all of `k` to arrive from a slower cache.
        let (mut places, mut sums) = (Vec::new(), Vec::new());
        for row in 0..rows {
            let start = product.notes.map_or(nothing, |tile| {
                let pointer = self.advance(Memory::Tile(tile), notes, Val::i64(row.into()));
                self.f.load(element, pointer, ty.bytes())
            });
            let down = self.f.binary_const("mul", self.stride(acc, 0), row);
            let corner = self.advance(acc, corner, down);
            for (first, &width) in (0..).step_by(lanes as usize).zip(&widths) {
                let place = self.advance(acc, corner, Val::i64(first.into()));
                if u64::from(first * ty.bytes()).is_multiple_of(LINE_BYTES) {
                    self.prefetch(place, true);
                }
                places.push((place, width.min(columns - first)));
                sums.push(self.f.splat(start, width));
            }
        }
        // The exact form of a product seldom runs.
        let (depth, unroll) = (
            panels[1],
            if product.multiply == Multiply::WidenedPairs {
                1
            } else {
                UNROLL
            },
        );
        let whole = Val::i64((depth - depth % unroll).into());
        let needed = self.f.binary_const("add", steps, panels[3] - 1);
        let needed = self.f.binary_const("udiv", needed, panels[3]);
        let is_cut = self.values[product.steps].as_constant().is_none();
        let end = if is_cut {
            self.f.intrinsic("umin", &[needed, whole])
        } else {
            whole
        };
        let run = |this: &mut Self, range: [Val; 2], count: u32, sums: &[Val]| {
            this.count(range, count, sums, |this, first, sums| {
                this.steps(product, [a, b], &widths, first, count, sums)
            })
        };
        if product.multiply != Multiply::SmallBytes {
            sums = run(self, [Val::i64(0), end], unroll, &sums);
            sums = run(self, [whole, Val::i64(depth.into())], 1, &sums);
            return self.add_up(ty, &places, &sums, product.overwrites);
        }
        self.add_up(ty, &places, &sums, product.overwrites);
        let zeros = Vec::from_iter(
            sums.iter()
                .map(|it| Val::constant(Ty::I16.times(2 * it.ty.lanes), 0)),
        );
        self.count([Val::i64(0), end], product.burst, &[], |this, first, _| {
            let last = this.f.binary_const("add", first, product.burst);
            let halves = run(this, [first, last], unroll, &zeros);
            let sums = Vec::from_iter(halves.into_iter().map(|it| this.add_pairs(it)));
            this.add_up(ty, &places, &sums, false);
            Vec::new()
        });
    }

    /// Adds the first lanes of each sum to its place, or with `overwrites` stores them there.
    fn add_up(&mut self, ty: Type, places: &[(Val, u32)], sums: &[Val], overwrites: bool) {
        for (&(place, count), &sum) in places.iter().zip(sums) {
            let mut sum = self.slice(sum, 0, count);
            if !overwrites {
                let old = self.f.load(sum.ty, place, ty.bytes());
                sum = self.f.binary_op(BinaryOp::Add, ty, old, sum);
            }
            self.f.store(sum, place, ty.bytes());
        }
    }

    /// Adds `count` groups of products to the sums, from group `first` on.
    fn steps(
        &mut self,
        product: &Product,
        [left, right]: [Val; 2],
        widths: &[u32],
        first: Val,
        count: u32,
        sums: &[Val],
    ) -> Vec<Val> {
        let (a, b, ty) = (
            Memory::Tile(product.a.tile),
            Memory::Tile(product.b),
            self.kernel.tiles[product.acc].ty,
        );
        let (group, align) = (product.multiply.group(), self.kernel.element(a).bytes());
        // A group is as wide as a sum.
        let element = if group == 1 {
            self.f.value_type(ty)
        } else {
            Ty::I32
        };
        let row_axis = usize::from(product.a.transposed);
        let stride = |memory: Memory, axis: usize| {
            self.stride(memory, axis).as_constant().unwrap_or_default()
        };
        let (row_stride, a_step, b_step) = (
            stride(a, row_axis),
            stride(a, 1 - row_axis) * u64::from(group),
            stride(b, 1),
        );
        let [left, right] =
            [(a, left, a_step), (b, right, b_step)].map(|(memory, pointer, step)| {
                let ahead = self.f.binary_const("mul", first, step);
                self.advance(memory, pointer, ahead)
            });
        let mut sums = sums.to_vec();
        for step in 0..u64::from(count) {
            let load = |(at, &width): (u32, &u32)| {
                let pointer = self.advance(
                    b,
                    right,
                    Val::i64(step * b_step + u64::from(at * widths[0] * group)),
                );
                self.f.load(element.times(width), pointer, align)
            };
            let factors = Vec::from_iter((0..).zip(widths).map(load));
            for (row, sums) in (0..).zip(sums.chunks_mut(widths.len())) {
                let pointer = self.advance(a, left, Val::i64(row * row_stride + step * a_step));
                let scalar = self.f.load(element, pointer, align);
                for (sum, &factor) in sums.iter_mut().zip(&factors) {
                    let spread = self.f.splat(scalar, factor.ty.lanes);
                    *sum = self.multiply_add(product.multiply, ty, *sum, factor, spread);
                }
            }
        }
        sums
    }
}
