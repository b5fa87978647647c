//! What is replicated: one copy of one partition, for all the caches of its table.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::iter::Peekable;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use arc_swap::ArcSwap;
use firesteel_metadata::{CacheDescriptor, Metadata, NodeId};
use firesteel_replication::{Content, Payload};
use firesteel_storage::{Entry, Keyspace, MemoryStore, Snapshot, Store, Timestamp};
use foldhash::HashSet;
use serde::{Deserialize, Serialize};

use crate::Outcome;
use crate::operation::Effect;

/// A piece of a snapshot ends with the entry that takes it past this. Requests to that peer queue behind it.
const PIECE_BYTES: usize = 256 << 10;
/// How many digests wait to be fetched. More `verify` runs than this at one partition at once make one try again.
const MAX_CHECKPOINTS: usize = 4;
/// Freeing more entries than this is left to another thread.
const FREED_IN_PLACE: u64 = 1000;

/// One step in a partition's history. It is part of the peer protocol.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Change {
    /// A write whose condition failed. It is ordered like any other, since its answer depends on those before it.
    Nothing,
    Put(Keyspace, Entry),
    Remove(Keyspace, #[serde(with = "serde_bytes")] Vec<u8>),
    Clear(Keyspace),
    /// Removes the entries that are due at this time, by the primary's clock.
    Expire(Timestamp),
    /// Each copy takes a digest of itself here, so that copies can be compared while writes go on.
    Checkpoint(u64),
}

impl Change {
    pub fn new(keyspace: Keyspace, key: &[u8], effect: Effect) -> Self {
        match effect {
            Effect::Nothing => Self::Nothing,
            Effect::Put(entry) => Self::Put(keyspace, entry),
            Effect::Remove => Self::Remove(keyspace, key.to_vec()),
        }
    }
}

impl Payload for Change {
    fn bytes(&self) -> usize {
        match self {
            Self::Put(_, entry) => entry.bytes(),
            Self::Remove(_, key) => key.len(),
            Self::Nothing | Self::Clear(_) | Self::Expire(_) | Self::Checkpoint(_) => 0,
        }
    }
}

/// The answer to a write. It is part of the peer protocol.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Verdict {
    Done,
    Key(Outcome<Entry>),
    /// That copy has no room for the value.
    OutOfMemory(NodeId),
}

impl Payload for Verdict {
    fn bytes(&self) -> usize {
        if let Self::Key(Outcome::Value(Some(entry))) = self { entry.bytes() } else { 0 }
    }
}

/// Entries of a snapshot. It is part of the peer protocol.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Piece(Vec<(Keyspace, Entry)>);

impl Payload for Piece {
    fn bytes(&self) -> usize {
        self.0.iter().map(|(_, entry)| entry.bytes()).sum()
    }
}

/// What one copy holds of one cache, whatever the order of its entries.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Digest {
    pub entries: u64,
    pub hash: u64,
}

pub(crate) type Digests = Vec<(Keyspace, Digest)>;

pub(crate) fn keyspace_of(cache: &CacheDescriptor) -> Keyspace {
    Keyspace(cache.uid.created)
}

/// Which keyspaces belong to caches that exist. A primary's writes can reach a copy before it hears of their cache,
/// and after it hears that the cache was destroyed.
#[derive(Default)]
pub(crate) struct Keyspaces {
    known: ArcSwap<(u64, HashSet<Keyspace>)>,
    /// Some shard holds a keyspace that is newer than `known`.
    holds_unknown: AtomicBool,
}

impl Keyspaces {
    /// Returns whether shards may now hold keyspaces of destroyed caches.
    pub fn update(&self, metadata: &Metadata) -> bool {
        let new = Arc::new((metadata.version, metadata.caches.values().map(|cache| keyspace_of(cache)).collect()));
        let old = self.known.swap(Arc::clone(&new));
        self.holds_unknown.swap(false, Ordering::SeqCst) || !old.1.is_subset(&new.1)
    }

