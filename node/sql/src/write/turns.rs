//! Queues for writers that keep getting in each other's way.
//!
//! Compare-and-set alone is correct, but unfair: a writer on the key's primary always beats one that is a round trip
//! away. So a writer that has lost queues for its partition's *turn*, and writers that see a turn taken queue too. A turn
//! is only good manners. It lapses by itself, and whoever waits too long goes ahead without it.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use firesteel_grid::{Cache, Grid, PartitionSet, Service, ServiceName};
use firesteel_metadata::{NodeId, PartitionId};
use foldhash::HashMap;
use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::runtime::Handle;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};
use tokio::time::timeout;

/// How long a turn is waited for, and how long another node may keep one.
const PATIENCE: Duration = Duration::from_secs(2);

pub(crate) struct Turns {
    grid: Grid,
    runtime: Handle,
    queues: Vec<Arc<Semaphore>>,
    last: AtomicU64,
    /// Those that other nodes hold or wait for. Dropping the sender ends the turn.
    lent: Mutex<HashMap<(NodeId, u64), oneshot::Sender<()>>>,
}

/// It travels by position, so questions may be appended and nothing else.
#[derive(Serialize, Deserialize)]
enum Question {
    Take(u64, PartitionId),
    Return(u64),
}

/// It ends when it is dropped.
pub(super) enum Turn {
    Here { _permit: Option<OwnedSemaphorePermit> },
    There(Arc<Turns>, NodeId, u64),
}

impl Turns {
    pub fn start(grid: &Grid) -> Arc<Self> {
        let queues = PartitionId::all().map(|_| Arc::new(Semaphore::new(1))).collect();
        let (runtime, (last, lent)) = (Handle::current(), Default::default());
        let turns = Arc::new(Self { grid: grid.clone(), runtime, queues, last, lent });
        grid.offer(ServiceName::Turns, Arc::downgrade(&turns) as Weak<dyn Service>);
        turns
    }

    pub(super) fn is_taken(&self, cache: &Cache, key: &[u8]) -> bool {
        cache.partition_of(key).is_ok_and(|partition| self.queues[partition.index()].available_permits() == 0)
    }

    /// Takes the turns of the keys on their primaries. `everywhere` takes them on the other nodes too, for a writer so
    /// slow that the others never lose to it, and so never ask the primary.
    pub(super) async fn take(self: &Arc<Self>, cache: &Cache, keys: &[Bytes], everywhere: bool) -> Vec<Turn> {
        let partitions: PartitionSet = keys.iter().filter_map(|key| cache.partition_of(key).ok()).collect();
        let mut turns = Vec::new();
        // All take them in this order, so none waits in a circle.
        for partition in partitions.iter() {
            let (primary, _) = cache.sites(&[partition].into_iter().collect())[0];
            turns.push(self.take_one(primary, partition).await);
            if everywhere {
                let nodes: Vec<_> = self.grid.metadata().live_members().map(|member| member.node_id()).collect();
                let others = nodes.into_iter().filter(|node| *node != primary);
                turns.extend(futures::future::join_all(others.map(|node| self.take_one(node, partition))).await);
            }
        }
        turns
    }

    async fn take_one(self: &Arc<Self>, node: NodeId, partition: PartitionId) -> Turn {
        if node == self.grid.cluster().node_id() {
            return Turn::Here { _permit: self.queue(partition).await };
        }
        let number = self.last.fetch_add(1, Ordering::Relaxed);
        let turn = Turn::There(self.clone(), node, number);
        self.ask(node, Question::Take(number, partition)).await;
        turn
    }

    async fn queue(&self, partition: PartitionId) -> Option<OwnedSemaphorePermit> {
        timeout(PATIENCE, self.queues[partition.index()].clone().acquire_owned()).await.ok()?.ok()
    }

    async fn ask(&self, node: NodeId, question: Question) {
        let question = postcard::to_stdvec(&question).expect("it is plain data");
        self.grid.ask(node, ServiceName::Turns, question.into()).await;
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        if let Self::There(turns, node, number) = self {
            let (owner, node, number) = (turns.clone(), *node, *number);
            turns.runtime.spawn(async move { owner.ask(node, Question::Return(number)).await });
        }
    }
}

impl Service for Turns {
    fn answer(self: Arc<Self>, from: NodeId, question: Bytes) -> BoxFuture<'static, Bytes> {
        let (grant, granted) = oneshot::channel::<()>();
        match postcard::from_bytes(&question) {
            Ok(Question::Take(number, partition)) => {
                let (end, ended) = oneshot::channel();
                self.lent.lock().insert((from, number), end);
                self.runtime.clone().spawn(async move {
                    let _permit = self.queue(partition).await;
                    drop(grant);
                    let _ = timeout(PATIENCE, ended).await;
                    self.lent.lock().remove(&(from, number));
                });
            }
            Ok(Question::Return(number)) => drop(self.lent.lock().remove(&(from, number))),
            Err(_) => {}
        }
        granted.map(|_| Bytes::new()).boxed()
    }
}
