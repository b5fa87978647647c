//! The requests and answers of the admin API.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    firesteel_admin::fuzz::body(bytes);
});
