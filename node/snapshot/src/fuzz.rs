//! Gives any bytes to the decoders of a snapshot's files, and of its name and location.

use ring::digest::{SHA256, digest};

use crate::{DataFile, FORMAT, File, Location, Manifest, Name};

/// Whether the bytes are any of these. Checksums are made to fit, so that what lies behind them is reached.
pub fn file(bytes: &[u8]) -> bool {
    let sum: String = digest(&SHA256, bytes).as_ref().iter().map(|byte| format!("{byte:02x}")).collect();
    let head = format!(r#"{{"format":{FORMAT},"sha256":"{sum}","snapshot":"#);
    let enveloped = [head.as_bytes(), bytes, b"}"].concat();
    [manifest(bytes), manifest(&enveloped), data(bytes), place(bytes)].contains(&true)
}

fn manifest(bytes: &[u8]) -> bool {
    let name = "fuzz".parse().unwrap();
    let Ok(manifest) = Manifest::decode(&name, bytes) else { return false };
    assert!(manifest.caches.iter().all(|it| it.bytes() <= manifest.bytes() && it.entries() <= manifest.entries()));
    assert_eq!(Manifest::decode(&name, &manifest.encode().unwrap()).unwrap(), manifest);
    true
}

/// The first byte is the number of entries, which a manifest would state.
fn data(bytes: &[u8]) -> bool {
    let [entries, content @ ..] = bytes else { return false };
    let described = DataFile { file: File::describe(String::new(), content), entries: (*entries).into() };
    let Ok(records) = described.unpack(content) else { return false };
    let (described, packed) = DataFile::pack(0, std::slice::from_ref(&records), described.entries);
    assert_eq!(described.unpack(&packed), Ok(records));
    true
}

fn place(bytes: &[u8]) -> bool {
    let Ok(text) = str::from_utf8(bytes) else { return false };
    let Ok(location @ Location::S3 { .. }) = text.parse() else { return text.parse::<Name>().is_ok() };
    assert_eq!(location.to_string().parse::<Location>().unwrap(), location);
    true
}

#[cfg(test)]
#[path = "../../../e2e/fuzz/mutations.rs"]
mod mutations;

#[test]
fn damaged_files_are_read_or_refused() {
    mutations::check("snapshots", "", file);
}
