//! Writes a result as a table, as CSV or as JSON, a page at a time.

use std::borrow::Cow;
use std::collections::{HashMap, HashSet};
use std::io::{self, Write};

use unicode_width::UnicodeWidthStr;

use crate::cell::{Cell, Row};

/// A wider cell sticks out of its column, so that it does not pad all the other rows.
const MAX_COLUMN_WIDTH: usize = 120;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Format {
    Table,
    Csv,
    Json,
}

pub(crate) struct Printer<W> {
    out: W,
    format: Format,
    /// Then even CSV gives up being exact for being harmless.
    is_terminal: bool,
    names: Vec<String>,
    widths: Vec<usize>,
    /// `None` before the first page.
    rows: Option<u64>,
}

impl<W: Write> Printer<W> {
    pub fn new(out: W, format: Format, is_terminal: bool, names: Vec<String>) -> Self {
        let names = match format {
            Format::Table => names.iter().map(|name| printable(name).into()).collect(),
            Format::Csv => names,
            Format::Json => distinct(names).iter().map(|name| json_string(name)).collect(),
        };
        Self { out, format, is_terminal, names, widths: Vec::new(), rows: None }
    }

    /// Each row has a cell for each name.
    pub fn page(&mut self, rows: &[Row]) -> io::Result<()> {
        match self.format {
            Format::Table => self.table(rows)?,
            Format::Csv => self.csv(rows)?,
            Format::Json => self.json(rows)?,
        }
        *self.rows.get_or_insert(0) += rows.len() as u64;
        self.out.flush()
    }

    /// Returns how many rows there were. JSON that has not come to this is left unfinished, so that it does not parse.
    pub fn finish(mut self) -> io::Result<u64> {
        if self.format == Format::Json {
            self.out.write_all(if self.rows.unwrap_or(0) == 0 { b"[]\n" } else { b"\n]\n" })?;
        }
        self.out.flush().map(|()| self.rows.unwrap_or(0))
    }

    /// The heading is repeated where a later page needs wider columns.
    fn table(&mut self, rows: &[Row]) -> io::Result<()> {
        fn shown(cell: &Cell) -> (Cow<'_, str>, bool) {
            (printable(cell.text().unwrap_or("NULL")), matches!(cell, Cell::Number(_)))
        }
        let rows: Vec<Vec<_>> = match (rows.first().map(Vec::as_slice), rows.len(), self.rows) {
            // A lone text, such as a plan, cannot be taken for several rows.
            (Some([Cell::Text(text)]), 1, None) if text.contains('\n') => {
                text.split_terminator('\n').map(|line| vec![(printable(line), false)]).collect()
            }
            _ => rows.iter().map(|row| row.iter().map(shown).collect()).collect(),
        };
        let width = |(column, name): (usize, &String)| {
            let widest = rows.iter().map(|row| row[column].0.width()).fold(name.width(), usize::max);
            widest.min(MAX_COLUMN_WIDTH).max(self.widths.get(column).copied().unwrap_or(0))
        };
        let widths: Vec<_> = self.names.iter().enumerate().map(width).collect();
        if widths != self.widths {
            let heading: Vec<_> = self.names.iter().map(|name| (name.into(), false)).collect();
            write_table_row(&mut self.out, &heading, &widths)?;
            let rules: Vec<_> = widths.iter().map(|&width| "-".repeat(width)).collect();
            writeln!(self.out, "{}", rules.join("-+-"))?;
            self.widths = widths;
        }
        rows.iter().try_for_each(|row| write_table_row(&mut self.out, row, &self.widths))
    }

    /// As in RFC 4180, but with LF. NULL is nothing, and an empty string is a pair of quotes.
    fn csv(&mut self, rows: &[Row]) -> io::Result<()> {
        let heading: Option<Row> = self.rows.is_none().then(|| self.names.iter().cloned().map(Cell::Text).collect());
        for row in heading.iter().chain(rows) {
            for (column, cell) in row.iter().enumerate() {
                self.out.write_all(if column == 0 { b"" } else { b"," })?;
                let Some(text) = cell.text() else { continue };
                let text = if self.is_terminal { printable(text) } else { text.into() };
                if text.is_empty() || text.contains([',', '"', '\n', '\r']) || text.trim() != text {
                    write!(self.out, "\"{}\"", text.replace('"', "\"\""))?;
                } else {
                    self.out.write_all(text.as_bytes())?;
                }
            }
            writeln!(self.out)?;
        }
        Ok(())
    }

    /// An array of objects, one to a line.
    fn json(&mut self, rows: &[Row]) -> io::Result<()> {
        for (row, number) in rows.iter().zip(self.rows.unwrap_or(0)..) {
            self.out.write_all(if number == 0 { b"[\n{" } else { b",\n{" })?;
            for (column, (name, cell)) in self.names.iter().zip(row).enumerate() {
                let comma = if column == 0 { "" } else { "," };
                match cell {
                    Cell::Text(text) => write!(self.out, "{comma}{name}:{}", json_string(text))?,
                    other => write!(self.out, "{comma}{name}:{}", other.text().unwrap_or("null"))?,
                }
            }
            self.out.write_all(b"}")?;
        }
        Ok(())
    }
}

