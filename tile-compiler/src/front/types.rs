//! Types and their unification.
//!
//! References are erased: rustc has already checked the borrows, and they change no number.

use crate::ir::{DType, Type};

/// An entry of [`Types`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ty(usize);

/// What is known of a type that has not been inferred yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Any,
    Integer,
    Float,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Kind {
    Unknown(Class),
    /// The result of unification. [`Types::kind`] never gives it.
    Same(Ty),
    /// `generic` says that the source calls it by a type parameter, which makes its operators calls.
    Scalar {
        dtype: DType,
        generic: bool,
    },
    /// An array's length, or a const generic's value.
    Constant(i128),
    Made(Maker, Vec<Ty>),
}

/// What builds a type from others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Maker {
    Tuple,
    /// Of an element and a length.
    Array,
    Tile,
    Tensor,
    Window,
    Iterator,
}

/// The most parts of one type that are ever visited. Tuples of tuples can double it at each step.
const PARTS: usize = 4096;

#[derive(Debug, Default)]
pub struct Types(Vec<Kind>);

impl Types {
    pub fn add(&mut self, kind: Kind) -> Ty {
        self.0.push(kind);
        Ty(self.0.len() - 1)
    }

    pub fn unknown(&mut self) -> Ty {
        self.add(Kind::Unknown(Class::Any))
    }

    pub fn scalar(&mut self, dtype: DType) -> Ty {
        let generic = false;
        self.add(Kind::Scalar { dtype, generic })
    }

    pub fn plain(&mut self, ty: Type) -> Ty {
        self.scalar(DType::Plain(ty))
    }

    pub fn made(&mut self, maker: Maker, parts: impl Into<Vec<Ty>>) -> Ty {
        self.add(Kind::Made(maker, parts.into()))
    }

    pub fn unit(&mut self) -> Ty {
        self.made(Maker::Tuple, [])
    }

    pub fn array(&mut self, element: Ty, length: usize) -> Ty {
        let length = self.add(Kind::Constant(length as i128));
        self.made(Maker::Array, [element, length])
    }

    /// An array of any length.
    pub fn array_of(&mut self, element: Ty) -> Ty {
        let length = self.unknown();
        self.made(Maker::Array, [element, length])
    }

    /// An array of `usize`, of any length.
    pub fn indices(&mut self) -> Ty {
        let index = self.scalar(DType::Usize);
        self.array_of(index)
    }

    fn root(&self, mut ty: Ty) -> Ty {
        while let Kind::Same(next) = self.0[ty.0] {
            ty = next;
        }
        ty
    }

    pub fn kind(&self, ty: Ty) -> &Kind {
        &self.0[self.root(ty).0]
    }

    /// The parts of `ty`, if one of `makers` made it.
    pub fn parts(&self, ty: Ty, makers: &[Maker]) -> Option<&[Ty]> {
        match self.kind(ty) {
            Kind::Made(maker, parts) if makers.contains(maker) => Some(parts),
            _ => None,
        }
    }

    /// The element type that `ty` is. A literal that nothing constrains is an `i32` or an `f64`.
    pub fn dtype(&self, ty: Ty) -> Option<DType> {
        match *self.kind(ty) {
            Kind::Scalar { dtype, .. } => Some(dtype),
            Kind::Unknown(Class::Integer) => Some(DType::Plain(Type::I32)),
            Kind::Unknown(Class::Float) => Some(DType::Plain(Type::F64)),
            _ => None,
        }
    }

    pub fn constant(&self, ty: Ty) -> Option<i128> {
        match *self.kind(ty) {
            Kind::Constant(value) => Some(value),
            _ => None,
        }
    }

    /// Whether Rust's operators on `ty` are built in, rather than calls of a trait.
    pub fn is_primitive(&self, ty: Ty) -> bool {
        let generic = matches!(self.kind(ty), Kind::Scalar { generic: true, .. });
        !generic && self.dtype(ty).is_some_and(is_primitive)
    }

