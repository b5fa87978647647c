//! What the task of a [`connection`](super::connection) asks of a protocol, be it the thin clients' or JDBC's.

use std::task::Context;

use tokio::time::Instant;

use super::inbox::{BrokenFraming, Inbox};
use super::outbox::Outbox;
use crate::budget::{Grant, Waiters};
use crate::server::Port;

/// The requests of a connection, from being read until the socket has taken their replies.
pub(crate) trait Exchange {
    fn port(&self) -> &Port;
    /// Its own replies that wait for memory.
    fn waiters(&self) -> &Waiters;
    fn outbox(&mut self) -> &mut Outbox;

    /// Whether it takes another request.
    fn has_room(&self) -> bool;
    /// Takes requests while it has room. Returns whether the inbox has no whole one left.
    fn start_from(&mut self, inbox: &mut Inbox, received: Instant) -> Result<bool, BrokenFraming>;
    /// Polls what runs, and moves as much to the outbox as that has room for.
    fn collect(&mut self, cx: &mut Context);
    /// For when no more requests will come: what only a further one could end is ended now.
    fn wind_down(&mut self) {}
    /// Why a continuous query has lost events, if one has.
    fn loss(&self) -> Option<&str> {
        None
    }

    fn any_running(&self) -> bool;
    fn are_all_sent(&self) -> bool;
    /// Whether all that is left may take any time, as a wait for a lock does, or a query.
    fn may_be_forsaken(&self) -> bool;
    /// Whether nothing runs but SQL.
    fn only_run_queries(&self) -> bool;

    /// All that is ready for the client to read.
    fn reply_bytes(&self) -> usize;
    /// Those that are held until the client sends or reads.
    fn grants(&self) -> impl Iterator<Item = &Grant>;
    /// Whether anything is held that an idle connection should not hold.
    fn needs_upkeep(&self) -> bool;
    fn trim(&mut self);
}
