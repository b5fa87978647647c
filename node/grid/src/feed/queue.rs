//! The events that one copy of a partition keeps until every listener has them.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use firesteel_metadata::{Epoch, ListenerId, PartitionId};
use firesteel_replication::Seq;
use firesteel_replication::planted::{Bug, reached};
use firesteel_storage::{Keyspace, Store, Timestamp};
use tokio::time::Instant;

use super::board::{Board, Line};
use super::{Cursor, Event, EventKind, Recorded};
use crate::change::{Edit, Hearers};

pub(crate) struct Feed {
    board: Arc<Board>,
    /// Those of the change that is being applied, whose place is not known yet.
    unsealed: Vec<(Keyspace, ListenerId, Event)>,
    /// None is empty.
    queues: BTreeMap<Keyspace, VecDeque<Recorded>>,
    is_fresh: bool,
}

impl Feed {
    pub fn new(board: Arc<Board>) -> Self {
        Self { board, unsealed: Vec::new(), queues: BTreeMap::new(), is_fresh: false }
    }

    /// To be called before the store is given the edit. An entry that was due by `at` has expired first.
    pub fn record_write(
        &mut self,
        store: &dyn Store,
        (keyspace, newest): (Keyspace, ListenerId),
        edit: &Edit,
        at: Timestamp,
    ) {
        // A copy with a fault is given up, events and all.
        let Ok(old) = store.get(keyspace, edit.key()) else { return };
        let (mut old, new) = (old.map(|old| old.into_owned()), edit.entry().cloned());
        if let Some(expired) = old.take_if(|old| old.is_expired(at)) {
            self.unsealed.push((keyspace, newest, Event { kind: EventKind::Expired, old: Some(expired), new: None }));
        }
        let kind = match (&old, &new) {
            (None, None) => return,
            (None, Some(_)) => EventKind::Created,
            (Some(_), Some(_)) => EventKind::Updated,
            (Some(_), None) => EventKind::Removed,
        };
        self.unsealed.push((keyspace, newest, Event { kind, old, new }));
    }

    /// To be called before the store expires what is due.
    pub fn record_expiry(&mut self, store: &dyn Store, hearers: &Hearers, now: Timestamp) {
        for (keyspace, newest) in hearers.iter().filter(|(keyspace, _)| store.has_keyspace(*keyspace)) {
            let mut due = store.due(*keyspace, now).unwrap_or_default();
            // Every copy has to number them alike.
            due.sort_unstable_by(|a, b| a.key().cmp(b.key()));
            let event = |old| Event { kind: EventKind::Expired, old: Some(old), new: None };
            self.unsealed.extend(due.into_iter().map(|old| (*keyspace, *newest, event(old))));
        }
    }

    /// Gives the events of the change that was just applied their place.
    #[inline]
    pub fn seal(&mut self, born: Epoch, seq: Seq) {
        if self.unsealed.is_empty() {
            return;
        }
        let since = Instant::now();
        for (keyspace, newest, event) in std::mem::take(&mut self.unsealed) {
            let before = self.queues.get(&keyspace).and_then(VecDeque::back).map(|last| last.place);
            let index = before.filter(|it| (it.born, it.seq) == (born, seq)).map_or(0, |it| it.index + 1);
            self.push(keyspace, Recorded { place: Cursor { born, seq, index }, newest, event, since });
        }
        self.is_fresh = true;
    }

    fn push(&mut self, keyspace: Keyspace, mut recorded: Recorded) {
        self.board.charge(recorded.bytes());
        let queue = self.queues.entry(keyspace).or_default();
        // It must never fall, though the newest listener may have left.
        recorded.newest = queue.back().map_or(recorded.newest, |last| last.newest.max(recorded.newest));
        queue.push_back(recorded);
    }

    /// Whether events have come since this was last asked.
    #[inline]
    pub fn take_fresh(&mut self) -> bool {
        std::mem::take(&mut self.is_fresh)
    }

    /// Has the couriers come for what their listeners lack.
    pub fn announce(&self, partition: PartitionId) {
        let audience = self.board.audience();
        for line in self.queues.keys().filter_map(|keyspace| audience.by_keyspace.get(keyspace)).flatten() {
            if self.unheard(line, partition).next().is_some() {
                line.announce(partition);
            }
        }
    }

    /// The events that are for the listener, and that it is not known to have.
    pub(super) fn unheard(&self, line: &Line, partition: PartitionId) -> impl Iterator<Item = &Recorded> {
        let rest = self.queues.get(&line.keyspace).map(|queue| queue.range(first_unheard(queue, line, partition)..));
        rest.into_iter().flatten()
    }

    /// Lets go of what every listener has. `version` is that of metadata which the board has followed.
    #[inline]
    pub fn tend(&mut self, partition: PartitionId, version: u64, leads: bool) {
        if self.queues.is_empty() {
            return;
        }
        let audience = self.board.audience();
        self.queues.retain(|keyspace, queue| {
            let lines = audience.by_keyspace.get(keyspace).map_or(&[][..], Vec::as_slice);
            // The primary may know of a listener that this node has not heard of yet.
            let known = queue.partition_point(|it| it.newest.0 <= version);
            let done = lines.iter().map(|line| first_unheard(queue, line, partition)).fold(known, usize::min);
            self.board.refund(queue.drain(..done).map(|recorded| recorded.bytes()).sum());
            queue.shrink_to(queue.len() * 4);
            !queue.is_empty()
        });
        if leads {
            self.announce(partition);
        }
    }

    /// For a new copy.
    pub fn snapshot(&self) -> VecDeque<(Keyspace, Recorded)> {
        let queues = self.queues.iter().filter(|_| !Bug::LeaveEventsBehind.is_planted());
        queues.flat_map(|(keyspace, queue)| queue.iter().map(|recorded| (*keyspace, recorded.clone()))).collect()
    }

    pub fn load(&mut self, events: Vec<(Keyspace, Recorded)>) {
        reached("events moved");
        events.into_iter().for_each(|(keyspace, recorded)| self.push(keyspace, recorded));
    }

    pub fn clear(&mut self) {
        self.board.refund(std::mem::take(&mut self.queues).values().flatten().map(Recorded::bytes).sum());
    }
}

fn first_unheard(queue: &VecDeque<Recorded>, line: &Line, partition: PartitionId) -> usize {
    let heard = line.heard(partition);
    queue.partition_point(|recorded| recorded.place <= heard || recorded.newest < line.id)
}
