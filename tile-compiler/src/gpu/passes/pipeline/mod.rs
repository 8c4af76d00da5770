//! Starts the loads of a `pipelined` loop before the iteration that needs them.
//!
//! A loop that only copies from tensors to shared tiles becomes asynchronous copies into a ring of
//! buffers, where the GPU has them. Any other load from a tensor is fetched one iteration ahead,
//! into registers. Afterwards a loop is still `Pipelined` only if it has a ring, and then its body
//! starts with the `Wait` and the `Barrier` that make the ring safe.

mod invariants;
mod overruns;
mod remember;
mod ring;

use std::collections::{BTreeMap, BTreeSet};

use self::overruns::Overruns;
use super::own_element;
use super::rings::{self, Heads};
use crate::abi::Remark;
use crate::analyses::effects::Effects;
use crate::gpu::facts::{ColumnMajor, Facts, Loop, fragment};
use crate::gpu::machine::Machine;
use crate::gpu::passes::direct;
use crate::ir::{
    Access, BinaryOp, Block, Builder, Carried, CompareOp, Expr, GpuOp, Id, Kernel, Memory, Op,
    Schedule, Scope, Stmt, TileId, Type, Value,
};
use crate::passes::slice::{Dependence, instantiate, without_unused};

/// The narrowest asynchronous copy, in bytes.
const ASYNC_BYTES: u32 = 4;
/// The share of a thread's registers that loads in flight may take.
const PREFETCH_SHARE: u32 = 4;

pub fn pipeline(
    kernel: &mut Kernel,
    machine: Machine,
    column_major: &mut ColumnMajor,
    remarks: &mut Vec<Remark>,
) {
    if invariants::is_needed(kernel) {
        invariants::invariants(kernel, machine);
    }
    let heads = Heads::of(kernel);
    let facts = Facts::of(kernel, machine);
    let overruns = Overruns::of(kernel, &facts);
    kernel.rewrite(&mut |b, op| {
        let Op::For {
            index,
            start,
            end,
            schedule: Schedule::Pipelined(stages),
            carried,
            body,
        } = op
        else {
            return b.push(op);
        };
        let mut this = Pipeliner {
            machine,
            facts: &facts,
            overruns: &overruns,
            index,
            start,
            end,
            stages,
            carried,
            body,
            runs_past_end: false,
        };
        let mut rings = Vec::new();
        if stages > 1 {
            let mut copies = Vec::new();
            if machine.gpu.async_copy || machine.loads_direct() {
                let mut body = std::mem::take(&mut this.body);
                let dependence = Dependence::of(&body, &[], &this.carried);
                let as_async = |b: &mut Builder, column_major: &ColumnMajor, stmt: &Stmt| {
                    this.as_async(b.kernel, column_major, stmt)
                };
                (rings, copies) =
                    heads.take_copies(b, (index, &mut body), &dependence, column_major, &as_async);
                this.body = body;
                this.runs_past_end = machine.loads_direct()
                    && !rings.is_empty()
                    && overruns.can_stop(b.kernel, &copies);
            }
            let fetch = this.prefetch(b, &copies);
            let prefetched = fetch.is_some();
            this.add_ring(b, &rings, &copies);
            this.drop_unused();
            match fetch {
                Some(fetch) if overruns.can_stop(b.kernel, &fetch) => this.remember(b, &fetch, 1),
                _ => this.remember(b, &copies, stages - 1),
            }
            let produced = this
                .body
                .stmts
                .iter()
                .any(|stmt| matches!(stmt.op, Op::Gpu(GpuOp::Ring { .. })));
            remarks.extend(
                (prefetched || !rings.is_empty() || !produced)
                    .then(|| describe(b, stages, &rings, prefetched)),
            );
        }
        let schedule = if rings.is_empty() {
            Schedule::Serial
        } else {
            Schedule::Pipelined(stages)
        };
        b.push(Op::For {
            index,
            start,
            end,
            schedule,
            carried: this.carried,
            body: this.body,
        });
        if this.runs_past_end {
            // Every wave's zeros must land before any wave reuses the memory.
            let (pending, tiles) = (0, Vec::new());
            b.push(Op::Gpu(GpuOp::Wait { pending, tiles }));
            b.push(Op::Gpu(GpuOp::Barrier { global: false }));
        }
    });
}

