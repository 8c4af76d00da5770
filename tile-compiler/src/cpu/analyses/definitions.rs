//! Where values come from.

use std::collections::BTreeSet;

use crate::ir::{BinaryOp, Block, Constant, CpuOp, Expr, Id, Kernel, Op, Schedule, Value};

/// The expression of each value that has one. Values made since it was taken have none.
pub struct Definitions(Vec<Option<Expr>>);

impl Definitions {
    pub fn of(kernel: &Kernel) -> Self {
        let mut exprs = vec![None; kernel.values.len()];
        for block in [&kernel.host, &kernel.body] {
            block.walk(&mut |stmt| {
                if let Op::Let(value, expr) = stmt.op {
                    exprs[value.index()] = Some(expr);
                }
            });
        }
        Self(exprs)
    }

    pub fn expr(&self, value: Value) -> Option<Expr> {
        *self.0.get(value.index())?
    }

    pub fn constant(&self, value: Value) -> Option<Constant> {
        match self.expr(value)? {
            Expr::Const(constant) => Some(constant),
            _ => None,
        }
    }

    pub fn bits(&self, value: Value) -> Option<u64> {
        Some(self.constant(value)?.bits)
    }

    /// The operands of `value`, if it is the result of `op`.
    pub fn binary(&self, op: BinaryOp, value: Value) -> Option<(Value, Value)> {
        match self.expr(value)? {
            Expr::Binary(found, a, b) if found == op => Some((a, b)),
            _ => None,
        }
    }

    /// Whether `value` is written as a multiple of `factor`.
    pub fn is_multiple(&self, value: Value, factor: u32) -> bool {
        match self.expr(value) {
            _ if factor == 1 => true,
            Some(Expr::Const(constant)) => constant.bits.is_multiple_of(factor.into()),
            Some(Expr::Binary(BinaryOp::Mul, _, b)) => self.is_multiple(b, factor),
            Some(Expr::Binary(BinaryOp::Min, a, b)) => {
                self.is_multiple(a, factor) && self.is_multiple(b, factor)
            }
            _ => false,
        }
    }
}

/// The operands of an expression.
pub fn operands(expr: Expr) -> Vec<Value> {
    let op = Op::Let(Value::default(), expr);
    op.operands().into_iter().copied().collect()
}

/// Every value that `block` defines, at any depth.
pub fn defined_in(block: &Block) -> BTreeSet<Value> {
    let mut defined = BTreeSet::new();
    block
        .walk(&mut |stmt| defined.extend(stmt.op.results().into_iter().chain(stmt.op.arguments())));
    defined
}

/// Whether any statement of `block`, at any depth, passes `test`.
pub fn holds(block: &Block, test: impl Fn(&Op) -> bool) -> bool {
    let mut found = false;
    block.walk(&mut |stmt| found = found || test(&stmt.op));
    found
}

/// Whether `block` could stand inside a `Parallel`.
pub fn is_scalar(block: &Block) -> bool {
    !holds(block, |op| {
        matches!(
            op,
            Op::Parallel { .. } | Op::Gemm { .. } | Op::Cumsum { .. } | Op::Cpu(CpuOp::Product(_))
        )
    })
}

pub fn is_loop(op: &Op) -> bool {
    matches!(op, Op::For { .. } | Op::While { .. })
}

/// Whether `op` is a loop that is planned to have lanes.
pub fn has_lanes(op: &Op) -> bool {
    matches!(op, Op::For { schedule: Schedule::Planned(plan), .. } if plan.lanes > 1)
}
