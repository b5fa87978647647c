use k8s_openapi::jiff::Timestamp;

use super::*;
use crate::events;
use crate::fixtures::*;
use crate::plan::plan;

/// A resource whose status is written turn after turn.
struct History {
    cluster: IgniteCluster,
    second: i64,
}

impl History {
    fn running(replicas: u16) -> Self {
        let mut history = Self { cluster: cluster(replicas), second: 0 };
        assert_eq!(history.turn(&healthy(replicas)), ["Normal Ready"]);
        history
    }

    fn scale(&mut self, replicas: u16) {
        self.cluster.spec.replicas = replicas;
        *self.cluster.metadata.generation.as_mut().unwrap() += 1;
    }

    /// Returns the events.
    fn turn(&mut self, seen: &Observed) -> Vec<String> {
        self.turn_that_ends(seen, None)
    }

    fn turn_that_ends(&mut self, seen: &Observed, failure: Option<String>) -> Vec<String> {
        self.second += 1;
        let (cluster, now) = (&self.cluster, Time(Timestamp::from_second(self.second).unwrap()));
        let report = report(&Turn { cluster, seen, step: &plan(cluster, seen), failure, default_image: "image", now });
        let events = events::of_report(cluster.status.as_ref(), &report);
        self.cluster.status = Some(report.status);
        events.iter().map(|event| format!("{:?} {}", event.type_, event.reason)).collect()
    }

    fn status(&self) -> &IgniteClusterStatus {
        self.cluster.status.as_ref().unwrap()
    }

    /// The phase, then Ready, Rebalancing and Degraded.
    fn summary(&self) -> String {
        let conditions: Vec<_> = self.status().conditions.iter().map(|condition| condition.status.as_str()).collect();
        format!("{:?} {}", self.status().phase, conditions.join(" "))
    }

    fn losses(&self) -> Vec<LossReason> {
        self.status().data_losses.iter().map(|loss| loss.reason).collect()
    }
}

#[test]
fn the_same_facts_make_the_same_status_and_no_event() {
    let mut degraded = healthy(3);
    degraded.status_mut().lost_partitions = 5;
    for seen in [healthy(3), degraded, Observed { grid: None, ..healthy(3) }] {
        let mut history = History::running(3);
        history.turn(&seen);
        let before = history.status().clone();
        assert_eq!(history.turn(&seen), [""; 0]);
        assert_eq!(*history.status(), before);
    }
}

#[test]
fn a_new_cluster_is_starting_and_not_degraded() {
    let mut history = History { cluster: cluster(3), second: 0 };
    assert_eq!(history.turn(&Observed { pods: vec![pending_pod(0)], grid: None, ..healthy(3) }), [""; 0]);
    assert_eq!(history.summary(), "Starting False False False");
    assert_eq!((history.status().replicas, history.status().ready_replicas), (1, 0));
}

#[test]
fn a_scale_out_is_not_ready_until_nothing_is_left_to_move() {
    let mut history = History::running(3);
    history.scale(5);
    history.turn(&healthy(3));
    assert_eq!(history.summary(), "ScalingOut False False False");
    assert!(history.status().conditions.iter().all(|condition| condition.observed_generation == Some(2)));
    let since: Vec<_> = history.status().conditions.iter().map(|c| c.last_transition_time.0.as_second()).collect();
    assert_eq!(since, [2, 1, 1]);

    let mut seen = healthy(5);
    for (left, percent) in [(800, 0), (200, 75), (1, 99)] {
        seen.status_mut().partitions_to_move = left;
        history.turn(&seen);
        assert_eq!(history.summary(), "Rebalancing False True False");
        assert_eq!(history.status().rebalance.unwrap().percent, percent);
    }
    assert_eq!(history.turn(&healthy(5)), ["Normal Ready"]);
    assert_eq!(history.summary(), "Running True False False");
    assert_eq!((history.status().rebalance, &history.status().baseline), (None, &names(0..5)));
}

#[test]
fn an_unreachable_grid_is_unknown_and_not_empty() {
    let mut history = History::running(3);
    assert_eq!(history.turn(&Observed { grid: None, ..healthy(3) }), ["Warning Degraded"]);
    assert_eq!(history.summary(), "Recovering False Unknown True");
    assert_eq!(history.status().baseline, names(0..3));
    history.turn(&healthy(3));
    assert_eq!(history.losses(), []);
}

#[test]
fn restarted_partitions_are_reported_once_and_stay_on_record() {
    let mut history = History::running(3);
    let mut seen = healthy(3);
    for round in 1..=12 {
        seen.status_mut().restarted_partitions += round;
        assert_eq!(history.turn(&seen), ["Warning DataLost"]);
        assert_eq!(history.turn(&seen), [""; 0]);
    }
    assert_eq!(history.summary(), "Running True False False");
    assert_eq!(history.losses(), [LossReason::PartitionsRestarted; LOSSES_KEPT]);
    assert!(history.status().data_losses[0].message.starts_with("12 partitions"));
}

#[test]
fn lost_partitions_degrade_a_ready_cluster() {
    let mut history = History::running(3);
    let mut seen = healthy(3);
    seen.status_mut().lost_partitions = 5;
    assert_eq!(history.turn(&seen), ["Warning DataLost", "Warning Degraded"]);
    assert_eq!(history.summary(), "Running True False True");
    assert_eq!(history.losses(), [LossReason::PartitionsLost]);
}

