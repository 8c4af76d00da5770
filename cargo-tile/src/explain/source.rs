//! The functions of a file, as text for a page.

use std::ops::RangeInclusive;

use proc_macro2::{Delimiter, TokenStream, TokenTree};

use crate::html::escape;

const KEYWORDS: [&str; 17] = [
    "as", "break", "const", "continue", "else", "fn", "for", "if", "in", "let", "loop", "match",
    "mut", "pub", "return", "where", "while",
];

/// The lines of each function, from its first attribute. One inside another is not listed.
pub fn functions(text: &str) -> Vec<RangeInclusive<u32>> {
    let mut found = Vec::new();
    collect(text.parse().unwrap_or_default(), &mut found);
    found
}

fn collect(tokens: TokenStream, found: &mut Vec<RangeInclusive<u32>>) {
    let (mut start, mut is_function) = (None, false);
    for token in tokens {
        let first = *start.get_or_insert(token.span().start().line as u32);
        match token {
            TokenTree::Ident(word) => is_function |= word == "fn",
            TokenTree::Group(body) if body.delimiter() == Delimiter::Brace => {
                match is_function {
                    true => found.push(first..=body.span().end().line as u32),
                    false => collect(body.stream(), found),
                }
                (start, is_function) = (None, false);
            }
            TokenTree::Punct(end) if end.as_char() == ';' => (start, is_function) = (None, false),
            _ => {}
        }
    }
}

/// One line as HTML, with its keywords and its comment set apart.
pub fn highlighted(line: &str) -> String {
    let is_unquoted = |at: &usize| line[..*at].matches('"').count().is_multiple_of(2);
    let comment = line.match_indices("//").map(|(at, _)| at).find(is_unquoted);
    let (code, comment) = line.split_at(comment.unwrap_or(line.len()));
    let is_word = |c: char| c.is_alphanumeric() || c == '_';
    let mut html = String::new();
    for piece in code.split_inclusive(|c| !is_word(c)) {
        let (word, rest) = piece.split_at(piece.trim_end_matches(|c| !is_word(c)).len());
        html += &match KEYWORDS.contains(&word) {
            true => format!("<b>{word}</b>{}", escape(rest)),
            false => escape(piece),
        };
    }
    match comment {
        "" => html,
        comment => format!("{html}<i>{}</i>", escape(comment)),
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn functions_are_found_with_their_attributes() {
        let text = "use a::{b, c};\nmod m {\n/// Doc.\n#[kernel]\nfn k(x: [u8; 2]) {\nfn inner() {}\n}\n}\nconst F: fn() = g;\nfn g() {}";
        assert_eq!(super::functions(text), [3..=7, 10..=10]);
    }

    #[test]
    fn source_stays_text() {
        assert_eq!(
            super::highlighted(r#"if a<b { f("//</script>") } // é <i>"#),
            "<b>if</b> a&lt;b { f(&quot;//&lt;/script&gt;&quot;) } <i>// é &lt;i&gt;</i>"
        );
    }
}
