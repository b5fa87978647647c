//! A node and its persistent data folder, and the commands that give up on persistent data.

use std::fs;
use std::path::Path;

use anyhow::{Result, ensure};
use firesteel_admin::{DiskState, RegionKind};
use firesteel_e2e::thin::CacheSpec;
use firesteel_e2e::{Cluster, wait};

use crate::support::{ANY_PORTS, BINARY, Node, Outcome, check_filled, fill, run, run_at, save};

fn flag(name: &str, path: impl AsRef<Path>) -> String {
    format!("--{name}={}", path.as_ref().display())
}

async fn start_to_fail(flags: &[&str]) -> Result<Outcome> {
    run(&[&ANY_PORTS[..], flags].concat()).await
}

#[tokio::test]
async fn the_folder_brings_back_the_identity_and_the_data_at_another_path_and_address() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let file = flag("config", save(folder.path(), "persistence: true\ncaches: [{name: c}]")?);
    let [old, new] = ["old", "new"].map(|name| folder.path().join(name));
    let first = Node::ready(&[&file, &flag("data-dir", &old), "--wal-mode=fsync"]).await?;
    fill(&first.cache("c").await?, 0..50, 100).await?;
    let before = first.api().status().await?;
    assert!(before.persistent && old.join("data").is_dir() && old.join("wal").is_dir());
    assert_eq!(
        (before.storage.regions[0].kind, before.storage.disks[0].state),
        (RegionKind::Persistent, DiskState::Ok)
    );
    let Node { running, peer: _old_port, .. } = first;
    drop(running);

    fs::rename(&old, &new)?;
    for _ in ["after a kill", "after a stop"] {
        let node = Node::ready(&[&file, &flag("data-dir", &new)]).await?;
        let after = node.api().status().await?;
        assert_eq!((&after.cluster_id, &after.answered_by), (&before.cluster_id, &before.answered_by));
        assert_eq!(after.lost_partitions, 0, "it was ready before it had recovered");
        check_filled(&node.cache("c").await?, 0..50, 100).await?;
        node.stop().await?;
    }
    Ok(())
}

#[tokio::test]
async fn a_start_that_would_misuse_a_folder_is_refused_and_leaves_the_data_alone() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let file = flag("config", save(folder.path(), "caches: [{name: c}]")?);
    let (data, wal) = (flag("data-dir", folder.path().join("a")), flag("wal-dir", folder.path().join("log")));
    let right = [&file, &data, &wal, "--persistence", "--consistent-id=a"];
    let node = Node::ready(&right).await?;
    fill(&node.cache("c").await?, 0..20, 100).await?;
    let other_data = flag("data-dir", folder.path().join("b"));
    let same_log = [&other_data, &wal, "--persistence"];
    let (same_folder, same_log_meanwhile) = tokio::try_join!(start_to_fail(&right), start_to_fail(&same_log))?;
    same_folder.assert_failure(1, "is in use by another process");
    same_log_meanwhile.assert_failure(1, "is in use by another process");
    // Killed, so that the log has the only record of the writes.
    drop(node);

    start_to_fail(&[&data]).await?.assert_failure(1, "holds persistent data, and this node has no persistent region");
    start_to_fail(&[&right[..], &["--consistent-id=b"]].concat())
        .await?
        .assert_failure(1, r#"belongs to the node "a""#);
    start_to_fail(&[&data, "--persistence"]).await?.assert_failure(1, "kept its log in");
    let [mounted, unmounted] = ["log", "unmounted"].map(|name| folder.path().join(name));
    fs::rename(&mounted, &unmounted)?;
    start_to_fail(&right).await?.assert_failure(1, "is its device mounted?");
    fs::rename(&unmounted, &mounted)?;
    start_to_fail(&same_log).await?.assert_failure(1, "belongs to another data folder");
    check_filled(&Node::ready(&right).await?.cache("c").await?, 0..20, 100).await
}

#[tokio::test]
async fn the_last_nodes_stop_without_a_majority_and_one_can_be_made_to_go_on_alone() -> Result<()> {
    let mut cluster = Cluster::new(Path::new(BINARY), 3, &["--persistence", "--shutdown-timeout=1h"])?;
    cluster.start(0..3).await?;
    cluster.voters(3).await?;
    let cache = cluster.create_cache(CacheSpec::partitioned("c", 0)).await?;
    fill(&cache, 0..60, 100).await?;
    let admin = cluster.admin(0).address().parse()?;

    cluster[2].kill()?;
    wait::until("the status names the node that is awaited", async || {
        let status = run_at(admin, &["status"]).await?.success();
        ensure!(status.contains("Lost partitions are waiting for node-2."), "{status}");
        Ok(())
    })
    .await?;
    cluster[1].kill()?;
    assert!(cluster[0].terminate()?.await?.success());

    cluster[0].start()?;
    wait::until("it says whom it waits for", async || {
        let outcome = run_at(admin, &["status"]).await?;
        ensure!(outcome.code == Some(1) && outcome.stderr.contains("node-1"), "{outcome:?}");
        Ok(())
    })
    .await?;
    assert!(cluster.admin(0).node().await?.cluster_id.is_some());
    run_at(admin, &["reset-lost"]).await?.assert_failure(1, "bring the cluster back first");
    let reformed = run_at(admin, &["reform"]).await?;
    assert!(reformed.stderr.contains("Persistent partitions with no current copy"), "{reformed:?}");
    assert!(reformed.success().contains("from node-0, as generation 2"));

    let status = cluster.settled().await?;
    assert_eq!(status.awaited_nodes, ["node-1", "node-2"]);
    let reset = run_at(admin, &["reset-lost"]).await?;
    assert!(reset.stderr.contains("They are waiting for node-1, node-2."), "{reset:?}");
    assert!(reset.success().starts_with(&format!("Restarted {} lost partitions", status.lost_partitions)));
    let kept = cluster.verify().await?.entries;
    assert!(0 < kept && kept < 60, "{kept} entries are left");
    cluster.finish()
}
