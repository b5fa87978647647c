//! SIGSTOP: a node falls silent, is replaced, and wakes believing that it is still a primary.

use anyhow::{Context, Result};
use firesteel_e2e::{
    Ledger,
    thin::{self, CacheSpec, LossPolicy},
    value,
};

use crate::{Role, alone, cluster_of};

/// The loss policy decides which leases a read needs, so there is a cache of each kind.
const CACHES: [CacheSpec; 2] = [
    CacheSpec::partitioned("ignore", 1),
    CacheSpec::partitioned("safe", 1).with_loss_policy(LossPolicy::ReadWriteSafe),
];
const KEYS: i64 = 256;

#[test]
fn a_frozen_follower_serves_nothing_stale_and_rejoins() -> Result<()> {
    alone(freeze_and_thaw(Role::Follower))
}

#[test]
fn a_frozen_leader_serves_nothing_stale_and_rejoins() -> Result<()> {
    alone(freeze_and_thaw(Role::Leader))
}

/// A kill cannot show this: a write that was sent is delivered even if its sender dies.
#[test]
fn a_write_waits_for_a_frozen_backup_until_that_copy_is_dropped() -> Result<()> {
    alone(async {
        let mut cluster = cluster_of(3).await?;
        let (primary, backup) = (Role::Leader.find(&cluster).await?, Role::Follower.find(&cluster).await?);
        let cache = cluster[primary].connect().await?.create_cache(CACHES[0]).await?;
        Ledger::load(&cache, KEYS).await?;
        let (map, copy) = (cache.partition_map().await?, cluster[backup].connect().await?.cache(CACHES[0].name));
        let mut shared = None;
        for key in (0..KEYS).filter(|&key| map.primary(key) == cache.connection().node()) {
            shared = copy.peek(key).await?.map(|_| key).or(shared);
        }
        let key = shared.context("the two nodes share no key")?;

        cluster[backup].freeze()?;
        cache.put(key, &value(key, 1)).await?;
        let status = cluster.admin(primary).status().await?;
        assert!(status.under_replicated_partitions > 0, "acknowledged without an in-sync copy: {status:#?}");
        cluster.finish()
    })
}

async fn freeze_and_thaw(role: Role) -> Result<()> {
    let mut cluster = cluster_of(3).await?;
    let victim = role.find(&cluster).await?;
    let (sleeper, other) = (cluster[victim].connect().await?, cluster[(victim + 1) % 3].connect().await?);
    let mut keys = Vec::new();
    for spec in CACHES {
        let cache = sleeper.create_cache(spec).await?;
        // Reading through the victim leaves it with fresh leases.
        Ledger::load(&cache, KEYS).await?.check(&cache).await?;
        let map = cache.partition_map().await?;
        keys.extend((0..KEYS).filter(|&key| map.primary(key) == sleeper.node()).map(|key| (spec.name, key)));
    }
    assert!(keys.len() > 100, "the victim is the primary of only {} keys", keys.len());
    let (to_read, to_write): (Vec<_>, Vec<_>) = keys.iter().partition(|(_, key)| key % 2 == 0);

    cluster[victim].freeze()?;
    for &(cache, key) in &keys {
        other.cache(cache).put(key, &value(key, 1)).await?;
    }
    // These wait in the victim's socket, so it meets them before it can have heard any news.
    let reads: Vec<_> = to_read.iter().map(|&(cache, key)| sleeper.cache(cache).get(key)).collect();
    let writes: Vec<_> = to_write.iter().map(|&(cache, key)| sleeper.cache(cache).put(key, &value(key, 2))).collect();
    // Awaiting anything lets the connection write them out.
    other.cache_names().await?;
    cluster[victim].thaw()?;

    for (&(cache, key), read) in to_read.iter().zip(reads) {
        assert_eq!(version(key, read.await)?, 1, "the woken node's answer for key {key} of {cache}");
    }
    for (&(cache, key), write) in to_write.iter().zip(writes) {
        write.await?;
        assert_eq!(version(key, other.cache(cache).get(key).await)?, 2, "the woken node kept key {key} of {cache}");
    }

    let status = cluster.settled().await?;
    assert_eq!((status.under_replicated_partitions, status.lost_partitions, status.restarted_partitions), (0, 0, 0));
    for &(cache, key) in &to_read {
        assert_eq!(version(key, sleeper.cache(cache).peek(key).await)?, 1, "its own copy of key {key} of {cache}");
    }
    cluster.verify().await?;
    cluster.finish()
}

fn version(key: i64, reply: Result<Option<Vec<u8>>, thin::Error>) -> Result<u32> {
    let found = reply?;
    let version = (0..3).find(|&version| found.as_deref() == Some(&value(key, version)));
    version.with_context(|| format!("key {key} holds {found:?}"))
}
