use firesteel_cluster::ClusterConfig;
use firesteel_metadata::{BaselineChange, Command};

use crate::rig::{Folders, Node, Rig, note, settle, take_leader, wait_until};

#[test]
fn scaling_in_moves_the_votes_and_the_lead() {
    let rig = Rig::networked(Folders::None);
    let mut nodes = rig.cluster(5);
    for size in [3, 1] {
        let leader = take_leader(&mut nodes);
        nodes.push(leader);
        let mut ids: Vec<String> = nodes[..size].iter().map(|node| node.name.clone()).collect();
        ids.sort();
        let change = Command::ChangeBaseline { change: BaselineChange::Set, ids: ids.clone() };
        nodes[0].run(nodes[0].propose(change)).unwrap();
        settle(&nodes, size);
        assert_eq!(nodes[0].voters(), ids);
        nodes.truncate(size);
        settle(&nodes, size);
        assert_eq!(nodes[0].metadata().members.len(), size);
    }
}

#[test]
fn a_learner_replaces_a_crashed_voter() {
    let rig = Rig::networked(Folders::None);
    let mut nodes = rig.cluster(4);
    drop(take_leader(&mut nodes));
    settle(&nodes, 3);
}

#[test]
fn a_new_zone_gets_a_vote() {
    let rig = Rig::networked(Folders::None);
    let mut nodes = rig.cluster(3);
    nodes.push(Node::start(ClusterConfig { zone: Some("far".into()), ..rig.config(3) }));
    wait_until("it votes", || nodes[0].voters().contains(&"n3".to_owned()));
    settle(&nodes, 3);
}

#[test]
fn nodes_that_leave_one_by_one_never_take_the_majority_along() {
    let rig = Rig::networked(Folders::None);
    let mut nodes = rig.cluster(5);
    while nodes.len() > 1 {
        let leader = take_leader(&mut nodes);
        leader.run(leader.leave());
        nodes[0].run(nodes[0].propose(note(nodes.len() as i32))).unwrap();
    }
    settle(&nodes, 1);
    assert_eq!(nodes[0].group().generation, 1);
}

#[test]
fn nodes_can_leave_together() {
    for staying in [0, 1] {
        let rig = Rig::networked(Folders::None);
        let mut nodes = rig.cluster(5);
        let stay = nodes.split_off(5 - staying);
        std::thread::scope(|scope| {
            for node in &nodes {
                scope.spawn(|| node.run(node.leave()));
            }
        });
        assert!(nodes.iter().all(|node| node.group().voters.is_empty()));
        if staying > 0 {
            settle(&stay, 1);
        }
    }
}
