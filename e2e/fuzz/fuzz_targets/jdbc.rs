//! All that a JDBC connection sends, against a grid of one node and an engine that echoes arguments.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    firesteel_connectors::fuzz::jdbc(bytes);
});
