//! The memory tier: a hash table for each keyspace.
//!
//! A table holds one partition of one cache, about a thousandth of it, which keeps the pause of a resize short.

use std::borrow::Cow;
use std::cell::Cell;
use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock, mpsc};

use foldhash::fast::RandomState;
use hashbrown::HashTable;
use hashbrown::hash_table::Entry as Slot;

use crate::region::Meter;
use crate::{EXPIRY_BATCH, Entry, Fault, Keyspace, Snapshot, Store, Timestamp, Usage, key_order};

/// What an entry with a deadline is charged for its place in the order of deadlines: 32 bytes, in nodes that are
/// little more than half full when deadlines arrive in order.
const DEADLINE_BYTES: u64 = 64;
/// Freeing more entries than this is left to another thread, since the caller holds a partition's lock.
const FREED_IN_PLACE: usize = 1000;

/// What a table keeps beside each entry: nothing, unless the region evicts.
pub(crate) trait Stamp: Send + 'static {
    fn new(meter: &Meter) -> Self;
    fn touch(&self, _meter: &Meter) {}
    fn last_use(&self) -> Option<u64> {
        None
    }
}

impl Stamp for () {
    fn new(_: &Meter) {}
}

/// Only puts advance the clock, so that reads on different cores share nothing that they write.
pub(crate) struct LastUse(Cell<u64>);

impl Stamp for LastUse {
    fn new(meter: &Meter) -> Self {
        Self(Cell::new(meter.clock.fetch_add(1, Relaxed)))
    }

    fn touch(&self, meter: &Meter) {
        self.0.set(meter.clock.load(Relaxed));
    }

    fn last_use(&self) -> Option<u64> {
        Some(self.0.get())
    }
}

pub(crate) struct MemoryStore<S: Stamp> {
    /// Sorted by keyspace.
    tables: Vec<Table<S>>,
    deadlines: Deadlines,
    usage: Usage,
    hasher: RandomState,
    meter: Arc<Meter>,
}

struct Table<S> {
    keyspace: Keyspace,
    entries: HashTable<(Entry, S)>,
    /// What its entries are charged.
    charged: u64,
}

impl<S> Table<S> {
    #[inline]
    fn usage(&self) -> Usage {
        Usage { entries: self.entries.len() as u64, bytes: self.charged + allocated(self.entries.allocation_size()) }
    }
}

#[derive(Default)]
struct Deadlines(BTreeMap<(Timestamp, Keyspace, usize), Entry>);

impl Deadlines {
    /// Returns what the entry is charged.
    #[inline]
    fn add(&mut self, keyspace: Keyspace, entry: &Entry) -> u64 {
        if let Some(deadline) = entry.deadline() {
            self.0.insert((deadline, keyspace, entry.address()), entry.clone());
        }
        charge(entry)
    }

    /// Returns what the entry was charged.
    #[inline]
    fn remove(&mut self, keyspace: Keyspace, entry: &Entry) -> u64 {
        if let Some(deadline) = entry.deadline() {
            self.0.remove(&(deadline, keyspace, entry.address()));
        }
        charge(entry)
    }

    fn due(&self, now: Timestamp) -> impl Iterator<Item = (Timestamp, Keyspace)> {
        self.0.keys().map(|&(deadline, keyspace, _)| (deadline, keyspace)).take_while(move |due| due.0 <= now)
    }
}

/// The memory that an entry takes, without its slot in a table.
#[inline]
pub(crate) fn charge(entry: &Entry) -> u64 {
    allocated(entry.bytes()) + entry.deadline().map_or(0, |_| DEADLINE_BYTES)
}

/// What the allocator sets aside for a request. mimalloc has four size classes for each power of two, at least 16 bytes
/// apart. Of a large block, only the pages that are touched take memory.
#[inline]
pub(crate) fn allocated(bytes: usize) -> u64 {
    let step = (1 << (bytes | 64).ilog2() >> 2).min(16 << 10);
    ((bytes + step - 1) & !(step - 1)) as u64
}

