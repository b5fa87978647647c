use std::time::Duration;

use super::recovery::DELETION_GRACE;
use super::*;
use crate::fixtures::*;
use crate::manifests::Part;

mod persistence;

fn next(replicas: u16, seen: &Observed) -> Step {
    plan(&cluster(replicas), seen)
}

#[track_caller]
fn waits_for_pod(step: Step, ordinal: u16, words: &str) {
    let fits = |pod: &String, hindrance: &String| *pod == name(ordinal) && hindrance.contains(words);
    assert!(matches!(&step, Step::Wait(Wait::Pod { name, hindrance }) if fits(name, hindrance)), "{step:?}");
}

fn outdated(mut seen: Observed) -> Observed {
    seen.pods.iter_mut().for_each(|pod| pod.revision = Revision::Old);
    seen
}

/// Five nodes, of which the last two have just left the baseline.
fn draining() -> Observed {
    let mut seen = healthy(5);
    seen.status_mut().nodes[3..].iter_mut().for_each(|node| node.in_baseline = false);
    seen.status_mut().partitions_to_move = 400;
    seen
}

/// The first `deleted` pods were replaced, and the others have no quorum.
fn decimated(replicas: u16, deleted: u16) -> Observed {
    let mut seen = Observed { grid: None, ..healthy(replicas) };
    for ordinal in 0..replicas {
        let node = seen.node_mut(ordinal.into());
        node.quorum = false;
        node.voters[..deleted.into()].iter_mut().for_each(|voter| voter.reachable = false);
    }
    (0..deleted).for_each(|ordinal| seen.pods[usize::from(ordinal)] = searching_pod(ordinal));
    seen
}

mod objects {
    use super::*;

    #[test]
    fn a_cluster_at_rest_is_left_alone() {
        for replicas in [1, 2, 3, 12] {
            let mut seen = healthy(replicas);
            seen.status_mut().nodes.sort_by_key(|node| node.consistent_id.clone());
            assert_eq!(next(replicas, &seen), Step::Settled);
        }
    }

    #[test]
    fn parts_come_before_the_pods_that_need_them() {
        let mut seen = Observed { wrong_parts: Part::ALL.into(), set: None, pods: vec![], grid: None, ..healthy(3) };
        assert_eq!(next(3, &seen), Step::WriteParts(Part::ALL.into()));
        seen.wrong_parts.clear();
        assert_eq!(next(3, &seen), Step::CreateSet { replicas: 3 });
    }

    #[test]
    fn nothing_is_written_beside_a_foreign_object() {
        let seen = Observed { foreign: vec!["Service demo".into()], wrong_parts: Part::ALL.into(), ..healthy(3) };
        assert_eq!(next(5, &seen), Step::Refuse(Refusal::NamesTaken(vec!["Service demo".into()])));
    }

    #[test]
    fn a_new_set_keeps_orphaned_pods_that_are_still_draining() {
        assert_eq!(next(3, &Observed { set: None, ..draining() }), Step::CreateSet { replicas: 5 });
    }

    #[test]
    fn new_pods_get_the_new_template_and_nothing_is_done_until_it_is_seen() {
        let mut seen = outdated(healthy(3));
        seen.set_mut().template = Template::Outdated;
        assert_eq!(next(5, &seen), Step::UpdateTemplate);
        seen.set_mut().template = Template::Unseen;
        assert_eq!(next(3, &seen), Step::Wait(Wait::StatefulSet));
    }

    #[test]
    fn a_set_that_someone_shrank_is_grown_back() {
        let mut seen = healthy(3);
        seen.set_mut().replicas = 1;
        assert_eq!(next(3, &seen), Step::Resize { from: 1, to: 3 });
    }
}

mod scaling {
    use super::*;

