//! What queries may hold: each by itself, and all of a node together.
//!
//! Beyond a small share of their own, queries borrow what the memory regions have free. When entries need that back,
//! the largest query is ended.

use std::fmt;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use datafusion::error::{DataFusionError, Result};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryLimit, MemoryPool, MemoryReservation};
use firesteel_grid::Region;
use firesteel_sql_api::{Error, ErrorKind};
use parking_lot::Mutex;
use tokio::task::AbortHandle;

use crate::{Limits, threads};

/// How often it is checked that borrowed memory is still free.
const WATCH_PAUSE: Duration = Duration::from_millis(50);

pub struct NodeMemory {
    guaranteed_bytes: usize,
    node_bytes: usize,
    query_bytes: usize,
    regions: Vec<Arc<Region>>,
    reserved: AtomicUsize,
    queries: Mutex<Vec<Weak<QueryMemory>>>,
    watched: AtomicBool,
}

impl NodeMemory {
    pub fn new(limits: &Limits, regions: Vec<Arc<Region>>) -> Self {
        Self {
            guaranteed_bytes: limits.guaranteed_bytes,
            node_bytes: limits.node_bytes,
            query_bytes: limits.query_bytes.min(limits.node_bytes),
            regions,
            reserved: AtomicUsize::new(0),
            queries: Mutex::default(),
            watched: AtomicBool::new(false),
        }
    }

    pub fn open(self: &Arc<Self>) -> Arc<QueryMemory> {
        let query = Arc::new(QueryMemory { node: self.clone(), state: Mutex::default() });
        let mut queries = self.queries.lock();
        queries.retain(|other| other.strong_count() > 0);
        queries.push(Arc::downgrade(&query));
        query
    }

    pub fn reserved(&self) -> usize {
        self.reserved.load(Relaxed)
    }

    /// What one query can get at present if it is alone.
    pub fn query_bytes(&self) -> usize {
        self.query_bytes.min(self.limit())
    }

    fn free_in_regions(&self) -> usize {
        let free = self.regions.iter().map(|region| region.limit().saturating_sub(region.used()));
        usize::try_from(free.fold(0, u64::saturating_add)).unwrap_or(usize::MAX)
    }

    /// Only half of what is free is lent, so that a few more entries do not end a query.
    fn limit(&self) -> usize {
        self.node_bytes.min(self.guaranteed_bytes.saturating_add(self.free_in_regions() / 2))
    }

    fn watch_if_borrowing(self: &Arc<Self>) {
        if self.reserved() > self.guaranteed_bytes && !self.watched.swap(true, Relaxed) {
            threads::spawn(self.clone().watch()).detach();
        }
    }

    async fn watch(self: Arc<Self>) {
        while self.reserved() > self.guaranteed_bytes {
            if self.reserved() > self.guaranteed_bytes.saturating_add(self.free_in_regions()) {
                let queries: Vec<_> = self.queries.lock().iter().filter_map(Weak::upgrade).collect();
                let living = queries.iter().filter(|query| query.revocation().is_none());
                living.max_by_key(|query| query.reserved()).inspect(|query| query.revoke());
            }
            tokio::time::sleep(WATCH_PAUSE).await;
        }
        self.watched.store(false, Relaxed);
        self.watch_if_borrowing();
    }
}

/// What one query holds on this node.
pub struct QueryMemory {
    node: Arc<NodeMemory>,
    state: Mutex<Held>,
}

#[derive(Default)]
struct Held {
    bytes: usize,
    /// What those hold that cannot spill.
    fixed_bytes: usize,
    /// The others, by their ids, as far as they hold anything.
    spillers: Vec<(usize, usize)>,
    tasks: Vec<AbortHandle>,
    revoked: bool,
}

impl Held {
    fn add(&mut self, consumer: &MemoryConsumer, bytes: isize) {
        self.bytes = self.bytes.saturating_add_signed(bytes);
        if !consumer.can_spill() {
            self.fixed_bytes = self.fixed_bytes.saturating_add_signed(bytes);
        } else if let Some(spiller) = self.spillers.iter_mut().find(|spiller| spiller.0 == consumer.id()) {
            spiller.1 = spiller.1.saturating_add_signed(bytes);
            self.spillers.retain(|spiller| spiller.1 > 0);
        } else if bytes > 0 {
            self.spillers.push((consumer.id(), bytes.unsigned_abs()));
        }
    }

    /// An operator spills only when it is refused itself, so each gets an even share and leaves some for those that
    /// come later.
    fn is_fair(&self, consumer: &MemoryConsumer, more: usize, quota: usize) -> bool {
        let held = self.spillers.iter().find(|spiller| spiller.0 == consumer.id()).map(|spiller| spiller.1);
        let spillers = self.spillers.len() + usize::from(held.is_none());
        let share = quota.saturating_sub(self.fixed_bytes) / (spillers + 1);
        !consumer.can_spill() || held.is_none_or(|held| held + more <= share)
    }
}

impl QueryMemory {
    /// The task is ended if the query's memory is needed back.
    pub fn holds_for(&self, task: AbortHandle) {
        let mut state = self.state.lock();
        state.tasks.retain(|task| !task.is_finished());
        state.tasks.push(task);
    }

