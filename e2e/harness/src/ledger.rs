//! What each key of a cache should hold.

use anyhow::{Context, Result, bail, ensure};

use crate::thin::{Cache, Copies};

pub const VALUE_BYTES: usize = 100;
/// Keys in one `putAll`, and gets in flight at once.
const BATCH: usize = 500;

/// The value that the `version`th overwrite gives a key. Every byte depends on both, so a mix-up or a torn value shows.
pub fn value(key: i64, version: u32) -> [u8; VALUE_BYTES] {
    let mut value = [0; VALUE_BYTES];
    value[..4].copy_from_slice(&version.to_le_bytes());
    let mut word = key as u64;
    for chunk in value[4..].chunks_exact_mut(8) {
        chunk.copy_from_slice(&word.to_le_bytes());
        word = (word ^ u64::from(version)).wrapping_add(1).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    }
    value
}

/// One key and its last acknowledged write.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Record {
    pub key: i64,
    pub version: u32,
    pub next: NextWrite,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum NextWrite {
    NotSent,
    /// It was sent and never answered, so the key may hold either version.
    InDoubt,
}

impl Record {
    /// Checks what a read returned. That settles any doubt: later reads have to agree with it.
    pub fn observe(&mut self, found: Option<&[u8]>) -> Result<()> {
        let Self { key, version, next } = *self;
        let Some(found) = found else { bail!("key {key} is missing; version {version} was acknowledged") };
        if next == NextWrite::InDoubt && found == value(key, version + 1) {
            self.version += 1;
        } else if found != value(key, version) {
            match found.first_chunk().map(|bytes| u32::from_le_bytes(*bytes)) {
                Some(other) if found == value(key, other) => {
                    bail!("key {key} holds version {other}; version {version} was acknowledged")
                }
                _ => bail!("key {key} holds a value that was never written to it: {found:?}"),
            }
        }
        self.next = NextWrite::NotSent;
        Ok(())
    }
}

/// The last acknowledged write of each of the keys `0..n`.
pub struct Ledger {
    pub(crate) records: Vec<Record>,
}

impl Ledger {
    /// Writes version 0 of each key.
    pub async fn load(cache: &Cache, keys: i64) -> Result<Self> {
        let records: Vec<_> = (0..keys).map(|key| Record { key, version: 0, next: NextWrite::NotSent }).collect();
        for batch in records.chunks(BATCH) {
            let entries: Vec<_> = batch.iter().map(|record| (record.key, value(record.key, 0).to_vec())).collect();
            cache.put_all(&entries).await.context("loading the cache")?;
        }
        Ok(Self { records })
    }

    /// Reads every key back, and checks that the cache holds nothing else.
    pub async fn check(&mut self, cache: &Cache) -> Result<()> {
        let through = || format!("reading back through {}", cache.connection().address());
        for batch in self.records.chunks_mut(BATCH) {
            let replies: Vec<_> = batch.iter().map(|record| cache.get(record.key)).collect();
            for (record, reply) in batch.iter_mut().zip(replies) {
                record.observe(reply.await.with_context(through)?.as_deref()).with_context(through)?;
            }
        }
        let (size, keys) = (cache.size(Copies::Primary).await?, self.records.len());
        ensure!(size == keys as i64, "the cache's size is {size}, with {keys} keys written");
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_acknowledged_version_passes() {
        let mut record = Record { key: 7, version: 3, next: NextWrite::NotSent };
        record.observe(Some(&value(7, 3))).unwrap();
        assert!(record.observe(None).is_err());
        for wrong in [value(7, 2), value(7, 4), value(8, 3)] {
            assert!(record.observe(Some(&wrong)).is_err());
        }
    }

    #[test]
    fn a_write_in_doubt_may_go_either_way_but_only_once() {
        for (first, second) in [(3, 4), (4, 3)] {
            let mut record = Record { key: 7, version: 3, next: NextWrite::InDoubt };
            record.observe(Some(&value(7, first))).unwrap();
            assert!(record.observe(Some(&value(7, second))).is_err());
        }
    }
}
