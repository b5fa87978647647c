//! The grid's promises, checked on real `firesteel node` processes under faults.
//!
//! No test asserts how long anything takes; the benchmark does that. Set `FIRESTEEL_LOG_LEVEL=debug` for fuller logs.

mod expiry;
mod failover;
mod formation;
mod freeze;
mod loss;
mod overlapping;
mod planned;
mod replicated;

use std::{
    path::{Path, PathBuf},
    sync::{LazyLock, Mutex, PoisonError},
    time::Duration,
};

use anyhow::{Context, Result};
use firesteel_e2e::{Cluster, binary};

/// Catches a request that is never answered, which no single wait would.
const TEST_DEADLINE: Duration = Duration::from_secs(600);

/// Runs one test at a time. Nodes that are starved of CPU are taken for dead, which is a fault that no test planned.
fn alone(test: impl Future<Output = Result<()>>) -> Result<()> {
    static TURN: Mutex<()> = Mutex::new(());
    let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
    // A build does not count towards the deadline.
    firesteel();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    runtime.block_on(async { tokio::time::timeout(TEST_DEADLINE, test).await.context("the test is stuck")? })
}

fn firesteel() -> &'static Path {
    static BINARY: LazyLock<Result<PathBuf>> = LazyLock::new(|| binary::for_test(env!("CARGO_CRATE_NAME")));
    BINARY.as_ref().unwrap_or_else(|error| panic!("{error:#}"))
}

/// A settled cluster in which all of an odd number of nodes vote.
async fn cluster_of(size: usize) -> Result<Cluster> {
    let mut cluster = Cluster::new(firesteel(), size, &[])?;
    cluster.start(0..size).await?;
    cluster.voters(size).await?;
    Ok(cluster)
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
