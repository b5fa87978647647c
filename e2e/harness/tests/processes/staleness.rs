//! A persistent node that has missed writes fetches just those, and never wins with what it had.

use std::fs;

use anyhow::Result;
use firesteel_e2e::{
    Bulk, Cluster,
    catch_up::Absence,
    files,
    thin::{Cache, CacheSpec},
};

use crate::{PERSISTENT, alone, cluster_with, firesteel, keys_of, refused_keys};

const ONE_BACKUP: CacheSpec = CacheSpec::partitioned("one-backup", 1);
const NO_BACKUPS: CacheSpec = CacheSpec::partitioned("no-backups", 0);
/// Two keys in each partition.
const OLD: Bulk = Bulk::new(2048, 100);
/// One of the two is overwritten, and the other removed.
const NEW: Bulk = Bulk::new(1024, 100).version(1);
/// It is the first seed, and so the node that would found a cluster.
const STALE: usize = 0;

async fn connect(cluster: &Cluster, node: usize, spec: CacheSpec) -> Result<Cache> {
    Ok(cluster[node].connect().await?.cache(spec.name))
}

async fn move_on(cache: &Cache) -> Result<()> {
    NEW.load(cache).await?;
    for removal in (NEW.keys..OLD.keys).map(|key| cache.remove(key)).collect::<Vec<_>>() {
        assert!(removal.await?);
    }
    Ok(())
}

/// Node 2 alone has the new data of the partitions that it shares with the stale node, which is back and has a majority.
async fn stale_node_returns_before_its_partner() -> Result<Cluster> {
    let mut cluster = cluster_with(3, PERSISTENT).await?;
    OLD.load(&cluster.create_cache(ONE_BACKUP).await?).await?;
    cluster[STALE].kill()?;
    move_on(&connect(&cluster, 1, ONE_BACKUP).await?).await?;
    cluster.settled().await?;
    cluster.kill_all()?;
    let status = cluster.start([STALE, 1]).await?;
    assert!(status.lost_partitions > 0, "{status:#?}");
    assert_eq!(status.awaited_nodes, [cluster[2].name()]);
    Ok(cluster)
}

#[test]
fn a_node_that_was_away_waits_for_the_one_that_stayed() -> Result<()> {
    alone(async {
        let mut cluster = stale_node_returns_before_its_partner().await?;
        let cache = connect(&cluster, STALE, ONE_BACKUP).await?;
        let refused = refused_keys(&cache, NEW, &["lost", cluster[2].name()]).await?;
        assert_eq!(refused.len() as u64, cluster.settled().await?.lost_partitions);

        let status = cluster.start([2]).await?;
        assert_eq!((status.lost_partitions, status.under_replicated_partitions), (0, 0));
        NEW.check(&cache).await?;
        assert_eq!(cluster.verify().await?.entries, NEW.keys as u64);
        cluster.finish()
    })
}

#[test]
fn a_reset_prefers_a_stale_copy_to_nothing() -> Result<()> {
    alone(async {
        let mut cluster = stale_node_returns_before_its_partner().await?;
        let cache = connect(&cluster, STALE, ONE_BACKUP).await?;
        let (bystander, mut lost_keys) = (connect(&cluster, 1, ONE_BACKUP).await?, Vec::new());
        for key in 0..NEW.keys {
            lost_keys.extend(bystander.peek(key).await?.is_none().then_some(key));
        }
        assert_eq!(lost_keys.len() as u64, cluster.settled().await?.lost_partitions);
        cluster.admin(1).reset_lost().await?;
        OLD.read(&cache, lost_keys.clone()).await?;

        // The choice is final, or clients would see the data change under them.
        cluster.start([2]).await?;
        OLD.read(&cache, lost_keys.clone()).await?;
        NEW.read(&cache, (0..NEW.keys).filter(|key| !lost_keys.contains(key))).await?;
        cluster.verify().await?;
        cluster.finish()
    })
}

#[test]
fn an_old_copy_of_a_folder_does_not_win_in_a_running_cluster() -> Result<()> {
    alone(put_back_an_old_copy(&[STALE]))
}

#[test]
fn an_old_copy_of_a_folder_does_not_win_after_a_full_stop() -> Result<()> {
    alone(put_back_an_old_copy(&[STALE, 1, 2]))
}

async fn put_back_an_old_copy(restarted: &[usize]) -> Result<()> {
    let mut cluster = cluster_with(3, PERSISTENT).await?;
    for spec in [ONE_BACKUP, NO_BACKUPS] {
        OLD.load(&cluster.create_cache(spec).await?).await?;
    }
    let copy = cluster[STALE].folder().with_extension("copy");
    cluster[STALE].kill()?;
    files::copy(cluster[STALE].folder(), &copy)?;
    cluster.start([STALE]).await?;
    for spec in [ONE_BACKUP, NO_BACKUPS] {
        move_on(&connect(&cluster, 1, spec).await?).await?;
    }
    let only_there = keys_of(&cluster, STALE, &connect(&cluster, 1, NO_BACKUPS).await?, NEW.keys).await?;
    cluster.settled().await?;

    restarted.iter().try_for_each(|&node| cluster[node].freeze())?;
    restarted.iter().try_for_each(|&node| cluster[node].kill())?;
    cluster[STALE].lose_folder()?;
    fs::rename(copy, cluster[STALE].folder())?;
    cluster.start(restarted.to_vec()).await?;

    NEW.check(&connect(&cluster, STALE, ONE_BACKUP).await?).await?;
    assert_eq!(refused_keys(&connect(&cluster, STALE, NO_BACKUPS).await?, NEW, &["lost"]).await?, only_there);
    let verification = cluster.admin(1).verify().await?;
    assert!(verification.mismatches.is_empty(), "{verification:#?}");
    cluster.finish()
}

#[test]
fn a_node_that_missed_one_key_in_a_hundred_is_sent_little_more() -> Result<()> {
    alone(async {
        let mut absence = Absence::arrange(firesteel(), Bulk::new(16_384, 1000)).await?;
        absence.end().await?;
        let percent = absence.percent(absence.bytes_counted().await?);
        assert!((0.5..5.0).contains(&percent), "the node was sent {percent:.2}% of its data");
        absence.finish().await
    })
}
