//! Undoes the front end's cutting of a `parallel` with run-time extents into chunks, which costs
//! short rows more than their work.

use std::collections::{BTreeMap, BTreeSet};

use crate::analyses::ranges::{self, Range};
use crate::cpu::analyses::definitions::{Definitions, operands};
use crate::ir::{
    Arena, BinaryOp, Block, Builder, CompareOp, CpuOp, Expr, Kernel, Op, Schedule, Stmt, TensorId,
    Value,
};

/// The longest that a dimension may be, where a joined loop's extent depends on it.
pub const SHORT_EXTENT: u64 = 1 << 27;
const MAX_JOINED: u64 = 1 << 29;
/// More axes of that length would overflow the cost model.
const MAX_AXES: usize = 4;
const MAX_DEPTH: u32 = 16;

type Dims = BTreeSet<(TensorId, usize)>;

/// What is taken to be at most [`SHORT_EXTENT`].
#[derive(Default)]
pub struct Short {
    pub dims: Dims,
    /// Whether all other dimensions are too, and the grid's extents.
    pub is_everything: bool,
}

pub fn count_uses(kernel: &Kernel) -> BTreeMap<Value, u32> {
    let mut uses = BTreeMap::<Value, u32>::new();
    kernel.body.walk(&mut |stmt| {
        let yields = stmt.op.blocks().into_iter().flat_map(|it| &it.yields);
        for &used in stmt.op.operands().into_iter().chain(yields) {
            *uses.entry(used).or_default() += 1;
        }
    });
    uses
}

pub fn join_chunks(kernel: &mut Kernel) -> Short {
    let mut pass = Pass {
        definitions: Definitions::of(kernel),
        ranges: ranges::analyse(kernel, SHORT_EXTENT),
        uses: count_uses(kernel),
        short: Short::default(),
    };
    kernel.rewrite(&mut |b, mut op| {
        if let Op::For {
            index,
            end,
            schedule: Schedule::Independent,
            body,
            ..
        } = &mut op
            && pass.join(b, [*index, *end], body).is_some()
        {
            let zero = b.index(0u32);
            b.alias(*index, zero);
            return drop(b.inline(std::mem::take(body)));
        }
        b.push(op);
    });
    pass.short
}

struct Pass {
    definitions: Definitions,
    ranges: Arena<Value, Range>,
    uses: BTreeMap<Value, u32>,
    short: Short,
}

impl Pass {
    /// Stretches the axis whose `chunks` a loop counts, so that the first of them holds all.
    fn join(&mut self, b: &Builder, [chunk, chunks]: [Value; 2], body: &mut Block) -> Option<()> {
        let definitions = &self.definitions;
        let whole = definitions
            .binary(BinaryOp::Add, chunks)
            .map_or(chunks, |it| it.0);
        let (length, each) = definitions.binary(BinaryOp::Div, whole)?;
        let each = definitions.bits(each)?;
        let most = u64::try_from(self.ranges[length].max)
            .ok()
            .filter(|&it| it <= MAX_JOINED)?;
        let mut dims = Dims::new();
        self.find_dims(length, &mut dims, MAX_DEPTH)?;

        let Op::Parallel {
            indices,
            extents,
            body,
        } = only_effect(body)?
        else {
            return None;
        };
        let Op::If {
            condition,
            otherwise,
            ..
        } = only_effect(body)?
        else {
            return None;
        };
        (otherwise.stmts.is_empty() && indices.len() <= MAX_AXES).then_some(())?;
        let index = self.bounded(*condition, [chunk, length], each, MAX_DEPTH)?;
        let axis = indices.iter().position(|&it| it == index)?;
        (u64::from(extents[axis]) == each).then_some(())?;

        extents[axis] = most.max(1).next_multiple_of(each) as u32;
        let op = Op::Cpu(CpuOp::Needed {
            index,
            below: length,
            exact: false,
        });
        body.stmts.insert(0, Stmt { op, site: b.site });
        self.short.dims.extend(dims);
        Some(())
    }

    /// Adds the dimensions that `value` is computed from, if it depends on nothing else but arguments.
    fn find_dims(&self, value: Value, dims: &mut Dims, depth: u32) -> Option<()> {
        match self.definitions.expr(value).filter(|_| depth > 0)? {
            Expr::BlockIndex(_) => None,
            Expr::Dim(tensor, axis) => Some(_ = dims.insert((tensor, axis))),
            expr => {
                (operands(expr).into_iter()).try_for_each(|it| self.find_dims(it, dims, depth / 2))
            }
        }
    }

    /// The `index` for which `condition` needs `chunk * each + index < length`, if nothing else
    /// uses the parts of that sum.
    fn bounded(
        &self,
        condition: Value,
        [chunk, length]: [Value; 2],
        each: u64,
        depth: u32,
    ) -> Option<Value> {
        match self.definitions.expr(condition).filter(|_| depth > 0)? {
            Expr::Binary(BinaryOp::And, a, b) => [a, b]
                .into_iter()
                .find_map(|it| self.bounded(it, [chunk, length], each, depth / 2)),
            Expr::Compare(CompareOp::Lt, sum, bound) if bound == length => {
                let (first, index) = self.definitions.binary(BinaryOp::Add, sum)?;
                let (number, factor) = self.definitions.binary(BinaryOp::Mul, first)?;
                let is_own = [chunk, first, index]
                    .iter()
                    .all(|it| self.uses.get(it) == Some(&1));
                (is_own && number == chunk && self.definitions.bits(factor) == Some(each))
                    .then_some(index)
            }
            _ => None,
        }
    }
}

/// The last statement, past any loops over chunks, if all before it only compute.
fn only_effect(block: &mut Block) -> Option<&mut Op> {
    let (last, before) = block.stmts.split_last_mut()?;
    let is_pure = |stmt: &Stmt| matches!(stmt.op, Op::Let(..) | Op::Cpu(CpuOp::Needed { .. }));
    before.iter().all(is_pure).then_some(())?;
    match &mut last.op {
        Op::For {
            schedule: Schedule::Independent,
            body,
            ..
        } => only_effect(body),
        op => Some(op),
    }
}
