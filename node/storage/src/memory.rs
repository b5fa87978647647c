//! The memory tier: a hash table for each keyspace.
//!
//! A table holds one partition of one cache, about a thousandth of it, which keeps the pause of a resize short.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use hashbrown::HashTable;
use hashbrown::hash_table::Entry as Slot;

use crate::{Entry, Keyspace, Snapshot, Store, Timestamp, Usage};

/// What an entry is charged beyond its allocation: a table slot at the usual load, and the allocator's rounding.
const OVERHEAD_BYTES: u64 = 24;
/// What an entry with a deadline is charged for its place in the order of deadlines.
const DEADLINE_BYTES: u64 = 48;

#[derive(Default)]
pub struct MemoryStore {
    /// Sorted by keyspace.
    tables: Vec<Table>,
    ledger: Ledger,
    hasher: RandomState,
}

struct Table {
    keyspace: Keyspace,
    entries: HashTable<Entry>,
    bytes: u64,
}

/// What is tracked across all tables.
#[derive(Default)]
struct Ledger {
    usage: Usage,
    deadlines: BTreeMap<(Timestamp, Keyspace, usize), Entry>,
}

impl Ledger {
    /// Returns what the entry is charged.
    fn add(&mut self, keyspace: Keyspace, entry: &Entry) -> u64 {
        if let Some(deadline) = entry.deadline() {
            self.deadlines.insert((deadline, keyspace, entry.address()), entry.clone());
        }
        self.usage.entries += 1;
        self.usage.bytes += charge(entry);
        charge(entry)
    }

    /// Returns what the entry was charged.
    fn remove(&mut self, keyspace: Keyspace, entry: &Entry) -> u64 {
        if let Some(deadline) = entry.deadline() {
            self.deadlines.remove(&(deadline, keyspace, entry.address()));
        }
        self.usage.entries -= 1;
        self.usage.bytes -= charge(entry);
        charge(entry)
    }
}

fn charge(entry: &Entry) -> u64 {
    entry.bytes() as u64 + OVERHEAD_BYTES + entry.deadline().map_or(0, |_| DEADLINE_BYTES)
}

impl MemoryStore {
    fn position(&self, keyspace: Keyspace) -> Result<usize, usize> {
        self.tables.binary_search_by_key(&keyspace, |table| table.keyspace)
    }

    fn table(&self, keyspace: Keyspace) -> Option<&Table> {
        self.position(keyspace).ok().map(|index| &self.tables[index])
    }
}

impl Store for MemoryStore {
    fn get(&self, keyspace: Keyspace, key: &[u8]) -> Option<Cow<'_, Entry>> {
        self.table(keyspace)?.entries.find(self.hasher.hash_one(key), |entry| entry.key() == key).map(Cow::Borrowed)
    }

    fn put(&mut self, keyspace: Keyspace, entry: Entry) {
        let index = self.position(keyspace).unwrap_or_else(|index| {
            self.tables.insert(index, Table { keyspace, entries: HashTable::new(), bytes: 0 });
            index
        });
        let Table { entries, bytes, .. } = &mut self.tables[index];
        let hash = |entry: &Entry| self.hasher.hash_one(entry.key());
        let slot = entries.entry(hash(&entry), |other| other.key() == entry.key(), hash);
        if let Slot::Occupied(old) = &slot {
            *bytes -= self.ledger.remove(keyspace, old.get());
        }
        *bytes += self.ledger.add(keyspace, &entry);
        slot.insert(entry);
    }

    fn remove(&mut self, keyspace: Keyspace, key: &[u8]) {
        let Ok(index) = self.position(keyspace) else { return };
        let Table { entries, bytes, .. } = &mut self.tables[index];
        let Ok(slot) = entries.find_entry(self.hasher.hash_one(key), |entry| entry.key() == key) else { return };
        *bytes -= self.ledger.remove(keyspace, &slot.remove().0);
        if entries.len() * 8 < entries.capacity() {
            entries.shrink_to(entries.len() * 2, |entry| self.hasher.hash_one(entry.key()));
        }
    }

    fn clear(&mut self, keyspace: Keyspace) {
        let Ok(index) = self.position(keyspace) else { return };
        for entry in self.tables.remove(index).entries {
            self.ledger.remove(keyspace, &entry);
        }
    }

    fn next_deadline(&self) -> Option<Timestamp> {
        self.ledger.deadlines.keys().next().map(|(deadline, ..)| *deadline)
    }

    fn expire(&mut self, now: Timestamp) {
        while let Some(first) = self.ledger.deadlines.first_entry().filter(|first| first.key().0 <= now) {
            let ((_, keyspace, _), entry) = first.remove_entry();
            self.remove(keyspace, entry.key());
        }
    }

    fn count(&self, keyspace: Keyspace, now: Timestamp) -> u64 {
        let due = self.ledger.deadlines.keys().take_while(|(deadline, ..)| *deadline <= now);
        let expired = due.filter(|(_, of, _)| *of == keyspace).count();
        self.table(keyspace).map_or(0, |table| table.entries.len() - expired) as u64
    }

    fn snapshot(&self, keyspace: Keyspace) -> Snapshot {
        let entries: Vec<Entry> =
            self.table(keyspace).map(|table| table.entries.iter().cloned().collect()).unwrap_or_default();
        Box::new(entries.into_iter())
    }

    fn keyspaces(&self) -> Vec<(Keyspace, Usage)> {
        let usage = |table: &Table| Usage { entries: table.entries.len() as u64, bytes: table.bytes };
        self.tables.iter().map(|table| (table.keyspace, usage(table))).collect()
    }

    fn has_keyspace(&self, keyspace: Keyspace) -> bool {
        self.position(keyspace).is_ok()
    }

    fn usage(&self) -> Usage {
        self.ledger.usage
    }
}
