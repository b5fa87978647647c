//! Planned changes: scaling out, draining and restarting lose nothing, even with no backups, and no client notices.

use anyhow::{Context, Result, ensure};
use firesteel_admin::BaselineChange;
use firesteel_e2e::{
    Cluster, Ledger, Traffic, Write, metrics, scale_out,
    thin::{CacheSpec, Cursor},
    value, wait,
};

use crate::{PERSISTENT, alone, cluster_of, cluster_with, drain_and_kill, firesteel};

const NO_BACKUPS: CacheSpec = CacheSpec::partitioned("no-backups", 0);
const KEYS: i64 = 4096;

#[test]
fn a_fourth_node_takes_its_share_and_little_else_moves() -> Result<()> {
    alone(async {
        let moved = scale_out::data_moved(firesteel(), 32_768).await?;
        assert!(moved <= 1.2, "{moved:.3} times the minimum of data moved");
        Ok(())
    })
}

#[test]
fn a_drained_node_can_be_killed_without_loss() -> Result<()> {
    alone(async {
        let mut cluster = cluster_of(3).await?;
        let ledger = Ledger::load(&cluster.create_cache(NO_BACKUPS).await?, KEYS).await?;
        let traffic = Traffic::start(ledger, &cluster.through_each(NO_BACKUPS).await?, Write::GetAndPut);
        let mut removed = Vec::new();
        // The leader each time, since it has its office to hand over as well as its data and its vote.
        for _ in 0..2 {
            traffic.advance(10).await?;
            let node = cluster.leader().await?;
            drain_and_kill(&mut cluster, node).await?;
            removed.push(cluster[node].client_address());
        }
        traffic.advance(10).await?;
        traffic.stop(&removed).await?.check(&cluster.through_each(NO_BACKUPS).await?[0]).await?;
        let status = cluster.settled().await?;
        assert_eq!((status.nodes.len(), status.generation, status.restarted_partitions), (1, 1, 0), "{status:#?}");
        cluster.finish()
    })
}

#[test]
fn a_scale_from_five_to_two_in_one_step_loses_nothing() -> Result<()> {
    alone(async {
        let mut cluster = cluster_of(5).await?;
        let ledger = Ledger::load(&cluster.create_cache(NO_BACKUPS).await?, KEYS).await?;
        let traffic = Traffic::start(ledger, &cluster.through_each(NO_BACKUPS).await?, Write::GetAndPut);
        traffic.advance(10).await?;
        // A majority of the voters goes, and the founder with it.
        let (leaving, staying) = ([0, 1, 2], [3, 4].map(|node| cluster[node].name().to_owned()));
        cluster.admin(3).change_baseline(BaselineChange::Set, staying.to_vec()).await?;
        wait::until("the three are safe to remove", async || {
            let status = cluster.admin(3).status().await?;
            ensure!(status.nodes.iter().filter(|node| node.safe_to_remove).count() == 3, "{status:#?}");
            Ok(())
        })
        .await?;
        leaving.iter().try_for_each(|&node| cluster[node].kill())?;
        traffic.advance(10).await?;
        let mut ledger = traffic.stop(&leaving.map(|node| cluster[node].client_address())).await?;
        ledger.check(&cluster.through_each(NO_BACKUPS).await?[0]).await?;
        let status = cluster.settled().await?;
        assert_eq!((status.nodes.len(), status.generation, status.restarted_partitions), (2, 1, 0), "{status:#?}");
        cluster.finish()
    })
}

#[test]
fn stopping_three_of_five_at_once_loses_nothing() -> Result<()> {
    alone(async {
        let mut cluster = cluster_of(5).await?;
        let ledger = Ledger::load(&cluster.create_cache(NO_BACKUPS).await?, KEYS).await?;
        let traffic = Traffic::start(ledger, &cluster.through_each(NO_BACKUPS).await?, Write::GetAndPut);
        traffic.advance(10).await?;
        let leaving = [0, 1, 2];
        cluster.terminate(&leaving).await?;
        traffic.advance(10).await?;
        let mut ledger = traffic.stop(&leaving.map(|node| cluster[node].client_address())).await?;
        ledger.check(&cluster.through_each(NO_BACKUPS).await?[0]).await?;
        assert_eq!(cluster.settled().await?.restarted_partitions, 0);
        cluster.finish()
    })
}