    fn revoke(&self) {
        let mut state = self.state.lock();
        state.revoked = true;
        state.tasks.iter().for_each(AbortHandle::abort);
    }

    pub fn revocation(&self) -> Option<Error> {
        self.state.lock().revoked.then(|| ErrorKind::Other.says(REVOKED))
    }

    fn refusal(&self, state: &Held, consumer: &MemoryConsumer, more: usize) -> Option<String> {
        let (node, mib) = (&self.node, |bytes: usize| bytes as f64 / f64::from(1 << 20));
        let limit = node.limit();
        if state.revoked {
            Some(REVOKED.into())
        } else if node.reserved().saturating_add(more) > limit && state.bytes.saturating_add(more) <= node.query_bytes {
            let remedy = if limit < node.node_bytes { "--memory, since entries take the rest" } else { "--sql-memory" };
            Some(format!("the queries on a node may hold {:.1} MiB of memory together; raise {remedy}", mib(limit)))
        } else if state.bytes.saturating_add(more) > node.query_bytes
            || !state.is_fair(consumer, more, node.query_bytes.min(limit))
        {
            let quota = mib(node.query_bytes);
            Some(format!("a query may hold {quota:.1} MiB of memory on a node; raise --sql-query-memory"))
        } else {
            None
        }
    }

    fn add(&self, state: &mut Held, consumer: &MemoryConsumer, bytes: usize) {
        state.add(consumer, bytes.cast_signed());
        self.node.reserved.fetch_add(bytes, Relaxed);
        self.node.watch_if_borrowing();
    }
}

const REVOKED: &str = "The query was ended because entries needed the memory that it had borrowed; raise --memory";

impl MemoryPool for QueryMemory {
    fn name(&self) -> &str {
        "query"
    }

    fn grow(&self, reservation: &MemoryReservation, more: usize) {
        self.add(&mut self.state.lock(), reservation.consumer(), more);
    }

    fn shrink(&self, reservation: &MemoryReservation, less: usize) {
        self.state.lock().add(reservation.consumer(), -less.cast_signed());
        self.node.reserved.fetch_sub(less, Relaxed);
    }

    fn try_grow(&self, reservation: &MemoryReservation, more: usize) -> Result<()> {
        let mut state = self.state.lock();
        match self.refusal(&state, reservation.consumer(), more).filter(|_| more > 0) {
            Some(cause) => return Err(DataFusionError::ResourcesExhausted(format!("SQL ran out of memory: {cause}"))),
            None => self.add(&mut state, reservation.consumer(), more),
        }
        Ok(())
    }

    fn reserved(&self) -> usize {
        self.state.lock().bytes
    }

    fn memory_limit(&self) -> MemoryLimit {
        MemoryLimit::Finite(self.node.query_bytes())
    }
}

impl fmt::Debug for QueryMemory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} bytes", self.reserved())
    }
}

impl fmt::Display for QueryMemory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}

/// Memory that a statement holds beside its plan, under the same quota. Dropping it gives that back.
pub struct Reservation(MemoryReservation);

impl Reservation {
    pub(crate) fn new(memory: &Arc<QueryMemory>) -> Self {
        Self(MemoryConsumer::new("statement").register(&(memory.clone() as Arc<dyn MemoryPool>)))
    }

    pub fn try_grow(&mut self, bytes: usize) -> Result<(), Error> {
        self.0.try_grow(bytes).map_err(firesteel_sql_functions::error)
    }

    pub fn free(&mut self) {
        self.0.free();
    }
}

#[cfg(test)]
mod tests {
    use firesteel_grid::Backing;

    use super::*;

    fn node(region: &Arc<Region>) -> Arc<NodeMemory> {
        let limits = Limits { guaranteed_bytes: 100, node_bytes: 1000, query_bytes: 600, ..Limits::default() };
        Arc::new(NodeMemory::new(&limits, vec![region.clone()]))
    }

    #[test]
    fn each_refusal_names_the_limit_that_was_met() {
        let region = Region::new("default", 10_000, Backing::Refuse);
        let node = node(&region);
        let (mut first, mut second) = (Reservation::new(&node.open()), Reservation::new(&node.open()));
        first.try_grow(600).unwrap();
        assert!(first.try_grow(1).unwrap_err().message.contains("--sql-query-memory"));
        assert!(second.try_grow(401).unwrap_err().message.contains("--sql-memory"));
        drop(first);
        region.charge(10_000);
        assert!(second.try_grow(101).unwrap_err().message.contains("--memory"));
        second.try_grow(100).unwrap();
        assert_eq!(node.reserved(), 100);
    }

    #[tokio::test]
    async fn the_largest_query_is_ended_when_entries_need_what_it_borrowed() {
        let region = Region::new("default", 10_000, Backing::Refuse);
        let node = node(&region);
        let [(small, _small_task), (large, large_task)] = [50, 500].map(|bytes| {
            let query = node.open();
            let mut held = Reservation::new(&query);
            held.try_grow(bytes).unwrap();
            let task = threads::spawn(async move {
                let _held = held;
                std::future::pending::<()>().await;
            });
            query.holds_for(task.abort_handle().unwrap());
            (query, task)
        });
        region.charge(10_000);
        assert!(large_task.await.is_err() && large.revocation().is_some());
        assert_eq!((small.revocation(), node.reserved()), (None, 50));
    }
}
