use std::fs;
use std::net::{SocketAddr, TcpListener};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use firesteel_cluster::{Candidate, Cluster, ClusterConfig, Discovery, DiscoveryError, Error, Founding, Seeds, Survey};
use firesteel_metadata::{BaselineChange, BaselinePolicy, CacheConfig, Command, IfExists, Regions};
use futures::future::BoxFuture;
use uuid::Uuid;

use crate::rig::{Node, Rig, kill_together, note, settle, take_leader, wait_until};

/// A cluster whose every node has the note 1, with its id.
fn noted(rig: &Rig, size: usize) -> (Vec<Node>, Uuid) {
    let nodes = rig.cluster(size);
    nodes[0].run(nodes[0].propose_everywhere(note(1))).unwrap();
    let cluster_id = nodes[0].metadata().cluster_id;
    (nodes, cluster_id)
}

#[track_caller]
fn assert_revived(nodes: &[Node], cluster_id: Uuid, generation: u64) {
    for node in nodes {
        node.run(node.joined());
        let metadata = node.metadata();
        assert_eq!((metadata.cluster_id, metadata.generation), (cluster_id, generation), "{}", node.name);
        assert!(node.has_note(1), "{}", node.name);
    }
}

/// Waits until these nodes, and no earlier incarnation, are live.
#[track_caller]
fn wait_until_alone(nodes: &[Node]) {
    wait_until("the absent are marked down", || {
        let metadata = nodes[0].metadata();
        metadata.live_members().count() == nodes.len() && nodes.iter().all(|node| metadata.is_live(node.node_id()))
    });
}

fn copy_folder(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for file in ["node.json", "group.redb"] {
        fs::copy(from.join(file), to.join(file)).unwrap();
    }
}

#[test]
fn a_single_node_revives_alone_wherever_its_folder_is() {
    let rig = Rig::persistent();
    let (nodes, cluster_id) = noted(&rig, 1);
    drop(nodes);
    fs::rename(rig.folder(0), rig.folder(7)).unwrap();
    let moved = || ClusterConfig { data_dir: Some(rig.folder(7)), ..rig.config(0) };
    let nodes = [Node::start(moved())];
    assert_revived(&nodes, cluster_id, 1);
    nodes[0].run(nodes[0].leave());
    drop(nodes);
    assert_revived(&[Node::start(moved())], cluster_id, 1);
}

#[test]
fn any_majority_revives_the_cluster_in_any_order() {
    let rig = Rig::persistent();
    let (mut nodes, cluster_id) = noted(&rig, 3);
    for [first, second, third] in [[0, 1, 2], [2, 1, 0], [2, 0, 1]] {
        // As on another network, the old addresses are silent and do not refuse.
        let addresses: Vec<_> = nodes.iter().map(|node| node.address).collect();
        kill_together(nodes);
        let _silent: Vec<_> = addresses.iter().map(TcpListener::bind).collect();

        nodes = vec![rig.start(first)];
        let missing = format!("voters n{}, n{}; start them or", second.min(third), second.max(third));
        nodes[0].wait_for_reason(&missing);
        assert_eq!(nodes[0].group().kept.map(|kept| kept.cluster_id), Some(cluster_id));
        nodes.push(rig.start(second));
        assert_revived(&nodes, cluster_id, 1);
        wait_until_alone(&nodes);
        assert_eq!(nodes[0].voters().len(), 3);
        nodes.push(rig.start(third));
        settle(&nodes, 3);
    }
}

#[test]
fn a_full_stop_keeps_three_voters() {
    let rig = Rig::persistent();
    let (mut nodes, cluster_id) = noted(&rig, 4);
    let first = take_leader(&mut nodes);
    first.run(first.leave());
    settle(&nodes, 3);

    let second = take_leader(&mut nodes);
    second.run(second.leave());
    nodes[0].run(nodes[0].propose_everywhere(note(2))).unwrap();
    assert_eq!(nodes[0].voters().len(), 3);
    nodes[0].run(nodes[0].leave());
    nodes[1].run(nodes[1].majority_lost());
    nodes[1].run(nodes[1].leave());

    // The last to stop is not needed.
    let numbers = [first.number(), second.number(), nodes[0].number()];
    drop((first, second, nodes));
    let nodes = numbers.map(|number| rig.start(number));
    assert_revived(&nodes, cluster_id, 1);
    assert!(nodes.iter().all(|node| node.has_note(2)));
}

#[test]
fn nodes_that_stop_together_come_back_together() {
    for size in [2, 3, 5] {
        let rig = Rig::persistent();
        let (nodes, cluster_id) = noted(&rig, size);
        std::thread::scope(|scope| nodes.iter().for_each(|node| drop(scope.spawn(|| node.run(node.leave())))));
        drop(nodes);
        assert_revived(&rig.cluster(size), cluster_id, 1);
    }
}

