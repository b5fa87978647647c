//! Transfers between accounts stay whole through kills, scaling and snapshots.

use anyhow::{Context, Result, ensure};
use firesteel_admin::BaselineChange;
use firesteel_e2e::{
    Bank, Branches, Cluster,
    thin::{CacheSpec, LossPolicy},
    wait,
};

use crate::{PERSISTENT, alone, drain_and_kill, firesteel};

const BRANCHES: Branches = ["one-backup", "two-backups"];
/// What each teller does between two steps of a test.
const TRANSFERS: u64 = 5;

#[test]
fn transfers_in_memory_survive_kills_and_scaling() -> Result<()> {
    alone(async {
        let (mut cluster, mut bank) = open(&[]).await?;
        kill_each(&mut cluster, &mut bank).await?;
        scale_out_and_in(&mut cluster, &mut bank).await?;
        close(cluster, bank).await
    })
}

#[test]
fn persistent_transfers_survive_kills_of_all_nodes_too() -> Result<()> {
    alone(async {
        let (mut cluster, mut bank) = open(PERSISTENT).await?;
        kill_each(&mut cluster, &mut bank).await?;
        for mode in ["fsync", "log-only", "fsync"] {
            cluster.configure(&format!("walMode: {mode}"))?;
            cluster.kill_all()?;
            cluster.start(0..3).await?;
            go_on(&cluster, &mut bank).await.context("after a kill of all nodes")?;
        }
        scale_out_and_in(&mut cluster, &mut bank).await?;
        close(cluster, bank).await
    })
}

#[test]
fn a_snapshot_taken_under_transfers_holds_no_half_of_one() -> Result<()> {
    alone(async {
        let ((cluster, mut bank), folder) = (open(&[]).await?, tempfile::tempdir()?);
        let repository = folder.path().to_str().context("the temporary folder's name is not UTF-8")?;
        let mut taken = Vec::new();
        for (node, name) in (0..3).cycle().zip(["a", "b", "c", "d", "e", "f"]) {
            bank.advance(TRANSFERS).await?;
            let before = Bank::audit(BRANCHES, &cluster[node].connect().await?).await?;
            // The audit has held up every teller.
            bank.advance(1).await?;
            cluster.command(node, &["snapshot", "create", repository, name]).await?;
            taken.push((name, before));
        }
        close(cluster, bank).await?;

        let mut target = Cluster::new(firesteel(), 1, &[])?;
        target.start([0]).await?;
        let connection = target[0].connect().await?;
        for (name, before) in taken {
            target.command(0, &["snapshot", "restore", repository, name]).await?;
            let restored = Bank::audit(BRANCHES, &connection).await.with_context(|| format!("in snapshot {name}"))?;
            ensure!(restored > before, "snapshot {name} has {restored} transfers, and began after more than {before}");
            for branch in BRANCHES {
                connection.cache(branch).destroy().await?;
            }
        }
        target.finish()
    })
}

/// Three nodes of four run.
async fn open(flags: &[&str]) -> Result<(Cluster, Bank)> {
    let mut cluster = Cluster::new(firesteel(), 4, flags)?;
    cluster.start(0..3).await?;
    cluster.voters(3).await?;
    for (backups, name) in (1..).zip(BRANCHES) {
        let spec = CacheSpec::partitioned(name, backups).with_loss_policy(LossPolicy::ReadWriteSafe);
        cluster.create_cache(spec.transactional()).await?;
    }
    let nodes: Vec<_> = (0..4).map(|node| cluster[node].client_address()).collect();
    let mut bank = Bank::open(BRANCHES, &nodes);
    bank.advance(TRANSFERS).await?;
    Ok((cluster, bank))
}

/// Each node coordinates some of the transfers under way, and is the primary of some of their keys.
async fn kill_each(cluster: &mut Cluster, bank: &mut Bank) -> Result<()> {
    for node in 0..3 {
        cluster[node].kill()?;
        go_on(cluster, bank).await.with_context(|| format!("after a kill of node {node}"))?;
        cluster.start([node]).await?;
        cluster.voters(3).await?;
        bank.advance(TRANSFERS).await?;
    }
    Ok(())
}

async fn scale_out_and_in(cluster: &mut Cluster, bank: &mut Bank) -> Result<()> {
    cluster.start([3]).await?;
    cluster.admin(0).change_baseline(BaselineChange::Add, vec![cluster[3].name().into()]).await?;
    wait::until("the fourth node leads partitions", async || {
        let status = cluster.admin(0).status().await?;
        let leads = status.node(cluster[3].name()).is_some_and(|node| node.primary_partitions > 0);
        ensure!(leads && !status.rebalancing, "{status:#?}");
        Ok(())
    })
    .await?;
    go_on(cluster, bank).await.context("after a scale out")?;
    for node in [0, 1] {
        drain_and_kill(cluster, node).await?;
        go_on(cluster, bank).await.context("after a scale in")?;
    }
    Ok(())
}

/// Ends with the tellers at work, for the next fault to catch.
async fn go_on(cluster: &Cluster, bank: &mut Bank) -> Result<()> {
    bank.advance(TRANSFERS).await?;
    Bank::audit(BRANCHES, &cluster[cluster.running()[0]].connect().await?).await?;
    bank.advance(1).await
}

async fn close(cluster: Cluster, bank: Bank) -> Result<()> {
    let acknowledged = bank.close().await?;
    let found = Bank::audit(BRANCHES, &cluster[cluster.running()[0]].connect().await?).await?;
    ensure!(found >= acknowledged, "{acknowledged} transfers were acknowledged, and {found} are there");
    println!("{acknowledged} transfers were acknowledged, and {} more took effect in doubt", found - acknowledged);
    cluster.verify().await?;
    cluster.finish()
}
