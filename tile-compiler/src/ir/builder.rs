//! Writes new statements, for passes that replace old ones.

use super::{
    Access, BinaryOp, Block, Carried, CompareOp, Constant, Expr, Kernel, Memory, Op, Schedule,
    Scope, Site, Stmt, Tile, TileId, Type, UnaryOp, Value,
};

/// Appends statements to a list, defining their values in a kernel.
pub struct Builder<'k> {
    /// The kernel that owns the values and tiles.
    pub kernel: &'k mut Kernel,
    /// The site given to new statements.
    pub site: Site,
    /// The statements so far.
    pub stmts: Vec<Stmt>,
}

impl Kernel {
    /// Rebuilds the body. Each statement goes to `replace`, after those inside it; `replace` writes
    /// what stands in its place.
    pub fn rewrite(&mut self, replace: &mut dyn FnMut(&mut Builder, Op)) {
        let mut body = std::mem::take(&mut self.body);
        self.rewrite_block(&mut body, replace);
        self.body = body;
    }

    /// As [`Kernel::rewrite`], for a block that has been taken out of the kernel.
    pub fn rewrite_block(&mut self, block: &mut Block, replace: &mut dyn FnMut(&mut Builder, Op)) {
        let mut builder = Builder::new(self, Site::default());
        for Stmt { mut op, site } in std::mem::take(&mut block.stmts) {
            for inner in op.blocks_mut() {
                builder.kernel.rewrite_block(inner, replace);
            }
            builder.site = site;
            replace(&mut builder, op);
        }
        block.stmts = builder.stmts;
    }
}

impl<'k> Builder<'k> {
    /// A builder with no statements yet.
    pub fn new(kernel: &'k mut Kernel, site: Site) -> Self {
        Self {
            kernel,
            site,
            stmts: Vec::new(),
        }
    }

    /// Appends a statement.
    pub fn push(&mut self, op: Op) {
        self.stmts.push(Stmt {
            op,
            site: self.site,
        });
    }

    /// The type of `value`.
    pub fn ty(&self, value: Value) -> Type {
        self.kernel.values[value]
    }

    /// Defines a value.
    pub fn define(&mut self, ty: Type, expr: Expr) -> Value {
        let value = self.kernel.values.push(ty);
        self.push(Op::Let(value, expr));
        value
    }

    /// A constant, from its bits.
    pub fn constant(&mut self, ty: Type, bits: u64) -> Value {
        self.define(ty, Expr::Const(Constant::new(ty, bits)))
    }

    /// A `u64` constant.
    pub fn index(&mut self, value: impl Into<u64>) -> Value {
        self.constant(Type::U64, value.into())
    }

    /// An operation on one value.
    pub fn unary(&mut self, op: UnaryOp, a: Value) -> Value {
        self.define(self.ty(a), Expr::Unary(op, a))
    }

    /// An operation on two values.
    pub fn binary(&mut self, op: BinaryOp, a: Value, b: Value) -> Value {
        self.define(self.ty(a), Expr::Binary(op, a, b))
    }

    /// An operation on a value and a constant of its type, given by its bits.
    pub fn binary_const(&mut self, op: BinaryOp, a: Value, bits: impl Into<u64>) -> Value {
        let b = self.constant(self.ty(a), bits.into());
        self.binary(op, a, b)
    }

    /// `a - b`, or zero if that would be negative, of unsigned integers.
    pub fn saturating_sub(&mut self, a: Value, b: Value) -> Value {
        let larger = self.binary(BinaryOp::Max, a, b);
        self.binary(BinaryOp::Sub, larger, b)
    }

    /// `a / divisor`, rounded up, where their sum does not wrap.
    pub fn div_ceil(&mut self, a: Value, divisor: impl Into<u64>) -> Value {
        let divisor = divisor.into();
        let raised = self.binary_const(BinaryOp::Add, a, divisor - 1);
        self.binary_const(BinaryOp::Div, raised, divisor)
    }

    /// `high * base + low`.
    pub fn digits(&mut self, high: Value, base: impl Into<u64>, low: Value) -> Value {
        let first = self.binary_const(BinaryOp::Mul, high, base);
        self.binary(BinaryOp::Add, first, low)
    }

    /// Defines `name`, which is declared already, as `value`.
    pub fn alias(&mut self, name: Value, value: Value) {
        self.push(Op::Let(name, Expr::Cast(value)));
    }

    /// Appends a block's statements, and gives what it yields.
    pub fn inline(&mut self, block: Block) -> Vec<Value> {
        self.stmts.extend(block.stmts);
        block.yields
    }

    /// A comparison.
    pub fn compare(&mut self, op: CompareOp, a: Value, b: Value) -> Value {
        self.define(Type::Bool, Expr::Compare(op, a, b))
    }

    /// One of two values.
    pub fn select(&mut self, condition: Value, a: Value, b: Value) -> Value {
        self.define(self.ty(a), Expr::Select(condition, a, b))
    }

    /// `value` converted to `ty`.
    pub fn cast(&mut self, value: Value, ty: Type) -> Value {
        if self.ty(value) == ty {
            value
        } else {
            self.define(ty, Expr::Cast(value))
        }
    }

    /// The bits of `value` as `ty`.
    pub fn bitcast(&mut self, value: Value, ty: Type) -> Value {
        if self.ty(value) == ty {
            value
        } else {
            self.define(ty, Expr::Bitcast(value))
        }
    }