#[test]
fn an_empty_folder_founds_nothing_while_a_holder_waits() {
    let rig = Rig::persistent();
    let (nodes, cluster_id) = noted(&rig, 3);
    kill_together(nodes);
    fs::remove_dir_all(rig.folder(0)).unwrap();
    let holder = rig.start(1);
    holder.wait_for_reason("there is no majority");
    let config = rig.config(0);
    let forced = Arc::new(Seeds::parse([holder.address.to_string()]).unwrap().founder());
    let empty = Node::start(ClusterConfig { discovery: forced, ..config });
    empty.wait_for_reason(&format!("holds the persistent cluster {cluster_id}"));

    let nodes = [empty, holder, rig.start(2)];
    settle(&nodes, 3);
    assert_revived(&nodes, cluster_id, 1);
}

#[test]
fn a_tied_node_joins_no_other_cluster() {
    let rig = Rig::persistent();
    let (nodes, cluster_id) = noted(&rig, 3);
    kill_together(nodes);
    fs::remove_dir_all(rig.folder(0)).unwrap();
    let other = rig.start(0);
    other.run(other.joined());

    let holder = rig.start(1);
    holder.wait_for_reason("is of another cluster");
    let only_data = Node::start(ClusterConfig { data_of: Some(Uuid::from_u128(7)), ..rig.config(3) });
    only_data.wait_for_reason("no other node of that cluster answers");
    assert_revived(&[holder, rig.start(2)], cluster_id, 1);
    assert_eq!(other.metadata().members.len(), 1);

    let mixed = ClusterConfig { data_of: Some(Uuid::from_u128(7)), ..rig.config(1) };
    let refusal = other.run(async { Cluster::new(mixed).err() });
    assert_eq!(refusal, Some(Error::MixedFolder { data: Uuid::from_u128(7), metadata: cluster_id }));
}

#[test]
fn a_restarted_survivor_re_forms_and_the_old_majority_follows() {
    let rig = Rig::persistent();
    let (nodes, cluster_id) = noted(&rig, 5);
    kill_together(nodes);
    let mut nodes = vec![rig.start(3), rig.start(4)];
    nodes.iter().for_each(|node| node.wait_for_reason("voters n0, n1, n2; start them or"));
    let ahead = nodes.iter().max_by_key(|node| node.group().position).unwrap();
    ahead.run(ahead.reform()).unwrap();
    settle(&nodes, 1);
    nodes[0].run(nodes[0].propose_everywhere(note(2))).unwrap();

    // Three voters of the old generation would be a majority, but they meet a node of the new one, which waits.
    let voter = take_leader(&mut nodes);
    let (voter_number, learner_number) = (voter.number(), nodes[0].number());
    kill_together(nodes.into_iter().chain([voter]));
    let mut nodes = vec![rig.start(learner_number)];
    nodes[0].wait_for_reason("there is no majority");
    nodes.extend((0..3).map(|number| rig.start(number)));
    nodes[1..].iter().for_each(|node| node.wait_for_reason("holds generation 2 of the cluster"));
    nodes.push(rig.start(voter_number));
    settle(&nodes, 5);
    assert_revived(&nodes, cluster_id, 2);
    assert!(nodes.iter().all(|node| node.has_note(2)));
}

#[test]
fn an_old_majority_that_was_revived_unaware_stops_on_meeting_the_new_generation() {
    let rig = Rig::persistent();
    let (mut nodes, cluster_id) = noted(&rig, 3);
    kill_together(nodes.drain(..2));
    nodes[0].run(nodes[0].majority_lost());
    nodes[0].run(nodes[0].reform()).unwrap();
    drop(nodes);
    let rivals = [rig.start(0), rig.start(1)];
    assert_revived(&rivals, cluster_id, 1);
    rivals[0].run(rivals[0].propose_everywhere(note(2))).unwrap();

    let mut nodes = vec![rig.start(2)];
    for rival in rivals {
        assert_eq!(rival.run(rival.failed()), Error::LeftBehind(2));
    }
    nodes.extend([rig.start(0), rig.start(1)]);
    settle(&nodes, 3);
    assert_revived(&nodes, cluster_id, 2);
    assert!(!nodes[1].has_note(2));
}

/// Never gets as far as a survey.
struct Hanging;

impl Discovery for Hanging {
    fn addresses(&self) -> BoxFuture<'_, Result<Vec<SocketAddr>, DiscoveryError>> {
        Box::pin(std::future::pending())
    }

    fn may_found<'a>(&'a self, _: &'a Candidate, _: &'a Survey) -> BoxFuture<'a, Result<Founding, DiscoveryError>> {
        Box::pin(std::future::pending())
    }
}