    #[test]
    fn out_changes_the_baseline_once_all_have_joined() {
        let mut seen = healthy(3);
        assert_eq!(next(5, &seen), Step::Resize { from: 3, to: 5 });
        seen.set_mut().replicas = 5;
        waits_for_pod(next(5, &seen), 3, "does not exist");
        seen.pods.extend([pod(3, 3), searching_pod(4)]);
        seen.status_mut().nodes.push(unseated(3));
        waits_for_pod(next(5, &seen), 4, "has not joined");
        seen.pods[4] = pod(4, 3);
        seen.status_mut().nodes.push(unseated(4));
        assert_eq!(next(5, &seen), Step::SetBaseline(names(0..5)));
        seen = healthy(5);
        seen.status_mut().partitions_to_move = 1;
        assert_eq!(next(5, &seen), Step::Wait(Wait::Rebalance));
    }

    #[test]
    fn in_drains_first_and_removes_pods_last() {
        assert_eq!(next(3, &healthy(5)), Step::SetBaseline(names(0..3)));
        let mut seen = draining();
        assert_eq!(next(3, &seen), Step::Wait(Wait::Drain(names(3..5))));
        seen.status_mut().nodes[4] = unseated(4);
        seen.status_mut().partitions_to_move = 0;
        assert_eq!(next(3, &seen), Step::Wait(Wait::Drain(names([3]))));
        seen.status_mut().nodes[3] = unseated(3);
        assert_eq!(next(3, &seen), Step::Resize { from: 5, to: 3 });
        seen.set_mut().replicas = 3;
        waits_for_pod(next(3, &seen), 3, "being removed");
        seen.pods.truncate(3);
        assert_eq!(next(3, &seen), Step::Wait(Wait::Departure(names(3..5))));
        seen.status_mut().nodes[3..].iter_mut().for_each(|node| node.online = false);
        assert_eq!(next(3, &seen), Step::Wait(Wait::Votes));
        seen.pods = healthy(3).pods;
        assert_eq!(next(3, &seen), Step::Settled);
    }

    #[test]
    fn reverting_cancels_a_drain() {
        assert_eq!(next(5, &draining()), Step::SetBaseline(names(0..5)));
        assert_eq!(next(4, &draining()), Step::SetBaseline(names(0..4)));
    }

    #[test]
    fn a_pod_on_its_way_out_gets_no_seat() {
        let mut seen = draining();
        seen.pods[4].life = Life::Terminating;
        waits_for_pod(next(5, &seen), 4, "terminating");
        let mut seen = draining();
        seen.status_mut().nodes[4].stopping = true;
        waits_for_pod(next(5, &seen), 4, "not serving");
    }

    #[test]
    fn in_after_an_out_that_never_got_its_pods() {
        let mut seen = healthy(3);
        seen.set_mut().replicas = 7;
        seen.pods.extend([pod(3, 3), pending_pod(4), pending_pod(5)]);
        seen.status_mut().nodes.push(unseated(3));
        for replicas in 3..7 {
            assert_eq!(next(replicas, &seen), Step::Resize { from: 7, to: replicas });
        }
        assert_eq!(next(2, &seen), Step::SetBaseline(names(0..2)));
    }

    #[test]
    fn in_does_not_wait_for_a_dead_surplus_pod_but_does_for_one_that_stays() {
        for (dead, expected) in [(4, "ChangingBaseline"), (1, "WaitingForPods")] {
            let mut seen = healthy(5);
            seen.pods[dead] = pending_pod(dead as u16);
            seen.status_mut().nodes[dead].online = false;
            assert_eq!(next(3, &seen).reason(), expected);
        }
    }

    #[test]
    fn in_removes_no_running_pod_while_the_grid_is_unknown() {
        let mut seen = Observed { grid: None, ..healthy(5) };
        assert_eq!(next(3, &seen), Step::Wait(Wait::Quorum));
        seen.pods.iter_mut().for_each(|pod| pod.process = Process::Silent("timeout".into()));
        waits_for_pod(next(3, &seen), 0, "does not answer (timeout)");
    }

    #[test]
    fn in_works_on_a_cluster_that_never_formed() {
        let pods = vec![searching_pod(0), Pod { process: Process::Exited, ..pending_pod(1) }, pending_pod(2)];
        assert_eq!(next(1, &Observed { pods, grid: None, ..healthy(3) }), Step::Resize { from: 3, to: 1 });
    }

