//! The memory that all connections share, in five pools so that no wait can go round in a circle.
//!
//! - **Batches** is what makes pipelining fast: grown buffers, and many requests in flight. Nobody waits for it. A
//!   connection that gets none goes on with its smallest buffers, one request at a time.
//! - **Requests** is for a request that its connection's buffer cannot hold. It waits for its whole size at once.
//! - **Replies** is for a reply that the first pool has no room for. Its size shows only once it has been read, so a
//!   reply that outgrows its [`Room`] is dropped, waits for that size, and is read again.
//! - **Cursors** is for what open scans have read ahead. Only a new scan waits for it.
//! - **Transactions** is for what clients may hold for as long as they like: open transactions, requests that wait for
//!   a lock, and continuous queries. So a wait for it ends when the queue stands still.
//!
//! A request may hold memory of other pools while it waits for the third, but none of that one. Waiting is first come,
//! first served. What remains is the client that takes its time, which its connection closes when others wait.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

/// Keeps a reply's length within the protocol's 31 bits, however large the node.
const MAX_REPLY_BYTES: usize = 256 << 20;
/// No one buffer takes more than this part of the pool for batches.
const BATCH_SHARES: usize = 4;
/// How long a pool counts as short after it has refused someone. Longer than a connection takes to look.
const SHORTAGE: Duration = Duration::from_secs(2);

pub(crate) struct Budget {
    pub batches: Arc<Pool>,
    pub requests: Arc<Pool>,
    pub replies: Arc<Pool>,
    pub cursors: Arc<Pool>,
    pub transactions: Arc<Pool>,
}

impl Budget {
    pub fn new(bytes: usize, transaction_bytes: usize) -> Self {
        let (quarter, eighth) = (bytes / 4, bytes / 8);
        Self {
            batches: Pool::new(eighth, eighth / BATCH_SHARES),
            requests: Pool::new(quarter, quarter),
            replies: Pool::new(2 * quarter, MAX_REPLY_BYTES.min(2 * quarter)),
            cursors: Pool::new(eighth, eighth),
            transactions: Pool::new(transaction_bytes, transaction_bytes),
        }
    }

    pub fn used(&self) -> usize {
        let pools = [&self.batches, &self.requests, &self.replies, &self.cursors, &self.transactions];
        pools.iter().map(|pool| pool.used.load(SeqCst)).sum()
    }

    /// For how long some request or reply has been waiting, without a break.
    pub fn congested_for(&self) -> Duration {
        let queues = [&self.requests, &self.replies].into_iter().filter(|pool| pool.waiting.count() > 0);
        queues.filter_map(|pool| Some(pool.queue_began.lock().as_ref()?.elapsed())).max().unwrap_or_default()
    }

    /// The most that one reply may take.
    pub fn largest_reply(&self) -> usize {
        self.replies.largest
    }

    /// Room for one reply, as yet of no size. It joins its connection's `waiters` whenever it has to wait.
    pub fn room<'a>(&'a self, waiters: &'a Waiters) -> Room<'a> {
        Room { budget: self, waiters, grant: self.batches.nothing() }
    }

    /// Whether anyone waits for this grant's pool, other than the `own` replies of its connection.
    pub fn holds_up_others(&self, grant: &Grant, own: &Waiters) -> bool {
        let own = if Arc::ptr_eq(&grant.pool, &self.replies) { own.count() } else { 0 };
        grant.bytes > 0 && grant.pool.waiting.count() > own
    }
}

#[derive(Default)]
pub(crate) struct Waiters(AtomicUsize);

/// One of the [`Waiters`], until it is dropped.
struct Waiter<'a> {
    among: &'a Waiters,
    is_first: bool,
}

impl Waiters {
    pub fn count(&self) -> usize {
        self.0.load(SeqCst)
    }

    fn join(&self) -> Waiter<'_> {
        Waiter { among: self, is_first: self.0.fetch_add(1, SeqCst) == 0 }
    }
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        self.among.0.fetch_sub(1, SeqCst);
    }
}

pub(crate) struct Pool {
    limit: usize,
    /// The most that one grant may ask for.
    pub largest: usize,
    used: AtomicUsize,
    waiting: Waiters,
    /// Held by the first of those that wait. It is fair, and so is their queue.
    line: tokio::sync::Mutex<()>,
    freed: Notify,
    /// How many have had their turn.
    served: AtomicUsize,
    queue_began: Mutex<Option<Instant>>,
    refused_at: Mutex<Option<Instant>>,
}

