//! Looks values up in registers: the elements of a small table, and whatever is computed from a few
//! bits of a byte, such as a dequantised weight.

use std::collections::{BTreeMap, BTreeSet};

use super::memo::{Memos, Recipe};
use crate::cpu::Notes;
use crate::cpu::analyses::definitions::operands;
use crate::cpu::analyses::demand::Facts;
use crate::cpu::analyses::slopes::{self, Slopes};
use crate::ir::{
    Access, BinaryOp, Block, Builder, CompareOp, CpuOp, Expr, Kernel, Memory, Op, Stmt, Type, Value,
};
use crate::target::Isa;

/// How many instructions' worth of entries a table may have. Selects choose among them.
const MAX_PARTS: u32 = 4;
/// The same for bytes, of which each instruction serves many.
const MAX_BYTE_PARTS: u32 = 16;
/// The bits that a computed table is indexed by.
const KEY_BITS: u32 = 4;
/// Fewer operations than this cost no more than a look-up.
const MIN_OPERATIONS: usize = 3;

/// The entries, if the last axis of `access` is short enough to be held in registers.
pub fn as_table(kernel: &Kernel, isa: Isa, facts: &Facts, access: &Access) -> Option<u32> {
    let (&key, bytes) = (access.index.last()?, kernel.element(access.memory).bytes());
    let length = match access.memory {
        Memory::Tensor(tensor) => facts.ranges[kernel.tensors[tensor].shape.last()?.value].max,
        Memory::Tile(tile) => (*kernel.tiles[tile].shape.last()?).into(),
    };
    let entries = (length.min(facts.ranges[key].max + 1).max(2) as u128).next_power_of_two();
    let parts = if bytes == 1 {
        MAX_BYTE_PARTS
    } else {
        MAX_PARTS
    };
    let most = (isa.table_entries(bytes)? * parts).min(1 << (8 * bytes.min(2)));
    (entries <= most.into() && kernel.element(access.memory) != Type::Bool)
        .then_some(entries as u32)
}

pub fn tabulate(kernel: &mut Kernel, isa: Isa, notes: &mut Notes) {
    let facts = Facts::of(kernel);
    let slopes = slopes::across_lanes(kernel, &facts.definitions);
    let mut body = std::mem::take(&mut kernel.body);
    let mut pass = Pass {
        isa,
        facts: &facts,
        slopes: &slopes,
        memos: Memos::default(),
        notes,
    };
    pass.block(kernel, &mut body, 0);
    body.stmts.splice(..0, pass.memos.filling(kernel));
    kernel.body = body;
}

/// The bits of one byte that each bit of a value depends on, and nothing else that the innermost lanes move.
#[derive(Clone)]
struct Sources {
    byte: Value,
    bits: Vec<u8>,
}

impl Sources {
    fn all(&self) -> u8 {
        self.bits.iter().fold(0, |all, bits| all | bits)
    }

    /// The lowest of the bits, if all lie within a key of it.
    fn shift(&self) -> Option<u32> {
        let shift = self.all().trailing_zeros().min(8 - KEY_BITS);
        (self.all() >> shift >> KEY_BITS == 0).then_some(shift)
    }
}

struct Pass<'a> {
    isa: Isa,
    facts: &'a Facts,
    slopes: &'a Slopes,
    memos: Memos,
    notes: &'a mut Notes,
}

