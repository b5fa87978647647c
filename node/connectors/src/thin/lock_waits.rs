//! Requests that may wait for a lock, and so for a client, without limit. SQL counts among them.
//!
//! Left among the requests in flight, they could keep their connection from being read, and with it the commit that
//! they wait for, or the news that the client has gone. They would also hold memory that others queue for. So one that
//! lingers is *set aside*: it runs on, but takes no place in flight, and the pool for transactions pays for it.
//!
//! A failover looks just the same at first. So once no more fit aside, the client is held back as usual. Only
//! when none has ended for a few seconds are they set aside regardless, and further ones refused.

use std::pin::Pin;
use std::task::Context;
use std::time::Duration;

use firesteel_binary::Reader;
use firesteel_grid::Cache;
use firesteel_metadata::Atomicity;
use tokio::time::{Instant, Sleep, sleep};

use super::failure::Failure;
use super::header::CacheHeader;
use super::op::Op;
use super::reply::SMALL_REPLY_BYTES;
use super::session::Session;
use super::single_key::{RecentCache, Shape};
use super::{streamer, transactions};
use crate::budget::Grant;
use crate::server::Port;

/// How often such requests are looked at. One lingers if it is seen twice.
const LOOK_PERIOD: Duration = Duration::from_millis(20);
/// About what the grid takes for a request in a lock's queue.
const WAITER_BYTES: usize = 4 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Wait {
    Never,
    Possible,
    /// It was running at the last look.
    Seen,
    SetAside,
}

/// Which requests are set aside even if they do not fit.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Urgency {
    None,
    /// Those that have long held memory which other connections wait for.
    ForOthers,
    /// All of them.
    Stuck,
}

pub(super) struct LockWaits<'a> {
    port: &'a Port,
    possible: usize,
    set_aside: usize,
    /// For those that are set aside.
    grant: Grant,
    timer: Option<Pin<Box<Sleep>>>,
    /// The first look since one of them ended or had to wait for memory, which is bound to end.
    still_since: Option<Instant>,
}

impl<'a> LockWaits<'a> {
    pub fn new(port: &'a Port) -> Self {
        Self {
            port,
            possible: 0,
            set_aside: 0,
            grant: port.budget.transactions.nothing(),
            timer: None,
            still_since: None,
        }
    }

    #[inline]
    pub fn set_aside(&self) -> usize {
        self.set_aside
    }

    /// Takes note of a request that is about to run, or refuses it.
    pub fn admit(&mut self, session: &Session, recent: &RecentCache, op: Op, body: &[u8]) -> Result<Wait, Failure> {
        if !may_wait(session, recent, op, body) {
            return Ok(Wait::Never);
        }
        // The end of a transaction is what lets the others go on.
        if op != Op::EndTransaction {
            self.check_limits(body.len())?;
        }
        self.possible += 1;
        Ok(Wait::Possible)
    }

    fn check_limits(&self, bytes: usize) -> Result<(), Failure> {
        let limit = self.port.config.max_lock_waits;
        if self.set_aside > limit {
            return Err(Failure::invalid(format!(
                "The request was not run: more than {limit} requests of this connection are waiting for locks or SQL"
            )));
        }
        let is_modest = self.possible + self.set_aside == 0 && bytes <= SMALL_REPLY_BYTES;
        if self.port.budget.transactions.is_overdrawn() && !is_modest {
            return Err(transactions::memory_is_taken(self.port));
        }
        Ok(())
    }

    /// Whether it is time to [look](Self::look_at) at the running requests. Ask until it is not.
    #[inline]
    pub fn poll_due(&mut self, cx: &mut Context) -> bool {
        if self.timer.is_none() && self.possible > 0 {
            self.timer = Some(Box::pin(sleep(LOOK_PERIOD)));
        }
        self.timer.take_if(|timer| timer.as_mut().poll(cx).is_ready()).is_some()
    }

    /// Begins a look.
    pub fn judge(&mut self, session: &Session) -> Urgency {
        if session.transactions.any_await_memory() {
            self.still_since = None;
            Urgency::None
        } else if self.still_since.get_or_insert_with(Instant::now).elapsed() < self.port.config.hoarding_timeout {
            Urgency::ForOthers
        } else {
            Urgency::Stuck
        }
    }

    /// Returns whether the request, which has `bytes`, is set aside as of now.
    pub fn look_at(&mut self, wait: &mut Wait, bytes: usize, is_urgent: bool) -> bool {
        if *wait == Wait::Possible {
            *wait = Wait::Seen;
            return false;
        }
        let (Port { config, budget, .. }, bytes) = (self.port, WAITER_BYTES + bytes);
        if *wait != Wait::Seen
            || !(is_urgent || (self.set_aside < config.max_lock_waits && budget.transactions.can_spare(bytes)))
        {
            return false;
        }
        self.grant.set(self.grant.bytes() + bytes);
        (self.possible, self.set_aside, *wait) = (self.possible - 1, self.set_aside + 1, Wait::SetAside);
        true
    }

    /// The request has been answered.
    pub fn release(&mut self, wait: Wait, bytes: usize) {
        match wait {
            Wait::Never => return,
            Wait::Possible | Wait::Seen => self.possible -= 1,
            Wait::SetAside => {
                self.set_aside -= 1;
                self.grant.set(self.grant.bytes() - WAITER_BYTES - bytes);
            }
        }
        self.still_since = None;
    }
}

/// Whether the request is SQL, belongs to a transaction, or writes to a cache that has them.
fn may_wait(session: &Session, recent: &RecentCache, op: Op, body: &[u8]) -> bool {
    let body = &mut Reader::new(body);
    let has_locks = |cache_id| match recent {
        Some((id, cache)) if *id == cache_id => is_transactional(cache),
        // This node may be about to learn of it.
        _ => session.grid().cache(cache_id).is_none_or(|cache| is_transactional(&cache)),
    };
    let writes = match (op, Shape::of(op)) {
        (Op::EndTransaction, _) => return true,
        _ if op.is_query() => return true,
        (Op::StartStreamer, _) => return body.i32().is_ok_and(has_locks),
        (Op::StreamData, _) => return streamer::cache(session, body).is_some_and(|cache| is_transactional(&cache)),
        (Op::PutAll | Op::RemoveKeys | Op::ClearKeys | Op::RemoveAll | Op::Clear, _) | (_, Some(Shape::Write(..))) => {
            true
        }
        (Op::GetAll | Op::ContainsKeys, _) | (_, Some(_)) => false,
        _ => return false,
    };
    CacheHeader::read(body).is_ok_and(|header| header.transaction.is_some() || (writes && has_locks(header.cache_id)))
}

pub(super) fn is_transactional(cache: &Cache) -> bool {
    cache.config().atomicity == Atomicity::Transactional
}