    /// Declares a tile, with undefined contents.
    pub fn tile(&mut self, name: &str, ty: Type, shape: &[u32], scope: Scope) -> TileId {
        let (name, shape, site) = (name.to_owned(), shape.to_vec(), self.site);
        self.kernel.tiles.push(Tile {
            name,
            ty,
            shape,
            scope,
            site,
        })
    }

    /// Declares a tile with the name and shape of another.
    pub fn twin(&mut self, tile: TileId, ty: Type, scope: Scope) -> TileId {
        let twin = Tile {
            ty,
            scope,
            ..self.kernel.tiles[tile].clone()
        };
        self.kernel.tiles.push(twin)
    }

    /// A loop that copies one tile to another of its shape, converting as it goes.
    pub fn copy_tile(&mut self, from: TileId, to: TileId) {
        let (shape, ty) = (
            self.kernel.tiles[to].shape.clone(),
            self.kernel.tiles[to].ty,
        );
        self.parallel(&shape, |b, point| {
            let [from, to] =
                [from, to].map(|tile| Access::proved(Memory::Tile(tile), point.to_vec()));
            let element = b.load(from, None);
            let value = b.cast(element, ty);
            b.push(Op::Store { to, value });
        });
    }

    /// Reads an element.
    pub fn load(&mut self, from: Access, pad: Option<Value>) -> Value {
        let result = self.kernel.values.push(self.kernel.element(from.memory));
        self.push(Op::Load { result, from, pad });
        result
    }

    /// Reads an element of a tile.
    pub fn get(&mut self, tile: TileId, index: &[Value]) -> Value {
        self.load(Access::new(Memory::Tile(tile), index.to_vec()), None)
    }

    /// Writes an element of a tile.
    pub fn set(&mut self, tile: TileId, index: &[Value], value: Value) {
        self.push(Op::Store {
            to: Access::new(Memory::Tile(tile), index.to_vec()),
            value,
        });
    }

    /// The statements that `write` appends, as a block that yields what it returns.
    pub fn block(&mut self, write: impl FnOnce(&mut Self) -> Vec<Value>) -> Block {
        let outer = std::mem::take(&mut self.stmts);
        let yields = write(self);
        Block {
            stmts: std::mem::replace(&mut self.stmts, outer),
            yields,
        }
    }

    /// A `Parallel` loop; `body` gets its indices.
    pub fn parallel(&mut self, extents: &[u32], body: impl FnOnce(&mut Self, &[Value])) {
        let indices: Vec<Value> = extents
            .iter()
            .map(|_| self.kernel.values.push(Type::U64))
            .collect();
        let body = self.block(|builder| {
            body(builder, &indices);
            Vec::new()
        });
        self.push(Op::Parallel {
            indices,
            extents: extents.to_vec(),
            body,
        });
    }

    /// An `If` with no results and no other arm.
    pub fn when(&mut self, condition: Value, then: impl FnOnce(&mut Self)) {
        let then = self.block(|builder| {
            then(builder);
            Vec::new()
        });
        self.push(Op::If {
            condition,
            then,
            otherwise: Block::default(),
            results: Vec::new(),
        });
    }

    /// An `If`, and what the arm that runs returns.
    pub fn choose(
        &mut self,
        condition: Value,
        then: impl FnOnce(&mut Self) -> Vec<Value>,
        otherwise: impl FnOnce(&mut Self) -> Vec<Value>,
    ) -> Vec<Value> {
        let (then, otherwise) = (self.block(then), self.block(otherwise));
        let results = then
            .yields
            .iter()
            .map(|&value| self.kernel.values.push(self.ty(value)));
        let results = Vec::from_iter(results);
        self.push(Op::If {
            condition,
            then,
            otherwise,
            results: results.clone(),
        });
        results
    }

    /// A serial loop over `0..end` that carries nothing.
    pub fn count(&mut self, end: Value, body: impl FnOnce(&mut Self, Value)) {
        let start = self.index(0u32);
        self.repeat(start..end, Schedule::Serial, &[], |builder, index, _| {
            body(builder, index);
            Vec::new()
        });
    }

    /// A `For` loop. `body` gets the index and the carried values, and returns their next values.
    pub fn repeat(
        &mut self,
        range: std::ops::Range<Value>,
        schedule: Schedule,
        initial: &[Value],
        body: impl FnOnce(&mut Self, Value, &[Value]) -> Vec<Value>,
    ) -> Vec<Value> {
        let index = self.kernel.values.push(self.ty(range.start));
        let carried: Vec<Carried> = initial.iter().map(|&initial| self.carry(initial)).collect();
        let current: Vec<Value> = carried.iter().map(|carried| carried.current).collect();
        let results = carried.iter().map(|carried| carried.result).collect();
        let body = self.block(|builder| body(builder, index, &current));
        self.push(Op::For {
            index,
            start: range.start,
            end: range.end,
            schedule,
            carried,
            body,
        });
        results
    }

    /// A variable for a loop to carry.
    pub fn carry(&mut self, initial: Value) -> Carried {
        let ty = self.ty(initial);
        Carried {
            initial,
            current: self.kernel.values.push(ty),
            result: self.kernel.values.push(ty),
        }
    }
}
