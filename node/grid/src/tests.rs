//! Whole grids in one process, joined over loopback. Faults that need real processes are tested under `e2e/`.

use std::collections::BTreeSet;
use std::net::TcpListener;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use bytes::Bytes;
use firesteel_cluster::{Cluster, ClusterConfig, Seeds};
use firesteel_metadata::{
    Addresses, BaselineChange, BaselinePolicy, CacheConfig, ClusterState, Command, DEFAULT_REGION, Departure,
    ExpiryPolicy, Lifetime, PartitionId, Settings, cache_id,
};
use firesteel_replication::RequestId;
use firesteel_storage::Timestamp;
use futures::future::try_join_all;

use crate::condition::Strain;
use crate::operation::Effect;
use crate::wire::{Reply, Request, Task};
use crate::*;

mod listeners;
mod reading;
mod regions;
mod transactions;

async fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    for _ in 0..6000 {
        if holds() {
            return;
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    panic!("still not true after a minute: {what}");
}

async fn rebalanced(grid: &Grid) {
    grid.cluster().catch_up().await.unwrap();
    eventually("rebalanced", || grid.metadata().summary().partitions_to_move == 0).await;
}

async fn join(grids: &mut Vec<Grid>, config: GridConfig) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let peer = listener.local_addr().unwrap();
    let seed = grids.first().map_or(peer, |first| first.metadata().members["n0"].identity.addresses.peer);
    let cluster = Cluster::new(ClusterConfig {
        consistent_id: format!("n{}", grids.len()),
        zone: None,
        data_dir: None,
        listener,
        addresses: Addresses { peer, client: peer, admin: peer, advertised_client: None },
        cluster_name: "test".into(),
        discovery: Arc::new(Seeds::parse([seed.to_string()]).unwrap()),
        regions: config.region_kinds(),
        data_of: config.data_of(),
        founding: Settings {
            baseline: BaselinePolicy::Auto { timeout: Duration::from_secs(600) },
            ..Settings::default()
        },
    });
    let grid = Grid::start(cluster.unwrap(), config).unwrap();
    grid.cluster().joined().await;
    grids.push(grid);
}

/// The grids, and each one's handle on the cache "c".
async fn start(nodes: usize, backups: u32, config: impl Fn() -> GridConfig) -> (Vec<Grid>, Vec<Cache>) {
    let mut grids = Vec::new();
    for _ in 0..nodes {
        join(&mut grids, config()).await;
    }
    grids[0].create_cache(CacheConfig { backups, ..CacheConfig::named("c") }, IfExists::Fail).await.unwrap();
    let caches = grids.iter().map(|grid| grid.cache(cache_id("c")).unwrap()).collect();
    (grids, caches)
}

fn limited(bytes: u64, backing: Backing) -> GridConfig {
    GridConfig { regions: vec![Region::new(DEFAULT_REGION, bytes, backing)], ..GridConfig::default() }
}

fn knows_full(observer: &Grid, other: &Grid) -> bool {
    observer.node.conditions.strain_on(other.node.id, DEFAULT_REGION) == Some(Strain::MemoryFull)
}

fn int(number: i32) -> Bytes {
    [&[3][..], &number.to_le_bytes()].concat().into()
}

fn array(length: usize) -> Bytes {
    [&[12][..], &(length as i32).to_le_bytes(), &vec![7; length]].concat().into()
}

fn write(key: i32, when: Condition<Bytes>, value: Option<Bytes>, want: Want) -> KeyOp<Bytes> {
    KeyOp { key: int(key), action: Action::Write { when, value, want }, expiry: None }
}

fn put(key: i32, value: Bytes) -> KeyOp<Bytes> {
    write(key, Condition::Always, Some(value), Want::Applied)
}

fn get(key: i32) -> KeyOp<Bytes> {
    KeyOp { key: int(key), action: Action::Get, expiry: None }
}

async fn fill(cache: &Cache, keys: i32) {
    cache.execute_all((0..keys).map(|key| put(key, int(-key))).collect()).await.unwrap();
}

fn entries_held(grids: &[Grid]) -> u64 {
    grids.iter().flat_map(|grid| grid.stats().caches).map(|cache| cache.primary_entries + cache.backup_entries).sum()
}

