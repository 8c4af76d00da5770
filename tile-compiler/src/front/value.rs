//! What an expression evaluates to while it is lowered.

use std::rc::Rc;

use crate::ir::{Constant, Memory, TileId, Value};

/// A variable or a temporary, by its position among those in scope.
pub type Slot = usize;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Scalar {
    Known(Constant),
    Dynamic(Value),
}

pub const TRUE: Scalar = truth(1);
pub const FALSE: Scalar = truth(0);

const fn truth(bits: u64) -> Scalar {
    let ty = crate::ir::Type::Bool;
    Scalar::Known(Constant { ty, bits })
}

impl Scalar {
    pub fn index(value: u64) -> Self {
        Scalar::Known(Constant::index(value))
    }

    /// The bits of a constant.
    pub fn bits(self) -> Option<u64> {
        match self {
            Scalar::Known(constant) => Some(constant.bits),
            Scalar::Dynamic(_) => None,
        }
    }
}

/// A tree whose shape is known while compiling, and whose leaves need not be.
#[derive(Clone, Debug, PartialEq)]
pub enum Val {
    /// A variable before its first assignment.
    Unset,
    Scalar(Scalar),
    Compound(Tag, Rc<[Val]>),
}

/// What a compound value is. Each comment ends with its parts.
#[derive(Clone, Debug, PartialEq)]
pub enum Tag {
    /// A tuple, an array, or an iterator over an array: the members.
    List,
    Memory(Memory),
    Transposed(TileId),
    /// A window, perhaps over chosen axes: the pad value, then the origin.
    Window(Memory, Option<Rc<[usize]>>),
    /// A mutable reference into a variable: the position at each level.
    Variable(Slot),
    /// A mutable reference to an element: the indices.
    Element(Memory),
    /// `start..end`, or `start..=end`.
    Range {
        inclusive: bool,
    },
    /// Evenly spaced integers: the first, the distance, and how many as a `u64`.
    Steps,
    /// A loop with this many stages: what it runs over.
    Pipelined(u32),
    /// The rows in a band of blocks, then the extents.
    Grid,
    /// The extents.
    Parallel,
}

impl From<Scalar> for Val {
    fn from(scalar: Scalar) -> Self {
        Val::Scalar(scalar)
    }
}

impl Val {
    pub fn new<T: Into<Val>>(tag: Tag, parts: impl IntoIterator<Item = T>) -> Self {
        Val::Compound(tag, parts.into_iter().map(Into::into).collect())
    }

    /// A value with no parts.
    pub fn just(tag: Tag) -> Self {
        Val::Compound(tag, Rc::new([]))
    }

    pub fn unit() -> Self {
        Val::just(Tag::List)
    }

    pub fn tag(&self) -> Option<&Tag> {
        match self {
            Val::Compound(tag, _) => Some(tag),
            _ => None,
        }
    }

    pub fn parts(&self) -> &[Val] {
        match self {
            Val::Compound(_, parts) => parts,
            _ => &[],
        }
    }

    pub fn members(&self) -> Option<&[Val]> {
        (self.tag() == Some(&Tag::List)).then(|| self.parts())
    }

    pub fn is_reference(&self) -> bool {
        matches!(self.tag(), Some(Tag::Variable(_) | Tag::Element(_)))
    }

    /// Calls `visit` on this value and on each of its parts, at any depth.
    pub fn walk(&self, visit: &mut dyn FnMut(&Val)) {
        visit(self);
        self.parts().iter().for_each(|part| part.walk(visit));
    }

    pub fn any(&self, test: impl Fn(&Val) -> bool) -> bool {
        let mut found = false;
        self.walk(&mut |part| found |= test(part));
        found
    }

    /// Whether this holds nothing but numbers that are known while compiling.
    pub fn is_constant(&self) -> bool {
        !self.any(|part| {
            !matches!(
                part,
                Val::Scalar(Scalar::Known(_)) | Val::Compound(Tag::List, _)
            )
        })
    }

    pub fn scalars(&self) -> Vec<Scalar> {
        let mut scalars = Vec::new();
        self.walk(&mut |part| {
            if let Val::Scalar(scalar) = part {
                scalars.push(*scalar);
            }
        });
        scalars
    }

    pub fn map(&self, change: &mut dyn FnMut(Scalar) -> Scalar) -> Val {
        match self {
            Val::Unset => Val::Unset,
            Val::Scalar(scalar) => change(*scalar).into(),
            Val::Compound(tag, parts) => Val::new(tag.clone(), parts.iter().map(|p| p.map(change))),
        }
    }

    /// As [`Val::map`], leaving references to point where they do.
    pub fn map_numbers(&self, change: &mut dyn FnMut(Scalar) -> Scalar) -> Val {
        match self {
            _ if self.is_reference() => self.clone(),
            Val::Compound(tag, parts) => {
                Val::new(tag.clone(), parts.iter().map(|p| p.map_numbers(change)))
            }
            _ => self.map(change),
        }
    }

    /// Combines two values of one shape, leaf by leaf. An unset value has any shape, and where a
    /// reference points is part of its shape.
    pub fn zip(&self, other: &Val, combine: &mut dyn FnMut(Pair) -> Scalar) -> Option<Val> {
        Some(match (self, other) {
            (first, Val::Unset) => first.map(&mut |scalar| combine(Pair::First(scalar))),
            (Val::Unset, second) => second.map(&mut |scalar| combine(Pair::Second(scalar))),
            _ if self.is_reference() => (self == other).then(|| self.clone())?,
            (&Val::Scalar(first), &Val::Scalar(second)) => {
                combine(Pair::Both(first, second)).into()
            }
            (Val::Compound(tag, first), Val::Compound(other, second))
                if tag == other && first.len() == second.len() =>
            {
                let parts = first.iter().zip(&**second).map(|(a, b)| a.zip(b, combine));
                Val::Compound(tag.clone(), parts.collect::<Option<_>>()?)
            }
            _ => return None,
        })
    }
}

/// The leaves at one position of two values, either of which may be unset.
#[derive(Clone, Copy)]
pub enum Pair {
    Both(Scalar, Scalar),
    First(Scalar),
    Second(Scalar),
}
