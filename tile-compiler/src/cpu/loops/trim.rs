//! Marks in each `Parallel` the iterations that nothing will see.

use std::collections::{BTreeMap, BTreeSet};

use crate::analyses::effects::Effects;
use crate::cpu::analyses::demand::{self, Edge};
use crate::ir::{Builder, CpuOp, Kernel, Memory, Op, Stmt, TileId, Value};

/// For some axes of tiles, how many positions are ever seen. It may exceed their length.
pub type Needed = BTreeMap<(TileId, usize), Value>;

pub fn trim(kernel: &mut Kernel) -> Needed {
    let (first, rest) = independent_of_tiles(kernel);
    let early = kernel.host.stmts.iter().chain(&first);
    let fixed = BTreeSet::from_iter(early.flat_map(|stmt| stmt.op.results()).copied());
    let count = first.len();
    kernel.body.stmts = [first, rest].concat();
    let demand = demand::analyse(kernel, &fixed);

    let site = kernel
        .body
        .stmts
        .first()
        .map(|stmt| stmt.site)
        .unwrap_or_default();
    let (mut b, mut counts) = (Builder::new(kernel, site), Vec::<(&Edge, Value)>::new());
    let mut needed = Needed::new();
    for (&key, edge) in &demand.tiles {
        let known = counts
            .iter()
            .find(|(other, _)| *other == edge)
            .map(|&(_, count)| count);
        needed.insert(key, known.unwrap_or_else(|| edge.count(&mut b)));
        counts.push((edge, needed[&key]));
    }
    let stmts = b.stmts;
    kernel.body.stmts.splice(count..count, stmts);

    kernel.rewrite(&mut |b, mut op| {
        if let Op::Parallel { indices, body, .. } = &mut op {
            for &index in &*indices {
                if let Some(edge) = demand.indices.get(&index) {
                    let known = counts
                        .iter()
                        .find(|(other, _)| *other == edge)
                        .map(|&(_, count)| count);
                    let op = Op::Cpu(CpuOp::Needed {
                        index,
                        below: known.unwrap_or_else(|| edge.count(b)),
                        exact: false,
                    });
                    body.stmts.insert(0, Stmt { op, site: b.site });
                }
            }
        }
        b.push(op);
    });
    needed
}

/// Takes the body apart: the statements that could run before all others, and the rest.
fn independent_of_tiles(kernel: &mut Kernel) -> (Vec<Stmt>, Vec<Stmt>) {
    let mut late = BTreeSet::new();
    let is_constant =
        |(memory, _)| matches!(memory, Memory::Tensor(tensor) if !kernel.tensors[tensor].mutable);
    std::mem::take(&mut kernel.body.stmts)
        .into_iter()
        .partition(|stmt| {
            let mut early = !matches!(stmt.op, Op::Parallel { .. })
                && Effects::of(stmt).iter().all(is_constant);
            stmt.each_use(&mut |value| early &= !late.contains(&value));
            late.extend(stmt.op.results().into_iter().filter(|_| !early).copied());
            early
        })
}