#[tokio::test]
async fn every_node_serves_every_key() {
    let (grids, caches) = start(3, 1, GridConfig::default).await;
    fill(&caches[0], 2000).await;
    for cache in &caches {
        let values = cache.execute_all((0..2000).map(get).collect()).await.unwrap();
        assert!(values.into_iter().eq((0..2000).map(|key| Outcome::Value(Some(int(-key))))));
        assert_eq!(cache.size(Copies::Primary).await.unwrap(), 2000);
        assert_eq!(cache.size(Copies::All).await.unwrap(), 4000);
    }
    let holders = |copies| caches.iter().filter(|cache| cache.peek(&int(1), copies).unwrap() == Some(int(-1))).count();
    assert_eq!((holders(Copies::Primary), holders(Copies::Backup), holders(Copies::All)), (1, 1, 2));
    caches[2].clear().await.unwrap();
    assert_eq!(entries_held(&grids), 0);
}

#[tokio::test]
async fn racing_writes_to_one_key_each_see_the_one_before() {
    let (_grids, caches) = start(3, 2, GridConfig::default).await;
    // More than a partition takes uncommitted, so that some are refused and retried.
    let swap = |n: i32| caches[n as usize % 3].execute(write(1, Condition::Always, Some(int(n)), Want::Previous));
    let mut seen = try_join_all((0..3000).map(swap)).await.unwrap();
    seen.push(caches[0].execute(get(1)).await.unwrap());
    let distinct: BTreeSet<_> = seen.iter().map(|outcome| format!("{outcome:?}")).collect();
    assert_eq!(distinct.len(), 3001);
}

#[tokio::test]
async fn a_bulk_operation_keeps_the_order_on_each_key_and_runs_nothing_if_one_is_invalid() {
    let (_grids, caches) = start(2, 1, GridConfig::default).await;
    let outcomes = caches[0].execute_all(vec![put(1, int(1)), get(1), put(1, int(2)), get(1)]).await.unwrap();
    assert_eq!((&outcomes[1], &outcomes[3]), (&Outcome::Value(Some(int(1))), &Outcome::Value(Some(int(2)))));
    let null_key = KeyOp { key: Bytes::from_static(&[101]), ..get(0) };
    assert!(matches!(caches[0].execute_all(vec![put(2, int(2)), null_key]).await, Err(Error::InvalidKey(_))));
    let too_large = put(3, array(MAX_ENTRY_BYTES));
    assert!(matches!(caches[0].execute_all(vec![put(2, int(2)), too_large]).await, Err(Error::TooLarge(_))));
    assert_eq!(caches[1].size(Copies::Primary).await.unwrap(), 1);
}

#[tokio::test]
async fn a_typed_cache_refuses_other_keys_and_values_on_every_path() {
    let (grids, _) = start(1, 0, GridConfig::default).await;
    let (key_type, value_type) = (Some("java.lang.Integer".into()), Some("[B".into()));
    let config = CacheConfig { key_type, value_type, ..CacheConfig::named("typed") };
    grids[0].create_cache(config, IfExists::Fail).await.unwrap();
    let cache = grids[0].cache(cache_id("typed")).unwrap();
    cache.execute(put(1, array(1))).await.unwrap();
    let wrong_key = KeyOp { key: Bytes::from_static(&[1, 1]), ..get(0) };
    assert!(matches!(cache.execute(wrong_key).await, Err(Error::WrongType { what: "key", .. })));
    let refused = cache.execute_all(vec![put(2, array(1)), put(3, int(3))]).await;
    assert!(matches!(refused, Err(Error::WrongType { what: "value", .. })));
    let action = Action::Write { when: Condition::Always, value: Some(&[1, 1][..]), want: Want::Applied };
    assert_eq!(cache.try_execute(grids[0].now(), &KeyOp { key: &int(4), action, expiry: None }, |_| ()), None);
    assert_eq!(cache.size(Copies::Primary).await.unwrap(), 1);
}

#[tokio::test]
async fn verify_names_a_copy_that_differs() {
    let (grids, caches) = start(2, 1, GridConfig::default).await;
    fill(&caches[0], 100).await;
    let whole = grids[1].verify().await.unwrap();
    assert_eq!(whole, Verification { partitions_checked: 1024, entries: 100, ..Verification::default() });

    let (open, partition) = (&caches[1].open, PartitionId::of_hash(7));
    let damage = Effect::Put(Entry::new(&int(7), &int(8), None));
    open.table.lock(partition).replica.content_mut().perform(open.keyspace, &int(7), damage);
    let found = grids[0].verify().await.unwrap().mismatches;
    assert_eq!(found.iter().map(|it| (it.cache.as_str(), it.partition)).collect::<Vec<_>>(), [("c", partition)]);
}