/// Drops something large on a thread that is started when it is first needed.
fn free_elsewhere(garbage: Box<dyn Send>) {
    static QUEUE: LazyLock<mpsc::Sender<Box<dyn Send>>> = LazyLock::new(|| {
        let (sender, receiver) = mpsc::channel();
        // If the thread cannot be started, sending fails and the sender does the freeing.
        let _ = std::thread::Builder::new().name("free".into()).spawn(move || receiver.into_iter().for_each(drop));
        sender
    });
    let _ = QUEUE.send(garbage);
}

impl<S: Stamp> MemoryStore<S> {
    pub fn new(meter: Arc<Meter>) -> Self {
        let hasher = RandomState::default();
        Self { tables: Vec::new(), deadlines: Deadlines::default(), usage: Usage::default(), hasher, meter }
    }

    #[inline]
    fn position(&self, keyspace: Keyspace) -> Result<usize, usize> {
        self.tables.binary_search_by_key(&keyspace, |table| table.keyspace)
    }

    #[inline]
    fn table(&self, keyspace: Keyspace) -> Option<&Table<S>> {
        self.position(keyspace).ok().map(|index| &self.tables[index])
    }

    #[inline]
    pub fn find(&self, keyspace: Keyspace, key: &[u8]) -> Option<&Entry> {
        let entries = &self.table(keyspace)?.entries;
        let (entry, stamp) = entries.find(self.hasher.hash_one(key), |(entry, _)| entry.key() == key)?;
        stamp.touch(&self.meter);
        Some(entry)
    }

    /// Books a change in what one table holds.
    #[inline]
    fn book(&mut self, before: Usage, after: Usage) {
        self.usage.entries = self.usage.entries + after.entries - before.entries;
        if after.bytes != before.bytes {
            self.usage.bytes = self.usage.bytes + after.bytes - before.bytes;
            self.meter.used.fetch_add(after.bytes.wrapping_sub(before.bytes), Relaxed);
        }
    }

    fn entries(&self, keyspace: Keyspace) -> Vec<Entry> {
        let share = |table: &Table<S>| table.entries.iter().map(|(entry, _)| entry.clone()).collect();
        self.table(keyspace).map(share).unwrap_or_default()
    }
}

