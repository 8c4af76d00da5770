//! The statements of a PTX function, before names are resolved.

use crate::float::{Format, Rounding};
use crate::lexer::{Cursor, Parsed};
use crate::program::IntType;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Type {
    pub bits: u32,
    pub signed: bool,
    pub format: Option<Format>,
    /// Two elements share the register.
    pub paired: bool,
}

impl Type {
    pub const PREDICATE: Self = Self::bits(1);
    pub const WORD: Self = Self::bits(32);

    pub const fn bits(bits: u32) -> Self {
        Self {
            bits,
            signed: false,
            format: None,
            paired: false,
        }
    }

    pub fn named(name: &str) -> Option<Self> {
        if let Some(element) = name.strip_suffix("x2") {
            let element =
                Self::named(element).filter(|element| !element.paired && element.bits <= 32)?;
            return Some(Self {
                bits: 2 * element.bits,
                paired: true,
                ..element
            });
        }
        let format = match name {
            "pred" => return Some(Self::PREDICATE),
            "f64" => Format::F64,
            "f32" => Format::F32,
            "tf32" => Format::Tf32,
            "f16" => Format::F16,
            "bf16" => Format::Bf16,
            "e5m2" => Format::E5m2,
            "e4m3" => Format::E4m3,
            _ => {
                let bits = name.strip_prefix(['b', 'u', 's'])?.parse().ok();
                let bits = bits.filter(|bits| matches!(bits, 8 | 16 | 32 | 64))?;
                return Some(Self {
                    signed: name.starts_with('s'),
                    ..Self::bits(bits)
                });
            }
        };
        Some(Self {
            format: Some(format),
            ..Self::bits(format.bits())
        })
    }

    pub fn element_bits(self) -> u32 {
        if self.paired {
            self.bits / 2
        } else {
            self.bits
        }
    }

    pub fn int(self) -> IntType {
        IntType {
            bits: self.bits,
            signed: self.signed,
        }
    }
}

#[derive(Clone, Debug)]
pub enum Operand<'a> {
    /// A register, variable or label, and a constant added to it.
    Name(&'a str, i64),
    Not(&'a str),
    Integer(u64),
    /// Its bits, in its format.
    Real(u64, Format),
    Vector(Vec<Self>),
    /// What is between square brackets.
    Address(Vec<Self>),
    /// Two results, as in `d|p`.
    Pair(Vec<Self>),
}

impl<'a> Operand<'a> {
    fn parse(cursor: &mut Cursor<'a>) -> Parsed<Self> {
        let first = Self::parse_single(cursor)?;
        Ok(if cursor.eat("|") {
            Self::Pair(vec![first, Self::parse_single(cursor)?])
        } else {
            first
        })
    }

    fn parse_single(cursor: &mut Cursor<'a>) -> Parsed<Self> {
        if cursor
            .peek()
            .starts_with(|first: char| first == '-' || first.is_ascii_digit())
        {
            return Self::parse_literal(cursor);
        }
        Ok(match cursor.take()? {
            "{" => Self::Vector(cursor.list("}", Self::parse)?),
            "[" => Self::Address(cursor.list("]", Self::parse)?),
            "!" => Self::Not(cursor.take()?),
            name if cursor.eat("+") || cursor.peek() == "-" => match Self::parse_literal(cursor)? {
                Self::Integer(offset) => Self::Name(name, offset as i64),
                _ => return cursor.error("an offset must be an integer"),
            },
            name => Self::Name(name, 0),
        })
    }

    fn parse_literal(cursor: &mut Cursor<'a>) -> Parsed<Self> {
        let negative = cursor.eat("-");
        let text = cursor.take()?;
        let integer = |digits: &str, radix| {
            let value = u64::from_str_radix(digits.trim_end_matches('U'), radix).ok()?;
            Some(Self::Integer(if negative {
                value.wrapping_neg()
            } else {
                value
            }))
        };
        let real = |bits: Option<u64>, format: Format| {
            Some(Self::Real(
                bits? ^ if negative { format.sign_bit() } else { 0 },
                format,
            ))
        };
        let literal = match text.split_at_checked(2) {
            Some(("0f" | "0F", hex)) => real(
                u32::from_str_radix(hex, 16).ok().map(u64::from),
                Format::F32,
            ),
            Some(("0d" | "0D", hex)) => real(u64::from_str_radix(hex, 16).ok(), Format::F64),
            Some(("0x" | "0X", hex)) => integer(hex, 16),
            Some(("0b" | "0B", binary)) => integer(binary, 2),
            _ if text.contains('.') => real(text.parse().ok().map(f64::to_bits), Format::F64),
            _ => integer(text, if text.starts_with('0') { 8 } else { 10 }),
        };
        literal.map_or_else(|| cursor.error(format!("`{text}` is not a number")), Ok)
    }

    /// The bits of a literal used as a `ty`.
    pub fn literal(&self, ty: Type) -> Option<u64> {
        let bits = match (self, ty.format) {
            (&Self::Real(bits, from), Some(to)) if from != to => {
                to.encode(from.decode(bits), Rounding::NearestEven)
            }
            (&Self::Integer(value), _) if ty == Type::PREDICATE => (value != 0).into(),
            (&Self::Real(bits, _) | &Self::Integer(bits), _) => bits,
            _ => return None,
        };
        Some(bits & crate::bits::ones(ty.bits))
    }
}

#[derive(Clone)]
pub struct Variable<'a> {
    pub name: &'a str,
    /// The directive that declared it, such as `.shared`.
    pub space: &'a str,
    pub align: u32,
    /// Zero for an array without a size.
    pub bytes: u64,
    pub data: Vec<u8>,
}

