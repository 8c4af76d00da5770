//! Moves elements between lanes.

use super::Emitter;
use crate::ir::Type;
use crate::llvm::{Ty, Val};
use crate::target::Isa;

impl Emitter<'_> {
    /// Vectors of one type, end to end. Lanes that must not be used follow, up to a power of two.
    pub(super) fn concat(&mut self, parts: &[Val]) -> Val {
        if parts[0].ty.lanes == 1 {
            return self.f.pack(&filled(parts));
        }
        let mut parts = parts.to_vec();
        while parts.len() > 1 {
            let lanes = Vec::from_iter(0..2 * parts[0].ty.lanes);
            let pairs = parts.chunks(2).map(|pair| {
                [
                    pair[0],
                    pair.get(1).copied().unwrap_or(Val::poison(pair[0].ty)),
                ]
            });
            parts = Vec::from_iter(pairs.map(|pair| self.f.shuffle(pair, &lanes)));
        }
        parts[0]
    }

    pub(super) fn slice(&mut self, vector: Val, first: u32, count: u32) -> Val {
        self.pick(vector, &Vec::from_iter(first..first + count))
    }

    fn pick(&mut self, vector: Val, lanes: &[u32]) -> Val {
        match *lanes {
            _ if lanes.iter().copied().eq(0..vector.ty.lanes) => vector,
            [lane] => self.f.extract(vector, lane),
            _ if let Some(bits) = vector.as_constant() => {
                Val::constant(vector.ty.times(lanes.len() as u32), bits)
            }
            _ if vector.ty.lanes == 1 => self.f.splat(vector, lanes.len() as u32),
            // LLVM shuffles masks a bit at a time, and on AVX-512 some of them wrongly.
            _ if vector.ty.times(1) == Ty::I1 => {
                let bytes = self
                    .f
                    .convert("sext", vector, Ty::I8.times(vector.ty.lanes));
                let picked = self.pick(bytes, lanes);
                self.f
                    .compare("icmp slt", picked, Val::constant(picked.ty, 0))
            }
            _ => self.f.shuffle([vector, Val::poison(vector.ty)], lanes),
        }
    }

    /// `vector`, whose first lanes are over `axes`, with the rest as they should be.
    pub(super) fn refill(&mut self, vector: Val, axes: u32) -> Val {
        self.permute(vector, &Vec::from_iter(0..self.width(axes)))
    }

    /// The chosen lanes of `vector`, filled up.
    pub(super) fn permute(&mut self, vector: Val, lanes: &[u32]) -> Val {
        let fenced = self.fence(vector, vector, lanes);
        self.permute_loaded(fenced, lanes)
    }

    /// The same, for a vector that comes straight from memory.
    pub(super) fn permute_loaded(&mut self, vector: Val, lanes: &[u32]) -> Val {
        let permuted = self.reorder(vector, lanes);
        self.fence(permuted, vector, lanes)
    }

    /// Hides `value` from LLVM's rewrites, if it goes into or comes out of a wide shuffle of bytes.
    ///
    /// On AVX-512, LLVM 22 never finishes lowering such a shuffle of a sum, and it moves shuffles
    /// behind sums itself. The fence takes no instruction.
    fn fence(&mut self, value: Val, source: Val, lanes: &[u32]) -> Val {
        let is_wide = source.ty.lanes.max(lanes.len() as u32) > 32 && value.ty.lanes >= 16;
        let is_part =
            lanes.len().is_power_of_two() && lanes.windows(2).all(|it| it[0] + 1 == it[1]);
        let is_bytes = value.ty.times(1) == Ty::I8
            && value.ty.lanes.is_power_of_two()
            && source.as_constant().is_none();
        if self.isa.base() != Isa::Avx512 || !is_bytes || !is_wide || is_part {
            return value;
        }
        let floats = self.f.value_type(Type::F32).times(value.ty.lanes / 4);
        let floats = self.f.bitcast(value, floats);
        let fenced = self.f.intrinsic("arithmetic.fence", &[floats]);
        self.f.bitcast(fenced, value.ty)
    }

    /// LLVM would build each register of a transpose from all the others. Exchanging one bit of the
    /// lanes' numbers at a time builds it from two.
    fn reorder(&mut self, vector: Val, lanes: &[u32]) -> Val {
        let lanes = &filled(lanes)[..];
        let inside =
            (8 * self.isa.vector_bytes() / vector.ty.element_bits().max(8)).ilog2() as usize;
        let Some(wanted) = bit_order(lanes).filter(|it| {
            lanes.len() == vector.ty.lanes as usize
                && it.len() > inside + 1
                && !it.is_sorted()
                && vector.ty.times(1) != Ty::I1
        }) else {
            return self.pick(vector, lanes);
        };
        if wanted[0] == 0 && (8..64).contains(&vector.ty.element_bits()) {
            // Neighbours stay together.
            let wide = self.f.bitcast(
                vector,
                Ty::int(2 * vector.ty.element_bits()).times(vector.ty.lanes / 2),
            );
            let wide = self.permute(
                wide,
                &Vec::from_iter(lanes.iter().step_by(2).map(|lane| lane / 2)),
            );
            return self.f.bitcast(wide, vector.ty);
        }
        let width = 1 << inside;
        let mut registers = Vec::from_iter(
            (0..vector.ty.lanes / width).map(|at| self.slice(vector, at * width, width)),
        );
        // For each bit of a lane's number, the bit of the original number that it now holds.
        let mut held = Vec::from_iter(0..wanted.len());
        for position in (0..inside).rev() {
            let outside = (inside..held.len()).find(|&it| held[it] == wanted[position]);
            let leaves = |&it: &usize| !wanted[..inside].contains(&held[it]);
            if let Some((outside, leaving)) =
                outside.zip([position].into_iter().chain(0..inside).find(leaves))
            {
                held.swap(outside, leaving);
                let mut order = Vec::from_iter(0..=inside);
                order.swap(inside, leaving);
                let (lanes, other) = (lanes_in(&order), 1 << (outside - inside));
                let halves = |at: usize| {
                    (
                        [registers[at & !other], registers[at | other]],
                        &lanes[usize::from(at & other != 0) << inside..][..width as usize],
                    )
                };
                registers = (0..registers.len())
                    .map(halves)
                    .map(|(pair, lanes)| self.f.shuffle(pair, lanes))
                    .collect();
            }
        }
        let rest = lanes_in(&Vec::from_iter(
            wanted
                .iter()
                .filter_map(|bit| held.iter().position(|it| it == bit)),
        ));
        let ordered = rest.chunks(width as usize).map(|lanes| {
            self.pick(
                registers[(lanes[0] / width) as usize],
                &Vec::from_iter(lanes.iter().map(|lane| lane % width)),
            )
        });
        let ordered = Vec::from_iter(ordered);
        self.concat(&ordered)
    }
}

/// `lanes`, and copies of the first up to a power of two.
pub fn filled<T: Copy>(lanes: &[T]) -> Vec<T> {
    let mut all = lanes.to_vec();
    all.resize(lanes.len().next_power_of_two(), lanes[0]);
    all
}

/// For each bit of a lane's number, the bit of its source's number that it is, if they are only reordered.
fn bit_order(lanes: &[u32]) -> Option<Vec<usize>> {
    let bits = lanes.len().is_power_of_two().then(|| lanes.len().ilog2())?;
    let order = Vec::from_iter((0..bits).map(|bit| lanes[1 << bit].trailing_zeros() as usize));
    let is_complete = (0..order.len()).all(|bit| order.contains(&bit));
    (is_complete && lanes_in(&order) == lanes).then_some(order)
}

fn lanes_in(order: &[usize]) -> Vec<u32> {
    let mut lanes = vec![0];
    for bit in order {
        lanes.extend_from_within(..);
        let half = lanes.len() / 2;
        lanes[half..].iter_mut().for_each(|lane| *lane |= 1 << bit);
    }
    lanes
}