    /// Makes `a` and `b` one type, if they can be.
    pub fn unify(&mut self, a: Ty, b: Ty) -> bool {
        let (a, b) = (self.root(a), self.root(b));
        // The newer links to the older, which keeps chains short.
        let (older, newer) = if a.0 < b.0 { (a, b) } else { (b, a) };
        if a == b || self.bind(newer, older) || self.bind(older, newer) {
            return true;
        }
        match (self.0[a.0].clone(), self.0[b.0].clone()) {
            (Kind::Scalar { dtype: a, .. }, Kind::Scalar { dtype: b, .. }) => a == b,
            (Kind::Constant(a), Kind::Constant(b)) => a == b,
            (Kind::Made(maker, left), Kind::Made(other, right)) => {
                let same = maker == other
                    && left.len() == right.len()
                    && left.iter().zip(&right).all(|(&a, &b)| self.unify(a, b));
                if same {
                    self.0[newer.0] = Kind::Same(older);
                }
                same
            }
            _ => false,
        }
    }

    fn bind(&mut self, unknown: Ty, to: Ty) -> bool {
        let Kind::Unknown(class) = self.0[unknown.0] else {
            return false;
        };
        let fits = match (class, &self.0[to.0]) {
            (Class::Any, _) => self.lacks(to, Some(unknown), &mut { PARTS }),
            (_, Kind::Unknown(other)) => class == *other,
            (_, &Kind::Scalar { dtype, .. }) => class_of(dtype) == class,
            _ => false,
        };
        if fits {
            self.0[unknown.0] = Kind::Same(to);
        }
        fits
    }

    /// Whether `ty` has more parts than unification will visit.
    pub fn is_too_large(&self, ty: Ty) -> bool {
        !self.lacks(ty, None, &mut { PARTS })
    }

    fn lacks(&self, ty: Ty, part: Option<Ty>, budget: &mut usize) -> bool {
        *budget = budget.saturating_sub(1);
        match self.kind(ty) {
            _ if *budget == 0 => false,
            Kind::Made(_, parts) => parts.iter().all(|&inner| self.lacks(inner, part, budget)),
            _ => Some(self.root(ty)) != part,
        }
    }

    /// `ty` as the user would write it.
    pub fn show(&self, ty: Ty) -> String {
        self.show_within(ty, &mut { PARTS })
    }

    fn show_within(&self, ty: Ty, budget: &mut usize) -> String {
        *budget = budget.saturating_sub(1);
        match self.kind(ty) {
            Kind::Unknown(Class::Integer) => "{integer}".into(),
            Kind::Unknown(Class::Float) => "{float}".into(),
            Kind::Scalar { dtype, .. } => dtype.name().into(),
            Kind::Constant(value) => value.to_string(),
            Kind::Made(maker, parts) if *budget > 0 => {
                let parts: Vec<_> = parts
                    .iter()
                    .map(|&ty| self.show_within(ty, budget))
                    .collect();
                match maker {
                    Maker::Tuple => format!("({})", parts.join(", ")),
                    Maker::Array => format!("[{}]", parts.join("; ")),
                    Maker::Iterator => format!("impl Iterator<Item = {}>", parts[0]),
                    Maker::Tile | Maker::Tensor | Maker::Window => {
                        format!("{maker:?}<{}>", parts[0])
                    }
                }
            }
            _ => "_".into(),
        }
    }
}

pub fn is_packed(dtype: DType) -> bool {
    matches!(dtype, DType::F4x2 | DType::I4x2 | DType::I2x4)
}

/// Whether `dtype` is one of Rust's own.
pub fn is_primitive(dtype: DType) -> bool {
    !is_packed(dtype) && !dtype.storage().is_narrow_float()
}

/// The kind of literal that can have this type.
pub fn class_of(dtype: DType) -> Class {
    match dtype.storage() {
        Type::F32 | Type::F64 => Class::Float,
        ty if ty.is_int() && !is_packed(dtype) => Class::Integer,
        _ => Class::Any,
    }
}

/// Whether `dtype` is an integer, or a float of 16 bits or more.
pub fn has_arithmetic(dtype: DType) -> bool {
    class_of(dtype) == Class::Integer || implements_float(dtype)
}

pub fn implements_float(dtype: DType) -> bool {
    dtype.storage().is_float() && dtype.storage().bytes() > 1
}

/// The type and the number of the lanes of a packed type.
pub fn lanes(dtype: DType) -> Option<(Type, usize)> {
    match dtype {
        DType::F4x2 => Some((Type::F32, 2)),
        DType::I4x2 => Some((Type::I8, 2)),
        DType::I2x4 => Some((Type::I8, 4)),
        _ => None,
    }
}
