//! Divides and converts in 32 bits the 64-bit integers that fit, as vectors can do that.

use crate::analyses::ranges;
use crate::cpu::MAX_EXTENT;
use crate::cpu::analyses::definitions::Definitions;
use crate::ir::{BinaryOp, CompareOp, Expr, Kernel, Op, Type, Value};

pub fn narrow(kernel: &mut Kernel) {
    let (ranges, types) = (ranges::analyse(kernel, MAX_EXTENT), kernel.values.clone());
    let fits = |value: Value| {
        let (ty, range) = (types[value], ranges[value]);
        matches!(ty, Type::U32 | Type::U64 | Type::I64)
            && range.min >= i32::MIN.into()
            && range.max <= i32::MAX.into()
    };
    let is_natural =
        |value: Value| fits(value) && ranges[value].min >= 0 && types[value].bytes() == 8;
    let definitions = Definitions::of(kernel);
    let is_data = |value: Value| matches!(definitions.expr(value), Some(Expr::Cast(_)));
    kernel.rewrite(&mut |b, op| match op {
        Op::Let(value, Expr::Cast(a)) if fits(a) && types[value].is_float() => {
            let narrow = b.cast(a, Type::I32);
            b.alias(value, narrow);
        }
        Op::Let(value, Expr::Binary(op @ (BinaryOp::Div | BinaryOp::Rem), x, y))
            if is_natural(x) && is_natural(y) =>
        {
            let [x, y] = [x, y].map(|it| b.cast(it, Type::U32));
            let narrow = b.binary(op, x, y);
            b.alias(value, narrow);
        }
        Op::Let(value, Expr::Binary(op @ (BinaryOp::Div | BinaryOp::Rem), x, y))
            if types[x] == Type::U64
                && ranges[x].is_within(1u64 << 32)
                && is_data(x)
                && ranges[y].min != ranges[y].max =>
        {
            let most = b.index(u32::MAX);
            let (capped, is_huge) = (
                b.binary(BinaryOp::Min, y, most),
                b.compare(CompareOp::Gt, y, most),
            );
            let [x, y] = [x, capped].map(|it| b.cast(it, Type::U32));
            let (narrow, zero) = (b.binary(op, x, y), b.constant(Type::U32, 0));
            let narrow = b.select(is_huge, if op == BinaryOp::Div { zero } else { x }, narrow);
            b.alias(value, narrow);
        }
        op => b.push(op),
    });
}
