//! The records of the log, and the manifest and other small files of a data folder.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    firesteel_storage::fuzz::log_frame(bytes);
    firesteel_storage::fuzz::small_file(bytes);
});
