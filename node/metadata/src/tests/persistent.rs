//! The rules for persistent partitions and data regions.

use firesteel_replication::Seq;

use super::*;

fn with_regions(seat: u64, incarnation: u64, regions: &[(&str, RegionKind)]) -> Identity {
    Identity {
        regions: regions.iter().map(|(name, kind)| (name.to_string(), *kind)).collect(),
        ..identity(seat, incarnation)
    }
}

fn persistent(seat: u64, incarnation: u64) -> Identity {
    with_regions(seat, incarnation, &[(DEFAULT_REGION, RegionKind::Persistent)])
}

fn start(metadata: &mut Metadata, seat: u64, incarnation: u64) {
    let replaces = metadata.members.get(&format!("srv_{seat}")).map(Member::node_id);
    metadata
        .apply(&Command::Admit { identity: persistent(seat, incarnation), replaces, seen: metadata.version })
        .unwrap();
}

fn founded(founder: Identity) -> Metadata {
    let (mut metadata, baseline) = (Metadata::default(), BaselinePolicy::Auto { timeout: Duration::from_secs(60) });
    let settings = Settings { baseline, ..Settings::default() };
    metadata.apply(&Command::Found { cluster_id: Uuid::from_u128(7), settings, founder }).unwrap();
    metadata
}

/// Persistent nodes 1 to `nodes`, with the cache "c".
fn cluster(nodes: u64, backups: u32) -> Metadata {
    let mut metadata = founded(persistent(1, 0));
    (2..=nodes).for_each(|seat| start(&mut metadata, seat, 0));
    metadata.apply(&create("c", backups, LossPolicy::Ignore, 1)).unwrap();
    metadata
}

fn every_partition(metadata: &Metadata) -> Vec<PartitionAt> {
    let id = metadata.caches[&cache_id("c")].table;
    table(metadata)
        .assignments()
        .map(|(partition, now)| PartitionAt { table: id, partition, epoch: now.epoch })
        .collect()
}

fn offer(metadata: &mut Metadata, node: u64, copy: Option<(Trust, u64)>) {
    let copy = copy.map(|(trust, seq)| (trust, Position { term: Epoch(1), seq: Seq(seq) }));
    let offers = every_partition(metadata).into_iter().map(|at| (at, Offer { node: NodeId(node), copy }));
    metadata.apply(&Command::Offer(offers.collect())).unwrap();
}

/// The primary says that it goes on as things are.
fn confirm(metadata: &mut Metadata, node: u64) {
    let as_is = |PartitionAt { table: id, partition, epoch }| {
        let goal = Goal { primary: NodeId(node), in_sync: table(metadata).assignment(partition).in_sync.clone() };
        Reassignment { table: id, partition, epoch, goal }
    };
    let changes = every_partition(metadata).into_iter().map(as_is).collect();
    metadata.apply(&Command::Reassign { proposer: NodeId(node), changes }).unwrap();
}

#[track_caller]
fn assert_served_by(metadata: &Metadata, nodes: &[u64]) {
    for now in &table(metadata).partitions {
        let mut copies: Vec<u64> = now.in_sync.iter().filter(|_| now.primary.is_some()).map(|node| node.0).collect();
        copies.sort_unstable();
        assert_eq!(copies, nodes);
    }
}

#[test]
fn after_a_full_stop_any_complete_copy_is_enough() {
    let mut metadata = cluster(2, 1);
    start(&mut metadata, 1, 1);
    down(&mut metadata, 2, Departure::Gone);
    assert_eq!((metadata.summary().lost_partitions, metadata.summary().awaited_nodes), (1024, vec!["srv_2".into()]));
    offer(&mut metadata, 101, Some((Trust::Complete, 5)));
    assert_served_by(&metadata, &[101]);
    assert_eq!((metadata.restarted_partitions, metadata.summary().awaited_nodes), (0, Vec::new()));
}

