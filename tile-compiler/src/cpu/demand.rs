//! Finds the rows and columns of an accumulator that nothing will ever see.
//!
//! A tile at a tensor's edge hangs over it, and stores past the edge are dropped. If that is all
//! that becomes of those elements, a product need not compute them.

use std::collections::{BTreeMap, BTreeSet};

use crate::analyses::effects::{self, Touch};
use crate::analyses::linear::Linear;
use crate::analyses::ranges::Range;
use crate::ir::{Access, Arena, Block, Kernel, Memory, Op, TileId, Value};

/// Along one axis of a tile, the elements `i` with `origin + i < length` lie inside a tensor.
/// The sum does not wrap.
#[derive(Clone, PartialEq)]
pub struct Edge {
    /// Its atoms are defined before the products that it is for.
    pub origin: Linear,
    pub length: Value,
}

impl Edge {
    /// The bound that an access to a tensor puts on a loop's `index`, if an axis follows that from an
    /// origin whose atoms are all fixed.
    pub fn of(
        kernel: &Kernel,
        (linear, ranges): (&Arena<Value, Linear>, &Arena<Value, Range>),
        access: &Access,
        index: Value,
        is_fixed: impl Fn(&Value) -> bool,
    ) -> Option<Self> {
        let Memory::Tensor(tensor) = access.memory else {
            return None;
        };
        let mut axes = access.index.iter().zip(&kernel.tensors[tensor].shape);
        axes.find_map(|(&value, extent)| {
            let (origin, length) = (linear[value].plus(-1, &linear[index]), extent.value);
            let fixed = origin.terms.iter().all(|(atom, _)| is_fixed(atom));
            (fixed && ranges[value].is_within(1u64 << 62)).then_some(Self { origin, length })
        })
    }
}

type Edges = [Option<Edge>; 2];

/// The edges of each accumulator's rows and columns.
pub fn edges(
    kernel: &Kernel,
    linear: &Arena<Value, Linear>,
    ranges: &Arena<Value, Range>,
) -> BTreeMap<TileId, Edges> {
    let mut finder = Finder {
        kernel,
        linear,
        ranges,
        fixed: BTreeSet::new(),
        found: BTreeMap::new(),
    };
    for stmt in kernel.host.stmts.iter().chain(&kernel.body.stmts) {
        let mut multiplies = false;
        stmt.walk(&mut |inner| multiplies |= matches!(inner.op, Op::Gemm { .. }));
        if multiplies {
            break;
        }
        finder.fixed.extend(stmt.op.results());
    }
    finder.block(&kernel.body);
    finder.found
}

struct Finder<'a> {
    kernel: &'a Kernel,
    linear: &'a Arena<Value, Linear>,
    ranges: &'a Arena<Value, Range>,
    fixed: BTreeSet<Value>,
    found: BTreeMap<TileId, Edges>,
}

impl Finder<'_> {
    /// Keeps only the edges that every reader of `tile` shares.
    fn meet(&mut self, tile: TileId, edges: &Edges) {
        let known = self.found.entry(tile).or_insert_with(|| edges.clone());
        known
            .iter_mut()
            .zip(edges)
            .for_each(|(known, edge)| _ = known.take_if(|known| Some(&*known) != edge.as_ref()));
    }

    fn block(&mut self, block: &Block) {
        for stmt in &block.stmts {
            match &stmt.op {
                Op::Parallel { indices, body, .. } => self.parallel(indices, body),
                Op::Gemm { a, b, .. } => [a, b]
                    .iter()
                    .for_each(|operand| self.meet(operand.tile, &[None, None])),
                op => {
                    op.blocks().into_iter().for_each(|inner| self.block(inner));
                    effects::own(op, &mut |memory, touch| {
                        if let (Memory::Tile(tile), Touch::Read | Touch::Atomic) = (memory, touch) {
                            self.meet(tile, &[None, None]);
                        }
                    });
                }
            }
        }
    }

    /// An element read at the loop's own indices reaches only what that iteration writes.
    fn parallel(&mut self, indices: &[Value], body: &Block) {
        let (mut reads, mut writes, mut loops): (Vec<&Access>, Vec<&Access>, bool) =
            (Vec::new(), Vec::new(), false);
        body.walk(&mut |stmt| {
            // A loop might not end on an element that was never computed.
            loops |= matches!(stmt.op, Op::For { .. } | Op::While { .. });
            reads.extend(
                stmt.op
                    .accesses()
                    .into_iter()
                    .filter(|_| !matches!(stmt.op, Op::Store { .. })),
            );
            writes.extend(
                stmt.op
                    .accesses()
                    .into_iter()
                    .filter(|_| !matches!(stmt.op, Op::Load { .. })),
            );
        });
        for read in reads {
            let Memory::Tile(tile) = read.memory else {
                continue;
            };
            if loops || read.index != indices || indices.len() != 2 {
                self.meet(tile, &[None, None]);
                continue;
            }
            for write in writes
                .iter()
                .filter(|write| (write.memory, &write.index) != (read.memory, &read.index))
            {
                self.meet(tile, &[0, 1].map(|axis| self.edge(write, indices[axis])));
            }
        }
    }

    /// The bound that a write to a tensor puts on `index`.
    fn edge(&self, write: &Access, index: Value) -> Option<Edge> {
        let is_fixed = |atom: &Value| self.fixed.contains(atom);
        Edge::of(
            self.kernel,
            (self.linear, self.ranges),
            write,
            index,
            is_fixed,
        )
    }
}
