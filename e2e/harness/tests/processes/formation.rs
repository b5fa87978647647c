//! How a cluster begins and ends.

use anyhow::{Context, Result};
use firesteel_e2e::{Cluster, Ledger, thin::CacheSpec};
use rand::{SeedableRng, rngs::SmallRng, seq::SliceRandom};

use crate::{alone, cluster_of, firesteel};

#[test]
fn five_nodes_started_together_form_one_cluster_twenty_times() -> Result<()> {
    alone(async {
        for round in 0..20 {
            // The starts are a few milliseconds apart, so the first seed takes a different place among them.
            let mut order = [0, 1, 2, 3, 4];
            order.shuffle(&mut SmallRng::seed_from_u64(round));
            let mut cluster = Cluster::new(firesteel(), 5, &[])?;
            let status = cluster.start(order).await.with_context(|| format!("in round {round}"))?;
            assert_eq!((status.nodes.len(), status.generation), (5, 1), "{status:#?}");
            assert!(status.nodes.iter().all(|node| node.in_baseline && node.primary_partitions > 0), "{status:#?}");
            cluster.finish()?;
        }
        Ok(())
    })
}

#[test]
fn a_cluster_whose_nodes_were_all_killed_begins_afresh_on_the_same_folders() -> Result<()> {
    const CACHE: CacheSpec = CacheSpec::partitioned("short-lived", 1);
    alone(async {
        let mut cluster = cluster_of(3).await?;
        let mut previous = cluster.settled().await?;
        for order in [[0, 1, 2], [2, 1, 0]] {
            Ledger::load(&cluster.create_cache(CACHE).await?, 100).await?;
            cluster.kill_all()?;

            let status = cluster.start(order).await?;
            assert_ne!(status.cluster_id, previous.cluster_id);
            assert_eq!((status.nodes.len(), status.caches, status.lost_partitions), (3, 0, 0), "{status:#?}");
            cluster.voters(3).await?;
            previous = status;
        }
        let mut ledger = Ledger::load(&cluster.create_cache(CACHE).await?, 100).await?;
        ledger.check(&cluster[2].connect().await?.cache(CACHE.name)).await?;
        cluster.finish()
    })
}
