//! One node's side of the protocol, with the test as a coordinator that misbehaves. Whole snapshots are tested with the
//! `firesteel` binary.

use std::net::TcpListener;

use bytes::Bytes;
use firesteel_cluster::{Cluster, ClusterConfig, Seeds};
use firesteel_metadata::{Addresses, CacheConfig, Settings, cache_id};

use super::*;
use crate::{Action, Cache, Condition, Grid, GridConfig, IfExists, KeyOp, Want};

async fn start() -> (Grid, Cache) {
    let (listener, config) = (TcpListener::bind("127.0.0.1:0").unwrap(), GridConfig::default());
    let peer = listener.local_addr().unwrap();
    let cluster = Cluster::new(ClusterConfig {
        consistent_id: "n".into(),
        zone: None,
        data_dir: None,
        listener,
        addresses: Addresses { peer, client: peer, admin: peer, advertised_client: None },
        cluster_name: "test".into(),
        discovery: Arc::new(Seeds::parse([peer.to_string()]).unwrap()),
        regions: config.region_kinds(),
        data_of: None,
        founding: Settings::default(),
    });
    let grid = Grid::start(cluster.unwrap(), config).unwrap();
    grid.cluster().joined().await;
    grid.create_cache(CacheConfig::named("c"), IfExists::Fail).await.unwrap();
    let cache = grid.cache(cache_id("c")).unwrap();
    (grid, cache)
}

fn serve(grid: &Grid, id: u64, step: Step) -> Result<Answer, CaptureRefusal> {
    grid.node.serve_capture(grid.node.id, &CaptureTask { id: CaptureId(id), step }).0
}

fn hold(grid: &Grid, id: u64, attempt: u32) -> HoldNumber {
    let Ok(Answer::Holding(hold)) = serve(grid, id, Step::Hold { attempt }) else { panic!("it does not hold") };
    hold
}

fn release(grid: &Grid, id: u64, hold: HoldNumber) -> Option<CaptureRefusal> {
    serve(grid, id, Step::Release { hold, taken_at: Timestamp(0), committed: BTreeSet::new() }).err()
}

fn op(action: Action<Bytes>) -> KeyOp<Bytes> {
    KeyOp { key: Bytes::from_static(&[1, 1]), action, expiry: None }
}

#[tokio::test]
async fn a_hold_stops_writes_and_ends_by_itself_when_its_coordinator_is_silent() {
    let (grid, cache) = start().await;
    let put =
        op(Action::Write { when: Condition::Always, value: Some(Bytes::from_static(&[1, 2])), want: Want::Applied });
    cache.execute(put.clone()).await.unwrap();
    let hold = hold(&grid, 1, 0);
    cache.execute(put).await.unwrap();
    // Had the write gone through during the hold, this would still be in time.
    assert_eq!(release(&grid, 1, hold), Some(CaptureRefusal::HoldEnded));
    assert_eq!(serve(&grid, 1, Step::Hold { attempt: 0 }).err(), Some(CaptureRefusal::HoldEnded));
    assert_eq!(grid.capture(CaptureId(2)).await.unwrap().parts, [CapturePart { node: grid.node.id, entries: 1 }]);
}

#[tokio::test]
async fn a_hold_that_was_broken_cannot_pass_for_one_that_was_not() {
    let (grid, _cache) = start().await;
    let first = hold(&grid, 1, 0);
    assert_eq!(hold(&grid, 1, 0), first);
    assert_eq!(serve(&grid, 2, Step::Hold { attempt: 0 }).err(), Some(CaptureRefusal::Busy));
    assert!(serve(&grid, 2, Step::End).is_ok() && grid.node.captures.holds_writes());
    assert!(serve(&grid, 1, Step::End).is_ok() && !grid.node.captures.holds_writes());
    let second = hold(&grid, 1, 0);
    assert_eq!(release(&grid, 1, first), Some(CaptureRefusal::HoldEnded));
    assert_eq!([release(&grid, 1, second), release(&grid, 1, second)], [None, None]);
    assert!(!grid.node.captures.holds_writes());
}

#[tokio::test]
async fn a_part_that_nobody_reads_is_dropped_when_its_lease_ends() {
    let (grid, _cache) = start().await;
    assert_eq!(release(&grid, 1, hold(&grid, 1, 0)), None);
    tokio::time::pause();
    for (silence, refusal) in [(0.6, None), (0.6, None), (1.1, Some(CaptureRefusal::Unknown))] {
        tokio::time::advance(CAPTURE_LEASE.mul_f64(silence)).await;
        grid.node.captures.tick();
        assert_eq!(serve(&grid, 1, Step::Renew).err(), refusal);
    }
}

#[tokio::test]
async fn a_cache_that_is_destroyed_during_the_take_is_not_saved_as_empty() {
    let (grid, _cache) = start().await;
    let metadata = grid.metadata();
    let keyspaces = metadata.caches.values().map(|cache| Keyspace(cache.uid.created)).collect();
    grid.destroy_cache(cache_id("c")).await.unwrap();
    let take = Step::Take { hold: hold(&grid, 1, 0), version: metadata.version, keyspaces, slots: Vec::new() };
    assert_eq!(serve(&grid, 1, take).err(), Some(CaptureRefusal::CacheDestroyed));
    assert!(!grid.node.captures.holds_writes());
}
