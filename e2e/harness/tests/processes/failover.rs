//! kill -9 with copies to spare: nothing acknowledged is lost, and clients of the survivors see no error.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use firesteel_e2e::{
    Cluster, Ledger, Traffic, Write, metrics,
    thin::{Cache, CacheSpec},
    wait,
};
use tokio::task::JoinSet;

use crate::{Role, alone, cluster_of};

const CACHE: CacheSpec = CacheSpec::partitioned("failover", 1);
const KEYS: i64 = 2048;

#[test]
fn a_follower_is_killed_and_retakes_its_seat() -> Result<()> {
    alone(kill_and_restart(Role::Follower))
}

#[test]
fn the_leader_is_killed_and_retakes_its_seat() -> Result<()> {
    alone(kill_and_restart(Role::Leader))
}

#[derive(Clone, Copy, PartialEq)]
enum Folder {
    Kept,
    Lost,
}

async fn kill_and_restart(role: Role) -> Result<()> {
    let mut cluster = cluster_of(3).await?;
    let mut ledger = Ledger::load(&cluster.create_cache(CACHE).await?, KEYS).await?;
    // The last round shows that the vote of the lost folder was replaced: there would be no majority otherwise.
    for folder in [Folder::Kept, Folder::Lost, Folder::Kept] {
        let victim = role.find(&cluster).await?;
        let survivors: Vec<_> = (0..3).filter(|&node| node != victim).collect();
        let before = cluster.settled().await?;
        let (held, received) = (entries(&cluster).await?, partitions_received(&cluster, &survivors).await?);

        // The victim has clients too, for it acknowledges writes up to its last instant.
        let traffic = Traffic::start(ledger, &cluster.through_each(CACHE).await?, Write::GetAndPut);
        traffic.advance(10).await?;
        cluster[victim].kill()?;
        traffic.advance(20).await?;
        let degraded = cluster.settled().await?;
        let seat = degraded.node(cluster[victim].name()).context("the victim lost its seat")?;
        assert!(seat.in_baseline && degraded.under_replicated_partitions > 0, "{degraded:#?}");

        if folder == Folder::Lost {
            cluster[victim].lose_folder()?;
        }
        let after = cluster.start([victim]).await?;
        traffic.advance(10).await?;
        ledger = traffic.stop(&[cluster[victim].client_address()]).await?;
        ledger.check(&cluster[victim].connect().await?.cache(CACHE.name)).await?;
        cluster.verify().await?;

        assert_eq!((&after.cluster_id, after.generation), (&before.cluster_id, before.generation));
        assert_eq!((after.under_replicated_partitions, after.lost_partitions, after.restarted_partitions), (0, 0, 0));
        assert_eq!(entries(&cluster).await?, held, "the nodes hold other entries than before");
        assert_eq!(partitions_received(&cluster, &survivors).await?, received, "data moved to a survivor");
        cluster.voters(3).await?;
    }
    cluster.finish()
}

/// Each node's primary and backup entries.
async fn entries(cluster: &Cluster) -> Result<Vec<u64>> {
    let mut entries = Vec::new();
    for node in cluster.running() {
        let scrape = cluster.metrics(node).await?;
        for role in ["primary", "backup"] {
            entries.push(scrape.sum(metrics::ENTRIES, &[("role", role)])?);
        }
    }
    Ok(entries)
}

async fn partitions_received(cluster: &Cluster, nodes: &[usize]) -> Result<u64> {
    let mut received = 0;
    for &node in nodes {
        received += cluster.metrics(node).await?.sum(metrics::PARTITIONS_RECEIVED, &[])?;
    }
    Ok(received)
}

#[test]
fn two_backups_survive_two_of_five_killed_at_once() -> Result<()> {
    const CACHE: CacheSpec = CacheSpec::partitioned("three-copies", 2);
    alone(async {
        let mut cluster = cluster_of(5).await?;
        let ledger = Ledger::load(&cluster.create_cache(CACHE).await?, KEYS).await?;
        let victims = [Role::Leader.find(&cluster).await?, Role::Follower.find(&cluster).await?];

        let traffic = Traffic::start(ledger, &cluster.through_each(CACHE).await?, Write::GetAndPut);
        traffic.advance(10).await?;
        victims.iter().try_for_each(|&victim| cluster[victim].kill())?;
        traffic.advance(20).await?;
        let mut ledger = traffic.stop(&victims.map(|victim| cluster[victim].client_address())).await?;

        let status = cluster.settled().await?;
        assert_eq!((status.lost_partitions, status.restarted_partitions), (0, 0));
        ledger.check(&cluster.through_each(CACHE).await?[0]).await?;
        cluster.verify().await?;
        cluster.finish()
    })
}

