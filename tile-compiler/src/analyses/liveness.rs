//! Which tiles hold contents that may still be read.
//!
//! A tile stops being live, going backwards, only where [`effects::overwritten`] says so. Choosing
//! one of a tile's buffers counts as a read, since a write to one buffer leaves the others as they are.

use super::effects::{self, Touch};
use crate::ir::{Block, CpuOp, GpuOp, Id, Kernel, Memory, Op, Stmt, TileId};

/// A set of live tiles. The default, which is empty, is what is live at the end of a kernel.
#[derive(Clone, Debug, Default)]
pub struct Live(Vec<u64>);

impl Live {
    /// Whether `tile` is live.
    pub fn contains(&self, tile: TileId) -> bool {
        let word = self.0.get(tile.index() / 64);
        word.is_some_and(|word| word >> (tile.index() % 64) & 1 == 1)
    }

    fn set(&mut self, tile: TileId, live: bool) {
        let (word, bit) = (tile.index() / 64, tile.index() % 64);
        self.0.resize(self.0.len().max(word + 1), 0);
        self.0[word] = self.0[word] & !(1 << bit) | u64::from(live) << bit;
    }

    fn add(&mut self, other: &Live) {
        self.0.resize(self.0.len().max(other.0.len()), 0);
        for (word, more) in self.0.iter_mut().zip(&other.0) {
            *word |= more;
        }
    }

    fn add_reads(&mut self, op: &Op) {
        if let Op::Gpu(GpuOp::UseBuffer { tile, .. }) = *op {
            self.set(tile, true);
        }
        effects::own(op, &mut |memory, touch| {
            if let Memory::Tile(tile) = memory
                && touch != Touch::Write
            {
                self.set(tile, true);
            }
        });
    }
}

/// What is live before `stmts`, given what is live after them.
pub fn before(kernel: &Kernel, stmts: &[Stmt], after: &Live) -> Live {
    let mut live = after.clone();
    Walk {
        kernel,
        visit: None,
    }
    .stmts(stmts, &mut live);
    live
}

/// What is live at the head of a loop, and so at the end of its `body`, given what is live after it.
pub fn at_head(kernel: &Kernel, body: &Block, after: &Live) -> Live {
    let mut live = before(kernel, &body.stmts, &Live::default());
    live.add(after);
    live
}

/// Calls `visit` on each statement of the body, last first, with what is live after it.
pub fn each_after(kernel: &Kernel, visit: &mut Visit) {
    Walk {
        kernel,
        visit: Some(visit),
    }
    .stmts(&kernel.body.stmts, &mut Live::default());
}

type Visit<'a> = dyn FnMut(&Stmt, &Live) + 'a;

struct Walk<'a, 'v> {
    kernel: &'a Kernel,
    visit: Option<&'a mut Visit<'v>>,
}

impl Walk<'_, '_> {
    fn stmts(&mut self, stmts: &[Stmt], live: &mut Live) {
        for stmt in stmts.iter().rev() {
            if let Some(visit) = &mut self.visit {
                visit(stmt, live);
            }
            match &stmt.op {
                Op::Let(..) => {}
                Op::If {
                    then, otherwise, ..
                } => {
                    let mut other = live.clone();
                    self.stmts(&otherwise.stmts, &mut other);
                    self.stmts(&then.stmts, live);
                    live.add(&other);
                }
                Op::For { body, .. }
                | Op::While { body, .. }
                | Op::Cpu(CpuOp::Lanes { body, .. } | CpuOp::Lookup { table: body, .. }) => {
                    self.repeat(body, live)
                }
                Op::Parallel { body, .. } => {
                    let reads = before(self.kernel, &body.stmts, &Live::default());
                    live.add(&reads);
                    self.inside(body, live);
                    self.overwrite(&stmt.op, live);
                    live.add(&reads);
                }
                op => {
                    self.overwrite(op, live);
                    live.add_reads(op);
                }
            }
        }
    }

    fn repeat(&mut self, body: &Block, live: &mut Live) {
        *live = at_head(self.kernel, body, live);
        self.inside(body, live);
    }

    /// Only a visitor needs this second walk, which keeps nested loops from costing 2ⁿ.
    fn inside(&mut self, body: &Block, after: &Live) {
        if self.visit.is_some() {
            self.stmts(&body.stmts, &mut after.clone());
        }
    }

    fn overwrite(&self, op: &Op, live: &mut Live) {
        for tile in effects::overwritten(self.kernel, op) {
            live.set(tile, false);
        }
    }
}
