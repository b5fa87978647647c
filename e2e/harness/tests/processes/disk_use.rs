//! A node's disk holds about as much as its data needs, however much has been written.

use anyhow::{Result, ensure};
use firesteel_admin::BaselineChange;
use firesteel_e2e::{Bulk, Cluster, files, thin::CacheSpec, wait};

use crate::{PERSISTENT, alone, cluster_with, firesteel};

const CACHE: CacheSpec = CacheSpec::partitioned("bulky", 0);
const MIB: u64 = 1 << 20;
/// For the ballast, the log and the metadata, whatever the data.
const FIXED_BYTES: u64 = 32 * MIB;

async fn shrinks_to(cluster: &Cluster, node: usize, limit: u64) -> Result<()> {
    wait::until("the folder is small enough", async || {
        let used = files::disk_use(cluster[node].folder())?;
        ensure!(used <= limit, "it takes {} MiB, and may take {}", used / MIB, limit / MIB);
        Ok(())
    })
    .await
}

#[test]
fn disk_use_levels_off_under_overwrites() -> Result<()> {
    const DATA: Bulk = Bulk::new(1024, 8192);
    const VERSIONS: u32 = 30;
    alone(async {
        let cluster = cluster_with(1, PERSISTENT).await?;
        let cache = cluster.create_cache(CACHE).await?;
        // A third of what is written in all. There is no pause for the node to catch up in.
        let limit = FIXED_BYTES + 6 * DATA.bytes();
        for version in 1..=VERSIONS {
            DATA.version(version).load(&cache).await?;
            let used = files::disk_use(cluster[0].folder())?;
            ensure!(used <= limit, "after {version} versions of 8 MiB the folder takes {} MiB", used / MIB);
        }
        shrinks_to(&cluster, 0, FIXED_BYTES + 2 * DATA.bytes()).await?;
        DATA.version(VERSIONS).check(&cache).await?;
        cluster.finish()
    })
}

#[test]
fn space_returns_after_a_move_and_after_a_cache_is_destroyed() -> Result<()> {
    const DATA: Bulk = Bulk::new(8192, 8192);
    const NEIGHBOUR: Bulk = Bulk::new(1024, 100);
    alone(async {
        let mut cluster = Cluster::new(firesteel(), 2, PERSISTENT)?;
        cluster.start([0]).await?;
        let cache = cluster.create_cache(CACHE).await?;
        // It shares its partitions with the bulky cache, so they cannot just be dropped.
        let neighbour = cluster.create_cache(CacheSpec::partitioned("neighbour", 0)).await?;
        NEIGHBOUR.load(&neighbour).await?;
        DATA.load(&cache).await?;
        assert!(files::disk_use(cluster[0].folder())? >= DATA.bytes());

        cluster.start([1]).await?;
        cluster.admin(0).change_baseline(BaselineChange::Remove, vec![cluster[0].name().into()]).await?;
        cluster.settled().await?;
        shrinks_to(&cluster, 0, FIXED_BYTES).await?;
        assert!(files::disk_use(cluster[1].folder())? >= DATA.bytes());
        DATA.check(&cache).await?;

        cache.destroy().await?;
        shrinks_to(&cluster, 1, FIXED_BYTES).await?;
        cluster.kill_all()?;
        cluster.start([0, 1]).await?;
        let connection = cluster[1].connect().await?;
        NEIGHBOUR.check(&connection.cache("neighbour")).await?;
        // A new cache of the old name has none of the old entries.
        Bulk { keys: 0, ..DATA }.check(&connection.create_cache(CACHE).await?).await?;
        cluster.finish()
    })
}
