//! The scripts that `firesteel sql` runs, and what a node answers to it.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    firesteel_sql_shell::fuzz::script(bytes);
    firesteel_sql_shell::fuzz::reply(bytes);
});
