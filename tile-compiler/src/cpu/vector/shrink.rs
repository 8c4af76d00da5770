//! Computes in 16 bits the lanes of wider integers that fit, so that a register holds more of them.

use std::collections::BTreeSet;

use crate::cpu::analyses::definitions::operands;
use crate::cpu::analyses::demand::Facts;
use crate::cpu::analyses::slopes;
use crate::ir::{BinaryOp, Expr, Kernel, Op, Type, UnaryOp, Value};

pub fn shrink(kernel: &mut Kernel) {
    let facts = Facts::of(kernel);
    let (slopes, types) = (
        slopes::across_lanes(kernel, &facts.definitions),
        kernel.values.clone(),
    );
    let holds = |narrow: Type, value: Value| {
        let least = if narrow.is_signed() {
            i16::MIN.into()
        } else {
            0
        };
        least <= facts.ranges[value].min && facts.ranges[value].max < least + (1 << 16)
    };
    // The values that are widened from 16 bits or fewer, and so cost nothing to narrow.
    let mut widened = BTreeSet::new();
    kernel.rewrite(&mut |b, op| {
        let Op::Let(value, expr) = op else {
            return b.push(op);
        };
        let numbers = match expr {
            Expr::Cast(a)
                if types[a].bytes() <= 2 && !types[a].is_float() || widened.contains(&a) =>
            {
                widened.extend((types[value].is_int()).then_some(value));
                return b.push(op);
            }
            Expr::Binary(BinaryOp::Shl | BinaryOp::Shr, _, by)
                if !facts.ranges[by].is_within(16) =>
            {
                return b.push(op);
            }
            Expr::Binary(..) | Expr::Unary(UnaryOp::Abs, _) => {
                [operands(expr), vec![value]].concat()
            }
            Expr::Compare(_, x, y) => vec![x, y],
            Expr::Select(_, x, y) => vec![x, y, value],
            _ => return b.push(op),
        };
        let is_cheap = |it: &Value| *it == value || widened.contains(it) || slopes[*it].moves == 0;
        let is_wide =
            types[numbers[0]].is_int() && types[numbers[0]].bytes() > 2 && slopes[value].moves != 0;
        let narrow = [Type::U16, Type::I16]
            .into_iter()
            .find(|&narrow| numbers.iter().all(|&it| holds(narrow, it)));
        let Some(narrow) = narrow.filter(|_| is_wide && numbers.iter().all(is_cheap)) else {
            return b.push(op);
        };
        let result = b.kernel.values.push(if types[value] == Type::Bool {
            Type::Bool
        } else {
            narrow
        });
        let mut op = Op::Let(result, expr);
        for operand in op
            .operands_mut()
            .into_iter()
            .filter(|it| types[**it] != Type::Bool)
        {
            *operand = b.cast(*operand, narrow);
        }
        b.push(op);
        b.alias(value, result);
        widened.insert(value);
    });
}
