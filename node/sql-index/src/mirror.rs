//! The life of an index on one node: built in the background, kept tidy, and given up if it does not fit.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use firesteel_grid::{Cache, Follower, Following, Grid, PartitionSet};
use firesteel_metadata::PartitionId;
use firesteel_sql_rows::{IndexColumn, Table};
use tokio::runtime::Handle;
use tokio::sync::{Notify, Semaphore, watch};
use tokio::task::{AbortHandle, spawn_blocking};
use tokio::time::sleep;

use crate::room::Room;
use crate::{IndexState, OrderBy};

/// Builds take turns after so many partitions.
const PARTITIONS_PER_TURN: usize = 16;
/// A build rests between spells of work, so that requests get the core even where there is only one.
const SPELL: Duration = Duration::from_millis(4);
const REST: Duration = Duration::from_millis(1);
/// Chores wait this long for more of their kind.
const CHORE_DELAY: Duration = Duration::from_millis(50);
/// How often an index that was given up looks whether it might fit now.
const RETRY_PERIOD: Duration = Duration::from_secs(2);

/// What an index is made from.
#[derive(Clone)]
pub(crate) struct Source {
    pub grid: Grid,
    pub cache: Cache,
    pub room: Arc<Room>,
    /// It may since have changed, but not in these columns.
    pub table: Arc<Table>,
    pub columns: Vec<IndexColumn>,
}

/// How a mirror calls for its keeper.
#[derive(Default)]
pub(crate) struct Signals {
    /// For [`Mirror::catch_up`], or because there is something to build.
    pub behind: Notify,
    pub untidy: Notify,
    given_up: OnceLock<String>,
}

impl Signals {
    /// The mirror ignores all changes from now on.
    pub fn give_up(&self, why: String) {
        let _ = self.given_up.set(why);
        self.behind.notify_one();
    }

    pub fn give_up_for_room(&self, room: &Room) {
        self.give_up(format!("it does not fit the data region {:?}", room.region.name()));
    }

    #[inline]
    pub fn is_given_up(&self) -> bool {
        self.given_up.get().is_some()
    }
}

/// An index's content. The methods that take long are called on threads that may block.
pub(crate) trait Mirror: Follower + 'static {
    fn new(source: &Source) -> Self;
    fn signals(&self) -> &Signals;
    /// At first, all.
    fn unbuilt(&self) -> PartitionSet;
    /// Calls `go_on` between steps, and leaves the partition unbuilt if that says no.
    fn build(&self, following: &Following, partition: PartitionId, go_on: &mut dyn FnMut() -> bool);
    /// Works off the changes that it has queued.
    fn catch_up(&self) {}
    /// Frees some of what it no longer needs. Whether there may be more.
    fn tidy(&self) -> bool;
    /// Its rows and bytes.
    fn size(&self) -> (u64, u64);
}

pub(crate) enum Status<M> {
    Unused,
    Building(Arc<M>),
    Ready(Arc<M>),
    GivenUp(String),
}

/// What the keepers of a node's indexes share.
pub(crate) struct Workshop {
    runtime: Handle,
    turn: Semaphore,
    pub given_up: AtomicU64,
}

impl Workshop {
    pub fn new() -> Arc<Self> {
        Arc::new(Self { runtime: Handle::current(), turn: Semaphore::new(1), given_up: AtomicU64::new(0) })
    }
}

/// One index. Until it is wanted it has no content and no task.
pub(crate) struct Slot<M> {
    source: Source,
    workshop: Arc<Workshop>,
    status: watch::Sender<Status<M>>,
    keeper: OnceLock<AbortHandle>,
}

impl<M: Mirror> Slot<M> {
    pub fn new(source: Source, workshop: Arc<Workshop>) -> Arc<Self> {
        Arc::new(Self { source, workshop, status: watch::Sender::new(Status::Unused), keeper: OnceLock::new() })
    }

    /// Whether it is the index on these columns of another version of its table.
    pub fn is_on(&self, table: &Table, columns: &[impl Copy + Into<OrderBy>]) -> bool {
        let is_same = |(own, other): (&IndexColumn, OrderBy)| {
            own.descending == other.descending
                && table.columns.get(other.column) == Some(&self.source.table.columns[own.column])
        };
        let own = &self.source.columns;
        own.len() == columns.len() && own.iter().zip(columns.iter().map(|it| (*it).into())).all(is_same)
    }

    pub fn want(&self) {
        self.keeper.get_or_init(|| {
            let keeper = keep(self.source.clone(), self.workshop.clone(), self.status.clone());
            self.workshop.runtime.spawn(keeper).abort_handle()
        });
    }

    /// Wants it, too.
    pub fn ready(&self) -> Option<Arc<M>> {
        self.want();
        match &*self.status.borrow() {
            Status::Ready(mirror) => Some(mirror.clone()),
            _ => None,
        }
    }

