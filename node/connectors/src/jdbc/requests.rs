//! The requests of a connection: one runs, and one may wait for its turn.

use std::net::SocketAddr;
use std::task::{Context, Poll};

use bytes::Bytes;
use firesteel_binary::Reader;
use futures::FutureExt;
use futures::future::BoxFuture;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::oneshot;
use tokio::time::Instant;
use tracing::debug;

use super::batch;
use super::op::Op;
use super::protocol::{Protocol, REQUEST_IDS};
use super::session::{Answer, Failure, Request, Session};
use crate::budget::{Grant, Room, Waiters};
use crate::metrics::Tally;
use crate::server::Port;
use crate::thin::connection::{self, Ending};
use crate::thin::exchange::Exchange;
use crate::thin::inbox::{BrokenFraming, Frame, Inbox};
use crate::thin::outbox::Outbox;
use crate::thin::reply::{Charged, Reply, SMALL_REPLY_BYTES};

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
    let outbox = Outbox::new(port, protocol.version);
    let requests = Requests { session: &session, running: None, waiting: None, outbox, tally: Tally::default() };
    connection::run(requests, client, stream, winding_down).await
}

/// What has to be remembered of a request until it is answered.
struct Ticket {
    op: Op,
    id: i64,
    /// The id of the request that opened its cursor, or its own. The driver cancels by either.
    origin: i64,
    received: Instant,
    /// For its bytes.
    _grant: Option<Grant>,
}

impl Ticket {
    fn goes_by(&self, id: i64) -> bool {
        self.id == id || self.origin == id
    }
}

struct Requests<'a> {
    session: &'a Session<'a>,
    running: Option<(Ticket, BoxFuture<'a, (Answer, Room<'a>)>)>,
    /// With its body, or why it will not be run.
    waiting: Option<(Ticket, Result<Bytes, Failure>)>,
    outbox: Outbox,
    tally: Tally,
}

impl<'a> Requests<'a> {
    fn take(&mut self, Frame { head: [code], body, grant }: Frame<1>, received: Instant) {
        let Session { port, protocol, cursors, .. } = self.session;
        let (op, mut id) = (Op::from_code(code), 0);
        let body = body.map_err(|too_large| too_large.refusal(&port.config).into()).and_then(|body| {
            let mut body = Reader::new(body);
            if protocol.version >= REQUEST_IDS {
                id = body.i64()?;
            }
            Ok(body.rest())
        });
        // A cancellation and the requests for a cursor begin with the id of what they are about.
        let subject = body.as_ref().ok().and_then(|body| Reader::new(body).i64().ok());
        let origin = match (op, subject) {
            (Op::Cancel, Some(request)) if protocol.version >= REQUEST_IDS => {
                self.tally.note(op as usize, received);
                return self.cancel(request);
            }
            (Op::Fetch | Op::CopyData, Some(cursor)) => cursors.lock().origin_of(cursor).unwrap_or(id),
            _ => id,
        };
        // One that had no buffer of its own is no larger than the inbox, which was granted its size.
        let bytes = body.as_ref().map_or(0, |body| body.len());
        let grant = grant.or_else(|| {
            let mut grant = (bytes > SMALL_REPLY_BYTES).then(|| port.budget.batches.nothing())?;
            grant.set(bytes);
            Some(grant)
        });
        self.waiting = Some((Ticket { op, id, origin, received, _grant: grant }, body.map(Bytes::copy_from_slice)));
        self.start_next();
    }

    /// The driver does not close the cursors of a statement that it has cancelled.
    fn cancel(&mut self, id: i64) {
        self.session.cursors.lock().close_all_of(id);
        if let Some((ticket, _)) = self.running.take_if(|(ticket, _)| ticket.goes_by(id)) {
            self.session.cursors.lock().close_all_of(ticket.origin);
            self.answer(ticket, Err(Failure::cancelled()), self.room());
        }
    }

    fn room(&self) -> Room<'a> {
        self.session.port.budget.room(&self.session.waiters)
    }

    /// Nothing else writes to the outbox, so it still has room when the request is answered.
    fn start_next(&mut self) {
        if self.running.is_some() || !self.outbox.has_room() {
            return;
        }
        let Some((ticket, body)) = self.waiting.take() else { return };
        let (session, mut room, op, id) = (self.session, self.room(), ticket.op, ticket.id);
        let answer = async move {
            let answer = async { session.serve(&Request { op, id, body: body? }, &mut room).await }.await;
            (answer, room)
        };
        self.running = Some((ticket, answer.boxed()));
    }

    fn answer(&mut self, ticket: Ticket, mut answer: Answer, room: Room) {
        if let Err(failure) = answer {
            debug!(op = Op::NAMES[ticket.op as usize], error = failure.0.message, "a JDBC request failed");
            self.session.port.jdbc_metrics.count_error(ticket.op as usize);
            answer = match ticket.op {
                Op::StreamBatch => Ok(batch::refuse_in_stream(self.session, failure)),
                _ => Err(failure),
            };
        }
        self.outbox.deliver_bare(Charged::new(Reply::Encoded(self.session.finish(answer)), room));
        self.tally.note(ticket.op as usize, ticket.received);
    }
}

impl Exchange for Requests<'_> {
    fn port(&self) -> &Port {
        self.session.port
    }

    fn waiters(&self) -> &Waiters {
        &self.session.waiters
    }

    fn outbox(&mut self) -> &mut Outbox {
        &mut self.outbox
    }

    fn has_room(&self) -> bool {
        self.waiting.is_none()
    }

    fn start_from(&mut self, inbox: &mut Inbox, received: Instant) -> Result<bool, BrokenFraming> {
        while self.has_room() {
            let Some(frame) = inbox.next_frame()? else { return Ok(true) };
            self.take(frame, received);
        }
        Ok(false)
    }

    fn collect(&mut self, cx: &mut Context) {
        self.start_next();
        while let Some((_, answer)) = &mut self.running
            && let Poll::Ready((answer, room)) = answer.poll_unpin(cx)
            && let Some((ticket, _)) = self.running.take()
        {
            self.answer(ticket, answer, room);
            self.start_next();
        }
        self.tally.report(&self.session.port.jdbc_metrics);
    }

    fn any_running(&self) -> bool {
        self.running.is_some()
    }

    fn are_all_sent(&self) -> bool {
        self.running.is_none() && self.waiting.is_none() && self.outbox.unsent_bytes() == 0
    }

    /// A statement may run for hours, and nobody is left to read its result.
    fn may_be_forsaken(&self) -> bool {
        self.running.is_some()
    }

    fn only_run_queries(&self) -> bool {
        true
    }

    fn reply_bytes(&self) -> usize {
        self.outbox.unsent_bytes()
    }

    fn grants(&self) -> impl Iterator<Item = &Grant> {
        self.outbox.grants()
    }

    fn needs_upkeep(&self) -> bool {
        self.running.is_some() || self.outbox.has_grown() || self.session.cursors.lock().any_charged()
    }

    fn trim(&mut self) {
        self.outbox.trim();
        self.session.cursors.lock().close_abandoned(self.session.port.config.hoarding_timeout);
    }
}
