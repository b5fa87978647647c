//! The regular expressions and the formats of dates and numbers that SQL's functions take. They are included by their
//! paths, since the rest of their crate needs DataFusion.

#![no_main]
#![allow(dead_code)]

#[path = "../../../node/sql-functions/src/calendar.rs"]
mod calendar;
#[path = "../../../node/sql-functions/src/fuzz.rs"]
mod fuzz;
#[path = "../../../node/sql-functions/src/java_format.rs"]
mod java_format;
#[path = "../../../node/sql-functions/src/patterns.rs"]
mod patterns;
#[path = "../../../node/sql-functions/src/row.rs"]
mod row;
#[path = "../../../node/sql-functions/src/to_char.rs"]
mod to_char;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    fuzz::formats(bytes);
});
