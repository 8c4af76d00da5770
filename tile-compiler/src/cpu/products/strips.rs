//! Runs each product, and the statements grouped with it, a strip of rows at a time.
//!
//! A strip of `a` stays in the first cache while the panels of `b` stream past. Afterwards each
//! [`Product`] fits in registers.

use std::collections::{BTreeMap, BTreeSet};

use super::groups::{Group, Groups};
use super::windows::{Window, windows};
use crate::cpu::analyses::demand::Facts;
use crate::cpu::analyses::makers::touches;
use crate::cpu::loops::Needed;
use crate::ir::{
    Access, BinaryOp, Block, Builder, CompareOp, CpuOp, Kernel, Memory, Multiply, Op, Product,
    Schedule, Stmt, TileId, Type, Value,
};
use crate::target::Isa;

/// The register kernels down one strip, where loops over single rows need lanes to fill.
const TALL_STRIP: u32 = 4;

/// `staged` holds the tiles that the loop after their maker copies into panels.
pub fn strips(kernel: &mut Kernel, isa: Isa, needed: &Needed, staged: &BTreeSet<TileId>) {
    let (groups, facts, touches) = (
        Groups::of(kernel),
        Facts::of(kernel),
        touches(&kernel.body.stmts),
    );
    let mut pass = Pass {
        isa,
        needed,
        staged,
        groups,
        facts,
        touches,
        shortened: Vec::new(),
    };
    let mut body = std::mem::take(&mut kernel.body);
    pass.block(kernel, &mut body, None);
    kernel.body = body;
    for (tile, rows) in pass.shortened {
        kernel.tiles[tile].shape[0] = rows;
    }
}

struct Pass<'a> {
    isa: Isa,
    needed: &'a Needed,
    staged: &'a BTreeSet<TileId>,
    groups: Groups,
    facts: Facts,
    touches: BTreeMap<TileId, u32>,
    /// The tiles that now hold one strip, with its height.
    shortened: Vec<(TileId, u32)>,
}

/// One of the strips that a loop runs.
struct Strip<'a> {
    number: Value,
    /// How many of them run.
    count: Value,
    first: Value,
    height: u32,
    /// The rows of all strips.
    rows: u32,
    /// The tiles whose storage starts at row `first`.
    passing: &'a [TileId],
}

