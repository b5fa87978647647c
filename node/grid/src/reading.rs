//! Reading where the data is, for queries.
//!
//! A query names the partitions that it wants, and gets each exactly once: from this node's copy where that is known
//! to be current, and otherwise from whichever node leads it. So where a query runs decides only how fast it is.

use std::collections::BTreeMap;

use bytes::Bytes;
use firesteel_metadata::{ExpiryPolicy, NodeId, PartitionId};
use firesteel_replication::RequestId;
use firesteel_storage::{Entry, LogPosition, Snapshot, Timestamp};
use futures::future::join_all;
use futures::{StreamExt, TryStreamExt, stream};

use crate::barrier::Outgoing;
use crate::cache::BULK_CONCURRENCY;
use crate::change::Verdict;
use crate::node::Node;
use crate::partition::Partition;
use crate::table::LocalTable;
use crate::wire::{Reply, Request, Task};
use crate::{Action, Cache, Error, KeyOp, Moment, Obstacle, Outcome, PartitionSet, Scan};

/// A chunk ends with the entry that takes it past either.
const CHUNK_ENTRIES: usize = 2048;
const CHUNK_BYTES: usize = 512 << 10;
/// How long a read waits for the disk's log to hold what it has seen.
const SETTLE_TICKS: u32 = 150;

/// About how large a cache is.
#[derive(Clone, Copy, Debug)]
pub struct Estimate {
    pub entries: u64,
    /// The mean.
    pub entry_bytes: u64,
}

impl Cache {
    /// The partitions by their primaries. Those that have none go to this node.
    pub fn sites(&self, wanted: &PartitionSet) -> Vec<(NodeId, PartitionSet)> {
        let sites = self.open.table.sites.load();
        sites.iter().map(|(node, led)| (*node, *led & *wanted)).filter(|(_, share)| !share.is_empty()).collect()
    }

    /// The partitions of which this node is the primary.
    pub fn led_here(&self) -> PartitionSet {
        let view = self.node.view.load();
        let Some(table) = view.metadata.tables.get(&self.open.table.id) else { return PartitionSet::default() };
        table.assignments().filter(|(_, it)| it.primary == Some(self.node.id)).map(|(id, _)| id).collect()
    }

    /// Whether entries may lie on a disk, so that holding on to them all would defeat it.
    pub fn is_on_disk(&self) -> bool {
        self.open.table.is_on_disk()
    }

    pub fn region(&self) -> &std::sync::Arc<crate::Region> {
        &self.open.table.region
    }

    /// Going by this node's copies. None if it holds none.
    pub fn estimate(&self) -> Option<Estimate> {
        let (mut held, mut entries, mut bytes) = (0, 0, 0);
        for id in PartitionId::all() {
            let partition = self.open.table.lock(id);
            if partition.is_whole(&self.node) {
                let usage = partition.replica.content().store().usage_of(self.open.keyspace);
                (held, entries, bytes) = (held + 1, entries + usage.entries, bytes + usage.bytes);
            }
        }
        let all = (entries * PartitionId::all().len() as u64).checked_div(held)?;
        Some(Estimate { entries: all, entry_bytes: bytes.checked_div(entries).unwrap_or(0) })
    }

    /// Those of the partitions of which this node's copy holds every write that was acknowledged before the call, and
    /// will until it is [forgotten](crate::Follower::forget). It waits only if this node is a backup of some, whose
    /// primaries it asks. A backup may also hold writes that are still to be acknowledged.
    pub async fn vouch(&self, wanted: &PartitionSet) -> Result<PartitionSet, Error> {
        let (node, table) = (&*self.node, &self.open.table);
        self.open.check(node, false)?;
        let (now, mut followed) = (Moment::now().instant, BTreeMap::new());
        let mut vouched = table.steady.at(node, now) & *wanted;
        for id in (*wanted - vouched).iter() {
            let mut partition = table.lock(id);
            let primary = partition.replica.assignment().primary;
            match primary {
                Some(primary) if primary != node.id && partition.is_whole(node) => {
                    followed.entry(primary).or_insert_with(PartitionSet::default).insert(id);
                }
                _ if partition.vouch(node, now) => vouched.insert(id),
                _ => {}
            }
        }
        let ask = |(primary, partitions): (NodeId, PartitionSet)| async move {
            let task = Task::Vouch(Box::new(partitions));
            match node.call_node(primary, &Request { address: table.address(PartitionId::of_hash(0)), task }).await {
                Some(Reply::Vouched(confirmed)) => *confirmed & partitions,
                _ => PartitionSet::default(),
            }
        };
        if followed.is_empty() {
            return Ok(vouched);
        }
        Ok(Box::pin(join_all(followed.into_iter().map(ask))).await.into_iter().fold(vouched, |all, some| all | some))
    }

    /// Every entry of those partitions that is there throughout, once, whatever moves or fails meanwhile.
    pub fn read(&self, wanted: &PartitionSet) -> Reading {
        Reading { cache: self.clone(), wanted: *wanted, here: None, open: None, elsewhere: None }
    }

    /// As a get, but it does not extend the entry's life. The entry's key is canonical; its deadline may be left out.
    pub async fn read_key(&self, key: &[u8]) -> Result<Option<Entry>, Error> {
        fn get<B>(key: B) -> KeyOp<B> {
            KeyOp { key, action: Action::Get, expiry: Some(ExpiryPolicy::default()) }
        }
        let now = Moment::now();
        if let Some((key, id)) = self.open.affinity.locate_at(&self.node, key, now.instant)?
            && let Some(Outcome::Value(found)) = self.try_here(now, &key, id, &get(&*key), |it| it.map(Entry::clone))
        {
            return Ok(found);
        }
        Box::pin(async {
            let (id, op) = self.locate(get(Bytes::copy_from_slice(key))).await?;
            match self.call(id, Task::Key(self.open.keyspace, op)).await? {
                Reply::Verdict(Verdict::Key(Outcome::Value(found))) => Ok(found),
                _ => Err(self.open.table.address(id).wrong_reply()),
            }
        })
        .await
    }

