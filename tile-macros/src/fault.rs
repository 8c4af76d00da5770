//! Turns a fault that the build found into an error at the same tokens.

use proc_macro2::{Span, TokenStream, TokenTree};
use quote::{quote, quote_spanned};

/// A line and a column, both from 1.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Point(pub usize, pub usize);

impl Point {
    pub fn start_of(span: Span) -> Self {
        Self(span.unwrap().line(), span.unwrap().column())
    }

    fn end_of(span: Span) -> Self {
        Self::start_of(span.unwrap().end().into())
    }

    fn parse(text: &str) -> Option<Self> {
        let (line, column) = text.split_once(':')?;
        Some(Self(line.parse().ok()?, column.parse().ok()?))
    }
}

/// The file that holds `span`, as the index spells it.
pub fn file_of(span: Span) -> Option<String> {
    let path = span.unwrap().local_file()?;
    Some(path.canonicalize().unwrap_or(path).display().to_string())
}

/// A reason that a kernel did not compile.
#[derive(PartialEq)]
pub struct Fault {
    /// Its place, for people.
    place: String,
    file: String,
    start: Point,
    end: Point,
    message: String,
}

impl Fault {
    pub fn parse(fields: &[String]) -> Option<Self> {
        let [place, file, start, end, message] = fields else {
            return None;
        };
        Some(Self {
            place: place.clone(),
            file: file.clone(),
            start: Point::parse(start)?,
            end: Point::parse(end)?,
            message: message.clone(),
        })
    }

    /// The error, if the fault lies among `tokens`.
    pub fn report_in(&self, tokens: &TokenStream) -> Option<TokenStream> {
        let mut spans = Vec::new();
        flatten(tokens.clone(), &mut spans);
        spans.retain(|&span| {
            let start = Point::start_of(span);
            let within =
                start == self.start || start > self.start && Point::end_of(span) <= self.end;
            within && file_of(span).is_some_and(|file| file == self.file)
        });
        Some(error(&self.message, *spans.first()?, *spans.last()?))
    }

    /// The error at the faulty tokens, or else at the kernel's name with the place in words.
    pub fn report_in_kernel(&self, tokens: &TokenStream, name: Span) -> TokenStream {
        self.report_in(tokens).unwrap_or_else(|| {
            let Self { place, message, .. } = self;
            let message =
                format!("this kernel uses code that cannot be compiled\n{place}: {message}");
            error(&message, name, name)
        })
    }
}

/// The error for a kernel that the build does not know. Rustdoc sets options that the build cannot
/// foresee, and needs only the wrapper's signature.
pub fn unseen(message: &str, name: Span) -> TokenStream {
    let error = error(message, name, name);
    quote!(#[cfg(not(any(doc, doctest)))] #error)
}

fn flatten(tokens: TokenStream, spans: &mut Vec<Span>) {
    for token in tokens {
        if let TokenTree::Group(group) = token {
            spans.push(group.span_open());
            flatten(group.stream(), spans);
            spans.push(group.span_close());
        } else {
            spans.push(token.span());
        }
    }
}

/// Rustc underlines a macro call from its first token to its last.
fn error(message: &str, first: Span, last: Span) -> TokenStream {
    let (name, body) = (
        quote_spanned!(first=> ::core::compile_error!),
        quote_spanned!(last=> { #message }),
    );
    quote!(#name #body)
}
