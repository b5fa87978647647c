//! A snapshot's manifest, data files, name and location.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    firesteel_snapshot::fuzz::file(bytes);
});
