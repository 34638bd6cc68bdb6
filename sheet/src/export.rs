//! A copy for spreadsheet programs, which would run any cell that looks like a formula.

use crate::Table;

fn looks_like_formula(text: &str) -> bool {
    let is_number = text.chars().skip(1).all(|letter| letter.is_ascii_digit() || ".,%".contains(letter));
    match text.trim_start_matches(' ').chars().next() {
        Some('+' | '-' | '＋' | '－') => !is_number,
        Some(first) => "=@\t\r\n＝＠".contains(first),
        None => false,
    }
}

/// CSV in UTF-8. Every cell is quoted, and one that looks like a formula gets an apostrophe in front.
pub fn export(table: &Table, delimiter: crate::Delimiter) -> Result<String, crate::Unreadable> {
    crate::require_size(table.axes.rows.len(), table.axes.columns.len())?;
    let (mut text, delimiter) = (String::from('\u{feff}'), char::from(delimiter.byte()).to_string());
    let quoted =
        |cell: &str| format!("\"{}{}\"", if looks_like_formula(cell) { "'" } else { "" }, cell.replace('"', "\"\""));
    for row in table.rows() {
        text += &row.iter().map(|cell| quoted(cell)).collect::<Vec<_>>().join(&delimiter);
        text += "\r\n";
    }
    Ok(text)
}
