//! The connections, and which of them keep the node waiting.
//!
//! A connection either runs a command or waits for its client: to send a request, or to take a reply. Those that wait
//! stand in line, the longest wait first. That one is the first to time out, and the one that makes way when the
//! node has no seat left, so that idle connections never keep a client out.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

#[derive(Default)]
pub(crate) struct Seats {
    line: Mutex<Line>,
}

#[derive(Default)]
struct Line {
    last_ticket: u64,
    waiting: BTreeMap<u64, (Instant, Arc<Seat>)>,
}

#[derive(Default)]
pub(crate) struct Seat {
    /// Its place in the line, if it is in it. Changed only under the line's lock.
    ticket: AtomicU64,
    /// What it holds of the budget.
    pub account: Arc<AtomicUsize>,
    /// Tells the connection to close.
    pub lost: Notify,
}

impl Seats {
    /// From now on the connection waits for its client.
    pub fn wait(&self, seat: &Arc<Seat>) {
        let mut line = self.line.lock();
        line.last_ticket += 1;
        let ticket = line.last_ticket;
        line.waiting.remove(&seat.ticket.swap(ticket, Relaxed));
        line.waiting.insert(ticket, (Instant::now(), seat.clone()));
    }

    /// It waits no longer. False if it has lost its seat meanwhile.
    pub fn leave_line(&self, seat: &Seat) -> bool {
        self.line.lock().waiting.remove(&seat.ticket.load(Relaxed)).is_some()
    }

    /// Closes the connection that has waited longest, if any waits.
    pub fn make_way(&self) -> bool {
        self.line.lock().waiting.pop_first().map(|(_, (_, seat))| seat.lost.notify_one()).is_some()
    }

    /// Closes the chosen ones among those that have waited for `limit`, and counts them.
    pub fn close_after(&self, limit: Duration, chosen: impl Fn(&Seat) -> bool) -> u64 {
        let (mut line, now) = (self.line.lock(), Instant::now());
        let overdue = line.waiting.iter().take_while(|(_, (since, _))| now - *since >= limit);
        let tickets: Vec<u64> = overdue.filter(|(_, (_, seat))| chosen(seat)).map(|(ticket, _)| *ticket).collect();
        tickets.iter().filter_map(|ticket| line.waiting.remove(ticket)).for_each(|(_, seat)| seat.lost.notify_one());
        tickets.len() as u64
    }
}