    /// Wants it, and waits until it is ready. Otherwise says why it never will be.
    pub fn built(&self) -> impl Future<Output = Result<Arc<M>, String>> + use<M> {
        self.want();
        let mut status = self.status.subscribe();
        async move {
            match status.wait_for(|it| matches!(it, Status::Ready(_) | Status::GivenUp(_))).await.as_deref() {
                Ok(Status::Ready(mirror)) => Ok(mirror.clone()),
                Ok(Status::GivenUp(why)) => Err(why.clone()),
                _ => Err("it was dropped".into()),
            }
        }
    }

    /// With its rows and bytes.
    pub fn state(&self) -> (IndexState, (u64, u64)) {
        match &*self.status.borrow() {
            Status::Unused if self.keeper.get().is_none() => (IndexState::Unused, (0, 0)),
            Status::Unused => (IndexState::Building, (0, 0)),
            Status::Building(mirror) => (IndexState::Building, mirror.size()),
            Status::Ready(mirror) => (IndexState::Ready, mirror.size()),
            Status::GivenUp(_) => (IndexState::GivenUp, (0, 0)),
        }
    }
}

impl<M> Drop for Slot<M> {
    fn drop(&mut self) {
        self.keeper.get().inspect(|keeper| keeper.abort());
    }
}

/// Ends the work on other threads when its task is dropped.
#[derive(Default)]
struct Cancellation(Arc<AtomicBool>);

impl Drop for Cancellation {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

async fn keep<M: Mirror>(source: Source, workshop: Arc<Workshop>, status: watch::Sender<Status<M>>) {
    let Source { cache, room, table, .. } = &source;
    let columns: Vec<_> = source.columns.iter().map(|it| &*table.columns[it.column].name).collect();
    let name = format!("{}.{}({})", table.schema, table.name, columns.join(", "));
    loop {
        let mirror = Arc::new(M::new(&source));
        status.send_replace(Status::Building(mirror.clone()));
        let why = tokio::select! {
            why = build(&mirror, cache, &workshop, &status) => why,
            never = tidy(&mirror) => never,
        };
        tracing::warn!("The index on {name} is given up on this node: {why}");
        workshop.given_up.fetch_add(1, Relaxed);
        // A try costs memory and time, so it takes far fewer rows, or much less in the region beside it.
        let rows = || cache.estimate().map_or(0, |estimate| estimate.entries);
        let (had_rows, had_beside) = (rows(), room.taken().saturating_sub(mirror.size().1));
        status.send_replace(Status::GivenUp(why));
        drop(mirror);
        while {
            sleep(RETRY_PERIOD).await;
            rows() >= had_rows - had_rows / 4 && room.taken() + room.region.limit() / 8 >= had_beside
        } {}
    }
}

/// Keeps the mirror built and caught up until it is given up, and says why it was.
async fn build<M: Mirror>(
    mirror: &Arc<M>,
    cache: &Cache,
    workshop: &Workshop,
    status: &watch::Sender<Status<M>>,
) -> String {
    let (following, cancellation) = (Arc::new(cache.follow(mirror.clone())), Cancellation::default());
    loop {
        if let Some(why) = mirror.signals().given_up.get() {
            return why.clone();
        }
        let unbuilt = mirror.unbuilt();
        let _turn = if unbuilt.is_empty() {
            if matches!(*status.borrow(), Status::Building(_)) {
                status.send_replace(Status::Ready(mirror.clone()));
            }
            mirror.signals().behind.notified().await;
            sleep(CHORE_DELAY).await;
            None
        } else {
            workshop.turn.acquire().await.ok()
        };
        let (mirror, following, cancelled) = (mirror.clone(), following.clone(), cancellation.0.clone());
        let work = move || {
            let mut spell = Instant::now();
            let mut go_on = || {
                if spell.elapsed() > SPELL {
                    std::thread::sleep(REST);
                    spell = Instant::now();
                }
                !cancelled.load(Relaxed) && !mirror.signals().is_given_up()
            };
            unbuilt.iter().take(PARTITIONS_PER_TURN).for_each(|id| mirror.build(&following, id, &mut go_on));
            mirror.catch_up();
        };
        if spawn_blocking(work).await.is_err() {
            return "the node is stopping".into();
        }
    }
}

async fn tidy<M: Mirror>(mirror: &Arc<M>) -> String {
    loop {
        mirror.signals().untidy.notified().await;
        sleep(CHORE_DELAY).await;
        while {
            let mirror = mirror.clone();
            spawn_blocking(move || mirror.tidy()).await.unwrap_or(false)
        } {}
    }
}

/// Drops the content of an index, which may take a second, where that holds up no request.
pub(crate) fn drop_elsewhere(rows: usize, content: impl Send + 'static) {
    if rows > 4096 {
        // If the thread cannot be started, the closure is dropped here.
        let _ = std::thread::Builder::new().name("free".into()).spawn(move || drop(content));
    }
}
