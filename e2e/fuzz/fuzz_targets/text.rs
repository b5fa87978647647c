//! Text queries, and what nodes ask of each other's indexes.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    firesteel_text::fuzz::query(bytes);
    firesteel_sql_index::fuzz::question(bytes);
});
