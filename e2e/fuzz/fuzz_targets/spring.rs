//! Spring XML with the files that it imports, and its properties.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    firesteel_spring::fuzz::xml(bytes);
});
