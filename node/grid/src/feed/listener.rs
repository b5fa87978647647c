//! A listener, on the node that its client is connected to.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use firesteel_metadata::{Command, Epoch, ListenerId, Metadata, NodeId, PartitionId, Subscription, Table};
use firesteel_replication::planted::reached;
use futures::future::try_join_all;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, timeout};

use super::{Cursor, Deafness, Delivery, Event, EventKind, Progress};
use crate::node::Node;
use crate::route::{FIRST_PAUSE, REQUEST_TIMEOUT};
use crate::wire::{Reply, Request, Task};
use crate::{Cache, Error, Obstacle};

/// A listener that has this much to take is delivered no more. The rest waits in the partitions, and counts there.
const INBOX_BYTES: usize = if cfg!(feature = "simulation") { 1 << 10 } else { 64 << 10 };
/// All inboxes together get this fraction of the memory for events, on top of it.
const INBOXES_DIVISOR: usize = 4;

/// This node's listeners, by token.
#[derive(Default)]
pub(crate) struct Inboxes {
    open: Mutex<BTreeMap<u64, Arc<Inbox>>>,
    /// One has been registered, or dropped.
    pub(super) changed: Notify,
    /// What they all hold.
    bytes: Arc<AtomicUsize>,
}

pub(super) struct Inbox {
    pub subscription: Subscription,
    with_expired: bool,
    state: Mutex<State>,
    total_bytes: Arc<AtomicUsize>,
    filled: Notify,
    end: watch::Sender<Option<Error>>,
}

#[derive(Default)]
struct State {
    id: Option<ListenerId>,
    events: VecDeque<Event>,
    bytes: usize,
    cursors: BTreeMap<PartitionId, Cursor>,
    /// Whose cursor the other nodes have not been told.
    moved: BTreeSet<PartitionId>,
    /// For each partition that has been served since the registration: when it had last been recovered then.
    served: BTreeMap<PartitionId, Epoch>,
    /// The table that was last compared with that.
    compared: Weak<Table>,
}

impl Inboxes {
    pub fn len(&self) -> usize {
        self.open.lock().len()
    }

    pub(super) fn all(&self) -> Vec<Arc<Inbox>> {
        self.open.lock().values().cloned().collect()
    }

    /// Whether the listener with this token still wants events.
    pub(super) fn wants(&self, token: u64) -> bool {
        self.open.lock().get(&token).is_some_and(|inbox| !inbox.has_ended())
    }

    pub(super) fn find(&self, token: u64) -> Option<Arc<Inbox>> {
        self.open.lock().get(&token).cloned()
    }
}

impl Node {
    pub(crate) fn take_in(&self, delivery: &Delivery) -> Reply {
        let Some(inbox) = self.inboxes.find(delivery.token) else { return Reply::Blocked(Obstacle::Undelivered) };
        // Nothing may follow a gap, and this node may hear of a recovery after the partition's new primary does.
        let metadata = &self.view.load().metadata;
        if metadata.version < delivery.version || inbox.has_missed_some(metadata, delivery) {
            return Reply::Blocked(Obstacle::NotPrimary);
        }
        inbox.take_in(delivery, self.inboxes.bytes.load(Relaxed) > self.config.event_bytes / INBOXES_DIVISOR)
    }
}

impl Inbox {
    pub fn id(&self) -> Option<ListenerId> {
        self.state.lock().id
    }

    pub fn has_ended(&self) -> bool {
        self.end.borrow().is_some()
    }

    /// Returns whether it had not ended before.
    pub fn end(&self, why: Error) -> bool {
        self.end.send_if_modified(|end| end.is_none() && end.replace(why).is_none())
    }

    /// A partition that has been brought back from a disk since it was last served. Its events were in memory.
    pub fn recovered_partition(&self, metadata: &Metadata) -> Option<PartitionId> {
        let cache = metadata.caches.get(&self.subscription.cache.id).filter(|it| it.uid == self.subscription.cache)?;
        let (table, mut state) = (&metadata.tables[&cache.table], self.state.lock());
        if !table.shape.persistent
            || std::mem::replace(&mut state.compared, Arc::downgrade(table)).as_ptr() == Arc::as_ptr(table)
        {
            return None;
        }
        let mut served = table.assignments().filter(|(_, now)| now.primary.is_some());
        served.find(|(id, now)| *state.served.entry(*id).or_insert(now.recovered) != now.recovered).map(|(id, _)| id)
    }

    fn has_missed_some(&self, metadata: &Metadata, delivery: &Delivery) -> bool {
        let cache = metadata.caches.get(&self.subscription.cache.id).filter(|it| it.uid == self.subscription.cache);
        let (Some(table), state) = (cache.map(|cache| metadata.table_of(cache)), self.state.lock()) else {
            return false;
        };
        let has = |id: PartitionId| state.served.get(&id).is_some_and(|&then| then != table.assignment(id).recovered);
        table.shape.persistent && delivery.events.iter().any(|(id, ..)| has(*id))
    }

    /// What to tell the other nodes: every cursor, or those that have moved.
    pub fn progress(&self, whole: bool) -> Option<Progress> {
        let state = &mut *self.state.lock();
        let (listener, moved) = (state.id?, std::mem::take(&mut state.moved));
        let cursors: Vec<_> = match whole {
            true => state.cursors.iter().map(|(partition, cursor)| (*partition, *cursor)).collect(),
            false => moved.into_iter().map(|partition| (partition, state.cursors[&partition])).collect(),
        };
        (!cursors.is_empty()).then_some(Progress { listener, cursors })
    }

