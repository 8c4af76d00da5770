//! `Gemm`, as matrix instructions.

use super::access::Request;
use super::index::Index;
use super::rounds::{Base, Rounds};
use super::{Emitter, amd, nvidia};
use crate::gpu::layout::{Digit, Layout};
use crate::gpu::machine::VECTOR_BYTES;
use crate::gpu::product::{Product, Tiling, handover, transposing};
use crate::ir::{Access, Memory, Operand, Part, TileId};
use crate::llvm::{Ty, Val};
use crate::target::matrix::{Family, held};

/// One round of a product.
#[derive(Clone, Copy)]
pub struct Round<'a> {
    pub product: Product,
    pub tiling: &'a Tiling,
    /// How much of `m`, `n` and `k` it takes, padding included.
    pub spans: &'a [u32],
    /// Where along those it starts.
    pub starts: &'a [Base],
}

/// One operand of a product.
struct Side {
    tile: TileId,
    part: Option<Part>,
    layout: Layout,
    /// The matrix's axis along `k`.
    depth: usize,
    /// The registers' offsets along the other axis, padding included.
    lines: Vec<u32>,
    /// How many of those one instruction takes.
    lines_each: usize,
    matrices: bool,
    /// Where each thread points AMD's transposing reads, if they serve.
    transposing: Option<[Vec<Digit>; 2]>,
    /// Where the round starts, along the other axis and along `k`.
    starts: [Base; 2],
}

impl Side {
    /// A pair in the order of the tile's axes.
    fn ordered<T>(&self, line: T, depth: T) -> Vec<T> {
        if self.depth == 0 {
            vec![depth, line]
        } else {
            vec![line, depth]
        }
    }
}

