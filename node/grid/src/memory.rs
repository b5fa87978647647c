//! Whether this node and its peers have room for more entries.
//!
//! Use is measured at every tick rather than at every write, so a node can pass its limit by a tick's worth of writes.
//! The limit leaves room for that.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use arc_swap::ArcSwap;
use firesteel_metadata::NodeId;
use tracing::{info, warn};

pub(crate) struct Memory {
    pub limit: u64,
    used: AtomicU64,
    was_full: AtomicBool,
    full_peers: ArcSwap<Vec<NodeId>>,
}

impl Memory {
    pub fn new(limit: Option<u64>) -> Self {
        Self {
            limit: limit.unwrap_or(u64::MAX),
            used: AtomicU64::new(0),
            was_full: AtomicBool::new(false),
            full_peers: ArcSwap::default(),
        }
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.used.load(Relaxed) >= self.limit
    }

    pub fn measured(&self, bytes: u64) {
        self.used.store(bytes, Relaxed);
        let (limit, full) = (self.limit, bytes >= self.limit);
        match (self.was_full.swap(full, Relaxed), full) {
            (false, true) => {
                warn!(bytes, limit, "the memory for data is used up: values and new partitions are refused")
            }
            (true, false) => info!(bytes, limit, "there is memory for data again"),
            _ => {}
        }
    }

    /// Whether to take that much of a partition. It is counted at once, since many nodes can send at full speed.
    pub fn admit(&self, bytes: usize) -> bool {
        let admitted = bytes == 0 || !self.is_full();
        if admitted {
            self.used.fetch_add(bytes as u64, Relaxed);
        }
        admitted
    }

    pub fn is_peer_full(&self, peer: NodeId) -> bool {
        self.full_peers.load().contains(&peer)
    }

    pub fn hear(&self, peer: NodeId, full: bool) {
        if self.is_peer_full(peer) != full {
            self.full_peers.rcu(|peers| {
                peers.iter().copied().filter(|&other| other != peer).chain(full.then_some(peer)).collect::<Vec<_>>()
            });
        }
    }
}
