//! One forward walk that rebuilds a kernel from simplified statements.
//!
//! Each pure value is folded, or matched with an equal one in scope, or else placed outside every
//! loop that does not change it.

use std::collections::HashMap;
use std::hash::{BuildHasherDefault, Hasher};
use std::mem::take;

use crate::ir::{
    Access, BinaryOp, Block, Constant, CpuOp, Expr, Id, Kernel, Memory, Op, Site, Stmt, TileId,
    Type, Value, eval,
};

/// Returns whether another round would find more.
pub fn fold(kernel: &mut Kernel) -> bool {
    let (host, body) = (take(&mut kernel.host), take(&mut kernel.body));
    let mut folder = Folder {
        facts: kernel.values.ids().map(Fact::about).collect(),
        kernel,
        computed: HashMap::default(),
        frames: vec![Frame::new(Kind::Once)],
        own: Own::default(),
        site: Site::default(),
        top: 0,
        unsettled: false,
    };
    folder.stmts(host.stmts);
    folder.resolve_signature();
    folder.top = 1;
    folder.kernel.body = folder.block(Kind::Once, &[], body);
    folder.kernel.host.stmts = take(&mut folder.frames[0].stmts);
    folder.unsettled
}

/// What an expression simplifies to.
pub(super) enum Simpler {
    Value(Value),
    Expr(Expr),
}

pub(super) fn commutes(op: BinaryOp) -> bool {
    use BinaryOp::*;
    matches!(op, Add | Mul | Min | Max | And | Or | Xor)
}

#[derive(Clone, Copy)]
pub(super) struct Fact {
    /// The value that stands for this one.
    pub same_as: Value,
    /// The frame that defines it.
    pub level: usize,
    pub expr: Option<Expr>,
    /// What a condition is, inside a block that it guards.
    pub assumed: Option<bool>,
}

impl Fact {
    fn about(value: Value) -> Self {
        Self {
            same_as: value,
            level: 0,
            expr: None,
            assumed: None,
        }
    }
}

/// How often a block runs, for each run of the block around it.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    Once,
    Loop,
    Parallel,
}

/// A block being rebuilt.
struct Frame {
    kind: Kind,
    stmts: Vec<Stmt>,
    /// The keys of `computed` that go out of scope with it.
    exprs: Vec<(Type, Expr)>,
}

impl Frame {
    fn new(kind: Kind) -> Self {
        Self {
            kind,
            stmts: Vec::new(),
            exprs: Vec::new(),
        }
    }
}

/// The elements that belong to one iteration of the current `Parallel`: those at exactly its indices,
/// in tiles that cover it and that it writes nowhere else.
#[derive(Default)]
pub(super) struct Own {
    pub indices: Vec<Value>,
    pub tiles: Vec<TileId>,
    /// What some of them are known to hold.
    pub held: Vec<(TileId, Value)>,
    /// How many writes to them there have been.
    pub writes: usize,
}

impl Own {
    pub fn tile_of(&self, access: &Access) -> Option<TileId> {
        match access.memory {
            Memory::Tile(tile) if access.index == self.indices && self.tiles.contains(&tile) => {
                Some(tile)
            }
            _ => None,
        }
    }
}

pub(super) struct Folder<'k> {
    pub kernel: &'k mut Kernel,
    pub facts: Vec<Fact>,
    computed: HashMap<(Type, Expr), Value, BuildHasherDefault<WordHasher>>,
    frames: Vec<Frame>,
    pub own: Own,
    pub site: Site,
    /// The outermost frame that takes new statements: the host's, and then the body's.
    top: usize,
    pub unsettled: bool,
}

