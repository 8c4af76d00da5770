//! Writes as loops what the GPU has no operation for.
//!
//! Afterwards there is no `Cumsum`, each `Gemm` has operands of a type that a matrix instruction
//! takes, and each `Reduce` is of a type that has arithmetic.

use crate::abi::Remark;
use crate::gpu::machine::{Machine, alignment};
use crate::gpu::product::Product;
use crate::ir::{
    BinaryOp, Builder, CompareOp, Expr, Kernel, Op, Operand, Schedule, Scope, TileId, Type, Value,
};
use crate::passes::widen_reductions;

/// The steps of a product that one pass of the fallback loop takes, so that its loads can be wide.
const DEPTH_UNROLL: u32 = 4;
/// With dual issue, LLVM pairs two steps' multiply-adds. More steps leave each pair waiting for the last.
const PAIRED_UNROLL: u32 = 2;

pub fn expand(kernel: &mut Kernel, machine: Machine, remarks: &mut Vec<Remark>) {
    widen_reductions(kernel);
    kernel.rewrite(&mut |b, op| match op {
        Op::Cumsum { tile, axis } => cumsum(b, tile, axis, machine),
        _ if Product::of(&op).is_some_and(Product::is_scaled) => b.push(op),
        _ => match Product::of(&op).map(|product| (product, product.input_type(b.kernel, machine)))
        {
            Some((product, Some(input))) => widen_operands(b, product, input),
            Some((product, None)) => {
                let [a, other] =
                    [product.a, product.b].map(|operand| b.kernel.tiles[operand.tile].ty);
                let text = format!(
                    "{} has no matrix instruction for {a} × {other}, so this uses multiply-adds: \
                     keep the operands in `f16` tiles, or for `f32` use `gemm_tf32` where there is such an instruction",
                    machine.gpu.name
                );
                remarks.push(Remark {
                    site: b.site,
                    text,
                    slow: true,
                });
                multiply_add(b, product, machine);
            }
            None => b.push(op),
        },
    });
}

fn widen_operands(b: &mut Builder, mut product: Product, input: Type) {
    for operand in [&mut product.a, &mut product.b] {
        let (narrow, declared) = (*operand, &b.kernel.tiles[operand.tile]);
        if declared.ty == input {
            continue;
        }
        let wide = b.twin(narrow.tile, input, declared.scope);
        match operand.part.take() {
            None => b.copy_tile(narrow.tile, wide),
            Some(part) => {
                b.kernel.tiles[wide].shape = part.shape.to_vec();
                b.parallel(&part.shape, |b, point| {
                    let element = element(b, narrow, point);
                    let element = b.cast(element, input);
                    b.set(wide, point, element);
                });
            }
        }
        operand.tile = wide;
    }
    b.push(product.op());
}

/// Reads the element at `point` of an operand as it is stored.
fn element(b: &mut Builder, operand: Operand, point: &[Value]) -> Value {
    let Some(part) = operand.part else {
        return b.get(operand.tile, point);
    };
    let moved = [0, 1].map(|axis| b.binary(BinaryOp::Add, part.origin[axis], point[axis]));
    b.get(
        operand.tile,
        &Vec::from_iter(part.plane.into_iter().chain(moved)),
    )
}

fn multiply_add(b: &mut Builder, product: Product, machine: Machine) {
    let [m, n, k] = product.size(b.kernel);
    let sum_type = b.kernel.tiles[product.acc].ty;
    let unroll = match machine.gpu.dual_issue && sum_type == Type::F32 {
        true => alignment(k.into(), PAIRED_UNROLL),
        false => alignment(k.into(), DEPTH_UNROLL),
    };
    let steps = b.index(0u32)..b.index(k / unroll);
    b.repeat(steps, Schedule::Serial, &[], |b, step, _| {
        let first = b.binary_const(BinaryOp::Mul, step, unroll);
        b.parallel(&[m, n], |b, point| {
            let mut sum = b.get(product.acc, point);
            for offset in 0..unroll {
                let at = b.binary_const(BinaryOp::Add, first, offset);
                let [x, y] = [0, 1].map(|which| {
                    let (operand, (_, depth)) =
                        (product.operands()[which], product.depth_axes()[which]);
                    let element = element(b, operand, &with(&[point[which]; 2], depth, at));
                    b.cast(element, sum_type)
                });
                sum = if sum_type.is_float() {
                    b.define(sum_type, Expr::MulAdd(x, y, sum))
                } else {
                    let term = b.binary(BinaryOp::Mul, x, y);
                    b.binary(BinaryOp::Add, sum, term)
                };
            }
            b.set(product.acc, point, sum);
        });
        Vec::new()
    });
}

fn with(point: &[Value], axis: usize, index: Value) -> Vec<Value> {
    let mut point = point.to_vec();
    point[axis] = index;
    point
}

/// Cuts each line into chunks. One pass totals the chunks; a second scans each, starting from the
/// totals before it.
fn cumsum(b: &mut Builder, tile: TileId, axis: usize, machine: Machine) {
    let declared = b.kernel.tiles[tile].clone();
    let sum_type = if declared.ty.is_narrow_float() {
        Type::F32
    } else {
        declared.ty
    };
    let length = declared.shape[axis];
    let lines = (declared.elements() / u64::from(length)).min(machine.threads.into()) as u32;
    // An odd length keeps the threads of a warp in different banks.
    let chunk = length.div_ceil((machine.threads / lines).min(length.isqrt())) | 1;
    let mut shape = declared.shape.clone();
    shape[axis] = length.div_ceil(chunk);

    let scan = |b: &mut Builder, point: &[Value], start: Value, store: bool| {
        let first = b.binary_const(BinaryOp::Mul, point[axis], chunk);
        let offsets = b.index(0u32)..b.index(chunk.min(length));
        b.repeat(offsets, Schedule::Serial, &[start], |b, offset, sum| {
            let at = b.binary(BinaryOp::Add, first, offset);
            let element = b.get(tile, &with(point, axis, at));
            let element = b.cast(element, sum_type);
            let sum = b.binary(BinaryOp::Add, sum[0], element);
            if store {
                let rounded = b.cast(sum, declared.ty);
                b.set(tile, &with(point, axis, at), rounded);
            }
            vec![sum]
        })[0]
    };
    let zero = b.constant(
        sum_type,
        crate::gpu::identity(crate::ir::Combine::Add, sum_type),
    );
    if shape[axis] == 1 {
        return b.parallel(&shape, |b, point| _ = scan(b, point, zero, true));
    }
    let totals = b.tile(&declared.name, sum_type, &shape, Scope::Shared);
    b.parallel(&shape, |b, point| {
        let total = scan(b, point, zero, false);
        b.set(totals, point, total);
    });
    b.parallel(&shape, |b, point| {
        let chunks = b.index(0u32)..b.index(shape[axis] - 1);
        let before = b.repeat(chunks, Schedule::Serial, &[zero], |b, earlier, sum| {
            let total = b.get(totals, &with(point, axis, earlier));
            let counts = b.compare(CompareOp::Lt, earlier, point[axis]);
            let added = b.binary(BinaryOp::Add, sum[0], total);
            vec![b.select(counts, added, sum[0])]
        });
        scan(b, point, before[0], true);
    });
}
