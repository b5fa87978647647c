//! Scans: every entry that is there throughout is returned once, whatever moves or fails meanwhile.
//!
//! Most partitions fit one reply. A larger one is sent in the order of its keys, and the scan remembers the last key,
//! from which any primary can go on. Of one in memory the primary keeps the sorted remainder, so that it sorts once.

use std::collections::VecDeque;
use std::iter::Peekable;
use std::time::Duration;

use bytes::Bytes;
use firesteel_metadata::{NodeId, PartitionId};
use firesteel_storage::{Entry, Keyspace, Snapshot, Store, Timestamp};
use foldhash::HashMap;
use futures::future::try_join_all;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::table::LocalTable;
use crate::wire::{Reply, Task};
use crate::{Cache, Error, Obstacle, PartitionSet};

/// A reply ends with the entry that takes it past this.
const REPLY_BYTES: usize = 256 << 10;
/// A page ends with the entry that takes it past this, however many were asked for.
const PAGE_BYTES: usize = 16 << 20;
/// A scan asks more partitions at once while a round brings less than this, which bounds what an open cursor holds.
const ROUND_BYTES: usize = 512 << 10;
const MAX_PARTITIONS_AT_ONCE: usize = 32;
/// A remainder is dropped when it goes unused for this long, or there are this many. Its scan then sorts again.
const REMAINDER_LIFE: Duration = Duration::from_secs(30);
const MAX_REMAINDERS: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ScanScope {
    All,
    Partition(i32),
    /// The partitions of which this node is the primary when the scan begins.
    Local,
}

pub struct Page {
    pub entries: Vec<Entry>,
    /// Whether there is at least one more entry.
    pub more: bool,
}

pub struct Scan {
    cache: Cache,
    id: u64,
    /// The partitions that are not finished, each with the last key that it has given.
    ahead: VecDeque<(PartitionId, Option<Bytes>)>,
    at_once: usize,
    page_bytes: usize,
    fetched: VecDeque<Entry>,
}

impl Scan {
    pub(crate) fn new(cache: Cache, scope: ScanScope) -> Result<Self, Error> {
        let partitions = match scope {
            ScanScope::All => PartitionSet::all(),
            ScanScope::Local => cache.led_here(),
            ScanScope::Partition(number) => PartitionSet::of_numbers(&[number])?,
        };
        Ok(Self::of(cache, partitions))
    }

    pub(crate) fn of(cache: Cache, partitions: PartitionSet) -> Self {
        let (id, ahead) = (cache.node.calls.open().number, partitions.iter().map(|id| (id, None)).collect());
        Self { cache, id, ahead, at_once: 1, page_bytes: PAGE_BYTES, fetched: VecDeque::new() }
    }

    /// Makes pages end with the entry that takes them past this, and fetches no more than about as much at once.
    pub fn limit_bytes(&mut self, bytes: usize) {
        self.page_bytes = bytes.clamp(1, PAGE_BYTES);
    }

    /// The memory that it holds between pages.
    pub fn held_bytes(&self) -> usize {
        let keys = self.ahead.iter().filter_map(|(_, after)| after.as_ref()).map(Bytes::len);
        let entries = self.fetched.iter().map(Entry::bytes);
        self.ahead.capacity() * size_of::<(PartitionId, Option<Bytes>)>() + keys.chain(entries).sum::<usize>()
    }

    /// After an error the scan stands where it did, and may be asked again.
    pub async fn next_page(&mut self, max_entries: usize) -> Result<Page, Error> {
        self.cache.open.check(&self.cache.node, false)?;
        let (mut count, mut bytes) = (0, 0);
        loop {
            while count < max_entries.min(self.fetched.len()) && bytes < self.page_bytes {
                bytes += self.fetched[count].bytes();
                count += 1;
            }
            if count < self.fetched.len() || self.ahead.is_empty() {
                let entries = self.fetched.drain(..count).collect();
                return Ok(Page { entries, more: !self.fetched.is_empty() });
            }
            self.fetch().await?;
            tokio::task::coop::consume_budget().await;
        }
    }

    async fn fetch(&mut self) -> Result<(), Error> {
        let (cache, mut asks) = (&self.cache, Vec::new());
        for (partition, after) in
            self.ahead.iter().take(self.at_once.min(self.page_bytes.div_ceil(REPLY_BYTES))).cloned()
        {
            let task = Task::Scan { keyspace: cache.open.keyspace, scan: self.id, after };
            asks.push(async move {
                match cache.call(partition, task).await? {
                    Reply::Entries { entries, more } => Ok((partition, entries, more)),
                    _ => Err(cache.open.table.address(partition).wrong_reply()),
                }
            });
        }
        let (mut unfinished, mut bytes) = (Vec::new(), 0);
        for (partition, entries, more) in try_join_all(asks).await? {
            // Large values can make a round far more than a page. The rest is asked for again rather than held.
            if bytes >= self.page_bytes.max(ROUND_BYTES) {
                break;
            }
            self.ahead.pop_front();
            unfinished
                .extend(entries.last().filter(|_| more).map(|last| (partition, Bytes::copy_from_slice(last.key()))));
            bytes += entries.iter().map(Entry::bytes).sum::<usize>();
            self.fetched.extend(entries);
        }
        unfinished.into_iter().for_each(|(partition, last)| self.ahead.push_front((partition, Some(last))));
        self.at_once =
            if bytes < ROUND_BYTES { self.at_once * 2 } else { self.at_once / 2 }.clamp(1, MAX_PARTITIONS_AT_ONCE);
        Ok(())
    }
}

