//! A [`Store`] whose entries lie on a disk.
//!
//! Every write first looks up what it replaces. That keeps counts exact, so that nothing has to be read to count
//! entries or to know where the garbage is. The cache or a filter answers most of these lookups.

use std::borrow::Cow;
use std::cell::Cell;
use std::ops::ControlFlow;
use std::sync::{Arc, Weak};

use super::Disk;
use super::engine::Engine;
use super::merge::{Merge, Source};
use super::record::{self, Bytes, Footprint, Space, SpaceId};
use super::slot::{Slot, State, Write, earlier};
use super::table::ReadError;
use crate::cache::Cache;
use crate::{EXPIRY_BATCH, Entry, Fault, Keyspace, LogPosition, Mark, SlotName, Snapshot, Store, Timestamp, Usage};

pub struct DiskStore {
    disk: Arc<Disk>,
    slot: Arc<Slot>,
    /// Holds only what is current: every write to the slot passes through it.
    cache: Option<Arc<Cache>>,
    /// The key of the last read, if it found nothing. A write of that key mostly follows.
    absent: Cell<Option<Bytes>>,
}

impl DiskStore {
    pub fn new(disk: &Arc<Disk>, name: SlotName, cache: Option<Arc<Cache>>) -> Self {
        Self { disk: disk.clone(), slot: disk.engine.slot(name), cache, absent: Cell::new(None) }
    }

    fn engine(&self) -> &Engine {
        &self.disk.engine
    }

    /// Ends a batch that needs no mark.
    pub fn seal_unmarked(&mut self) {
        self.end_batch(None);
    }

    fn end_batch(&self, mark: Option<Mark>) {
        let mut state = self.slot.state.lock();
        if let Some(change) = state.take_batch(mark) {
            self.engine().commit(&self.slot, &mut state, change);
        }
    }

    /// A read that fails for any reason condemns the slot, since a write may have hung on it.
    fn read<T>(&self, read: impl FnOnce(&mut State) -> Result<T, ReadError>) -> Result<T, Fault> {
        let mut state = self.slot.state.lock();
        if let Some(fault) = state.fault() {
            return Err(fault);
        }
        read(&mut state).map_err(|error| {
            self.engine().condemn(&self.slot, &mut state, &error);
            error.fault
        })
    }

    fn write(&self, write: impl FnOnce(&mut State) -> Result<(), ReadError>) {
        // The fault stays for the caller to find.
        let _ = self.read(write);
    }

    /// The caller's hold on the slot keeps a flush from taking a record out of the buffers meanwhile.
    fn value(&self, state: &State, key: &Bytes) -> Result<Option<Bytes>, ReadError> {
        match state.buffered(key) {
            Some(write) => Ok(write.value.clone()),
            None => self.engine().layout.load().get(key),
        }
    }

    /// Takes the entry with this key, if there is one, out of a space.
    fn displace(&self, state: &mut State, space: &mut Space, key: &Bytes, plain: &[u8]) -> Result<bool, ReadError> {
        if self.absent.take().as_ref() == Some(key) || space.entries == 0 {
            return Ok(false);
        }
        let old = match self.cache.as_ref().and_then(|cache| cache.peek(key, plain)) {
            Some(entry) => Some(Footprint::of_entry(key, &entry)),
            None => self.value(state, key)?.map(|value| Footprint::of_record(key, &value)),
        };
        Ok(old.map(|old| bury(state, space, key, old)).is_some())
    }

    fn forget(&self, key: &Bytes) {
        if let Some(cache) = &self.cache {
            cache.remove(key);
        }
    }

    /// Shows `visit` the live records of a space's deadlines up to `now`, in order, until it has had enough. Returns a
    /// time before which it has seen them all.
    fn walk_due(
        &self,
        state: &State,
        space: &Space,
        now: Timestamp,
        mut visit: impl FnMut(Timestamp, &Bytes, &Bytes) -> ControlFlow<()>,
    ) -> Result<Option<Timestamp>, ReadError> {
        let Some(from) = space.due_from.filter(|from| *from <= now) else { return Ok(space.due_from) };
        let span = space.id.deadlines_from(from);
        for record in Merge::new(state.buffered_in(&span).chain([self.engine().layout.load().scan(span.clone())])) {
            let (key, value) = record?;
            let deadline = record::deadline_of(&key);
            if deadline > now || value.is_some_and(|value| visit(deadline, &key, &value).is_break()) {
                return Ok(Some(deadline));
            }
        }
        Ok(None)
    }
}

