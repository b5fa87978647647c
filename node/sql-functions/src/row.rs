//! What the body of a function works with, which has nothing of DataFusion in it.

use std::borrow::Cow;
use std::fmt::Display;

use firesteel_sql_api::{Error, ErrorKind};
use firesteel_sql_rows::Datum;

/// The longest text or binary that a function may make out of shorter ones.
pub(crate) const MAX_VALUE_BYTES: usize = 16 << 20;

pub(crate) type RowBody = for<'a> fn(Row<'a>) -> Result<Datum<'a>, Error>;

/// The arguments for one row, of the types that the function takes. One that is absent reads as NULL, 0 or empty.
#[derive(Clone, Copy)]
pub(crate) struct Row<'a>(pub &'a [Datum<'a>]);

impl<'a> Row<'a> {
    pub fn get(self, n: usize) -> &'a Datum<'a> {
        self.0.get(n).unwrap_or(&Datum::Null)
    }

    pub fn has(self, n: usize) -> bool {
        !self.get(n).is_null()
    }

    pub fn is_true(self, n: usize) -> bool {
        matches!(self.get(n), Datum::Boolean(true))
    }

    pub fn int(self, n: usize) -> i64 {
        match *self.get(n) {
            Datum::TinyInt(value) => value.into(),
            Datum::SmallInt(value) => value.into(),
            Datum::Int(value) => value.into(),
            Datum::BigInt(value) => value,
            _ => 0,
        }
    }

    /// A negative count is none.
    pub fn count(self, n: usize) -> usize {
        usize::try_from(self.int(n)).unwrap_or(0)
    }

    pub fn double(self, n: usize) -> f64 {
        match *self.get(n) {
            Datum::Real(value) => value.into(),
            Datum::Double(value) => value,
            _ => 0.0,
        }
    }

    pub fn text(self, n: usize) -> &'a str {
        if let Datum::Varchar(text) = self.get(n) { text } else { "" }
    }

    pub fn bytes(self, n: usize) -> &'a [u8] {
        if let Datum::Binary(bytes) = self.get(n) { bytes } else { &[] }
    }
}

pub(crate) fn text<'a>(text: impl Into<Cow<'a, str>>) -> Result<Datum<'a>, Error> {
    Ok(Datum::Varchar(text.into()))
}

/// To be asked before a value of that size is made.
pub(crate) fn check_size(bytes: usize) -> Result<(), Error> {
    if bytes > MAX_VALUE_BYTES {
        return Err(ErrorKind::Other.says(format!("The result would be longer than {} MiB", MAX_VALUE_BYTES >> 20)));
    }
    Ok(())
}

/// Shows no more than the start of the value.
pub(crate) fn invalid(what: &str, value: impl Display) -> Error {
    ErrorKind::Other.says(format!("Invalid value \"{:.100}\" for {what}", value.to_string()))
}

/// In UTF-16 units.
pub(crate) fn length(text: &str) -> usize {
    if text.is_ascii() { text.len() } else { text.chars().map(char::len_utf16).sum() }
}

/// Splits after that many units. A character of two units that would be cut goes to the second part.
pub(crate) fn split(text: &str, units: usize) -> (&str, &str) {
    let bytes = units.min(text.len());
    if text.as_bytes()[..bytes].is_ascii() {
        return text.split_at(bytes);
    }
    let mut seen = 0;
    let past = text.char_indices().find(|(_, character)| {
        seen += character.len_utf16();
        seen > units
    });
    text.split_at(past.map_or(text.len(), |(at, _)| at))
}
