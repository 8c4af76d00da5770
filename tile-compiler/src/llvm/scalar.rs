//! The IR's scalar operations in LLVM's terms, at any number of lanes.
//!
//! Nothing here yields poison or traps: divisors, shift amounts and casts are made safe first.

use super::{Function, Ty, Val};
use crate::ir::{BinaryOp, Combine, CompareOp, Constant, Type, UnaryOp};

impl Function {
    /// The type that holds a value of `ty`.
    pub fn value_type(&self, ty: Type) -> Ty {
        match ty {
            Type::Bool => Ty::I1,
            Type::F16 if self.real_half => Ty::HALF,
            Type::BF16 if self.real_bfloat => Ty::BFLOAT,
            Type::F32 => Ty::FLOAT,
            Type::F64 => Ty::DOUBLE,
            _ => Ty::int(ty.bits()),
        }
    }

    /// The type that holds an element of `ty` in memory.
    pub fn memory_type(&self, ty: Type) -> Ty {
        if ty == Type::Bool {
            Ty::I8
        } else {
            self.value_type(ty)
        }
    }

    /// A value, ready to store.
    pub fn for_memory(&mut self, value: Val) -> Val {
        let lanes = value.ty.lanes;
        if value.ty == Ty::I1.times(lanes) {
            self.resize(value, Ty::I8.times(lanes))
        } else {
            value
        }
    }

    /// What was loaded, as a value of `ty`.
    pub fn loaded(&mut self, ty: Type, element: Val) -> Val {
        if ty == Type::Bool {
            self.compare("icmp ne", element, Val::constant(element.ty, 0))
        } else {
            element
        }
    }

    /// A scalar constant.
    pub fn constant(&self, constant: Constant) -> Val {
        Val::constant(self.value_type(constant.ty), constant.bits)
    }

    /// A scalar argument, from the `i64` of its slot.
    pub fn argument(&mut self, ty: Type, slot: Val) -> Val {
        let to = self.value_type(ty);
        let bits = self.resize(slot, Ty::int(to.bits()));
        self.bitcast(bits, to)
    }

    /// `op` on a value of `ty`. A back end that leaves a math function unexpanded lowers it itself.
    pub fn unary_op(&mut self, op: UnaryOp, ty: Type, a: Val) -> Val {
        let name = match op {
            UnaryOp::Neg if ty.is_float() => return self.pure(a.ty, format_args!("fneg {a}")),
            UnaryOp::Neg => return self.binary("sub", Val::constant(a.ty, 0), a),
            UnaryOp::Not => return self.binary_const("xor", a, u64::MAX),
            UnaryOp::Abs if ty.is_float() => "fabs",
            UnaryOp::Abs if ty.is_signed() => return self.intrinsic("abs", &[a, Val::bool(false)]),
            UnaryOp::Abs => return a,
            UnaryOp::LeadingZeros => return self.intrinsic("ctlz", &[a, Val::bool(false)]),
            UnaryOp::TrailingZeros => return self.intrinsic("cttz", &[a, Val::bool(false)]),
            UnaryOp::CountOnes => "ctpop",
            UnaryOp::ReverseBits => "bitreverse",
            UnaryOp::Floor => "floor",
            UnaryOp::Ceil => "ceil",
            UnaryOp::Trunc => "trunc",
            UnaryOp::RoundTiesEven => "roundeven",
            UnaryOp::Sqrt => "sqrt",
            UnaryOp::Round
            | UnaryOp::Rsqrt
            | UnaryOp::Recip
            | UnaryOp::Exp
            | UnaryOp::Exp2
            | UnaryOp::Ln
            | UnaryOp::Log2
            | UnaryOp::Sin
            | UnaryOp::Cos
            | UnaryOp::Tanh
            | UnaryOp::Erf
            | UnaryOp::Sigmoid => unreachable!("{op:?} is expanded before a back end sees it"),
        };
        self.intrinsic(name, &[a])
    }

    /// `op` on two values of `ty`, which have equally many lanes.
    pub fn binary_op(&mut self, op: BinaryOp, ty: Type, a: Val, b: Val) -> Val {
        let by_sign = |signed, unsigned| if ty.is_signed() { signed } else { unsigned };
        match (op, ty.is_float()) {
            (BinaryOp::Add, true) => self.binary("fadd contract", a, b),
            (BinaryOp::Sub, true) => self.binary("fsub contract", a, b),
            (BinaryOp::Mul, true) => self.binary("fmul contract", a, b),
            (BinaryOp::Div, true) => self.binary("fdiv", a, b),
            (BinaryOp::Min, true) => self.intrinsic("minimumnum", &[a, b]),
            (BinaryOp::Max, true) => self.intrinsic("maximumnum", &[a, b]),
            (BinaryOp::Copysign, _) => self.intrinsic("copysign", &[a, b]),
            (BinaryOp::Pow, _) | (BinaryOp::Rem, true) => {
                unreachable!("{op:?} is expanded before a back end sees it")
            }
            (BinaryOp::Add, false) => self.binary("add", a, b),
            (BinaryOp::Sub, false) => self.binary("sub", a, b),
            (BinaryOp::Mul, false) => self.binary("mul", a, b),
            (BinaryOp::Div | BinaryOp::Rem, false) => self.divide(op == BinaryOp::Rem, ty, a, b),
            (BinaryOp::Min, false) => self.intrinsic(by_sign("smin", "umin"), &[a, b]),
            (BinaryOp::Max, false) => self.intrinsic(by_sign("smax", "umax"), &[a, b]),
            (BinaryOp::And, _) => self.binary("and", a, b),
            (BinaryOp::Or, _) => self.binary("or", a, b),
            (BinaryOp::Xor, _) => self.binary("xor", a, b),
            (BinaryOp::Shl | BinaryOp::Shr, _) => {
                let amount = self.binary_const("and", b, ty.bits() - 1);
                self.binary(
                    if op == BinaryOp::Shl {
                        "shl"
                    } else {
                        by_sign("ashr", "lshr")
                    },
                    a,
                    amount,
                )
            }
        }
    }

