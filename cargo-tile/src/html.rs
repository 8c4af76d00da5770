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

pub fn page(title: &str, body: &str) -> String {
    let title = escape(title);
    format!(
        "<!doctype html>\n<html lang=\"en\"><meta charset=\"utf-8\">\
         <meta name=\"viewport\" content=\"width=device-width\"><title>{title}</title>\
         <style>{STYLE}</style><h1>{title}</h1>\n{body}\n</html>\n"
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
