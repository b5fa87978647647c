//! The arguments of SQL statements, their conversions, and entries as rows.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    firesteel_sql_rows::fuzz::value(bytes);
});
