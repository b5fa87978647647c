//! The grid's promises, checked on real `firesteel node` processes under faults.
//!
//! No test asserts how long anything takes; the benchmark does that. Set `FIRESTEEL_LOG_LEVEL=debug` for fuller logs.

mod counters;
mod crash;
mod crowd;
mod damage;
mod disk_use;
mod expiry;
mod failover;
mod formation;
mod formats;
mod freeze;
mod listeners;
mod loss;
mod overlapping;
mod planned;
mod reform;
mod regions;
mod replicated;
mod restart;
mod staleness;
mod transfers;

use std::{
    env,
    ops::Range,
    path::{Path, PathBuf},
    sync::{LazyLock, Mutex, PoisonError},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use firesteel_admin::BaselineChange;
use firesteel_e2e::{
    Bulk, Cluster, binary, metrics,
    thin::{self, Cache},
    wait,
};

/// Catches a request that is never answered, which no single wait would.
const TEST_DEADLINE: Duration = Duration::from_secs(600);

/// Runs one test at a time. Nodes that are starved of CPU are taken for dead, which is a fault that no test planned.
fn alone(test: impl Future<Output = Result<()>>) -> Result<()> {
    alone_within(TEST_DEADLINE, test)
}

fn alone_within(deadline: Duration, test: impl Future<Output = Result<()>>) -> Result<()> {
    static TURN: Mutex<()> = Mutex::new(());
    let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
    // A build does not count towards the deadline.
    firesteel();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    runtime.block_on(async { tokio::time::timeout(deadline, test).await.context("the test is stuck")? })
}

fn firesteel() -> &'static Path {
    static BINARY: LazyLock<Result<PathBuf>> = LazyLock::new(|| binary::for_test(env!("CARGO_CRATE_NAME")));
    BINARY.as_ref().unwrap_or_else(|error| panic!("{error:#}"))
}

/// The usual seeds, unless a soak names others.
fn seeds(usual: Range<u64>) -> Result<Range<u64>> {
    let Ok(range) = env::var("FIRESTEEL_E2E_SEEDS") else { return Ok(usual) };
    let (first, end) = range.split_once("..").context("FIRESTEEL_E2E_SEEDS is not FIRST..END")?;
    Ok(first.parse()?..end.parse()?)
}

/// A settled cluster in which all of an odd number of nodes vote.
async fn cluster_of(size: usize) -> Result<Cluster> {
    cluster_with(size, &[]).await
}

/// The least memory that leaves a persistent node room for regions, so that little data makes it write table files.
const PERSISTENT: &[&str] = &["--persistence", "--memory", "64Mi"];

async fn cluster_with(size: usize, flags: &[&str]) -> Result<Cluster> {
    let mut cluster = Cluster::new(firesteel(), size, flags)?;
    cluster.start(0..size).await?;
    cluster.voters(size).await?;
    Ok(cluster)
}

/// Takes the node out of the baseline, and kills it as soon as that is called safe.
async fn drain_and_kill(cluster: &mut Cluster, node: usize) -> Result<()> {
    let name = cluster[node].name().to_owned();
    cluster.admin(node).change_baseline(BaselineChange::Remove, vec![name.clone()]).await?;
    let is_persistent = wait::until("the node is safe to remove", async || {
        let status = cluster.admin(node).status().await?;
        ensure!(status.node(&name).is_some_and(|node| node.safe_to_remove), "{status:#?}");
        Ok(status.persistent)
    })
    .await?;
    // Copies on disk are deleted in the background.
    if !is_persistent {
        assert_eq!(cluster.metrics(node).await?.sum(metrics::ENTRIES, &[])?, 0);
    }
    cluster[node].kill()?;
    cluster.settled().await.map(drop)
}

/// Requires an error from the server that has all of these words.
fn refused<T: std::fmt::Debug>(reply: Result<T, thin::Error>, words: &[&str]) -> Result<()> {
    let has_all = |message: &str| words.iter().all(|word| message.contains(word));
    let as_required = matches!(&reply, Err(thin::Error::Server { message, .. }) if has_all(message));
    ensure!(as_required, "the reply is {reply:?}, and not an error with {words:?}");
    Ok(())
}

/// Gets every key, and returns those that were refused with these words. All others have to hold their value.
async fn refused_keys(cache: &Cache, bulk: Bulk, words: &[&str]) -> Result<Vec<i64>> {
    let replies: Vec<_> = (0..bulk.keys).map(|key| cache.get(key)).collect();
    let mut keys = Vec::new();
    for (key, reply) in (0..).zip(replies) {
        match reply.await {
            Ok(found) => bulk.compare(key, found.as_deref())?,
            error => keys.push(refused(error, words).map(|()| key)?),
        }
    }
    Ok(keys)
}

/// Those of the keys `0..keys` whose primary is on this node.
async fn keys_of(cluster: &Cluster, node: usize, cache: &Cache, keys: i64) -> Result<Vec<i64>> {
    let (map, node) = (cache.partition_map().await?, cluster[node].connect().await?.node());
    let keys: Vec<_> = (0..keys).filter(|&key| map.primary(key) == node).collect();
    ensure!(!keys.is_empty(), "the node is the primary of no key");
    Ok(keys)
}

/// A node's part in the metadata group.
#[derive(Clone, Copy)]
enum Role {
    Leader,
    Follower,
}

impl Role {
    async fn find(self, cluster: &Cluster) -> Result<usize> {
        let leader = cluster.leader().await?;
        match self {
            Self::Leader => Ok(leader),
            Self::Follower => cluster.running().into_iter().find(|&node| node != leader).context("no node follows"),
        }
    }
}
