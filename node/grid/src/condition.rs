//! Whether this node and its peers have room for more entries.
//!
//! A backup has to take whatever its primary orders, so it is the primary that refuses, waits or evicts on its behalf.
//! Each node therefore tells all others of its condition, as soon as that changes.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use arc_swap::ArcSwap;
use firesteel_metadata::NodeId;
use firesteel_storage::{Backing, Pressure, Region};
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
use tokio::time::sleep;
use tracing::{info, warn};

use crate::node::Node;
use crate::wire::Frame;

/// The least time between two reports. While a region is crowded, each asks its primaries for one round of eviction.
const REPORT_GAP: Duration = Duration::from_millis(2);

/// A region that evicts begins to at nine tenths of its size, as in Ignite, so that writes seldom have to wait.
pub(crate) fn threshold(region: &Region) -> u64 {
    region.limit() - region.limit() / 10
}

/// How a region is short of room, from the mildest to the worst. It is part of the peer protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Strain {
    /// Entries are to be evicted. Writes go on.
    Crowded,
    /// Values wait for eviction.
    Overcrowded,
    /// Writes wait for the disk to catch up.
    DiskBusy,
    /// Values that need more memory are refused.
    MemoryFull,
    /// Values are refused.
    DiskFull,
    /// All writes are refused.
    DiskStuck,
}

impl Strain {
    #[inline]
    pub fn of(region: &Region) -> Option<Self> {
        let limit = region.limit();
        match region.backing() {
            Backing::Refuse => (region.used() >= limit).then_some(Self::MemoryFull),
            Backing::Evict => match region.used() {
                used if used >= limit => Some(Self::Overcrowded),
                used => (used >= threshold(region)).then_some(Self::Crowded),
            },
            Backing::Swap(disk) | Backing::Persistent(disk) => match disk.pressure() {
                Pressure::None => None,
                Pressure::Busy => Some(Self::DiskBusy),
                Pressure::Full => Some(Self::DiskFull),
                Pressure::Stuck => Some(Self::DiskStuck),
            },
        }
    }

    pub fn refuses_values(self) -> bool {
        self >= Self::MemoryFull
    }

    fn asks_for_eviction(self) -> bool {
        self <= Self::Overcrowded
    }
}

/// What a node says of itself. It is part of the peer protocol.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Condition {
    /// By region.
    pub strains: Vec<(String, Strain)>,
    /// It is about to end. A write that it got now would be left in doubt, so none should be sent.
    pub closing: bool,
}

impl Condition {
    fn strain(&self, region: &str) -> Option<Strain> {
        self.strains.iter().find(|(name, _)| name == region).map(|(_, strain)| *strain)
    }
}

#[derive(Default)]
pub(crate) struct Conditions {
    /// Only those that have something to say.
    peers: ArcSwap<Vec<(NodeId, Condition)>>,
    closing: AtomicBool,
    report_wanted: Notify,
}

impl Conditions {
    pub fn strain_on(&self, peer: NodeId, region: &str) -> Option<Strain> {
        self.peers.load().iter().find(|(id, _)| *id == peer)?.1.strain(region)
    }

    pub fn is_closing(&self, peer: NodeId) -> bool {
        self.peers.load().iter().any(|(id, condition)| *id == peer && condition.closing)
    }

    pub fn close(&self) {
        self.closing.store(true, Relaxed);
        self.report();
    }

    /// Has this node's condition sent to its peers, because it has changed or a report may have been lost.
    pub fn report(&self) {
        self.report_wanted.notify_one();
    }

    pub fn forget(&self, is_gone: impl Fn(NodeId) -> bool) {
        self.peers.rcu(|peers| peers.iter().filter(|(id, _)| !is_gone(*id)).cloned().collect::<Vec<_>>());
    }
}

impl Node {
    pub(crate) fn hear_condition(&self, peer: NodeId, condition: &Condition) {
        let news = (*condition != Condition::default()).then(|| (peer, condition.clone()));
        self.conditions
            .peers
            .rcu(|peers| peers.iter().filter(|(id, _)| *id != peer).cloned().chain(news.clone()).collect::<Vec<_>>());
        let crowded = condition.strains.iter().filter(|(_, strain)| strain.asks_for_eviction());
        crowded.for_each(|(region, _)| self.evictor.ask(peer, region));
    }
}

pub(crate) async fn report(node: Arc<Node>) {
    let mut last = Condition::default();
    loop {
        if !last.strains.iter().any(|(_, strain)| strain.asks_for_eviction()) {
            node.conditions.report_wanted.notified().await;
        }
        let strain = |region: &Arc<Region>| Some((region.name().to_owned(), Strain::of(region)?));
        let strains = node.config.regions.iter().filter_map(strain).collect();
        let condition = Condition { strains, closing: node.conditions.closing.load(Relaxed) };
        // A disk that has been closed is stuck too, which is no news.
        node.config.regions.iter().filter(|_| !condition.closing).for_each(|region| log(region, &last, &condition));
        node.hear_condition(node.id, &condition);
        node.broadcast(&Frame::Condition(condition.clone()));
        last = condition;
        sleep(REPORT_GAP).await;
    }
}

fn log(region: &Region, old: &Condition, new: &Condition) {
    let (limit, region) = (region.limit(), region.name());
    let [old, new] = [old, new].map(|condition| condition.strain(region).filter(|strain| strain.refuses_values()));
    match new {
        _ if old == new => {}
        Some(Strain::MemoryFull) => warn!(region, limit, "the region's memory is used up: values are refused"),
        Some(Strain::DiskFull) => warn!(region, "the region's disk is nearly full: values are refused"),
        Some(_) => warn!(region, "the region's disk cannot be written: all writes are refused"),
        None => info!(region, "the region has room again"),
    }
}
