//! Making one copy of a partition equal to another.
//!
//! A copy in memory is simply sent. One on disk may have most of the entries already, so the primary begins by naming
//! its mark. If the other copy's is the same, that is all. Otherwise both walk their entries in the order of the keys:
//! the other copy lists the fingerprints of a window of its own, and the primary sends the entries that are not among
//! them, and says which of those listed it lacks. So a node gets what it missed however long it was away, no history
//! has to be kept for it, and a transfer that broke off is taken up where it stood.

use std::cmp::Ordering;
use std::collections::VecDeque;
use std::iter::Peekable;

use bytes::Bytes;
use firesteel_replication::{Mark, Payload};
use firesteel_storage::{Entry, Fault, Keyspace, Snapshot, Store, key_order};
use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use crate::feed::Recorded;
use crate::follow::FollowedStore;

/// A piece ends with the entry that takes it past this. Requests to that peer queue behind it.
pub(crate) const PIECE_BYTES: usize = 256 << 10;
/// A window ends with the entry that takes it past this. Each side reads that much under the partition's lock.
const WINDOW_BYTES: usize = 512 << 10;

/// It is part of the peer protocol.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Piece {
    /// The first piece, where the other copy is to drop whatever it has.
    Afresh(Vec<(Keyspace, Entry)>),
    /// The first piece, where it is to say what it has.
    Compare(Mark),
    Entries {
        entries: Vec<(Keyspace, Entry)>,
        /// At the end of a window: the places in it of the entries that the primary does not have.
        stale: Option<Vec<u32>>,
    },
    /// The last pieces, where listeners have yet to get some events.
    Events(Vec<(Keyspace, Recorded)>),
}

impl Piece {
    pub fn has_entries(&self) -> bool {
        matches!(self, Self::Afresh(entries) | Self::Entries { entries, .. } if !entries.is_empty())
    }
}

impl Payload for Piece {
    fn bytes(&self) -> usize {
        let sum = |entries: &[(Keyspace, Entry)]| entries.iter().map(|(_, entry)| entry.bytes()).sum::<usize>();
        match self {
            Self::Afresh(entries) => sum(entries),
            Self::Compare(_) => 0,
            Self::Events(events) => events.iter().map(|(_, event)| event.bytes()).sum(),
            Self::Entries { entries, stale } => sum(entries) + stale.as_deref().map_or(0, size_of_val),
        }
    }
}

/// It is part of the peer protocol.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) enum Receipt {
    #[default]
    GoOn,
    Same,
    Window {
        fingerprints: Vec<u64>,
        /// Its last key, or None if it reaches to the end.
        through: Option<(Keyspace, Bytes)>,
    },
}

impl Payload for Receipt {
    fn bytes(&self) -> usize {
        if let Self::Window { fingerprints, .. } = self { size_of_val(&fingerprints[..]) } else { 0 }
    }
}

/// All entries of a store as of one moment, keyspace by keyspace.
type Walk = Peekable<Box<dyn Iterator<Item = Result<(Keyspace, Entry), Fault>> + Send>>;

fn walk(store: &dyn Store, open: impl Fn(Keyspace) -> Snapshot) -> Walk {
    let parts: Vec<_> = store.keyspaces().into_iter().map(|(keyspace, _)| (keyspace, open(keyspace))).collect();
    let label = |(keyspace, part): (Keyspace, Snapshot)| part.map(move |entry| entry.map(|entry| (keyspace, entry)));
    (Box::new(parts.into_iter().flat_map(label)) as Box<dyn Iterator<Item = _> + Send>).peekable()
}

fn fingerprint((keyspace, entry): &(Keyspace, Entry)) -> u64 {
    entry.fingerprint().wrapping_add(keyspace.0.wrapping_mul(0x9e37_79b9_7f4a_7c15))
}

/// The primary's side.
pub(crate) struct Source {
    entries: Walk,
    opening: Option<Opening>,
    /// The place of each fingerprint in the window that no entry here has matched yet.
    unmatched: HashMap<u64, u32>,
    through: Option<(Keyspace, Bytes)>,
    has_sent_entries: bool,
    events: VecDeque<(Keyspace, Recorded)>,
}

enum Opening {
    Afresh,
    Compare(Mark),
}