impl Pass<'_> {
    /// `step` is the index of the loop whose body this is, if it is pipelined.
    fn block(&mut self, kernel: &mut Kernel, block: &mut Block, step: Option<Value>) {
        let schedule = self.groups.schedule(kernel, block);
        let (mut groups, dropped) = (
            schedule.groups.iter().peekable(),
            BTreeSet::from_iter(schedule.zeroed.values()),
        );
        let mut b = Builder::new(kernel, Default::default());
        let (mut members, mut upcoming) = (Vec::new(), Vec::new());
        for (at, mut stmt) in std::mem::take(&mut block.stmts).into_iter().enumerate() {
            b.site = stmt.site;
            if groups
                .peek()
                .is_some_and(|group| group.members.contains(&at))
            {
                if let Op::Cpu(CpuOp::Product(product)) = &mut stmt.op {
                    product.overwrites = schedule.zeroed.contains_key(&at);
                }
                members.push(stmt);
                if let Some(group) = groups.next_if(|group| group.members.last() == Some(&at)) {
                    self.group(
                        &mut b,
                        group,
                        std::mem::take(&mut members),
                        std::mem::take(&mut upcoming),
                    );
                }
            } else if !dropped.contains(&at) {
                if let Some(step) = step {
                    let next = windows(b.kernel, &self.facts, &stmt, step).into_iter();
                    upcoming.extend(next.map(|window| window.at(step, step, 1, u32::MAX)));
                }
                let inner_step = match stmt.op {
                    Op::For {
                        index,
                        schedule: Schedule::Pipelined(_),
                        ..
                    } => Some(index),
                    Op::If { .. } => step,
                    _ => None,
                };
                if !matches!(stmt.op, Op::Parallel { .. }) {
                    stmt.op
                        .blocks_mut()
                        .into_iter()
                        .for_each(|inner| self.block(b.kernel, inner, inner_step));
                }
                b.stmts.push(stmt);
                self.band(&mut b);
            }
        }
        block.stmts = b.stmts;
    }

    /// If the last two statements make a tile and transpose it into panels, runs them in bands that
    /// stay in the first cache.
    fn band(&mut self, b: &mut Builder) -> Option<()> {
        let pair @ [maker, copy] = b.stmts.last_chunk()?;
        let (
            Op::Parallel {
                indices,
                extents,
                body,
            },
            Op::Parallel {
                extents: copied,
                body: copying,
                ..
            },
        ) = (&maker.op, &copy.op)
        else {
            return None;
        };
        let Op::Store { to, .. } = &body.stmts.last()?.op else {
            return None;
        };
        let Memory::Tile(tile) = to.memory else {
            return None;
        };
        let (rows, height) = (extents[0], self.isa.vector_bytes() / 4);
        let mut is_by_rows =
            to.index[0] == indices[0] && copied[0] == rows && b.kernel.tiles[tile].shape[0] == rows;
        copying.walk(&mut |stmt| {
            if let (Op::Load { from, .. }, Op::Parallel { indices, .. }) = (&stmt.op, &copy.op) {
                is_by_rows &= from.index[0] == indices[0];
            }
        });
        let is_private =
            self.staged.contains(&tile) && touches(pair).get(&tile) == self.touches.get(&tile);
        (is_private && is_by_rows && rows > height && rows.is_multiple_of(height)).then_some(())?;
        let pair = b.stmts.split_off(b.stmts.len() - 2);
        self.by_strips(b, [rows, height], None, &[tile], |_, b, strip| {
            pair.into_iter().for_each(|stmt| strip.statement(b, stmt));
        });
        Some(())
    }

    /// Writes a loop over the strips that hold the `needed` rows.
    fn by_strips(
        &mut self,
        b: &mut Builder,
        [rows, height]: [u32; 2],
        needed: Option<Value>,
        passing: &[TileId],
        body: impl FnOnce(&Self, &mut Builder, &Strip),
    ) {
        self.shortened
            .extend(passing.iter().map(|&tile| (tile, height)));
        let all = b.index(rows);
        let needed = needed.map_or(all, |needed| b.binary(BinaryOp::Min, needed, all));
        let count = if rows > height {
            b.div_ceil(needed, height)
        } else {
            b.index(1u32)
        };
        let all = b.index(0u32)..count;
        b.repeat(all, Schedule::Independent, &[], |b, number, _| {
            let first = b.binary_const(BinaryOp::Mul, number, height);
            body(
                self,
                b,
                &Strip {
                    number,
                    count,
                    first,
                    height,
                    rows,
                    passing,
                },
            );
            Vec::new()
        });
    }

    /// The group's first product prefetches `upcoming`, and what its next strip reads.
    fn group(
        &mut self,
        b: &mut Builder,
        group: &Group,
        members: Vec<Stmt>,
        mut upcoming: Vec<Window>,
    ) {
        let is_flat = members.iter().all(|stmt| match &stmt.op {
            Op::Parallel { extents, .. } => extents.len() > 1,
            op => matches!(op, Op::Cpu(CpuOp::Product(_))),
        });
        let heights = members.iter().filter_map(|stmt| match &stmt.op {
            Op::Cpu(CpuOp::Product(product)) => Some(self.kernel_rows(product)),
            _ => None,
        });
        // Each product's register kernels start at multiples of their own height.
        let heights = BTreeSet::from_iter(heights);
        let height = heights.iter().product::<u32>()
            * if is_flat || heights.len() > 1 {
                1
            } else {
                TALL_STRIP
            };
        let height = height.min(group.rows);
        // Rows can be left out only if no member needs them.
        let mut bounds = BTreeSet::new();
        for member in &members {
            member.walk(&mut |stmt| match &stmt.op {
                Op::Cpu(CpuOp::Product(product)) => drop(bounds.insert(self.needed_rows(product))),
                Op::Parallel { indices, body, .. } => {
                    let bound = body.stmts.iter().find_map(|stmt| match stmt.op {
                        Op::Cpu(CpuOp::Needed { index, below, .. }) if index == indices[0] => {
                            Some(below)
                        }
                        _ => None,
                    });
                    bounds.insert(bound);
                }
                _ => {}
            });
        }
        let needed = bounds.pop_first().flatten().filter(|_| bounds.is_empty());
        self.by_strips(
            b,
            [group.rows, height],
            needed,
            &group.passing,
            |this, b, strip| {
                let below = |stmt: &Stmt| match &stmt.op {
                    Op::Parallel { indices, .. } if group.rows > height => {
                        let windows = windows(b.kernel, &this.facts, stmt, indices[0]).into_iter();
                        windows
                            .map(|window| window.at(indices[0], strip.first, height, height))
                            .collect()
                    }
                    _ => Vec::new(),
                };
                let mut below = Vec::from_iter(members.iter().flat_map(below));
                for stmt in members {
                    b.site = stmt.site;
                    match stmt.op {
                        Op::Cpu(CpuOp::Product(product)) => {
                            this.product(
                                b,
                                product,
                                strip,
                                [std::mem::take(&mut upcoming), std::mem::take(&mut below)],
                            );
                        }
                        _ => strip.statement(b, stmt),
                    }
                }
            },
        );
    }

    fn needed_rows(&self, product: &Product) -> Option<Value> {
        self.needed.get(&(product.acc, 0)).copied()
    }

    /// The rows of each register kernel, as even as may be over all of them.
    fn kernel_rows(&self, product: &Product) -> u32 {
        let all = product.size[0];
        all.div_ceil(all.div_ceil(self.isa.product_rows(product.multiply)))
    }

    /// Writes a product's register kernels for one strip: panel by panel, then down the strip.
    fn product(
        &self,
        b: &mut Builder,
        whole: Product,
        strip: &Strip,
        [upcoming, below]: [Vec<Window>; 2],
    ) {
        let ([rows, columns], width) = (whole.size, b.kernel.tiles[whole.b].shape[2]);
        let most = self.kernel_rows(&whole);
        let [seen_rows, seen_columns] = [0, 1].map(|axis| {
            let all = b.index(whole.size[axis]);
            self.needed
                .get(&(whole.acc, axis))
                .map_or(all, |&it| b.binary(BinaryOp::Min, it, all))
        });
        let across = if columns > width {
            b.div_ceil(seen_columns, width)
        } else {
            b.index(1u32)
        };
        let down = if strip.height > most {
            let left = b.saturating_sub(seen_rows, strip.first);
            let left = b.binary_const(BinaryOp::Min, left, strip.height);
            b.div_ceil(left, most)
        } else {
            b.index(1u32)
        };
        let turns = b.binary_const(BinaryOp::Mul, across, strip.height.div_ceil(most));
        b.count(across, |b, panel| {
            b.count(down, |b, part| {
                let turn = b.digits(panel, strip.height.div_ceil(most), part);
                below
                    .iter()
                    .for_each(|window| window.prefetch_share(b, turn, turns));
                let [before, all] =
                    [strip.number, strip.count].map(|it| b.binary(BinaryOp::Mul, it, turns));
                let turn = b.binary(BinaryOp::Add, before, turn);
                upcoming
                    .iter()
                    .for_each(|window| window.prefetch_share(b, turn, all));

                let in_strip = b.binary_const(BinaryOp::Mul, part, most);
                let row = b.binary(BinaryOp::Add, strip.first, in_strip);
                let tiles = [Some(whole.a.tile), Some(whole.acc), whole.notes];
                let first_rows = tiles.map(|it| {
                    if it.is_some_and(|it| strip.passing.contains(&it)) {
                        in_strip
                    } else {
                        row
                    }
                });
                let column = b.binary_const(BinaryOp::Mul, panel, width);
                piece(b, row, [rows, most], &|b, rows| {
                    piece(b, column, [columns, width], &|b, columns| {
                        register_kernel(
                            b,
                            Product {
                                first_rows,
                                panel,
                                size: [rows, columns],
                                ..whole.clone()
                            },
                        );
                    });
                });
            });
        });
    }
}