#[test]
fn a_new_grid_is_a_loss_and_counts_its_own_losses_from_zero() {
    let mut history = History::running(1);
    let mut seen = healthy(1);
    seen.status_mut().restarted_partitions = 100;
    history.turn(&seen);
    (seen.status_mut().cluster_id, seen.node_mut(0).cluster_id) = ("second".into(), Some("second".into()));
    seen.status_mut().restarted_partitions = 1;
    history.turn(&seen);
    use LossReason::{ClusterReplaced, PartitionsRestarted};
    assert_eq!(history.losses(), [PartitionsRestarted, ClusterReplaced, PartitionsRestarted]);
    assert_eq!(history.status().cluster_id.as_deref(), Some("second"));
}

#[test]
fn stopping_is_one_loss_and_starting_again_is_none() {
    let mut history = History::running(3);
    history.scale(0);
    assert_eq!(history.turn(&Observed { grid: None, ..healthy(3) }), [""; 0]);
    assert_eq!(history.status().phase, Phase::Stopping);
    let mut stopped = Observed { pods: vec![], grid: None, ..healthy(3) };
    stopped.set_mut().replicas = 0;
    assert_eq!(history.turn(&stopped), ["Warning DataLost"]);
    assert_eq!(history.summary(), "Stopped False False False");
    history.turn(&stopped);
    history.scale(1);
    let mut seen = healthy(1);
    (seen.status_mut().cluster_id, seen.node_mut(0).cluster_id) = ("second".into(), Some("second".into()));
    assert_eq!(history.turn(&seen), ["Normal Ready"]);
    assert_eq!(history.losses(), [LossReason::ScaledToZero]);
}

#[test]
fn refusals_and_failures_are_shown_and_warned_of_once() {
    let mut history = History::running(3);
    let taken = Observed { foreign: vec!["Service demo".into()], ..healthy(3) };
    assert_eq!(history.turn(&taken), ["Warning NameTaken"]);
    assert_eq!(history.turn(&taken), [""; 0]);
    assert_eq!(history.summary(), "Blocked False False False");

    history.scale(5);
    assert_eq!(history.turn_that_ends(&healthy(3), Some("forbidden".into())), ["Warning StepFailed"]);
    assert_eq!(history.status().conditions[0].message, "Going from 3 pods to 5 failed: forbidden");
}

mod persistence {
    use firesteel_admin::{DiskState, DiskStatus};

    use super::*;

    fn running() -> History {
        let mut history = History { cluster: persistent_cluster(3), second: 0 };
        assert_eq!(history.turn(&persistent(3)), ["Normal Ready"]);
        history
    }

    #[test]
    fn a_stop_loses_nothing_and_keeps_the_grids_id() {
        let mut history = running();
        history.scale(0);
        let mut stopping = persistent(3);
        stopping.status_mut().lost_partitions = 300;
        assert_eq!(history.turn(&stopping), [""; 0]);
        assert_eq!(history.turn(&stopped(3)), [""; 0]);
        assert_eq!(history.summary(), "Stopped False False False");
        assert_eq!((history.status().cluster_id.as_deref(), &history.status().baseline), (Some("first"), &names(0..3)));
        history.scale(3);
        history.turn(&stopped(3));
        assert_eq!((history.status().phase, &history.status().awaited_nodes), (Phase::Starting, &names(0..3)));
        assert_eq!(history.turn(&persistent(3)), ["Normal Ready"]);
        assert_eq!((history.losses(), &history.status().awaited_nodes), (vec![], &vec![]));
    }

    #[test]
    fn partitions_are_lost_only_once_no_volume_can_bring_them_back() {
        let mut history = running();
        let mut seen = persistent(3);
        seen.lose_partitions_with(1);
        assert_eq!(history.turn(&seen), ["Warning Degraded"]);
        assert_eq!(history.summary(), "Recovering False False True");
        assert_eq!((history.status().lost_partitions, &history.status().awaited_nodes), (0, &names([1])));
        assert_eq!(history.status().conditions[2].message, "300 partitions have no running copy; waiting for demo-1");

        (seen.pods[1], seen.status_mut().nodes[1].online) = (pod(1, 3), true);
        assert_eq!(history.turn(&seen), ["Warning DataLost", "Normal Ready", "Warning Degraded"]);
        assert_eq!((history.losses(), history.status().lost_partitions), (vec![LossReason::PartitionsLost], 300));
    }

    #[test]
    fn a_new_resource_does_not_report_the_old_resets_of_its_volumes() {
        let mut history = History { cluster: persistent_cluster(3), second: 0 };
        let mut seen = persistent(3);
        seen.status_mut().restarted_partitions = 40;
        assert_eq!(history.turn(&seen), ["Normal Ready"]);
        seen.status_mut().restarted_partitions += 1;
        assert_eq!(history.turn(&seen), ["Warning DataLost"]);
    }

    #[test]
    fn a_full_disk_degrades_a_ready_cluster() {
        let mut history = running();
        let (mut seen, name, folder) = (persistent(3), "data".into(), String::new());
        let full = DiskStatus { name, folder, state: DiskState::Full, data_bytes: 9, log_bytes: 1, free_bytes: 0 };
        seen.node_mut(2).storage.disks.push(full);
        assert_eq!(history.turn(&seen), ["Warning Degraded"]);
        assert_eq!(history.summary(), "Running True False True");
        assert!(history.status().conditions[2].message.ends_with("full or failing: demo-2"));
    }
}
