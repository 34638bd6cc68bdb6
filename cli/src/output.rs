//! Text for people.

use serde::Serialize;
use std::fmt::Write;
use std::io::{self, Write as _};
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

pub const ERROR_PREFIX: &str = "dfs: ";

/// Escapes control characters, so that a name can neither break a line nor command a terminal.
pub fn printable(text: &str) -> String {
    text.chars().map(|c| if c.is_control() { c.escape_default().to_string() } else { c.into() }).collect()
}

/// A path as one word of a shell command.
pub fn quoted(path: &Path) -> String {
    word(&path.to_string_lossy())
}

/// A name as one word of a shell command.
pub fn word(text: &str) -> String {
    let text = printable(text);
    let plain = text.chars().all(|c| c.is_alphanumeric() || "/._-+:@".contains(c));
    if plain { text } else { format!("'{}'", text.replace('\'', r"'\''")) }
}

pub fn size(bytes: u64) -> String {
    let power = (bytes.max(1).ilog2() / 10) as usize;
    let unit = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][power];
    if power == 0 { format!("{bytes} B") } else { format!("{:.1} {unit}", bytes as f64 / 1024f64.powi(power as i32)) }
}

/// In its two largest units.
pub fn span(seconds: u64) -> String {
    let whole = humantime::format_duration(Duration::from_secs(seconds)).to_string();
    whole.split(' ').take(2).collect::<Vec<_>>().join(" ")
}

/// Of seconds since 1970, in UTC.
pub fn date(seconds: i64) -> String {
    const END_OF_9999: i64 = 253_402_300_799;
    let time = UNIX_EPOCH + Duration::from_secs(seconds.clamp(0, END_OF_9999).unsigned_abs());
    humantime::format_rfc3339_seconds(time).to_string()
}

/// As in `1 disk` and `2 disks`.
pub fn count(number: u64, thing: &str) -> String {
    format!("{number} {thing}{}", if number == 1 { "" } else { "s" })
}

/// A table under these headings.
pub fn titled<const N: usize>(headings: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    table(&[headings.map(String::from)].into_iter().chain(rows).map(Vec::from).collect::<Vec<_>>())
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

pub fn warn(text: &str) {
    eprintln!("{ERROR_PREFIX}warning: {}", printable(text));
}

#[derive(clap::Args)]
pub struct Format {
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

impl Format {
    pub fn print<T: Serialize>(&self, report: &T, describe: impl FnOnce(&T) -> String) -> anyhow::Result<()> {
        Ok(say(if self.json { serde_json::to_string_pretty(report)? } else { describe(report) })?)
    }
}

/// Prints a long list as it comes: as lines, or as one JSON array.
pub struct Listing {
    output: io::BufWriter<io::Stdout>,
    json: bool,
    pub len: u64,
}

impl Listing {
    pub fn new(format: &Format) -> Self {
        Self { output: io::BufWriter::new(io::stdout()), json: format.json, len: 0 }
    }

    pub fn add(&mut self, object: impl FnOnce() -> serde_json::Value, line: impl FnOnce() -> String) -> io::Result<()> {
        self.len += 1;
        match self.json {
            true => writeln!(self.output, "{}{}", if self.len == 1 { "[" } else { "," }, object()),
            false => writeln!(self.output, "{}", line()),
        }
    }

    pub fn end(mut self) -> io::Result<()> {
        if self.json {
            writeln!(self.output, "{}]", if self.len == 0 { "[" } else { "" })?;
        }
        self.output.flush()
    }
}
