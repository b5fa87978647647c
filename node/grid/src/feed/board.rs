//! What every node knows of the cluster's listeners, and the account of the events that it keeps for them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};

use arc_swap::{ArcSwap, Guard};
use firesteel_metadata::{ListenerId, Metadata, PartitionId, Subscription, TableId};
use firesteel_storage::Keyspace;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{Cursor, Progress};
use crate::Obstacle;
use crate::change::Hearers;
use crate::keyspaces::keyspace_of;
use crate::operation::Effect;

pub(crate) struct Board {
    /// Whether there is any listener, for writes to read before anything else.
    any: AtomicBool,
    audience: ArcSwap<Audience>,
    bytes: AtomicUsize,
    limit: usize,
}

#[derive(Default)]
pub(super) struct Audience {
    pub by_id: BTreeMap<ListenerId, Arc<Line>>,
    /// The oldest first.
    pub by_keyspace: BTreeMap<Keyspace, Vec<Arc<Line>>>,
}

/// This node's way to one listener.
pub(super) struct Line {
    pub id: ListenerId,
    pub subscription: Subscription,
    pub keyspace: Keyspace,
    pub table: TableId,
    heard: Mutex<BTreeMap<PartitionId, Cursor>>,
    /// The partitions that may have something to send.
    pub pending: Mutex<BTreeSet<PartitionId>>,
    pub woken: Notify,
}

impl Line {
    pub fn heard(&self, partition: PartitionId) -> Cursor {
        self.heard.lock().get(&partition).copied().unwrap_or_default()
    }

    pub fn hear(&self, cursors: impl IntoIterator<Item = (PartitionId, Cursor)>) {
        let mut heard = self.heard.lock();
        for (partition, cursor) in cursors {
            let known = heard.entry(partition).or_default();
            *known = cursor.max(*known);
        }
    }

    pub fn announce(&self, partition: PartitionId) {
        if self.pending.lock().insert(partition) {
            self.woken.notify_one();
        }
    }
}

impl Board {
    pub fn new(limit: usize) -> Self {
        Self { any: AtomicBool::new(false), audience: ArcSwap::default(), bytes: AtomicUsize::new(0), limit }
    }

    pub fn follow(&self, metadata: &Metadata) {
        let (old, mut new) = (self.audience.load(), Audience::default());
        for (&id, &subscription) in metadata.listeners.iter() {
            let Some(cache) = metadata.caches.get(&subscription.cache.id) else { continue };
            let line = old.by_id.get(&id).cloned().unwrap_or_else(|| {
                let (heard, pending, woken) = Default::default();
                Arc::new(Line {
                    id,
                    subscription,
                    keyspace: keyspace_of(cache),
                    table: cache.table,
                    heard,
                    pending,
                    woken,
                })
            });
            new.by_keyspace.entry(line.keyspace).or_default().push(line.clone());
            new.by_id.insert(id, line);
        }
        let any = !new.by_id.is_empty();
        self.audience.store(Arc::new(new));
        self.any.store(any, SeqCst);
    }

    pub fn hear(&self, progress: &[Progress]) {
        let audience = self.audience();
        for Progress { listener, cursors } in progress {
            audience.by_id.get(listener).inspect(|line| line.hear(cursors.iter().copied()));
        }
    }

    pub(super) fn audience(&self) -> Guard<Arc<Audience>> {
        self.audience.load()
    }

    /// Those of the caches that have listeners, in order.
    #[inline]
    pub fn hearers<K: IntoIterator<Item = Keyspace>>(&self, keyspaces: impl FnOnce() -> K) -> Hearers {
        if !self.any.load(SeqCst) {
            return Hearers::default();
        }
        let audience = self.audience();
        let newest = |keyspace| Some((keyspace, audience.by_keyspace.get(&keyspace)?.last()?.id));
        keyspaces().into_iter().filter_map(newest).collect::<BTreeMap<_, _>>().into_iter().collect()
    }

    /// Of all the caches that share the table.
    pub fn hearers_in(&self, table: TableId) -> Hearers {
        let newest =
            |lines: &Vec<Arc<Line>>| lines.last().filter(|it| it.table == table).map(|it| (it.keyspace, it.id));
        self.audience().by_keyspace.values().filter_map(newest).collect()
    }

    #[inline]
    pub fn is_watched(&self, keyspace: Keyspace) -> bool {
        self.any.load(SeqCst) && self.audience().by_keyspace.contains_key(&keyspace)
    }

    /// Fails if the effect would give an event for which there is no room.
    #[inline]
    pub fn check_room(&self, keyspace: Keyspace, effect: &Effect) -> Result<(), Obstacle> {
        let is_refused =
            self.is_watched(keyspace) && matches!(effect, Effect::Put(_) | Effect::Remove) && self.is_full();
        if is_refused { Err(Obstacle::Undelivered) } else { Ok(()) }
    }

    pub fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    pub fn is_full(&self) -> bool {
        self.bytes() > self.limit
    }

    pub(super) fn charge(&self, bytes: usize) {
        self.bytes.fetch_add(bytes, Relaxed);
    }

    pub(super) fn refund(&self, bytes: usize) {
        self.bytes.fetch_sub(bytes, Relaxed);
    }
}
