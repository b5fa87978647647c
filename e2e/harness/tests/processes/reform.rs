//! Two persistent nodes of three are gone for good, with their folders, and a command lets the third go on.

use anyhow::{Result, ensure};
use firesteel_e2e::{Bulk, Cluster, thin::CacheSpec, wait};

use crate::{PERSISTENT, alone, cluster_with, keys_of, refused};

const REPLICATED: CacheSpec = CacheSpec::replicated("everywhere");
const NO_BACKUPS: CacheSpec = CacheSpec::partitioned("no-backups", 0);
/// One key in each partition.
const DATA: Bulk = Bulk::new(1024, 100);
const SURVIVOR: usize = 2;
const GONE: [usize; 2] = [0, 1];

#[test]
fn a_running_survivor_refuses_until_it_is_re_formed() -> Result<()> {
    alone(lose_the_majority(async |cluster| {
        GONE.iter().try_for_each(|&node| cluster[node].freeze())?;
        GONE.iter().try_for_each(|&node| cluster[node].kill())?;
        // Unlike a memory-only cluster on loopback it does not go on by itself, since the others may yet return.
        let cache = cluster[SURVIVOR].connect().await?.cache(REPLICATED.name);
        wait::until("the survivor has no quorum", async || {
            let info = cluster.admin(SURVIVOR).node().await?;
            ensure!(!info.quorum, "{info:#?}");
            Ok(())
        })
        .await?;
        refused(cache.put(0, &DATA.value(0)).await, &["majority"])
    }))
}

#[test]
fn a_survivor_of_a_full_stop_is_re_formed_from_its_folder() -> Result<()> {
    alone(lose_the_majority(async |cluster| {
        cluster.kill_all()?;
        cluster[SURVIVOR].start()
    }))
}

async fn lose_the_majority(strike: impl AsyncFnOnce(&mut Cluster) -> Result<()>) -> Result<()> {
    let mut cluster = cluster_with(3, PERSISTENT).await?;
    DATA.load(&cluster.create_cache(REPLICATED).await?).await?;
    let cache = cluster.create_cache(NO_BACKUPS).await?;
    DATA.load(&cache).await?;
    let kept_keys = keys_of(&cluster, SURVIVOR, &cache, DATA.keys).await?;
    let before = cluster.settled().await?;
    assert!(cluster.admin(SURVIVOR).reform().await.is_err(), "a cluster with a majority was re-formed");

    strike(&mut cluster).await?;
    GONE.iter().try_for_each(|&node| cluster[node].lose_folder())?;
    wait::until("the survivor re-forms", async || Ok(cluster.admin(SURVIVOR).reform().await?)).await?;
    let status = cluster.settled().await?;
    assert_eq!((&status.cluster_id, status.generation, status.restarted_partitions), (&before.cluster_id, 2, 0));
    let connection = cluster[SURVIVOR].connect().await?;
    DATA.check(&connection.cache(REPLICATED.name)).await?;
    DATA.version(1).load(&connection.cache(REPLICATED.name)).await?;
    DATA.read(&connection.cache(NO_BACKUPS.name), kept_keys.clone()).await?;
    assert_eq!(status.lost_partitions, DATA.keys as u64 - kept_keys.len() as u64);

    // It grows again, and the new generation is on disk.
    cluster.start(GONE).await?;
    cluster.admin(SURVIVOR).reset_lost().await?;
    cluster.voters(3).await?;
    cluster.kill_all()?;
    let status = cluster.start(0..3).await?;
    assert_eq!((status.cluster_id, status.generation, status.lost_partitions), (before.cluster_id, 2, 0));
    let connection = cluster[0].connect().await?;
    DATA.version(1).check(&connection.cache(REPLICATED.name)).await?;
    DATA.read(&connection.cache(NO_BACKUPS.name), kept_keys).await?;
    cluster.verify().await?;
    cluster.finish()
}
