//! The text of SQL statements.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    firesteel_sql_dialect::fuzz::text(bytes);
});
