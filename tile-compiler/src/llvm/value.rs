//! LLVM's types and operands.

use std::fmt;

/// A scalar type.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[allow(missing_docs)]
pub enum Element {
    /// An integer of this many bits.
    Int(u8),
    Half,
    BFloat,
    Float,
    Double,
    /// A pointer into this address space.
    Ptr(u8),
}

/// A scalar type, or a vector of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Ty {
    /// The type of each lane.
    pub element: Element,
    /// The number of lanes; 1 means a scalar.
    pub lanes: u32,
}

#[allow(missing_docs)]
impl Ty {
    pub const I1: Ty = Ty::int(1);
    pub const I8: Ty = Ty::int(8);
    pub const I16: Ty = Ty::int(16);
    pub const I32: Ty = Ty::int(32);
    pub const I64: Ty = Ty::int(64);
    pub const HALF: Ty = Ty {
        element: Element::Half,
        lanes: 1,
    };
    pub const BFLOAT: Ty = Ty {
        element: Element::BFloat,
        lanes: 1,
    };
    pub const FLOAT: Ty = Ty {
        element: Element::Float,
        lanes: 1,
    };
    pub const DOUBLE: Ty = Ty {
        element: Element::Double,
        lanes: 1,
    };

    pub const fn int(bits: u32) -> Ty {
        Ty {
            element: Element::Int(bits as u8),
            lanes: 1,
        }
    }

    pub const fn ptr(space: u8) -> Ty {
        Ty {
            element: Element::Ptr(space),
            lanes: 1,
        }
    }

    /// The same element in `lanes` lanes.
    pub const fn times(self, lanes: u32) -> Ty {
        Ty {
            element: self.element,
            lanes,
        }
    }

    /// The size of one lane. A pointer counts as 64 bits.
    pub fn element_bits(self) -> u32 {
        match self.element {
            Element::Int(bits) => bits.into(),
            Element::Half | Element::BFloat => 16,
            Element::Float => 32,
            Element::Double | Element::Ptr(_) => 64,
        }
    }

    /// The size of all lanes.
    pub fn bits(self) -> u32 {
        self.element_bits() * self.lanes
    }

    pub fn is_int(self) -> bool {
        matches!(self.element, Element::Int(_))
    }

    /// How the name of an overloaded intrinsic spells this type.
    pub fn suffix(self) -> String {
        let element = match self.element {
            Element::Int(bits) => format!("i{bits}"),
            Element::BFloat => "bf16".to_owned(),
            Element::Ptr(space) => format!("p{space}"),
            _ => format!("f{}", self.element_bits()),
        };
        if self.lanes == 1 {
            element
        } else {
            format!("v{}{element}", self.lanes)
        }
    }
}

impl fmt::Display for Ty {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.element {
            _ if self.lanes > 1 => write!(f, "<{} x {}>", self.lanes, self.times(1)),
            Element::Int(bits) => write!(f, "i{bits}"),
            Element::Half => f.write_str("half"),
            Element::BFloat => f.write_str("bfloat"),
            Element::Float => f.write_str("float"),
            Element::Double => f.write_str("double"),
            Element::Ptr(0) => f.write_str("ptr"),
            Element::Ptr(space) => write!(f, "ptr addrspace({space})"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Kind {
    Register(u32),
    /// These bits in every lane.
    Constant(u64),
    Poison,
    Global(&'static str),
}

/// An operand. It displays with its type, as `i32 %v7`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Val {
    /// Its type.
    pub ty: Ty,
    pub(super) kind: Kind,
}

impl Val {
    /// The constant with the low bits of `bits` in every lane.
    pub fn constant(ty: Ty, bits: u64) -> Val {
        Val {
            ty,
            kind: Kind::Constant(bits & (u64::MAX >> (64 - ty.element_bits()))),
        }
    }

    /// An `i1` constant.
    pub fn bool(value: bool) -> Val {
        Val::constant(Ty::I1, value.into())
    }

    /// An `i32` constant.
    pub fn i32(value: u32) -> Val {
        Val::constant(Ty::I32, value.into())
    }

    /// An `i64` constant.
    pub fn i64(value: u64) -> Val {
        Val::constant(Ty::I64, value)
    }

    /// A value that must not be used.
    pub fn poison(ty: Ty) -> Val {
        Val {
            ty,
            kind: Kind::Poison,
        }
    }

    /// The address of a global variable.
    pub fn global(ty: Ty, name: &'static str) -> Val {
        Val {
            ty,
            kind: Kind::Global(name),
        }
    }

    /// The bits of each lane, if this is a constant.
    pub fn as_constant(self) -> Option<u64> {
        match self.kind {
            Kind::Constant(bits) => Some(bits),
            _ => None,
        }
    }

    /// Displays it without its type.
    pub fn bare(self) -> impl fmt::Display {
        Bare(self)
    }
}

struct Bare(Val);

impl fmt::Display for Bare {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Val { ty, kind } = self.0;
        let bits = match kind {
            Kind::Register(number) => return write!(f, "%v{number}"),
            Kind::Poison => return f.write_str("poison"),
            Kind::Global(name) => return write!(f, "@{name}"),
            Kind::Constant(bits) => bits,
        };
        match ty.element {
            _ if ty.lanes > 1 && bits == 0 => f.write_str("zeroinitializer"),
            _ if ty.lanes > 1 => write!(f, "splat ({})", Val::constant(ty.times(1), bits)),
            Element::Int(1) => write!(f, "{}", bits != 0),
            Element::Int(width) => write!(f, "{}", (bits << (64 - width)) as i64 >> (64 - width)),
            Element::Half => write!(f, "0xH{bits:04X}"),
            Element::BFloat => write!(f, "0xR{bits:04X}"),
            Element::Float => write!(f, "0x{:016X}", as_double(bits as u32)),
            Element::Double => write!(f, "0x{bits:016X}"),
            Element::Ptr(_) => f.write_str("null"),
        }
    }
}

/// LLVM spells a `float` as the `double` of the same value. A cast could alter a NaN's payload.
fn as_double(bits: u32) -> u64 {
    let value = f32::from_bits(bits);
    if value.is_nan() {
        u64::from(bits >> 31) << 63 | 0x7FF << 52 | u64::from(bits & 0x7F_FFFF) << 29
    } else {
        f64::from(value).to_bits()
    }
}

impl fmt::Display for Val {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.ty, self.bare())
    }
}