impl Pass<'_> {
    /// `innermost` is the axis of the innermost lanes, as a bit.
    fn block(&mut self, kernel: &mut Kernel, block: &mut Block, innermost: u32) {
        let sources = self.sources(kernel, block, innermost);
        let wanted = self.wanted(kernel, block, &sources);
        let mut b = Builder::new(kernel, Default::default());
        for Stmt { mut op, site } in std::mem::take(&mut block.stmts) {
            b.site = site;
            match &op {
                &Op::Let(value, _)
                    if wanted.contains(&value)
                        && self.computed(&mut b, value, &sources).is_some() => {}
                Op::Load { result, from, pad }
                    if self
                        .loaded(&mut b, *result, from, *pad, innermost)
                        .is_some() => {}
                _ => {
                    let innermost = match op {
                        Op::Cpu(CpuOp::Lanes { index, .. }) => self.slopes[index].moves,
                        _ => innermost,
                    };
                    op.blocks_mut()
                        .into_iter()
                        .for_each(|inner| self.block(b.kernel, inner, innermost));
                    b.push(op);
                }
            }
        }
        block.stmts = b.stmts;
    }

    fn loaded(
        &mut self,
        b: &mut Builder,
        result: Value,
        from: &Access,
        pad: Option<Value>,
        innermost: u32,
    ) -> Option<()> {
        let (&key, row) = from.index.split_last()?;
        let is_fixed = row
            .iter()
            .chain(&pad)
            .all(|&it| self.slopes[it].moves & innermost == 0);
        (is_fixed && self.slopes[key].irregular & innermost != 0).then_some(())?;
        let (entries, ty) = (
            as_table(b.kernel, self.isa, self.facts, from)?,
            b.ty(result),
        );
        let found = lookup(b, ty, key, entries, |b, entry| {
            let index = [row, &[entry]].concat();
            b.load(Access::new(from.memory, index), pad)
        });
        let name = b.kernel.name_of(from.memory);
        self.notes
            .add(b.site, format!("`{name}` is looked up in registers"));
        if self.facts.ranges[key].is_within(entries) {
            b.alias(result, found);
        } else {
            let (end, pad) = (b.index(entries), pad.unwrap_or_else(|| b.constant(ty, 0)));
            let is_inside = b.compare(CompareOp::Lt, key, end);
            b.push(Op::Let(result, Expr::Select(is_inside, found, pad)));
        }
        Some(())
    }

    fn sources(&self, kernel: &Kernel, block: &Block, innermost: u32) -> BTreeMap<Value, Sources> {
        let mut found = BTreeMap::new();
        for stmt in block.stmts.iter().filter(|_| innermost != 0) {
            match stmt.op {
                Op::Load { result: byte, .. }
                    if kernel.values[byte].is_int()
                        && kernel.values[byte].bytes() == 1
                        && self.slopes[byte].moves & innermost != 0 =>
                {
                    found.insert(
                        byte,
                        Sources {
                            byte,
                            bits: (0..8).map(|bit| 1 << bit).collect(),
                        },
                    );
                }
                Op::Let(value, expr) => {
                    let moving = operands(expr)
                        .into_iter()
                        .filter(|&it| self.slopes[it].moves & innermost != 0);
                    let moving: Option<Vec<&Sources>> = moving.map(|it| found.get(&it)).collect();
                    if let Some(moving @ [first, ..]) = moving.as_deref()
                        && moving.iter().all(|it| it.byte == first.byte)
                    {
                        let all = moving.iter().fold(0, |all, it| all | it.all());
                        let width = kernel.values[value].bits() as usize;
                        let bits = self
                            .moved_bits(kernel, value, expr, &found)
                            .unwrap_or(vec![all; width]);
                        found.insert(
                            value,
                            Sources {
                                byte: first.byte,
                                bits,
                            },
                        );
                    }
                }
                _ => {}
            }
        }
        found
    }

    /// The sources of each bit, for the operations that keep bits apart.
    fn moved_bits(
        &self,
        kernel: &Kernel,
        value: Value,
        expr: Expr,
        found: &BTreeMap<Value, Sources>,
    ) -> Option<Vec<u8>> {
        let (a, ty) = (*operands(expr).first()?, kernel.values[value]);
        let (bits, from) = (&found.get(&a)?.bits, kernel.values[a]);
        (ty.is_int() && from.is_int()).then_some(())?;
        let beyond = if from.is_signed() {
            bits[bits.len() - 1]
        } else {
            0
        };
        let bit = |at: u64| bits.get(at as usize).copied().unwrap_or(beyond);
        let width = u64::from(ty.bits());
        let each = (0..width).map(|at| match expr {
            Expr::Cast(_) | Expr::Bitcast(_) => Some(bit(at)),
            Expr::Binary(op, _, by) => match (op, self.facts.definitions.bits(by)?) {
                (BinaryOp::And, mask) => Some(bit(at) * (mask >> at & 1) as u8),
                (BinaryOp::Shr, by) => Some(bit(at + by % width)),
                (BinaryOp::Shl, by) => Some(at.checked_sub(by % width).map_or(0, bit)),
                _ => None,
            },
            _ => None,
        });
        each.collect()
    }

    /// The values that could be looked up, and that something else that could not be uses.
    fn wanted(
        &self,
        kernel: &Kernel,
        block: &Block,
        sources: &BTreeMap<Value, Sources>,
    ) -> BTreeSet<Value> {
        let is_keyed = |value: &Value| sources.get(value).is_some_and(|it| it.shift().is_some());
        let is_held = |value: &Value| {
            let ty = kernel.values[*value];
            ty != Type::Bool
                && self
                    .isa
                    .table_entries(ty.bytes())
                    .is_some_and(|it| 2 * it >= 1 << KEY_BITS)
        };
        let (mut needed, mut wanted) = (
            BTreeSet::from_iter(block.yields.iter().copied()),
            BTreeSet::new(),
        );
        for stmt in block.stmts.iter().rev().filter(|_| !sources.is_empty()) {
            match stmt.op {
                Op::Let(value, _) if !needed.contains(&value) => {}
                Op::Let(value, _) if is_keyed(&value) && is_held(&value) => {
                    wanted.insert(value);
                }
                _ => stmt.each_use(&mut |used| _ = needed.insert(used)),
            }
        }
        wanted
    }

    fn computed(
        &mut self,
        b: &mut Builder,
        value: Value,
        sources: &BTreeMap<Value, Sources>,
    ) -> Option<()> {
        let (byte, shift) = (sources[&value].byte, sources[&value].shift()?);
        let (mut slice, mut needed) = (Vec::new(), BTreeSet::from([value]));
        let own = Stmt {
            op: Op::Let(value, self.facts.definitions.expr(value)?),
            site: b.site,
        };
        // Earlier look-ups have replaced some of the steps, so these come from the definitions.
        let earlier = b
            .stmts
            .iter()
            .rev()
            .flat_map(|stmt| stmt.op.results())
            .filter(|&it| *it != byte && sources.contains_key(it));
        let earlier = earlier.filter_map(|&it| {
            Some(Stmt {
                op: Op::Let(it, self.facts.definitions.expr(it)?),
                site: b.site,
            })
        });
        for stmt in [own].into_iter().chain(earlier) {
            if needed.contains(stmt.op.results()[0]) {
                needed.extend(stmt.op.operands());
                slice.insert(0, stmt);
            }
        }
        (slice.len() >= MIN_OPERATIONS).then_some(())?;
        let (ty, unsigned) = (b.ty(value), b.cast(byte, Type::U8));
        let key = b.cast(unsigned, ty.unsigned());
        let key = b.binary_const(BinaryOp::Shr, key, shift);
        let entries = 2 << (sources[&value].all() >> shift | 1).ilog2();
        let recipe = Recipe {
            block: Block {
                stmts: slice,
                yields: vec![value],
            },
            byte,
            shift,
            entries,
        };
        let memo = self.memos.find(b, &self.facts.definitions, &recipe);
        let found = lookup(b, ty, key, entries, |b, entry| match memo {
            Some((tile, row)) => b.load(Access::proved(Memory::Tile(tile), vec![row, entry]), None),
            None => recipe.write(b, entry, None),
        });
        b.alias(value, found);
        let ahead = memo.map_or(
            "",
            |_| ", which are computed ahead for each value of another",
        );
        let text = format!(
            "this depends on few bits of a byte, so it is looked up among its {entries} values{ahead}"
        );
        self.notes.add(b.site, text);
        Some(())
    }
}

fn lookup(
    b: &mut Builder,
    ty: Type,
    key: Value,
    entries: u32,
    table: impl FnOnce(&mut Builder, Value) -> Value,
) -> Value {
    let (index, [result, entry]) = (
        b.cast(key, ty.unsigned()),
        [ty, Type::U64].map(|ty| b.kernel.values.push(ty)),
    );
    let table = b.block(|b| vec![table(b, entry)]);
    b.push(Op::Cpu(CpuOp::Lookup {
        result,
        index,
        entry,
        entries,
        table,
    }));
    result
}
