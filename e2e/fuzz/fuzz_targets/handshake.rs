//! What a thin client sends first.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    firesteel_connectors::fuzz::handshake(bytes);
});
