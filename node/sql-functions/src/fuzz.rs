//! The entry point for fuzzing the patterns and formats that functions take.

use firesteel_sql_api::SqlType;
use firesteel_sql_rows::Datum;

use crate::row::{Row, RowBody};
use crate::{java_format, patterns, to_char};

/// Takes a line with a letter for the function, then a line for each of its arguments. Says whether they were accepted.
pub fn formats(bytes: &[u8]) -> bool {
    let lines = String::from_utf8_lossy(bytes);
    let mut arguments: Vec<_> = lines.lines().skip(1).take(4).map(|line| Datum::Varchar(line.into())).collect();
    let (body, first): (RowBody, _) = match bytes.first() {
        Some(b'l') => (patterns::like, SqlType::Varchar),
        Some(b'r') => (patterns::replace, SqlType::Varchar),
        Some(b's') => (patterns::substring, SqlType::Varchar),
        Some(b'f') => (java_format::format, SqlType::Timestamp),
        Some(b'p') => (java_format::parse, SqlType::Varchar),
        Some(b'd') => (to_char::to_char, SqlType::Timestamp),
        Some(b'n') => (to_char::to_char, SqlType::Double),
        _ => return false,
    };
    let Some(Ok(value)) = arguments.first().map(|value| value.clone().convert(first.into())) else { return false };
    arguments[0] = value;
    body(Row(&arguments)).is_ok()
}

#[cfg(test)]
#[path = "../../../e2e/fuzz/mutations.rs"]
mod mutations;

#[test]
fn damaged_patterns_and_formats_are_read_or_refused() {
    mutations::check("formats", "", formats);
}
