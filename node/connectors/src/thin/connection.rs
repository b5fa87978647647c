//! The task that serves one connection: read, start, collect, write, in turns, with back-pressure at every step.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::Duration;

use firesteel_grid::Moment;
use futures::future::BoxFuture;
use futures::stream::{FuturesUnordered, StreamExt};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::oneshot;
use tokio::time::{Instant, Sleep, sleep};
use tracing::debug;

use super::failure::Failure;
use super::forecast::Forecast;
use super::inbox::{BrokenFraming, Inbox, Request, TooLarge};
use super::op::{self, Op};
use super::outbox::Outbox;
use super::protocol::Protocol;
use super::reply::{Charged, SMALL_REPLY_BYTES};
use super::session::{ChargedAnswer, Session};
use super::single_key::{self, RecentCache};
use crate::budget::Grant;
use crate::metrics::Tally;
use crate::server::Port;

/// How often a connection with grown buffers or unfinished business is looked at. An idle one has no timer.
const UPKEEP_PERIOD: Duration = Duration::from_secs(1);
/// A client that never lets the socket run dry gives way to other tasks after this much traffic.
const BYTES_BETWEEN_YIELDS: usize = 256 << 10;
/// What a request in flight takes beside its own bytes: its future, and a small reply.
const REQUEST_BYTES: usize = 2 * SMALL_REPLY_BYTES;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Ending {
    /// The client stopped sending or the server is stopping, and every request that was read has been answered.
    #[error("all its requests are answered")]
    Finished,
    #[error("it sent a frame of length {0}, which cannot hold a request")]
    BrokenFraming(i32),
    #[error("it left a request half sent or replies unread for {0:?}")]
    Stalled(Duration),
    #[error("for {0:?} it held up memory that other clients wanted")]
    Hoarding(Duration),
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// Serves requests until the connection ends. Once `winding_down` resolves, no more are read.
pub(crate) async fn serve<S>(port: &Port, protocol: Protocol, stream: S, winding_down: oneshot::Receiver<()>) -> Ending
where
    S: AsyncRead + AsyncWrite + Unpin,
{
    let session = Session::new(port, protocol);
    let mut connection = Connection {
        stream,
        inbox: Inbox::new(&port.budget, port.config.max_request_bytes),
        input: Input::Open(winding_down),
        backlog: Backlog::Taken,
        received: Instant::now(),
        requests: Requests::new(&session),
        upkeep: None,
        quiet_for: Duration::ZERO,
        debt: None,
        bytes_since_yield: 0,
    };
    loop {
        if let Err(ending) = poll_fn(|cx| connection.poll_turns(cx)).await {
            return ending;
        }
        tokio::task::yield_now().await;
    }
}

enum Input {
    Open(oneshot::Receiver<()>),
    /// Nothing more is read. The connection ends in this way once all that was read is answered.
    Closed(Ending),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Backlog {
    /// The inbox holds no whole request.
    Taken,
    /// It may; the socket is not read before they are started, so that TCP holds the client back.
    Waiting,
}

struct Connection<'a, S> {
    stream: S,
    inbox: Inbox,
    input: Input,
    backlog: Backlog,
    /// When the socket was last read.
    received: Instant,
    requests: Requests<'a>,
    upkeep: Option<Pin<Box<Sleep>>>,
    /// How long no byte has moved, to within a period of upkeep.
    quiet_for: Duration,
    debt: Option<Debt>,
    bytes_since_yield: usize,
}

/// What a client must send or read, because others want the memory that the node holds for it.
#[derive(Clone, Copy)]
struct Debt {
    bytes: usize,
    paid: usize,
    age: Duration,
}

impl Debt {
    /// A client has `limit` to pay. Once others have waited that long, it must also keep pace, or each of many slow
    /// clients would add all of `limit` to their wait.
    fn is_overdue(self, limit: Duration, congested_for: Duration) -> bool {
        let is_behind = (self.paid as f64 / self.bytes as f64) < self.age.div_duration_f64(limit);
        is_behind && self.age.max(congested_for) >= limit
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> Connection<'_, S> {
    /// Takes turns until there is nothing to do (`Pending`), it is time to yield (`Ok`), or the connection ends.
    fn poll_turns(&mut self, cx: &mut Context) -> Poll<Result<(), Ending>> {
        self.bytes_since_yield = 0;
        if let Input::Open(winding_down) = &mut self.input
            && Pin::new(winding_down).poll(cx).is_ready()
        {
            self.input = Input::Closed(Ending::Finished);
        }
        while self.turn(cx)? {
            if self.bytes_since_yield >= BYTES_BETWEEN_YIELDS {
                return Poll::Ready(Ok(()));
            }
        }
        if let Input::Closed(ending) = &mut self.input
            && self.backlog == Backlog::Taken
            && self.requests.are_all_sent()
        {
            return Poll::Ready(Err(std::mem::replace(ending, Ending::Finished)));
        }
        self.poll_upkeep(cx)?;
        Poll::Pending
    }

    /// At most one read and one write. Returns whether another turn could get anything done.
    fn turn(&mut self, cx: &mut Context) -> Result<bool, Ending> {
        let skips_read = self.backlog == Backlog::Waiting;
        let read = self.read(cx)?;
        if self.backlog == Backlog::Waiting && self.requests.has_room() {
            self.start_requests();
            self.inbox.end_batch();
        }
        self.requests.collect(cx);
        let mut written = 0;
        if self.requests.outbox.unsent_bytes() > 0
            && let Poll::Ready(result) = self.requests.outbox.poll_send(cx, &mut self.stream)
        {
            written = result?;
        }
        if read + written > 0 {
            self.quiet_for = Duration::ZERO;
            self.bytes_since_yield += read + written;
            if let Some(debt) = &mut self.debt {
                debt.paid += read + written;
            }
        }
        Ok(match self.backlog {
            _ if read + written > 0 => true,
            Backlog::Waiting => self.requests.has_room(),
            // Only a read that finds nothing has the socket wake us.
            Backlog::Taken => skips_read,
        })
    }

    fn read(&mut self, cx: &mut Context) -> io::Result<usize> {
        if !matches!(self.input, Input::Open(_)) || self.backlog == Backlog::Waiting {
            return Ok(0);
        }
        let Poll::Ready(read) = self.inbox.poll_fill(cx, &mut self.stream)? else { return Ok(0) };
        if read == 0 {
            self.input = Input::Closed(Ending::Finished);
        } else {
            (self.backlog, self.received) = (Backlog::Waiting, Instant::now());
        }
        Ok(read)
    }

    fn start_requests(&mut self) {
        // Taken after the read, so that a lease which holds at this moment holds for every request that the read brought.
        let now = self.requests.begin_batch();
        while self.requests.has_room() {
            match self.inbox.next() {
                Ok(Some(request)) => self.requests.start(request, self.received, now),
                Ok(None) => return self.backlog = Backlog::Taken,
                Err(BrokenFraming(length)) => {
                    self.input = Input::Closed(Ending::BrokenFraming(length));
                    return self.backlog = Backlog::Taken;
                }
            }
        }
    }

    /// Shrinks the buffers and watches for a stall, on a timer that runs only while there is a reason.
    fn poll_upkeep(&mut self, cx: &mut Context) -> Result<(), Ending> {
        loop {
            let awaits_client = self.requests.outbox.unsent_bytes() > 0
                || (matches!(self.input, Input::Open(_))
                    && self.backlog == Backlog::Taken
                    && self.inbox.is_mid_request());
            if self.upkeep.is_none() && (awaits_client || self.inbox.has_grown() || self.requests.needs_upkeep()) {
                self.upkeep = Some(Box::pin(sleep(UPKEEP_PERIOD)));
            }
            if self.upkeep.as_mut().is_none_or(|timer| timer.as_mut().poll(cx).is_pending()) {
                return Ok(());
            }
            self.upkeep = None;
            let limit = self.requests.session.port.config.stall_timeout;
            if awaits_client && self.quiet_for >= limit {
                return Err(Ending::Stalled(limit));
            }
            self.quiet_for = if awaits_client { self.quiet_for + UPKEEP_PERIOD } else { Duration::ZERO };
            self.inbox.trim();
            self.requests.trim();
            self.debt = if awaits_client { self.next_debt()? } else { None };
        }
    }

    /// A client that moves a byte now and then never stalls, so while others wait it is held to moving all that was
    /// waiting for it. If they merely go slower for want of its memory, it only has to move.
    fn next_debt(&self) -> Result<Option<Debt>, Ending> {
        let Session { port: Port { config, budget, .. }, waiters, .. } = self.requests.session;
        let grants = || self.inbox.grants().chain(self.requests.grants());
        if self.quiet_for > config.hoarding_timeout && grants().any(Grant::is_wanted) {
            return Err(Ending::Hoarding(self.quiet_for));
        }
        if !grants().any(|grant| budget.holds_up_others(grant, waiters)) {
            return Ok(None);
        }
        let Some(mut debt) = self.debt.filter(|debt| debt.paid < debt.bytes) else {
            let unread = if self.inbox.is_mid_request() { self.inbox.missing_bytes() } else { 0 };
            return Ok(Some(Debt { bytes: unread + self.requests.reply_bytes(), paid: 0, age: Duration::ZERO }));
        };
        debt.age += UPKEEP_PERIOD;
        if debt.is_overdue(config.hoarding_timeout, budget.congested_for()) {
            return Err(Ending::Hoarding(debt.age));
        }
        Ok(Some(debt))
    }
}

/// What has to be remembered of a request in order to answer it.
#[derive(Clone, Copy)]
struct Ticket {
    id: i64,
    op: Op,
    received: Instant,
    bytes: usize,
    /// Its part of `Requests::charged`.
    charge: usize,
}

struct Running<'a> {
    ticket: Ticket,
    answer: BoxFuture<'a, ChargedAnswer>,
}

impl Future for Running<'_> {
    type Output = (Ticket, ChargedAnswer);

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<Self::Output> {
        self.answer.as_mut().poll(cx).map(|answer| (self.ticket, answer))
    }
}

