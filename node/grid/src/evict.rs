//! Making room in a region that evicts.
//!
//! An eviction is a write like any other, so copies stay equal. The primary draws entries at random from the partitions
//! that have a copy on a crowded node, and removes the fifth that was used longest ago.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use firesteel_metadata::{NodeId, PartitionId, TableId};
use firesteel_storage::{Keyspace, Region, Usage};
use futures::future::join_all;
use parking_lot::Mutex;
use rand::Rng;
use rand::seq::IndexedRandom;
use tokio::sync::Notify;
use tokio::time::sleep;

use crate::condition::threshold;
use crate::housekeeping::TICK;
use crate::keyspaces::LEDGER;
use crate::node::Node;
use crate::wire::{Address, Reply, Request, Task};

/// Entries drawn for each that is evicted, and in one round.
const DRAWS_PER_VICTIM: usize = 5;
const DRAWS: RangeInclusive<u64> = 64..=4096;
/// A round frees this share of the region, or half of what this node holds past its threshold if that is more.
const ROUND_SHARE: u64 = 100;

#[derive(Default)]
pub(crate) struct Evictor {
    /// The nodes that have asked since the last round, by region.
    asked: Mutex<BTreeMap<String, BTreeSet<NodeId>>>,
    woken: Notify,
}

impl Evictor {
    pub fn ask(&self, crowded: NodeId, region: &str) {
        self.asked.lock().entry(region.into()).or_default().insert(crowded);
        self.woken.notify_one();
    }
}

pub(crate) async fn evict(node: Arc<Node>) {
    loop {
        node.evictor.woken.notified().await;
        let asked = std::mem::take(&mut *node.evictor.asked.lock());
        let mut refused = false;
        for region in &node.config.regions {
            let Some(crowded) = asked.get(region.name()) else { continue };
            // Room is made only when these commit, and choosing more before that would evict too much.
            let removals = choose(&node, region, crowded).into_iter().map(|(at, keys)| remove(&node, at, keys));
            let committed = join_all(removals).await;
            refused |= !committed.is_empty() && !committed.contains(&true);
        }
        if refused {
            sleep(TICK).await;
        }
    }
}

async fn remove(node: &Node, (table, partition): (TableId, PartitionId), keys: Vec<(Keyspace, Bytes)>) -> bool {
    let (count, address) = (keys.len() as u64, Address { table, partition });
    let reply = node.call_node(node.id, &Request { address, task: Task::Evict(keys) }).await;
    let committed = matches!(reply, Some(Reply::Verdict(_)));
    node.counters.evicted.fetch_add(if committed { count } else { 0 }, Relaxed);
    committed
}

type Victims = BTreeMap<(TableId, PartitionId), Vec<(Keyspace, Bytes)>>;

fn choose(node: &Node, region: &Arc<Region>, crowded: &BTreeSet<NodeId>) -> Victims {
    let (view, mut partitions, mut all) = (node.view.load(), Vec::new(), Usage::default());
    for (table, local) in view.metadata.tables.values().zip(view.tables.values()) {
        for (id, now) in table.assignments().filter(|_| Arc::ptr_eq(&local.region, region)) {
            if now.primary == Some(node.id) && now.in_sync.iter().any(|copy| crowded.contains(copy)) {
                let held = local.lock(id).replica.content().store().usage();
                partitions.extend((held.entries > 0).then_some((local, id)));
                all = Usage { entries: all.entries + held.entries, bytes: all.bytes + held.bytes };
            }
        }
    }
    let wanted_bytes = (region.limit() / ROUND_SHARE).max(region.used().saturating_sub(threshold(region)) / 2);
    let wanted_entries = wanted_bytes / (all.bytes / all.entries.max(1)).max(1);
    let draws = wanted_entries.saturating_mul(DRAWS_PER_VICTIM as u64).clamp(*DRAWS.start(), *DRAWS.end());
    // An evicted lock would have two holders, and an evicted counter would begin again.
    let internal = view.caches.values().filter(|cache| cache.descriptor.config.internal);
    let internal: BTreeSet<Keyspace> = internal.map(|cache| cache.keyspace).collect();
    let mut random = rand::rng();
    let draw = |_| {
        let &(table, id) = partitions.choose(&mut random)?;
        let (last_use, keyspace, entry) = table.lock(id).replica.content().store().sample(random.random())?;
        (keyspace != LEDGER && !internal.contains(&keyspace)).then_some((last_use, (table.id, id), keyspace, entry))
    };
    let mut drawn: Vec<_> = (0..draws).filter_map(draw).collect();
    drawn.sort_unstable_by(|a, b| (a.0, a.1, a.2, a.3.key()).cmp(&(b.0, b.1, b.2, b.3.key())));
    drawn.dedup();
    drawn.truncate(drawn.len().div_ceil(DRAWS_PER_VICTIM));

    let (mut victims, mut bytes) = (Victims::new(), 0);
    for (_, address, keyspace, entry) in drawn {
        victims.entry(address).or_default().push((keyspace, Bytes::copy_from_slice(entry.key())));
        bytes += entry.bytes() as u64;
        if bytes >= wanted_bytes {
            break;
        }
    }
    victims
}
