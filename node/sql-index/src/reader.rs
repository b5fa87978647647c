//! Reading the entries that an access leads to.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use firesteel_grid::{Cache, Entry, PartitionSet, Reading};
use firesteel_sql_api::Error;
use firesteel_sql_rows::Table;
use futures::future::try_join_all;

use crate::access::{Ranges, Way};
use crate::walk::Walk;
use crate::{Access, Indexes};

/// Each chunk of an index or of keys may be twice as long as the one before.
const FIRST_CHUNK: usize = 64;
const LONGEST_CHUNK: usize = 2048;
/// Keys are read from so few to so many at once, as far as their entries have about this many bytes.
const KEYS_AT_ONCE: (usize, usize) = (16, 256);
const KEY_CHUNK_BYTES: usize = 512 << 10;

pub struct Chunk {
    /// Not empty, and not expired. They may belong to other tables of the cache, or fail the conditions.
    pub entries: Vec<Entry>,
    /// Whether they are in the order that was asked for, and follow those of earlier such chunks. Chunks that are not
    /// in order all come first; while an index is not ready, they are all there is.
    pub in_order: bool,
}

/// Gives each entry that may match exactly once.
pub struct Reader {
    cache: Cache,
    keys: KeyChunks,
    scan: Option<Reading>,
    walk: Option<Walk>,
    chunk_len: usize,
}

impl Indexes {
    /// Reads those of the partitions that `access` does not rule out: from this node's index where it can vouch for
    /// them, and otherwise wherever they are.
    pub async fn read(&self, table: &Arc<Table>, access: &Access, partitions: &PartitionSet) -> Result<Reader, Error> {
        let (cache, wanted) = (self.cache(table)?, access.narrow(partitions));
        let (mut keys, mut walk, mut scanned) = (Vec::new(), None, PartitionSet::default());
        match &access.way {
            Way::Nothing => {}
            Way::Keys(all) => keys = keys_in(&cache, all.clone(), partitions),
            Way::Scan => scanned = wanted,
            Way::Index(ranges) => {
                let opened = self.walk(table, &cache, ranges, &wanted).await?;
                self.0.fallback_scans.fetch_add(opened.is_none().into(), Relaxed);
                walk = opened.filter(|walk| !walk.is_slower_than_scan());
                self.0.index_reads.fetch_add(walk.is_some().into(), Relaxed);
                scanned = walk.as_ref().map_or(wanted, |walk| wanted - walk.covered);
            }
        }
        let scan = (!scanned.is_empty()).then(|| cache.read(&scanned));
        Ok(Reader { cache, keys: KeyChunks::new(keys), scan, walk, chunk_len: FIRST_CHUNK })
    }

    /// None if the index is not ready.
    pub(crate) async fn walk(
        &self,
        table: &Table,
        cache: &Cache,
        ranges: &Ranges,
        wanted: &PartitionSet,
    ) -> Result<Option<Walk>, Error> {
        match self.0.registry.current().sorted(table, &ranges.columns).and_then(|slot| slot.ready()) {
            Some(index) => Walk::open(&index, cache, ranges, wanted).await,
            None => Ok(None),
        }
    }
}

pub(crate) fn keys_in(cache: &Cache, mut keys: Vec<Vec<u8>>, partitions: &PartitionSet) -> Vec<Vec<u8>> {
    if *partitions != PartitionSet::all() {
        keys.retain(|key| cache.partition_of(key).is_ok_and(|partition| partitions.contains(partition)));
    }
    keys
}

/// The grid takes other forms of a key too, but those do not equal it in SQL, and would give its row twice.
pub(crate) async fn read_key(cache: &Cache, key: &[u8]) -> Result<Option<Entry>, Error> {
    Ok(cache.read_key(key).await?.filter(|entry| entry.key() == key))
}

pub(crate) struct KeyChunks {
    keys: Vec<Vec<u8>>,
    at_once: usize,
}

impl KeyChunks {
    pub fn new(keys: Vec<Vec<u8>>) -> Self {
        Self { keys, at_once: KEYS_AT_ONCE.0 }
    }

    /// None at the end. The chunk may be empty.
    pub async fn next(&mut self, cache: &Cache) -> Result<Option<Vec<Entry>>, Error> {
        let keys: Vec<_> = self.keys.drain(..self.at_once.min(self.keys.len())).collect();
        let found = try_join_all(keys.iter().map(|key| read_key(cache, key))).await?;
        let entries: Vec<Entry> = found.into_iter().flatten().collect();
        let fitting = (entries.len() * KEY_CHUNK_BYTES).checked_div(entries.iter().map(Entry::bytes).sum());
        self.at_once = fitting.unwrap_or(2 * self.at_once).clamp(1, KEYS_AT_ONCE.1);
        Ok((!keys.is_empty()).then_some(entries))
    }
}

impl Reader {
    /// The first chunks of an index are small, so that a limit reads little. An error is final.
    pub async fn next(&mut self) -> Result<Option<Chunk>, Error> {
        if let Some(scan) = &mut self.scan {
            match scan.next().await? {
                Some(entries) => return Ok(Some(Chunk { entries, in_order: false })),
                None => self.scan = None,
            }
        }
        loop {
            let chunk = match &mut self.walk {
                Some(walk) => walk.step(&self.cache, self.chunk_len).await?,
                None => self.keys.next(&self.cache).await?.map(|entries| Chunk { entries, in_order: false }),
            };
            self.chunk_len = LONGEST_CHUNK.min(2 * self.chunk_len);
            match chunk {
                Some(chunk) if chunk.entries.is_empty() => tokio::task::yield_now().await,
                chunk => return Ok(chunk),
            }
        }
    }
}
