//! Tokens and a cursor over them, for both PTX and LLVM IR.

use crate::LoadError;

pub type Parsed<T> = Result<T, LoadError>;

/// How deep brackets may nest. Parsers recurse on them.
const MAX_NESTING: usize = 64;

#[derive(Clone, Copy, Debug)]
pub struct Token<'a> {
    pub text: &'a str,
    pub line: u32,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Syntax {
    Ptx,
    Llvm,
}

pub fn error<T>(line: u32, message: impl Into<String>) -> Parsed<T> {
    Err(LoadError {
        line,
        message: message.into(),
    })
}

/// Splits text into words and single marks. A quoted string is part of a word.
pub fn tokenize(text: &str, syntax: Syntax) -> Parsed<Vec<Token<'_>>> {
    let (mut tokens, mut line, mut rest, mut depth) = (Vec::new(), 1, text, 0usize);
    while let Some(first) = rest.chars().next() {
        let comment = if syntax == Syntax::Ptx { "//" } else { ";" };
        let skipped = if first.is_whitespace() || first == '\u{feff}' {
            first.len_utf8()
        } else if rest.starts_with(comment) {
            rest.find('\n').unwrap_or(rest.len())
        } else if rest.starts_with("/*") {
            rest.find("*/").map_or(rest.len(), |end| end + 2)
        } else {
            0
        };
        if skipped > 0 {
            line += rest[..skipped]
                .bytes()
                .filter(|&byte| byte == b'\n')
                .count() as u32;
            rest = &rest[skipped..];
            continue;
        }
        let Some(length) = word_length(rest.as_bytes(), syntax) else {
            return error(line, "a string has no closing quote");
        };
        let (text, after) = rest.split_at(length.max(first.len_utf8()));
        depth = depth.saturating_add_signed(nesting(text));
        if depth > MAX_NESTING {
            return error(line, format!("brackets nest more than {MAX_NESTING} deep"));
        }
        tokens.push(Token { text, line });
        rest = after;
    }
    Ok(tokens)
}

fn word_length(bytes: &[u8], syntax: Syntax) -> Option<usize> {
    let mut length = 0;
    loop {
        length += match &bytes[length..] {
            [b'"', rest @ ..] => rest.iter().position(|&byte| byte == b'"')? + 2,
            [b'_' | b'.' | b'$' | b'%', ..] => 1,
            [byte, ..] if byte.is_ascii_alphanumeric() => 1,
            [b':', b':', ..] if syntax == Syntax::Ptx => 2,
            [b'@' | b'!' | b'#' | b'-' | b'+', ..] if syntax == Syntax::Llvm => 1,
            _ => return Some(length),
        };
    }
}

/// 1 for an opening bracket, -1 for a closing one.
pub fn nesting(text: &str) -> isize {
    match text {
        "(" | "[" | "{" | "<" => 1,
        ")" | "]" | "}" | ">" => -1,
        _ => 0,
    }
}

#[derive(Clone, Copy)]
pub struct Cursor<'a> {
    pub rest: &'a [Token<'a>],
    /// The line of the last token taken, for errors.
    pub line: u32,
}

impl<'a> Cursor<'a> {
    pub fn new(tokens: &'a [Token<'a>]) -> Self {
        Self {
            rest: tokens,
            line: tokens.first().map_or(0, |token| token.line),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.rest.is_empty()
    }

    /// The token `ahead` places on, or an empty string.
    pub fn peek_at(&self, ahead: usize) -> &'a str {
        self.rest.get(ahead).map_or("", |token| token.text)
    }

    pub fn peek(&self) -> &'a str {
        self.peek_at(0)
    }

    pub fn take(&mut self) -> Parsed<&'a str> {
        let Some((token, rest)) = self.rest.split_first() else {
            return self.error("the text ends too early");
        };
        (self.rest, self.line) = (rest, token.line);
        Ok(token.text)
    }

    pub fn eat(&mut self, text: &str) -> bool {
        self.peek() == text && self.take().is_ok()
    }

    pub fn expect(&mut self, text: &str) -> Parsed<()> {
        match self.take()? {
            found if found == text => Ok(()),
            found => self.error(format!("expected `{text}`, found `{found}`")),
        }
    }

    pub fn number(&mut self) -> Parsed<u32> {
        let text = self.take()?;
        text.parse()
            .or_else(|_| self.error(format!("expected a number, found `{text}`")))
    }

    /// An alignment in bytes.
    pub fn alignment(&mut self) -> Parsed<u32> {
        match self.number()? {
            bytes if bytes.is_power_of_two() => Ok(bytes),
            bytes => self.error(format!("the alignment {bytes} is not a power of two")),
        }
    }

    /// Skips what is left of the line of the last token taken.
    pub fn skip_line(&mut self) {
        let count = self
            .rest
            .iter()
            .take_while(|token| token.line == self.line)
            .count();
        self.rest = &self.rest[count..];
    }

    /// Skips one token, or a whole bracketed group.
    pub fn skip_group(&mut self) -> Parsed<()> {
        let mut depth = nesting(self.take()?);
        while depth > 0 {
            depth += nesting(self.take()?);
        }
        Ok(())
    }

    /// Items separated by commas, up to and including `close`.
    pub fn list<T>(
        &mut self,
        close: &str,
        mut item: impl FnMut(&mut Self) -> Parsed<T>,
    ) -> Parsed<Vec<T>> {
        let mut items = Vec::new();
        while !self.eat(close) {
            if !items.is_empty() {
                self.expect(",")?;
            }
            items.push(item(self)?);
        }
        Ok(items)
    }

    pub fn error<T>(&self, message: impl Into<String>) -> Parsed<T> {
        error(self.line, message)
    }
}