impl Pool {
    fn new(limit: usize, largest: usize) -> Arc<Self> {
        let (used, waiting, line, freed, served, queue_began, refused_at) = Default::default();
        Arc::new(Self { limit, largest, used, waiting, line, freed, served, queue_began, refused_at })
    }

    pub fn nothing(self: &Arc<Self>) -> Grant {
        Grant { pool: self.clone(), bytes: 0 }
    }

    /// Waits its turn. `bytes` must not be over [`Self::largest`], and the caller must hold nothing of this pool.
    pub async fn take(self: Arc<Self>, bytes: usize) -> Grant {
        assert!(bytes <= self.largest, "waiting for more than the pool will ever have");
        let waiter = self.waiting.join();
        if waiter.is_first {
            *self.queue_began.lock() = Some(Instant::now());
        }
        let _first = self.line.lock().await;
        while !self.add_within_limit(bytes) {
            self.freed.notified().await;
        }
        self.served.fetch_add(1, SeqCst);
        Grant { pool: self.clone(), bytes }
    }

    /// As [`Self::take`], as one of the `own` waiters, but gives up once nobody has had a turn for this long.
    pub async fn take_unless_stuck(self: &Arc<Self>, bytes: usize, own: &Waiters, patience: Duration) -> Option<Grant> {
        let (_waiter, mut take) = (own.join(), pin!(self.clone().take(bytes)));
        loop {
            let served = self.served.load(SeqCst);
            match timeout(patience, &mut take).await {
                Err(_) if self.served.load(SeqCst) != served => {}
                outcome => return outcome.ok(),
            }
        }
    }

    /// Whether more is held than it has, by those that could not wait.
    #[inline]
    pub fn is_overdrawn(&self) -> bool {
        self.used.load(SeqCst) > self.limit
    }

    /// Whether it has this much for a use that could do without, and half of itself left for those that cannot.
    pub fn can_spare(&self, bytes: usize) -> bool {
        self.waiting.count() == 0 && self.used.load(SeqCst) + bytes <= self.limit / 2
    }

    fn add_within_limit(&self, bytes: usize) -> bool {
        self.used.fetch_update(SeqCst, SeqCst, |used| Some(used + bytes).filter(|used| *used <= self.limit)).is_ok()
    }
}

/// Some bytes of one pool, until it is dropped.
pub(crate) struct Grant {
    pool: Arc<Pool>,
    bytes: usize,
}

impl Grant {
    #[inline]
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Grows to at least this size, unless the pool lacks the room or others wait for it.
    pub fn try_grow(&mut self, bytes: usize) -> bool {
        if bytes <= self.bytes || bytes > self.pool.largest {
            return bytes <= self.bytes;
        }
        let granted = self.pool.waiting.count() == 0 && self.pool.add_within_limit(bytes - self.bytes);
        if granted {
            self.bytes = bytes;
        } else {
            *self.pool.refused_at.lock() = Some(Instant::now());
        }
        granted
    }

    /// Takes this size unless the pool lacks the room. It passes those that wait.
    pub fn try_set(&mut self, bytes: usize) -> bool {
        if bytes <= self.bytes {
            self.set(bytes);
        } else if self.pool.add_within_limit(bytes - self.bytes) {
            self.bytes = bytes;
        }
        self.bytes == bytes
    }

    /// Takes over another grant of the same pool.
    pub fn absorb(&mut self, mut other: Self) {
        self.bytes += std::mem::take(&mut other.bytes);
    }

    /// Takes this size whatever the pool has, for memory that is in use already.
    pub fn set(&mut self, bytes: usize) {
        if bytes > self.bytes {
            self.pool.used.fetch_add(bytes - self.bytes, SeqCst);
        } else if bytes < self.bytes {
            self.pool.used.fetch_sub(self.bytes - bytes, SeqCst);
            if self.pool.waiting.count() > 0 {
                self.pool.freed.notify_one();
            }
        }
        self.bytes = bytes;
    }

    /// Whether its pool has lately refused someone. The connection then gives back what it can.
    pub fn is_wanted(&self) -> bool {
        self.bytes > 0 && self.pool.refused_at.lock().is_some_and(|at| at.elapsed() < SHORTAGE)
    }

    /// Whether its pool is overdrawn, or has anyone waiting.
    pub fn is_awaited(&self) -> bool {
        self.pool.waiting.count() > 0 || self.pool.is_overdrawn()
    }
}

impl Drop for Grant {
    fn drop(&mut self) {
        self.set(0);
    }
}

/// The memory in which one reply is put together.
pub(crate) struct Room<'a> {
    budget: &'a Budget,
    waiters: &'a Waiters,
    grant: Grant,
}