    pub fn exists(&self, keyspace: Keyspace) -> bool {
        self.known.load().1.contains(&keyspace)
    }

    fn may_exist(&self, keyspace: Keyspace) -> bool {
        let known = self.known.load();
        let unknown = keyspace.0 > known.0;
        if unknown {
            self.holds_unknown.store(true, Ordering::SeqCst);
        }
        unknown || known.1.contains(&keyspace)
    }
}

pub(crate) struct Shard {
    store: Box<dyn Store>,
    keyspaces: Arc<Keyspaces>,
    checkpoints: VecDeque<(u64, Digests)>,
}

impl Shard {
    pub fn new(keyspaces: Arc<Keyspaces>) -> Self {
        Self { store: Box::new(MemoryStore::default()), keyspaces, checkpoints: VecDeque::new() }
    }

    #[inline]
    pub fn store(&self) -> &dyn Store {
        &*self.store
    }

    #[inline]
    pub fn get(&self, keyspace: Keyspace, key: &[u8], now: Timestamp) -> Option<Cow<'_, Entry>> {
        self.store.get(keyspace, key).filter(|entry| !entry.is_expired(now))
    }

    /// The entry as it will be once the uncommitted changes, given newest first, are applied.
    pub fn get_latest<'a>(
        &self,
        uncommitted: impl Iterator<Item = &'a Change>,
        keyspace: Keyspace,
        key: &[u8],
        mut now: Timestamp,
    ) -> Option<Entry> {
        for change in uncommitted {
            match change {
                Change::Put(of, entry) if *of == keyspace && entry.key() == key => {
                    return (!entry.is_expired(now)).then(|| entry.clone());
                }
                Change::Remove(of, removed) if *of == keyspace && removed == key => return None,
                Change::Clear(of) if *of == keyspace => return None,
                Change::Expire(then) => now = now.max(*then),
                _ => {}
            }
        }
        self.get(keyspace, key, now).map(Cow::into_owned)
    }

    #[inline]
    pub fn perform(&mut self, keyspace: Keyspace, key: &[u8], effect: Effect) {
        match effect {
            Effect::Nothing => {}
            Effect::Put(entry) => self.put(keyspace, entry),
            Effect::Remove => self.store.remove(keyspace, key),
        }
    }

    #[inline]
    fn put(&mut self, keyspace: Keyspace, entry: Entry) {
        if self.store.has_keyspace(keyspace) || self.keyspaces.may_exist(keyspace) {
            self.store.put(keyspace, entry);
        }
    }

    pub fn drop_destroyed_caches(&mut self) {
        for (keyspace, _) in self.store.keyspaces() {
            if !self.keyspaces.may_exist(keyspace) {
                self.store.clear(keyspace);
            }
        }
    }

    pub fn take_checkpoint(&mut self, id: u64) -> Option<Digests> {
        let index = self.checkpoints.iter().position(|(other, _)| *other == id)?;
        let (_, digests) = self.checkpoints.remove(index)?;
        self.checkpoints.shrink_to_fit();
        Some(digests)
    }

    fn digest(&self, keyspace: Keyspace) -> Digest {
        self.store.snapshot(keyspace).fold(Digest::default(), |sum, entry| Digest {
            entries: sum.entries + 1,
            hash: sum.hash.wrapping_add(entry.fingerprint()),
        })
    }
}

impl Content for Shard {
    type Change = Change;
    type Answer = Verdict;
    type Snapshot = Vec<(Keyspace, Peekable<Snapshot>)>;
    type Piece = Piece;

    fn apply(&mut self, change: &Change) {
        match change {
            Change::Nothing => {}
            Change::Put(keyspace, entry) => self.put(*keyspace, entry.clone()),
            Change::Remove(keyspace, key) => self.store.remove(*keyspace, key),
            Change::Clear(keyspace) => self.store.clear(*keyspace),
            Change::Expire(now) => self.store.expire(*now),
            Change::Checkpoint(id) => {
                let digests = self.store.keyspaces().into_iter().map(|(keyspace, _)| (keyspace, self.digest(keyspace)));
                let checkpoint = (*id, digests.collect());
                self.checkpoints.truncate(MAX_CHECKPOINTS - 1);
                self.checkpoints.push_front(checkpoint);
            }
        }
    }