fn describe(b: &Builder, stages: u32, rings: &[TileId], prefetched: bool) -> Remark {
    let names = rings::names(b.kernel, rings);
    let text = match (names.is_empty(), prefetched) {
        (true, false) => {
            "no load can start early, as each needs something that the loop writes or carries: \
             compute its place from the loop's index and from tensors that the kernel only reads"
                .into()
        }
        (true, true) => "loads run one step ahead, into registers".into(),
        (false, _) => format!("asynchronous copies fill {stages} buffers of {names}"),
    };
    Remark {
        site: b.site,
        text,
        slow: names.is_empty() && !prefetched,
    }
}

struct Pipeliner<'a> {
    machine: Machine,
    /// Facts about the values that the kernel had before this pass.
    facts: &'a Facts,
    overruns: &'a Overruns,
    index: Value,
    start: Value,
    end: Value,
    stages: u32,
    carried: Vec<Carried>,
    body: Block,
    /// Whether copies start even for the steps past the end, where they only write zeros.
    runs_past_end: bool,
}

impl Pipeliner<'_> {
    /// Whether the facts cover this loop, as they do unless an inner pipeline wrote it.
    fn is_original(&self, parallel: Loop) -> bool {
        parallel.indices[0].index() < self.facts.varying.len()
    }

    /// The loop with each store an asynchronous copy, and the tiles it fills, if it writes nothing else.
    fn as_async(
        &self,
        kernel: &Kernel,
        column_major: &ColumnMajor,
        stmt: &Stmt,
    ) -> Option<(Vec<Stmt>, Vec<TileId>)> {
        let parallel = Loop::of(&stmt.op).filter(|&parallel| self.is_original(parallel))?;
        let run = |access: &Access| {
            self.facts
                .run(kernel, self.machine, column_major, parallel, access)
        };
        let (mut loads, mut stmts, mut filled) = (BTreeMap::new(), Vec::new(), Vec::new());
        for inner in &parallel.body.stmts {
            let op = match &inner.op {
                Op::Store {
                    to:
                        to @ Access {
                            memory: Memory::Tile(tile),
                            ..
                        },
                    value,
                } => {
                    let from: &Access = loads.get(value).copied()?;
                    let ((along, read), (same, written)) = (run(from)?, run(to)?);
                    let bytes = read.min(written) * kernel.tiles[*tile].ty.bytes();
                    if along != same || bytes < ASYNC_BYTES || fragment(kernel, to.memory).is_some()
                    {
                        return None;
                    }
                    filled.push(*tile);
                    Op::Gpu(GpuOp::CopyAsync {
                        from: from.clone(),
                        to: to.clone(),
                    })
                }
                _ if !Effects::of(inner).is_read_only() => return None,
                other => other.clone(),
            };
            if let Op::Load {
                result,
                from:
                    from @ Access {
                        memory: Memory::Tensor(_),
                        ..
                    },
                pad: None,
            } = &inner.op
            {
                loads.insert(*result, from);
            }
            stmts.push(Stmt {
                op,
                site: inner.site,
            });
        }
        let copy = with_body(stmt, stmts);
        let is_direct = |it| direct::suits(kernel, self.machine, self.facts, column_major, it);
        (self.machine.gpu.async_copy || Loop::of(&copy.op).is_some_and(is_direct))
            .then(|| (vec![copy], filled))
    }

    /// Makes the body read its tensors from registers, which each iteration fills for the next.
    /// `copies` have been taken out of the body, but are still the loop's. Gives what fills them.
    fn prefetch(&mut self, b: &mut Builder, copies: &[Stmt]) -> Option<Vec<Stmt>> {
        let dependence = Dependence::of(&self.body, copies, &self.carried);
        let mut budget =
            u64::from(4 * self.machine.threads * self.machine.registers() / PREFETCH_SHARE);
        let mut body = std::mem::take(&mut self.body);
        let mut staged = Vec::new();
        let fetch = dependence.extract(&mut body, &mut |stmt| {
            let original = Loop::of(&stmt.op).filter(|&parallel| self.is_original(parallel));
            let extents = original.map_or(&[][..], |it| it.extents);
            let long = (0..)
                .zip(extents)
                .filter(|it| *it.1 > 1)
                .map(|it| 1 << it.0);
            let mut wanted = Vec::from_iter(original.map(|_| long.clone().sum()));
            // AMD's loads finish in order, so even a row's one scale would wait for the copies before it.
            if self.machine.loads_direct() && !copies.is_empty() && long.clone().count() > 1 {
                wanted.extend(long);
            }
            let stage =
                |axes| self.stage_loads(b, &dependence, (stmt, axes), &mut budget, &mut staged);
            wanted.into_iter().filter_map(stage).collect()
        });
        self.body = body;
        let consumes = |stmt: &Stmt| {
            let effects = Effects::of(stmt);
            staged.iter().any(|&tile| effects.reads(Memory::Tile(tile)))
        };
        let last = self.body.stmts.iter().rposition(consumes)?;

        let runs = b.compare(CompareOp::Lt, self.start, self.end);
        b.when(runs, |b| self.run_at(b, &fetch, self.start));
        let next = b.block(|b| {
            let following = b.binary_const(BinaryOp::Add, self.index, 1u32);
            let exists = b.compare(CompareOp::Lt, following, self.end);
            if self.overruns.can_stop(b.kernel, &fetch) {
                let stopped = self.overruns.cut(b, fetch.clone(), exists);
                self.run_at(b, &stopped, following);
            } else {
                // The last iteration fetches its own data again, which is cheaper than a branch in each.
                let next = b.select(exists, following, self.index);
                self.run_at(b, &fetch, next);
            }
            Vec::new()
        });
        self.body.stmts.splice(last + 1..last + 1, next.stmts);
        Some(fetch)
    }

    /// Makes a `Parallel` loop read fragments in place of tensors, where it loads along just these
    /// `axes`. Gives the loop that fills them.
    fn stage_loads(
        &self,
        b: &mut Builder,
        dependence: &Dependence,
        (stmt, axes): (&mut Stmt, u32),
        budget: &mut u64,
        staged: &mut Vec<TileId>,
    ) -> Option<Stmt> {
        let Op::Parallel {
            indices,
            extents,
            body,
        } = &mut stmt.op
        else {
            return None;
        };
        let is_along = |axis: usize, axes: u32| axes >> axis & 1 == 1 && extents[axis] > 1;
        let length = |axis| {
            if is_along(axis, axes) {
                extents[axis]
            } else {
                1
            }
        };
        let shape = Vec::from_iter((0..extents.len()).map(length));
        let mut fetch: Vec<Stmt> = body
            .stmts
            .iter()
            .filter(|inner| dependence.is_movable(inner))
            .cloned()
            .collect();
        let before = staged.len();
        // From the last load back, so that one that only served to index a staged load is left out.
        for at in (0..body.stmts.len()).rev() {
            let inner = body.stmts[at].clone();
            let Op::Load {
                result,
                from:
                    Access {
                        memory: memory @ Memory::Tensor(tensor),
                        ..
                    },
                ..
            } = inner.op
            else {
                continue;
            };
            // Packing single elements into words would wait for them at once.
            let loaded = b.ty(result);
            let is_packed = self.machine.has_vectors(tensor) || loaded == Type::Bool;
            let ty = if is_packed || loaded.bytes() >= 4 {
                loaded
            } else {
                Type::U32
            };
            let bytes = shape.iter().fold(u64::from(ty.bytes()), |bytes, &n| {
                bytes.saturating_mul(n.into())
            });
            let used = || {
                without_unused(body.stmts.clone())
                    .iter()
                    .any(|kept| kept.op.results() == [&result])
            };
            let varying = self.facts.varying[result];
            let fits = (0..shape.len()).all(|axis| is_along(axis, varying) == (shape[axis] > 1));
            if fits && bytes <= *budget && dependence.is_early(result) && used() {
                *budget -= bytes;
                let name = b.kernel.name_of(memory).to_owned();
                let tile = b.tile(&name, ty, &shape, Scope::Fragment);
                let index = |axis: usize| match shape[axis] == extents[axis] {
                    true => indices[axis],
                    false => b.index(0u32),
                };
                let own = own_element(tile, &Vec::from_iter((0..shape.len()).map(index)));
                let (filling, reading) = by_way_of(b, result, own, ty);
                let site = inner.site;
                fetch.extend(filling.into_iter().map(|op| Stmt { op, site }));
                body.stmts
                    .splice(at..=at, reading.into_iter().map(|op| Stmt { op, site }));
                staged.push(tile);
            }
        }
        body.stmts = without_unused(std::mem::take(&mut body.stmts));
        let mut filling = (staged.len() > before).then(|| with_body(stmt, fetch))?;
        if let Op::Parallel { extents, .. } = &mut filling.op
            && *extents != shape
        {
            // Another loop may have the same values.
            *extents = shape;
            filling = instantiate(b.kernel, &[filling], None).remove(0);
        }
        Some(filling)
    }

    /// Drops what only the loads that now run ahead needed, such as a page's number.
    fn drop_unused(&mut self) {
        let mut used = BTreeSet::from_iter(self.body.yields.iter().copied());
        let mut kept = Vec::new();
        for stmt in std::mem::take(&mut self.body.stmts).into_iter().rev() {
            let is_used = stmt.op.results().iter().any(|it| used.contains(*it));
            if is_used || !matches!(stmt.op, Op::Let(..) | Op::Load { .. }) {
                stmt.each_use(&mut |value| _ = used.insert(value));
                kept.push(stmt);
            }
        }
        self.body.stmts.extend(kept.into_iter().rev());
    }

    /// Writes a copy of `stmts` for the iteration `index`.
    fn run_at(&self, b: &mut Builder, stmts: &[Stmt], index: Value) {
        let copy = instantiate(b.kernel, stmts, Some((self.index, index)));
        b.stmts.extend(copy);
    }
}