    #[test]
    fn zero_stops_everything_without_asking_the_grid() {
        let mut seen = Observed { grid: None, ..healthy(3) };
        assert_eq!(next(0, &seen), Step::Stop { pods: 3, data: Data::Lost });
        seen.set_mut().replicas = 0;
        seen.pods[0].life = Life::Terminating;
        waits_for_pod(next(0, &seen), 0, "terminating");
        seen.pods.clear();
        assert_eq!(next(0, &seen), Step::Stopped(Data::Lost));
        assert_eq!(next(3, &seen), Step::Resize { from: 0, to: 3 });
    }
}

mod failures {
    use super::*;

    #[test]
    fn a_deleted_pod_keeps_its_seat() {
        let mut seen = healthy(3);
        // The grid has not noticed yet, and still shows the predecessor as online.
        seen.pods[1] = searching_pod(1);
        waits_for_pod(next(3, &seen), 1, "has not joined");
        seen.pods[1] = pod(1, 3);
        seen.status_mut().under_replicated_partitions = 7;
        assert_eq!(next(3, &seen), Step::Wait(Wait::Copies));
    }

    #[test]
    fn a_pod_outside_the_service_is_waited_for() {
        let mut seen = healthy(3);
        seen.pods[2].life = Life::NotReady;
        waits_for_pod(next(3, &seen), 2, "not serving");
    }

    #[test]
    fn a_lost_majority_is_re_formed_from_the_most_advanced_survivor() {
        assert_eq!(next(3, &decimated(3, 2)), Step::Reform(names([2])));
        assert_eq!(next(2, &decimated(2, 1)), Step::Reform(names([1])));
        let mut seen = decimated(5, 3);
        seen.node_mut(4).version += 1;
        assert_eq!(next(5, &seen), Step::Reform(names([4, 3])));
        seen.node_mut(3).generation += 1;
        assert_eq!(next(5, &seen), Step::Reform(names([3])));
    }

    #[test]
    fn a_template_that_kubernetes_keeps_refusing_does_not_hold_up_the_re_forming() {
        let mut seen = decimated(3, 2);
        seen.set_mut().template = Template::Outdated;
        assert_eq!(next(3, &seen), Step::Reform(names([2])));
    }

    #[test]
    fn a_missing_or_unstarted_pod_has_no_folder() {
        let mut seen = decimated(3, 2);
        seen.pods[1] = pending_pod(1);
        seen.pods.remove(0);
        assert_eq!(next(3, &seen), Step::Reform(names([2])));
    }

    #[test]
    fn the_processes_of_deleted_pods_are_outwaited() {
        let just_deleted = Observed { no_deletion_for: DELETION_GRACE - Duration::from_millis(1), ..decimated(3, 2) };
        assert_eq!(next(3, &just_deleted), Step::Wait(Wait::DeletedVoters));
        let mut lingering = decimated(5, 4);
        lingering.node_mut(4).voters[0].reachable = true;
        assert_eq!(next(5, &lingering), Step::Wait(Wait::DeletedVoters));
    }

    #[test]
    fn a_folder_that_may_exist_is_never_given_up() {
        let mut restarted = searching_pod(1);
        restarted.process =
            Process::Answered(firesteel_admin::NodeInfo { folder_id: "folder-1".into(), ..Default::default() });
        for process in [Process::Exited, Process::Silent("timeout".into()), restarted.process] {
            let mut seen = decimated(3, 2);
            seen.pods[1].process = process;
            assert!(matches!(next(3, &seen), Step::Wait(_)));
        }
    }

    #[test]
    fn no_re_forming_until_every_running_pod_is_heard_and_staying() {
        let mut seen = decimated(5, 3);
        seen.pods[4].life = Life::Terminating;
        waits_for_pod(next(5, &seen), 4, "terminating");
        seen.pods[4] = Pod { process: Process::Silent("timeout".into()), ..pending_pod(4) };
        waits_for_pod(next(5, &seen), 4, "does not answer");
    }

    #[test]
    fn no_re_forming_of_a_group_that_has_a_quorum_or_has_lost_nothing() {
        let mut electing = decimated(3, 1);
        electing.node_mut(1).quorum = true;
        assert!(matches!(next(3, &electing), Step::Wait(_)));
        waits_for_pod(next(3, &decimated(3, 0)), 0, "majority");
    }

