//! Adds a fourth node to three under load, and accounts for the data that moved.

use std::path::Path;

use anyhow::{Result, ensure};

use crate::{Cluster, Ledger, Traffic, VALUE_BYTES, Write, metrics, thin::CacheSpec};

const CACHE: CacheSpec = CacheSpec::partitioned("scale-out", 1);
const COPIES: u64 = 2;
const NEWCOMER: usize = 3;

/// A key and a value as the client sends them: a `long` and a `byte[]`, with their type codes and the array's length.
pub const ENTRY_BYTES: u64 = 9 + 5 + VALUE_BYTES as u64;

/// Returns the bytes that the nodes sent, as a multiple of the least that gives the new node a fair share: the keys
/// and values of a quarter of all copies. Fails on any client error, lost write or difference between copies.
pub async fn data_moved(binary: &Path, keys: u32) -> Result<f64> {
    let mut cluster = Cluster::new(binary, 4, &[])?;
    cluster.start(0..NEWCOMER).await?;
    let ledger = Ledger::load(&cluster.create_cache(CACHE).await?, keys.into()).await?;
    let before = cluster.total(metrics::REBALANCE_SENT_BYTES).await?;

    let traffic = Traffic::start(ledger, &cluster.through_each(CACHE).await?, Write::GetAndPut);
    traffic.advance(20).await?;
    let status = cluster.start([NEWCOMER]).await?;
    traffic.advance(20).await?;
    let mut ledger = traffic.stop(&[]).await?;
    ensure!(status.nodes.iter().all(|node| node.in_baseline) && status.under_replicated_partitions == 0, "{status:#?}");

    ledger.check(&cluster[NEWCOMER].connect().await?.cache(CACHE.name)).await?;
    let verified = cluster.verify().await?.entries;
    ensure!(verified == u64::from(keys), "verify saw {verified} entries of {keys}");

    // Sending too little would be an easy way to meet the target, and so would counting too little.
    let (all_copies, held) = (COPIES * u64::from(keys), cluster.total(metrics::ENTRIES).await?);
    ensure!(held == all_copies, "the nodes hold {held} copies of entries in place of {all_copies}");
    let fair_share = all_copies as f64 / 4.0;
    let taken = cluster.metrics(NEWCOMER).await?.sum(metrics::ENTRIES, &[])?;
    ensure!(taken as f64 >= 0.8 * fair_share, "the new node holds {taken} entries, and its share is {fair_share}");
    let sent = cluster.total(metrics::REBALANCE_SENT_BYTES).await? - before;
    ensure!(sent >= taken * ENTRY_BYTES, "the {sent} bytes counted as sent cannot hold the {taken} entries that moved");

    cluster.finish()?;
    Ok(sent as f64 / (fair_share * ENTRY_BYTES as f64))
}