/// A `replaceIfEquals` that a node retries after a failover must not run again: it would find its own new value,
/// answer false, and leave the counter one ahead of the increments that were acknowledged.
#[test]
fn a_counter_equals_its_acknowledged_increments_through_failovers() -> Result<()> {
    /// Enough that every node is the primary of several and the backup of several.
    const COUNTERS: i64 = 32;
    /// Far less than it takes to suspect the frozen node. No outcome depends on it, only how many writes are retried.
    const GATHERING: Duration = Duration::from_millis(50);
    alone(async {
        let mut cluster = cluster_of(3).await?;
        let cache = cluster.create_cache(CACHE).await?;
        let mut counters = Vec::new();
        for key in 0..COUNTERS {
            cache.put(key, &0_u64.to_le_bytes()).await?;
            counters.push(Arc::new(Counter { key, acknowledged: AtomicU64::new(0) }));
        }

        for victim in 0..3 {
            // A client of the victim could not tell whether its last increment counted.
            let mut survivors = cluster.through_each(CACHE).await?;
            survivors.remove(victim);
            let (stop, mut clients) = (Arc::new(AtomicBool::new(false)), JoinSet::new());
            for cache in &survivors {
                for counter in &counters {
                    clients.spawn(counter.clone().keep_incrementing(cache.clone(), stop.clone()));
                }
            }
            let faults = async {
                all_advance(&counters).await?;
                // A kill alone rarely falls between a write's replication and its answer. While a backup is frozen,
                // writes gather there: they reach it when it wakes, and their answers die with the victim.
                let backup = (victim + 1) % 3;
                cluster[backup].freeze()?;
                tokio::time::sleep(GATHERING).await;
                cluster[victim].kill()?;
                cluster[backup].thaw()?;
                all_advance(&counters).await?;
                cluster.start([victim]).await?;
                all_advance(&counters).await
            };
            tokio::select! {
                outcome = faults => outcome?,
                Some(ended) = clients.join_next() => ended??,
            }
            stop.store(true, Relaxed);
            clients.join_all().await.into_iter().collect::<Result<()>>()?;

            for counter in &counters {
                let acknowledged = counter.acknowledged.load(Relaxed);
                assert_eq!(counter.read(&survivors[0]).await?, acknowledged, "counter {}", counter.key);
            }
            cluster.voters(3).await?;
        }
        cluster.verify().await?;
        cluster.finish()
    })
}

struct Counter {
    key: i64,
    acknowledged: AtomicU64,
}

impl Counter {
    async fn read(&self, cache: &Cache) -> Result<u64> {
        let bytes = cache.get(self.key).await?.context("a counter is missing")?;
        Ok(u64::from_le_bytes(bytes.as_slice().try_into()?))
    }

    async fn keep_incrementing(self: Arc<Self>, cache: Cache, stop: Arc<AtomicBool>) -> Result<()> {
        while !stop.load(Relaxed) {
            let count = self.read(&cache).await?;
            if cache.replace_if_equals(self.key, &count.to_le_bytes(), &(count + 1).to_le_bytes()).await? {
                self.acknowledged.fetch_add(1, Relaxed);
            }
        }
        Ok(())
    }
}

async fn all_advance(counters: &[Arc<Counter>]) -> Result<()> {
    let goals: Vec<_> = counters.iter().map(|counter| counter.acknowledged.load(Relaxed) + 5).collect();
    wait::until("every counter advances", async || {
        for (counter, &goal) in counters.iter().zip(&goals) {
            ensure!(counter.acknowledged.load(Relaxed) >= goal, "counter {} is stuck", counter.key);
        }
        Ok(())
    })
    .await
}