impl<S: Stamp> Store for MemoryStore<S> {
    fn get(&self, keyspace: Keyspace, key: &[u8]) -> Result<Option<Cow<'_, Entry>>, Fault> {
        Ok(self.find(keyspace, key).map(Cow::Borrowed))
    }

    fn put(&mut self, keyspace: Keyspace, entry: Entry) {
        let index = self.position(keyspace).unwrap_or_else(|index| {
            // Most stores hold one keyspace, and a vector would begin with room for four.
            self.tables.reserve_exact(usize::from(self.tables.is_empty()));
            self.tables.insert(index, Table { keyspace, entries: HashTable::new(), charged: 0 });
            index
        });
        let table = &mut self.tables[index];
        let before = table.usage();
        let hash = |(entry, _): &(Entry, S)| self.hasher.hash_one(entry.key());
        let new = (entry, S::new(&self.meter));
        let slot = table.entries.entry(hash(&new), |(other, _)| other.key() == new.0.key(), hash);
        if let Slot::Occupied(old) = &slot {
            table.charged -= self.deadlines.remove(keyspace, &old.get().0);
        }
        table.charged += self.deadlines.add(keyspace, &new.0);
        slot.insert(new);
        let after = table.usage();
        self.book(before, after);
    }

    fn remove(&mut self, keyspace: Keyspace, key: &[u8]) {
        let Ok(index) = self.position(keyspace) else { return };
        let table = &mut self.tables[index];
        let before = table.usage();
        let Table { entries, charged, .. } = table;
        let Ok(slot) = entries.find_entry(self.hasher.hash_one(key), |(entry, _)| entry.key() == key) else { return };
        *charged -= self.deadlines.remove(keyspace, &slot.remove().0.0);
        if entries.len() * 8 < entries.num_buckets() {
            entries.shrink_to(entries.len() * 2, |(entry, _)| self.hasher.hash_one(entry.key()));
        }
        let after = table.usage();
        self.book(before, after);
    }

    fn clear(&mut self, keyspace: Keyspace) {
        let Ok(index) = self.position(keyspace) else { return };
        let table = self.tables.remove(index);
        self.book(table.usage(), Usage::default());
        self.deadlines.0.retain(|(_, of, _), _| *of != keyspace);
        if table.entries.len() > FREED_IN_PLACE {
            free_elsewhere(Box::new(table));
        }
    }

    fn expire(&mut self, now: Timestamp) {
        while let Some(first) = self.deadlines.0.first_entry().filter(|first| first.key().0 <= now) {
            let ((_, keyspace, _), entry) = first.remove_entry();
            self.remove(keyspace, entry.key());
        }
    }

    fn reset(&mut self) {
        let garbage = (std::mem::take(&mut self.tables), std::mem::take(&mut self.deadlines));
        if self.usage.entries > FREED_IN_PLACE as u64 {
            free_elsewhere(Box::new(garbage));
        }
        self.book(self.usage, Usage::default());
    }

    fn due_through(&self, now: Timestamp) -> Option<Timestamp> {
        self.deadlines.due(now).take(EXPIRY_BATCH).last().map(|(deadline, _)| deadline)
    }

    fn due(&self, keyspace: Keyspace, now: Timestamp) -> Result<Vec<Entry>, Fault> {
        let due = self.deadlines.0.iter().take_while(|((deadline, ..), _)| *deadline <= now);
        Ok(due.filter(|((_, of, _), _)| *of == keyspace).map(|(_, entry)| entry.clone()).collect())
    }

    fn count(&self, keyspace: Keyspace, now: Timestamp) -> Result<u64, Fault> {
        let expired = self.deadlines.due(now).filter(|(_, of)| *of == keyspace).count();
        Ok(self.table(keyspace).map_or(0, |table| table.entries.len() - expired) as u64)
    }

    fn snapshot(&self, keyspace: Keyspace) -> Snapshot {
        Box::new(self.entries(keyspace).into_iter().map(Ok))
    }

    fn sorted(&self, keyspace: Keyspace, after: Option<&[u8]>) -> Snapshot {
        let (mut entries, after) = (self.entries(keyspace), after.map(<[u8]>::to_vec));
        // The first reader sorts, so that the caller need not hold the partition's lock meanwhile.
        let sort = move || {
            entries.retain(|entry| after.as_ref().is_none_or(|after| key_order(entry.key(), after).is_gt()));
            entries.sort_unstable_by(|a, b| key_order(a.key(), b.key()));
            entries
        };
        Box::new(std::iter::once_with(sort).flatten().map(Ok))
    }

    fn sample(&self, random: u64) -> Option<(u64, Keyspace, Entry)> {
        // A table's chance follows its share of the entries.
        let mut rank = random.checked_rem(self.usage.entries)?;
        let table = self.tables.iter().find(|table| {
            let entries = table.entries.len() as u64;
            let is_here = rank < entries;
            rank = rank.saturating_sub(entries);
            is_here
        })?;
        // An odd stride visits every bucket. Unlike a stride of one, it does not favour the entry after a gap.
        let mixed = random.wrapping_mul(0x9E37_79B9_7F4A_7C15);
        let (start, stride, buckets) =
            ((mixed >> 32) as usize, (mixed >> 12) as usize | 1, table.entries.num_buckets());
        let bucket = |step: usize| table.entries.get_bucket(start.wrapping_add(step.wrapping_mul(stride)) % buckets);
        let (entry, stamp) = (0..buckets).find_map(bucket)?;
        Some((stamp.last_use()?, table.keyspace, entry.clone()))
    }

    fn keyspaces(&self) -> Vec<(Keyspace, Usage)> {
        self.tables.iter().map(|table| (table.keyspace, table.usage())).collect()
    }

    fn has_keyspace(&self, keyspace: Keyspace) -> bool {
        self.position(keyspace).is_ok()
    }

    fn usage_of(&self, keyspace: Keyspace) -> Usage {
        self.table(keyspace).map(Table::usage).unwrap_or_default()
    }

    fn usage(&self) -> Usage {
        self.usage
    }
}

impl<S: Stamp> Drop for MemoryStore<S> {
    fn drop(&mut self) {
        self.reset();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn allocations_are_charged_by_size_class() {
        let sizes = [0, 1, 16, 17, 65, 126, 129, 1025, 10_000, (1 << 20) + 1];
        assert_eq!(sizes.map(allocated), [0, 16, 16, 32, 80, 128, 160, 1280, 10_240, (1 << 20) + (16 << 10)]);
    }
}
