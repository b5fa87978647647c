//! Keys and values in Ignite's binary format, decimal numbers as text, and the names of declared types.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    firesteel_binary::fuzz::value(bytes);
});
