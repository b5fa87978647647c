use super::*;
use crate::observed::Volume;

fn next(replicas: u16, seen: &Observed) -> Step {
    plan(&persistent_cluster(replicas), seen)
}

#[track_caller]
fn awaits(step: Step, ordinals: &[u16]) {
    let wanted = names(ordinals.iter().copied());
    assert!(matches!(&step, Step::Wait(Wait::Volumes { pods, .. }) if *pods == wanted), "{step:?}");
}

fn retire(ordinals: std::ops::Range<u16>, replicas: u16) -> Step {
    Step::Retire { pods: names(ordinals), replicas }
}

/// Five nodes, of which the last two hold nothing any more.
fn drained() -> Observed {
    let mut seen = Observed { pods: (0..5).map(|ordinal| pod(ordinal, 3)).collect(), ..persistent(5) };
    seen.status_mut().nodes.splice(3.., [unseated(3), unseated(4)]);
    seen
}

/// After a full stop. The first `blank` pods have new volumes, and the others wait for the voters that they remember.
fn restarted(replicas: u16, blank: u16) -> Observed {
    let mut seen = Observed { volumes: persistent(replicas).volumes, ..decimated(replicas, blank) };
    for index in blank.into()..replicas.into() {
        (seen.node_mut(index).joined, seen.pods[index].life) = (false, Life::NotReady);
    }
    seen
}

mod stopping {
    use super::*;

    #[test]
    fn zero_keeps_the_volumes_and_the_baseline() {
        assert_eq!(next(0, &persistent(3)), Step::Stop { pods: 3, data: Data::Kept });
        assert_eq!(next(0, &drained()), Step::Stop { pods: 5, data: Data::Kept });
        assert_eq!(next(0, &stopped(3)), Step::Stopped(Data::Kept));
    }

    #[test]
    fn zero_does_not_take_an_undrained_volume_along() {
        let mut seen = drained();
        seen.volumes_mut()[2..].iter_mut().for_each(|volume| volume.deleted = true);
        assert_eq!(next(0, &seen), Step::Refuse(Refusal::StopWouldLoseData(names([2]))));
        seen.pods[2].life = Life::Terminating;
        assert_eq!(next(0, &seen), Step::Stop { pods: 5, data: Data::Kept });
    }

    #[test]
    fn every_volume_gets_a_pod_whatever_the_replicas_are_now() {
        for (replicas, pods) in [(1, 3), (3, 3), (5, 5)] {
            assert_eq!(next(replicas, &stopped(3)), Step::Resize { from: 0, to: pods });
            assert_eq!(next(replicas, &Observed { set: None, ..stopped(3) }), Step::CreateSet { replicas: pods });
        }
        assert_eq!(next(0, &Observed { set: None, ..stopped(3) }), Step::CreateSet { replicas: 0 });
    }

    #[test]
    fn surplus_pods_stay_until_the_grid_can_drain_them() {
        let mut seen = restarted(3, 0);
        seen.pods[2] = pending_pod(2);
        awaits(next(1, &seen), &[2]);
        assert_eq!(next(1, &persistent(3)), Step::SetBaseline(names([0])));
    }

    #[test]
    fn a_bad_image_is_corrected_on_surplus_pods_too() {
        let pods = (0..3).map(|ordinal| Pod { process: Process::Exited, ..pending_pod(ordinal) }).collect();
        let mut seen = outdated(Observed { pods, ..restarted(3, 0) });
        assert_eq!(next(1, &seen), Step::ReplacePod(name(2)));
        seen.pods[2].revision = Revision::Current;
        awaits(next(1, &seen), &[0, 1, 2]);
        seen.pods[2] = restarted(3, 0).pods.remove(2);
        assert_eq!(next(1, &seen), Step::ReplacePod(name(1)));
    }

    #[test]
    fn claims_follow_retain_even_while_stopped_or_blocked() {
        let mut cluster = persistent_cluster(0);
        cluster.spec.persistence.as_mut().unwrap().retain = false;
        let mut seen = Observed { foreign: vec!["Service demo".into()], ..stopped(3) };
        seen.volumes_mut()[1].retained = false;
        assert_eq!(plan(&cluster, &seen), Step::SetRetention { pods: names([0, 2]), retain: false });
        assert_eq!(next(0, &seen), Step::SetRetention { pods: names([1]), retain: true });
    }
}

mod scaling {
    use super::*;

