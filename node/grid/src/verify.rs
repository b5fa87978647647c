//! Comparing the copies of every partition while writes go on.
//!
//! A checkpoint is written to the partition like any change, so every copy takes its digest at the same point of the
//! history. The digests are then fetched from each copy.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering};

use firesteel_metadata::{Metadata, NodeId, PartitionId};
use futures::{StreamExt, stream};
use tokio::time::sleep;

use crate::checkpoints::{Digest, Digesting, Digests};
use crate::housekeeping::TICK;
use crate::keyspaces::keyspace_of;
use crate::node::Node;
use crate::wire::{Address, Reply, Request, Task};
use crate::{Error, Grid};

/// Partitions compared at once. A digest holds its partition's lock and a thread, so few.
const AT_ONCE: usize = 8;
/// A partition that moves between its checkpoint and the fetch of its digests is tried again.
const ATTEMPTS: usize = 10;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Verification {
    /// Over all partition tables.
    pub partitions_checked: u64,
    /// In one copy of each partition that was checked.
    pub entries: u64,
    pub mismatches: Vec<Mismatch>,
    /// Partitions that could not be compared.
    pub unavailable: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mismatch {
    pub cache: String,
    pub partition: PartitionId,
    /// Each copy's consistent id, number of entries and hash.
    pub copies: Vec<(String, u64, u64)>,
}

impl Grid {
    pub async fn verify(&self) -> Result<Verification, Error> {
        let node = &*self.node;
        node.cluster.catch_up().await?;
        let metadata = self.metadata();
        let addresses: Vec<Address> = metadata
            .tables
            .keys()
            .flat_map(|&table| PartitionId::all().map(move |partition| Address { table, partition }))
            .collect();
        let gave_up = &AtomicBool::new(false);
        let fetch = move |address| async move { (address, digests(node, address, gave_up).await) };
        let mut results = stream::iter(addresses).map(fetch).buffered(AT_ONCE);
        let mut verification = Verification::default();
        while let Some((address, copies)) = results.next().await {
            let metadata = self.metadata();
            match copies {
                Some(copies) => verification.compare(&metadata, address.partition, &copies),
                None => verification.unavailable += u64::from(metadata.tables.contains_key(&address.table)),
            }
            tokio::task::coop::consume_budget().await;
        }
        Ok(verification)
    }
}

/// Each in-sync copy's digests at one checkpoint. After one partition has used up a request's time, the rest are not
/// waited for: at that rate an answer would take half an hour.
async fn digests(node: &Node, address: Address, gave_up: &AtomicBool) -> Option<Vec<(NodeId, Digests)>> {
    let in_sync =
        || Some(node.view.load().metadata.tables.get(&address.table)?.assignment(address.partition).in_sync.clone());
    'attempts: for _ in 0..ATTEMPTS {
        if gave_up.load(Ordering::Relaxed) {
            return None;
        }
        in_sync()?;
        let id = rand::random();
        match node.call_primary(None, &Request { address, task: Task::Checkpoint(id) }).await {
            Ok(_) => {}
            Err(Error::Lost { .. } | Error::Damaged(_)) => return None,
            Err(_) => break,
        }
        let mut copies = Vec::new();
        for copy in in_sync()? {
            let Some(digests) = fetch(node, copy, &Request { address, task: Task::Digests(id) }).await else {
                sleep(TICK).await;
                continue 'attempts;
            };
            copies.push((copy, digests));
        }
        return Some(copies);
    }
    gave_up.fetch_or(in_sync().is_some(), Ordering::Relaxed);
    None
}

async fn fetch(node: &Node, copy: NodeId, request: &Request) -> Option<Digests> {
    loop {
        match node.call_node(copy, request).await? {
            Reply::Digests(Digesting::Done(digests)) => return Some(digests),
            Reply::Digests(Digesting::AskAgain) => tokio::task::yield_now().await,
            _ => return None,
        }
    }
}

impl Verification {
    fn compare(&mut self, metadata: &Metadata, partition: PartitionId, copies: &[(NodeId, Digests)]) {
        self.partitions_checked += 1;
        let keyspaces: BTreeSet<_> =
            copies.iter().flat_map(|(_, digests)| digests).map(|(keyspace, _)| *keyspace).collect();
        // Copies drop a destroyed cache each in its own time, so only caches that still exist are compared.
        for cache in metadata.caches.values().filter(|cache| keyspaces.contains(&keyspace_of(cache))) {
            let of = |digests: &Digests| {
                digests
                    .binary_search_by_key(&keyspace_of(cache), |(keyspace, _)| *keyspace)
                    .map_or(Digest::default(), |at| digests[at].1)
            };
            let first = of(&copies[0].1);
            self.entries += first.entries;
            if copies.iter().any(|(_, digests)| of(digests) != first) {
                let copies = copies
                    .iter()
                    .map(|(node, digests)| (metadata.name_of(*node), of(digests).entries, of(digests).hash));
                self.mismatches.push(Mismatch {
                    cache: cache.config.name.clone(),
                    partition,
                    copies: copies.collect(),
                });
            }
        }
    }
}
