//! From a file, cut anywhere, to its records.
//!
//! The CSV libraries cannot tell `""` from an empty field, which here is the difference between a string and NULL, and
//! they pass over a quote that is never closed.

use super::charset::Charset;

/// The most text in one record. A quote that is never closed is the usual way to reach it.
const MAX_RECORD_BYTES: usize = 16 << 20;
/// A spreadsheet has half as many columns.
const MAX_FIELDS: usize = 1 << 15;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Record {
    /// Where it begins, counted from 1.
    pub line: u64,
    text: String,
    /// Where each field ends in the text, and whether it was in quotes.
    ends: Vec<(usize, bool)>,
}

#[derive(Clone, Copy)]
pub(crate) struct Field<'a> {
    pub text: &'a str,
    pub is_quoted: bool,
}

impl Record {
    pub fn fields(&self) -> impl ExactSizeIterator<Item = Field<'_>> + DoubleEndedIterator + Clone {
        self.ends.iter().enumerate().map(|(index, &(end, is_quoted))| {
            let start = index.checked_sub(1).map_or(0, |before| self.ends[before].0);
            Field { text: &self.text[start..end], is_quoted }
        })
    }

    fn open_field(&self) -> &str {
        &self.text[self.ends.last().map_or(0, |(end, _)| *end)..]
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    BeforeField,
    Bare,
    Quoted,
    /// It closes the field, unless another follows.
    AtQuote,
    Closed,
}

/// What is wrong, and in which line.
pub(crate) type Fault = (u64, String);

#[derive(Default)]
pub(crate) struct Format<'a> {
    pub charset: Option<&'a str>,
    pub delimiter: Option<&'a str>,
    pub quote: Option<&'a str>,
    /// Those around a field that is not in quotes.
    pub keeps_spaces: bool,
    /// How many fields a record is to have.
    pub width: usize,
}

pub(crate) struct Csv {
    charset: Charset,
    delimiter: char,
    quote: char,
    trim: bool,
    state: State,
    line: u64,
    after_return: bool,
    record: Record,
    /// While the delimiter is still open: the text so far, and the width that decides.
    first_line: Option<(String, usize)>,
}

impl Csv {
    pub fn new(format: &Format) -> Result<Self, String> {
        let character = |given: Option<&str>, default| match given {
            None => Some(default),
            Some("\\t") => Some('\t'),
            Some(text) => text.parse().ok().filter(|it| !matches!(it, '\r' | '\n' | '\0')),
        };
        let (delimiter, quote) = match (character(format.delimiter, ','), character(format.quote, '"')) {
            (Some(delimiter), Some(quote)) if delimiter != quote => (delimiter, quote),
            _ => return Err("DELIMITER and QUOTECHARS each take one character of their own; '\\t' is a tab".into()),
        };
        let (charset, trim) = (Charset::named(format.charset)?, !format.keeps_spaces);
        let record = Record { line: 1, ..Record::default() };
        let (state, first_line) =
            (State::BeforeField, format.delimiter.is_none().then(|| (String::new(), format.width)));
        Ok(Self { charset, delimiter, quote, trim, state, line: 1, after_return: false, record, first_line })
    }

    /// Appends the records that the piece completes, but for blank ones. On an error too: those before the fault.
    pub fn read(&mut self, piece: &[u8], is_last: bool, records: &mut Vec<Record>) -> Result<(), Fault> {
        let mut text = String::new();
        let decoded = self.charset.decode(piece, is_last, &mut text);
        if let Some((mut head, width)) = self.first_line.take() {
            head.push_str(&text);
            if !text.contains(['\r', '\n']) && head.len() <= MAX_RECORD_BYTES && !is_last && decoded.is_ok() {
                self.first_line = Some((head, width));
                return Ok(());
            }
            self.choose_delimiter(head.split(['\r', '\n']).next().unwrap_or_default(), width);
            text = head;
        }
        text.chars().try_for_each(|character| self.step(character, records))?;
        decoded.map_err(|reason| (self.line, reason))?;
        if is_last {
            if self.state == State::Quoted {
                return Err((self.record.line, "a quote is never closed".into()));
            }
            self.end_record(records);
        }
        Ok(())
    }

    /// Another sign is taken only where commas would be an error, and that sign alone is none.
    fn choose_delimiter(&mut self, line: &str, width: usize) {
        let fields = |sign: char| 1 + line.split(self.quote).step_by(2).flat_map(|bare| bare.matches(sign)).count();
        if let ([sign], true) = (
            &[';', '\t', '|'].into_iter().filter(|it| fields(*it) >= width).collect::<Vec<_>>()[..],
            fields(',') < width,
        ) {
            self.delimiter = *sign;
        }
    }

    fn step(&mut self, character: char, records: &mut Vec<Record>) -> Result<(), Fault> {
        let is_break = matches!(character, '\r' | '\n');
        self.line += u64::from(is_break && !(character == '\n' && self.after_return));
        self.after_return = character == '\r';
        match (self.state, character) {
            (_, '\0') => {
                return Err((self.line, "there is a NUL character: this is no text, or not in that charset".into()));
            }
            (State::Quoted, _) if character == self.quote => self.state = State::AtQuote,
            (State::Quoted, _) => self.record.text.push(character),
            (State::AtQuote, _) if character == self.quote => {
                self.record.text.push(character);
                self.state = State::Quoted;
            }
            _ if is_break => self.end_record(records),
            _ if character == self.delimiter => self.end_field(),
            (State::AtQuote | State::Closed, _) if is_space(character) => self.state = State::Closed,
            (State::AtQuote | State::Closed, _) => {
                let hint = match character {
                    ',' | ';' | '|' => format!("if that separates fields, add DELIMITER '{character}'"),
                    _ => "a quote inside a quoted field is written twice".into(),
                };
                return Err((self.line, format!("a closing quote is followed by {character:?}; {hint}")));
            }
            // A mark in the middle is what joining two files leaves.
            (State::BeforeField, _) if character == '\u{feff}' || (self.trim && is_space(character)) => {}
            (State::BeforeField, _) if character == self.quote => self.state = State::Quoted,
            (State::BeforeField | State::Bare, _) => {
                self.record.text.push(character);
                self.state = State::Bare;
            }
        }
        if self.record.text.len() > MAX_RECORD_BYTES || self.record.ends.len() > MAX_FIELDS {
            let limits = format!("{} MiB and {MAX_FIELDS} fields", MAX_RECORD_BYTES >> 20);
            return Err((self.record.line, format!("a record may have {limits}; is a quote never closed?")));
        }
        Ok(())
    }

