//! The rules, seen through commands.

use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use uuid::Uuid;

use super::*;

mod entities;
mod persistent;

fn identity(seat: u64, incarnation: u64) -> Identity {
    let address = ([127, 0, 0, 1], 47500 + seat as u16).into();
    Identity {
        consistent_id: format!("srv_{seat}"),
        folder_id: FolderId(seat),
        node_id: NodeId(seat + 100 * incarnation),
        uuid: Uuid::from_u128(seat.into()),
        zone: None,
        addresses: Addresses { peer: address, client: address, admin: address, advertised_client: None },
        regions: Regions::new(),
    }
}

fn admit(metadata: &mut Metadata, seat: u64, incarnation: u64) {
    let command = Command::Admit { identity: identity(seat, incarnation), replaces: None, seen: metadata.version };
    metadata.apply(&command).unwrap();
}

fn create(name: &str, backups: u32, loss_policy: LossPolicy, token: u64) -> Command {
    let config = Box::new(CacheConfig { backups, loss_policy, ..CacheConfig::named(name) });
    Command::CreateCache { config, if_exists: IfExists::Fail, token, checks_tables: true }
}

/// Nodes 1 to `nodes`, with the cache "c".
fn cluster(nodes: u64, backups: u32, loss_policy: LossPolicy) -> Metadata {
    let mut metadata = Metadata::default();
    let settings =
        Settings { baseline: BaselinePolicy::Auto { timeout: Duration::from_secs(60) }, ..Settings::default() };
    metadata.apply(&Command::Found { cluster_id: Uuid::from_u128(7), settings, founder: identity(1, 0) }).unwrap();
    (2..=nodes).for_each(|seat| admit(&mut metadata, seat, 0));
    metadata.apply(&create("c", backups, loss_policy, 1)).unwrap();
    metadata
}

fn down(metadata: &mut Metadata, node: u64, departure: Departure) {
    metadata.apply(&Command::MarkDown { node: NodeId(node), departure }).unwrap();
}

fn baseline(change: BaselineChange, ids: &[&str]) -> Command {
    Command::ChangeBaseline { change, ids: ids.iter().map(ToString::to_string).collect() }
}

fn table(metadata: &Metadata) -> &Table {
    metadata.table_of(&metadata.caches[&cache_id("c")])
}

/// Every primary's next proposal.
fn proposals(metadata: &Metadata) -> Vec<Command> {
    let (roster, id) = (metadata.roster(), metadata.caches[&cache_id("c")].table);
    let of = |proposer| {
        let led = table(metadata).assignments().filter(|(_, now)| now.primary == Some(proposer));
        let changes: Vec<_> = led
            .filter_map(|(partition, now)| {
                let goal = roster.next_move(table(metadata).shape, partition, now)?;
                Some(Reassignment { table: id, partition, epoch: now.epoch, goal })
            })
            .collect();
        (!changes.is_empty()).then_some(Command::Reassign { proposer, changes })
    };
    metadata.live_members().filter_map(|member| of(member.node_id())).collect()
}

/// Makes every move, and returns how many copies that made.
fn rebalance(metadata: &mut Metadata) -> usize {
    let mut copied = 0;
    for _ in 0..10 {
        let before = table(metadata).clone();
        for proposal in proposals(metadata) {
            metadata.apply(&proposal).unwrap();
        }
        for (old, new) in before.partitions.iter().zip(&table(metadata).partitions) {
            copied += new.in_sync.iter().filter(|node| !old.in_sync.contains(node)).count();
        }
    }
    assert_eq!(metadata.summary().partitions_to_move, 0, "rebalancing does not end");
    copied
}

#[test]
fn a_crash_moves_no_data_and_the_node_that_returns_takes_its_old_partitions() {
    let mut metadata = cluster(3, 1, LossPolicy::Ignore);
    let before = metadata.summary();
    down(&mut metadata, 2, Departure::Gone);
    assert_eq!(rebalance(&mut metadata), 0);
    assert_eq!(metadata.summary().under_replicated_partitions, before.nodes["srv_2"].copies);
    assert!(table(&metadata).partitions.iter().all(|now| now.primary.is_some_and(|node| node != NodeId(2))));

    admit(&mut metadata, 2, 1);
    assert_eq!(rebalance(&mut metadata), before.nodes["srv_2"].copies);
    assert_eq!(metadata.summary(), before);
    assert_eq!(metadata.restarted_partitions, 0);
}

