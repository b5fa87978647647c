//! What this node holds and has done, for metrics.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use firesteel_metadata::PartitionId;
use foldhash::HashMap;

use crate::Grid;
use crate::condition::Strain;
use crate::keyspaces::{LEDGER, keyspace_of};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Stats {
    /// Every cache, by name.
    pub caches: Vec<CacheStats>,
    pub data_bytes: u64,
    pub rebalance_bytes_sent: u64,
    pub rebalance_bytes_received: u64,
    pub partitions_sent: u64,
    pub partitions_received: u64,
    pub forwarded_requests: u64,
    pub retried_requests: u64,
    /// From the partitions that this node led at the time.
    pub evicted_entries: u64,
    /// How many times a copy on this node was found damaged.
    pub damaged_partitions: u64,
    /// The regions that refuse values, for want of memory or of disk space.
    pub full_regions: Vec<String>,
    /// These four are of the transactions that clients began on this node.
    pub open_transactions: u64,
    pub committed_transactions: u64,
    pub rolled_back_transactions: u64,
    pub deadlocks: u64,
    /// In the partitions that this node leads.
    pub locked_keys: u64,
    /// In all its copies: prepared parts of transactions, and decisions that some part may not have heard of.
    pub transaction_records: u64,
    /// Those whose clients are connected to this node.
    pub listeners: u64,
    /// How many of them were ended for a reason other than their cache's end.
    pub dropped_listeners: u64,
    pub undelivered_event_bytes: u64,
}

/// A cache's entries on this node.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct CacheStats {
    pub name: String,
    pub primary_entries: u64,
    /// Those in copies that are still being filled, or await that, count too.
    pub backup_entries: u64,
    pub bytes: u64,
}

#[derive(Default)]
pub(crate) struct Counters {
    pub sent: Traffic,
    pub received: Traffic,
    pub forwarded: AtomicU64,
    pub retried: AtomicU64,
    pub evicted: AtomicU64,
    pub damaged: AtomicU64,
    pub committed: AtomicU64,
    pub rolled_back: AtomicU64,
    pub deadlocks: AtomicU64,
    pub dropped_listeners: AtomicU64,
}

/// Snapshots in one direction. A chunk that is repeated counts again.
#[derive(Default)]
pub(crate) struct Traffic {
    pub bytes: AtomicU64,
    partitions: AtomicU64,
}

impl Traffic {
    pub fn count(&self, bytes: usize, ends_a_partition: bool) {
        self.bytes.fetch_add(bytes as u64, Relaxed);
        self.partitions.fetch_add(ends_a_partition.into(), Relaxed);
    }
}

impl Grid {
    pub fn stats(&self) -> Stats {
        let (view, counters) = (self.node.view.load_full(), &self.node.counters);
        let mut caches: HashMap<_, _> = (view.metadata.caches.values())
            .map(|cache| (keyspace_of(cache), CacheStats { name: cache.config.name.clone(), ..CacheStats::default() }))
            .collect();
        let (mut data_bytes, mut locked_keys, mut transaction_records) = (0, 0, 0);
        for table in view.tables.values() {
            for id in PartitionId::all() {
                let replica = &table.lock(id).replica;
                let is_primary = replica.assignment().primary == Some(self.node.id);
                locked_keys += replica.content().locks.len() as u64;
                for (keyspace, usage) in replica.content().store().keyspaces() {
                    data_bytes += usage.bytes;
                    transaction_records += if keyspace == LEDGER { usage.entries } else { 0 };
                    let Some(cache) = caches.get_mut(&keyspace) else { continue };
                    cache.bytes += usage.bytes;
                    *if is_primary { &mut cache.primary_entries } else { &mut cache.backup_entries } += usage.entries;
                }
            }
        }
        let mut caches: Vec<CacheStats> = caches.into_values().collect();
        caches.sort_by(|a, b| a.name.cmp(&b.name));
        Stats {
            caches,
            data_bytes,
            rebalance_bytes_sent: counters.sent.bytes.load(Relaxed),
            rebalance_bytes_received: counters.received.bytes.load(Relaxed),
            partitions_sent: counters.sent.partitions.load(Relaxed),
            partitions_received: counters.received.partitions.load(Relaxed),
            forwarded_requests: counters.forwarded.load(Relaxed),
            retried_requests: counters.retried.load(Relaxed),
            open_transactions: self.node.transactions.open() as u64,
            committed_transactions: counters.committed.load(Relaxed),
            rolled_back_transactions: counters.rolled_back.load(Relaxed),
            deadlocks: counters.deadlocks.load(Relaxed),
            locked_keys,
            transaction_records,
            listeners: self.node.inboxes.len() as u64,
            dropped_listeners: counters.dropped_listeners.load(Relaxed),
            undelivered_event_bytes: self.node.board.bytes() as u64,
            evicted_entries: counters.evicted.load(Relaxed),
            damaged_partitions: counters.damaged.load(Relaxed),
            full_regions: (self.regions().iter())
                .filter(|region| Strain::of(region).is_some_and(Strain::refuses_values))
                .map(|region| region.name().to_owned())
                .collect(),
        }
    }
}
