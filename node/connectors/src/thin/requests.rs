//! The requests of a connection, from being started until the socket has taken their replies.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};

use firesteel_grid::Moment;
use futures::future::BoxFuture;
use futures::stream::{FuturesUnordered, StreamExt};
use tokio::time::Instant;
use tracing::debug;

use super::continuous::Feeds;
use super::exchange::Exchange;
use super::forecast::Forecast;
use super::inbox::{BrokenFraming, Inbox, Request};
use super::lock_waits::{LockWaits, Urgency, Wait};
use super::op::{self, Op};
use super::outbox::Outbox;
use super::reply::{Charged, Reply, SMALL_REPLY_BYTES};
use super::session::{ChargedAnswer, Session};
use super::single_key::{self, RecentCache};
use crate::budget::{Grant, Waiters};
use crate::metrics::Tally;
use crate::server::Port;

/// What a request in flight takes beside its own bytes: its future, and a small reply.
const REQUEST_BYTES: usize = 2 * SMALL_REPLY_BYTES;

/// What has to be remembered of a request in order to answer it.
#[derive(Clone, Copy)]
struct Ticket {
    id: i64,
    op: Op,
    received: Instant,
    bytes: usize,
    /// Its part of `Requests::charged`.
    charge: usize,
    wait: Wait,
}

struct Running<'a> {
    ticket: Ticket,
    answer: BoxFuture<'a, ChargedAnswer>,
    /// For a request that had a buffer of its own.
    grant: Option<Grant>,
}

impl Future for Running<'_> {
    type Output = (Ticket, ChargedAnswer);

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<Self::Output> {
        self.answer.as_mut().poll(cx).map(|answer| (self.ticket, answer))
    }
}

pub(super) struct Requests<'a> {
    pub session: &'a Session<'a>,
    recent_cache: RecentCache,
    running: FuturesUnordered<Running<'a>>,
    /// Answers that wait for room in the outbox. Running requests are polled regardless, since others may wait on them.
    answered: VecDeque<(Ticket, ChargedAnswer)>,
    /// The bytes of the requests in `running` and `answered`, but for those that are set aside.
    bytes_in_flight: usize,
    /// The memory that they take, unless they have grants of their own. It may pass the grant by one request.
    charged: usize,
    grant: Grant,
    forecast: Forecast,
    lock_waits: LockWaits<'a>,
    /// From its first continuous query on.
    feeds: Option<Box<Feeds<'a>>>,
    pub outbox: Outbox,
    tally: Tally,
}

impl<'a> Requests<'a> {
    pub fn new(session: &'a Session<'a>) -> Self {
        Self {
            session,
            recent_cache: RecentCache::default(),
            running: FuturesUnordered::new(),
            answered: VecDeque::new(),
            bytes_in_flight: 0,
            charged: 0,
            grant: session.port.budget.batches.nothing(),
            forecast: Forecast::default(),
            lock_waits: LockWaits::new(session.port),
            feeds: None,
            outbox: Outbox::new(session.port, session.protocol.version),
            tally: Tally::default(),
        }
    }

    fn is_all_sent_that_is_ready(&self) -> bool {
        self.answered.is_empty()
            && self.outbox.unsent_bytes() == 0
            && self.feeds.as_ref().is_none_or(|feeds| feeds.are_all_sent())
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
            (Err(too_large), _) => Err(too_large.refusal(&session.port.config)),
        };
        let ticket = Ticket { id, op, received, bytes, charge: 0, wait: Wait::Never };
        match started {
            Ok(None) => self.tally.note(op as usize, received),
            Ok(Some(answer)) => self.run(ticket, body.unwrap_or_default(), answer, grant),
            Err(failure) => self.answer(ticket, Err(failure)),
        }
    }

    fn run(&mut self, mut ticket: Ticket, body: &[u8], answer: BoxFuture<'a, ChargedAnswer>, grant: Option<Grant>) {
        // The future has done nothing yet.
        match self.lock_waits.admit(self.session, &self.recent_cache, ticket.op, body) {
            Ok(wait) => ticket.wait = wait,
            Err(failure) => return self.answer(ticket, Err(failure)),
        }
        ticket.charge = REQUEST_BYTES + if grant.is_some() { 0 } else { ticket.bytes };
        self.bytes_in_flight += ticket.bytes;
        self.charged += ticket.charge;
        self.running.push(Running { ticket, answer, grant });
        if self.charged > self.grant.bytes() {
            self.grant.try_grow(self.charged.next_power_of_two());
        }
    }

    fn set_lock_waits_aside(&mut self) {
        let (urgency, patience) = (self.lock_waits.judge(self.session), self.session.port.config.hoarding_timeout);
        for Running { ticket, grant, .. } in &mut self.running {
            let hoards = || grant.as_ref().is_some_and(Grant::is_awaited) && ticket.received.elapsed() >= patience;
            let is_urgent = urgency == Urgency::Stuck || (urgency == Urgency::ForOthers && hoards());
            if self.lock_waits.look_at(&mut ticket.wait, ticket.bytes, is_urgent) {
                self.bytes_in_flight -= ticket.bytes;
                self.charged -= ticket.charge;
                *grant = None;
            }
        }
    }

    fn answer(&mut self, ticket: Ticket, answer: ChargedAnswer) {
        match answer {
            Ok(charged) => {
                if let (Op::Listen, Reply::Resource(id)) = (ticket.op, &charged.reply) {
                    self.feeds.get_or_insert_with(|| Box::new(Feeds::new(self.session))).start(*id);
                }
                self.outbox.deliver(ticket.id, charged);
            }
            Err(failure) => {
                debug!(op = ticket.op.name(), error = &*failure.message, "a client request failed");
                self.session.port.metrics.count_error(ticket.op as usize);
                self.outbox.fail(ticket.id, &failure);
            }
        }
        self.tally.note(ticket.op as usize, ticket.received);
    }

    fn waiting_replies(&self) -> impl Iterator<Item = &Charged> {
        let notifications = self.feeds.iter().flat_map(|feeds| feeds.waiting());
        self.answered.iter().filter_map(|(_, answer)| answer.as_ref().ok()).chain(notifications)
    }
}

