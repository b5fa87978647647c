//! Data regions of every kind, side by side in each node, given several times the data that they have room for.

use anyhow::{Context, Result, ensure};
use firesteel_e2e::{
    Bulk, Cluster, files, metrics,
    thin::{Cache, CacheSpec, Copies},
    wait,
};

use crate::{alone, firesteel, refused};

const CONFIG: &str = "
memory: 96Mi
dataRegions:
  - {name: strict, size: 2Mi}
  - {name: evicting, size: 2Mi, eviction: RANDOM_2_LRU}
  - {name: swapping, size: 2Mi, swapDir: swap}
  - {name: persistent, size: 2Mi, persistence: true}
";
const REGION_BYTES: u64 = 2 << 20;
const DATA: Bulk = Bulk::new(8192, 2048);
const FEW: Bulk = Bulk::new(128, 2048);

async fn start(size: usize) -> Result<Cluster> {
    let mut cluster = Cluster::with_config(firesteel(), size, &[], CONFIG)?;
    cluster.start(0..size).await?;
    cluster.voters(size).await?;
    Ok(cluster)
}

async fn create(cluster: &Cluster, region: &'static str, backups: i32) -> Result<Cache> {
    cluster.create_cache(CacheSpec::partitioned(region, backups).in_region(region)).await
}

/// Waits, since a backup learns only from its primary what to evict.
async fn within_its_size(cluster: &Cluster, region: &str) -> Result<()> {
    wait::until("the region is within its size", async || {
        for node in cluster.running() {
            let used = cluster.metrics(node).await?.sum(metrics::REGION_USED_BYTES, &[("region", region)])?;
            ensure!(used <= REGION_BYTES, "on node {node} the region {region} takes {used} bytes");
        }
        Ok(())
    })
    .await
}

#[test]
fn every_operation_sees_persistent_data_that_exceeds_its_region() -> Result<()> {
    alone(async {
        let mut cluster = start(1).await?;
        let cache = create(&cluster, "persistent", 0).await?;
        DATA.load(&cache).await?;
        DATA.check(&cache).await?;
        within_its_size(&cluster, "persistent").await?;

        // Nothing is in memory after a restart, so each of these writes has to look at the disk.
        cluster.kill_all()?;
        cluster.start([0]).await?;
        let cache = cluster[0].connect().await?.cache("persistent");
        assert_eq!(cache.size(Copies::Primary).await?, DATA.keys);
        assert_eq!(cache.get_and_put(1, b"changed").await?, Some(DATA.value(1)));
        assert!(cache.replace_if_equals(2, &DATA.value(2), b"changed").await?);
        assert!(cache.remove(3).await?);
        assert_eq!(cache.size(Copies::Primary).await?, DATA.keys - 1);
        DATA.write(&cache, 1..=3).await?;
        DATA.check(&cache).await?;
        cluster.finish()
    })
}

#[test]
fn a_full_stop_empties_the_memory_only_regions_and_keeps_the_persistent_one() -> Result<()> {
    const MEMORY_ONLY: [&str; 4] = ["default", "strict", "evicting", "swapping"];
    alone(async {
        let mut cluster = start(3).await?;
        for region in MEMORY_ONLY.into_iter().chain(["persistent"]) {
            FEW.load(&create(&cluster, region, 1).await?).await?;
        }
        cluster.kill_all()?;
        let status = cluster.start(0..3).await?;
        assert_eq!((status.persistent, status.caches, status.lost_partitions), (true, 5, 0), "{status:#?}");
        assert!(status.restarted_partitions > 0, "the loss was not counted");

        let connection = cluster[1].connect().await?;
        FEW.check(&connection.cache("persistent")).await?;
        for region in MEMORY_ONLY {
            let cache = connection.cache(region);
            assert_eq!((cache.size(Copies::All).await?, cache.get(0).await?), (0, None), "{region}");
            FEW.version(1).load(&cache).await?;
            FEW.version(1).check(&cache).await.context(region)?;
        }
        cluster.verify().await?;
        cluster.finish()
    })
}

