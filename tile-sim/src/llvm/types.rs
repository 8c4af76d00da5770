//! LLVM's types, and how each is spread over registers and memory.

use crate::float::Format;
use crate::lexer::{Cursor, Parsed};
use crate::program::Space;

/// The most registers that one value may take.
const MAX_PARTS: u64 = 1 << 20;

#[derive(Clone, Debug, PartialEq)]
pub enum Type {
    Int(u32),
    Real(Format),
    Pointer(Space),
    /// A buffer resource, `ptr addrspace(8)`: a base address and a size.
    Buffer,
    Vector(usize, Box<Self>),
    Array(usize, Box<Self>),
    /// Also stands for `void`, when empty.
    Struct(Vec<Self>),
}

impl Type {
    pub fn starts(word: &str) -> bool {
        matches!(
            word,
            "void" | "half" | "bfloat" | "float" | "double" | "ptr" | "<" | "[" | "{"
        ) || word
            .strip_prefix('i')
            .is_some_and(|bits| bits.parse::<u32>().is_ok())
    }

    pub fn parse(cursor: &mut Cursor<'_>) -> Parsed<Self> {
        Ok(match cursor.take()? {
            "void" => Self::Struct(Vec::new()),
            "half" => Self::Real(Format::F16),
            "bfloat" => Self::Real(Format::Bf16),
            "float" => Self::Real(Format::F32),
            "double" => Self::Real(Format::F64),
            "ptr" => Self::pointer(cursor)?,
            "{" => Self::Struct(cursor.list("}", Self::parse)?),
            open @ ("<" | "[") => {
                let length = cursor.number()? as usize;
                cursor.expect("x")?;
                let element = Box::new(Self::parse(cursor)?);
                cursor.expect(if open == "<" { ">" } else { "]" })?;
                if (length as u64).saturating_mul(element.bytes().max(1)) > 16 * MAX_PARTS {
                    return cursor.error("the type is too large");
                }
                match *element {
                    _ if open == "[" => Self::Array(length, element),
                    Self::Int(_) | Self::Real(_) | Self::Pointer(_)
                        if (1..=4096).contains(&length) =>
                    {
                        Self::Vector(length, element)
                    }
                    _ => return cursor.error("unsupported vector type"),
                }
            }
            other => match other.strip_prefix('i').and_then(|bits| bits.parse().ok()) {
                Some(bits @ 1..=4096) => Self::Int(bits),
                _ => return cursor.error(format!("unsupported type `{other}`")),
            },
        })
    }

    /// The pointer type of an optional `addrspace(n)`.
    pub fn pointer(cursor: &mut Cursor<'_>) -> Parsed<Self> {
        if !cursor.eat("addrspace") {
            return Ok(Self::Pointer(Space::Generic));
        }
        cursor.expect("(")?;
        let ty = match cursor.number()? {
            0 => Self::Pointer(Space::Generic),
            1 | 4 => Self::Pointer(Space::Global),
            3 => Self::Pointer(Space::Shared),
            5 => Self::Pointer(Space::Local),
            8 => Self::Buffer,
            other => return cursor.error(format!("unsupported address space {other}")),
        };
        cursor.expect(")")?;
        Ok(ty)
    }

    /// A vector's element, or the type itself.
    pub fn scalar(&self) -> &Self {
        if let Self::Vector(_, element) = self {
            element
        } else {
            self
        }
    }

    /// This type with another scalar.
    pub fn with_scalar(&self, scalar: Self) -> Self {
        if let Self::Vector(length, _) = self {
            Self::Vector(*length, Box::new(scalar))
        } else {
            scalar
        }
    }

    /// The width of the scalar.
    pub fn bits(&self) -> u32 {
        match self.scalar() {
            Self::Int(bits) => *bits,
            Self::Real(format) => format.bits(),
            Self::Pointer(Space::Shared | Space::Local) => 32,
            _ => 64,
        }
    }

    pub fn is_wide(&self) -> bool {
        matches!(self.scalar(), Self::Int(65..))
    }

    pub fn is_aggregate(&self) -> bool {
        matches!(self, Self::Array(..) | Self::Struct(_) | Self::Buffer)
    }

    /// The width of each register of a value, low first.
    pub fn parts(&self) -> Vec<u32> {
        match self {
            Self::Int(bits) => (0..*bits)
                .step_by(64)
                .map(|start| (bits - start).min(64))
                .collect(),
            Self::Real(_) | Self::Pointer(_) => vec![self.bits()],
            Self::Buffer => vec![64, 64],
            Self::Vector(length, element) | Self::Array(length, element) => {
                element.parts().repeat(*length)
            }
            Self::Struct(fields) => fields.iter().flat_map(Self::parts).collect(),
        }
    }

    pub fn align(&self) -> u64 {
        match self {
            Self::Array(_, element) => element.align(),
            Self::Struct(fields) => fields.iter().map(Self::align).max().unwrap_or(1),
            Self::Int(_) => self.stored_bytes().next_power_of_two().min(8),
            _ => self.stored_bytes().next_power_of_two(),
        }
    }

    /// The bytes that a load or store of a scalar or a vector touches.
    pub fn stored_bytes(&self) -> u64 {
        self.parts()
            .iter()
            .map(|&bits| u64::from(bits))
            .sum::<u64>()
            .div_ceil(8)
    }

    /// The distance between two of these in an array.
    pub fn bytes(&self) -> u64 {
        let unpadded = match self {
            Self::Array(length, element) => *length as u64 * element.bytes(),
            Self::Struct(fields) => Self::field_offset(fields, fields.len()),
            _ => self.stored_bytes(),
        };
        unpadded.next_multiple_of(self.align())
    }

    pub fn field_offset(fields: &[Self], index: usize) -> u64 {
        let after = |end: u64, field: &Self| end.next_multiple_of(field.align()) + field.bytes();
        fields[..index]
            .iter()
            .fold(0, after)
            .next_multiple_of(fields.get(index).map_or(1, Self::align))
    }

    /// A member of an aggregate or a vector, and the index of its first register.
    pub fn member(&self, index: usize) -> Option<(&Self, usize)> {
        match self {
            Self::Vector(length, element) | Self::Array(length, element) if index < *length => {
                Some((element, index * element.parts().len()))
            }
            Self::Struct(fields) => Some((
                fields.get(index)?,
                fields[..index]
                    .iter()
                    .map(|field| field.parts().len())
                    .sum(),
            )),
            _ => None,
        }
    }
}
