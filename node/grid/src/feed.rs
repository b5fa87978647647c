//! Continuous queries: each change to a cache reaches its listeners once, and those to one key in order.
//!
//! A listener is entered in the metadata, and counts once every live node has seen that. From then on primaries
//! mark the changes to its cache, and every copy records events as it applies those (`queue`). Copies apply the same
//! changes to the same content, so they record the same events, and number them alike by their place in the history.
//!
//! The primary sends what is committed to the listener's node (`courier`), which passes over whatever is not beyond its
//! cursor for that partition (`listener`). That node tells all others how far it has come (`board`), and only then does a
//! copy let go of an event. So a promoted backup has all that the listener may lack, and so has a new copy, which is
//! given the events along with the entries.
//!
//! Events are kept in memory only, up to a limit for each node. Past it, writes to caches with listeners wait, and the
//! listener that lags is struck from the metadata (`supervise`). No event is dropped before that.

mod board;
mod courier;
mod listener;
mod queue;
mod supervise;

pub(crate) use board::Board;
use firesteel_metadata::{Epoch, ListenerId, PartitionId};
use firesteel_replication::Seq;
use firesteel_storage::Entry;
pub(crate) use listener::Inboxes;
pub use listener::Listener;
pub(crate) use queue::Feed;
use serde::{Deserialize, Serialize};
pub(crate) use supervise::supervise;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum EventKind {
    Created,
    Updated,
    Removed,
    Expired,
}

/// It is part of the peer protocol.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Event {
    pub kind: EventKind,
    /// None if the entry was created.
    pub old: Option<Entry>,
    /// None if it was removed, or expired.
    pub new: Option<Entry>,
}

impl Event {
    pub fn key(&self) -> &[u8] {
        self.new.as_ref().or(self.old.as_ref()).map_or(&[], Entry::key)
    }

    pub fn bytes(&self) -> usize {
        size_of::<Recorded>() + self.old.iter().chain(&self.new).map(Entry::bytes).sum::<usize>()
    }
}

/// Why a listener gets no further event.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Deafness {
    #[error("it did not keep up, and the events that waited for it took too much of a node's memory")]
    TooSlow,
    #[error("its node was cut off from the cluster")]
    CutOff,
    #[error("every copy of partition {0} was down, so some of its events may be lost")]
    Recovered(PartitionId),
}

/// An event's place among all of its partition, through restarts too. It is part of the peer protocol.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Cursor {
    born: Epoch,
    seq: Seq,
    /// Among the events of one change to one cache.
    index: u32,
}

/// It is part of the peer protocol.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Recorded {
    place: Cursor,
    /// The cache's newest listener at the time. The event is not for any later one.
    newest: ListenerId,
    event: Event,
    /// When this node got it.
    #[serde(skip, default = "tokio::time::Instant::now")]
    since: tokio::time::Instant,
}

impl Recorded {
    pub fn bytes(&self) -> usize {
        self.event.bytes()
    }
}

/// It is part of the peer protocol.
#[derive(Serialize, Deserialize)]
pub(crate) struct Delivery {
    /// What the listener's node knows it by.
    token: u64,
    /// A registration that was repeated may have been struck in between, and the events of the first must not count.
    listener: ListenerId,
    /// The last time that one of their partitions was brought back from a disk.
    version: u64,
    /// Those of one partition are in order, and leave out nothing after the listener's cursor.
    events: Vec<(PartitionId, Cursor, Event)>,
}

impl Delivery {
    pub fn bytes(&self) -> usize {
        self.events.iter().map(|(.., event)| event.bytes()).sum()
    }
}

/// The last events that a listener's node has taken. It is part of the peer protocol.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Progress {
    listener: ListenerId,
    cursors: Vec<(PartitionId, Cursor)>,
}
