//! Makes a mask at the end of a tensor's rows hold or fail for a whole vector at a time.
//!
//! Under `if j < cols`, or in `parallel([cols])`, neighbours would each have a mask of their own and
//! so be loaded one by one. Where `cols` is a multiple of the vector, its first element can speak for all.

use std::collections::BTreeMap;

use crate::abi::{Condition, Slots};
use crate::gpu::facts::{ColumnMajor, Facts, Loop};
use crate::gpu::layout::{Layouts, Node};
use crate::gpu::machine::{Machine, alignment};
use crate::ir::{Access, BinaryOp, CompareOp, Expr, Kernel, Memory, Op, TensorId, Value};

/// The comparisons to round, each with the tensor whose rows it tests and the vector's width.
pub struct Edges(BTreeMap<Value, (TensorId, u32)>);

/// Whether a loop has so few iterations that its vectors are not worth a condition on the launch. A GEMV's
/// few results would else need the number of rows to be a multiple of them.
fn is_short(parallel: Loop, machine: Machine) -> bool {
    let count = (parallel.extents.iter()).fold(1u32, |count, &it| count.saturating_mul(it));
    count < machine.gpu.warp
}

/// What a loop may assume. A short one that stores tests its tensors' alignment as it runs.
pub fn machine_in(parallel: Loop, kernel: &Kernel, mut machine: Machine) -> Machine {
    let stores = |it: &(&Access, bool)| it.1 && matches!(it.0.memory, Memory::Tensor(_));
    if machine.aligned && is_short(parallel, machine) && parallel.accesses().iter().any(stores) {
        machine.tested = kernel.tensors.ids().collect();
    }
    machine
}

impl Edges {
    pub fn of(kernel: &Kernel, machine: Machine, facts: &Facts, layouts: &Layouts) -> Self {
        let mut edges = Self(BTreeMap::new());
        kernel.body.walk(&mut |stmt| {
            if let Some(parallel) = Loop::of(&stmt.op)
                && !is_short(parallel, machine)
                && (parallel.body.stmts.iter()).any(|it| matches!(it.op, Op::If { .. }))
            {
                edges.collect(kernel, machine, facts, layouts, parallel);
            }
        });
        edges
    }

    fn collect(
        &mut self,
        kernel: &Kernel,
        machine: Machine,
        facts: &Facts,
        layouts: &Layouts,
        parallel: Loop,
    ) {
        let layout = &layouts[&Node::Loop(parallel.indices[0])];
        for (access, _) in parallel.accesses() {
            let (Memory::Tensor(tensor), Some(&column)) = (access.memory, access.index.last())
            else {
                continue;
            };
            let run = facts.run(kernel, machine, &ColumnMajor::new(), parallel, access);
            let Some((along, run)) = run.filter(|_| !machine.may_be_unaligned(access.memory))
            else {
                continue;
            };
            let width = alignment(layout.axes[along].run().into(), run);
            let length = kernel.tensors[tensor].shape[access.index.len() - 1].value;
            parallel.body.walk(&mut |stmt| {
                if let Op::Let(mask, Expr::Compare(CompareOp::Lt | CompareOp::Ge, a, b)) = stmt.op
                    && width > 1
                    && (a, b) == (column, length)
                    && self.0.get(&mask).is_none_or(|known| known.1 < width)
                {
                    self.0.insert(mask, (tensor, width));
                }
            });
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn round(&self, kernel: &mut Kernel) {
        kernel.rewrite(&mut |b, op| match op {
            Op::Let(mask, Expr::Compare(op, column, length))
                if let Some(&(_, width)) = self.0.get(&mask) =>
            {
                let vector = b.binary_const(BinaryOp::Div, column, width);
                let first = b.binary_const(BinaryOp::Mul, vector, width);
                b.push(Op::Let(mask, Expr::Compare(op, first, length)));
            }
            op => b.push(op),
        });
    }

    /// What a launch must meet for the rounded masks to be right.
    pub fn conditions(&self, kernel: &Kernel, machine: Machine) -> Vec<Condition> {
        let transposed = (kernel.tensors.ids()).filter(|&it| machine.transposed.contains(it));
        let slots = Slots::of(kernel).transposing(transposed);
        let each = self
            .0
            .values()
            .map(|&(tensor, width)| Condition::MultipleOf {
                slot: slots.dim(tensor, kernel.tensors[tensor].shape.len() - 1),
                factor: width.into(),
            });
        each.collect()
    }
}
