//! The reads and writes that this node's REST port has made of each cache, for the command `cache`.

use std::collections::HashMap;

use firesteel_grid::Cache;
use firesteel_metadata::{CacheUid, cache_id};
use parking_lot::Mutex;
use serde::Serialize;

use super::Call;

#[derive(Default)]
pub(crate) struct Usage(Mutex<HashMap<CacheUid, Counts>>);

#[derive(Clone, Copy, Default, Serialize)]
pub(super) struct Counts {
    reads: u64,
    writes: u64,
    hits: u64,
    misses: u64,
}

impl Call<'_> {
    pub(super) fn count_reads(&self, cache: &Cache, hits: u64, reads: u64) {
        self.count(cache, Counts { reads, writes: 0, hits, misses: reads - hits });
    }

    pub(super) fn count_writes(&self, cache: &Cache, writes: u64) {
        self.count(cache, Counts { writes, ..Counts::default() });
    }

    /// Adds to the cache's counts, and returns them.
    pub(super) fn count(&self, cache: &Cache, more: Counts) -> Counts {
        let caches = &self.port.grid.metadata().caches;
        let Some(descriptor) = caches.get(&cache_id(&cache.config().name)) else { return more };
        let mut usage = self.port.usage.0.lock();
        if usage.len() > 2 * caches.len() {
            usage.retain(|uid, _| caches.get(&uid.id).is_some_and(|cache| cache.uid == *uid));
        }
        let counts = usage.entry(descriptor.uid).or_default();
        counts.reads += more.reads;
        counts.writes += more.writes;
        counts.hits += more.hits;
        counts.misses += more.misses;
        *counts
    }
}
