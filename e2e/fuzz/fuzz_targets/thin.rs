//! The thin protocol, against a grid of one node: one request, and all that a connection sends.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    firesteel_connectors::fuzz::request(bytes);
    firesteel_connectors::fuzz::connection(bytes);
});