/// Calls `write` with the length of the piece that starts at `first`, when `all` are taken `most` at a time.
fn piece(b: &mut Builder, first: Value, [all, most]: [u32; 2], write: &dyn Fn(&mut Builder, u32)) {
    if all < most || all.is_multiple_of(most) {
        return write(b, all.min(most));
    }
    let last = b.index(all - all % most);
    let is_whole = b.compare(CompareOp::Lt, first, last);
    let arm = |length: u32| {
        move |b: &mut Builder| {
            write(b, length);
            Vec::new()
        }
    };
    b.choose(is_whole, arm(most), arm(all % most));
}

fn register_kernel(b: &mut Builder, product: Product) {
    let Some(notes) = product
        .notes
        .filter(|_| product.multiply == Multiply::Pairs)
    else {
        return b.push(Op::Cpu(CpuOp::Product(product)));
    };
    let any = (0..product.size[0]).fold(b.constant(Type::I32, 0), |any, row| {
        let row = b.binary_const(BinaryOp::Add, product.first_rows[2], row);
        let note = b.load(Access::proved(Memory::Tile(notes), vec![row]), None);
        b.binary(BinaryOp::Or, any, note)
    });
    let is_small = b.cast(any, Type::Bool);
    let arm = |multiply| {
        let product = Product {
            notes: None,
            multiply,
            ..product.clone()
        };
        move |b: &mut Builder| {
            b.push(Op::Cpu(CpuOp::Product(product)));
            Vec::new()
        }
    };
    b.choose(is_small, arm(Multiply::WidenedPairs), arm(Multiply::Pairs));
}

