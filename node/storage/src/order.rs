//! The order of keys, which is the order in which the disk tier keeps them.
//!
//! The tree on disk holds keys of limited length and repeats them in its indexes, so a long key is filed under its head
//! and its SHA-256 digest. Nobody can make two keys with the same digest, as a client could with a faster hash.

use std::cmp::Ordering;

use sha2::{Digest, Sha256};

/// A key of up to this many bytes is filed as it is. Part of the disk format and of the peer protocol.
pub(crate) const PLAIN_KEY_BYTES: usize = 512;

/// Splits a key into what it is filed under: its head, and for a long key the digest of the whole.
pub(crate) fn filed(key: &[u8]) -> (&[u8], Option<[u8; 32]>) {
    if key.len() <= PLAIN_KEY_BYTES { (key, None) } else { (&key[..PLAIN_KEY_BYTES], Some(Sha256::digest(key).into())) }
}

/// The same for every kind of store. It is bytewise, except among longer keys that share their first 512 bytes.
pub fn key_order(a: &[u8], b: &[u8]) -> Ordering {
    let is_long = |key: &[u8]| key.len() > PLAIN_KEY_BYTES;
    if is_long(a) && is_long(b) && a[..PLAIN_KEY_BYTES] == b[..PLAIN_KEY_BYTES] && a != b {
        filed(a).1.cmp(&filed(b).1)
    } else {
        a.cmp(b)
    }
}
