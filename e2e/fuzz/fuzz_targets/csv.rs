//! The files that SQL's COPY loads. The decoder is included by its path, since the rest of its crate needs DataFusion.

#![no_main]

#[allow(dead_code)]
#[path = "../../../node/sql/src/copy"]
mod copy {
    mod charset;
    mod csv;

    pub(crate) use csv::{Csv, Format};
}
#[path = "../../../node/sql/src/fuzz.rs"]
mod fuzz;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    fuzz::csv(bytes);
});
