//! Continuous queries: a cache's changes, sent unasked as notifications.
//!
//! A query has one notification under way at a time. While the client does not read, further events pile up in the
//! grid, which ends the listener once they are too many. Clients take no notice of an error in a notification, so the
//! connection is then closed as well: that is how they learn that events are missing.

use std::collections::VecDeque;
use std::task::{Context, Poll};
use std::time::Duration;

use firesteel_binary::{Reader, code};
use firesteel_grid::{Entry, Event, EventKind, Listener};
use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use parking_lot::Mutex;
use tokio::sync::oneshot::{self, error::TryRecvError};
use tokio::time::{Instant, timeout};

use super::caches;
use super::failure::{Failure, Status};
use super::outbox::Outbox;
use super::protocol::Version;
use super::reply::{Charged, ENVELOPE_BYTES, Parts, Reply, SMALL_REPLY_BYTES};
use super::resources::Resource;
use super::session::{Answer, ChargedAnswer, Session};
use crate::budget::Grant;

const EVENT_NOTIFICATION: i16 = 2007;
/// About what a query takes with its first few events.
const QUERY_BYTES: usize = 4 << 10;
/// A notification ends with the event that takes it past this, whatever the buffer size.
const NOTIFICATION_BYTES: usize = 64 << 10;

/// Closing it ends its feed.
struct Query {
    /// Until the client has been sent the query's id.
    feed: Mutex<Option<Feed>>,
    _open: oneshot::Sender<()>,
}

impl Resource for Query {}

struct Feed {
    source: Source,
    closed: oneshot::Receiver<()>,
}

struct Source {
    listener: Listener,
    /// The most events in one notification.
    buffer_size: usize,
    /// How long an event may wait for others to fill the buffer.
    interval: Duration,
    /// For the events that it has taken.
    grant: Grant,
}

/// Op 2006.
pub(super) async fn open(session: &Session<'_>, body: &mut Reader<'_>) -> Answer {
    let cache = caches::named_in(session.grid(), body).await?;
    let (buffer_size, interval, with_expired) = (body.i32()?, body.i64()?, body.bool()?);
    if body.value()? != [code::NULL] {
        return Err(Failure::needs_classes("remote filters"));
    }
    let Ok(buffer_size @ 1..) = usize::try_from(buffer_size) else {
        return Err(Failure::invalid(format!("The buffer size must be above 0, not {buffer_size}")));
    };
    let Ok(interval) = u64::try_from(interval).map(Duration::from_millis) else {
        return Err(Failure::invalid(format!("The time interval cannot be negative, and is {interval} ms")));
    };
    if session.protocol.version < Version::PARTITION_AWARENESS {
        let needed = Version::PARTITION_AWARENESS;
        return Err(Failure::invalid(format!("A continuous query needs protocol version {needed} or later")));
    }
    let grant = session.transactions.reserve(QUERY_BYTES).await?;
    let source = Source { listener: cache.listen(with_expired).await?, buffer_size, interval, grant };
    let (_open, closed) = oneshot::channel();
    Ok(Reply::Resource(session.resources.add(Query { feed: Some(Feed { source, closed }).into(), _open })?))
}

impl Source {
    async fn next_payload(&mut self, session: &Session<'_>) -> ChargedAnswer {
        let events = self.next_events().await?;
        let (bytes, mut room) = (wire_bytes(&events), session.port.budget.room(&session.waiters));
        if bytes > SMALL_REPLY_BYTES {
            tokio::select! {
                biased;
                waited = room.wait_for(bytes) => waited?,
                error = self.listener.ended() => return Err(error.into()),
            }
        }
        let payload = encode(events);
        self.grant.set(QUERY_BYTES);
        Ok(Charged::new(payload, room))
    }

    async fn next_events(&mut self) -> Result<Vec<Event>, Failure> {
        let mut events = self.listener.next(self.buffer_size, SMALL_REPLY_BYTES).await?;
        let (first_at, mut bytes) = (Instant::now(), wire_bytes(&events));
        // While memory is short, they go as they come.
        while events.len() < self.buffer_size
            && bytes < NOTIFICATION_BYTES
            && self.grant.try_grow(2 * NOTIFICATION_BYTES)
        {
            let more = self.listener.next(self.buffer_size - events.len(), NOTIFICATION_BYTES - bytes);
            let more = match self.interval.saturating_sub(first_at.elapsed()) {
                Duration::ZERO => more.now_or_never(),
                left => timeout(left, more).await.ok(),
            };
            // An error comes again, after these events.
            let Some(Ok(more)) = more else { break };
            bytes += wire_bytes(&more);
            events.extend(more);
        }
        Ok(events)
    }
}