#[test]
fn a_survivor_that_is_in_no_group_yet_is_not_re_formed_past() {
    let rig = Rig::persistent();
    let (mut nodes, _) = noted(&rig, 3);
    drop(nodes.remove(0));
    nodes[0].run(nodes[0].propose_everywhere(note(2))).unwrap();
    kill_together(nodes);
    let _ahead = Node::start(ClusterConfig { discovery: Arc::new(Hanging), ..rig.config(1) });
    let behind = rig.start(0);
    behind.wait_for_reason("there is no majority");
    let refusal = Error::ReformRefused("the survivor n1 is further ahead; re-form there".into());
    assert_eq!(behind.run(behind.reform()), Err(refusal));
}

#[test]
fn voters_at_new_addresses_find_each_other_through_any_one_seed() {
    let rig = Rig::persistent();
    let (nodes, cluster_id) = noted(&rig, 3);
    kill_together(nodes);
    // The seed is a stranger with an empty folder, and itself waits for a node that never starts.
    let (seed, absent) = (rig.config(3), TcpListener::bind("127.0.0.1:0").unwrap());
    let only = |listener: &TcpListener| Arc::new(Seeds::parse([listener.local_addr().unwrap().to_string()]).unwrap());
    let through_seed = only(&seed.listener);
    let mut nodes = vec![Node::start(ClusterConfig { discovery: only(&absent), ..seed })];
    nodes.extend((0..3).map(|n| Node::start(ClusterConfig { discovery: through_seed.clone(), ..rig.config(n) })));
    assert_revived(&nodes, cluster_id, 1);
}

#[test]
fn a_node_that_was_refused_is_not_tied() {
    let rig = Rig::persistent();
    let (nodes, cluster_id) = noted(&rig, 1);
    let memory_only =
        |number| ClusterConfig { regions: Regions::new(), data_dir: Some(rig.folder(1)), ..rig.config(number) };
    let refused = Node::start(memory_only(1));
    refused.wait_for_reason("region");
    wait_until("it has the log", || refused.group().position == nodes[0].group().position);
    drop((refused, nodes));
    let again = Node::start(ClusterConfig { consistent_id: "n1".into(), ..memory_only(0) });
    again.run(again.joined());
    assert_ne!(again.metadata().cluster_id, cluster_id);
}

#[test]
fn a_few_large_entries_are_compacted() {
    let rig = Rig::persistent();
    let (nodes, cluster_id) = noted(&rig, 1);
    // Together 10 MB of log, in far fewer entries than Raft's own policy waits for, and nothing of it stays.
    for _ in 0..50 {
        let config = Box::new(CacheConfig { sql_schema: Some("x".repeat(200_000)), ..CacheConfig::named("large") });
        nodes[0]
            .run(nodes[0].propose(Command::CreateCache {
                config,
                if_exists: IfExists::Fail,
                token: 1,
                checks_tables: true,
            }))
            .unwrap();
        let uid = nodes[0].metadata().caches.values().next().unwrap().uid;
        nodes[0].run(nodes[0].propose(Command::DestroyCache(uid))).unwrap();
    }
    // The file's length says little, as it grows in leaps and is sparse.
    let bytes = fs::read(rig.folder(0).join("group.redb")).unwrap();
    let kept = bytes.chunks(4096).filter(|page| page[0] == b'x').count() * 4096;
    assert!(kept < 7_000_000, "{kept} bytes");
    drop(nodes);
    assert_revived(&[rig.start(0)], cluster_id, 1);
}

#[test]
fn a_running_survivor_re_forms_only_by_command() {
    let rig = Rig::persistent();
    let (mut nodes, cluster_id) = noted(&rig, 3);
    kill_together(nodes.drain(..2));
    nodes[0].run(nodes[0].majority_lost());
    assert!(nodes[0].run(nodes[0].catch_up()).is_err());
    nodes[0].run(nodes[0].reform()).unwrap();
    nodes.extend([rig.start(0), rig.start(1)]);
    settle(&nodes, 3);
    assert_revived(&nodes, cluster_id, 2);
}