/// A reply that no wait would make room for.
#[derive(Debug, thiserror::Error)]
#[error(
    "The reply needs {needed} bytes or more, and this node has {limit} for one reply; ask for less at a time, or give \
     the node more memory"
)]
pub(crate) struct NeverFits {
    needed: usize,
    limit: usize,
}

impl Room<'_> {
    pub fn bytes(&self) -> usize {
        self.grant.bytes
    }

    pub fn largest(&self) -> usize {
        self.budget.largest_reply()
    }

    pub fn check(&self, needed: usize) -> Result<(), NeverFits> {
        let limit = self.largest();
        if needed > limit { Err(NeverFits { needed, limit }) } else { Ok(()) }
    }

    /// Grows to this size if that takes no waiting. A small reply does not queue behind large ones, since it gets its
    /// memory from the pool for batches.
    pub fn fits(&mut self, bytes: usize) -> bool {
        if self.grant.try_grow(bytes) {
            return true;
        }
        let mut larger = self.budget.replies.nothing();
        let moved = !Arc::ptr_eq(&self.grant.pool, &larger.pool) && larger.try_grow(bytes);
        if moved {
            self.grant = larger;
        }
        moved
    }

    /// Grows to this size, however long that takes. It may give up its memory meanwhile, so it must be empty.
    pub async fn wait_for(&mut self, bytes: usize) -> Result<(), NeverFits> {
        self.check(bytes)?;
        if !self.fits(bytes) {
            self.grant.set(0);
            let _waiter = self.waiters.join();
            // Boxed, or every request's future would be larger by this rare wait.
            self.grant = Box::pin(self.budget.replies.clone().take(bytes)).await;
        }
        Ok(())
    }

    /// As [`Self::fits`], for memory that is only nice to have.
    pub fn fits_easily(&mut self, bytes: usize) -> bool {
        self.budget.replies.can_spare(bytes) && self.fits(bytes)
    }

    /// The grant for a finished reply, whether or not it has kept within the room.
    pub fn into_grant(mut self, bytes: usize) -> Grant {
        if !self.fits(bytes) {
            self.grant = self.budget.replies.nothing();
        }
        self.grant.set(bytes);
        self.grant
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[tokio::test]
    async fn waiting_is_first_come_first_served_and_may_be_given_up() {
        let pool = Pool::new(100, 100);
        let mut held = pool.clone().take(60).await;
        assert!(!held.is_awaited());
        let [mut large, mut impatient, mut small] = [100, 100, 10].map(|bytes| pool.clone().take(bytes).boxed());
        for waiter in [&mut large, &mut impatient, &mut small] {
            assert!(waiter.now_or_never().is_none());
        }
        assert!(held.is_awaited() && !held.try_grow(61));

        drop((held, impatient));
        assert!((&mut small).now_or_never().is_none());
        drop(large.await);
        drop(small.await);
        assert_eq!((pool.used.load(SeqCst), pool.waiting.count()), (0, 0));
    }

    #[tokio::test(start_paused = true)]
    async fn a_wait_is_given_up_only_when_the_queue_stands_still() {
        let (pool, own, patience) = (Pool::new(100, 100), Waiters::default(), Duration::from_secs(5));
        let hold = async |seconds| {
            let grant = pool.take_unless_stuck(100, &own, patience).await;
            tokio::time::sleep(Duration::from_secs(seconds)).await;
            grant.is_some()
        };
        let served = futures::future::join_all([4, 4, 4, 60, 1].map(hold)).await;
        assert_eq!((served, own.count()), (vec![true, true, true, true, false], 0));
    }

    #[tokio::test]
    async fn a_small_reply_passes_large_ones_that_wait() {
        let budget = Budget::new(3200, 0);
        let (ours, theirs) = Default::default();
        let (mut first, mut second, mut small) = (budget.room(&ours), budget.room(&ours), budget.room(&theirs));
        assert!(first.fits(50) && first.fits(1000) && budget.used() == 1000);
        let mut waiting = second.wait_for(1000).boxed();
        assert!((&mut waiting).now_or_never().is_none());
        assert!(budget.holds_up_others(&first.grant, &theirs) && !budget.holds_up_others(&first.grant, &ours));
        assert!(small.fits(100) && !small.fits(101));
        assert!(small.wait_for(1601).await.is_err());

        let late = small.into_grant(700);
        assert!(budget.replies.is_overdrawn() && budget.used() == 1700);
        drop((first, late));
        waiting.await.unwrap();
        assert_eq!(budget.used(), 1000);
    }
}
