//! Writes a kernel as one LLVM function that runs a range of blocks.
//!
//! Inside a `Parallel` loop a value is a vector if it varies along the loop's vector axis, and
//! otherwise a scalar, as all values are outside.

mod access;
mod atomics;
mod bands;
mod control;
mod product;
mod reduce;
mod streams;
mod strips;
mod values;

use std::collections::{BTreeMap, BTreeSet};

use self::bands::Band;
use self::strips::Strip;
use super::MAX_EXTENT;
use super::demand::{self, Edge};
use super::storage::Scratch;
use super::strips::Strips;
use crate::Variant;
use crate::abi::{Condition, Slots};
use crate::analyses::effects::Effects;
use crate::analyses::linear::{self, Linear};
use crate::analyses::ranges::{self, Range};
use crate::analyses::varying;
use crate::ir::{Access, Arena, Block, Kernel, Memory, Op, TileId, Value};
use crate::llvm::{Function, Ty, Val};
use crate::passes::Native;
use crate::target::Isa;

const POINTER: Ty = Ty::ptr(0);
/// Loops here are already as wide and as unrolled as they should be.
const AS_WRITTEN: &str = ", !llvm.loop !0";
const METADATA: &str = "!0 = distinct !{!0, !1, !2}\n!1 = !{!\"llvm.loop.unroll.disable\"}\n!2 = !{!\"llvm.loop.vectorize.width\", i32 1}\n!3 = !{i32 1}\n";

/// The iterations that run at once.
#[derive(Clone, Copy)]
struct Lanes {
    count: u32,
    /// The loop's axis that they lie along, as a bit, or 0 outside a loop.
    axis: u32,
    /// That axis's index, and its value in the first lane.
    index: Option<(Value, Val)>,
    /// The index of the axis around that one.
    row: Option<Value>,
    /// The lanes whose conditions hold. At least one does.
    mask: Val,
}

struct Emitter<'a> {
    f: Function,
    kernel: &'a Kernel,
    isa: Isa,
    native: Native,
    scratch: &'a Scratch,
    linear: Arena<Value, Linear>,
    ranges: Arena<Value, Range>,
    varying: Arena<Value, u32>,
    edges: BTreeMap<TileId, [Option<Edge>; 2]>,
    strips: Strips,
    /// The accesses that the row being written has tested for already.
    whole: Vec<Access>,
    effects: Effects,
    /// The index of the innermost loop around the statement being written, if it is pipelined.
    step: Option<Value>,
    /// Whether any store goes around the caches.
    streams: bool,
    strip: Option<Strip>,
    /// The buffers that stand for transposed accesses, each with the first row that it holds.
    bands: Vec<(Band, Val)>,
    /// The size of the tiles, and of those buffers after them.
    scratch_bytes: u64,
    slots: Slots,
    arguments: Vec<Val>,
    memory: Val,
    block: Vec<Val>,
    /// The index in which blocks that run in turn differ.
    fastest_block_index: Option<Value>,
    /// What the earlier of the body's outermost statements touch.
    read_before: BTreeSet<Memory>,
    values: Arena<Value, Val>,
}

impl AsMut<Function> for Emitter<'_> {
    fn as_mut(&mut self) -> &mut Function {
        &mut self.f
    }
}

/// Fills in the variant's code, conditions and scratch size, given its symbol.
pub fn emit(kernel: &Kernel, isa: Isa, native: Native, scratch: &Scratch, variant: &mut Variant) {
    let mut f = Function::default();
    f.fused = native.fma;
    let [given, memory, first, end] = [POINTER, POINTER, Ty::I64, Ty::I64].map(|ty| f.register(ty));
    let slots = Slots::of(kernel);
    let addresses: Vec<usize> = kernel
        .tensors
        .ids()
        .map(|tensor| slots.address(tensor))
        .collect();
    let argument = |slot: usize| {
        let pointer = f.offset(given, Val::i64(8 * slot as u64));
        f.load(
            if addresses.contains(&slot) {
                POINTER
            } else {
                Ty::I64
            },
            pointer,
            8,
        )
    };
    let arguments: Vec<Val> = (0..slots.count()).map(argument).collect();
    let dims = kernel
        .tensors
        .iter()
        .flat_map(|(id, tensor)| (0..tensor.shape.len()).map(move |axis| (id, axis)));
    let extents = dims
        .map(|(tensor, axis)| slots.dim(tensor, axis))
        .chain((0..kernel.grid.len()).map(|axis| slots.grid(axis)));
    variant.conditions = extents
        .map(|slot| Condition::AtMost {
            slot,
            limit: MAX_EXTENT,
        })
        .collect();

    let (linear, ranges) = (linear::analyse(kernel), ranges::analyse(kernel, MAX_EXTENT));
    let mut emitter = Emitter {
        f,
        kernel,
        isa,
        native,
        scratch,
        strips: Strips::of(kernel),
        effects: Effects::of_all(&kernel.body.stmts),
        step: None,
        whole: Vec::new(),
        streams: false,
        strip: None,
        bands: Vec::new(),
        scratch_bytes: scratch.bytes,
        edges: demand::edges(kernel, &linear, &ranges),
        linear,
        ranges,
        varying: varying::analyse(kernel),
        slots,
        arguments,
        memory,
        block: Vec::new(),
        fastest_block_index: None,
        read_before: BTreeSet::new(),
        values: kernel.values.map(|_| Val::poison(Ty::I1)),
    };
    let once = Lanes {
        count: 1,
        axis: 0,
        index: None,
        row: None,
        mask: Val::bool(true),
    };
    emitter.block(&kernel.host, once);
    emitter.count(first, end, 1, &[], |this, mut number, _| {
        this.block.clear();
        for axis in 0..kernel.grid.len() - 1 {
            let extent = this.arguments[this.slots.grid(axis)];
            this.block.push(this.f.binary("urem", number, extent));
            number = this.f.binary("udiv", number, extent);
        }
        this.block.push(number);
        this.block(&kernel.body, once);
        Vec::new()
    });
    if emitter.streams {
        emitter.f.call_void("llvm.x86.sse.sfence", &[]);
    }
    emitter.f.effect(format_args!("ret void"));
    variant.scratch_bytes = emitter.scratch_bytes;
    let bits = 8 * isa.vector_bytes();
    variant.llvm = format!(
        "define void @{}({given}, ptr noalias align 64 {}, {first}, {end}) nounwind \"min-legal-vector-width\"=\"{bits}\" \"prefer-vector-width\"=\"{bits}\" {{\n{}}}\n\n{}\n{METADATA}",
        variant.symbol,
        memory.bare(),
        emitter.f.body(),
        emitter.f.declarations(),
    );
}