/// The requests of a connection, from being started until the socket has taken their replies.
struct Requests<'a> {
    session: &'a Session<'a>,
    recent_cache: RecentCache,
    running: FuturesUnordered<Running<'a>>,
    /// Answers that wait for room in the outbox. Running requests are polled regardless, since others may wait on them.
    answered: VecDeque<(Ticket, ChargedAnswer)>,
    /// The bytes of the requests in `running` and `answered`.
    bytes_in_flight: usize,
    /// The memory that they take, unless they have grants of their own. It may pass the grant by one request.
    charged: usize,
    grant: Grant,
    forecast: Forecast,
    outbox: Outbox,
    tally: Tally,
}

impl<'a> Requests<'a> {
    fn new(session: &'a Session<'a>) -> Self {
        Self {
            session,
            recent_cache: RecentCache::default(),
            running: FuturesUnordered::new(),
            answered: VecDeque::new(),
            bytes_in_flight: 0,
            charged: 0,
            grant: session.port.budget.batches.nothing(),
            forecast: Forecast::default(),
            outbox: Outbox::new(session.port, session.protocol.version),
            tally: Tally::default(),
        }
    }

    #[inline]
    fn has_room(&self) -> bool {
        let (config, in_flight) = (&self.session.port.config, self.running.len() + self.answered.len());
        self.outbox.has_room()
            && self.charged <= self.grant.bytes()
            && self.bytes_in_flight + self.forecast.bytes_for(in_flight) < config.max_bytes_in_flight
            && in_flight < config.max_requests_in_flight
    }