#[test]
fn a_silent_node_keeps_its_last_copies_until_it_is_gone() {
    let mut metadata = cluster(3, 0, LossPolicy::Ignore);
    let before = metadata.summary();
    down(&mut metadata, 2, Departure::Offline);
    assert_eq!(metadata.summary().lost_partitions, 0);
    let unaware = Command::Admit { identity: identity(2, 0), replaces: None, seen: metadata.version - 1 };
    assert_eq!(metadata.apply(&unaware), Err(Rejection::UnawareOfDeparture(metadata.version)));
    admit(&mut metadata, 2, 0);
    assert_eq!((metadata.summary(), metadata.restarted_partitions), (before.clone(), 0));

    down(&mut metadata, 2, Departure::Gone);
    assert_eq!(metadata.restarted_partitions, before.nodes["srv_2"].copies as u64);
    assert_eq!(metadata.summary().lost_partitions, 0);
}

#[test]
fn under_a_safe_policy_a_partition_stays_lost_until_it_is_reset() {
    let mut metadata = cluster(3, 0, LossPolicy::ReadWriteSafe);
    let held = metadata.summary().nodes["srv_2"].copies;
    down(&mut metadata, 2, Departure::Gone);
    admit(&mut metadata, 2, 1);
    assert_eq!((metadata.summary().lost_partitions, table(&metadata).lost), (held, held));

    metadata.apply(&create("later", 0, LossPolicy::ReadWriteSafe, 2)).unwrap();
    assert_eq!(metadata.table_of(&metadata.caches[&cache_id("later")]).lost, 0);

    metadata.apply(&Command::ResetLost).unwrap();
    assert_eq!((metadata.summary().lost_partitions, metadata.restarted_partitions), (0, held as u64));
}

#[test]
fn a_stopping_node_hands_over_its_primaries_and_its_only_copies() {
    for backups in [0, 1] {
        let mut metadata = cluster(3, backups, LossPolicy::Ignore);
        let held = metadata.summary().nodes["srv_1"].copies;
        metadata.apply(&Command::MarkStopping { node: NodeId(1) }).unwrap();
        assert_eq!(rebalance(&mut metadata), if backups == 0 { held } else { 0 });
        assert_eq!(metadata.summary().nodes["srv_1"].primary_partitions, 0);
        down(&mut metadata, 1, Departure::Gone);
        assert_eq!(metadata.restarted_partitions, 0);
    }
}

#[test]
fn a_drain_waits_for_an_absent_owner_rather_than_leave_too_few_copies() {
    let mut metadata = cluster(3, 1, LossPolicy::Ignore);
    down(&mut metadata, 1, Departure::Gone);
    metadata.apply(&baseline(BaselineChange::Remove, &["srv_3"])).unwrap();
    rebalance(&mut metadata);
    assert!(metadata.summary().nodes["srv_3"].copies > 0);
    admit(&mut metadata, 1, 1);
    rebalance(&mut metadata);
    assert_eq!(metadata.summary().nodes["srv_3"], NodeSummary::default());
}

#[test]
fn a_proposal_that_was_overtaken_raises_the_epoch_and_nothing_else() {
    let mut metadata = cluster(1, 0, LossPolicy::Ignore);
    admit(&mut metadata, 2, 0);
    let proposal = proposals(&metadata).remove(0);
    down(&mut metadata, 2, Departure::Gone);
    let version = metadata.apply(&proposal).unwrap().version;
    assert!(table(&metadata).partitions.iter().all(|now| now.in_sync[..] == [NodeId(1)]));
    assert!(table(&metadata).partitions.iter().any(|now| now.epoch == Epoch(version)));
    assert_eq!(metadata.apply(&proposal).unwrap().version, version);
}

#[test]
fn only_an_admission_that_names_a_live_incarnation_replaces_it() {
    let mut metadata = cluster(2, 1, LossPolicy::Ignore);
    let admission = |replaces| Command::Admit { identity: identity(2, 1), replaces, seen: 0 };
    assert_eq!(metadata.apply(&admission(None)), Err(Rejection::IdInUse("srv_2".into())));
    metadata.apply(&admission(Some(NodeId(2)))).unwrap();
    assert!(table(&metadata).partitions.iter().all(|now| now.in_sync[..] == [NodeId(1)]));
}

#[test]
fn a_baseline_that_cannot_hold_the_data_is_refused() {
    let mut metadata = cluster(2, 1, LossPolicy::Ignore);
    down(&mut metadata, 2, Departure::Offline);
    let before = metadata.clone();
    for command in [
        baseline(BaselineChange::Set, &[]),
        baseline(BaselineChange::Remove, &["srv_1"]),
        baseline(BaselineChange::Add, &["stranger"]),
    ] {
        assert!(matches!(metadata.apply(&command), Err(Rejection::InvalidBaseline(_))), "{command:?}");
        assert_eq!(metadata, before);
    }
}

#[test]
fn a_seat_does_not_expire_once_its_node_is_back() {
    let mut metadata = cluster(2, 1, LossPolicy::Ignore);
    down(&mut metadata, 2, Departure::Gone);
    let expiry = Command::ExpireSeat { consistent_id: "srv_2".into(), since: metadata.version };
    let mut still_absent = metadata.clone();
    still_absent.apply(&expiry).unwrap();
    assert!(!still_absent.baseline.contains("srv_2") && !still_absent.members.contains_key("srv_2"));
    admit(&mut metadata, 2, 1);
    metadata.apply(&expiry).unwrap();
    assert!(metadata.baseline.contains("srv_2"));
}

