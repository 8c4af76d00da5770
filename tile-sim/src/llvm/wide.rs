//! Integers wider than a register, which the optimiser makes of vectors and of sums over loops.

use super::Function;
use super::types::Type;
use super::values::Value;
use crate::lexer::Parsed;
use crate::program::{IntOp, Reg, Relation};

impl Function<'_, '_> {
    /// A value's pieces, followed if `signed` by at least `extra` copies of its sign bit.
    pub fn extended_pieces(&mut self, value: &Value, signed: bool, extra: u32) -> Vec<(Reg, u32)> {
        let mut pieces = value.pieces();
        if let (true, Some(&(top, bits))) = (signed, pieces.last()) {
            let sign = self.out.int(IntOp::Extract(bits - 1), 1, &[top]);
            let fill = self.out.int(IntOp::SignExtend { from: 1 }, 64, &[sign]);
            pieces.extend(std::iter::repeat_n((fill, 64), extra.div_ceil(64) as usize));
        }
        pieces
    }

    pub fn wide_binary(&mut self, opcode: &str, a: &Value, b: &Value) -> Parsed<Value> {
        let ty = a.ty.clone();
        let bitwise = match opcode {
            "and" => IntOp::And,
            "or" => IntOp::Or,
            "xor" => IntOp::Xor,
            "shl" | "lshr" | "ashr" => return self.wide_shift(opcode, a, b),
            "add" | "sub" | "mul" if a.parts.len() == 2 && b.ty == ty => {
                return Ok(self.double_word_arithmetic(opcode, a, b));
            }
            _ => {
                return self
                    .out
                    .error(format!("`{opcode}` is not supported on {} bits", ty.bits()));
            }
        };
        Ok(self.map(&ty, &[a, b], |out, x| out.int(bitwise, 64, x)))
    }

    fn wide_shift(&mut self, opcode: &str, a: &Value, amount: &Value) -> Parsed<Value> {
        let bits = a.ty.bits();
        let by = |function: &mut Self, a: &Value, amount: u32| {
            let mut pieces = function.extended_pieces(a, opcode == "ashr", bits);
            let mut start = amount;
            if opcode == "shl" {
                let zero = function.out.constant(0);
                pieces.splice(
                    0..0,
                    std::iter::repeat_n((zero, 64), amount.div_ceil(64) as usize),
                );
                start = amount.next_multiple_of(64) - amount;
            }
            let slice = |(limb, bits)| function.out.slice(&pieces, start + 64 * limb as u32, bits);
            Value {
                ty: a.ty.clone(),
                parts: a.ty.parts().into_iter().enumerate().map(slice).collect(),
            }
        };
        if let Some(amount) = self.out.constant_in(amount.parts[0]) {
            return Ok(by(self, a, amount.min(bits.into()) as u32));
        }
        let mut value = a.clone();
        for bit in 0..bits.next_power_of_two().ilog2() {
            let (shifted, set) = (
                by(self, &value, 1 << bit),
                self.out.int(IntOp::Extract(bit), 1, &amount.parts[..1]),
            );
            value = self.map(&a.ty, &[&shifted, &value], |out, x| {
                out.select(set, x[0], x[1])
            });
        }
        Ok(value)
    }

    fn double_word_arithmetic(&mut self, opcode: &str, a: &Value, b: &Value) -> Value {
        let (lows, highs) = ([a.parts[0], b.parts[0]], [a.parts[1], b.parts[1]]);
        let (out, top, less) = (
            &mut self.out,
            a.ty.bits() - 64,
            IntOp::unsigned(Relation::LESS),
        );
        let op = match opcode {
            "add" => IntOp::ADD,
            "sub" => IntOp::SUB,
            _ => IntOp::MUL,
        };
        let low = out.int(op, 64, &lows);
        let high = if op == IntOp::MUL {
            let carry = out.int(IntOp::MulHigh { signed: false }, 64, &lows);
            [[lows[0], highs[1]], [highs[0], lows[1]]]
                .iter()
                .fold(carry, |sum, cross| {
                    let product = out.int(op, 64, cross);
                    out.int(IntOp::ADD, top, &[sum, product])
                })
        } else {
            let carry = out.int(
                less,
                64,
                &if op == IntOp::ADD {
                    [low, lows[0]]
                } else {
                    lows
                },
            );
            let high = out.int(op, top, &highs);
            out.int(op, top, &[high, carry])
        };
        Value {
            ty: a.ty.clone(),
            parts: vec![low, high],
        }
    }

    /// The highest limbs that differ decide.
    pub fn wide_compare(
        &mut self,
        relation: Relation,
        signed: bool,
        a: &Value,
        b: &Value,
    ) -> Value {
        let mut result = self.out.constant(relation.holds(0, 0).into());
        for (limb, (reg, bits)) in a.pieces().into_iter().enumerate() {
            let (limbs, signed) = ([reg, b.element(limb)], signed && limb + 1 == a.parts.len());
            let equal = self.out.int(IntOp::unsigned(Relation::EQUAL), bits, &limbs);
            let decided = self
                .out
                .int(IntOp::Compare { relation, signed }, bits, &limbs);
            result = self.out.select(equal, result, decided);
        }
        Value::scalar(Type::Int(1), result)
    }
}
