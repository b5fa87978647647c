use firesteel_cluster::ProposeError;
use firesteel_metadata::{Command, Rejection};
use futures::future::try_join_all;

use crate::rig::{Folders, Rig, note, settle, take_leader};

#[test]
fn a_change_is_seen_wherever_it_was_promised() {
    let rig = Rig::networked(Folders::None);
    let nodes = rig.cluster(4);
    for (node, number) in nodes.iter().zip(0..) {
        node.run(node.propose_everywhere(note(number))).unwrap();
        assert!(nodes.iter().all(|other| other.has_note(number) || !node.metadata().is_live(other.node_id())));
        node.run(node.propose(note(100 + number))).unwrap();
        assert!(node.has_note(100 + number));
        nodes[3].run(nodes[3].catch_up()).unwrap();
        assert!(nodes[3].has_note(100 + number));
    }
}

#[test]
fn a_silent_node_delays_a_change_only_until_it_is_suspected() {
    let rig = Rig::networked(Folders::None);
    let mut nodes = rig.cluster(3);
    let leader = take_leader(&mut nodes);
    leader.pause();
    nodes[0].run(nodes[0].propose_everywhere(note(1))).unwrap();
    assert!(nodes[1].has_note(1));
}

#[test]
fn what_changes_nothing_is_not_logged() {
    let rig = Rig::networked(Folders::None);
    let nodes = rig.cluster(1);
    let node = &nodes[0];
    let applied = node.run(node.propose(note(1))).unwrap();
    node.run(node.catch_up()).unwrap();
    let position = node.group().position;

    assert_eq!(node.run(node.propose(note(1))).unwrap(), applied);
    let named = |name: String| node.run(node.propose(Command::RegisterClassName { platform: 0, type_id: 1, name }));
    assert!(matches!(named("Other".into()), Err(ProposeError::Rejected(Rejection::InvalidType(_)))));
    assert!(matches!(named("x".repeat(5 << 20)), Err(ProposeError::Rejected(Rejection::TooLarge { .. }))));
    assert_eq!(node.group().position, position);
}

#[test]
fn a_node_that_missed_a_compacted_log_gets_a_snapshot() {
    let rig = Rig::networked(Folders::Kept);
    let mut nodes = rig.cluster(3);
    drop(nodes.pop());
    for batch in 0..13 {
        nodes[0].run(try_join_all((0..100).map(|number| nodes[0].propose(note(100 * batch + number))))).unwrap();
    }
    // The second restarts from a snapshot of its own.
    for number in [2, 1] {
        nodes.retain(|node| node.number() != number);
        nodes.push(rig.start(number));
        settle(&nodes, 3);
        assert_eq!(nodes[2].metadata(), nodes[0].metadata());
        assert_eq!(nodes[2].metadata().class_names.len(), 1300);
    }
}
