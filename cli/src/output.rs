//! Text for people.

use std::fmt::Write;
use std::io::{self, Write as _};
use std::path::Path;

pub const ERROR_PREFIX: &str = "dfs: ";

/// Escapes control characters, so that a name can neither break a line nor command a terminal.
pub fn printable(text: &str) -> String {
    text.chars().map(|c| if c.is_control() { c.escape_default().to_string() } else { c.into() }).collect()
}

/// A path as one word of a shell command.
pub fn quoted(path: &Path) -> String {
    let text = printable(&path.to_string_lossy());
    let plain = text.chars().all(|c| c.is_alphanumeric() || "/._-+:@".contains(c));
    if plain { text } else { format!("'{}'", text.replace('\'', r"'\''")) }
}

pub fn size(bytes: u64) -> String {
    let power = (bytes.max(1).ilog2() / 10) as usize;
    let unit = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][power];
    if power == 0 { format!("{bytes} B") } else { format!("{:.1} {unit}", bytes as f64 / 1024f64.powi(power as i32)) }
}

/// Rows of equal length, in aligned columns.
pub fn table(rows: &[Vec<String>]) -> String {
    let width = |column: usize| rows.iter().map(|row| printable(&row[column]).chars().count()).max().unwrap_or(0);
    let widths: Vec<_> = (0..rows.first().map_or(0, Vec::len)).map(width).collect();
    let mut text = String::new();
    for row in rows {
        for (cell, width) in row.iter().zip(&widths) {
            let _ = write!(text, "{:width$}  ", printable(cell));
        }
        text.truncate(text.trim_end_matches(' ').len());
        text.push('\n');
    }
    text
}

/// Unlike `print!`, it does not panic on a closed pipe.
pub fn say(text: impl AsRef<str>) -> io::Result<()> {
    writeln!(io::stdout().lock(), "{}", text.as_ref().trim_end())
}
