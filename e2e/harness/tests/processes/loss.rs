//! A node dies with the only copy of its partitions, and the cache's loss policy decides what clients see.

use anyhow::Result;
use firesteel_e2e::{
    Bulk, Cluster, Ledger, metrics,
    thin::{Cache, CacheSpec, Copies, LossPolicy},
    value,
};

use crate::{PERSISTENT, alone, cluster_of, cluster_with, keys_of, refused, refused_keys};

/// One key in each partition.
const KEYS: i64 = 1024;
const VICTIM: usize = 2;

struct Loss {
    cluster: Cluster,
    cache: Cache,
    lost_keys: Vec<i64>,
}

/// Kills a node, and checks that the keys of the others are untouched.
async fn lose_partitions(policy: LossPolicy) -> Result<Loss> {
    let mut cluster = cluster_of(3).await?;
    let cache = cluster.create_cache(CacheSpec::partitioned("one-copy", 0).with_loss_policy(policy)).await?;
    Ledger::load(&cache, KEYS).await?;
    let lost_keys = keys_of(&cluster, VICTIM, &cache, KEYS).await?;
    cluster[VICTIM].kill()?;
    for key in (0..KEYS).filter(|key| !lost_keys.contains(key)) {
        assert_eq!(cache.get(key).await?.as_deref(), Some(&value(key, 0)[..]));
    }
    Ok(Loss { cluster, cache, lost_keys })
}

async fn assert_empty_and_writable(cache: &Cache, keys: &[i64]) -> Result<()> {
    for &key in keys {
        assert_eq!(cache.get_and_put(key, &value(key, 0)).await?, None);
        assert_eq!(cache.get(key).await?.as_deref(), Some(&value(key, 0)[..]));
    }
    assert_eq!(cache.size(Copies::Primary).await?, KEYS);
    Ok(())
}

#[test]
fn under_a_safe_policy_a_lost_partition_gives_errors_until_it_is_reset() -> Result<()> {
    alone(async {
        let Loss { mut cluster, cache, lost_keys } = lose_partitions(LossPolicy::ReadWriteSafe).await?;
        // The node's return changes nothing, for it comes back without the data.
        for returning in [None, Some(VICTIM)] {
            let status = cluster.start(returning).await?;
            assert_eq!((status.lost_partitions, status.restarted_partitions), (lost_keys.len() as u64, 0));
            for &key in &lost_keys {
                refused(cache.get(key).await, &["lost"])?;
                refused(cache.put(key, b"refused").await, &["lost"])?;
            }
            refused(cache.scan(KEYS as usize).next_page().await, &["lost"])?;
        }

        let status = cluster.admin(0).reset_lost().await?;
        assert_eq!((status.lost_partitions, status.restarted_partitions), (0, lost_keys.len() as u64));
        assert_empty_and_writable(&cache, &lost_keys).await?;
        cluster.finish()
    })
}

#[test]
fn under_ignore_a_lost_partition_restarts_empty_and_is_counted() -> Result<()> {
    alone(async {
        let Loss { mut cluster, cache, lost_keys } = lose_partitions(LossPolicy::Ignore).await?;
        assert_empty_and_writable(&cache, &lost_keys).await?;

        // What was written since then moves to the node when it returns.
        let status = cluster.start([VICTIM]).await?;
        assert_eq!((status.lost_partitions, status.restarted_partitions), (0, lost_keys.len() as u64));
        let returned = cluster[VICTIM].connect().await?.cache("one-copy");
        for key in lost_keys {
            assert_eq!(returned.peek(key).await?.as_deref(), Some(&value(key, 0)[..]));
        }
        assert!(cluster[0].log().contains("data was lost"), "the loss is not in the log");
        cluster.finish()
    })
}

/// The policy is `IGNORE`, which restarts a partition only if it is memory-only.
#[test]
fn a_lost_persistent_partition_waits_for_its_owner_or_a_reset() -> Result<()> {
    const DATA: Bulk = Bulk::new(KEYS, 100);
    alone(async {
        let mut cluster = cluster_with(3, PERSISTENT).await?;
        let cache = cluster.create_cache(CacheSpec::partitioned("one-copy", 0)).await?;
        DATA.load(&cache).await?;
        let lost_keys = keys_of(&cluster, VICTIM, &cache, KEYS).await?;
        let (lost, owner) = (lost_keys.len() as u64, cluster[VICTIM].name().to_owned());

        cluster[VICTIM].kill()?;
        let status = cluster.settled().await?;
        assert_eq!((status.lost_partitions, status.restarted_partitions), (lost, 0), "{status:#?}");
        assert_eq!(status.awaited_nodes, [owner.as_str()]);
        let scrape = cluster.metrics(0).await?;
        assert_eq!((scrape.sum(metrics::LOST_PARTITIONS, &[])?, scrape.sum(metrics::AWAITED_NODES, &[])?), (lost, 1));
        let words = ["lost", &owner];
        let (keys, put, scan, size) = tokio::join!(
            refused_keys(&cache, DATA, &words),
            cache.put(lost_keys[0], b"refused"),
            async { cache.scan(KEYS as usize).next_page().await },
            cache.size(Copies::Primary),
        );
        assert_eq!(keys?, lost_keys);
        refused(put, &words).and(refused(scan, &words)).and(refused(size, &words))?;

        let status = cluster.start([VICTIM]).await?;
        assert_eq!((status.lost_partitions, status.restarted_partitions, status.awaited_nodes.len()), (0, 0, 0));
        assert_eq!(cluster.metrics(0).await?.sum(metrics::LOST_PARTITIONS, &[])?, 0);
        DATA.check(&cache).await?;

        // The same name on an empty folder is not the owner.
        cluster[VICTIM].kill()?;
        cluster[VICTIM].lose_folder()?;
        assert_eq!(cluster.start([VICTIM]).await?.lost_partitions, lost);
        assert_eq!(refused_keys(&cache, DATA, &["lost"]).await?, lost_keys);
        let status = cluster.admin(0).reset_lost().await?;
        assert_eq!((status.lost_partitions, status.restarted_partitions), (0, lost));
        assert_empty_and_writable(&cache, &lost_keys).await?;
        cluster.finish()
    })
}

#[test]
fn an_owner_that_returns_after_a_reset_brings_nothing_back() -> Result<()> {
    const DATA: Bulk = Bulk::new(KEYS, 100);
    alone(async {
        let mut cluster = cluster_with(3, PERSISTENT).await?;
        let cache = cluster.create_cache(CacheSpec::partitioned("one-copy", 0)).await?;
        // Twice, so that the old history is the longer one.
        DATA.load(&cache).await?;
        DATA.load(&cache).await?;
        let lost_keys = keys_of(&cluster, VICTIM, &cache, KEYS).await?;
        cluster[VICTIM].kill()?;
        cluster.settled().await?;
        cluster.admin(0).reset_lost().await?;
        let (rewritten, left_empty) = lost_keys.split_at(lost_keys.len() / 2);
        DATA.version(1).write(&cache, rewritten.to_vec()).await?;

        cluster.start([VICTIM]).await?;
        DATA.version(1).read(&cache, rewritten.to_vec()).await?;
        for &key in left_empty {
            assert_eq!(cache.get(key).await?, None, "key {key}");
        }
        cluster.finish()
    })
}