/// What puts `value` in an element of type `ty`, which may be wider, and what defines it again from there.
fn by_way_of(b: &mut Builder, value: Value, own: Access, ty: Type) -> (Vec<Op>, Vec<Op>) {
    let store = |value| Op::Store {
        to: own.clone(),
        value,
    };
    let load = |result| Op::Load {
        result,
        from: own.clone(),
        pad: None,
    };
    if b.ty(value) == ty {
        return (vec![store(value)], vec![load(value)]);
    }
    let bits = if b.ty(value).bytes() == 1 {
        Type::U8
    } else {
        Type::U16
    };
    let [raw, wide, held, narrow] = [bits, ty, ty, bits].map(|ty| b.kernel.values.push(ty));
    (
        vec![
            Op::Let(raw, Expr::Bitcast(value)),
            Op::Let(wide, Expr::Cast(raw)),
            store(wide),
        ],
        vec![
            load(held),
            Op::Let(narrow, Expr::Cast(held)),
            Op::Let(value, Expr::Bitcast(narrow)),
        ],
    )
}

/// The `Parallel` loop `stmt`, with the needed part of `stmts` as its body.
fn with_body(stmt: &Stmt, stmts: Vec<Stmt>) -> Stmt {
    let mut copy = stmt.clone();
    *copy.op.blocks_mut()[0] = Block::new(without_unused(stmts));
    copy
}
