//! The task that serves one connection: read, start, collect, write, in turns, with back-pressure at every step.

use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::oneshot;
use tokio::time::{Instant, Sleep, sleep};
use tracing::warn;

use super::exchange::Exchange;
use super::inbox::{BrokenFraming, Inbox};
use super::protocol::Protocol;
use super::requests::Requests;
use super::session::Session;
use crate::budget::Grant;
use crate::metrics::Dropped;
use crate::server::Port;

/// How often a connection with grown buffers or unfinished business is looked at. An idle one has no timer.
const UPKEEP_PERIOD: Duration = Duration::from_secs(1);
/// A client that never lets the socket run dry gives way to other tasks after this much traffic.
const BYTES_BETWEEN_YIELDS: usize = 256 << 10;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Ending {
    /// The client stopped sending or the server is stopping, and every request that was read has been answered.
    #[error("all its requests are answered")]
    Finished,
    #[error("it stopped sending, and its last requests still wait for locks or SQL")]
    Forsaken,
    #[error("a continuous query of its has lost events")]
    EventsLost,
    #[error("it was idle for {0:?}")]
    Idle(Duration),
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
pub(crate) async fn serve<S>(
    port: &Port,
    protocol: Protocol,
    client: SocketAddr,
    stream: S,
    winding_down: oneshot::Receiver<()>,
) -> Ending
where
    S: AsyncRead + AsyncWrite + Unpin,
{
    let session = Session::new(port, protocol);
    run(Requests::new(&session), client, stream, winding_down).await
}

/// The same for any protocol.
pub(crate) async fn run<S>(
    requests: impl Exchange,
    client: SocketAddr,
    stream: S,
    winding_down: oneshot::Receiver<()>,
) -> Ending
where
    S: AsyncRead + AsyncWrite + Unpin,
{
    let port = requests.port();
    let mut connection = Connection {
        client,
        stream,
        inbox: Inbox::new(&port.budget, port.config.max_request_bytes),
        input: Input::Open(winding_down),
        has_left: false,
        backlog: Backlog::Taken,
        received: Instant::now(),
        upkeep: None,
        quiet_for: Duration::ZERO,
        forsaken_for: Duration::ZERO,
        idle: port.config.idle_timeout.map(|limit| Idle {
            limit,
            since: Instant::now(),
            timer: Box::pin(sleep(limit)),
        }),
        debt: None,
        bytes_since_yield: 0,
        requests,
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

struct Connection<E, S> {
    client: SocketAddr,
    stream: S,
    inbox: Inbox,
    input: Input,
    /// Whether it was the client that closed the input.
    has_left: bool,
    backlog: Backlog,
    /// When the socket was last read.
    received: Instant,
    requests: E,
    upkeep: Option<Pin<Box<Sleep>>>,
    /// How long no byte has moved, to within a period of upkeep.
    quiet_for: Duration,
    /// How long it has only waited for locks since its input was closed, likewise.
    forsaken_for: Duration,
    idle: Option<Idle>,
    debt: Option<Debt>,
    bytes_since_yield: usize,
}

struct Idle {
    limit: Duration,
    /// When a byte last moved, or a request was seen to be under way.
    since: Instant,
    /// It may be set for too early a time, so that traffic need not touch it.
    timer: Pin<Box<Sleep>>,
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

impl<E: Exchange, S: AsyncRead + AsyncWrite + Unpin> Connection<E, S> {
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
        self.poll_upkeep(cx)?;
        self.wind_down_if_due();
        if let Input::Closed(ending) = &mut self.input
            && self.backlog == Backlog::Taken
            && self.requests.are_all_sent()
        {
            return Poll::Ready(Err(std::mem::replace(ending, Ending::Finished)));
        }
        self.poll_idle(cx)?;
        Poll::Pending
    }

    #[inline]
    fn wind_down_if_due(&mut self) {
        // A loss is told at once, since a client that does not read keeps its connection for some seconds more.
        if let Some(reason) = self.requests.loss()
            && matches!(self.input, Input::Open(_))
        {
            warn!(client = %self.client, reason, "closing a client connection whose continuous query has lost events");
            self.requests.port().metrics.count_dropped(Dropped::EventsLost);
            self.input = Input::Closed(Ending::EventsLost);
        }
        if matches!(self.input, Input::Closed(_)) && self.backlog == Backlog::Taken {
            self.requests.wind_down();
        }
    }

    fn poll_idle(&mut self, cx: &mut Context) -> Result<(), Ending> {
        let Some(Idle { limit, since, timer }) = &mut self.idle else { return Ok(()) };
        while timer.as_mut().poll(cx).is_ready() {
            if self.requests.any_running() || self.inbox.awaits_memory() {
                *since = Instant::now();
            }
            match limit.saturating_sub(since.elapsed()) {
                Duration::ZERO => return Err(Ending::Idle(*limit)),
                left => timer.set(sleep(left)),
            }
        }
        Ok(())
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
        self.wind_down_if_due();
        let mut written = 0;
        if self.requests.outbox().unsent_bytes() > 0
            && let Poll::Ready(result) = self.requests.outbox().poll_send(cx, &mut self.stream)
        {
            written = result?;
        }
        if read + written > 0 {
            self.quiet_for = Duration::ZERO;
            self.bytes_since_yield += read + written;
            if let Some(debt) = &mut self.debt {
                debt.paid += read + written;
            }
            if let Some(idle) = &mut self.idle {
                idle.since = Instant::now();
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
            (self.input, self.has_left) = (Input::Closed(Ending::Finished), true);
        } else {
            (self.backlog, self.received) = (Backlog::Waiting, Instant::now());
        }
        Ok(read)
    }

    fn start_requests(&mut self) {
        match self.requests.start_from(&mut self.inbox, self.received) {
            Ok(false) => return,
            Ok(true) => {}
            Err(BrokenFraming(length)) => self.input = Input::Closed(Ending::BrokenFraming(length)),
        }
        self.backlog = Backlog::Taken;
    }

    /// Shrinks the buffers and watches for a stall, on a timer that runs only while there is a reason.
    fn poll_upkeep(&mut self, cx: &mut Context) -> Result<(), Ending> {
        loop {
            let awaits_client = self.requests.outbox().unsent_bytes() > 0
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
            self.check_patience(awaits_client)?;
            self.quiet_for = if awaits_client { self.quiet_for + UPKEEP_PERIOD } else { Duration::ZERO };
            self.inbox.trim();
            self.requests.trim();
            self.debt = if awaits_client { self.next_debt()? } else { None };
        }
    }

    fn check_patience(&mut self, awaits_client: bool) -> Result<(), Ending> {
        let config = &self.requests.port().config;
        let is_forsaken = matches!(self.input, Input::Closed(_)) && self.requests.may_be_forsaken();
        self.forsaken_for = if is_forsaken { self.forsaken_for + UPKEEP_PERIOD } else { Duration::ZERO };
        // A lock is waited for at no cost, but a query works for nobody.
        let patience =
            if self.has_left && self.requests.only_run_queries() { UPKEEP_PERIOD } else { config.drain_timeout };
        match self.input {
            _ if self.forsaken_for > patience => Err(Ending::Forsaken),
            _ if !awaits_client => Ok(()),
            Input::Closed(Ending::EventsLost) if self.quiet_for >= config.hoarding_timeout => Err(Ending::EventsLost),
            _ if self.quiet_for >= config.stall_timeout => Err(Ending::Stalled(config.stall_timeout)),
            _ => Ok(()),
        }
    }

    /// A client that moves a byte now and then never stalls, so while others wait it is held to moving all that was
    /// waiting for it. If they merely go slower for want of its memory, it only has to move.
    fn next_debt(&self) -> Result<Option<Debt>, Ending> {
        let (Port { config, budget, .. }, waiters) = (self.requests.port(), self.requests.waiters());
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
