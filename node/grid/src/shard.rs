//! What is replicated: one copy of one partition, for all the caches of its table.

use std::borrow::Cow;
use std::sync::Arc;

use firesteel_metadata::{Epoch, PartitionId, Position};
use firesteel_replication::{Content, Mark, Payload, Seq};
use firesteel_storage::{Entry, Fault, Keyspace, Region, SlotName, Store, Timestamp};

use crate::change::{Batch, Change, Edit, Hearers, Verdict};
use crate::checkpoints::Checkpoints;
use crate::feed::{Board, Feed};
use crate::follow::FollowedStore;
use crate::keyspaces::Keyspaces;
use crate::operation::Effect;
use crate::refill::{Comparison, Piece, Receipt, Source};
use crate::tx::Locks;

pub(crate) struct Shard {
    store: FollowedStore,
    persistent: bool,
    pub checkpoints: Checkpoints,
    pub locks: Locks,
    pub feed: Feed,
    comparison: Option<Box<Comparison>>,
    /// Whether the piece that was loaded last changed nothing, so that the mark from before still holds.
    unchanged: bool,
}

impl Shard {
    pub fn open(region: &Arc<Region>, slot: SlotName, keyspaces: Arc<Keyspaces>, board: Arc<Board>) -> Self {
        let partition = PartitionId::new(slot.partition.into()).expect("a slot is named after its partition");
        Self {
            store: FollowedStore::new(region.open(slot), partition, keyspaces),
            persistent: region.is_persistent(),
            checkpoints: Checkpoints::default(),
            locks: Locks::default(),
            feed: Feed::new(board),
            comparison: None,
            unchanged: false,
        }
    }

    #[inline]
    pub fn store(&self) -> &dyn Store {
        &*self.store
    }

    #[inline]
    pub fn is_persistent(&self) -> bool {
        self.persistent
    }

    #[inline]
    pub fn get(&self, keyspace: Keyspace, key: &[u8], now: Timestamp) -> Result<Option<Cow<'_, Entry>>, Fault> {
        Ok(self.store.get(keyspace, key)?.filter(|entry| !entry.is_expired(now)))
    }

    /// The entry as it will be once the uncommitted changes, given newest first, are applied.
    pub fn get_latest<'a>(
        &self,
        uncommitted: impl Iterator<Item = &'a Change>,
        keyspace: Keyspace,
        key: &[u8],
        mut now: Timestamp,
    ) -> Result<Option<Entry>, Fault> {
        for change in uncommitted {
            if let Some(left) = change.leaves(keyspace, key) {
                return Ok(left.filter(|entry| !entry.is_expired(now)).cloned());
            }
            if let Change::Expire(then) | Change::ExpireAloud(then, _) = change {
                now = now.max(*then);
            }
        }
        Ok(self.get(keyspace, key, now)?.map(Cow::into_owned))
    }

    /// Listeners are not told.
    #[inline]
    pub fn perform(&mut self, keyspace: Keyspace, key: &[u8], effect: Effect) {
        match effect {
            Effect::Nothing => {}
            Effect::Put(entry) | Effect::Touch(entry) => self.put(keyspace, entry),
            Effect::Remove | Effect::Drop => self.store.remove(keyspace, key),
        }
    }

    pub fn edit(&mut self, Batch { at, edits }: &Batch, hearers: &Hearers) {
        for (keyspace, edit) in edits {
            if let (Edit::Put(_) | Edit::Remove(_), Ok(place)) =
                (edit, hearers.binary_search_by_key(keyspace, |it| it.0))
            {
                self.feed.record_write(&*self.store, hearers[place], edit, *at);
            }
            match edit {
                // Locks do not keep an entry from expiring, or from being evicted or cleared.
                Edit::Touch(entry) if !matches!(self.store.get(*keyspace, entry.key()), Ok(Some(_))) => {}
                Edit::Put(entry) | Edit::Touch(entry) => self.put(*keyspace, entry.clone()),
                Edit::Remove(key) | Edit::Drop(key) => self.store.remove(*keyspace, key),
            }
        }
    }

    #[inline]
    fn put(&mut self, keyspace: Keyspace, entry: Entry) {
        if self.store.has_keyspace(keyspace) || self.store.keyspaces.may_exist(keyspace) {
            self.store.put(keyspace, entry);
        }
    }

    pub fn drop_destroyed_caches(&mut self) {
        for (keyspace, _) in self.store.keyspaces() {
            if !self.store.keyspaces.may_exist(keyspace) {
                self.store.clear(keyspace);
                self.store.mark().into_iter().for_each(|mark| self.store.seal(mark));
            }
        }
    }

    /// Whether it holds entries, or is a whole copy.
    pub fn holds_anything(&self) -> bool {
        self.store.usage().entries > 0 || self.mark().is_some_and(|mark| mark.position.is_some())
    }

    /// Makes what is left of a damaged copy readable again, as one that is not whole. The copy must have no role.
    pub fn salvage(&mut self) {
        self.store.salvage();
    }

    /// Deletes a copy. A blank store would pass for a partition that was never written to, so a mark stays.
    pub fn discard(&mut self, born: Epoch) {
        self.clear();
        self.store.seal(firesteel_storage::Mark { born: born.0, position: None });
    }

    fn try_load(&mut self, piece: Piece) -> Result<Receipt, Fault> {
        self.unchanged = match &piece {
            Piece::Afresh(_) => false,
            Piece::Events(_) => true,
            Piece::Compare(_) | Piece::Entries { .. } => piece.bytes() == 0,
        };
        let (entries, stale) = match piece {
            Piece::Compare(mark) if self.mark() == Some(mark) => return Ok(Receipt::Same),
            Piece::Compare(_) => return self.comparison.insert(Box::new(Comparison::new(&*self.store))).next_window(),
            Piece::Afresh(entries) => {
                self.clear();
                (entries, None)
            }
            Piece::Entries { entries, stale } => (entries, stale),
            Piece::Events(events) => {
                self.feed.load(events);
                (Vec::new(), None)
            }
        };
        entries.into_iter().for_each(|(keyspace, entry)| self.put(keyspace, entry));
        if let (Some(comparison), Some(stale)) = (&mut self.comparison, stale) {
            if comparison.end_window(&mut self.store, &stale)? {
                return comparison.next_window();
            }
            self.comparison = None;
        }
        self.store.fault().map_or(Ok(Receipt::GoOn), Err)
    }
}