#[test]
fn a_rolling_restart_loses_nothing() -> Result<()> {
    alone(async { roll(cluster_of(3).await?, NO_BACKUPS).await })
}

/// With no backup a persistent partition stays on its node, and is away for as long as that is.
#[test]
fn a_rolling_restart_with_persistence_and_a_backup_goes_unnoticed() -> Result<()> {
    alone(async { roll(cluster_with(3, PERSISTENT).await?, CacheSpec::partitioned("one-backup", 1)).await })
}

async fn roll(mut cluster: Cluster, spec: CacheSpec) -> Result<()> {
    let mut ledger = Ledger::load(&cluster.create_cache(spec).await?, KEYS).await?;
    let before = cluster.settled().await?;
    for node in 0..3 {
        let traffic = Traffic::start(ledger, &cluster.through_each(spec).await?, Write::GetAndPut);
        traffic.advance(10).await?;
        cluster.terminate(&[node]).await?;
        traffic.advance(10).await?;
        cluster.start([node]).await?;
        ledger = traffic.stop(&[cluster[node].client_address()]).await?;
    }
    ledger.check(&cluster.through_each(spec).await?[0]).await?;
    let after = cluster.settled().await?;
    assert_eq!((after.cluster_id, after.generation, after.restarted_partitions), (before.cluster_id, 1, 0));
    for (old, new) in before.nodes.iter().zip(&after.nodes) {
        assert_eq!(new.primary_partitions, old.primary_partitions, "{}", new.consistent_id);
    }
    cluster.finish()
}

#[test]
fn scans_return_each_entry_once_while_partitions_move() -> Result<()> {
    alone(async {
        // Slow enough that the moves overlap several scans.
        let mut cluster = Cluster::new(firesteel(), 4, &["--rebalance-rate", "64Ki"])?;
        cluster.start(0..3).await?;
        let cache = cluster.create_cache(NO_BACKUPS).await?;
        Ledger::load(&cache, KEYS).await?;

        // These stay open across all the moves, each stopped within another partition.
        let mut paused = Vec::new();
        for page_size in (1..40).step_by(2) {
            let mut scan = Scan::new(cache.scan(page_size * 50 + 1));
            scan.read_page().await?;
            paused.push(scan);
        }

        // Partitions leave every node for the new one, and then leave the very node that serves the scans.
        cluster[3].start()?;
        wait::until("the fourth node is ready", async || Ok(cluster.admin(3).ready().await?)).await?;
        cluster.admin(0).change_baseline(BaselineChange::Remove, vec![cluster[0].name().into()]).await?;
        while cluster.admin(0).status().await?.rebalancing {
            Scan::new(cache.scan(101)).read_rest().await?;
        }

        assert_eq!(cluster.metrics(0).await?.sum(metrics::ENTRIES, &[])?, 0);
        for scan in paused {
            scan.read_rest().await?;
        }
        cluster.finish()
    })
}

struct Scan {
    cursor: Cursor,
    seen: Vec<bool>,
}

impl Scan {
    fn new(cursor: Cursor) -> Self {
        Self { cursor, seen: vec![false; KEYS as usize] }
    }

    /// Returns whether there was one.
    async fn read_page(&mut self) -> Result<bool> {
        let Some(page) = self.cursor.next_page().await? else { return Ok(false) };
        for (key, found) in page {
            let seen = self.seen.get_mut(key as usize).with_context(|| format!("key {key} was never written"))?;
            ensure!(!std::mem::replace(seen, true), "a scan returned key {key} twice");
            ensure!(found == value(key, 0), "a scan returned {found:?} for key {key}");
        }
        Ok(true)
    }

    async fn read_rest(mut self) -> Result<()> {
        while self.read_page().await? {}
        let missed: Vec<_> = (0..self.seen.len()).filter(|&key| !self.seen[key]).collect();
        ensure!(missed.is_empty(), "a scan missed the keys {missed:?}");
        Ok(())
    }
}