    fn end_field(&mut self) {
        let record = &mut self.record;
        if self.state == State::Bare && self.trim {
            let field = record.open_field();
            record.text.truncate(record.text.len() - (field.len() - field.trim_end_matches(is_space).len()));
        }
        record.ends.push((record.text.len(), matches!(self.state, State::AtQuote | State::Closed)));
        self.state = State::BeforeField;
    }

    fn end_record(&mut self, records: &mut Vec<Record>) {
        self.end_field();
        let record = &mut self.record;
        // Excel's way to name the delimiter, in a line before all others.
        let named = record.text.strip_prefix("sep=").filter(|_| record.line == 1);
        match named.map(|rest| (rest.parse::<char>().ok(), rest.is_empty(), record.ends.len())) {
            Some((Some(delimiter), _, 1)) => self.delimiter = delimiter,
            Some((None, true, 2)) => {}
            _ if record.text.trim().is_empty() => {}
            _ => records.push(record.clone()),
        }
        record.text.clear();
        record.ends.clear();
        record.line = self.line;
    }
}

fn is_space(character: char) -> bool {
    matches!(character, ' ' | '\t')
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each record as its line and its fields, with `<>` for quotes. The result is the same however the file is cut.
    fn read(file: &[u8], charset: Option<&str>) -> Result<Vec<String>, Fault> {
        let cut = |size: usize| {
            let (mut csv, mut records) =
                (Csv::new(&Format { charset, width: 3, ..Format::default() }).unwrap(), Vec::new());
            file.chunks(size).try_for_each(|piece| csv.read(piece, false, &mut records))?;
            csv.read(&[], true, &mut records).map(|()| records)
        };
        assert!((1..8).all(|size| cut(size) == cut(usize::MAX)));
        let show = |field: Field| if field.is_quoted { format!("<{}>", field.text) } else { field.text.to_owned() };
        let line = |it: &Record| format!("{}: {}", it.line, it.fields().map(show).collect::<Vec<_>>().join("|"));
        Ok(cut(usize::MAX)?.iter().map(line).collect())
    }

    #[test]
    fn quotes_hold_delimiters_quotes_and_line_breaks() {
        let file = b"1, \"a,\"\"b\"\"\r\nc\" ,\"\",\r\n\r\n,,,\r2,5\" pipe , x y ,\n3";
        assert_eq!(read(file, None).unwrap(), ["1: 1|<a,\"b\"\r\nc>|<>|", "5: 2|5\" pipe|x y|", "6: 3"]);
        assert_eq!(read(b"sep=;\n1;2,5\n", None).unwrap(), ["2: 1|2,5"]);
        assert_eq!(read(b"sep=,\n1,2\n", None).unwrap(), ["2: 1|2"]);
        assert_eq!(read(b"1;2,5;\"a,b\"\n", None).unwrap(), ["1: 1|2,5|<a,b>"]);
        assert_eq!(read(b"1;2;3,b,c", None).unwrap(), ["1: 1;2;3|b|c"]);
        assert_eq!(read(b"", None).unwrap(), [""; 0]);
    }

    #[test]
    fn every_encoding_gives_the_same_text() {
        let (text, marked) = ("1,Malmö €\r\n", "\u{feff}1,Malmö €\r\n");
        let little = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
        let big = |text: &str| text.encode_utf16().flat_map(u16::to_be_bytes).collect::<Vec<_>>();
        for file in [text.into(), marked.into(), little(text), little(marked), big(text), big(marked)] {
            assert_eq!(read(&file, None).unwrap(), ["1: 1|Malmö €"]);
        }
        for name in ["ISO-8859-1", "ISO8859_1", "Cp1252", "latin-1"] {
            assert_eq!(read(b"1,Malm\xf6 \x80", Some(name)).unwrap(), ["1: 1|Malmö €"]);
        }
    }

    #[test]
    fn a_fault_names_its_line_and_its_cause() {
        let endless = [b"1\n\"".as_slice(), &vec![b'x'; MAX_RECORD_BYTES + 1]].concat();
        let mut csv = Csv::new(&Format::default()).unwrap();
        assert_eq!(csv.read(&endless, false, &mut Vec::new()).unwrap_err().0, 2);
        for (file, line, cause) in [
            (b"1,a\n2,Malm\xf6\n".as_slice(), 2, "CHARSET"),
            (b"1,a\n2,\"b\n3,c\n", 2, "never closed"),
            (b"1,a\r\n\"2\";\"b\"\r\n", 2, "DELIMITER ';'"),
            (b"1,\"a\"b\"\"", 1, "written twice"),
            (b"PK\x03\x04\x14", 1, ".xlsx"),
            (b"\xff\xfe\0\0\x31\0\0\0", 1, "UTF-32"),
        ] {
            let fault = read(file, None).unwrap_err();
            assert!(fault.0 == line && fault.1.contains(cause), "{fault:?}");
        }
    }
}
