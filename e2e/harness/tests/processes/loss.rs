//! A node dies with the only copy of its partitions, and the cache's loss policy decides what clients see.

use anyhow::Result;
use firesteel_e2e::{
    Cluster, Ledger,
    thin::{self, Cache, CacheSpec, Copies, LossPolicy},
    value,
};

use crate::{alone, cluster_of};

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
    let (map, victim) = (cache.partition_map().await?, cluster[VICTIM].connect().await?.node());
    let (lost_keys, kept_keys): (Vec<_>, Vec<_>) = (0..KEYS).partition(|&key| map.primary(key) == victim);
    assert!(!lost_keys.is_empty());
    cluster[VICTIM].kill()?;
    for key in kept_keys {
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

fn assert_lost<T: std::fmt::Debug>(reply: Result<T, thin::Error>) {
    let names_the_cause = matches!(&reply, Err(thin::Error::Server { message, .. }) if message.contains("lost"));
    assert!(names_the_cause, "the reply is {reply:?}");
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
                assert_lost(cache.get(key).await);
                assert_lost(cache.put(key, b"refused").await);
            }
            assert_lost(cache.scan(KEYS as usize).next_page().await);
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
        assert!(cluster[0].log().contains("restarted empty"), "the loss is not in the log");
        cluster.finish()
    })
}