impl Source {
    /// `mark` is the store's, if it has one.
    pub fn new(store: &dyn Store, mark: Option<Mark>, events: VecDeque<(Keyspace, Recorded)>) -> Self {
        let (entries, opening) = match mark.filter(|_| store.usage().entries > 0) {
            Some(mark) => (walk(store, |keyspace| store.sorted(keyspace, None)), Opening::Compare(mark)),
            None => (walk(store, |keyspace| store.snapshot(keyspace)), Opening::Afresh),
        };
        let (opening, unmatched) = (Some(opening), HashMap::default());
        Self { entries, opening, unmatched, through: None, has_sent_entries: false, events }
    }

    /// The next piece, and whether more are left.
    pub fn cut(&mut self, receipt: Receipt) -> Result<(Piece, bool), Fault> {
        if !self.has_sent_entries {
            let (piece, more) = self.cut_entries(receipt)?;
            self.has_sent_entries = !more;
            return Ok((piece, more || !self.events.is_empty()));
        }
        let (mut events, mut bytes) = (Vec::new(), 0);
        while let Some(next) = self.events.pop_front_if(|_| bytes < PIECE_BYTES) {
            bytes += next.1.bytes();
            events.push(next);
        }
        Ok((Piece::Events(events), !self.events.is_empty()))
    }

    fn cut_entries(&mut self, receipt: Receipt) -> Result<(Piece, bool), Fault> {
        let opening = self.opening.take();
        if let Some(Opening::Compare(mark)) = opening {
            return Ok((Piece::Compare(mark), true));
        }
        match receipt {
            Receipt::GoOn => {}
            Receipt::Same => {
                self.entries = (Box::new(std::iter::empty()) as Box<dyn Iterator<Item = _> + Send>).peekable()
            }
            Receipt::Window { fingerprints, through } => {
                (self.unmatched, self.through) = (fingerprints.into_iter().zip(0..).collect(), through);
            }
        }
        let (mut entries, mut bytes) = (Vec::new(), 0);
        while bytes < PIECE_BYTES && self.window_has_more() {
            let Some(next) = self.entries.next().transpose()? else { break };
            if self.unmatched.is_empty() || self.unmatched.remove(&fingerprint(&next)).is_none() {
                bytes += next.1.bytes();
                entries.push(next);
            }
        }
        let window_ends = !self.window_has_more();
        let more = !window_ends || self.through.is_some();
        if opening.is_some() {
            return Ok((Piece::Afresh(entries), more));
        }
        let stale = window_ends.then(|| self.unmatched.drain().map(|(_, place)| place).collect());
        Ok((Piece::Entries { entries, stale }, more))
    }

    fn window_has_more(&mut self) -> bool {
        match (self.entries.peek(), &self.through) {
            (Some(Ok((keyspace, entry))), Some((last_keyspace, last_key))) => {
                keyspace.cmp(last_keyspace).then_with(|| key_order(entry.key(), last_key)) != Ordering::Greater
            }
            (next, _) => next.is_some(),
        }
    }
}

/// The other copy's side of a comparison.
pub(crate) struct Comparison {
    /// What the copy held when the comparison began.
    entries: Walk,
    window: Vec<(Keyspace, Entry)>,
}

impl Comparison {
    pub fn new(store: &dyn Store) -> Self {
        Self { entries: walk(store, |keyspace| store.sorted(keyspace, None)), window: Vec::new() }
    }

    pub fn next_window(&mut self) -> Result<Receipt, Fault> {
        self.window.clear();
        let mut bytes = 0;
        while bytes < WINDOW_BYTES
            && let Some(next) = self.entries.next().transpose()?
        {
            bytes += next.1.bytes();
            self.window.push(next);
        }
        let last = self.window.last().filter(|_| self.entries.peek().is_some());
        let through = last.map(|(keyspace, entry)| (*keyspace, Bytes::copy_from_slice(entry.key())));
        Ok(Receipt::Window { fingerprints: self.window.iter().map(fingerprint).collect(), through })
    }

    /// Removes those entries of the window, unless the primary has sent others in their place. Returns whether another
    /// window follows.
    pub fn end_window(&mut self, store: &mut FollowedStore, stale: &[u32]) -> Result<bool, Fault> {
        for (keyspace, old) in stale.iter().filter_map(|&place| self.window.get(place as usize)) {
            if store.get(*keyspace, old.key())?.is_some_and(|now| *now == *old) {
                store.remove(*keyspace, old.key());
            }
        }
        Ok(self.entries.peek().is_some())
    }
}
