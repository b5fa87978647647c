//! Many entries whose values do not compress, and follow from their keys.

use std::collections::VecDeque;

use anyhow::{Context, Result, ensure};

use crate::thin::{Cache, Copies};

/// In one `putAll`, and in one page of a scan.
const BATCH_BYTES: usize = 128 << 10;
const BATCHES_IN_FLIGHT: usize = 4;
const GETS_IN_FLIGHT: usize = 256;
/// A prime above any number of keys, so that its multiples visit each key once, in no order that helps a cache.
const STRIDE: i64 = 2_654_435_761;

/// One version of the keys `0..keys`.
#[derive(Clone, Copy, Debug)]
pub struct Bulk {
    pub keys: i64,
    pub value_bytes: usize,
    pub version: u32,
}

impl Bulk {
    pub const fn new(keys: i64, value_bytes: usize) -> Self {
        Self { keys, value_bytes, version: 0 }
    }

    /// The same keys with other values.
    pub const fn version(self, version: u32) -> Self {
        Self { version, ..self }
    }

    /// Of all the values.
    pub const fn bytes(self) -> u64 {
        self.keys as u64 * self.value_bytes as u64
    }

    /// SplitMix64, written out because the committed data folders depend on every byte of it.
    pub fn value(self, key: i64) -> Vec<u8> {
        let mix = |mut word: u64| {
            word = (word ^ (word >> 30)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
            word = (word ^ (word >> 27)).wrapping_mul(0x94D0_49BB_1331_11EB);
            word ^ (word >> 31)
        };
        let mut state = mix(key as u64 ^ (u64::from(self.version) << 40));
        let mut value = Vec::with_capacity(self.value_bytes + 8);
        while value.len() < self.value_bytes {
            state = state.wrapping_add(0x9E37_79B9_7F4A_7C15);
            value.extend_from_slice(&mix(state).to_le_bytes());
        }
        value.truncate(self.value_bytes);
        value
    }

    pub fn shuffled_keys(self) -> impl Iterator<Item = i64> {
        (0..self.keys).map(move |index| index * STRIDE % self.keys)
    }

    pub async fn load(self, cache: &Cache) -> Result<()> {
        self.write(cache, 0..self.keys).await
    }

    pub async fn write(self, cache: &Cache, keys: impl IntoIterator<Item = i64>) -> Result<()> {
        let mut entries = keys.into_iter().map(|key| (key, self.value(key)));
        let batches = std::iter::from_fn(|| {
            let batch: Vec<_> = entries.by_ref().take(self.batch_entries()).collect();
            (!batch.is_empty()).then(|| cache.put_all(&batch))
        });
        pipeline(batches.map(async |reply| reply.await.context("loading the cache")), BATCHES_IN_FLIGHT).await
    }

    /// Gets each of these keys, and compares every byte.
    pub async fn read(self, cache: &Cache, keys: impl IntoIterator<Item = i64>) -> Result<()> {
        let gets = keys.into_iter().map(|key| {
            let reply = cache.get(key);
            async move { self.compare(key, reply.await.with_context(|| format!("getting key {key}"))?.as_deref()) }
        });
        pipeline(gets, GETS_IN_FLIGHT).await
    }

    /// Requires that a scan returns each entry once, and nothing else.
    pub async fn scan(self, cache: &Cache) -> Result<()> {
        let (mut cursor, mut seen) = (cache.scan(self.batch_entries()), vec![false; self.keys as usize]);
        while let Some(page) = cursor.next_page().await.context("scanning the cache")? {
            for (key, found) in page {
                let seen = seen.get_mut(key as usize).with_context(|| format!("key {key} was never written"))?;
                ensure!(!std::mem::replace(seen, true), "a scan returned key {key} twice");
                self.compare(key, Some(&found)).context("in a scan")?;
            }
        }
        let missed = seen.iter().filter(|&&seen| !seen).count();
        ensure!(missed == 0, "a scan missed {missed} of {} keys", self.keys);
        Ok(())
    }

    /// Requires that gets, a scan and the size all show exactly these entries.
    pub async fn check(self, cache: &Cache) -> Result<()> {
        self.read(cache, self.shuffled_keys()).await?;
        self.scan(cache).await?;
        let size = cache.size(Copies::Primary).await?;
        ensure!(size == self.keys, "the cache's size is {size}, with {} keys written", self.keys);
        Ok(())
    }

    pub fn compare(self, key: i64, found: Option<&[u8]>) -> Result<()> {
        let found = found.with_context(|| format!("key {key} is missing"))?;
        if found == self.value(key) {
            return Ok(());
        }
        let older = (0..self.version).find(|&version| found == self.version(version).value(key));
        let found = older.map_or("a wrong value".into(), |version| format!("version {version}"));
        anyhow::bail!("key {key} holds {found} in place of version {}", self.version)
    }

    fn batch_entries(self) -> usize {
        BATCH_BYTES.div_ceil(self.value_bytes)
    }
}

/// Awaits requests in their order. Taking one from the iterator sends it, and `depth` are taken ahead.
async fn pipeline(requests: impl Iterator<Item = impl Future<Output = Result<()>>>, depth: usize) -> Result<()> {
    let mut in_flight = VecDeque::new();
    for request in requests {
        in_flight.push_back(request);
        if in_flight.len() == depth {
            in_flight.pop_front().expect("one was just added").await?;
        }
    }
    for request in in_flight {
        request.await?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_right_version_of_the_right_key_passes() {
        let bulk = Bulk::new(10, 20).version(2);
        bulk.compare(3, Some(&bulk.value(3))).unwrap();
        let stale = bulk.compare(3, Some(&bulk.version(1).value(3))).unwrap_err();
        assert_eq!(stale.to_string(), "key 3 holds version 1 in place of version 2");
        assert!(bulk.compare(3, Some(&bulk.value(4))).is_err());
        assert!(bulk.compare(3, None).is_err());
    }

    #[test]
    fn shuffling_keeps_every_key() {
        let mut keys: Vec<_> = Bulk::new(1000, 1).shuffled_keys().collect();
        assert!(!keys.is_sorted());
        keys.sort_unstable();
        assert!(keys.into_iter().eq(0..1000));
    }
}