    /// As [`Self::read_key`], side by side. Those that are found come in the order of the keys.
    pub async fn read_keys(&self, keys: &[impl AsRef<[u8]> + Sync]) -> Result<Vec<Entry>, Error> {
        let reads = stream::iter(0..keys.len()).map(|at| self.read_key(keys[at].as_ref()));
        let found: Vec<_> = reads.buffered(BULK_CONCURRENCY).boxed().try_collect().await?;
        Ok(found.into_iter().flatten().collect())
    }

    /// Returns once no crash can undo what this node's copies hold now. Whoever has read a [follower](crate::Follower)
    /// calls it before telling what it found.
    pub async fn settle(&self) -> Result<(), Error> {
        match self.open.table.disk().filter(|_| self.open.table.is_persistent()) {
            Some(disk) => self.await_log(disk.logged(), PartitionId::of_hash(0)).await,
            None => Ok(()),
        }
    }

    async fn await_log(&self, position: LogPosition, partition: PartitionId) -> Result<(), Error> {
        let node = &*self.node;
        let Some(barrier) = node.barrier.as_ref().filter(|barrier| !barrier.has_passed(position)) else {
            return Ok(());
        };
        let call = node.calls.open();
        let (passed, id) = (call.attempt(node.id, SETTLE_TICKS), RequestId { origin: node.id, number: call.number });
        barrier.send_after(node, position, Outgoing::Reply(id, Reply::Verdict(Verdict::Done)));
        if passed.await.is_ok() || barrier.has_passed(position) {
            return Ok(());
        }
        Err(Error::Unavailable { partition, obstacle: Obstacle::DiskBusy, in_doubt: false })
    }
}

/// The primary's side of [`Cache::vouch`].
pub(crate) fn vouch_for(node: &Node, table: &LocalTable, backup: NodeId, asked: &PartitionSet) -> PartitionSet {
    let now = Moment::now().instant;
    let is_current = |id: &PartitionId| {
        let mut partition = table.lock(*id);
        partition.demand_read_all(node, now).is_ok() && partition.replica.backups().any(|other| other == backup)
    };
    asked.iter().filter(is_current).collect()
}

impl Partition {
    fn is_whole(&self, node: &Node) -> bool {
        self.replica.assignment().in_sync.contains(&node.id) && self.is_sound()
    }
}

pub struct Reading {
    cache: Cache,
    /// The partitions that are not begun.
    wanted: PartitionSet,
    /// Those of them that this node is to read itself, once that is known.
    here: Option<PartitionSet>,
    open: Option<(PartitionId, Snapshot)>,
    elsewhere: Option<Scan>,
}

impl Reading {
    /// At least one entry, or None at the end. None has expired. An error is final. It may read the disk.
    pub async fn next(&mut self) -> Result<Option<Vec<Entry>>, Error> {
        if self.here.is_none() {
            self.here = Some(self.cache.vouch(&self.wanted).await?);
        }
        let (mut chunk, mut bytes, now) = (Vec::new(), 0, Moment::now().wall);
        while chunk.len() < CHUNK_ENTRIES && bytes < CHUNK_BYTES {
            if self.open.is_none() && !self.open_next().await? {
                break;
            }
            bytes += self.take(&mut chunk, CHUNK_BYTES - bytes, now)?;
        }
        // A cache that is destroyed is emptied, which must not pass for its end.
        self.cache.open.check(&self.cache.node, false)?;
        if chunk.is_empty() && !self.wanted.is_empty() {
            let scan = self.elsewhere.insert(Scan::of(self.cache.clone(), std::mem::take(&mut self.wanted)));
            scan.limit_bytes(CHUNK_BYTES * 16);
        }
        if let Some(scan) = self.elsewhere.as_mut().filter(|_| chunk.is_empty()) {
            chunk = scan.next_page(CHUNK_ENTRIES).await?.entries;
        }
        Ok(Some(chunk).filter(|chunk| !chunk.is_empty()))
    }

    /// Whether there was another partition to read here.
    async fn open_next(&mut self) -> Result<bool, Error> {
        let Cache { node, open } = &self.cache;
        let Some(here) = &mut self.here else { return Ok(false) };
        while let Some(id) = here.iter().next() {
            here.remove(id);
            let (snapshot, logged) = {
                let partition = open.table.lock(id);
                let store = partition.replica.content().store();
                if !partition.is_whole(node) {
                    continue;
                }
                (store.has_keyspace(open.keyspace).then(|| store.snapshot(open.keyspace)), store.logged())
            };
            self.wanted.remove(id);
            if open.table.is_persistent() {
                self.cache.await_log(logged, id).await?;
            }
            if let Some(snapshot) = snapshot {
                self.open = Some((id, snapshot));
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Returns the bytes that it added.
    fn take(&mut self, chunk: &mut Vec<Entry>, room: usize, now: Timestamp) -> Result<usize, Error> {
        let mut bytes = 0;
        while let Some((partition, rest)) = self.open.as_mut().filter(|_| chunk.len() < CHUNK_ENTRIES && bytes < room) {
            match rest.next() {
                Some(Ok(entry)) if entry.is_expired(now) => {}
                Some(Ok(entry)) => {
                    bytes += entry.bytes();
                    chunk.push(entry);
                }
                Some(Err(fault)) => {
                    return Err(Error::Unavailable { partition: *partition, obstacle: fault.into(), in_doubt: false });
                }
                None => self.open = None,
            }
        }
        Ok(bytes)
    }
}