    #[test]
    fn in_retires_the_volumes_with_the_pods() {
        assert_eq!(next(3, &persistent(5)), Step::SetBaseline(names(0..3)));
        let mut seen = drained();
        assert_eq!(next(3, &seen), retire(3..5, 3));
        // The operator was killed half way.
        seen.volumes_mut()[3].deleted = true;
        assert_eq!(next(3, &seen), retire(4..5, 3));
        seen.volumes_mut()[4].deleted = true;
        assert_eq!(next(3, &seen), Step::Resize { from: 5, to: 3 });
    }

    #[test]
    fn a_retired_volume_gets_no_seat_and_no_pod() {
        let mut seen = drained();
        seen.volumes_mut()[3..].iter_mut().for_each(|volume| volume.deleted = true);
        assert_eq!(next(5, &seen), Step::ReplaceVolume(name(3)));
        assert_eq!(next(3, &Observed { volumes: seen.volumes, ..stopped(5) }), Step::Resize { from: 0, to: 3 });
    }

    #[test]
    fn a_claim_that_was_left_behind_goes_and_one_that_a_person_prepared_stays() {
        let mut seen = persistent(3);
        seen.volumes_mut().extend([volume(3), Volume { made_here: false, ..volume(4) }]);
        assert_eq!(next(5, &seen), retire(3..4, 3));
        seen.volumes_mut().remove(3);
        assert_eq!(next(3, &seen), Step::Settled);
    }

    #[test]
    fn a_set_that_someone_shrank_gets_its_pods_back_and_keeps_its_volumes() {
        let mut seen = persistent(5);
        seen.set_mut().replicas = 3;
        assert_eq!(next(3, &seen), Step::Resize { from: 3, to: 5 });
    }

    #[test]
    fn a_node_that_crashed_while_draining_is_awaited_though_the_grid_forgot_it() {
        let mut seen = drained();
        seen.lose_partitions_with(4);
        seen.status_mut().nodes.pop();
        awaits(next(3, &seen), &[4]);
        // It is back, and owns nothing until it has offered its copies.
        seen.pods[4] = Pod { life: Life::NotReady, ..pod(4, 3) };
        seen.status_mut().nodes.push(unseated(4));
        seen.status_mut().awaited_nodes.clear();
        awaits(next(3, &seen), &[4]);
    }

    #[test]
    fn no_volume_goes_while_partitions_are_lost_or_the_baseline_is_down() {
        let mut seen = drained();
        seen.status_mut().lost_partitions = 7;
        assert_eq!(next(3, &seen), Step::Refuse(Refusal::LostPartitions(7)));
        let mut seen = drained();
        seen.pods[0].life = Life::Terminating;
        waits_for_pod(next(3, &seen), 0, "terminating");
    }

    #[test]
    fn a_new_cluster_that_did_not_fit_can_shrink_and_a_retained_one_cannot() {
        let pods = vec![searching_pod(0), pending_pod(1), pending_pod(2)];
        let mut seen = Observed { pods, grid: None, founded: false, ..persistent(3) };
        assert_eq!(seen.keepers(), names([0]));
        assert_eq!(next(1, &seen), retire(1..3, 1));
        seen.volumes_mut()[2] = Volume { made_here: false, bound: false, ..volume(2) };
        assert_eq!(seen.keepers(), names([0, 2]));
        awaits(next(1, &seen), &[2]);
    }
}

mod failures {
    use super::*;

    #[test]
    fn deleted_pods_are_awaited_for_as_long_as_their_volumes_exist() {
        let mut seen = Observed { volumes: persistent(3).volumes, ..decimated(3, 2) };
        seen.pods[1] = Pod { problem: Some("Unschedulable".into()), ..pending_pod(1) };
        seen.pods.remove(0);
        awaits(next(3, &seen), &[0, 1]);
        seen.volumes_mut().remove(0);
        assert_eq!(
            next(3, &seen).to_string(),
            "The grid has no quorum; waiting for the volumes of demo-1. Pod demo-1 is not running (Unschedulable)"
        );
        seen.volumes_mut()[0].bound = false;
        assert_eq!(next(3, &seen), Step::Reform(names([2])));
    }

    #[test]
    fn a_restarted_survivor_re_forms_once_the_other_folders_are_seen_to_be_new() {
        assert_eq!(next(3, &restarted(3, 2)), Step::Reform(names([2])));
        assert!(matches!(next(3, &restarted(3, 3)), Step::Wait(_)));
    }

