//! What each operation uses, defines and contains, stated once for every pass.

use std::collections::BTreeMap;

use super::{
    Access, Block, Carried, CpuOp, Expr, GpuOp, Op, Operand, Part, Product, Stmt, TensorStep,
    Total, Update, Value, View,
};

/// Expands to a method and its `&mut` twin, from one body.
macro_rules! both {
    ($(#[$doc:meta])* fn $name:ident / $name_mut:ident($this:ident) -> $item:ty $body:block) => {
        $(#[$doc])*
        pub fn $name(&self) -> Vec<&$item> {
            let $this = self;
            $body
        }

        $(#[$doc])*
        pub fn $name_mut(&mut self) -> Vec<&mut $item> {
            let $this = self;
            $body
        }
    };
}

impl Op {
    both! {
        /// The values it reads itself, leaving aside its blocks and their yields.
        fn operands / operands_mut(op) -> Value {
            match op {
                Op::Let(_, expr) => match expr {
                    Expr::Const(_) | Expr::Param(_) | Expr::Dim(..) | Expr::BlockIndex(_) => vec![],
                    Expr::Unary(_, a) | Expr::Cast(a) | Expr::Bitcast(a) => vec![a],
                    Expr::Binary(_, a, b) | Expr::Compare(_, a, b) | Expr::Packed(_, a, b) => vec![a, b],
                    Expr::MulAdd(a, b, c) | Expr::Select(a, b, c) | Expr::Dot(_, a, b, c) => vec![a, b, c],
                },
                Op::Load { from: Access { index, ends, .. }, pad, .. } => with(chain(index, pad), ends),
                Op::Atomic {
                    to: Access { index, ends, .. },
                    value,
                    update: Update::CompareExchange(expected),
                    ..
                } => with(chain(index, [value, expected]), ends),
                Op::Store { to: Access { index, ends, .. }, value }
                | Op::Atomic { to: Access { index, ends, .. }, value, .. } => {
                    with(chain(index, [value]), ends)
                }
                Op::If { condition: value, .. }
                | Op::Fill { value, .. }
                | Op::Gpu(GpuOp::UseBuffer { buffer: value, .. }) => vec![value],
                Op::For { start, end, carried, .. } => {
                    let mut values = vec![start, end];
                    for Carried { initial, .. } in carried {
                        values.push(initial);
                    }
                    values
                }
                Op::While { carried, .. } => {
                    let mut values = Vec::new();
                    for Carried { initial, .. } in carried {
                        values.push(initial);
                    }
                    values
                }
                Op::Copy {
                    from: View { origin: from, limits: read, .. },
                    to: View { origin: to, limits: written, .. },
                    pad,
                    ..
                } => with(with(chain(chain(from, to), pad), read), written),
                Op::Gemm { a, b, .. } => {
                    let mut values = Vec::new();
                    for Operand { part, .. } in [a, b] {
                        if let Some(Part { plane, origin, .. }) = part {
                            values.extend(chain(plane, origin));
                        }
                    }
                    values
                }
                Op::Gpu(GpuOp::CopyAsync {
                    from: Access { index: from, ends, .. },
                    to: Access { index: to, .. },
                }) => with(chain(from, to), ends),
                Op::Gpu(GpuOp::CopyBox { from: View { origin, .. }, .. }) => chain(origin, []),
                Op::Cpu(CpuOp::Needed { index, below, .. }) => vec![index, below],
                Op::Cpu(CpuOp::Load { from: Access { index, .. }, pad, .. }) => chain(index, pad),
                Op::Cpu(CpuOp::Store { to: Access { index, .. }, values, .. }) => chain(index, values),
                Op::Cpu(CpuOp::Prefetch { index, .. }) => chain(index, []),
                Op::Cpu(CpuOp::Dot { sum, factors, .. }) => chain([sum], factors),
                Op::Cpu(CpuOp::Quads { factors: [a, b], .. }) => chain(a, b),
                Op::Cpu(CpuOp::Lookup { index, .. }) => vec![index],
                Op::Cpu(CpuOp::Product(Product { first_rows, panel, steps, .. })) => chain(first_rows, [panel, steps]),
                Op::Parallel { .. }
                | Op::Cpu(CpuOp::Blocks { .. } | CpuOp::IsFirst(_) | CpuOp::Lanes { .. })
                | Op::Reduce { .. }
                | Op::Cumsum { .. }
                | Op::Gpu(
                    GpuOp::Barrier { .. } | GpuOp::Convert { .. } | GpuOp::Reduce { .. } | GpuOp::Roles { .. } | GpuOp::Ring { .. } | GpuOp::Roll { .. } | GpuOp::Start | GpuOp::Tensor(_) | GpuOp::Finish { .. } | GpuOp::Commit | GpuOp::Wait { .. },
                ) => vec![],
            }
        }
    }

    both! {
        /// The values it defines for the statements after it.
        fn results / results_mut(op) -> Value {
            match op {
                Op::Let(result, _) | Op::Load { result, .. } => vec![result],
                Op::Atomic { previous, .. } => chain(previous, []),
                Op::Gpu(GpuOp::Roles { is_producer, is_leader }) => vec![is_producer, is_leader],
                Op::Gpu(GpuOp::Tensor(TensorStep::Allocate { is_issuer, .. })) => vec![is_issuer],
                Op::If { results, .. } | Op::Cpu(CpuOp::Load { results, .. }) => chain(results, []),
                Op::Cpu(CpuOp::Blocks { count: result, .. } | CpuOp::IsFirst(result) | CpuOp::Dot { result, .. } | CpuOp::Quads { result, .. } | CpuOp::Lookup { result, .. }) => vec![result],
                Op::Cpu(CpuOp::Lanes { totals, .. }) => {
                    let mut values = Vec::new();
                    for Total { result, .. } in totals {
                        values.push(result);
                    }
                    values
                }
                Op::For { carried, .. } | Op::While { carried, .. } => {
                    let mut values = Vec::new();
                    for Carried { result, .. } in carried {
                        values.push(result);
                    }
                    values
                }
                _ => vec![],
            }
        }
    }

    both! {
        /// The values it defines for its own body: indices, and what it carries.
        fn arguments / arguments_mut(op) -> Value {
            let (mut values, carried) = match op {
                Op::Parallel { indices, .. } => return chain(indices, []),
                Op::Cpu(CpuOp::Lanes { index, .. } | CpuOp::Lookup { entry: index, .. }) => return vec![index],
                Op::For { index, carried, .. } => (vec![index], carried),
                Op::While { carried, .. } => (vec![], carried),
                _ => return vec![],
            };
            for Carried { current, .. } in carried {
                values.push(current);
            }
            values
        }
    }

    both! {
        /// The blocks directly inside it.
        fn blocks / blocks_mut(op) -> Block {
            match op {
                Op::If { then, otherwise, .. } => vec![then, otherwise],
                Op::For { body, .. } | Op::While { body, .. } | Op::Parallel { body, .. } => vec![body],
                Op::Cpu(CpuOp::Lanes { body, .. } | CpuOp::Lookup { table: body, .. }) => vec![body],
                _ => vec![],
            }
        }
    }

    both! {
        /// The single elements that it touches itself.
        fn accesses / accesses_mut(op) -> Access {
            match op {
                Op::Load { from: access, .. }
                | Op::Store { to: access, .. }
                | Op::Atomic { to: access, .. }
                | Op::Cpu(CpuOp::Load { from: access, .. } | CpuOp::Store { to: access, .. }) => vec![access],
                Op::Gpu(GpuOp::CopyAsync { from, to }) => vec![from, to],
                _ => vec![],
            }
        }
    }
}

fn chain<T>(first: impl IntoIterator<Item = T>, second: impl IntoIterator<Item = T>) -> Vec<T> {
    first.into_iter().chain(second).collect()
}

/// `values`, and those of `optional` that are there.
fn with<T>(
    mut values: Vec<T>,
    optional: impl IntoIterator<Item: IntoIterator<Item = T>>,
) -> Vec<T> {
    values.extend(optional.into_iter().flatten());
    values
}

impl Stmt {
    /// Calls `visit` on this statement and then on each one inside it, in source order.
    pub fn walk<'a>(&'a self, visit: &mut dyn FnMut(&'a Stmt)) {
        visit(self);
        for block in self.op.blocks() {
            block.walk(visit);
        }
    }

    /// As [`Stmt::walk`], with leave to change them.
    pub fn walk_mut(&mut self, visit: &mut dyn FnMut(&mut Stmt)) {
        visit(self);
        for block in self.op.blocks_mut() {
            block.walk_mut(visit);
        }
    }

    /// Calls `visit` on every use of a value in this statement or inside it, yields included.
    pub fn each_use(&self, visit: &mut dyn FnMut(Value)) {
        self.walk(&mut |stmt| {
            stmt.op
                .operands()
                .into_iter()
                .for_each(|&value| visit(value));
            for block in stmt.op.blocks() {
                block.yields.iter().for_each(|&value| visit(value));
            }
        });
    }
}

impl Block {
    /// A block that yields nothing.
    pub fn new(stmts: Vec<Stmt>) -> Self {
        Self {
            stmts,
            yields: Vec::new(),
        }
    }

    /// Calls `visit` on every statement at any depth, in source order.
    pub fn walk<'a>(&'a self, visit: &mut dyn FnMut(&'a Stmt)) {
        for stmt in &self.stmts {
            stmt.walk(visit);
        }
    }

    /// Every value that is defined at any depth, with its expression if it has one.
    pub fn definitions(&self) -> BTreeMap<Value, Option<Expr>> {
        let mut all = BTreeMap::new();
        self.walk(&mut |stmt| match stmt.op {
            Op::Let(value, expr) => _ = all.insert(value, Some(expr)),
            ref op => {
                all.extend((op.results().into_iter().chain(op.arguments())).map(|&it| (it, None)))
            }
        });
        all
    }

    /// As [`Block::walk`], with leave to change them.
    pub fn walk_mut(&mut self, visit: &mut dyn FnMut(&mut Stmt)) {
        for stmt in &mut self.stmts {
            stmt.walk_mut(visit);
        }
    }
}