#[tokio::test]
async fn a_scan_that_spans_a_scale_out_returns_each_entry_once() {
    let (mut grids, caches) = start(1, 0, GridConfig::default).await;
    // These keys fall into eight partitions, each of which takes several replies.
    let keys: BTreeSet<i32> = (0..8).flat_map(|partition| (0..60).map(move |n| partition + n * 1024)).collect();
    caches[0].execute_all(keys.iter().map(|&key| put(key, array(20_000))).collect()).await.unwrap();
    let mut scan = caches[0].scan(ScanScope::All).unwrap();
    let mut seen = scan.next_page(70).await.unwrap().entries;
    for _ in 0..2 {
        join(&mut grids, GridConfig::default()).await;
        rebalanced(&grids[0]).await;
        seen.extend(scan.next_page(70).await.unwrap().entries);
    }
    let last = scan.next_page(keys.len() - seen.len()).await.unwrap();
    assert!(!last.more);
    seen.extend(last.entries);
    assert_eq!(seen.iter().map(|entry| entry.key().to_vec()).collect::<BTreeSet<_>>().len(), keys.len());
    assert!(matches!(caches[0].scan(ScanScope::Partition(1024)), Err(Error::NoSuchPartition(1024))));
}

#[tokio::test]
async fn expired_entries_leave_every_copy() {
    let (grids, caches) = start(2, 1, GridConfig::default).await;
    let expiry = Some(ExpiryPolicy { create: Lifetime::Millis(50), ..ExpiryPolicy::default() });
    let ops = (0..100).map(|key| KeyOp { expiry: expiry.filter(|_| key > 0), ..put(key, int(0)) });
    caches[0].execute_all(ops.collect()).await.unwrap();
    eventually("only the eternal entry and its backup are left", || entries_held(&grids) == 2).await;
}

#[tokio::test]
async fn entries_expire_again_after_the_clock_was_ahead() {
    let (grids, caches) = start(1, 0, GridConfig::default).await;
    let partition = || caches[0].open.table.lock(PartitionId::of_hash(1));
    let tomorrow = Timestamp(grids[0].now().wall.0 + 86_400_000);
    partition().advance_clock(tomorrow);
    eventually("the clock is back", || partition().advance_clock(Timestamp(0)) < tomorrow).await;
}

#[tokio::test]
async fn a_destroyed_cache_frees_its_memory_and_its_successor_is_empty() {
    let (grids, caches) = start(2, 1, GridConfig::default).await;
    let config = |name| CacheConfig { backups: 1, ..CacheConfig::named(name) };
    grids[0].create_cache(config("shares the table"), IfExists::Fail).await.unwrap();
    fill(&caches[0], 500).await;
    grids[1].destroy_cache(cache_id("c")).await.unwrap();
    grids[1].create_cache(config("c"), IfExists::Fail).await.unwrap();
    assert!(matches!(caches[0].execute(get(1)).await, Err(Error::NoSuchCache(_))));
    assert_eq!(grids[0].cache(cache_id("c")).unwrap().size(Copies::All).await.unwrap(), 0);
    eventually("the memory is free", || grids.iter().all(|grid| grid.stats().data_bytes == 0)).await;
}

#[tokio::test]
async fn the_cluster_state_limits_requests_and_keeps_entries() {
    let (grids, caches) = start(2, 0, GridConfig::default).await;
    fill(&caches[0], 2).await;
    grids[0].set_state(ClusterState::Inactive).await.unwrap();
    assert!(matches!(caches[1].execute(get(1)).await, Err(Error::Inactive)));
    grids[0].set_state(ClusterState::ReadOnly).await.unwrap();
    assert!(matches!(caches[1].execute(put(1, int(1))).await, Err(Error::ReadOnly)));
    assert!(matches!(caches[1].clear().await, Err(Error::ReadOnly)));
    assert_eq!(caches[1].execute(get(1)).await.unwrap(), Outcome::Value(Some(int(-1))));
}