impl Emitter<'_> {
    pub(super) fn product(&mut self, product: Product, rounds: &Rounds) {
        let tiling = product.tiling_for(self.kernel, self.machine, self.layouts);
        self.each_round(rounds, &rounds.origin(), &mut |this, starts| {
            let round = Round {
                product,
                tiling: &tiling,
                spans: &rounds.spans,
                starts,
            };
            match tiling.instruction.family {
                Family::Tcgen05 => this.in_issuer(|this| this.tensor_product(round)),
                Family::Wgmma => this.warpgroup_product(round),
                _ => this.warp_product(round),
            }
        });
    }

    fn warp_product(&mut self, round: Round) {
        let Round {
            product,
            tiling,
            spans,
            ..
        } = round;
        let (layout, instruction) = (self.layout(product.acc), tiling.instruction);
        let [a, b] = [0, 1].map(|which| self.side(round, which));

        // Each instruction's piece of the result. Registers that hold only padding do not exist.
        let [rows, columns] = [0, 1].map(|axis| layout.axes[axis].offsets_below(spans[axis]));
        let exists = |point: &Vec<u32>| (0..2).all(|axis| point[axis] < layout.axes[axis].length);
        let mut pieces = Vec::new();
        for (row, rows) in rows.chunks(held(instruction.c_rows)).enumerate() {
            for (column, columns) in columns.chunks(held(instruction.c_columns)).enumerate() {
                let points = crate::gpu::layout::product(&[rows.to_vec(), columns.to_vec()]);
                pieces.push((row, column, self.read_padded(product.acc, &points), points));
            }
        }

        if handover::is_needed(product, self.kernel, self.machine, self.layouts) {
            for (_, _, sums, _) in &mut pieces {
                sums[0] = amd::pass_through(&mut self.f, sums[0]);
            }
        }

        let sparse = product.a.compression.zip(instruction.sparsity);
        let positions = sparse.map(|(compression, sparsity)| {
            self.positions(compression, (tiling, sparsity), round.starts[0], spans[0])
        });
        let is_mma = instruction.family == Family::Mma;
        let scales =
            (product.is_scaled() && !is_mma).then(|| [0, 1].map(|which| self.scales(round, which)));
        let words = (product.is_scaled() && is_mma)
            .then(|| [0, 1].map(|which| self.mma_scales(round, which)));
        let runs = tiling.depth_runs as usize;
        let steps = [(&a, product.a), (&b, product.b)].map(|(side, operand)| {
            let depths = side.layout.axes[side.depth].offsets_below(spans[2] / operand.ratio());
            let each = held(instruction.depth) * runs / operand.ratio() as usize;
            Vec::from_iter(depths.chunks(each).map(<[u32]>::to_vec))
        });
        for (step, depths) in steps[0].iter().zip(&steps[1]).enumerate() {
            let (a, b) = (self.operands(&a, depths.0), self.operands(&b, depths.1));
            for run in 0..runs {
                let part = |words: &[Val]| {
                    words
                        .chunks(words.len() / runs)
                        .nth(run)
                        .unwrap_or_default()
                        .to_vec()
                };
                for (row, column, sums, _) in &mut pieces {
                    let (a, b) = (part(&a[*row]), part(&b[*column]));
                    *sums = match (&positions, &scales, &words) {
                        (.., Some([rows, columns])) => self.multiply_scaled_mma(
                            round,
                            [&a, &b, sums],
                            [rows[step][*row], columns[step][*column]],
                        ),
                        (_, Some([rows, columns]), _) => self.multiply_scaled(
                            round,
                            [&a, &b, sums],
                            [rows[step][*row], columns[step][*column]],
                        ),
                        (Some(positions), ..) => self.multiply_sparse(
                            instruction,
                            [&a, &b, sums],
                            positions[step * runs + run][*row],
                        ),
                        _ if is_mma => nvidia::multiply(&mut self.f, instruction, &a, &b, sums),
                        _ => amd::multiply(&mut self.f, instruction, &a, &b, sums),
                    };
                }
            }
        }
        for (_, _, sums, points) in pieces {
            let (points, sums): (Vec<_>, Vec<_>) = points
                .into_iter()
                .zip(sums)
                .filter(|(point, _)| exists(point))
                .unzip();
            self.write(product.acc, &points, &sums);
        }
    }

    /// If `a` is a fragment, the words of each of its instructions at `step` along `k`.
    pub(super) fn register_operand(&mut self, round: Round, step: u32) -> Option<Vec<Vec<Val>>> {
        let (side, tiling) = (self.side(round, 0), round.tiling);
        let mut depths = side.layout.axes[side.depth].offsets_below(step + tiling.step()[2]);
        depths.retain(|&depth| depth >= step);
        (!self.shared.tiles.contains_key(&side.tile)).then(|| self.operands(&side, &depths))
    }

    fn side(&self, round: Round, which: usize) -> Side {
        let tiling = round.tiling;
        let (Operand { tile, part, .. }, (_, depth)) = (
            round.product.operands()[which],
            round.product.depth_axes()[which],
        );
        let layout = tiling.operand(which, depth);
        let (planes, bytes) = (
            self.kernel.tiles[tile].shape.len() - 2,
            self.kernel.tiles[tile].ty.bytes(),
        );
        let aligned_to = |least: u32| {
            self.shared.tiles.get(&tile).filter(|storage| {
                let starts = |part: Part| part.multiples[storage.inner - planes] * bytes >= least;
                storage.widest() >= least && part.is_none_or(starts)
            })
        };
        Side {
            lines: layout.axes[1 - depth].offsets_below(round.spans[which]),
            starts: [round.starts[which], round.starts[2]],
            lines_each: held([tiling.instruction.a_rows, tiling.instruction.b_columns][which]),
            transposing: aligned_to(transposing::BYTES)
                .filter(|storage| storage.inner != planes + depth)
                .and_then(|_| transposing::addresses(self.machine, tiling, which)),
            matrices: aligned_to(VECTOR_BYTES).is_some_and(|storage| {
                tiling.loads_matrices(which, storage.inner == planes + depth)
            }),
            tile,
            part,
            layout,
            depth,
        }
    }

    /// The index in an operand's tile, of the element at `index` in the operand.
    pub(super) fn in_tile(&mut self, part: Option<Part>, index: Vec<Index>) -> Vec<Index> {
        let Some(part) = part else { return index };
        let mut start = |value| match self.index(value, 0) {
            narrow if narrow.is_narrow() => narrow,
            wide => {
                let whole = wide.value(&mut self.f, Ty::I32);
                Index::ranged(&mut self.f, whole, true, self.facts.ranges[value])
            }
        };
        let (plane, origin) = (part.plane.map(&mut start), part.origin.map(start));
        let moved = [0, 1].map(|axis| origin[axis].add(&mut self.f, index[axis]));
        plane.into_iter().chain(moved).collect()
    }

    /// The registers at `points`, with zero for those past the end of the tile.
    fn read_padded(&mut self, tile: TileId, points: &[Vec<u32>]) -> Vec<Val> {
        let declared = &self.kernel.tiles[tile];
        let exists = |point: &Vec<u32>| {
            point
                .iter()
                .zip(&declared.shape)
                .all(|(offset, length)| offset < length)
        };
        let existing: Vec<_> = points
            .iter()
            .filter(|point| exists(point))
            .cloned()
            .collect();
        let (mut values, zero) = (
            self.read(tile, &existing).into_iter(),
            Val::constant(self.f.value_type(declared.ty), 0),
        );
        points
            .iter()
            .map(|point| {
                exists(point)
                    .then(|| values.next())
                    .flatten()
                    .unwrap_or(zero)
            })
            .collect()
    }

    /// For each instruction along a side, its words at these offsets along `k`. The lines of an
    /// instruction alternate word by word.
    fn operands(&mut self, side: &Side, depths: &[u32]) -> Vec<Vec<Val>> {
        let ty = self.kernel.tiles[side.tile].ty;
        let per_word = (4 / ty.bytes()).max(1) as usize;
        let mut starts = Vec::new();
        for lines in side.lines.chunks(side.lines_each) {
            starts.extend(
                depths
                    .iter()
                    .step_by(per_word)
                    .flat_map(|&depth| lines.iter().map(move |&line| [line, depth])),
            );
        }
        let words = if side.matrices {
            self.load_matrices(side, &starts)
        } else if let Some(digits) = &side.transposing {
            let read = |first: &[u32; 2]| {
                let pointer = self.operand_pointer(side, digits, *first);
                amd::read_transposed(&mut self.f, pointer, ty.bytes())
            };
            starts.iter().step_by(2).flat_map(read).collect()
        } else {
            let neighbours = |&[line, depth]: &[u32; 2]| {
                (depth..depth + per_word as u32).map(move |depth| side.ordered(line, depth))
            };
            let elements = self.elements(
                side,
                &starts.iter().flat_map(neighbours).collect::<Vec<_>>(),
            );
            let word = |elements| {
                let packed = self.f.pack(elements);
                self.f.bitcast(packed, Ty::int(packed.ty.bits()))
            };
            elements.chunks(per_word).map(word).collect()
        };
        words
            .chunks(side.lines_each * depths.len() / per_word)
            .map(<[Val]>::to_vec)
            .collect()
    }

    /// The operand's elements at these registers. Past the end of `k` they must be zero.
    fn elements(&mut self, side: &Side, points: &[Vec<u32>]) -> Vec<Val> {
        let mut bases = self.bases(&side.layout);
        for (base, start) in bases
            .iter_mut()
            .zip(side.ordered(side.starts[0], side.starts[1]))
        {
            *base = start.add(&mut self.f, *base);
        }
        let zero = Val::constant(self.f.value_type(self.kernel.tiles[side.tile].ty), 0);
        if self.shared.tiles.contains_key(&side.tile) {
            let requests: Vec<Request> = points
                .iter()
                .map(|point| {
                    let Request { index, mask } = self.locate(&side.layout, &bases, point);
                    Request {
                        index: self.in_tile(side.part, index),
                        mask,
                    }
                })
                .collect();
            return self.load_elements(
                &Access::proved(Memory::Tile(side.tile), Vec::new()),
                &requests,
                &vec![zero; points.len()],
            );
        }
        let axis = &side.layout.axes[side.depth];
        let values = self.read_padded(side.tile, points).into_iter().zip(points);
        let masked = values.map(|(value, point)| {
            let inside = self.is_inside(bases[side.depth], point[side.depth], axis.length);
            self.f.select(inside, value, zero)
        });
        masked.collect()
    }

    /// Points to the element that `digits` spell for this thread, counted from `[line, depth]`.
    fn operand_pointer(&mut self, side: &Side, digits: &[Vec<Digit>; 2], first: [u32; 2]) -> Val {
        let [line, depth]: [Index; 2] = [0, 1].map(|axis| {
            let own = self.coordinate(&digits[axis]).plus(first[axis]);
            side.starts[axis].index.add(&mut self.f, own)
        });
        let index = self.in_tile(side.part, side.ordered(line, depth));
        self.shared_pointer(side.tile, &index)
    }

    /// The word that starts at each `[line, depth]`. Across a warp each is an 8 × 8 matrix.
    fn load_matrices(&mut self, side: &Side, starts: &[[u32; 2]]) -> Vec<Val> {
        let warp = self.machine.gpu.warp;
        let planes = self.kernel.tiles[side.tile].shape.len() - 2;
        let transposed = self.shared.tiles[&side.tile].inner != planes + side.depth;
        let mut of_warp = side.layout.axes[1 - side.depth].factors(warp);
        of_warp.retain(|digit| digit.stride >= warp);
        let (mut words, mut rest) = (Vec::new(), starts);
        while let [first, ..] = rest {
            let step = |to: &[u32; 2]| [0, 1].map(|axis| to[axis].wrapping_sub(first[axis]));
            let forwards = |to: &[u32; 2]| (0..2).all(|axis| to[axis] >= first[axis]);
            let count = match rest {
                [_, b, c, d, ..]
                    if forwards(b)
                        && forwards(c)
                        && step(d) == [0, 1].map(|axis| step(b)[axis] + step(c)[axis]) =>
                {
                    4
                }
                [_, b, ..] if forwards(b) => 2,
                _ => 1,
            };
            // Each eight lanes point to the rows of one matrix.
            let mut digits = [of_warp.clone(), Vec::new()];
            digits[usize::from(transposed)].push(Digit {
                place: 1,
                extent: 8,
                stride: 1,
            });
            for matrix in [1, 2].into_iter().filter(|&matrix| matrix < count) {
                for (digits, place) in digits.iter_mut().zip(step(&rest[matrix])) {
                    digits.extend((place > 0).then_some(Digit {
                        place,
                        extent: 2,
                        stride: 8 * matrix as u32,
                    }));
                }
            }
            let pointer = self.operand_pointer(side, &digits, *first);
            words.extend(nvidia::load_matrices(
                &mut self.f,
                pointer,
                count,
                transposed,
            ));
            rest = &rest[count..];
        }
        words
    }
}