impl Folder<'_> {
    pub fn stmts(&mut self, stmts: Vec<Stmt>) {
        for Stmt { mut op, site } in stmts {
            self.site = site;
            for operand in op.operands_mut() {
                *operand = self.resolve(*operand);
            }
            match op {
                Op::Let(value, expr) => {
                    let same = self.compute(self.kernel.values[value], expr, Some(value));
                    self.replace(value, same);
                }
                Op::If {
                    condition,
                    then,
                    otherwise,
                    results,
                } => {
                    self.branch(condition, [then, otherwise], results);
                }
                Op::For { .. } | Op::While { .. } => self.repeat(op),
                Op::Parallel {
                    indices,
                    extents,
                    body,
                } => self.parallel(indices, extents, body),
                Op::Cpu(CpuOp::Lanes {
                    index,
                    ref mut body,
                    ..
                }) => {
                    *body = self.block(Kind::Loop, &[index], take(body));
                    self.push(op);
                }
                _ => self.memory(op),
            }
        }
    }

    /// Rebuilds a block that defines `arguments`.
    pub fn block(&mut self, kind: Kind, arguments: &[Value], block: Block) -> Block {
        let site = self.site;
        for argument in arguments {
            self.facts[argument.index()].level = self.frames.len();
        }
        self.frames.push(Frame::new(kind));
        let yields = self.inline(block);
        let frame = self.frames.pop().expect("pushed above");
        for key in &frame.exprs {
            self.computed.remove(key);
        }
        self.site = site;
        Block {
            stmts: frame.stmts,
            yields,
        }
    }

    /// Adds a block's statements to the current one, and returns what it yields.
    pub fn inline(&mut self, block: Block) -> Vec<Value> {
        let site = self.site;
        self.stmts(block.stmts);
        self.site = site;
        block
            .yields
            .iter()
            .map(|&value| self.resolve(value))
            .collect()
    }

    pub fn push(&mut self, op: Op) {
        self.place(self.frames.len() - 1, op);
    }

    fn place(&mut self, level: usize, op: Op) {
        for result in op.results() {
            self.facts[result.index()].level = level;
        }
        self.frames[level].stmts.push(Stmt {
            op,
            site: self.site,
        });
    }

    pub fn replace(&mut self, value: Value, by: Value) {
        self.facts[value.index()].same_as = by;
    }

    pub fn resolve(&mut self, value: Value) -> Value {
        let same = self.facts[value.index()].same_as;
        match self.facts[same.index()].assumed {
            Some(truth) => self.constant(Constant::bool(truth)),
            None => same,
        }
    }

    fn resolve_signature(&mut self) {
        let facts = &self.facts;
        let resolve = |value: &mut Value| *value = facts[value.index()].same_as;
        let Kernel {
            tensors,
            asserts,
            grid,
            ..
        } = &mut *self.kernel;
        grid.iter_mut().for_each(resolve);
        for tensor in tensors.ids() {
            tensors[tensor]
                .shape
                .iter_mut()
                .for_each(|extent| resolve(&mut extent.value));
        }
        for assert in asserts {
            resolve(&mut assert.holds);
            assert.values.iter_mut().for_each(resolve);
        }
    }

    /// Whether a value of a block that has just ended was defined outside it.
    pub fn is_visible(&self, value: Value) -> bool {
        self.facts[value.index()].level < self.frames.len()
    }

    pub fn expr_of(&self, value: Value) -> Option<Expr> {
        self.facts[value.index()].expr
    }

    pub fn known(&self, value: Value) -> Option<Constant> {
        match self.expr_of(value) {
            Some(Expr::Const(constant)) => Some(constant),
            _ => None,
        }
    }

    pub fn constant(&mut self, constant: Constant) -> Value {
        self.compute(constant.ty, Expr::Const(constant), None)
    }

    /// A value equal to `expr`. If it must be defined anew, it is `name`, or else a fresh one.
    pub fn compute(&mut self, ty: Type, mut expr: Expr, name: Option<Value>) -> Value {
        // The launch has checked the dimensions by the time the body runs.
        if let Expr::Dim(tensor, axis) = expr
            && self.top > 0
        {
            return self.kernel.tensors[tensor].shape[axis].value;
        }
        loop {
            if let Some(constant) = eval::expr(ty, expr, &|value| self.known(value)) {
                expr = Expr::Const(constant);
                break;
            }
            match self.simpler(ty, expr) {
                Some(Simpler::Value(value)) => return value,
                Some(Simpler::Expr(simpler)) => expr = simpler,
                None => break,
            }
        }
        let key = match expr {
            Expr::Binary(op, a, b) if commutes(op) && b < a => (ty, Expr::Binary(op, b, a)),
            _ => (ty, expr),
        };
        if let Some(&value) = self.computed.get(&key) {
            return value;
        }
        let value = name.unwrap_or_else(|| {
            let fresh = self.kernel.values.push(ty);
            self.facts.push(Fact::about(fresh));
            fresh
        });
        let op = Op::Let(value, expr);
        let level = match expr {
            Expr::Const(_) | Expr::Param(_) | Expr::Dim(..) | Expr::BlockIndex(_) => self.top,
            _ => self.outside_loops(self.level_of_operands(&op)),
        };
        self.facts[value.index()].expr = Some(expr);
        self.computed.insert(key, value);
        self.frames[level].exprs.push(key);
        self.place(level, op);
        value
    }

    fn level_of_operands(&self, op: &Op) -> usize {
        let mut level = self.top;
        for operand in op.operands() {
            level = level.max(self.facts[operand.index()].level);
        }
        level
    }

    /// The frame around the outermost loop within frame `level`. Leaving only an `If` would gain nothing.
    fn outside_loops(&self, mut level: usize) -> usize {
        while level + 1 < self.frames.len() && self.frames[level + 1].kind == Kind::Once {
            level += 1;
        }
        level
    }

    pub fn memory(&mut self, mut op: Op) {
        let level = self.frames.len() - 1;
        match &mut op {
            Op::Load { result, from, .. } => {
                if let Some(tile) = self.own.tile_of(from) {
                    match self.own.held.iter().find(|held| held.0 == tile) {
                        Some(&(_, value)) => return self.replace(*result, value),
                        None => self.own.held.push((tile, *result)),
                    }
                }
                // A `Parallel` always runs, so a load that leaves it happens no more often than before.
                let fixed = matches!(from.memory, Memory::Tensor(tensor) if !self.kernel.tensors[tensor].mutable);
                if fixed
                    && self.frames[level].kind == Kind::Parallel
                    && self.level_of_operands(&op) < level
                {
                    return self.place(level - 1, op);
                }
            }
            Op::Store { to, value } => {
                if let Some(tile) = self.own.tile_of(to) {
                    self.own.held.retain(|held| held.0 != tile);
                    self.own.held.push((tile, *value));
                    self.own.writes += 1;
                }
            }
            Op::Copy { from, to, .. } => {
                for view in [from, to] {
                    if view
                        .origin
                        .iter()
                        .all(|&at| self.known(at) == Some(Constant::index(0)))
                    {
                        view.origin.clear();
                    }
                }
            }
            _ => {}
        }
        if let Op::Load { pad, .. } | Op::Copy { pad, .. } = &mut op {
            pad.take_if(|pad| self.known(*pad).is_some_and(|pad| pad.bits == 0));
        }
        self.push(op);
    }
}

/// The standard hasher is most of this pass's time in an unoptimised build.
#[derive(Default)]
struct WordHasher(u64);

impl Hasher for WordHasher {
    fn write(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|&byte| self.write_u64(byte.into()));
    }

    fn write_u32(&mut self, word: u32) {
        self.write_u64(word as u64);
    }

    fn write_usize(&mut self, word: usize) {
        self.write_u64(word as u64);
    }

    fn write_u64(&mut self, word: u64) {
        self.0 = (self.0 ^ self.0 >> 32 ^ word).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    }

    fn finish(&self) -> u64 {
        self.0 ^ self.0 >> 32
    }
}
