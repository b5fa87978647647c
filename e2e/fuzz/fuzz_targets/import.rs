//! What Ignite answers to `firesteel import`, and the file from which that resumes.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    firesteel_import::fuzz::reply(bytes);
    firesteel_import::fuzz::resume_file(bytes);
});