/// A scan's node, its number there, and the partition.
type ScanKey = (NodeId, u64, PartitionId);

/// The primary's side: what it has not yet sent of the large partitions that are being scanned.
#[derive(Default)]
pub(crate) struct Remainders(Mutex<HashMap<ScanKey, Remainder>>);

struct Remainder {
    last_sent: Entry,
    rest: Opened,
    used: Instant,
}

/// What a scan has still to get of a partition.
pub(crate) struct Opened {
    entries: Peekable<Snapshot>,
    /// A disk has its entries in order already, and what is kept of them would pin its write buffers.
    worth_keeping: bool,
}

impl Opened {
    pub fn new(table: &LocalTable, store: &dyn Store, keyspace: Keyspace, after: Option<&[u8]>) -> Self {
        let fits_one_reply = after.is_none() && !table.is_on_disk() && store.usage().bytes < REPLY_BYTES as u64;
        let entries = if fits_one_reply { store.snapshot(keyspace) } else { store.sorted(keyspace, after) };
        Self { entries: entries.peekable(), worth_keeping: !table.is_on_disk() }
    }
}

impl Remainders {
    pub fn next(
        &self,
        key: ScanKey,
        after: Option<&[u8]>,
        now: Timestamp,
        open: impl FnOnce() -> Result<Opened, Obstacle>,
    ) -> Result<Reply, Obstacle> {
        // If the last reply was lost, the remainder is ahead of the scan.
        let kept = self.0.lock().remove(&key).filter(|kept| Some(kept.last_sent.key()) == after);
        let mut rest = kept.map_or_else(open, |kept| Ok(kept.rest))?;
        let (mut entries, mut bytes) = (Vec::new(), 0);
        while let Some(entry) = rest.entries.next_if(|_| bytes < REPLY_BYTES).transpose()? {
            if !entry.is_expired(now) {
                bytes += entry.bytes();
                entries.push(entry);
            }
        }
        let more = rest.entries.peek().is_some();
        if let Some(last) = entries.last().filter(|_| more && rest.worth_keeping) {
            let mut remainders = self.0.lock();
            if remainders.len() < MAX_REMAINDERS {
                remainders.insert(key, Remainder { last_sent: last.clone(), rest, used: Instant::now() });
            }
        }
        Ok(Reply::Entries { entries, more })
    }

    pub fn drop_unused(&self) {
        self.0.lock().retain(|_, remainder| remainder.used.elapsed() < REMAINDER_LIFE);
    }
}

#[cfg(test)]
mod tests {
    use firesteel_storage::{Backing, Region, SlotName};

    use super::*;

    #[tokio::test]
    async fn a_large_partition_is_sent_whole_and_once_through_lost_replies_and_new_primaries() {
        let all: Vec<Entry> = (0..200u8).map(|key| Entry::new(&[key.wrapping_mul(37)], &[0; 20_000], None)).collect();
        let mut store = Region::new("test", u64::MAX, Backing::Refuse).open(SlotName { table: 1, partition: 0 });
        all.iter().for_each(|entry| store.put(Keyspace(1), entry.clone()));
        let (mut primary, mut seen, mut snapshots) = (Remainders::default(), Vec::<Entry>::new(), 0);
        for round in 0.. {
            if round == 5 {
                primary = Remainders::default();
            }
            let snapshot = || {
                snapshots += 1;
                Ok(Opened {
                    entries: store.sorted(Keyspace(1), seen.last().map(Entry::key)).peekable(),
                    worth_keeping: true,
                })
            };
            let key = (NodeId(1), 1, PartitionId::of_hash(0));
            let Ok(Reply::Entries { entries, more }) =
                primary.next(key, seen.last().map(Entry::key), Timestamp(0), snapshot)
            else {
                panic!("no entries");
            };
            if round != 2 {
                seen.extend(entries);
            }
            if !more {
                break;
            }
        }
        let mut sorted = all.clone();
        sorted.sort_by(|a, b| a.key().cmp(b.key()));
        assert!(seen == sorted);
        assert_eq!(snapshots, 3);
    }
}
