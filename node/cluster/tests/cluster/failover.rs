use std::time::Duration;

use firesteel_metadata::{BaselinePolicy, Command, Departure, MemberStatus};
use tokio::time::Instant;

use crate::rig::{Folders, Rig, note, settle, take_leader, wait_until};

#[test]
fn a_killed_leader_is_marked_gone_and_returns_with_its_folder() {
    let rig = Rig::networked(Folders::Kept);
    let mut nodes = rig.cluster(3);
    for round in 0..3 {
        let leader = take_leader(&mut nodes);
        let (number, name, folder_id) = (leader.number(), leader.name.clone(), leader.group().folder_id);
        drop(leader);
        wait_until("it is gone", || nodes.iter().all(|node| node.status_of(&name) == Some(MemberStatus::Gone)));
        nodes[0].run(nodes[0].propose(note(round))).unwrap();

        nodes.push(rig.start(number));
        settle(&nodes, 3);
        assert_eq!(nodes[2].group().folder_id, folder_id);
        let first_seen = nodes[2].seen.metadata.lock()[0].clone();
        assert!(first_seen.member(nodes[2].node_id()).is_some() && first_seen.class_name(0, round).is_some());
    }
}

#[test]
fn a_node_that_lost_its_folder_takes_over_its_old_vote() {
    let rig = Rig::networked(Folders::None);
    let mut nodes = rig.cluster(3);
    for _ in 0..3 {
        let number = nodes.remove(0).number();
        nodes.push(rig.start(number));
        settle(&nodes, 3);
    }
    assert_eq!(nodes[0].group().generation, 1);
}

#[test]
fn restarted_voters_restore_the_majority_from_new_addresses() {
    for size in [2, 3] {
        let rig = Rig::networked(Folders::Kept);
        let mut nodes = rig.cluster(size);
        let voters = nodes[0].voters().len();
        let survivor = nodes.pop().unwrap();
        let cluster_id = survivor.metadata().cluster_id;
        nodes.iter().for_each(|node| node.pause());
        drop(nodes);
        wait_until("the majority is missed", || !survivor.group().has_quorum);
        wait_until("the lease lapses", || !survivor.has_majority_lease(Instant::now()));

        let nodes: Vec<_> = (0..size - 1).map(|number| rig.start(number)).chain([survivor]).collect();
        settle(&nodes, voters);
        assert_eq!((nodes[0].metadata().cluster_id, nodes[0].group().generation), (cluster_id, 1));
    }
}

#[test]
fn a_paused_leader_wakes_without_leases_and_comes_back_unaided() {
    let rig = Rig::networked(Folders::None);
    let mut nodes = rig.cluster(3);
    let sleeper = take_leader(&mut nodes);
    sleeper.pause();
    wait_until("it is down", || !nodes[0].metadata().is_live(sleeper.node_id()));
    let version = nodes[0].metadata().version;
    nodes[0].run(nodes[0].outwait_deposed(version));
    let now = Instant::now();
    assert!(!sleeper.has_majority_lease(now) && nodes.iter().all(|node| !sleeper.has_lease_from(node.node_id(), now)));
    wait_until("the others have theirs", || nodes.iter().all(|node| node.has_majority_lease(Instant::now())));

    sleeper.resume();
    nodes.push(sleeper);
    settle(&nodes, 3);
    let sleeper = &nodes[2];
    assert!(
        sleeper.seen.metadata.lock().iter().any(|seen| seen.version >= version && !seen.is_live(sleeper.node_id()))
    );
}

#[test]
fn a_paused_lone_voter_blames_nobody_for_its_pause() {
    let rig = Rig::networked(Folders::None);
    let nodes = rig.cluster(2);
    let since = |node: usize| nodes[node].metadata().members["n1"].since;
    let before = since(0);
    nodes[0].pause();
    wait_until("it is found silent", || !nodes[1].group().has_quorum);
    nodes[0].resume();
    nodes[1].run(nodes[1].propose_everywhere(note(1))).unwrap();
    assert_eq!((since(0), since(1)), (before, before));
}

#[test]
fn a_long_silence_costs_the_seat_and_the_node_still_returns() {
    let mut rig = Rig::networked(Folders::None);
    rig.baseline = BaselinePolicy::Auto { timeout: Duration::from_secs(2) };
    let nodes = rig.cluster(3);
    nodes[2].pause();
    wait_until("it has no seat", || !nodes[0].metadata().baseline.contains("n2"));
    wait_until("it is forgotten", || nodes[0].status_of("n2").is_none());
    assert_eq!(nodes[0].voters().len(), 1);
    nodes[2].resume();
    settle(&nodes, 3);
}

#[test]
fn a_lease_is_outwaited_before_its_holder_counts_as_deposed() {
    let rig = Rig::networked(Folders::None);
    let nodes = rig.cluster(3);
    let (grantor, holder) = (&nodes[0], &nodes[2]);
    wait_until("there is a lease", || {
        holder.run(holder.renew_leases());
        holder.has_lease_from(grantor.node_id(), Instant::now())
    });
    holder.pause();
    let down = Command::MarkDown { node: holder.node_id(), departure: Departure::Offline };
    let applied = nodes[1].run(nodes[1].propose(down)).unwrap();
    grantor.run(grantor.catch_up()).unwrap();
    assert!(!holder.has_lease_from(grantor.node_id(), grantor.deposed_leases_end().max(Instant::now())));
    grantor.run(grantor.outwait_deposed(applied.version));
    assert!(!holder.has_majority_lease(Instant::now()));
}
