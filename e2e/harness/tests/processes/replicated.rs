//! Replicated caches: every node holds everything.

use anyhow::Result;
use firesteel_e2e::{Cluster, Ledger, Traffic, Write, metrics, thin::CacheSpec, value};

use crate::{Role, alone, cluster_of, firesteel};

const CACHE: CacheSpec = CacheSpec::replicated("everywhere");
const KEYS: i64 = 2048;

#[test]
fn a_write_is_on_every_node_when_acknowledged_and_a_new_node_gets_everything() -> Result<()> {
    alone(async {
        let mut cluster = Cluster::new(firesteel(), 4, &[])?;
        cluster.start(0..3).await?;
        cluster.create_cache(CACHE).await?;
        let caches = cluster.through_each(CACHE).await?;
        for (key, writer) in (0..100).zip(caches.iter().cycle()) {
            writer.put(key, &value(key, 0)).await?;
            for cache in &caches {
                assert_eq!(cache.peek(key).await?.as_deref(), Some(&value(key, 0)[..]), "a copy of key {key}");
            }
        }

        let traffic = Traffic::start(Ledger::load(&caches[0], KEYS).await?, &caches, Write::GetAndPut);
        cluster.start([3]).await?;
        traffic.advance(10).await?;
        traffic.stop(&[]).await?.check(&cluster[3].connect().await?.cache(CACHE.name)).await?;
        for node in 0..4 {
            assert_eq!(cluster.metrics(node).await?.sum(metrics::ENTRIES, &[])?, KEYS as u64, "on node {node}");
        }
        cluster.verify().await?;
        cluster.finish()
    })
}

/// On loopback a refused connection proves a death, so the last node may go on without a majority.
#[test]
fn a_loopback_cluster_serves_down_to_its_last_node_and_grows_again() -> Result<()> {
    alone(async {
        let mut cluster = cluster_of(3).await?;
        let before = cluster.settled().await?;
        let ledger = Ledger::load(&cluster.create_cache(CACHE).await?, KEYS).await?;
        let traffic = Traffic::start(ledger, &cluster.through_each(CACHE).await?, Write::GetAndPut);
        let mut victims = Vec::new();
        for _ in 0..2 {
            traffic.advance(10).await?;
            let victim = Role::Leader.find(&cluster).await?;
            cluster[victim].kill()?;
            victims.push(victim);
            traffic.advance(10).await?;
            cluster.settled().await?;
        }

        let after = cluster.start(victims.clone()).await?;
        assert_eq!((after.cluster_id, after.restarted_partitions), (before.cluster_id, 0));
        let ended: Vec<_> = victims.iter().map(|&victim| cluster[victim].client_address()).collect();
        traffic.stop(&ended).await?.check(&cluster[victims[0]].connect().await?.cache(CACHE.name)).await?;
        cluster.verify().await?;
        cluster.finish()
    })
}