/// A little more than they take in a notification.
fn wire_bytes(events: &[Event]) -> usize {
    let values = |event: &Event| event.old.iter().chain(&event.new).map(|entry| entry.value().len()).sum::<usize>();
    events.iter().map(|event| event.key().len() + values(event) + 3 * ENVELOPE_BYTES).sum()
}

fn encode(events: Vec<Event>) -> Reply {
    let mut payload = Parts::starting_with((events.len() as i32).to_le_bytes().into());
    for event in events {
        let [old, new] = [&event.old, &event.new].map(|entry| entry.as_ref().map_or(&[code::NULL][..], Entry::value));
        payload.push_values(&[event.key(), old, new]);
        payload.last().push(match event.kind {
            EventKind::Created => 0,
            EventKind::Updated => 1,
            EventKind::Removed => 2,
            EventKind::Expired => 3,
        });
    }
    payload.into_reply()
}

struct Notification {
    id: i64,
    payload: ChargedAnswer,
    feed: Feed,
}

/// The continuous queries of a connection whose ids the client has been sent.
pub(super) struct Feeds<'a> {
    session: &'a Session<'a>,
    /// Polled even while the outbox is full, since they may be in a queue for memory.
    gathering: FuturesUnordered<BoxFuture<'a, Option<Notification>>>,
    /// What waits for room in the outbox.
    ready: VecDeque<Notification>,
    loss: Option<Box<str>>,
}

impl<'a> Feeds<'a> {
    pub fn new(session: &'a Session<'a>) -> Self {
        Self { session, gathering: FuturesUnordered::new(), ready: VecDeque::new(), loss: None }
    }

    /// Call it once the reply that names the query is in the outbox.
    pub fn start(&mut self, id: i64) {
        if let Some(feed) = self.session.resources.get::<Query>(id).ok().and_then(|query| query.feed.lock().take()) {
            self.gather(id, feed);
        }
    }

    fn gather(&mut self, id: i64, mut feed: Feed) {
        let session = self.session;
        self.gathering.push(Box::pin(async move {
            let payload = tokio::select! {
                biased;
                _ = &mut feed.closed => return None,
                payload = feed.source.next_payload(session) => payload,
            };
            Some(Notification { id, payload, feed })
        }));
    }

    /// Moves as many notifications to the outbox as it has room for.
    pub fn deliver(&mut self, cx: &mut Context, outbox: &mut Outbox) {
        loop {
            while let Poll::Ready(Some(gathered)) = self.gathering.poll_next_unpin(cx) {
                gathered.into_iter().for_each(|notification| self.enqueue(notification));
            }
            let Some(Notification { id, payload, mut feed }) = self.ready.pop_front_if(|_| outbox.has_room()) else {
                return;
            };
            match payload {
                _ if feed.closed.try_recv() != Err(TryRecvError::Empty) => {}
                Ok(payload) => {
                    outbox.notify(id, EVENT_NOTIFICATION, payload);
                    self.gather(id, feed);
                }
                Err(failure) => outbox.notify_of_failure(id, EVENT_NOTIFICATION, &failure),
            }
        }
    }

    fn enqueue(&mut self, notification: Notification) {
        // A cache that is destroyed has no more events to miss.
        if let Err(failure) = &notification.payload
            && failure.status != Status::NoSuchCache
        {
            self.loss.get_or_insert_with(|| failure.message.clone());
        }
        self.ready.push_back(notification);
    }

    /// Finds the listeners that the grid has ended while their last notification waited for the client.
    pub fn look_for_losses(&mut self) {
        for mut notification in std::mem::take(&mut self.ready) {
            if notification.payload.is_ok()
                && notification.feed.closed.try_recv() == Err(TryRecvError::Empty)
                && let Some(error) = notification.feed.source.listener.ended().now_or_never()
                && let failure = Failure::from(error)
                && failure.status != Status::NoSuchCache
            {
                notification.payload = Err(failure);
            }
            self.enqueue(notification);
        }
    }

    /// Why events were lost, if any were.
    pub fn loss(&self) -> Option<&str> {
        self.loss.as_deref()
    }

    /// Ends all queries. Only their errors are still delivered.
    pub fn stop(&mut self) {
        self.gathering.clear();
        self.ready.retain(|notification| notification.payload.is_err());
    }

    pub fn are_all_sent(&self) -> bool {
        self.ready.is_empty()
    }

    pub fn waiting(&self) -> impl Iterator<Item = &Charged> {
        self.ready.iter().filter_map(|notification| notification.payload.as_ref().ok())
    }
}
