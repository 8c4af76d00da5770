//! Pages that need no other file.

const STYLE: &str = "
:root { color-scheme: light dark }
body { font: 15px/1.45 system-ui, sans-serif; max-width: 1100px; margin: 2em auto; padding: 0 1em }
table { border-collapse: collapse; margin: .8em 0 }
th, td { text-align: left; padding: .15em 1.2em .15em 0; border-bottom: 1px solid #8884; vertical-align: top }
svg text { font-size: 11px; fill: currentColor }
.rule { stroke: #8884 }
";

/// Keeps text from being read as markup.
pub fn escape(text: &str) -> String {
    let replacements = [
        ('&', "&amp;"),
        ('<', "&lt;"),
        ('>', "&gt;"),
        ('"', "&quot;"),
    ];
    replacements
        .iter()
        .fold(text.to_owned(), |text, &(from, to)| text.replace(from, to))
}

/// Text in which backticks mark code, as in the compiler's messages.
pub fn prose(text: &str) -> String {
    let pieces = Vec::from_iter(text.split('`').map(escape));
    let piece = |(at, piece): (usize, &String)| match (at % 2, at + 1 == pieces.len()) {
        (0, _) => piece.clone(),
        (_, true) => format!("`{piece}"),
        (_, false) => format!("<code>{piece}</code>"),
    };
    pieces.iter().enumerate().map(piece).collect()
}

pub fn page(title: &str, body: &str) -> String {
    styled_page(title, "", body)
}

pub fn styled_page(title: &str, style: &str, body: &str) -> String {
    let title = escape(title);
    format!(
        "<!doctype html>\n<html lang=\"en\"><meta charset=\"utf-8\">\
         <meta name=\"viewport\" content=\"width=device-width\"><title>{title}</title>\
         <style>{STYLE}{style}</style><h1>{title}</h1>\n{body}\n</html>\n"
    )
}

/// A table of plain text.
pub fn table(heads: &[&str], rows: &[Vec<String>]) -> String {
    let cell = |tag: &str, text: &str| format!("<{tag}>{}</{tag}>", escape(text));
    let row = |cells: &Vec<String>| {
        format!(
            "<tr>{}</tr>\n",
            String::from_iter(cells.iter().map(|text| cell("td", text)))
        )
    };
    let heads = String::from_iter(heads.iter().map(|text| cell("th", text)));
    format!(
        "<table><tr>{heads}</tr>\n{}</table>",
        String::from_iter(rows.iter().map(row))
    )
}

#[cfg(test)]
mod tests {
    #[test]
    fn backticks_mark_code_and_nothing_else_is_markup() {
        let html = "<code>a&lt;b&gt;</code> &amp; `c";
        assert_eq!(super::prose("`a<b>` & `c"), html);
    }
}