/// Each cell comes with whether it is aligned to the right.
fn write_table_row(out: &mut impl Write, cells: &[(Cow<str>, bool)], widths: &[usize]) -> io::Result<()> {
    for (column, ((text, is_number), width)) in cells.iter().zip(widths).enumerate() {
        let (rule, gap) = (if column == 0 { "" } else { " | " }, width.saturating_sub(text.width()));
        match is_number {
            true => write!(out, "{rule}{:gap$}{text}", "")?,
            false if column + 1 == cells.len() => write!(out, "{rule}{text}")?,
            false => write!(out, "{rule}{text}{:gap$}", "")?,
        }
    }
    writeln!(out)
}

/// Whether it could steer a terminal, or turn round the text that follows it.
fn is_steering(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

fn escaped(text: &str, escape: fn(char) -> String) -> Cow<'_, str> {
    if !text.contains(is_steering) {
        return text.into();
    }
    text.chars().map(|c| if is_steering(c) { escape(c) } else { c.into() }).collect()
}

/// Any client may store a text, and it must not get to steer the terminal of whoever looks at it.
pub(crate) fn printable(text: &str) -> Cow<'_, str> {
    escaped(text, |c| c.escape_default().collect())
}

fn json_string(text: &str) -> String {
    escaped(&serde_json::Value::from(text).to_string(), |c| format!("\\u{:04x}", u32::from(c))).into()
}

/// Readers of JSON keep only one of two members with the same name, so a second `ID` becomes `ID_2`.
fn distinct(names: Vec<String>) -> Vec<String> {
    let mut taken: HashSet<_> = names.iter().cloned().collect();
    let mut numbers = HashMap::new();
    let rename = |name: String| {
        let number = numbers.entry(name.clone()).or_insert(0);
        loop {
            *number += 1;
            match format!("{name}_{number}") {
                _ if *number == 1 => return name,
                other if taken.insert(other.clone()) => return other,
                _ => {}
            }
        }
    };
    names.into_iter().map(rename).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn print(format: Format, is_terminal: bool, names: &[&str], pages: &[&[Row]]) -> String {
        let mut out = Vec::new();
        let mut printer = Printer::new(&mut out, format, is_terminal, names.iter().map(|&it| it.into()).collect());
        pages.iter().for_each(|page| printer.page(page).unwrap());
        assert_eq!(printer.finish().unwrap(), pages.concat().len() as u64);
        String::from_utf8(out).unwrap()
    }

    fn row(number: &str, text: Option<&str>) -> Row {
        vec![text.into(), Cell::Number(number.into())]
    }

    #[test]
    fn a_table_lines_up_and_cannot_steer_a_terminal() {
        let pages: [&[Row]; 3] =
            [&[row("1", Some("東京")), row("20", None)], &[row("3", Some(""))], &[row("4", Some("\x1b[2J\n"))]];
        let expected = "A\\t  | N\n-----+---\n東京 |  1\nNULL | 20\n     |  3\n\
                        A\\t         | N\n------------+---\n\\u{1b}[2J\\n |  4\n";
        assert_eq!(print(Format::Table, false, &["A\t", "N"], &pages), expected);
        assert_eq!(print(Format::Table, false, &["A"], &[&[vec![Some("a\r\n b\n").into()]]]), "A\n---\na\\r\n b\n");
    }

    #[test]
    fn csv_is_exact_but_on_a_terminal() {
        let rows = [row("1", None), row("2", Some("")), row("3", Some("a,\"b\"\n")), row("4", Some("\u{9b}"))];
        let csv = |is_terminal| print(Format::Csv, is_terminal, &["A", "N"], &[&rows[..1], &rows[1..]]);
        assert_eq!(csv(false), "A,N\n,1\n\"\",2\n\"a,\"\"b\"\"\n\",3\n\u{9b},4\n");
        assert!(csv(true).ends_with("\\n\",3\n\\u{9b},4\n"));
    }

    #[test]
    fn json_keeps_every_column_and_every_digit() {
        let row =
            [vec![Cell::Truth(true)], row("0.10000000000000000001", Some("\u{202e}\"")), vec![Cell::Null]].concat();
        let json = print(Format::Json, false, &["A", "A", "A_2", "A"], &[std::slice::from_ref(&row); 2]);
        let object = r#"{"A":true,"A_3":"\u202e\"","A_2":0.10000000000000000001,"A_4":null}"#;
        assert_eq!(json, format!("[\n{object},\n{object}\n]\n"));
        assert_eq!(print(Format::Json, false, &["A"], &[&[]]), "[]\n");
    }
}
