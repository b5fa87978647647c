//! kill -9 of all nodes under writes, again and again, loses no acknowledged write.
//!
//! The rounds take turns at the two modes of the log. For a soak, name more of them:
//! `FIRESTEEL_E2E_SEEDS=0..1000 cargo test --test processes crash`.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use firesteel_e2e::{Cluster, Ledger, Traffic, Write, thin::CacheSpec};
use rand::{Rng, SeedableRng, rngs::SmallRng, seq::SliceRandom};
use tokio::time::sleep;

use crate::{PERSISTENT, TEST_DEADLINE, alone_within, cluster_with, seeds};

const DEADLINE_PER_ROUND: Duration = Duration::from_secs(20);
/// With no backup a node has nothing to go by but its own log; with one, the copies may end at different writes.
const CACHES: [CacheSpec; 2] = [CacheSpec::partitioned("no-backups", 0), CacheSpec::partitioned("one-backup", 1)];
const KEYS: i64 = 256;

#[test]
fn killing_all_nodes_fifty_times_loses_no_acknowledged_write() -> Result<()> {
    let rounds = seeds(0..50)?;
    alone_within(TEST_DEADLINE + DEADLINE_PER_ROUND * rounds.clone().count() as u32, async {
        let mut cluster = cluster_with(3, PERSISTENT).await?;
        let mut ledgers = Vec::new();
        for spec in CACHES {
            ledgers.push(Ledger::load(&cluster.create_cache(spec).await?, KEYS).await?);
        }
        let id = cluster.settled().await?.cluster_id;
        for round in rounds {
            // The nodes read this when they start again, at the end of the round.
            cluster.configure(if round % 2 == 0 { "walMode: fsync" } else { "walMode: log-only" })?;
            let random = &mut SmallRng::seed_from_u64(round);
            ledgers = crash(&mut cluster, ledgers, random).await.with_context(|| format!("in round {round}"))?;
        }
        let status = cluster.settled().await?;
        assert_eq!((status.cluster_id, status.generation, status.restarted_partitions), (id, 1, 0));
        assert_eq!(cluster.verify().await?.entries, 2 * KEYS as u64);
        cluster.finish()
    })
}

async fn crash(cluster: &mut Cluster, ledgers: Vec<Ledger>, random: &mut SmallRng) -> Result<Vec<Ledger>> {
    let mut traffic = Vec::new();
    for (ledger, spec) in ledgers.into_iter().zip(CACHES) {
        traffic.push(Traffic::start(ledger, &cluster.through_each(spec).await?, Write::GetAndPut));
    }
    for traffic in &traffic {
        traffic.advance(random.random_range(1..5)).await?;
    }

    // In some rounds the last to die have time to begin a failover.
    let mut order = [0, 1, 2];
    order.shuffle(random);
    let gap = Duration::from_millis(if random.random_ratio(1, 3) { random.random_range(0..100) } else { 0 });
    for node in order {
        cluster[node].kill()?;
        sleep(gap).await;
    }
    let mut ledgers = Vec::new();
    for traffic in traffic {
        ledgers.push(traffic.stop_after_outage().await?);
    }

    // And in some they die again while they recover.
    order.shuffle(random);
    if random.random_ratio(1, 5) {
        order.iter().try_for_each(|&node| cluster[node].start())?;
        sleep(Duration::from_millis(random.random_range(0..500))).await;
        cluster.kill_all()?;
    }
    let status = cluster.start(order).await?;
    ensure!((status.lost_partitions, status.under_replicated_partitions) == (0, 0), "{status:#?}");
    for (ledger, spec) in ledgers.iter_mut().zip(CACHES) {
        ledger.check(&cluster[order[0]].connect().await?.cache(spec.name)).await.context(spec.name)?;
    }
    Ok(ledgers)
}