    /// Where memory is short, an inbox holds one event at a time.
    fn take_in(&self, delivery: &Delivery, is_short: bool) -> Reply {
        let state = &mut *self.state.lock();
        let is_full = state.bytes >= if is_short { 1 } else { INBOX_BYTES };
        if is_full || state.id != Some(delivery.listener) || self.has_ended() {
            return Reply::Blocked(Obstacle::Undelivered);
        }
        let (before, taken) =
            (state.bytes, if is_short { delivery.events.len().min(1) } else { delivery.events.len() });
        for (partition, place, event) in &delivery.events[..taken] {
            let cursor = state.cursors.entry(*partition).or_default();
            if *place <= *cursor {
                reached("repeated event passed over");
            } else if self.with_expired || event.kind != EventKind::Expired {
                state.bytes += event.bytes();
                state.events.push_back(event.clone());
            }
            *cursor = (*cursor).max(*place);
            state.moved.insert(*partition);
        }
        self.total_bytes.fetch_add(state.bytes - before, Relaxed);
        self.filled.notify_one();
        Reply::Delivered(taken as u32)
    }
}

impl Drop for Inbox {
    fn drop(&mut self) {
        self.total_bytes.fetch_sub(self.state.get_mut().bytes, Relaxed);
    }
}

/// Dropping it ends the subscription.
pub struct Listener {
    node: Arc<Node>,
    inbox: Arc<Inbox>,
}

impl Cache {
    /// Returns once no write that begins later can be missed. Some that were under way may be told of too.
    pub async fn listen(&self, with_expired: bool) -> Result<Listener, Error> {
        let node = &self.node;
        self.open.check(node, false)?;
        let subscription =
            Subscription { node: node.id, token: node.calls.open().number, cache: self.open.descriptor.uid };
        let (state, filled, end) = Default::default();
        let inbox =
            Arc::new(Inbox { subscription, with_expired, state, total_bytes: node.inboxes.bytes.clone(), filled, end });
        node.inboxes.open.lock().insert(subscription.token, inbox.clone());
        let listener = Listener { node: node.clone(), inbox };

        node.cluster.propose(Command::Listen(subscription)).await?;
        self.open.check(node, false)?;
        let metadata = node.view.load().metadata.clone();
        let id = metadata.listener_of(&subscription).ok_or(Error::ListenerEnded(Deafness::CutOff))?;
        listener.inbox.recovered_partition(&metadata);
        listener.inbox.state.lock().id = Some(id);
        node.inboxes.changed.notify_one();
        // A node that becomes live later has seen this before it is given a partition.
        try_join_all(metadata.live_members().map(|member| await_seen(node, member.node_id(), id))).await?;
        // One that has been marked down may not know it, and may still be the only holder of some partition.
        let outwaited = timeout(REQUEST_TIMEOUT, node.cluster.outwait_deposed(node.view.load().metadata.version));
        outwaited.await.map_err(|_| Error::NoQuorum("too few of its voters answer".into()))?;
        Ok(listener)
    }
}

/// Returns once the peer has seen the listener, or has been marked down.
async fn await_seen(node: &Node, peer: NodeId, id: ListenerId) -> Result<(), Error> {
    let (request, started) = (Request::to_node(Task::Reach(id.0)), Instant::now());
    while node.view.load().metadata.is_live(peer) {
        if let Some(Reply::Verdict(_)) = node.call_node(peer, &request).await {
            break;
        }
        if started.elapsed() > REQUEST_TIMEOUT {
            return Err(Error::NoAnswer(node.view.load().metadata.name_of(peer)));
        }
        sleep(FIRST_PAUSE).await;
    }
    Ok(())
}

impl Listener {
    /// Waits for an event, and returns it with those after it, as far as they are there and within the limits. An error
    /// comes after all the events that were received, and is final. Dropping the future loses nothing.
    pub async fn next(&mut self, max_events: usize, max_bytes: usize) -> Result<Vec<Event>, Error> {
        loop {
            // Read first, so that no event is left behind.
            let end = self.inbox.end.borrow().clone();
            let events = self.take(max_events, max_bytes);
            if !events.is_empty() {
                return Ok(events);
            }
            if let Some(why) = end {
                return Err(why);
            }
            tokio::select! {
                biased;
                () = self.inbox.filled.notified() => {}
                _ = self.ended() => {}
            }
        }
    }

    fn take(&self, max_events: usize, max_bytes: usize) -> Vec<Event> {
        let (state, mut events, mut bytes) = (&mut *self.inbox.state.lock(), Vec::new(), 0);
        while let Some(event) = (state.events)
            .pop_front_if(|next| events.is_empty() || (events.len() < max_events && bytes + next.bytes() <= max_bytes))
        {
            bytes += event.bytes();
            events.push(event);
        }
        state.bytes -= bytes;
        self.inbox.total_bytes.fetch_sub(bytes, Relaxed);
        events
    }

    /// Returns when no further event will be received.
    pub fn ended(&self) -> impl Future<Output = Error> + Send + use<> {
        let mut end = self.inbox.end.subscribe();
        async move {
            match end.wait_for(Option::is_some).await.ok().and_then(|end| end.clone()) {
                Some(why) => why,
                None => std::future::pending().await,
            }
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.node.inboxes.open.lock().remove(&self.inbox.subscription.token);
        self.node.inboxes.changed.notify_one();
    }
}