#[test]
fn an_evicting_region_takes_every_write_and_its_copies_agree() -> Result<()> {
    alone(async {
        let cluster = start(3).await?;
        let (cache, bystander) = (create(&cluster, "evicting", 1).await?, create(&cluster, "strict", 1).await?);
        FEW.load(&bystander).await?;
        DATA.load(&cache).await?;
        within_its_size(&cluster, "evicting").await?;

        let mut kept = Vec::new();
        for (key, reply) in (0..DATA.keys).map(|key| (key, cache.get(key))).collect::<Vec<_>>() {
            if let Some(found) = reply.await? {
                DATA.compare(key, Some(&found))?;
                kept.push(key);
            }
        }
        let room = 3 * REGION_BYTES as usize / 2 / DATA.value_bytes;
        assert!((room / 2..room).contains(&kept.len()), "{} entries are left, with room for {room}", kept.len());
        let older = kept.iter().filter(|&&key| key < DATA.keys / 2).count();
        assert!(older < kept.len() / 10, "{older} of the {} entries left are from the older half", kept.len());
        assert!(cluster.total(metrics::EVICTED_ENTRIES).await? >= DATA.keys as u64 - kept.len() as u64);
        FEW.check(&bystander).await?;
        cluster.verify().await?;
        cluster.finish()
    })
}

#[test]
fn a_swapping_region_keeps_everything_through_a_failover() -> Result<()> {
    alone(async {
        let mut cluster = start(3).await?;
        let cache = create(&cluster, "swapping", 1).await?;
        DATA.load(&cache).await?;
        within_its_size(&cluster, "swapping").await?;
        wait::until("entries are in the swap folder", async || {
            let used = files::disk_use(&cluster[1].folder().join("swap"))?;
            ensure!(used > REGION_BYTES, "it holds {used} bytes");
            Ok(())
        })
        .await?;

        // What the node had swapped is out of date by its return.
        cluster[1].kill()?;
        DATA.check(&cache).await?;
        let newer = Bulk { keys: DATA.keys - 1, ..DATA.version(1) };
        newer.load(&cache).await?;
        assert!(cache.remove(newer.keys).await?);
        cluster.start([1]).await?;
        newer.check(&cache).await?;
        cluster.verify().await?;
        cluster.finish()
    })
}

#[test]
fn a_full_region_refuses_values_while_reads_removes_and_other_regions_go_on() -> Result<()> {
    alone(async {
        let cluster = start(1).await?;
        let (cache, bystander) = (create(&cluster, "strict", 0).await?, create(&cluster, "default", 0).await?);
        let mut stored = Bulk { keys: 0, ..DATA };
        let refusal = loop {
            match cache.put(stored.keys, &DATA.value(stored.keys)).await {
                Ok(()) => stored.keys += 1,
                refusal => break refusal,
            }
            ensure!(stored.bytes() <= REGION_BYTES, "the region took more than its size");
        };
        refused(refusal, &["strict", cluster[0].name()])?;
        assert!(stored.bytes() > REGION_BYTES * 3 / 4, "the region was full with {} bytes", stored.bytes());
        let shows_full = async |full: u64| {
            let shown = cluster.metrics(0).await?.sum(metrics::REGION_FULL, &[("region", "strict")])?;
            ensure!(shown == full, "the metric is {shown}");
            Ok(())
        };
        wait::until("the region shows as full", async || shows_full(1).await).await?;
        stored.check(&cache).await?;
        FEW.load(&bystander).await?;

        for key in 0..stored.keys / 2 {
            assert!(cache.remove(key).await?);
        }
        DATA.write(&cache, 0..stored.keys / 4).await?;
        wait::until("the region shows as having room", async || shows_full(0).await).await?;
        cluster.finish()
    })
}
