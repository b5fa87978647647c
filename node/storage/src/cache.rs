//! A persistent region's memory: the hot entries of all its stores.
//!
//! It is one cache, not one for each store, so that memory goes where the reads are and an idle table keeps none.

use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use quick_cache::sync::DefaultLifecycle;
use quick_cache::{OptionsBuilder, Weighter};

use crate::Entry;
use crate::memory::allocated;

/// An entry's place in the cache's list and table, at their usual load.
const OVERHEAD_BYTES: u64 = 80;
/// Each has its own lock and an equal share of the limit, which is also the most that it will cache in one entry.
const SHARDS: usize = 16;

/// The prefix of a record's key, and a hash of the rest. Keys that collide take turns.
type Place = (u64, u64);

#[derive(Clone)]
struct Memory;

impl Weighter<Place, Entry> for Memory {
    fn weight(&self, _: &Place, entry: &Entry) -> u64 {
        allocated(entry.bytes()) + OVERHEAD_BYTES
    }
}

/// Its keys are those of records on disk. A cleared keyspace gets new ones, so its entries just grow cold here.
pub struct Cache {
    entries: quick_cache::sync::Cache<Place, Entry, Memory, RandomState>,
    hasher: RandomState,
}

fn capacity(limit_bytes: u64) -> u64 {
    limit_bytes - limit_bytes / 32
}

impl Cache {
    pub fn new(limit_bytes: u64) -> Self {
        // The estimate sets how many evicted keys are remembered, at about 50 bytes for every two.
        let items = (limit_bytes / 2048).clamp(1024, 1 << 24) as usize;
        let options = (OptionsBuilder::new().shards(SHARDS).estimated_items_capacity(items))
            .weight_capacity(capacity(limit_bytes))
            .build()
            .expect("both capacities are given");
        let entries = quick_cache::sync::Cache::with_options(
            options,
            Memory,
            RandomState::default(),
            DefaultLifecycle::default(),
        );
        Self { entries, hasher: RandomState::default() }
    }

    fn place(&self, key: &[u8]) -> Place {
        let (prefix, rest) = key.split_first_chunk().expect("a record's key has a prefix");
        (u64::from_ne_bytes(*prefix), self.hasher.hash_one(rest))
    }

    /// `plain` is the entry's own key.
    pub fn get(&self, key: &[u8], plain: &[u8]) -> Option<Entry> {
        self.entries.get(&self.place(key)).filter(|entry| entry.key() == plain)
    }

    /// Does not count as a use.
    pub fn peek(&self, key: &[u8], plain: &[u8]) -> Option<Entry> {
        self.entries.peek(&self.place(key)).filter(|entry| entry.key() == plain)
    }

    /// The old entry goes even if the new one is too large to stay.
    pub fn insert(&self, key: &[u8], entry: Entry) {
        self.entries.insert(self.place(key), entry);
    }

    pub fn remove(&self, key: &[u8]) {
        self.entries.remove(&self.place(key));
    }

    pub fn resize(&self, limit_bytes: u64) {
        self.entries.set_capacity(capacity(limit_bytes));
    }

    pub fn used(&self) -> u64 {
        self.entries.weight()
    }
}
