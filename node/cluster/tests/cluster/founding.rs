use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;

use firesteel_cluster::{Candidate, ClusterConfig, Discovery, DiscoveryError, Error, Founding, Seeds, Survey};
use futures::future::BoxFuture;

use crate::rig::{Folders, Node, Rig, note, settle};

#[test]
fn five_nodes_started_at_once_form_one_cluster_every_time() {
    for _ in 0..20 {
        let nodes = Rig::on_loopback(Folders::None).cluster(5);
        assert_eq!(nodes[4].metadata().baseline.seats().len(), 5);
        assert_eq!(nodes[4].group().generation, 1);
    }
}

#[test]
fn the_others_wait_for_the_first_seed() {
    let rig = Rig::networked(Folders::None);
    drop(rig.config(0));
    let second = rig.start(1);
    second.wait_for_reason("only the node at the first seed");
    assert!(!second.metadata().is_founded());
    settle(&[rig.start(0), second], 1);
}

#[test]
fn a_silent_seed_blocks_a_founding_unless_it_is_forced() {
    let rig = Rig::networked(Folders::None);
    let (config, silent) = (rig.config(0), TcpListener::bind("127.0.0.1:0").unwrap());
    rig.seeds.0.lock().push(silent.local_addr().unwrap());
    let blocked = Node::start(config);
    blocked.wait_for_reason("is silent and may hold a cluster; if no cluster exists, start one node with --founder");

    let forced = Arc::new(Seeds::parse([silent.local_addr().unwrap().to_string()]).unwrap().founder());
    settle(&[Node::start(ClusterConfig { discovery: forced, ..rig.config(2) }), blocked], 1);
}

#[test]
fn a_cluster_of_another_name_is_not_joined() {
    let rig = Rig::networked(Folders::None);
    let (ours, theirs) = (rig.config(0), rig.config(1));
    let alone = Arc::new(Seeds::parse([theirs.listener.local_addr().unwrap().to_string()]).unwrap());
    let theirs = Node::start(ClusterConfig { cluster_name: "theirs".into(), discovery: alone, ..theirs });
    theirs.run(theirs.joined());
    let ours = Node::start(ours);
    ours.run(ours.joined());
    assert_ne!(ours.metadata().cluster_id, theirs.metadata().cluster_id);
}

#[test]
fn a_cluster_ends_with_its_last_node() {
    let rig = Rig::networked(Folders::Kept);
    let nodes = rig.cluster(3);
    nodes[0].run(nodes[0].propose_everywhere(note(1))).unwrap();
    let (cluster_id, folder_id) = (nodes[0].metadata().cluster_id, nodes[2].group().folder_id);
    drop(nodes);

    let nodes = rig.cluster(3);
    assert_ne!(nodes[2].metadata().cluster_id, cluster_id);
    assert_ne!(nodes[2].group().folder_id, folder_id);
    assert!(nodes.iter().all(|node| node.seen.metadata.lock().iter().all(|seen| seen.class_names.is_empty())));
}

#[test]
fn a_restarted_seed_finds_the_cluster_through_its_folder() {
    let rig = Rig::networked(Folders::Kept);
    let mut nodes = rig.cluster(3);
    let cluster_id = nodes.remove(0).metadata().cluster_id;
    rig.seeds.0.lock().clear();
    nodes.push(rig.start(0));
    settle(&nodes, 3);
    assert_eq!(nodes[2].metadata().cluster_id, cluster_id);
}

/// As on Kubernetes: the list is complete, and the right to found comes from elsewhere.
struct Registry;

impl Discovery for Registry {
    fn addresses(&self) -> BoxFuture<'_, Result<Vec<SocketAddr>, DiscoveryError>> {
        Box::pin(async { Ok(Vec::new()) })
    }

    fn may_found<'a>(
        &'a self,
        _: &'a Candidate,
        survey: &'a Survey,
    ) -> BoxFuture<'a, Result<Founding, DiscoveryError>> {
        assert_eq!(survey.answers, []);
        Box::pin(async { Ok(Founding::Found) })
    }
}

#[test]
fn a_silent_recorded_peer_blocks_a_founding_unless_discovery_knows_better() {
    let rig = Rig::networked(Folders::Kept);
    let mut nodes = rig.cluster(2);
    nodes[1].pause();
    drop(nodes.remove(0));
    rig.seeds.0.lock().clear();
    rig.start(0).wait_for_reason(&format!("0.0.0.0:{} is silent", nodes[0].address.port()));

    let restarted = Node::start(ClusterConfig { discovery: Arc::new(Registry), ..rig.config(0) });
    restarted.run(restarted.joined());
    assert_ne!(restarted.metadata().cluster_id, nodes[0].metadata().cluster_id);
}

#[test]
fn a_second_process_waits_until_the_first_stops_answering_and_then_fences_it() {
    let rig = Rig::networked(Folders::None);
    let mut nodes = rig.cluster(3);
    let first = nodes.pop().unwrap();
    let second = Node::start(ClusterConfig { consistent_id: first.name.clone(), ..rig.config(3) });
    second.wait_for_reason(&format!("\"n2\" is in use by the node at 0.0.0.0:{}", first.address.port()));

    first.pause();
    nodes.push(second);
    settle(&nodes, 3);
    first.resume();
    assert_eq!(first.run(first.failed()), Error::Replaced("n2".into()));
    assert!(!first.has_majority_lease(tokio::time::Instant::now()));
    settle(&nodes, 3);
}

#[test]
fn a_node_that_the_leader_cannot_reach_is_told_so() {
    let rig = Rig::networked(Folders::None);
    let nodes = rig.cluster(1);
    let (mut config, elsewhere) = (rig.config(1), TcpListener::bind("127.0.0.1:0").unwrap());
    config.addresses.peer = elsewhere.local_addr().unwrap();
    let misled = Node::start(config);
    misled.wait_for_reason("which this node advertises");
    assert_eq!(nodes[0].metadata().members.len(), 1);
}
