//! A store that fills its region's memory first and puts what does not fit on a disk.
//!
//! Each key is in one tier or the other. An entry moves only when it is written: to memory if there is room by then.

use std::borrow::Cow;
use std::sync::Arc;

use crate::disk::DiskStore;
use crate::memory::{MemoryStore, charge};
use crate::{Entry, Fault, Keyspace, Region, Snapshot, Store, Timestamp, Usage, key_order};

pub struct SwapStore {
    region: Arc<Region>,
    memory: MemoryStore<()>,
    disk: DiskStore,
}

impl SwapStore {
    pub fn new(region: Arc<Region>, memory: MemoryStore<()>, disk: DiskStore) -> Self {
        Self { region, memory, disk }
    }

    fn on_disk(&mut self, write: impl FnOnce(&mut DiskStore)) {
        write(&mut self.disk);
        self.disk.seal_unmarked();
    }
}

fn sum(a: Usage, b: Usage) -> Usage {
    Usage { entries: a.entries + b.entries, bytes: a.bytes + b.bytes }
}

/// Ends a snapshot after its first error.
fn until_error(entries: impl Iterator<Item = Result<Entry, Fault>> + Send + 'static) -> Snapshot {
    Box::new(entries.scan(false, |has_failed, next| (!std::mem::replace(has_failed, next.is_err())).then_some(next)))
}

impl Store for SwapStore {
    fn get(&self, keyspace: Keyspace, key: &[u8]) -> Result<Option<Cow<'_, Entry>>, Fault> {
        match self.memory.find(keyspace, key) {
            // A damaged store has missed writes, so what it has in memory may be out of date.
            Some(entry) => self.disk.fault().map_or(Ok(Some(Cow::Borrowed(entry))), Err),
            None => self.disk.get(keyspace, key),
        }
    }

    fn put(&mut self, keyspace: Keyspace, entry: Entry) {
        let old = self.memory.find(keyspace, entry.key()).map(charge);
        let growth = charge(&entry).saturating_sub(old.unwrap_or(0));
        if growth == 0 || self.region.used() + growth <= self.region.limit() {
            if old.is_none() {
                self.on_disk(|disk| disk.remove(keyspace, entry.key()));
            }
            self.memory.put(keyspace, entry);
        } else {
            self.memory.remove(keyspace, entry.key());
            self.on_disk(|disk| disk.put(keyspace, entry));
        }
    }

    fn remove(&mut self, keyspace: Keyspace, key: &[u8]) {
        match self.memory.find(keyspace, key) {
            Some(_) => self.memory.remove(keyspace, key),
            None => self.on_disk(|disk| disk.remove(keyspace, key)),
        }
    }

    fn clear(&mut self, keyspace: Keyspace) {
        self.memory.clear(keyspace);
        self.on_disk(|disk| disk.clear(keyspace));
    }

    fn expire(&mut self, now: Timestamp) {
        self.memory.expire(now);
        self.on_disk(|disk| disk.expire(now));
    }

    fn reset(&mut self) {
        self.memory.reset();
        self.disk.reset();
    }

    fn fault(&self) -> Option<Fault> {
        self.disk.fault()
    }

    fn due_through(&self, now: Timestamp) -> Option<Timestamp> {
        self.memory.due_through(now).into_iter().chain(self.disk.due_through(now)).min()
    }

    fn due(&self, keyspace: Keyspace, now: Timestamp) -> Result<Vec<Entry>, Fault> {
        Ok([self.memory.due(keyspace, now)?, self.disk.due(keyspace, now)?].concat())
    }

    fn count(&self, keyspace: Keyspace, now: Timestamp) -> Result<u64, Fault> {
        Ok(self.memory.count(keyspace, now)? + self.disk.count(keyspace, now)?)
    }

    fn snapshot(&self, keyspace: Keyspace) -> Snapshot {
        match self.fault() {
            Some(_) => self.disk.snapshot(keyspace),
            // Those in memory come first, since the snapshot may be all that keeps them there.
            None => Box::new(self.memory.snapshot(keyspace).chain(self.disk.snapshot(keyspace))),
        }
    }

    fn sorted(&self, keyspace: Keyspace, after: Option<&[u8]>) -> Snapshot {
        let mut memory = self.memory.sorted(keyspace, after).peekable();
        let mut disk = self.disk.sorted(keyspace, after).peekable();
        until_error(std::iter::from_fn(move || match (memory.peek(), disk.peek()) {
            (Some(Ok(a)), Some(Ok(b))) if key_order(a.key(), b.key()).is_lt() => memory.next(),
            (_, Some(_)) => disk.next(),
            (_, None) => memory.next(),
        }))
    }

    fn keyspaces(&self) -> Vec<(Keyspace, Usage)> {
        let mut both = [self.memory.keyspaces(), self.disk.keyspaces()].concat();
        both.sort_by_key(|(keyspace, _)| *keyspace);
        let total = |same: &[(Keyspace, Usage)]| same.iter().map(|(_, usage)| *usage).fold(Usage::default(), sum);
        both.chunk_by(|a, b| a.0 == b.0).map(|same| (same[0].0, total(same))).collect()
    }

    fn has_keyspace(&self, keyspace: Keyspace) -> bool {
        self.memory.has_keyspace(keyspace) || self.disk.has_keyspace(keyspace)
    }

    fn usage_of(&self, keyspace: Keyspace) -> Usage {
        sum(self.memory.usage_of(keyspace), self.disk.usage_of(keyspace))
    }

    fn usage(&self) -> Usage {
        sum(self.memory.usage(), self.disk.usage())
    }
}

impl Drop for SwapStore {
    fn drop(&mut self) {
        self.disk.reset();
    }
}
