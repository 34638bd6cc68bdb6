//! A version of the file, with the id of each of its rows and columns. Saving copies from it, and merging compares with it.

use crate::csv::{Csv, Dialect, Line, unquoted};
use crate::table::{Axes, Order, Table, Text, address};
use crate::{Delimiter, Unreadable};
use std::borrow::Cow;

pub struct Base {
    pub(crate) csv: Csv,
    pub(crate) axes: Axes,
    /// The rows that are known to be in the file just as they came.
    is_pristine: Vec<bool>,
}

pub struct Rendered {
    pub base: Base,
    /// The first cell that has a character which the encoding lacks. The file has `?` for it.
    pub misfit: Option<String>,
}

/// Builds a file, in the manner of the one before it.
struct Writer<'a> {
    csv: Csv,
    line_break: &'a [u8],
    quotes_all: bool,
    misfit: Option<String>,
}

impl Writer<'_> {
    /// Every delimiter is quoted, so that the file gives no reason to doubt its own.
    fn needs_quotes(&self, text: &str) -> bool {
        let is_decimal = self.csv.dialect.delimiter != Delimiter::Comma
            && text.parse::<f64>().is_err()
            && text.replacen(',', ".", 1).parse::<f64>().is_ok();
        (text.contains([',', ';', '\t', '|', '"', '\r', '\n']) && !is_decimal)
            || text.starts_with('\u{feff}')
            || text.starts_with("sep=")
    }

    fn cell(&mut self, text: &str, old: Option<&[u8]>, column: usize) {
        let encoding = self.csv.dialect.encoding;
        let was = old.map(|old| unquoted(old, encoding));
        let fitted = if was.as_deref() == Some(text) { Cow::from(text) } else { encoding.fit(text) };
        if fitted != text {
            self.misfit.get_or_insert_with(|| address(self.csv.lines.len(), column));
        }
        match old {
            Some(old) if was.as_ref() == Some(&fitted) => self.csv.data.extend(old),
            _ if self.quotes_all
                || old.is_some_and(|old| old.len() > 2 && old[0] == b'"')
                || self.needs_quotes(&fitted) =>
            {
                self.csv.data.extend(&*encoding.encode(&format!("\"{}\"", fitted.replace('"', "\"\""))));
            }
            _ => self.csv.data.extend(&*encoding.encode(&fitted)),
        }
    }

    /// `old` has each column's field in the earlier file, and `least` says how many to write even if they are empty.
    fn row(&mut self, cells: &[Cow<'_, str>], old: &[Option<&[u8]>], least: usize) {
        let (start, width) =
            (self.csv.data.len(), cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |at| at + 1));
        for (column, text) in cells[..width.max(least)].iter().enumerate() {
            self.csv.data.extend((column > 0).then_some(self.csv.dialect.delimiter.byte()));
            self.cell(text, old.get(column).copied().flatten(), column);
        }
        if least == 1 && self.csv.data.len() == start {
            self.csv.data.extend(b"\"\"");
        }
        self.csv.width = self.csv.width.max(width).max(least);
    }

    fn end_line(&mut self, start: usize, own_break: &[u8]) {
        let end = self.csv.data.len();
        self.csv.data.extend(if own_break.is_empty() { self.line_break } else { own_break });
        self.csv.lines.push(Line { start, end, next: self.csv.data.len() });
    }
}

impl Base {
    pub(crate) fn new(csv: Csv, axes: Axes) -> Self {
        Self { is_pristine: vec![false; csv.lines.len()], csv, axes }
    }

    /// For a file that is known to show exactly this table.
    pub fn of_saved(csv: Csv, table: &Table) -> Option<Self> {
        let fits = csv.lines.len() == table.axes.rows.len() && csv.width <= table.axes.columns.len();
        fits.then(|| Self::new(csv, table.axes.clone()))
    }

    /// Stands in for a file that showed this table, and is gone.
    pub fn of_table(table: &Table, dialect: Dialect) -> Result<Self, Unreadable> {
        let nothing = Csv { dialect, data: Vec::new(), preface: 0, lines: Vec::new(), width: 0 };
        Ok(Self::new(nothing, Axes::default()).render(table)?.base)
    }