#[tokio::test]
async fn a_full_node_refuses_values_until_entries_are_removed() {
    let (grids, caches) = start(1, 0, || limited(100_000, Backing::Refuse)).await;
    let cache = &caches[0];
    cache.execute(put(1, array(100_000))).await.unwrap();
    let is_full = || grids[0].stats().full_regions == [DEFAULT_REGION];
    eventually("full", is_full).await;
    assert!(matches!(cache.execute(put(2, int(2))).await, Err(Error::OutOfMemory { node, .. }) if node == "n0"));
    cache.execute(put(1, array(100_000))).await.expect("a value that is no larger is taken");
    let taken = cache.execute(write(1, Condition::Always, None, Want::Previous)).await.unwrap();
    assert_eq!(taken, Outcome::Value(Some(array(100_000))));
    eventually("not full", || !is_full()).await;
    cache.execute(put(2, int(2))).await.unwrap();
}

#[tokio::test]
async fn a_full_backup_refuses_values_too() {
    let (mut grids, caches) = start(1, 1, GridConfig::default).await;
    join(&mut grids, limited(100_000, Backing::Refuse)).await;
    rebalanced(&grids[0]).await;
    caches[0].execute(put(1, array(100_000))).await.unwrap();
    eventually("the other node knows", || knows_full(&grids[0], &grids[1])).await;
    for key in 2..20 {
        assert!(
            matches!(caches[0].execute(put(key, int(0))).await, Err(Error::OutOfMemory { node, .. }) if node == "n1")
        );
    }
}

#[tokio::test]
async fn a_drain_that_does_not_fit_is_refused_or_waits_for_room() {
    const LIMIT: u64 = 3_000_000;
    let (grids, caches) = start(2, 0, || limited(LIMIT, Backing::Refuse)).await;
    caches[0].execute_all((0..500).map(|key| put(key, array(10_000))).collect()).await.unwrap();
    let refused = grids[0].change_baseline(BaselineChange::Remove, vec!["n1".into()]).await;
    assert!(matches!(refused, Err(Error::WouldNotFit { node, needed: 5_000_000.., limit: LIMIT }) if node == "n0"));
    assert!(grids[0].metadata().baseline.contains("n1"));

    assert!(matches!(grids[1].check_stop().await, Err(Error::WouldNotFit { node, .. }) if node == "n0"));

    // As if the data had grown after the check.
    let drain = Command::ChangeBaseline { change: BaselineChange::Remove, ids: vec!["n1".into()] };
    grids[0].cluster().propose(drain).await.unwrap();
    eventually("the sender knows", || knows_full(&grids[1], &grids[0])).await;
    assert!(grids[0].stats().data_bytes < LIMIT * 5 / 4);
    assert_eq!(caches[0].size(Copies::Primary).await.unwrap(), 500);

    let removals = (100..500).map(|key| write(key, Condition::Always, None, Want::Applied));
    caches[0].execute_all(removals.collect()).await.unwrap();
    rebalanced(&grids[0]).await;
    assert_eq!(entries_held(&grids[..1]), 100);
    grids[1].check_stop().await.unwrap();
    assert!(matches!(grids[0].check_stop().await, Err(Error::NoHeir)));
}

#[tokio::test]
async fn a_handover_goes_on_after_the_node_was_taken_for_silent() {
    let (grids, caches) = start(3, 0, GridConfig::default).await;
    fill(&caches[0], 2000).await;
    let silence = Command::MarkDown { node: grids[2].node.id, departure: Departure::Offline };
    grids[2].cluster().propose(silence).await.unwrap();
    grids[2].hand_over().await;
    assert_eq!((entries_held(&grids[..2]), entries_held(&grids[2..])), (2000, 0));
}

#[tokio::test]
async fn a_primary_that_waits_out_an_old_lease_does_not_hand_over() {
    let (mut grids, caches) = start(1, 0, GridConfig::default).await;
    let (table, held_back) = (&caches[0].open.table, |id: PartitionId| id.index() < 512);
    let in_an_hour = tokio::time::Instant::now() + Duration::from_secs(3600);
    PartitionId::all().filter(|&id| held_back(id)).for_each(|id| table.lock(id).serve_after = in_an_hour);
    join(&mut grids, GridConfig::default()).await;
    let moved = |id| table.lock(id).replica.assignment().primary != Some(grids[0].node.id);
    eventually("the other partitions have moved", || PartitionId::all().any(moved)).await;
    assert!(!PartitionId::all().any(|id| held_back(id) && moved(id)));
}

