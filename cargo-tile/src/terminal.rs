//! Text for people.

use std::fmt::Display;
use std::io::Write;

/// Prints a line of a command's result. A reader that has gone, such as `head`, is no error.
pub fn print(line: impl Display) {
    let _ = writeln!(std::io::stdout(), "{}", printable(&line.to_string()));
}

/// Says what is happening, in cargo's manner.
pub fn status(verb: &str, object: impl Display) {
    eprintln!("{verb:>12} {}", printable(&object.to_string()));
}

/// Keeps text from files and packages from steering the terminal.
pub fn printable(text: &str) -> String {
    text.replace(
        |c: char| c.is_control() && !matches!(c, '\n' | '\t'),
        "\u{fffd}",
    )
}

/// A number of bytes, such as `12.5 KiB`.
pub fn size(bytes: u64) -> String {
    match bytes {
        ..1024 => format!("{bytes} B"),
        1024..0x10_0000 => format!("{:.1} KiB", bytes as f64 / 1024.0),
        _ => format!("{:.1} MiB", bytes as f64 / 1024.0 / 1024.0),
    }
}

/// Lines up rows of cells. Columns from `first_number` on are set to the right.
pub fn table(rows: &[Vec<String>], first_number: usize) -> String {
    let width = |column: usize| {
        let cells = rows.iter().filter_map(|row| row.get(column));
        cells.map(|cell| cell.chars().count()).max().unwrap_or(0)
    };
    let widths: Vec<usize> = (0..rows.iter().map(Vec::len).max().unwrap_or(0))
        .map(width)
        .collect();
    let line = |row: &Vec<String>| {
        let cells = row
            .iter()
            .zip(&widths)
            .enumerate()
            .map(|(column, (cell, &width))| {
                let padding = " ".repeat(width - cell.chars().count());
                if column < first_number {
                    format!("{cell}{padding}")
                } else {
                    padding + cell
                }
            });
        Vec::from_iter(cells).join("  ").trim_end().to_owned()
    };
    Vec::from_iter(rows.iter().map(line)).join("\n")
}