#[test]
fn copies_that_may_lack_their_tail_wait_for_each_other_and_the_longest_wins() {
    for (second, winners) in [(Some(4), &[101][..]), (Some(5), &[101, 102]), (Some(6), &[102]), (None, &[101])] {
        let mut metadata = cluster(2, 1);
        start(&mut metadata, 1, 1);
        down(&mut metadata, 2, Departure::Gone);
        offer(&mut metadata, 101, Some((Trust::MayLackTail, 5)));
        start(&mut metadata, 2, 1);
        assert_served_by(&metadata, &[]);
        assert_eq!(serde_json::from_str::<Metadata>(&serde_json::to_string(&metadata).unwrap()).unwrap(), metadata);
        offer(&mut metadata, 102, second.map(|seq| (Trust::MayLackTail, seq)));
        assert_served_by(&metadata, winners);
        assert!(table(&metadata).offers.is_empty());
    }
}

#[test]
fn a_holder_that_was_leaving_the_baseline_is_awaited_too() {
    let mut metadata = cluster(2, 1);
    metadata.apply(&baseline(BaselineChange::Remove, &["srv_2"])).unwrap();
    down(&mut metadata, 2, Departure::Gone);
    let mut confirmed = metadata.clone();
    confirm(&mut confirmed, 1);
    assert!(!confirmed.members.contains_key("srv_2"));

    start(&mut metadata, 1, 1);
    offer(&mut metadata, 101, Some((Trust::MayLackTail, 5)));
    assert_served_by(&metadata, &[]);
    assert_eq!(metadata.summary().awaited_nodes, ["srv_2"]);
}

#[test]
fn a_stale_copy_wins_only_by_a_reset() {
    let mut metadata = cluster(2, 1);
    down(&mut metadata, 1, Departure::Gone);
    assert!(table(&metadata).partitions.iter().all(|now| now.eligible[..] == [NodeId(1)]));
    confirm(&mut metadata, 2);
    assert!(table(&metadata).partitions.iter().all(|now| now.holders().eq([NodeId(2)])));
    down(&mut metadata, 2, Departure::Gone);
    start(&mut metadata, 1, 1);
    offer(&mut metadata, 101, Some((Trust::Stale, 5)));
    assert_served_by(&metadata, &[]);

    let born = table(&metadata).partitions[0].born;
    metadata.apply(&Command::ResetLost).unwrap();
    assert_served_by(&metadata, &[101]);
    assert_eq!((table(&metadata).partitions[0].born, metadata.restarted_partitions), (born, 1024));
    assert_eq!(table(&metadata).restarted, Epoch(metadata.version));
}

#[test]
fn a_reset_takes_one_half_filled_copy_rather_than_none() {
    let mut metadata = cluster(2, 1);
    for seat in [1, 2] {
        start(&mut metadata, seat, 1);
    }
    for node in [101, 102] {
        offer(&mut metadata, node, Some((Trust::Partial, 0)));
    }
    assert_served_by(&metadata, &[]);
    metadata.apply(&Command::ResetLost).unwrap();
    assert_served_by(&metadata, &[102]);
}

#[test]
fn a_node_that_came_back_with_an_empty_disk_may_still_bring_the_right_one() {
    let mut metadata = cluster(1, 0);
    start(&mut metadata, 1, 1);
    let expects_offer = |metadata: &Metadata| metadata.expects_offer(table(metadata), PartitionId::of_hash(0));
    assert!(expects_offer(&metadata));
    offer(&mut metadata, 101, None);
    assert!(!expects_offer(&metadata));
    assert_eq!(metadata.summary().lost_partitions, 1024);
    start(&mut metadata, 1, 2);
    metadata.apply(&Command::ResetLost).unwrap();
    assert_eq!(metadata.restarted_partitions, 0, "a reset overtook the offer");
    assert_eq!(metadata.members["srv_1"].former, [NodeId(1)]);
    offer(&mut metadata, 201, Some((Trust::Complete, 5)));
    assert_served_by(&metadata, &[201]);
}