#[test]
fn nodes_that_were_removed_long_ago_revive_nothing() {
    let rig = Rig::persistent();
    let (mut nodes, cluster_id) = noted(&rig, 3);
    let remove = Command::ChangeBaseline { change: BaselineChange::Remove, ids: vec!["n0".into(), "n1".into()] };
    drop(nodes.remove(0));
    nodes[0].run(nodes[0].propose(remove)).unwrap();
    settle(&nodes, 1);
    drop(nodes.remove(0));
    // Enough for the log to be compacted.
    for first in (1..=1300).step_by(50) {
        let notes = (first..first + 50).map(|number| nodes[0].propose(note(number)));
        nodes[0].run(futures::future::try_join_all(notes)).unwrap();
    }
    drop(nodes);

    // By its own log n0 is a voter, and has a majority with n1.
    let mut nodes = vec![rig.start(0), rig.start(1)];
    nodes[0].wait_for_reason("n1 is further ahead");
    nodes[1].wait_for_reason("without the voters n2");
    nodes.push(rig.start(2));
    settle(&nodes, 3);
    assert_revived(&nodes, cluster_id, 1);
    assert!(nodes.iter().all(|node| node.has_note(1300)));
}

/// Leaves n0's folder as it was while n0 was the only voter, in a cluster that has since grown to three and stopped.
fn with_an_old_copy() -> (Rig, Uuid) {
    let rig = Rig::persistent();
    let (nodes, cluster_id) = noted(&rig, 1);
    drop(nodes);
    copy_folder(&rig.folder(0), &rig.folder(9));
    let nodes = rig.cluster(3);
    for number in 2..20 {
        nodes[0].run(nodes[0].propose_everywhere(note(number))).unwrap();
    }
    kill_together(nodes);
    copy_folder(&rig.folder(9), &rig.folder(0));
    (rig, cluster_id)
}

#[test]
fn an_old_copy_of_a_folder_follows() {
    let (rig, cluster_id) = with_an_old_copy();
    let mut nodes = vec![rig.start(1)];
    nodes[0].wait_for_reason("there is no majority");
    nodes.push(rig.start(0));
    // Its vote elects n1, and it never stands itself.
    assert_revived(&nodes, cluster_id, 1);
    nodes.push(rig.start(2));
    settle(&nodes, 3);
    assert!(nodes.iter().all(|node| node.has_note(19)));
}

#[test]
fn an_old_copy_that_was_revived_alone_is_shunned() {
    let (rig, cluster_id) = with_an_old_copy();
    let usurper = rig.start(0);
    usurper.run(usurper.joined());
    let mut nodes = vec![rig.start(1), rig.start(2)];
    nodes.iter().for_each(|node| node.wait_for_reason("n0 runs alone from an old copy of its folder"));
    drop(usurper);
    fs::remove_dir_all(rig.folder(0)).unwrap();
    nodes.push(rig.start(0));
    settle(&nodes, 3);
    assert_revived(&nodes, cluster_id, 1);
    assert!(nodes.iter().all(|node| node.has_note(19)));
}

#[test]
fn a_node_with_damaged_metadata_comes_back_as_a_new_voter() {
    let rig = Rig::persistent();
    let (nodes, cluster_id) = noted(&rig, 3);
    let folder_id = nodes[0].group().folder_id;
    kill_together(nodes);
    fs::write(rig.folder(0).join("group.redb"), vec![7; 10_000]).unwrap();
    let damaged = Node::start(ClusterConfig { data_of: Some(cluster_id), ..rig.config(0) });
    damaged.wait_for_reason("its group.redb is missing or was damaged");

    let nodes = [damaged, rig.start(1), rig.start(2)];
    settle(&nodes, 3);
    assert_revived(&nodes, cluster_id, 1);
    assert_ne!(nodes[0].group().folder_id, folder_id);
}

#[test]
fn a_node_that_has_lost_its_region_is_told_so() {
    let rig = Rig::persistent();
    let nodes = rig.cluster(1);
    nodes[0].run(nodes[0].propose(create_cache())).unwrap();
    drop(nodes);
    Node::start(ClusterConfig { regions: Regions::new(), ..rig.config(0) }).wait_for_reason("region");
}

fn create_cache() -> Command {
    Command::CreateCache {
        config: Box::new(CacheConfig::named("ledger")),
        if_exists: IfExists::Fail,
        token: 1,
        checks_tables: true,
    }
}

#[test]
fn a_seat_that_cannot_expire_holds_up_no_other() {
    let mut rig = Rig::persistent();
    rig.baseline = BaselinePolicy::Auto { timeout: Duration::from_secs(3) };
    let mut nodes = rig.cluster(3);
    nodes[0].run(nodes[0].propose_everywhere(create_cache())).unwrap();
    // No data plane moves anything to these two, so they hold no copy.
    nodes.extend([rig.start(3), rig.start(4)]);
    settle(&nodes, 5);
    kill_together([nodes.remove(4), nodes.remove(0)]);
    wait_until("n4 loses its seat", || !nodes[0].metadata().baseline.contains("n4"));
    assert!(nodes[0].metadata().baseline.contains("n0"));
}
