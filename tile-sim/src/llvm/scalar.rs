//! Instructions that compute: arithmetic, comparisons, casts and rearrangements.

use super::Function;
use super::types::Type;
use super::values::Value;
use crate::bits::{GARBAGE, ones};
use crate::float::{Format, Rounding};
use crate::lexer::{Cursor, Parsed};
use crate::program::*;

impl<'a> Function<'_, 'a> {
    pub fn computation(
        &mut self,
        opcode: &str,
        flags: &[&str],
        cursor: &mut Cursor<'a>,
    ) -> Parsed<Value> {
        match opcode {
            "add" | "sub" | "mul" | "udiv" | "sdiv" | "urem" | "srem" | "and" | "or" | "xor"
            | "shl" | "lshr" | "ashr" | "fadd" | "fsub" | "fmul" | "fdiv" | "frem" => {
                let (a, b) = self.operand_pair(cursor)?;
                self.binary(opcode, flags, a, b)
            }
            "trunc" | "zext" | "sext" | "fptrunc" | "fpext" | "fptoui" | "fptosi" | "uitofp"
            | "sitofp" | "ptrtoint" | "ptrtoaddr" | "inttoptr" | "bitcast" | "addrspacecast" => {
                self.cast(opcode, flags, cursor)
            }
            "icmp" | "fcmp" => self.compare(opcode, cursor),
            "freeze" => self.typed(cursor),
            "fneg" => {
                let a = self.typed(cursor)?;
                let format = self.format(&a.ty)?;
                Ok(self.map(&a.ty, &[&a], |out, x| {
                    out.int_with(IntOp::Xor, format.bits(), x[0], format.sign_bit())
                }))
            }
            "select" => {
                let (mut condition, yes, no) = (
                    self.typed(cursor)?,
                    self.next_typed(cursor)?,
                    self.next_typed(cursor)?,
                );
                // Each register of an element takes that element's condition.
                let limbs = yes.ty.scalar().parts().len();
                condition.parts = condition
                    .parts
                    .iter()
                    .flat_map(|&part| vec![part; limbs])
                    .collect();
                Ok(self.map(&yes.ty, &[&condition, &yes, &no], |out, x| {
                    out.select(x[0], x[1], x[2])
                }))
            }
            "extractelement" | "insertelement" => {
                self.vector_element(opcode == "insertelement", cursor)
            }
            "shufflevector" => self.shuffle_vector(cursor),
            "extractvalue" | "insertvalue" => {
                self.aggregate_member(opcode == "insertvalue", cursor)
            }
            _ => cursor.error(format!("unknown instruction `{opcode}`")),
        }
    }

    fn operand_pair(&mut self, cursor: &mut Cursor<'a>) -> Parsed<(Value, Value)> {
        let a = self.typed(cursor)?;
        cursor.expect(",")?;
        let b = self.value(a.ty.clone(), cursor)?;
        Ok((a, b))
    }

    /// Builds each register of a `ty` from the operands' registers at the same position.
    pub fn map(
        &mut self,
        ty: &Type,
        operands: &[&Value],
        mut each: impl FnMut(&mut Builder, &[Reg]) -> Reg,
    ) -> Value {
        let parts = (0..ty.parts().len()).map(|index| {
            let elements: Vec<_> = operands
                .iter()
                .map(|operand| operand.element(index))
                .collect();
            each(&mut self.out, &elements)
        });
        Value {
            ty: ty.clone(),
            parts: parts.collect(),
        }
    }

    pub fn format(&self, ty: &Type) -> Parsed<Format> {
        match ty.scalar() {
            &Type::Real(format) => Ok(format),
            _ => self.out.error("expected a floating-point type"),
        }
    }

    /// The width of an integer or pointer that fits a register.
    pub fn narrow_bits(&self, ty: &Type) -> Parsed<u32> {
        match ty.scalar() {
            Type::Int(..=64) | Type::Pointer(_) => Ok(ty.bits()),
            _ => self.out.error("expected an integer of at most 64 bits"),
        }
    }

    pub fn binary(&mut self, opcode: &str, flags: &[&str], a: Value, b: Value) -> Parsed<Value> {
        if opcode.starts_with('f') {
            let op = match opcode {
                "fadd" => RealOp::Add,
                "fsub" => RealOp::Sub,
                "fmul" => RealOp::Mul,
                "fdiv" => RealOp::Div,
                _ => RealOp::Rem,
            };
            let mode = Mode::ieee(self.format(&a.ty)?);
            return Ok(self.map(&a.ty, &[&a, &b], |out, x| out.real(op, mode, x)));
        }
        if a.ty.is_wide() {
            let pairs = a.elements().into_iter().zip(b.elements());
            let results = pairs.map(|(a, b)| self.wide_binary(opcode, &a, &b));
            return Ok(Value::of_elements(
                a.ty.clone(),
                results.collect::<Parsed<Vec<_>>>()?,
            ));
        }
        let bits = self.narrow_bits(&a.ty)?;
        let promises = Promises {
            no_unsigned_wrap: flags.contains(&"nuw"),
            no_signed_wrap: flags.contains(&"nsw"),
        };
        let op = match opcode {
            "add" => IntOp::Add(promises),
            "sub" => IntOp::Sub(promises),
            "mul" => IntOp::Mul(promises),
            "udiv" | "sdiv" => IntOp::Div {
                signed: opcode == "sdiv",
            },
            "urem" | "srem" => IntOp::Rem {
                signed: opcode == "srem",
            },
            "and" => IntOp::And,
            "or" if flags.contains(&"disjoint") => IntOp::Disjoint,
            "or" => IntOp::Or,
            "xor" => IntOp::Xor,
            "shl" => IntOp::ShiftLeft,
            _ => IntOp::ShiftRight {
                signed: opcode == "ashr",
            },
        };
        Ok(self.map(&a.ty, &[&a, &b], |out, x| {
            let value = out.int(op, bits, x);
            let shifts = matches!(op, IntOp::ShiftLeft | IntOp::ShiftRight { .. });
            if !shifts
                || out
                    .constant_in(x[1])
                    .is_some_and(|amount| amount < bits.into())
            {
                return value;
            }
            let in_range = out.int_with(IntOp::unsigned(Relation::LESS), 64, x[1], bits.into());
            let garbage = out.constant(GARBAGE & ones(bits));
            out.select(in_range, value, garbage)
        }))
    }

    fn compare(&mut self, opcode: &str, cursor: &mut Cursor<'a>) -> Parsed<Value> {
        let predicate = cursor.take()?;
        let (a, b) = self.operand_pair(cursor)?;
        let relation = match predicate {
            "false" => Some(Relation(0)),
            "true" => Some(Relation::ORDERED.or_unordered()),
            "ord" => Some(Relation::ORDERED),
            "uno" => Some(Relation::UNORDERED),
            _ => Relation::named(predicate.strip_prefix(['o', 'u', 's']).unwrap_or(predicate)),
        };
        let Some(relation) = relation else {
            return cursor.error(format!("unknown predicate `{predicate}`"));
        };
        if opcode == "icmp" {
            return self.compare_integers(relation, predicate.starts_with('s'), &a, &b);
        }
        let op = RealOp::Compare(if predicate.starts_with('u') {
            relation.or_unordered()
        } else {
            relation
        });
        let mode = Mode::ieee(self.format(&a.ty)?);
        Ok(
            self.map(&a.ty.with_scalar(Type::Int(1)), &[&a, &b], |out, x| {
                out.real(op, mode, x)
            }),
        )
    }

    pub fn compare_integers(
        &mut self,
        relation: Relation,
        signed: bool,
        a: &Value,
        b: &Value,
    ) -> Parsed<Value> {
        if a.ty.is_wide() {
            let pairs = a.elements().into_iter().zip(b.elements());
            let results = pairs.map(|(a, b)| self.wide_compare(relation, signed, &a, &b));
            return Ok(Value::of_elements(a.ty.with_scalar(Type::Int(1)), results));
        }
        let (op, bits) = (
            IntOp::Compare { relation, signed },
            self.narrow_bits(&a.ty)?,
        );
        Ok(
            self.map(&a.ty.with_scalar(Type::Int(1)), &[a, b], |out, x| {
                out.int(op, bits, x)
            }),
        )
    }

    pub fn cast(&mut self, opcode: &str, flags: &[&str], cursor: &mut Cursor<'a>) -> Parsed<Value> {
        let a = self.typed(cursor)?;
        cursor.expect("to")?;
        let ty = Type::parse(cursor)?;
        // `nneg` lets the back end treat the operand as signed, so do that.
        let signed = matches!(opcode, "sext" | "sitofp" | "fptosi") || flags.contains(&"nneg");
        let how = match opcode {
            "fptrunc" | "fpext" => Conversion::Real {
                from: Mode::ieee(self.format(&a.ty)?),
                to: Mode::ieee(self.format(&ty)?),
            },
            "fptoui" | "fptosi" => return self.real_to_integer(&a, &ty, signed, Overflow::Garbage),
            "uitofp" | "sitofp" => {
                let from = IntType {
                    bits: self.narrow_bits(&a.ty)?,
                    signed,
                };
                Conversion::FromInt {
                    from,
                    to: Mode::ieee(self.format(&ty)?),
                }
            }
            "addrspacecast" => return self.cast_address(&a, &ty),
            "bitcast" => return Ok(self.reinterpret(&a.pieces(), ty)),
            _ if a.ty.is_wide() || ty.is_wide() => {
                let results = a.elements().into_iter().map(|element| {
                    let pieces = self.extended_pieces(&element, signed, ty.bits());
                    self.reinterpret(&pieces, ty.scalar().clone())
                });
                return Ok(Value::of_elements(ty.clone(), results));
            }
            _ => {
                let (from, to) = (
                    IntType {
                        bits: self.narrow_bits(&a.ty)?,
                        signed,
                    },
                    self.narrow_bits(&ty)?,
                );
                return Ok(self.map(&ty, &[&a], |out, x| out.resize(x[0], from, to)));
            }
        };
        Ok(self.map(&ty, &[&a], |out, x| out.convert(how, x[0])))
    }

    pub fn real_to_integer(
        &mut self,
        a: &Value,
        ty: &Type,
        signed: bool,
        overflow: Overflow,
    ) -> Parsed<Value> {
        let from = Mode {
            rounding: Rounding::Zero,
            ..Mode::ieee(self.format(&a.ty)?)
        };
        let how = Conversion::ToInt {
            from,
            to: IntType {
                bits: self.narrow_bits(ty)?,
                signed,
            },
            overflow,
        };
        Ok(self.map(ty, &[a], |out, x| out.convert(how, x[0])))
    }

    fn cast_address(&mut self, a: &Value, ty: &Type) -> Parsed<Value> {
        let (Type::Pointer(from), Type::Pointer(to)) = (a.ty.scalar(), ty.scalar()) else {
            return self.out.error("unsupported `addrspacecast`");
        };
        let shift = from.window().wrapping_sub(to.window());
        Ok(self.map(ty, &[a], |out, x| {
            out.int_with(IntOp::ADD, ty.bits(), x[0], shift)
        }))
    }

    fn vector_element(&mut self, inserts: bool, cursor: &mut Cursor<'a>) -> Parsed<Value> {
        let mut vector = self.typed(cursor)?;
        let inserted = inserts.then(|| self.next_typed(cursor)).transpose()?;
        let index = self.next_typed(cursor)?.parts[0];
        let mut extracted = self.garbage_element(&vector.ty)?;
        if inserted
            .as_ref()
            .is_some_and(|it| it.parts.len() != extracted.parts.len())
        {
            return cursor.error("the element has another type");
        }
        let known = self.out.constant_in(index);
        for (position, element) in (0..).zip(vector.parts.chunks_mut(extracted.parts.len())) {
            let (slots, new) = match &inserted {
                Some(inserted) => (element, &inserted.parts[..]),
                None => (&mut extracted.parts[..], &*element),
            };
            if known == Some(position) {
                slots.copy_from_slice(new);
            } else if known.is_none() {
                let chosen =
                    self.out
                        .int_with(IntOp::unsigned(Relation::EQUAL), 64, index, position);
                for (slot, &new) in slots.iter_mut().zip(new) {
                    *slot = self.out.select(chosen, new, *slot);
                }
            }
        }
        Ok(if inserts { vector } else { extracted })
    }

    /// What stands for an element that a vector does not have.
    fn garbage_element(&mut self, vector: &Type) -> Parsed<Value> {
        let Type::Vector(_, element) = vector else {
            return self.out.error("expected a vector");
        };
        let parts = element
            .parts()
            .into_iter()
            .map(|bits| self.out.constant(GARBAGE & ones(bits)));
        Ok(Value {
            ty: (**element).clone(),
            parts: parts.collect(),
        })
    }

    fn shuffle_vector(&mut self, cursor: &mut Cursor<'a>) -> Parsed<Value> {
        let (a, b, mask) = (
            self.typed(cursor)?,
            self.next_typed(cursor)?,
            self.next_typed(cursor)?,
        );
        let garbage = self.garbage_element(&a.ty)?;
        let both = [a.elements(), b.elements()].concat();
        let chosen = mask.parts.iter().map(|&index| {
            let element = self
                .out
                .constant_in(index)
                .and_then(|index| both.get(index as usize));
            element.unwrap_or(&garbage).clone()
        });
        Ok(Value::of_elements(
            mask.ty.with_scalar(garbage.ty.clone()),
            chosen,
        ))
    }

    fn aggregate_member(&mut self, inserts: bool, cursor: &mut Cursor<'a>) -> Parsed<Value> {
        let mut whole = self.typed(cursor)?;
        let inserted = if inserts {
            Some(self.next_typed(cursor)?)
        } else {
            None
        };
        let (mut ty, mut start) = (&whole.ty, 0);
        while cursor.eat(",") {
            let Some((member, first)) = ty.member(cursor.number()? as usize) else {
                return cursor.error("there is no such member");
            };
            (ty, start) = (member, start + first);
        }
        let range = start..start + ty.parts().len();
        match inserted {
            None => Ok(Value {
                ty: ty.clone(),
                parts: whole.parts[range].to_vec(),
            }),
            Some(inserted) if inserted.ty == *ty => {
                whole.parts[range].copy_from_slice(&inserted.parts);
                Ok(whole)
            }
            Some(_) => cursor.error("the member has another type"),
        }
    }
}