/// Writes tombstones over an entry's records.
fn bury(state: &mut State, space: &mut Space, key: &Bytes, old: Footprint) {
    state.unsealed.lay(key.clone(), Write { value: None, hides: old.size });
    space.entries -= 1;
    space.bytes -= old.size;
    if let Some(deadline) = old.deadline {
        let key = record::deadline_key(key, deadline);
        let hides = record::size(&key, Some(&old.deadline_value()));
        state.unsealed.lay(key, Write { value: None, hides });
        space.bytes -= hides;
    }
}

/// Writes a record for a key that has no live one.
fn add(state: &mut State, space: &mut Space, key: Bytes, value: Bytes) {
    space.bytes += record::size(&key, Some(&value));
    state.unsealed.lay(key, Write { value: Some(value), hides: 0 });
}

impl Store for DiskStore {
    fn get(&self, keyspace: Keyspace, plain: &[u8]) -> Result<Option<Cow<'_, Entry>>, Fault> {
        self.read(|state| {
            let Some(space) = state.image().space(keyspace).filter(|space| space.entries > 0) else { return Ok(None) };
            let key = space.id.key(plain);
            if let Some(entry) = self.cache.as_ref().and_then(|cache| cache.get(&key, plain)) {
                return Ok(Some(Cow::Owned(entry)));
            }
            let Some(entry) = self.value(state, &key)?.map(|value| record::decode(&key, &value)) else {
                self.absent.set(Some(key));
                return Ok(None);
            };
            if let Some(cache) = &self.cache {
                cache.insert(&key, entry.clone());
            }
            Ok(Some(Cow::Owned(entry)))
        })
    }

    fn put(&mut self, keyspace: Keyspace, entry: Entry) {
        self.write(|state| {
            let new = || Space { id: self.engine().new_space(), entries: 0, bytes: 0, due_from: None };
            let mut space = state.image().space(keyspace).unwrap_or_else(new);
            let (key, value) = (space.id.key(entry.key()), record::encode(&entry));
            self.displace(state, &mut space, &key, entry.key())?;
            if let Some(deadline) = entry.deadline() {
                let size = Footprint::of_record(&key, &value).deadline_value();
                add(state, &mut space, record::deadline_key(&key, deadline), Bytes::join(&[&size]));
                space.due_from = earlier(space.due_from, Some(deadline));
            }
            if let Some(cache) = &self.cache {
                cache.insert(&key, entry);
            }
            add(state, &mut space, key, value);
            space.entries += 1;
            state.set(keyspace, Some(space));
            Ok(())
        });
    }

    fn remove(&mut self, keyspace: Keyspace, plain: &[u8]) {
        self.write(|state| {
            let Some(mut space) = state.image().space(keyspace) else { return Ok(()) };
            let key = space.id.key(plain);
            if self.displace(state, &mut space, &key, plain)? {
                self.forget(&key);
                state.set(keyspace, Some(space));
            }
            Ok(())
        });
    }

    fn clear(&mut self, keyspace: Keyspace) {
        self.write(|state| {
            if state.image().space(keyspace).is_some() {
                state.set(keyspace, None);
            }
            Ok(())
        });
    }

    fn expire(&mut self, now: Timestamp) {
        self.write(|state| {
            for (keyspace, mut space) in state.maybe_due(now) {
                let mut due = Vec::new();
                space.due_from = self.walk_due(state, &space, now, |_, key, value| {
                    due.push(Footprint::of_deadline(key, value));
                    ControlFlow::Continue(())
                })?;
                for (key, old) in due {
                    bury(state, &mut space, &key, old);
                    self.forget(&key);
                }
                state.set(keyspace, Some(space));
            }
            Ok(())
        });
    }

    fn seal(&mut self, mark: Mark) {
        self.end_batch(Some(mark));
    }

    fn reset(&mut self) {
        self.engine().reset(&self.slot);
    }

    fn salvage(&mut self) {
        self.engine().salvage(&self.slot);
    }

    fn mark(&self) -> Option<Mark> {
        self.slot.state.lock().image().mark
    }

    fn logged(&self) -> LogPosition {
        self.slot.state.lock().logged
    }

    fn fault(&self) -> Option<Fault> {
        self.slot.state.lock().fault()
    }

    fn due_through(&self, now: Timestamp) -> Option<Timestamp> {
        let earliest = self.read(|state| {
            let mut earliest = Vec::new();
            for (keyspace, space) in state.maybe_due(now) {
                let (start, through) = (earliest.len(), earliest.get(EXPIRY_BATCH - 1).copied().unwrap_or(now));
                let seen_until = self.walk_due(state, &space, through, |deadline, _, _| {
                    earliest.push(deadline);
                    if earliest.len() - start < EXPIRY_BATCH {
                        ControlFlow::Continue(())
                    } else {
                        ControlFlow::Break(())
                    }
                })?;
                state.raise_due_from(keyspace, space, earliest.get(start).copied().or(seen_until));
                earliest.sort();
                earliest.truncate(EXPIRY_BATCH);
            }
            Ok(earliest)
        });
        earliest.ok()?.pop()
    }

    fn due(&self, keyspace: Keyspace, now: Timestamp) -> Result<Vec<Entry>, Fault> {
        self.read(|state| {
            let Some(space) = state.image().space(keyspace) else { return Ok(Vec::new()) };
            let mut keys = Vec::new();
            self.walk_due(state, &space, now, |_, key, value| {
                keys.push(Footprint::of_deadline(key, value).0);
                ControlFlow::Continue(())
            })?;
            let entry = |key| self.value(state, key).map(|value| value.map(|value| record::decode(key, &value)));
            keys.iter().filter_map(|key| entry(key).transpose()).collect()
        })
    }

    fn count(&self, keyspace: Keyspace, now: Timestamp) -> Result<u64, Fault> {
        self.read(|state| {
            let Some(space) = state.image().space(keyspace) else { return Ok(0) };
            let mut alive = space.entries;
            self.walk_due(state, &space, now, |_, _, _| {
                alive -= 1;
                ControlFlow::Continue(())
            })?;
            Ok(alive)
        })
    }

    fn snapshot(&self, keyspace: Keyspace) -> Snapshot {
        self.sorted(keyspace, None)
    }

    fn sorted(&self, keyspace: Keyspace, after: Option<&[u8]>) -> Snapshot {
        let entries = self.read(|state| {
            let Some(space) = state.image().space(keyspace).filter(|space| space.entries > 0) else { return Ok(None) };
            let span = space.id.entries_after(after);
            let buffered: Vec<_> = Merge::new(state.buffered_in(&span)).collect();
            let layers = [Box::new(buffered.into_iter()) as Source, self.engine().layout.load().scan(span)];
            let owner = (Arc::downgrade(&self.disk.engine), Arc::downgrade(&self.slot), space.id);
            Ok(Some(Entries { records: Merge::new(layers), owner }))
        });
        match entries {
            Ok(entries) => Box::new(entries.into_iter().flatten()),
            Err(fault) => Box::new(std::iter::once(Err(fault))),
        }
    }

    fn keyspaces(&self) -> Vec<(Keyspace, Usage)> {
        let usage = |space: &Space| Usage { entries: space.entries, bytes: space.bytes };
        self.slot.state.lock().image().spaces.iter().map(|(keyspace, space)| (*keyspace, usage(space))).collect()
    }

    fn has_keyspace(&self, keyspace: Keyspace) -> bool {
        self.slot.state.lock().image().space(keyspace).is_some()
    }

    fn usage_of(&self, keyspace: Keyspace) -> Usage {
        let space = self.slot.state.lock().image().space(keyspace);
        space.map(|space| Usage { entries: space.entries, bytes: space.bytes }).unwrap_or_default()
    }

    fn usage(&self) -> Usage {
        self.slot.state.lock().usage()
    }
}

struct Entries {
    records: Merge<'static>,
    /// Whom to tell of damage.
    owner: (Weak<Engine>, Weak<Slot>, SpaceId),
}

impl Iterator for Entries {
    type Item = Result<Entry, Fault>;

    fn next(&mut self) -> Option<Self::Item> {
        self.records.find_map(|record| match record {
            Ok((key, value)) => value.map(|value| Ok(record::decode(&key, &value))),
            Err(error) => {
                if let (Some(engine), Some(slot)) = (self.owner.0.upgrade(), self.owner.1.upgrade()) {
                    engine.condemn_space(&slot, self.owner.2, &error);
                }
                Some(Err(error.fault))
            }
        })
    }
}