impl Exchange for Requests<'_> {
    #[inline]
    fn port(&self) -> &Port {
        self.session.port
    }

    fn waiters(&self) -> &Waiters {
        &self.session.waiters
    }

    #[inline]
    fn outbox(&mut self) -> &mut Outbox {
        &mut self.outbox
    }

    fn start_from(&mut self, inbox: &mut Inbox, received: Instant) -> Result<bool, BrokenFraming> {
        // Taken after the read, so that a lease which holds at this moment holds for every request that the read brought.
        let now = self.begin_batch();
        while self.has_room() {
            let Some(request) = inbox.next()? else { return Ok(true) };
            self.start(request, received, now);
        }
        Ok(false)
    }

    #[inline]
    fn has_room(&self) -> bool {
        let config = &self.session.port.config;
        let in_flight = self.running.len() + self.answered.len() - self.lock_waits.set_aside();
        self.outbox.has_room()
            && self.charged <= self.grant.bytes()
            && self.bytes_in_flight + self.forecast.bytes_for(in_flight) < config.max_bytes_in_flight
            && in_flight < config.max_requests_in_flight
    }

    fn collect(&mut self, cx: &mut Context) {
        if !self.running.is_empty() {
            unconstrained(cx, |cx| {
                while let Poll::Ready(Some(answered)) = self.running.poll_next_unpin(cx) {
                    self.forecast.observe(answered.1.as_ref().map_or(0, |charged| charged.reply.bytes()));
                    self.answered.push_back(answered);
                }
            });
        }
        if !self.answered.is_empty() {
            // A request may have waited out a failover, and its reply should say so.
            self.observe_topology();
            while self.outbox.has_room()
                && let Some((ticket, answer)) = self.answered.pop_front()
            {
                if ticket.wait != Wait::SetAside {
                    self.bytes_in_flight -= ticket.bytes;
                    self.charged -= ticket.charge;
                }
                self.lock_waits.release(ticket.wait, ticket.bytes);
                self.answer(ticket, answer);
            }
        }
        if let Some(feeds) = &mut self.feeds {
            unconstrained(cx, |cx| feeds.deliver(cx, &mut self.outbox));
        }
        while !self.running.is_empty() && self.lock_waits.poll_due(cx) {
            self.set_lock_waits_aside();
        }
        self.tally.report(&self.session.port.metrics);
    }

    fn wind_down(&mut self) {
        self.session.transactions.roll_back_all();
        self.feeds.iter_mut().for_each(|feeds| feeds.stop());
    }

    #[inline]
    fn loss(&self) -> Option<&str> {
        self.feeds.as_ref()?.loss()
    }

    fn any_running(&self) -> bool {
        !self.running.is_empty()
    }

    fn are_all_sent(&self) -> bool {
        self.running.is_empty() && self.is_all_sent_that_is_ready()
    }

    fn may_be_forsaken(&self) -> bool {
        self.any_running() && self.running.len() == self.lock_waits.set_aside() && self.is_all_sent_that_is_ready()
    }

    fn only_run_queries(&self) -> bool {
        self.running.iter().all(|running| running.ticket.op.is_query())
    }

    fn reply_bytes(&self) -> usize {
        self.outbox.unsent_bytes() + self.waiting_replies().map(|charged| charged.reply.bytes()).sum::<usize>()
    }

    fn grants(&self) -> impl Iterator<Item = &Grant> {
        let waiting = self.waiting_replies().filter_map(|charged| charged.grant.as_ref());
        waiting.chain(self.outbox.grants()).chain([&self.grant])
    }

    fn needs_upkeep(&self) -> bool {
        self.outbox.has_grown()
            || self.answered.capacity() > 0
            || self.recent_cache.is_some()
            || self.grant.bytes() > 0
            || self.session.resources.any_open()
            || self.session.transactions.any_open()
            || self.lock_waits.set_aside() > 0
    }

    fn trim(&mut self) {
        self.outbox.trim();
        self.answered.shrink_to_fit();
        self.grant.set(self.charged.min(self.grant.bytes()));
        self.session.resources.close_abandoned(self.session.port.config.hoarding_timeout);
        self.session.transactions.trim();
        self.feeds.iter_mut().for_each(|feeds| feeds.look_for_losses());
        self.tally = Tally::default();
        // The handle would keep a destroyed cache from being freed.
        self.recent_cache = RecentCache::default();
    }
}

/// Tokio's budget would split one batch of answers over many writes. Our own limits bound the work.
fn unconstrained(cx: &mut Context, mut work: impl FnMut(&mut Context)) {
    let work = poll_fn(|cx| {
        work(cx);
        Poll::Ready(())
    });
    let _ = pin!(tokio::task::unconstrained(work)).poll(cx);
}
