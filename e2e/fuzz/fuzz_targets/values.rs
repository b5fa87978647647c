//! Keys and values, the stored entries of data structures, decimals as text, and the names of declared types.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    firesteel_binary::fuzz::value(bytes);
    firesteel_structures::fuzz::stored_entry(bytes);
});