    #[test]
    fn a_claim_that_is_taken_for_someone_elses_is_not_gone() {
        let seen = Observed { foreign: vec!["PersistentVolumeClaim data-demo-0".into()], ..restarted(3, 2) };
        assert_eq!(next(3, &seen).reason(), "NameTaken");
    }

    #[test]
    fn an_old_memory_of_the_voters_is_not_acted_on() {
        // Since demo-3 stopped, the only vote has moved to demo-4.
        let mut seen = restarted(5, 3);
        seen.node_mut(4).voters.drain(..4);
        seen.node_mut(4).version += 1;
        assert!(matches!(next(5, &seen), Step::Wait(_)));
        seen.pods[4] = pending_pod(4);
        awaits(next(5, &seen), &[4]);
    }

    #[test]
    fn a_node_that_has_not_taken_up_its_log_is_waited_for_unless_it_is_behind() {
        let mut seen = restarted(5, 3);
        seen.node_mut(4).voters.clear();
        seen.node_mut(4).version += 1;
        waits_for_pod(next(5, &seen), 4, "has not joined");
        seen.node_mut(4).version -= 2;
        assert_eq!(next(5, &seen), Step::Reform(names([3])));
    }

    #[test]
    fn a_pod_whose_volume_was_lost_keeps_its_seat() {
        let mut seen = persistent(3);
        seen.lose_partitions_with(1);
        awaits(next(3, &seen), &[1]);
        seen.volumes_mut()[1].deleted = true;
        // A pod that is scheduled still starts on a deleted claim, and can then be drained.
        awaits(next(3, &seen), &[1]);
        // Its new folder has none of the partitions. Resetting them is up to a person.
        seen.volumes_mut()[1].deleted = false;
        (seen.pods[1], seen.status_mut().nodes[1].online) = (pod(1, 3), true);
        assert_eq!(next(3, &seen), Step::Settled);
    }

    #[test]
    fn a_running_pod_whose_claim_was_deleted_is_drained_before_it_is_replaced() {
        let mut seen = outdated(persistent(3));
        seen.volumes_mut()[2].deleted = true;
        assert_eq!(next(3, &seen), Step::SetBaseline(names(0..2)));
        seen.status_mut().nodes[2].in_baseline = false;
        assert_eq!(next(3, &seen), Step::Wait(Wait::Drain(names([2]))));

        let mut crashed = seen.clone();
        (crashed.pods[2].life, crashed.pods[2].process) = (Life::NotReady, Process::Exited);
        waits_for_pod(next(3, &crashed), 2, "starting");

        seen.status_mut().nodes[2] = unseated(2);
        assert_eq!(next(3, &seen), Step::ReplaceVolume(name(2)));
        seen.volumes_mut().iter_mut().for_each(|volume| volume.deleted = true);
        assert_eq!(next(3, &seen), Step::Refuse(Refusal::VolumesDeleted));
    }

    #[test]
    fn a_volume_of_another_grid_is_reported_and_not_retired() {
        let mut seen = drained();
        seen.status_mut().nodes.pop();
        seen.pods[4] = searching_pod(4);
        seen.node_mut(4).cluster_id = Some("second".into());
        assert_eq!(next(3, &seen), Step::Refuse(Refusal::Split(name(0), name(4))));
    }
}

mod updates {
    use super::*;

    #[test]
    fn the_next_pod_waits_until_the_only_copies_are_back() {
        let mut seen = outdated(persistent(3));
        assert_eq!(next(3, &seen), Step::ReplacePod(name(2)));
        seen.lose_partitions_with(2);
        awaits(next(3, &seen), &[2]);
        (seen.pods[2], seen.status_mut().nodes[2].online) = (Pod { life: Life::NotReady, ..pod(2, 3) }, true);
        awaits(next(3, &seen), &[2]);
        (seen.pods[2].life, seen.status_mut().lost_partitions) = (Life::Ready, 0);
        assert_eq!(next(3, &seen), Step::ReplacePod(name(1)));
    }

    #[test]
    fn a_bad_image_that_keeps_only_copies_away_can_be_reverted() {
        let mut seen = persistent(3);
        seen.lose_partitions_with(2);
        seen.pods[2].revision = Revision::Old;
        assert_eq!(next(3, &seen), Step::ReplacePod(name(2)));
    }

    #[test]
    fn the_only_node_is_restarted() {
        assert_eq!(next(1, &outdated(persistent(1))), Step::ReplacePod(name(0)));
    }
}