impl Emitter<'_> {
    fn block(&mut self, block: &Block, lanes: Lanes) {
        let mut upcoming = Vec::new();
        let schedule = self.strips.schedule(self.kernel, block);
        let mut groups = schedule.groups.iter().peekable();
        let dropped = BTreeSet::from_iter(schedule.zeroed.values());
        for (at, stmt) in block.stmts.iter().enumerate() {
            if let Some(group) = groups.next_if(|group| group.members.last() == Some(&at)) {
                self.group(
                    block,
                    group,
                    &schedule.zeroed,
                    &std::mem::take(&mut upcoming),
                    lanes,
                );
            } else if !dropped.contains(&at)
                && groups
                    .peek()
                    .is_none_or(|group| !group.members.contains(&at))
            {
                self.statement(&stmt.op, lanes);
                if let Some(step) = self.step.filter(|_| groups.peek().is_some()) {
                    upcoming.extend(self.next_windows(stmt, step));
                }
            }
            if std::ptr::eq(block, &self.kernel.body) {
                self.read_before
                    .extend(Effects::of(stmt).iter().map(|(memory, _)| memory));
            }
        }
    }

    fn statement(&mut self, op: &Op, lanes: Lanes) {
        match op {
            Op::Let(value, expr) => self.define(*value, *expr, op, lanes),
            Op::Load { result, from, pad } => {
                self.values[*result] = self.load(*result, from, *pad, lanes)
            }
            Op::Store { to, value } => self.store(to, *value, lanes),
            Op::Atomic {
                combine,
                to,
                value,
                previous,
            } => self.atomic(*combine, to, *value, *previous, lanes),
            Op::If { .. } | Op::For { .. } | Op::While { .. } => self.control(op, lanes),
            Op::Parallel {
                indices,
                extents,
                body,
            } => {
                let (first, rows) = self.rows_to_run(extents[0]);
                self.parallel(indices, &[&[rows], &extents[1..]].concat(), body, first);
            }
            &Op::Reduce {
                combine, from, to, ..
            } => self.reduce(combine, from, to),
            Op::Fill { .. } | Op::Copy { .. } | Op::Cumsum { .. } | Op::Gpu(_) => {
                unreachable!("expanded by an earlier pass")
            }
            Op::Gemm { .. } => unreachable!("each product is in a group"),
        }
    }

    /// A loop from `start` to `end` in steps of `step`, which carries `state`.
    fn count(
        &mut self,
        start: Val,
        end: Val,
        step: u32,
        state: &[Val],
        body: impl FnOnce(&mut Self, Val, &[Val]) -> Vec<Val>,
    ) -> Vec<Val> {
        match start
            .as_constant()
            .zip(end.as_constant())
            .map(|(start, end)| end.saturating_sub(start))
        {
            Some(0) => return state.to_vec(),
            Some(length) if length <= step.into() => return body(self, start, state),
            _ => {}
        }
        let more = |this: &mut Self, state: &[Val]| this.f.compare("icmp ult", state[0], end);
        let step = |this: &mut Self, state: &[Val]| {
            let next = body(this, state[0], &state[1..]);
            [vec![this.f.binary_const("add nuw", state[0], step)], next].concat()
        };
        Function::repeat(self, &[&[start], state].concat(), AS_WRITTEN, more, step).split_off(1)
    }

    /// Calls `piece` with the start and the length of each `step` of `0..length`. The whole ones
    /// share one loop.
    fn pieces(&mut self, length: u32, step: u32, piece: &mut dyn FnMut(&mut Self, Val, u32)) {
        let whole = Val::i64((length - length % step).into());
        self.count(Val::i64(0), whole, step, &[], |this, start, _| {
            piece(this, start, step);
            Vec::new()
        });
        if !length.is_multiple_of(step) {
            piece(self, whole, length % step);
        }
    }
}