    #[test]
    fn with_no_survivor_the_nodes_found_a_new_cluster_themselves() {
        let mut seen = decimated(3, 3);
        seen.node_mut(0).waiting_for = Some("demo-1 is founding".into());
        waits_for_pod(next(3, &seen), 0, "has not joined (demo-1 is founding)");
    }

    #[test]
    fn two_grids_are_reported_and_neither_is_touched() {
        let mut seen = healthy(5);
        seen.node_mut(3).cluster_id = Some("second".into());
        assert_eq!(next(3, &seen), Step::Refuse(Refusal::Split(name(0), name(3))));
    }
}

mod updates {
    use super::*;

    #[test]
    fn pods_are_replaced_from_the_top_and_one_at_a_time() {
        let mut seen = outdated(healthy(3));
        assert_eq!(next(3, &seen), Step::ReplacePod(name(2)));
        seen.pods[2].life = Life::Terminating;
        waits_for_pod(next(3, &seen), 2, "terminating");
        seen.pods[2] = pod(2, 3);
        assert_eq!(next(3, &seen), Step::ReplacePod(name(1)));
    }

    #[test]
    fn ready_pods_are_not_enough_to_stop_the_next() {
        let spoilers: [fn(&mut Observed); 5] = [
            |seen| seen.status_mut().under_replicated_partitions = 1,
            |seen| seen.status_mut().rebalancing = true,
            |seen| seen.node_mut(0).voters[1].reachable = false,
            |seen| seen.node_mut(1).folder_id = "not yet a voter".into(),
            |seen| seen.grid = None,
        ];
        for spoil in spoilers {
            let mut seen = outdated(healthy(3));
            spoil(&mut seen);
            assert!(matches!(next(3, &seen), Step::Wait(_)), "{seen:?}");
        }
    }

    #[test]
    fn a_bad_image_stops_at_the_first_pod_and_reverting_heals_it() {
        let mut seen = outdated(healthy(3));
        seen.pods[2] = Pod { problem: Some("ImagePullBackOff".into()), ..pending_pod(2) };
        seen.status_mut().nodes[2].online = false;
        seen.status_mut().under_replicated_partitions = 600;
        waits_for_pod(next(3, &seen), 2, "ImagePullBackOff");

        let mut restarting = seen.clone();
        restarting.pods[0] = Pod { process: Process::Exited, revision: Revision::Old, ..pending_pod(0) };
        waits_for_pod(next(3, &restarting), 0, "starting");

        seen.pods.iter_mut().for_each(|pod| pod.revision = Revision::Current);
        seen.pods[2].revision = Revision::Old;
        assert_eq!(next(3, &seen), Step::ReplacePod(name(2)));
    }

    #[test]
    fn a_silent_pod_is_stuck_only_once_the_grid_has_nothing_on_it() {
        let mut seen = outdated(healthy(3));
        (seen.pods[0].life, seen.pods[0].process) = (Life::NotReady, Process::Silent("timeout".into()));
        seen.status_mut().nodes[0].online = false;
        waits_for_pod(next(3, &seen), 0, "does not answer");
        seen.status_mut().nodes[0].copies = 0;
        assert_eq!(next(3, &seen), Step::ReplacePod(name(0)));
    }

    #[test]
    fn a_cluster_that_began_with_a_bad_image_can_be_corrected() {
        let pods = (0..3).map(|ordinal| Pod { process: Process::Exited, ..pending_pod(ordinal) }).collect();
        assert_eq!(next(3, &outdated(Observed { pods, grid: None, ..healthy(3) })), Step::ReplacePod(name(2)));
    }

    #[test]
    fn the_only_node_is_restarted_only_if_it_has_no_cache() {
        let mut seen = outdated(healthy(1));
        assert_eq!(next(1, &seen), Step::Refuse(Refusal::OnlyNode));
        assert_eq!(next(2, &seen), Step::Resize { from: 1, to: 2 });
        seen.status_mut().caches = 0;
        assert_eq!(next(1, &seen), Step::ReplacePod(name(0)));
    }
}