impl Content for Shard {
    type Change = Change;
    type Answer = Verdict;
    type Snapshot = Source;
    type Piece = Piece;
    type Receipt = Receipt;

    fn apply(&mut self, change: &Change) {
        match change {
            Change::Nothing => {}
            Change::Put(keyspace, entry) => self.put(*keyspace, entry.clone()),
            Change::Remove(keyspace, key) => self.store.remove(*keyspace, key),
            Change::Edit(batch, hearers) => self.edit(batch, hearers),
            Change::Tx(change, hearers) => change.apply(self, hearers),
            Change::Clear(keyspace) => self.store.clear(*keyspace),
            Change::Expire(now) => self.store.expire(*now),
            Change::ExpireAloud(now, hearers) => {
                self.feed.record_expiry(&*self.store, hearers, *now);
                self.store.expire(*now);
            }
            Change::Checkpoint(id) => self.checkpoints.take(*id, &*self.store),
            Change::Evict(keys) => keys.iter().for_each(|(keyspace, key)| self.store.remove(*keyspace, key)),
        }
    }

    #[inline]
    fn seal(&mut self, Mark { born, position }: Mark) {
        if let Some(position) = position {
            self.feed.seal(born, position.seq);
        }
        if self.persistent && (position.is_some() || !self.unchanged) {
            let position = position.map(|Position { term, seq }| (term.0, seq.0));
            self.store.seal(firesteel_storage::Mark { born: born.0, position });
        }
    }

    fn mark(&self) -> Option<Mark> {
        let mark = self.store.mark()?;
        let position = mark.position.map(|(term, seq)| Position { term: Epoch(term), seq: Seq(seq) });
        Some(Mark { born: Epoch(mark.born), position })
    }

    #[inline]
    fn is_damaged(&self) -> bool {
        self.store.fault().is_some()
    }

    fn set_aside(&mut self) {
        (self.checkpoints, self.comparison) = Default::default();
        self.locks.abdicate();
        self.feed.clear();
        if !self.persistent {
            self.store.reset();
        }
    }

    fn clear(&mut self) {
        self.set_aside();
        self.store.reset();
    }

    fn snapshot(&self) -> Source {
        Source::new(&*self.store, self.mark(), self.feed.snapshot())
    }

    // A fault stays on its store, where housekeeping finds and reports it.
    fn cut(source: &mut Source, receipt: Receipt) -> Option<(Piece, bool)> {
        source.cut(receipt).ok()
    }

    fn load(&mut self, piece: Piece) -> Option<Receipt> {
        self.try_load(piece).ok()
    }
}

#[cfg(test)]
mod tests;