    fn are_all_sent(&self) -> bool {
        self.running.is_empty() && self.answered.is_empty() && self.outbox.unsent_bytes() == 0
    }

    fn begin_batch(&mut self) -> Moment {
        self.observe_topology();
        self.session.grid().now()
    }

    fn observe_topology(&mut self) {
        self.outbox.observe_topology(self.session.grid().metadata().topology);
    }

    #[inline]
    fn start(&mut self, request: Request, received: Instant, now: Moment) {
        let Request { code, id, body, grant } = request;
        let (session, op) = (self.session, Op::from_code(code));
        let bytes = body.as_ref().map_or(0, |body| body.len());
        let started = match (body, single_key::Shape::of(op)) {
            (Ok(body), Some(shape)) => shape.start(session, &mut self.recent_cache, now, body, &mut self.outbox, id),
            (Ok(_), None) if op == Op::Unsupported => Err(op::refusal(code)),
            (Ok(body), None) => Ok(Some(session.start(op, body))),
            (Err(TooLarge { bytes, limit }), _) => {
                let cause =
                    if limit < session.port.config.max_request_bytes { ", as this node has little memory" } else { "" };
                Err(Failure::invalid(format!("The request has {bytes} bytes; the limit is {limit}{cause}")))
            }
        };
        match started {
            Ok(None) => self.tally.note(op as usize, received),
            Ok(Some(answer)) => self.run(Ticket { id, op, received, bytes, charge: REQUEST_BYTES }, answer, grant),
            Err(failure) => self.answer(Ticket { id, op, received, bytes, charge: 0 }, Err(failure)),
        }
    }

