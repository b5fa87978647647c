//! The decoders of a data folder's own files, for a fuzzer and for a property test. Each input is tried as it is, and
//! again under a true checksum, which chance would never give it.

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::files;
use super::log::{Reach, read_frame};
use super::manifest::Manifest;

/// Whether the bytes are the body of a frame in the log.
pub fn log_frame(bytes: &[u8]) -> bool {
    let read = |mut frame: &[u8]| {
        let last = frame.len() as u64;
        read_frame(&mut frame, 1, 0, last).unwrap()
    };
    read(bytes);
    let header = [bytes.len() as u64, xxh3_64_with_seed(bytes, 1)].map(u64::to_le_bytes);
    let Some((length, _, change)) = read(&[header.as_flattened(), bytes].concat()) else { return false };
    assert!(length == 16 + bytes.len() as u64 && change.weight() > 0);
    true
}

/// Whether they are one half of a small file, such as the manifest, without its checksum.
pub fn small_file(bytes: &[u8]) -> bool {
    files::unwrap(bytes);
    let half = [bytes, &xxh3_64(bytes).to_le_bytes()].concat();
    let Some((_, body)) = files::unwrap(&half) else { return false };
    let manifest = postcard::from_bytes::<Manifest>(body).map(|manifest| files::envelope(&manifest));
    assert!(manifest.as_ref().is_err() || manifest.as_ref().is_ok_and(|half| files::unwrap(half).is_some()));
    manifest.is_ok() | postcard::from_bytes::<Reach>(body).is_ok()
}

#[cfg(test)]
#[path = "../../../../e2e/fuzz/mutations.rs"]
mod mutations;

#[test]
fn damaged_files_are_read_or_refused() {
    mutations::check("disk", "log", log_frame);
    mutations::check("disk", "small", small_file);
}
