//! The peer handshake, frames and calls, and what the metadata group keeps in the data folder.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    firesteel_cluster::fuzz::peer(bytes);
});