    /// A line of JSON with the dialect and the axes, and then the rows as they are held.
    pub fn to_bytes(&self) -> Vec<u8> {
        let Axes { rows, columns } = &self.axes;
        let outline = (self.csv.dialect, self.csv.preface, &rows.items, &columns.items);
        [&serde_json::to_vec(&outline).unwrap_or_default()[..], b"\n", &self.csv.data].concat()
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (outline, data) = bytes.split_at(bytes.iter().position(|&byte| byte == b'\n')? + 1);
        let (dialect, preface, rows, columns): (_, usize, Vec<Text>, Vec<Text>) =
            serde_json::from_slice(outline).ok()?;
        let csv = (preface <= data.len()).then(|| Csv::index(dialect, data.into(), preface))?.ok()?;
        let axes = Axes { rows: Order::new(rows).into(), columns: Order::new(columns).into() };
        (csv.lines.len() == axes.rows.len() && csv.width <= axes.columns.len()).then(|| Self::new(csv, axes))
    }

    pub fn csv(&self) -> &Csv {
        &self.csv
    }

    /// Roughly.
    pub fn memory_bytes(&self) -> usize {
        self.csv.data.len() + self.csv.lines.len() * 4 * size_of::<Line>()
    }

    pub fn is_of(&self, file: &Csv) -> bool {
        (self.csv.dialect, &self.csv.data) == (file.dialect, &file.data)
    }

    pub fn in_utf8(&self) -> Result<Self, Unreadable> {
        Ok(Self::new(self.csv.in_utf8()?, self.axes.clone()))
    }

    fn line_break(&self, row: usize) -> &[u8] {
        self.csv.lines.get(row).map_or(&[], |line| &self.csv.data[line.end..line.next])
    }

    fn writer(&self) -> Writer<'_> {
        let (old, mut data) = (&self.csv, Vec::with_capacity(self.csv.data.len() + 4096));
        data.extend(&old.data[..old.preface]);
        let is_quoted = |row| old.fields(row).iter().all(|field| field.starts_with(b"\""));
        Writer {
            csv: Csv { dialect: old.dialect, data, preface: old.preface, lines: Vec::new(), width: 0 },
            line_break: Some(self.line_break(0)).filter(|bytes| !bytes.is_empty()).unwrap_or(b"\n"),
            quotes_all: old.width > 1 && (0..old.lines.len().min(20)).all(is_quoted),
            misfit: None,
        }
    }

    /// The next version of the file. A cell whose text is the same keeps its bytes, and a short row stays short.
    pub fn render(&self, table: &Table) -> Result<Rendered, Unreadable> {
        let Axes { rows, columns } = &table.axes;
        crate::require_size(rows.len(), columns.len())?;
        let (shown, mut writer, mut is_pristine) = (table.shown(), self.writer(), Vec::with_capacity(rows.len()));
        let old_columns: Vec<_> = columns.items.iter().map(|id| self.axes.columns.place(id)).collect();
        let has_same_columns = columns.items == self.axes.columns.items;
        for (index, item) in rows.items.iter().enumerate() {
            let (start, old) = (writer.csv.data.len(), self.axes.rows.place(item));
            is_pristine.push(!shown.is_edited(index));
            match old {
                Some(old) if has_same_columns && is_pristine[index] && self.is_pristine[old] => {
                    writer.csv.data.extend(&self.csv.data[self.csv.lines[old].start..self.csv.lines[old].end]);
                    writer.csv.width = writer.csv.width.max(self.csv.width);
                }
                Some(old) => {
                    let fields = self.csv.fields(old);
                    let old: Vec<_> = old_columns.iter().map(|&column| fields.get(column?).copied()).collect();
                    let is_full = fields.len() == self.csv.width && !fields.is_empty();
                    let own = old.iter().rposition(Option::is_some).map_or(0, |last| last + 1);
                    writer.row(&shown.row(index), &old, if is_full { columns.len() } else { own });
                }
                None => writer.row(&shown.row(index), &[], columns.len()),
            }
            writer.end_line(start, old.map_or(&[], |old| self.line_break(old)));
            crate::require_bytes(start as u64)?;
        }
        let Writer { mut csv, misfit, .. } = writer;
        let ends_open = self.csv.lines.last().is_some_and(|last| last.end == last.next);
        if let Some(last) = csv.lines.last_mut().filter(|last| ends_open && last.start < last.end) {
            last.next = last.end;
            csv.data.truncate(last.end);
        }
        Ok(Rendered { base: Self { csv, axes: table.axes.clone(), is_pristine }, misfit })
    }
}
