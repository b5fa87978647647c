//! The data frames between nodes.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    firesteel_grid::fuzz::frame(bytes);
});