#[tokio::test]
async fn more_large_replies_than_a_link_may_queue_all_arrive() {
    let (_grids, caches) = start(2, 0, GridConfig::default).await;
    let value = array(8 << 20);
    caches[0].execute(put(1, value.clone())).await.unwrap();
    let remote = caches.iter().find(|cache| cache.peek(&int(1), Copies::All).unwrap().is_none()).unwrap();
    let read = || async { remote.execute(get(1)).await.map(|found| found == Outcome::Value(Some(value.clone()))) };
    assert_eq!(try_join_all((0..40).map(|_| read())).await.unwrap(), [true; 40]);
}

#[tokio::test]
async fn a_read_waits_for_a_write_that_renews_its_entry_at_the_deadline() {
    let (_grids, caches) = start(2, 1, GridConfig::default).await;
    let expiry = Some(ExpiryPolicy {
        create: Lifetime::Millis(3_600_000),
        update: Lifetime::Eternal,
        ..ExpiryPolicy::default()
    });
    caches[0].execute(KeyOp { expiry, ..put(1, int(1)) }).await.unwrap();
    let primary = caches.iter().find(|cache| cache.peek(&int(1), Copies::Primary).unwrap().is_some()).unwrap();

    // All nodes share this thread, so the backup cannot answer before the read has looked.
    let renew = primary.execute(KeyOp { expiry, ..write(1, Condition::Present, Some(int(2)), Want::Applied) });
    let read_after_the_deadline = async {
        let partition = || primary.open.table.lock(PartitionId::of_hash(1));
        std::future::poll_fn(|_| if partition().replica.has_uncommitted() { Poll::Ready(()) } else { Poll::Pending })
            .await;
        partition().advance_clock(Timestamp(u64::MAX));
        primary.execute(get(1)).await
    };
    let (renewed, read) = futures::join!(renew, read_after_the_deadline);
    assert_eq!((renewed.unwrap(), read.unwrap()), (Outcome::Flag(true), Outcome::Value(Some(int(2)))));
}

#[tokio::test]
async fn a_stray_write_from_an_earlier_term_is_not_applied() {
    let (grids, caches) = start(2, 1, GridConfig::default).await;
    let (node, open) = (&grids[0].node, &caches[0].open);
    let term_if_led = |id| {
        let partition = open.table.lock(id);
        (partition.replica.serving().is_ok()).then_some(partition.replica.assignment().term)
    };
    let (id, old_term) = PartitionId::all().find_map(|id| Some((id, term_if_led(id)?))).unwrap();
    let (key, away) = (id.index() as i32, Command::MarkDown { node: node.id, departure: Departure::Offline });
    grids[1].cluster().propose_everywhere(away).await.unwrap();
    eventually("the partition is back", || term_if_led(id).is_some_and(|term| term > old_term)).await;
    caches[0].execute(put(key, int(2))).await.unwrap();

    let stray = Request { address: open.table.address(id), task: Task::Key(open.keyspace, put(key, int(1))) };
    let reply = node.serve(RequestId { origin: grids[1].node.id, number: u64::MAX }, old_term, &stray);
    assert!(matches!(reply, Some(Reply::Blocked(Obstacle::NotPrimary))));
    assert_eq!(caches[0].execute(get(key)).await.unwrap(), Outcome::Value(Some(int(2))));
}

#[tokio::test]
async fn a_scan_of_large_values_holds_little_more_than_a_page() {
    const VALUE_BYTES: usize = 1 << 20;
    let (_grids, caches) = start(1, 0, GridConfig::default).await;
    // The empty partitions before these make the scan ask many at once.
    caches[0].execute_all((100..130).map(|key| put(key, array(VALUE_BYTES))).collect()).await.unwrap();
    let (mut scan, mut keys) = (caches[0].scan(ScanScope::All).unwrap(), BTreeSet::new());
    scan.limit_bytes(2 * VALUE_BYTES);
    loop {
        let page = scan.next_page(1).await.unwrap();
        assert!(page.entries.iter().all(|entry| keys.insert(entry.key().to_vec())));
        assert!(scan.held_bytes() < 3 * VALUE_BYTES, "{} bytes are held", scan.held_bytes());
        if !page.more {
            break;
        }
    }
    assert_eq!(keys.len(), 30);
}
