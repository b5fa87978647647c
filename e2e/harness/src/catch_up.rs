//! One persistent node of three misses 1% of the keys, and what it is sent on its return is counted.

use std::path::Path;

use anyhow::{Result, ensure};

use crate::{Bulk, Cluster, metrics, thin::CacheSpec};

const CACHE: CacheSpec = CacheSpec::partitioned("catch-up", 1);
const ABSENTEE: usize = 2;
/// Odd, so that the missed keys fall into all partitions alike.
const ONE_IN: i64 = 99;

/// A `long` key and the header of a `byte[]`, as the client sends them.
const OVERHEAD_BYTES: u64 = 9 + 5;

/// A cluster in which one node is down, and has missed writes.
pub struct Absence {
    cluster: Cluster,
    bulk: Bulk,
    /// The entries of which the absent node has a copy.
    held: u64,
}

impl Absence {
    pub async fn arrange(binary: &Path, bulk: Bulk) -> Result<Self> {
        let mut cluster = Cluster::new(binary, 3, &["--persistence", "--memory", "512Mi"])?;
        cluster.start(0..3).await?;
        cluster.voters(3).await?;
        let cache = cluster.create_cache(CACHE).await?;
        bulk.load(&cache).await?;
        cluster.settled().await?;
        let held = cluster.metrics(ABSENTEE).await?.sum(metrics::ENTRIES, &[])?;
        cluster[ABSENTEE].kill()?;
        bulk.version(1).write(&cache, (0..bulk.keys).filter(is_missed)).await?;
        cluster.settled().await?;
        Ok(Self { cluster, bulk, held })
    }

    /// Starts the node, and waits until it has caught up.
    pub async fn end(&mut self) -> Result<()> {
        let status = self.cluster.start([ABSENTEE]).await?;
        ensure!(status.under_replicated_partitions == 0, "{status:#?}");
        Ok(())
    }

    /// Bytes as a percentage of the keys and values that the node holds.
    pub fn percent(&self, bytes: u64) -> f64 {
        100.0 * bytes as f64 / (self.held * (OVERHEAD_BYTES + self.bulk.value_bytes as u64)) as f64
    }

    /// By the node's own metric.
    pub async fn bytes_counted(&self) -> Result<u64> {
        self.cluster.metrics(ABSENTEE).await?.sum(metrics::REBALANCE_RECEIVED_BYTES, &[])
    }

    /// By the kernel's count.
    pub fn bytes_received(&self) -> Result<u64> {
        self.cluster[ABSENTEE].process()?.bytes_received()
    }

    /// Receiving too little would be an easy way to meet the target, so this checks the node's copies.
    pub async fn finish(self) -> Result<()> {
        let Self { cluster, bulk, held } = self;
        let cache = cluster[ABSENTEE].connect().await?.cache(CACHE.name);
        bulk.version(1).read(&cache, (0..bulk.keys).filter(is_missed)).await?;
        bulk.read(&cache, (0..bulk.keys).filter(|key| !is_missed(key))).await?;
        let verified = cluster.verify().await?.entries;
        ensure!(verified == bulk.keys as u64, "verify saw {verified} entries of {}", bulk.keys);
        let holds = cluster.metrics(ABSENTEE).await?.sum(metrics::ENTRIES, &[])?;
        ensure!(holds == held, "the node holds {holds} entries, and held {held} before");
        cluster.finish()
    }
}

fn is_missed(key: &i64) -> bool {
    key % ONE_IN == 0
}