impl<'a> Variable<'a> {
    pub fn parse(space: &'a str, cursor: &mut Cursor<'a>) -> Parsed<Self> {
        let (mut align, mut ty) = (1, None);
        while let Some(word) = cursor.peek().strip_prefix('.') {
            cursor.take()?;
            match word {
                // After the type, these describe what a pointer points to.
                "align" if ty.is_some() => _ = cursor.alignment()?,
                "ptr" | "global" | "shared" | "const" => {}
                "align" => align = cursor.alignment()?,
                _ => ty = Type::named(word).filter(|ty| ty.bits >= 8),
            }
        }
        let name = cursor.take()?;
        let Some(ty) = ty else {
            return cursor.error(format!("`{name}` has no type that the simulator knows"));
        };
        let size = ty.bits / 8;
        let (mut bytes, mut data) = (u64::from(size), Vec::new());
        while cursor.eat("[") {
            bytes = bytes.saturating_mul(if cursor.peek() == "]" {
                0
            } else {
                cursor.number()?.into()
            });
            cursor.expect("]")?;
        }
        if cursor.eat("=") {
            let values = match Operand::parse(cursor)? {
                Operand::Vector(values) => values,
                value => vec![value],
            };
            for value in values {
                let Some(bits) = value.literal(ty) else {
                    return cursor.error(format!("`{name}` must be initialised with numbers"));
                };
                data.extend(&bits.to_le_bytes()[..size as usize]);
            }
        }
        Ok(Self {
            name,
            space,
            align: align.max(size),
            bytes: bytes.max(data.len() as u64),
            data,
        })
    }
}

/// One name of a `.reg` directive.
#[derive(Clone, Copy)]
pub struct Registers<'a> {
    pub name: &'a str,
    pub bits: u32,
    /// For `%r<count>`, which declares `%r0` and so on.
    pub count: Option<u32>,
}

pub struct InstructionText<'a> {
    pub guard: Option<Operand<'a>>,
    pub opcode: &'a str,
    pub operands: Vec<Operand<'a>>,
}

pub enum Statement<'a> {
    Open,
    Close,
    Registers(Registers<'a>),
    Variable(Variable<'a>),
    /// The source line of what follows.
    Location(u32),
    Label(&'a str),
    Instruction(InstructionText<'a>),
}

/// The statements up to the brace that closes a function, each with its line.
pub fn parse_body<'a>(cursor: &mut Cursor<'a>) -> Parsed<Vec<(u32, Statement<'a>)>> {
    let (mut body, mut depth) = (Vec::new(), 0);
    loop {
        let word = cursor.take()?;
        let line = cursor.line;
        let statement = match word {
            ";" => continue,
            "}" if depth == 0 => return Ok(body),
            "}" => {
                depth -= 1;
                Statement::Close
            }
            "{" => {
                depth += 1;
                Statement::Open
            }
            ".pragma" => {
                cursor.list(";", Cursor::take)?;
                continue;
            }
            ".loc" => {
                cursor.number()?;
                let source_line = cursor.number()?;
                cursor.skip_line();
                Statement::Location(source_line)
            }
            ".shared" | ".local" => Statement::Variable(Variable::parse(word, cursor)?),
            _ if word.starts_with(".reg") => {
                let ty = if word == ".reg" {
                    cursor.take()?
                } else {
                    &word[4..]
                };
                let registers = parse_registers(ty, cursor)?;
                body.extend(
                    registers
                        .into_iter()
                        .map(|each| (line, Statement::Registers(each))),
                );
                continue;
            }
            _ if word.starts_with('.') => {
                return cursor.error(format!("unsupported directive `{word}`"));
            }
            _ if cursor.eat(":") => Statement::Label(word),
            _ => {
                let guard = if word == "@" {
                    Some(Operand::parse(cursor)?)
                } else {
                    None
                };
                let opcode = if word == "@" { cursor.take()? } else { word };
                let operands = cursor.list(";", Operand::parse)?;
                Statement::Instruction(InstructionText {
                    guard,
                    opcode,
                    operands,
                })
            }
        };
        body.push((line, statement));
    }
}

fn parse_registers<'a>(ty: &str, cursor: &mut Cursor<'a>) -> Parsed<Vec<Registers<'a>>> {
    let Some(Type { bits, .. }) = ty.strip_prefix('.').and_then(Type::named) else {
        return cursor.error(format!("unsupported register type `{ty}`"));
    };
    cursor.list(";", |cursor| {
        let (name, mut count) = (cursor.take()?, None);
        if cursor.eat("<") {
            count = Some(cursor.number()?);
            cursor.expect(">")?;
        }
        Ok(Registers { name, bits, count })
    })
}