    fn clear(&mut self) {
        let old = std::mem::replace(self, Self::new(self.keyspaces.clone()));
        if old.store.usage().entries > FREED_IN_PLACE {
            crate::housekeeping::free_elsewhere(old);
        }
    }

    fn snapshot(&self) -> Self::Snapshot {
        let filled = self.store.keyspaces().into_iter().filter(|(_, usage)| usage.entries > 0);
        filled.map(|(keyspace, _)| (keyspace, self.store.snapshot(keyspace).peekable())).collect()
    }

    fn cut(snapshot: &mut Self::Snapshot) -> (Piece, bool) {
        let (mut entries, mut bytes) = (Vec::new(), 0);
        while let Some((keyspace, rest)) = snapshot.last_mut() {
            while let Some(entry) = rest.next_if(|_| bytes < PIECE_BYTES) {
                bytes += entry.bytes();
                entries.push((*keyspace, entry));
            }
            if rest.peek().is_some() {
                break;
            }
            snapshot.pop();
        }
        (Piece(entries), !snapshot.is_empty())
    }

    fn load(&mut self, piece: Piece) {
        piece.0.into_iter().for_each(|(keyspace, entry)| self.put(keyspace, entry));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CACHE: Keyspace = Keyspace(5);

    fn put(key: u8, value: &[u8], deadline: Option<u64>) -> Change {
        Change::Put(CACHE, Entry::new(&[key], value, deadline.map(Timestamp)))
    }

    fn shard_with(changes: &[Change]) -> Shard {
        let mut shard = Shard::new(Arc::default());
        changes.iter().for_each(|change| shard.apply(change));
        shard
    }

    #[test]
    fn the_latest_entry_is_the_one_that_committing_would_leave() {
        let changes = [
            put(1, b"a", None),
            put(1, b"b", Some(50)),
            Change::Remove(Keyspace(6), vec![1]),
            Change::Expire(Timestamp(50)),
            put(1, b"c", None),
            Change::Remove(CACHE, vec![1]),
            put(1, b"d", None),
            Change::Clear(CACHE),
        ];
        for end in 0..=changes.len() {
            let expected = shard_with(&changes[..end]).get(CACHE, &[1], Timestamp(10)).map(Cow::into_owned);
            for committed in 0..=end {
                let uncommitted = changes[committed..end].iter().rev();
                assert_eq!(
                    shard_with(&changes[..committed]).get_latest(uncommitted, CACHE, &[1], Timestamp(10)),
                    expected
                );
            }
        }
    }

    #[test]
    fn a_copy_loaded_in_pieces_has_the_same_digest_and_one_that_differs_has_not() {
        let original = shard_with(&(0..100).map(|key| put(key, &[key; 10_000], Some(77))).collect::<Vec<_>>());
        let (mut copy, mut snapshot, mut pieces) = (shard_with(&[]), original.snapshot(), 0);
        loop {
            let (piece, more) = Shard::cut(&mut snapshot);
            copy.load(piece);
            pieces += 1;
            if !more {
                break;
            }
        }
        assert_eq!((pieces, copy.digest(CACHE)), (4, original.digest(CACHE)));
        copy.apply(&put(3, &[3; 10_000], Some(78)));
        assert_ne!(copy.digest(CACHE), original.digest(CACHE));
    }

    #[test]
    fn a_cache_that_came_and_went_unseen_leaves_nothing_behind() {
        let mut shard = shard_with(&[put(1, b"early", None)]);
        assert_eq!(shard.store().usage().entries, 1);
        assert!(shard.keyspaces.update(&Metadata { version: 6, ..Metadata::default() }));
        shard.drop_destroyed_caches();
        shard.apply(&put(2, b"late", None));
        assert_eq!(shard.store().usage().entries, 0);
    }
}
