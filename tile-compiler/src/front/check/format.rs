//! Format strings.

use super::Checker;
use crate::front::source::{Result, name_of};
use crate::front::tree::{Message, Piece};

impl Checker<'_, '_> {
    /// A format string and its values, or nothing at all.
    pub(super) fn message(&mut self, arguments: &[syn::Expr]) -> Result<Message> {
        let mut message = Message::default();
        let Some((format, values)) = arguments.split_first() else {
            return Ok(message);
        };
        let spot = self.whole(format);
        let syn::Expr::Lit(syn::ExprLit {
            lit: syn::Lit::Str(format),
            ..
        }) = format
        else {
            return Err(spot.unsupported("in a kernel, the format must be a plain string literal"));
        };
        let mut names = Vec::new();
        for mut value in values {
            let mut name = None;
            if let syn::Expr::Assign(named) = value
                && let syn::Expr::Path(path) = &*named.left
            {
                (name, value) = (path.path.get_ident().map(name_of), &named.right);
            }
            names.push(name);
            message.values.push(self.expr(value)?);
        }
        let malformed = || spot.mistake("this format string does not fit its arguments");
        let mut positions = 0..values.len();
        for (text, placeholder) in split(&format.value()).ok_or_else(malformed)? {
            message.pieces.push(Piece::Text(text));
            let Some(placeholder) = placeholder else {
                break;
            };
            let (name, style) =
                placeholder.split_at(placeholder.find(':').unwrap_or(placeholder.len()));
            let (name, style) = (name.trim(), style.trim_end());
            if !is_style(style) {
                return Err(spot
                    .unsupported(format!("kernels cannot show a value as `{{{style}}}`"))
                    .remedy("write the width and the precision as numbers, as in `{:8.3}`"));
            }
            let position = if name.is_empty() {
                positions.next()
            } else if let Ok(position) = name.parse() {
                (position < values.len()).then_some(position)
            } else if let Some(position) = names.iter().position(|n| n.as_deref() == Some(name)) {
                Some(position)
            } else {
                let mut ident: syn::Ident =
                    syn::parse_str(&format!("r#{name}")).map_err(|_| malformed())?;
                ident.set_span(format.span());
                message.values.push(self.name(&ident)?);
                names.push(Some(name.into()));
                Some(names.len() - 1)
            };
            let piece = Piece::Value(position.ok_or_else(malformed)?, style.into());
            message.pieces.push(piece);
        }
        Ok(message)
    }
}

/// Each run of plain text, with the inside of the placeholder after it. The last has none.
fn split(format: &str) -> Option<Vec<(String, Option<&str>)>> {
    let mut pieces = Vec::new();
    let (mut text, mut rest) = (String::new(), format);
    while let Some(at) = rest.find(['{', '}']) {
        let (brace, after) = rest[at..].split_at(1);
        text += &rest[..at];
        if let Some(after) = after.strip_prefix(brace) {
            text += brace;
            rest = after;
        } else {
            let (placeholder, after) = after.split_once('}').filter(|_| brace == "{")?;
            pieces.push((std::mem::take(&mut text), Some(placeholder)));
            rest = after;
        }
    }
    pieces.push((text + rest, None));
    Some(pieces)
}

/// Whether `style`, such as `:>8.2e`, refers to no other argument.
fn is_style(style: &str) -> bool {
    let mut characters = style.chars().skip(1).collect::<Vec<_>>();
    if let [_fill, '<' | '^' | '>', ..] = characters[..] {
        characters.remove(0);
    }
    let allowed = |c: &char| c.is_ascii_digit() || "<^>+-#.?xXobeE".contains(*c);
    characters.iter().all(allowed)
}
