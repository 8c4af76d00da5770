//! Gives a small loop a second form, with no prefetches and no stores around the caches, for tensors
//! that have no use for them. Their tests would cost as much as its work.

use std::collections::BTreeSet;

use crate::cpu::analyses::definitions::{holds, is_loop};
use crate::cpu::loops::MIN_TENSOR_BYTES;
use crate::ir::{BinaryOp, Block, CompareOp, CpuOp, Kernel, Memory, Op, Stmt};
use crate::passes::slice::duplicate;

const MAX_STATEMENTS: usize = 24;
/// A loop with a single test gains too little.
const MIN_TESTS: usize = 2;

pub fn add_near_loops(kernel: &mut Kernel) {
    let tested = |op: &Op| match op {
        &Op::Cpu(CpuOp::Prefetch {
            memory, least: 1.., ..
        }) => Some(memory),
        Op::Cpu(CpuOp::Store { to, reach, .. }) if reach.streams => Some(to.memory),
        _ => None,
    };
    kernel.rewrite(&mut |b, op| {
        let Op::For { body, carried, .. } = &op else {
            return b.push(op);
        };
        let (mut count, mut tests) = (0, Vec::new());
        body.walk(&mut |stmt| {
            count += 1;
            tests.extend(tested(&stmt.op));
        });
        if count > MAX_STATEMENTS
            || tests.len() < MIN_TESTS
            || !carried.is_empty()
            || holds(body, is_loop)
        {
            return b.push(op);
        }
        let mut most = b.index(0u32);
        for memory in BTreeSet::from_iter(tests) {
            if let Memory::Tensor(tensor) = memory {
                let (shape, element) = (
                    b.kernel.tensors[tensor].shape.clone(),
                    b.kernel.element(memory),
                );
                let bytes = shape.iter().fold(b.index(element.bytes()), |all, it| {
                    b.binary(BinaryOp::Mul, all, it.value)
                });
                most = b.binary(BinaryOp::Max, most, bytes);
            }
        }
        let least = b.index(MIN_TENSOR_BYTES);
        let condition = b.compare(CompareOp::Lt, most, least);
        let far = Block::new(vec![Stmt { op, site: b.site }]);
        let mut near = duplicate(b.kernel, far.clone(), []);
        b.kernel.rewrite_block(&mut near, &mut |b, mut op| {
            if let Op::Cpu(CpuOp::Store { reach, .. }) = &mut op {
                reach.streams = false;
            }
            if tested(&op).is_none() {
                b.push(op);
            }
        });
        b.push(Op::If {
            condition,
            then: near,
            otherwise: far,
            results: Vec::new(),
        });
    });
}