#[test]
fn an_only_copy_stays_on_its_node_and_keeps_its_seat() {
    let mut metadata = cluster(2, 0);
    metadata.apply(&Command::MarkStopping { node: NodeId(2) }).unwrap();
    assert_eq!(metadata.summary().partitions_to_move, 0);
    down(&mut metadata, 2, Departure::Gone);
    let expiry = Command::ExpireSeat { consistent_id: "srv_2".into(), since: metadata.version };
    for command in [&expiry, &baseline(BaselineChange::Remove, &["srv_2"])] {
        assert!(matches!(metadata.apply(command), Err(Rejection::InvalidBaseline(why)) if why.contains("last copy")));
    }
    metadata.apply(&Command::ResetLost).unwrap();
    metadata.apply(&expiry).unwrap();
    assert!(!metadata.members.contains_key("srv_2"));
}

#[test]
fn a_damaged_copy_is_filled_again_and_the_last_one_is_lost() {
    let mut metadata = cluster(2, 1);
    let forfeit = |metadata: &Metadata, node| Command::Forfeit {
        node: NodeId(node),
        copies: every_partition(metadata)
            .into_iter()
            .map(|at| (at, Some(Position { term: Epoch(1), seq: Seq(node) })))
            .collect(),
    };
    let first = forfeit(&metadata, 1);
    metadata.apply(&first).unwrap();
    assert!(
        table(&metadata).partitions.iter().all(|now| now.primary == Some(NodeId(2)) && now.holders().eq([NodeId(2)]))
    );
    assert_eq!(table(&metadata).partitions[0].reached, None);
    assert_eq!(rebalance(&mut metadata), 1024);
    metadata.apply(&first).unwrap();
    assert_served_by(&metadata, &[1, 2]);

    for node in [1, 2] {
        metadata.apply(&forfeit(&metadata, node)).unwrap();
    }
    assert_eq!((metadata.summary().lost_partitions, metadata.restarted_partitions), (1024, 0));
    assert_eq!(table(&metadata).partitions[0].reached.map(|position| position.seq), Some(Seq(2)));
}

#[test]
fn a_node_whose_regions_disagree_is_refused() {
    let admission = |identity| Command::Admit { identity, replaces: None, seen: 0 };
    for mut metadata in [founded(persistent(1, 0)), cluster(1, 0)] {
        let refusal = metadata.apply(&admission(identity(2, 0))).unwrap_err().to_string();
        assert!(refusal.contains("\"default\" is memory-only on this node, but persistent"), "{refusal}");
    }
}

#[test]
fn a_cache_needs_its_region_on_every_node_unless_none_is_named() {
    let create_in = |metadata: &mut Metadata, region: &str| {
        let config = Box::new(CacheConfig { data_region: Some(region.into()), ..CacheConfig::named(region) });
        metadata.apply(&Command::CreateCache { config, if_exists: IfExists::Fail, token: 1, checks_tables: true })?;
        let table = metadata.table_of(&metadata.caches[&cache_id(region)]);
        Ok((table.region.to_string(), table.shape.persistent))
    };
    assert_eq!(create_in(&mut founded(identity(1, 0)), "any"), Ok((DEFAULT_REGION.into(), false)));

    let mut metadata = founded(with_regions(1, 0, &[("a", RegionKind::Persistent), ("b", RegionKind::Memory)]));
    let identity = with_regions(2, 0, &[("a", RegionKind::Persistent)]);
    metadata.apply(&Command::Admit { identity, replaces: None, seen: 0 }).unwrap();
    assert_eq!(create_in(&mut metadata, "a"), Ok(("a".into(), true)));
    let lacks = Rejection::InvalidCache("the node \"srv_2\" has no data region \"b\"".into());
    assert_eq!(create_in(&mut metadata, "b"), Err(lacks));
}
