//! REST's headers and forms, from text and JSON to values, and from values to JSON.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    firesteel_rest::fuzz::request(bytes);
    firesteel_rest::fuzz::json(bytes);
    firesteel_rest::fuzz::value(bytes);
});