    /// One step of a reduction.
    pub fn combine(&mut self, combine: Combine, ty: Type, a: Val, b: Val) -> Val {
        self.binary_op(combine.into(), ty, a, b)
    }

    fn divide(&mut self, remainder: bool, ty: Type, a: Val, b: Val) -> Val {
        let [zero, one, minus_one] = [0, 1, u64::MAX].map(|bits| Val::constant(a.ty, bits));
        let mut traps = self.compare("icmp eq", b, zero);
        if ty.is_signed() {
            // Dividing the least value by 1 instead gives the wrapped result.
            let least = self.compare("icmp eq", a, Val::constant(a.ty, 1 << (ty.bits() - 1)));
            let negates = self.compare("icmp eq", b, minus_one);
            let overflows = self.binary("and", least, negates);
            traps = self.binary("or", traps, overflows);
        }
        let divisor = self.select(traps, one, b);
        let op = [["udiv", "sdiv"], ["urem", "srem"]][usize::from(remainder)]
            [usize::from(ty.is_signed())];
        self.binary(op, a, divisor)
    }

    /// A comparison of two values of `ty`.
    pub fn compare_op(&mut self, op: CompareOp, ty: Type, a: Val, b: Val) -> Val {
        let [unsigned, signed, float] = match op {
            CompareOp::Eq => ["icmp eq", "icmp eq", "fcmp oeq"],
            CompareOp::Ne => ["icmp ne", "icmp ne", "fcmp une"],
            CompareOp::Lt => ["icmp ult", "icmp slt", "fcmp olt"],
            CompareOp::Le => ["icmp ule", "icmp sle", "fcmp ole"],
            CompareOp::Gt => ["icmp ugt", "icmp sgt", "fcmp ogt"],
            CompareOp::Ge => ["icmp uge", "icmp sge", "fcmp oge"],
        };
        let name = if ty.is_float() {
            float
        } else if ty.is_signed() {
            signed
        } else {
            unsigned
        };
        self.compare(name, a, b)
    }

    /// `a * b + c`.
    pub fn mul_add(&mut self, ty: Type, a: Val, b: Val, c: Val) -> Val {
        if ty.is_float() && self.fused {
            return self.intrinsic("fma", &[a, b, c]);
        }
        let product = self.binary_op(BinaryOp::Mul, ty, a, b);
        self.binary_op(BinaryOp::Add, ty, product, c)
    }

    /// Rust's `as`. Of the narrow floats it takes only `f16` and `bf16`, to and from `f32`.
    pub fn cast(&mut self, from: Type, to: Type, value: Val) -> Val {
        let lanes = value.ty.lanes;
        let result = self.value_type(to).times(lanes);
        let real = |ty| {
            if ty == Type::F16 {
                Ty::HALF
            } else {
                Ty::BFLOAT
            }
            .times(lanes)
        };
        match (from, to) {
            _ if from == to => value,
            (Type::F16 | Type::BF16, Type::F32) => {
                let narrow = self.bitcast(value, real(from));
                self.convert("fpext", narrow, result)
            }
            (Type::F32, Type::F16 | Type::BF16) => {
                let narrow = self.convert("fptrunc", value, real(to));
                self.bitcast(narrow, result)
            }
            _ if from.is_narrow_float() || to.is_narrow_float() => {
                unreachable!("a cast from {from} to {to} is expanded before a back end sees it")
            }
            (_, Type::Bool) => {
                self.compare_op(CompareOp::Ne, from, value, Val::constant(value.ty, 0))
            }
            (Type::F32, Type::F64) => self.convert("fpext", value, result),
            (Type::F64, Type::F32) => self.convert("fptrunc", value, result),
            _ if from.is_float() => {
                let op = if to.is_signed() { "fptosi" } else { "fptoui" };
                let name = format!("llvm.{op}.sat.{}.{}", result.suffix(), value.ty.suffix());
                self.call_pure(result, &name, &[value])
            }
            _ if to.is_float() => self.convert(
                if from.is_signed() { "sitofp" } else { "uitofp" },
                value,
                result,
            ),
            _ if from.is_signed() && from.bits() < to.bits() => self.convert("sext", value, result),
            _ => self.resize(value, result),
        }
    }
}