    fn run(&mut self, mut ticket: Ticket, mut answer: BoxFuture<'a, ChargedAnswer>, grant: Option<Grant>) {
        match grant {
            Some(grant) => answer = Box::pin(async move { (answer.await, grant).0 }),
            None => ticket.charge += ticket.bytes,
        }
        self.bytes_in_flight += ticket.bytes;
        self.charged += ticket.charge;
        self.running.push(Running { ticket, answer });
        if self.charged > self.grant.bytes() {
            self.grant.try_grow(self.charged.next_power_of_two());
        }
    }

    /// Polls the running requests, and moves as many answers to the outbox as it has room for.
    fn collect(&mut self, cx: &mut Context) {
        if !self.running.is_empty() {
            // Tokio's budget would split one batch of answers over many writes. Our own limits bound this loop.
            let drain = tokio::task::unconstrained(poll_fn(|cx| {
                while let Poll::Ready(Some(answered)) = self.running.poll_next_unpin(cx) {
                    self.forecast.observe(answered.1.as_ref().map_or(0, |charged| charged.reply.bytes()));
                    self.answered.push_back(answered);
                }
                Poll::Ready(())
            }));
            let _ = pin!(drain).poll(cx);
        }
        if !self.answered.is_empty() {
            // A request may have waited out a failover, and its reply should say so.
            self.observe_topology();
            while self.outbox.has_room()
                && let Some((ticket, answer)) = self.answered.pop_front()
            {
                self.bytes_in_flight -= ticket.bytes;
                self.charged -= ticket.charge;
                self.answer(ticket, answer);
            }
        }
        self.tally.report(&self.session.port.metrics);
    }

    fn answer(&mut self, ticket: Ticket, answer: ChargedAnswer) {
        match answer {
            Ok(charged) => self.outbox.deliver(ticket.id, charged),
            Err(failure) => {
                debug!(op = ticket.op.name(), error = &*failure.message, "a client request failed");
                self.session.port.metrics.count_error(ticket.op as usize);
                self.outbox.fail(ticket.id, &failure);
            }
        }
        self.tally.note(ticket.op as usize, ticket.received);
    }

    fn waiting_replies(&self) -> impl Iterator<Item = &Charged> {
        self.answered.iter().filter_map(|(_, answer)| answer.as_ref().ok())
    }

    /// All that is ready for the client to read.
    fn reply_bytes(&self) -> usize {
        self.outbox.unsent_bytes() + self.waiting_replies().map(|charged| charged.reply.bytes()).sum::<usize>()
    }

    fn grants(&self) -> impl Iterator<Item = &Grant> {
        let waiting = self.waiting_replies().filter_map(|charged| charged.grant.as_ref());
        waiting.chain(self.outbox.grants()).chain([&self.grant])
    }

    /// Whether anything is held that an idle connection should not hold.
    fn needs_upkeep(&self) -> bool {
        self.outbox.has_grown()
            || self.answered.capacity() > 0
            || self.recent_cache.is_some()
            || self.grant.bytes() > 0
            || self.session.resources.any_open()
    }

    fn trim(&mut self) {
        self.outbox.trim();
        self.answered.shrink_to_fit();
        self.grant.set(self.charged.min(self.grant.bytes()));
        self.session.resources.close_abandoned(self.session.port.config.hoarding_timeout);
        self.tally = Tally::default();
        // The handle would keep a destroyed cache from being freed.
        self.recent_cache = RecentCache::default();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_client_may_pause_only_while_others_have_not_waited_long() {
        let is_overdue = |paid, age, congested| {
            let debt = Debt { bytes: 100, paid, age: Duration::from_secs(age) };
            debt.is_overdue(Duration::from_secs(5), Duration::from_secs(congested))
        };
        assert!(!is_overdue(0, 4, 4) && is_overdue(99, 5, 0));
        assert!(!is_overdue(21, 1, 5) && is_overdue(19, 1, 5));
    }
}