impl Strip<'_> {
    /// Writes `stmt`, with each of its loops kept to this strip.
    fn statement(&self, b: &mut Builder, stmt: Stmt) {
        let mut block = Block::new(vec![stmt]);
        b.kernel.rewrite_block(&mut block, &mut |b, mut op| {
            if let Op::Parallel {
                indices,
                extents,
                body,
            } = &mut op
            {
                let (row, own) = (indices[0], b.kernel.values.push(Type::U64));
                (indices[0], extents[0]) = (own, self.height);
                self.restrict(b, body, row, own);
            }
            b.push(op);
        });
        b.inline(block);
    }

    fn restrict(&self, b: &mut Builder, body: &mut Block, row: Value, own: Value) {
        body.walk_mut(&mut |stmt| {
            if let Op::Cpu(CpuOp::Needed { index, below, .. }) = &mut stmt.op
                && *index == row
            {
                (*index, *below) = (own, b.saturating_sub(*below, self.first));
            }
            for access in stmt.op.accesses_mut() {
                if matches!(access.memory, Memory::Tile(tile) if self.passing.contains(&tile)) {
                    access.index[0] = own;
                }
            }
        });
        let all = b.index(self.rows);
        let below = b.binary(BinaryOp::Sub, all, self.first);
        *body = b.block(|b| {
            if !self.rows.is_multiple_of(self.height) {
                b.push(Op::Cpu(CpuOp::Needed {
                    index: own,
                    below,
                    exact: true,
                }));
            }
            let value = b.binary(BinaryOp::Add, self.first, own);
            b.alias(row, value);
            b.inline(std::mem::take(body))
        });
    }
}
