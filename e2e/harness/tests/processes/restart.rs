//! A persistent cluster stops as a whole, and comes back from its folders alone.

use anyhow::{Context, Result, ensure};
use firesteel_e2e::{Bulk, Cluster, thin::CacheSpec, wait};

use crate::{PERSISTENT, alone, cluster_with};

const CACHES: [CacheSpec; 3] =
    [CacheSpec::partitioned("no-backups", 0), CacheSpec::partitioned("one-backup", 1), CacheSpec::replicated("all")];
const DATA: Bulk = Bulk::new(1024, 100);

#[derive(Clone, Copy, Debug)]
enum Stop {
    Together,
    /// Node 2 is the last, and has gathered the votes and the primaries by then.
    InTurn,
    Kill,
}

#[test]
fn a_full_stop_and_start_needs_no_step_in_any_order_on_new_ports_and_paths() -> Result<()> {
    let rounds = [
        (Stop::InTurn, [0, 1, 2]),
        (Stop::Together, [0, 2, 1]),
        (Stop::Kill, [1, 0, 2]),
        (Stop::Together, [1, 2, 0]),
        (Stop::Kill, [2, 0, 1]),
        (Stop::InTurn, [2, 1, 0]),
    ];
    alone(async {
        let mut cluster = cluster_with(3, &[PERSISTENT, &["--wal-dir", "log-elsewhere"]].concat()).await?;
        for spec in CACHES {
            DATA.load(&cluster.create_cache(spec).await?).await?;
        }
        let before = cluster.settled().await?;
        for (version, (stop, order)) in (0..).zip(rounds) {
            let what = || format!("after the stop {stop:?} and a start in the order {order:?}");
            restart(&mut cluster, stop, order).await.with_context(what)?;
            let connection = cluster[order[0]].connect().await?;
            for spec in CACHES {
                DATA.version(version).check(&connection.cache(spec.name)).await.with_context(what)?;
                DATA.version(version + 1).load(&connection.cache(spec.name)).await?;
            }
        }
        let after = cluster.settled().await?;
        assert_eq!((after.cluster_id, after.generation, after.restarted_partitions), (before.cluster_id, 1, 0));
        for (old, new) in before.nodes.iter().zip(&after.nodes) {
            assert_eq!((&new.consistent_id, new.copies), (&old.consistent_id, old.copies));
        }
        cluster.verify().await?;
        cluster.finish()
    })
}

async fn restart(cluster: &mut Cluster, stop: Stop, order: [usize; 3]) -> Result<()> {
    match stop {
        Stop::Together => cluster.terminate(&[0, 1, 2]).await?,
        Stop::InTurn => {
            for node in 0..3 {
                cluster.terminate(&[node]).await?;
            }
        }
        Stop::Kill => cluster.kill_all()?,
    }
    cluster.relocate()?;
    for node in order {
        cluster[node].start()?;
        wait::until("the node has looked for its peers", async || {
            let info = cluster.admin(node).node().await?;
            ensure!(info.joined || info.waiting_for.is_some(), "{info:#?}");
            Ok(())
        })
        .await?;
    }
    let status = cluster.settled().await?;
    ensure!((status.lost_partitions, status.under_replicated_partitions) == (0, 0), "{status:#?}");
    cluster.voters(3).await
}