#[test]
fn creating_a_cache_is_safe_to_repeat_and_refuses_a_clash() {
    let mut metadata = cluster(1, 0, LossPolicy::Ignore);
    assert!(metadata.apply(&create("c", 0, LossPolicy::Ignore, 1)).is_ok());
    assert_eq!(metadata.apply(&create("c", 0, LossPolicy::Ignore, 2)), Err(Rejection::CacheExists("c".into())));
    metadata.apply(&create("Aa", 0, LossPolicy::Ignore, 3)).unwrap();
    assert!(matches!(metadata.apply(&create("BB", 0, LossPolicy::Ignore, 4)), Err(Rejection::InvalidCache(_))));
    assert_eq!(metadata.tables.len(), 1);
}

#[test]
fn a_new_generation_outranks_every_version_of_the_old() {
    let mut metadata = cluster(3, 2, LossPolicy::Ignore);
    metadata.apply(&Command::Reform { generation: 2, survivors: vec![NodeId(3)] }).unwrap();
    assert!(
        table(&metadata).partitions.iter().all(|now| now.epoch >= Epoch(1 << 40) && now.in_sync[..] == [NodeId(3)])
    );
    let stale = Command::Reform { generation: 1, survivors: Vec::new() };
    assert_eq!(metadata.apply(&stale), Err(Rejection::StaleGeneration(2)));
}

#[test]
fn the_metadata_survives_serialization() {
    let metadata = cluster(3, 1, LossPolicy::Ignore);
    assert_eq!(serde_json::from_str::<Metadata>(&serde_json::to_string(&metadata).unwrap()).unwrap(), metadata);
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 16, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    /// Proposals are held back and applied late, as they are in a real cluster.
    #[test]
    fn planned_changes_never_lose_a_partition_and_always_settle(
        backups in 0..3u32,
        steps in prop::collection::vec((0..4u8, 1..6u64), 1..16),
    ) {
        let mut metadata = cluster(5, backups, LossPolicy::ReadWriteSafe);
        let mut held_back = Vec::new();
        for (kind, seat) in steps {
            let id = format!("srv_{seat}");
            match kind {
                0 => drop(metadata.apply(&baseline(BaselineChange::Add, &[&id]))),
                1 => drop(metadata.apply(&baseline(BaselineChange::Remove, &[&id]))),
                2 => held_back = proposals(&metadata),
                _ => held_back.drain(..).for_each(|proposal| drop(metadata.apply(&proposal))),
            }
            prop_assert_eq!(metadata.summary().lost_partitions, 0);
        }
        rebalance(&mut metadata);
        let (roster, shape) = (metadata.roster(), table(&metadata).shape);
        for (partition, now) in table(&metadata).assignments() {
            prop_assert_eq!(now.in_sync.len(), roster.copies(shape));
            prop_assert!(roster.wanted(shape, partition).iter().all(|node| now.in_sync.contains(node)));
        }
    }
}

#[test]
fn a_listener_is_entered_once_and_leaves_with_its_node_or_its_cache() {
    let mut metadata = cluster(3, 1, LossPolicy::Ignore);
    let cache = metadata.caches[&cache_id("c")].uid;
    let [first, second] = [1, 2].map(|seat| Subscription { node: identity(seat, 0).node_id, token: 7, cache });
    for subscription in [first, second, first] {
        metadata.apply(&Command::Listen(subscription)).unwrap();
    }
    assert!(metadata.listeners.values().eq(&[first, second]));
    metadata.apply(&Command::MarkDown { node: first.node, departure: Departure::Offline }).unwrap();
    metadata.apply(&Command::Listen(first)).unwrap();
    assert!(metadata.listeners.values().eq(&[second]));
    metadata.apply(&Command::DestroyCache(cache)).unwrap();
    assert!(metadata.listeners.is_empty());
}

#[test]
fn a_cache_that_a_log_from_before_sql_accepted_is_accepted_at_every_replay() {
    let config = CacheConfig { query_entities: vec![QueryEntity::default()], ..CacheConfig::named("old") };
    let create = |checks_tables| Command::CreateCache {
        config: Box::new(config.clone()),
        if_exists: IfExists::Fail,
        token: 1,
        checks_tables,
    };
    let mut metadata = cluster(1, 0, LossPolicy::Ignore);
    assert!(matches!(metadata.apply(&create(true)), Err(Rejection::InvalidCache(_))));
    metadata.apply(&create(false)).unwrap();
    assert_eq!(metadata.caches[&cache_id("old")].config, config);
}
