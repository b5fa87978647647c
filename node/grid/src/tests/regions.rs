//! Regions that evict or persist. Restarts are tested with real processes, and in the simulation.

use futures::FutureExt;

use super::*;

#[tokio::test]
async fn a_full_region_evicts_cold_entries_from_every_copy() {
    const LIMIT: u64 = 2_000_000;
    let (mut grids, caches) = start(1, 1, || limited(100 * LIMIT, Backing::Evict)).await;
    // The small node leads only half the partitions, so the other has to evict for it.
    join(&mut grids, limited(LIMIT, Backing::Evict)).await;
    rebalanced(&grids[0]).await;
    let (cache, hot) = (&caches[0], || (0..20).map(get).collect());
    for batch in 0..300 {
        cache.execute_all((0..20).map(|key| put(batch * 20 + key, array(1000))).collect()).await.unwrap();
        cache.execute_all(hot()).await.unwrap();
    }
    eventually("under the threshold", || grids[1].regions()[0].used() < LIMIT * 9 / 10).await;
    assert!(!cache.execute_all(hot()).await.unwrap().contains(&Outcome::Value(None)), "a hot entry was evicted");
    let left = cache.size(Copies::Primary).await.unwrap();
    assert!(left > 700, "only {left} entries are left");
    assert!(grids.iter().all(|grid| grid.stats().evicted_entries > 0));
    assert_eq!(grids[0].verify().await.unwrap().mismatches, []);
    let too_large = grids[1].cache(cache_id("c")).unwrap();
    let key = (0..).find(|&key| too_large.peek(&int(key), Copies::Primary).unwrap().is_some()).unwrap();
    assert!(matches!(too_large.execute(put(key, array(LIMIT as usize))).await, Err(Error::OutOfMemory { .. })));
}

#[tokio::test]
async fn nothing_is_told_of_a_write_until_every_log_holds_it() {
    let folders = [(); 2].map(|()| tempfile::tempdir().unwrap());
    // Their threads are not started, so a log is written only when the test says so.
    let disks = folders.each_ref().map(|folder| {
        Disk::open(DiskConfig { folder: folder.path().into(), ballast: false, ..DiskConfig::default() }).unwrap()
    });
    let mut grids = Vec::new();
    for disk in &disks {
        join(&mut grids, limited(1 << 20, Backing::Persistent(disk.clone()))).await;
    }
    grids[0].create_cache(CacheConfig { backups: 1, ..CacheConfig::named("c") }, IfExists::Fail).await.unwrap();
    let caches: Vec<Cache> = grids.iter().map(|grid| grid.cache(cache_id("c")).unwrap()).collect();
    let key =
        (0..).find(|&key| caches[0].open.table.lock(PartitionId::of_hash(key)).replica.serving().is_ok()).unwrap();
    let holds = |node: usize| caches[node].peek(&int(key), Copies::All).unwrap().is_some();
    let some_turns = || tokio::time::sleep(Duration::from_millis(50));

    let writer = caches[0].clone();
    let mut write = tokio::spawn(async move { writer.execute(put(key, int(1))).await });
    eventually("the backup has applied it", || holds(1)).await;
    some_turns().await;
    assert!(!holds(0), "the backup vouched for what its log lacks");

    disks[1].write_log();
    eventually("the primary has applied it", || holds(0)).await;
    let reader = caches[0].clone();
    let mut read = tokio::spawn(async move { reader.execute(get(key)).await });
    some_turns().await;
    assert!((&mut write).now_or_never().is_none() && (&mut read).now_or_never().is_none());

    disks[0].write_log();
    assert_eq!(write.await.unwrap().unwrap(), Outcome::Flag(true));
    assert_eq!(read.await.unwrap().unwrap(), Outcome::Value(Some(int(1))));
}
