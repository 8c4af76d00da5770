//! Keeps main memory busy while the processor computes.

use super::{Emitter, Lanes};

use crate::cpu::storage;
use crate::ir::{Access, Memory, Op, Stmt, TensorId, Value};
use crate::llvm::{Function, Ty, Val};
use crate::target::Isa;

const LINE_BYTES: u32 = storage::LINE_BYTES as u32;
/// How many rows ahead a loop over a tensor's rows asks for its data. Rows are too short, and too
/// far apart, for the processor to find the pattern in time.
const PREFETCH_ROWS: u32 = 8;
/// How far ahead a loop along one row asks. The processor's own prefetching stops at each page.
const PREFETCH_BYTES: u64 = 2048;
/// The most lines that one register kernel asks for. More would stall it.
const MAX_LINES_AT_ONCE: u32 = 16;
/// A result this large will have left every cache before anything reads it.
const STREAMED_BYTES: u64 = 32 << 20;

/// The window of a tensor that the next step of a pipelined loop will read.
#[derive(Clone, Copy)]
pub struct Window {
    corner: Val,
    row_bytes: Val,
    rows: u32,
    lines_per_row: u32,
}

impl Emitter<'_> {
    /// Asks for a line to be brought to the first cache, or with `near` false to the second.
    pub(super) fn prefetch(&mut self, pointer: Val, near: bool) {
        self.f.call_void(
            "llvm.prefetch.p0",
            &[
                pointer,
                Val::i32(0),
                Val::i32(2 + u32::from(near)),
                Val::i32(1),
            ],
        );
    }

    /// Prefetches for a later row of the loop that reads `pointer` now.
    pub(super) fn prefetch_row(&mut self, access: &Access, pointer: Val, lanes: Lanes) {
        let Memory::Tensor(tensor) = access.memory else {
            return;
        };
        // A product prefetches for the loops that run with it.
        if self.strip.is_some() {
            return;
        }
        let Some(row) = lanes.row else {
            let distance = self
                .next_block_distance(tensor, access)
                .unwrap_or(Val::i64(PREFETCH_BYTES));
            let ahead = self.f.offset(pointer, distance);
            return self.prefetch(ahead, false);
        };
        if let Some(axis) = access
            .index
            .iter()
            .position(|&index| self.linear[index].factor(row) == 1)
        {
            let stride = self.stride(tensor, axis);
            let ahead = self.f.binary_const("mul", stride, PREFETCH_ROWS);
            let pointer = self.f.offset(pointer, ahead);
            self.prefetch(pointer, false);
        }
    }

    /// The bytes to the same place in the next block's row, if this block has been through its own
    /// before. That is then in cache, and memory would otherwise idle.
    fn next_block_distance(&mut self, tensor: TensorId, access: &Access) -> Option<Val> {
        let block = self
            .fastest_block_index
            .filter(|_| self.read_before.contains(&access.memory))?;
        let factors = access
            .index
            .iter()
            .map(|&index| self.linear[index].factor(block));
        let (axis, factor) = factors.enumerate().find(|&(_, factor)| factor != 0)?;
        let stride = self.stride(tensor, axis);
        Some(self.f.binary_const("mul", stride, factor as u64))
    }

    /// The windows that `stmt`, which has just run, will read when the loop's `step` is one more.
    pub(super) fn next_windows(&mut self, stmt: &Stmt, step: Value) -> Vec<Window> {
        let next = self.f.binary_const("add", self.values[step], 1u32);
        self.windows(stmt, (step, next))
    }

    /// The windows that `stmt` will read for its `rows` rows from `first` on.
    pub(super) fn windows_below(&mut self, stmt: &Stmt, first: Val, rows: u32) -> Vec<Window> {
        let Op::Parallel { indices, .. } = &stmt.op else {
            return Vec::new();
        };
        let windows = self.windows(stmt, (indices[0], first)).into_iter();
        windows.map(|window| Window { rows, ..window }).collect()
    }

    /// The windows of `stmt` that move with `step`, as they are when that is `next`.
    fn windows(&mut self, stmt: &Stmt, (step, next): (Value, Val)) -> Vec<Window> {
        let Op::Parallel {
            indices,
            extents,
            body,
        } = &stmt.op
        else {
            return Vec::new();
        };
        let (&[row, column], &[rows, columns]) = (&indices[..], &extents[..]) else {
            return Vec::new();
        };
        let inside: Vec<&Value> = body
            .stmts
            .iter()
            .flat_map(|stmt| stmt.op.results())
            .collect();
        let window = |stmt: &Stmt| {
            let Op::Load {
                from:
                    from @ Access {
                        memory: Memory::Tensor(tensor),
                        ..
                    },
                ..
            } = &stmt.op
            else {
                return None;
            };
            let mut forms: Vec<_> = from
                .index
                .iter()
                .map(|&index| self.linear[index].clone())
                .collect();
            let axis = forms.iter().position(|form| form.factor(row) == 1)?;
            let moves = forms.last()?.factor(column) == 1
                && forms.iter().any(|form| form.factor(step) != 0);
            if !moves
                || forms
                    .iter()
                    .flat_map(|form| &form.terms)
                    .any(|(atom, _)| inside.contains(&atom))
            {
                return None;
            }
            for form in &mut forms {
                form.terms
                    .retain(|&(atom, _)| atom == step || ![row, column].contains(&atom));
            }
            let index: Vec<Val> = forms
                .iter()
                .map(|form| self.evaluate(form, Some((step, next))))
                .collect();
            let lines_per_row =
                (columns * self.kernel.tensors[*tensor].ty.bytes()).div_ceil(LINE_BYTES);
            Some(Window {
                corner: self.address(from.memory, &index, false),
                row_bytes: self.stride(*tensor, axis),
                rows,
                lines_per_row,
            })
        };
        body.stmts.iter().filter_map(window).collect()
    }

    /// Prefetches the share of `window` that falls to one of `pieces`. The last pieces do the work,
    /// so that the lines are still there when they are wanted.
    pub(super) fn prefetch_share(&mut self, window: Window, piece: Val, pieces: u32) {
        let lines = window.rows * window.lines_per_row;
        let each = lines.div_ceil(pieces).clamp(4, MAX_LINES_AT_ONCE);
        let idle = pieces.saturating_sub(lines.div_ceil(each));
        let turn = self.f.binary_const("sub", piece, idle);
        let due = self.f.compare("icmp ult", turn, Val::i64(pieces.into()));
        Function::when(self, due, |this| {
            let first = this.f.binary_const("mul", turn, each);
            this.pieces(each, 1, &mut |this, line, _| {
                let line = this.f.binary("add", first, line);
                let [row, column] =
                    ["udiv", "urem"].map(|op| this.f.binary_const(op, line, window.lines_per_row));
                let (down, along) = (
                    this.f.binary("mul", row, window.row_bytes),
                    this.f.binary_const("mul", column, LINE_BYTES),
                );
                let offset = this.f.binary("add", down, along);
                let pointer = this.f.offset(window.corner, offset);
                this.prefetch(pointer, false);
            });
        });
    }

    /// Stores neighbours to a tensor. Whole lines of a large result that the kernel never reads go
    /// around the caches, which spares reading them first.
    pub(super) fn store_run(&mut self, tensor: TensorId, vector: Val, pointer: Val) {
        let declared = &self.kernel.tensors[tensor];
        let (align, whole_lines) = (
            declared.ty.bytes(),
            vector.ty.bits().is_multiple_of(8 * LINE_BYTES),
        );
        if !whole_lines || self.isa == Isa::Neon || self.effects.reads(Memory::Tensor(tensor)) {
            return self.f.store(vector, pointer, align);
        }
        let bytes = declared
            .shape
            .iter()
            .fold(Val::i64(align.into()), |bytes, extent| {
                self.f.binary("mul", bytes, self.values[extent.value])
            });
        let (large, address) = (
            self.f.compare("icmp ult", Val::i64(STREAMED_BYTES), bytes),
            self.f.convert("ptrtoint", pointer, Ty::I64),
        );
        let into_line = self.f.binary_const("urem", address, LINE_BYTES);
        let aligned = self.f.compare("icmp eq", into_line, Val::i64(0));
        let streams = self.f.binary("and", large, aligned);
        self.streams = true;
        Function::choose(&mut self.f, streams, |f, streams| {
            if streams {
                // Without something between them, LLVM would merge the two stores and lose the hint.
                f.effect(format_args!(
                    "store {vector}, {pointer}, align {LINE_BYTES}, !nontemporal !3"
                ));
                f.effect(format_args!(
                    "call void asm sideeffect \"\", \"~{{memory}}\"()"
                ));
            } else {
                f.store(vector, pointer, align);
            }
            Vec::new()
        });
    }
}
