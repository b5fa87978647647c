use firesteel_cluster::{Error, ProposeError};

use crate::rig::{Folders, Node, Rig, kill_together, note, settle, take_leader, wait_until};

#[test]
fn a_local_cluster_serves_down_to_its_last_node() {
    for size in [2, 3, 5] {
        let rig = Rig::on_loopback(Folders::Kept);
        let mut nodes = rig.cluster(size);
        let cluster_id = nodes[0].metadata().cluster_id;
        while nodes.len() > 1 {
            drop(take_leader(&mut nodes));
            nodes[0].run(nodes[0].propose_everywhere(note(nodes.len() as i32))).unwrap();
        }
        settle(&nodes, 1);
        assert!((1..size).all(|number| nodes[0].has_note(number as i32)));

        // The dead come back with folders of older generations.
        let last = nodes[0].number();
        nodes.extend((0..size).filter(|number| *number != last).map(|number| rig.start(number)));
        settle(&nodes, if size == 2 { 1 } else { size });
        assert!(nodes[1].metadata().cluster_id == cluster_id && nodes[1].group().generation > 1);
    }
}

#[test]
fn survivors_and_newcomers_follow_a_re_forming() {
    let rig = Rig::networked(Folders::None);
    let mut nodes = rig.cluster(5);
    let refusal = Error::ReformRefused("a majority of the voters answers".into());
    assert_eq!(nodes[0].run(nodes[0].reform()), Err(refusal));
    nodes[0].run(nodes[0].propose_everywhere(note(1))).unwrap();
    kill_together(nodes.drain(..3));
    let newcomer = rig.start(0);
    newcomer.wait_for_reason("there is no majority without the voters n0, n1, n2");
    let unavailable = nodes[0].run(nodes[0].propose(note(2)));
    assert!(matches!(unavailable, Err(ProposeError::Unavailable(_))), "{unavailable:?}");

    let ahead = nodes.iter().max_by_key(|node| node.group().position).unwrap();
    ahead.run(ahead.reform()).unwrap();
    nodes.push(newcomer);
    settle(&nodes, 3);
    assert!(nodes.iter().all(|node| node.group().generation == 2 && node.has_note(1)));
}

#[test]
fn only_the_survivor_that_is_furthest_ahead_may_re_form() {
    let rig = Rig::networked(Folders::None);
    let mut nodes = rig.cluster(5);
    let leader = take_leader(&mut nodes);
    let behind = nodes.pop().unwrap();
    behind.pause();
    // More than the one call that may already wait in its socket.
    for number in 0..3 {
        nodes[0].run(nodes[0].propose(note(number))).unwrap();
    }
    let ahead = nodes.remove(0);
    kill_together(nodes.into_iter().chain([leader]));
    behind.resume();
    let refusal = Error::ReformRefused(format!("the survivor {} is further ahead; re-form there", ahead.name));
    wait_until("both miss the majority", || !behind.group().has_quorum && !ahead.group().has_quorum);
    wait_until("it has heard the other", || behind.group().voters.iter().filter(|voter| voter.reachable).count() == 2);
    assert_eq!(behind.run(behind.reform()), Err(refusal));

    ahead.run(ahead.reform()).unwrap();
    let nodes = [behind, ahead];
    settle(&nodes, 1);
    assert!(nodes[0].has_note(2));
}

#[test]
fn a_majority_that_was_only_paused_exits_and_joins_on_its_next_start() {
    let rig = Rig::networked(Folders::Kept);
    let mut nodes = rig.cluster(3);
    nodes[..2].iter().for_each(Node::pause);
    wait_until("they are missed", || nodes[2].group().voters.iter().filter(|voter| voter.reachable).count() == 1);
    nodes[2].run(nodes[2].reform()).unwrap();
    nodes[2].run(nodes[2].propose(note(1))).unwrap();

    nodes[..2].iter().for_each(Node::resume);
    for given_up in nodes.drain(..2) {
        assert_eq!(given_up.run(given_up.failed()), Error::LeftBehind(2));
        assert!(given_up.seen.metadata.lock().iter().all(|seen| seen.generation == 1));
    }
    nodes.extend([rig.start(0), rig.start(1)]);
    settle(&nodes, 3);
    assert!(nodes.iter().all(|node| node.metadata().generation == 2 && node.has_note(1)));
}
