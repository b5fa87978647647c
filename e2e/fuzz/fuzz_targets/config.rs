//! The configuration file, as YAML or XML and in any encoding.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    firesteel_config::fuzz::file(bytes);
});
