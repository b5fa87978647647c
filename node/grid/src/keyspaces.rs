//! Which keyspace holds a cache, and which keyspaces are still wanted.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use arc_swap::ArcSwap;
use firesteel_metadata::{CacheDescriptor, Metadata};
use firesteel_storage::Keyspace;
use foldhash::HashSet;

use crate::follow::Followers;

/// Holds the records of transactions that are being committed. No cache has it, since versions begin at 1.
pub(crate) const LEDGER: Keyspace = Keyspace(0);

pub(crate) fn keyspace_of(cache: &CacheDescriptor) -> Keyspace {
    Keyspace(cache.uid.created)
}

/// Which keyspaces belong to caches that exist. A primary's writes can reach a copy before it hears of their cache,
/// and after it hears that the cache was destroyed.
#[derive(Default)]
pub(crate) struct Keyspaces {
    known: ArcSwap<(u64, HashSet<Keyspace>)>,
    /// Some shard holds a keyspace that is newer than `known`.
    holds_unknown: AtomicBool,
    pub followers: Followers,
}

impl Keyspaces {
    /// Returns whether shards may now hold keyspaces of destroyed caches.
    pub fn update(&self, metadata: &Metadata) -> bool {
        let new = Arc::new((metadata.version, metadata.caches.values().map(|cache| keyspace_of(cache)).collect()));
        let old = self.known.swap(Arc::clone(&new));
        // Before the first update, a disk may hold caches that were destroyed while the node was away.
        self.holds_unknown.swap(false, Ordering::SeqCst) || old.0 == 0 || !old.1.is_subset(&new.1)
    }

    pub fn exists(&self, keyspace: Keyspace) -> bool {
        self.known.load().1.contains(&keyspace)
    }

    pub fn may_exist(&self, keyspace: Keyspace) -> bool {
        let known = self.known.load();
        let unknown = keyspace.0 > known.0;
        if unknown {
            self.holds_unknown.store(true, Ordering::SeqCst);
        }
        unknown || keyspace == LEDGER || known.1.contains(&keyspace)
    }
}
