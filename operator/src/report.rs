//! Turns an observation and the step taken into the resource's status. Pure, and the same for the same facts, so that
//! an unchanged cluster costs no write.

use firesteel_admin::Status;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use kube::ResourceExt;

use crate::manifests;
use crate::observed::{Life, Observed, Pod, Revision, baseline};
use crate::resource::{DataLoss, IgniteCluster, IgniteClusterStatus, LossReason, Phase, Rebalance};
use crate::step::{Data, Refusal, Step, Wait, list};

/// Enough to tell the story of an incident, and few enough to keep the object small.
const LOSSES_KEPT: usize = 10;

/// One turn of the loop.
pub struct Turn<'a> {
    pub cluster: &'a IgniteCluster,
    pub seen: &'a Observed,
    pub step: &'a Step,
    /// Why the step failed.
    pub failure: Option<String>,
    pub default_image: &'a str,
    pub now: Time,
}

pub struct Report {
    pub status: IgniteClusterStatus,
    /// Losses that the previous status did not have.
    pub new_losses: Vec<DataLoss>,
}

/// A condition's status, reason and message.
type Verdict = (&'static str, &'static str, String);

pub fn report(turn: &Turn) -> Report {
    let Turn { cluster, seen, .. } = turn;
    let old = cluster.status.clone().unwrap_or_default();
    let mut status = IgniteClusterStatus {
        observed_generation: cluster.metadata.generation,
        phase: phase(turn, old.phase),
        replicas: seen.pods.len() as i32,
        ready_replicas: seen.pods.iter().filter(|pod| pod.life == Life::Ready).count() as i32,
        selector: manifests::selector(&cluster.name_any()),
        default_image: Some(turn.default_image.to_owned()),
        awaited_nodes: if cluster.spec.replicas == 0 { Vec::new() } else { seen.awaited() },
        ..old.clone()
    };
    let losses = match (turn.step, seen.status()) {
        (Step::Stopped(Data::Lost), _) => forget_grid(&mut status),
        // While a persistent grid stops, its partitions go away one node after the other, and none is lost.
        _ if cluster.spec.replicas == 0 && seen.is_persistent() => {
            status.rebalance = None;
            Vec::new()
        }
        // Which of the two grids answers may differ from one look to the next.
        (Step::Refuse(Refusal::Split(..)), _) | (_, None) => Vec::new(),
        (_, Some(grid)) => follow_grid(&mut status, seen, grid),
    };
    let dated = |(reason, message)| DataLoss { time: turn.now.clone(), reason, message };
    let new_losses: Vec<_> = losses.into_iter().map(dated).collect();
    status.data_losses = new_losses.iter().rev().chain(&old.data_losses).take(LOSSES_KEPT).cloned().collect();

    let verdicts =
        [("Ready", ready(turn)), ("Rebalancing", rebalancing(turn, &status)), ("Degraded", degraded(turn, &status))];
    status.conditions = verdicts.into_iter().map(|(kind, verdict)| condition(turn, &old, kind, verdict)).collect();
    Report { status, new_losses }
}

fn forget_grid(status: &mut IgniteClusterStatus) -> Vec<(LossReason, String)> {
    (status.baseline, status.rebalance, status.lost_partitions, status.restarted_partitions) = (Vec::new(), None, 0, 0);
    let lost = |id| (LossReason::ScaledToZero, format!("Grid {id} was scaled to 0; all its caches and data are gone"));
    status.cluster_id.take().map(lost).into_iter().collect()
}

/// Takes over the grid's figures, and returns the losses that their change shows.
fn follow_grid(status: &mut IgniteClusterStatus, seen: &Observed, grid: &Status) -> Vec<(LossReason, String)> {
    let mut losses = Vec::new();
    if status.cluster_id.is_none() && seen.is_persistent() {
        // What a grid on retained volumes has restarted, it did under an earlier resource.
        status.restarted_partitions = signed(grid.restarted_partitions);
    }
    if let Some(old) = status.cluster_id.replace(grid.cluster_id.clone()).filter(|old| *old != grid.cluster_id) {
        let message = format!(
            "Every node of grid {old} was lost, and with them all caches and data; grid {} was founded empty",
            grid.cluster_id
        );
        losses.push((LossReason::ClusterReplaced, message));
        (status.rebalance, status.lost_partitions, status.restarted_partitions) = (None, 0, 0);
    }
    let (restarted, mut lost) = (signed(grid.restarted_partitions), signed(grid.lost_partitions));
    if !status.awaited_nodes.is_empty() {
        lost = lost.min(status.lost_partitions);
    }
    if restarted > status.restarted_partitions {
        let count = restarted - status.restarted_partitions;
        let message = if seen.is_persistent() {
            format!("{count} lost partitions were reset, to an old copy or to empty")
        } else {
            format!("{count} partitions lost every copy and restarted empty")
        };
        losses.push((LossReason::PartitionsRestarted, message));
    }
    if lost > status.lost_partitions {
        let message = format!("{lost} partitions have lost every copy, and answer with an error until they are reset");
        losses.push((LossReason::PartitionsLost, message));
    }
    (status.restarted_partitions, status.lost_partitions, status.baseline) = (restarted, lost, baseline(grid));

    let left = signed(grid.partitions_to_move);
    let total = status.rebalance.map_or(left, |earlier| earlier.partitions_total.max(left));
    status.rebalance = (left > 0).then(|| Rebalance {
        partitions_to_move: left,
        partitions_total: total,
        percent: (total - left).saturating_mul(100) / total,
    });
    losses
}

/// Kubernetes has no unsigned integers.
fn signed(count: u64) -> i64 {
    count.try_into().unwrap_or(i64::MAX)
}

fn phase(Turn { cluster, seen, step, .. }: &Turn, previous: Phase) -> Phase {
    let replicas = cluster.spec.replicas;
    let shrinking =
        seen.set.is_some_and(|set| set.replicas > replicas) || seen.pods.iter().any(|pod| pod.ordinal >= replicas);
    let seats = seen.status().map(|grid| baseline(grid).len());
    let updating = seen.pods.iter().any(|pod| pod.revision == Revision::Old);
    match step {
        Step::Settled => Phase::Running,
        Step::Stopped(_) => Phase::Stopped,
        Step::Refuse(_) => Phase::Blocked,
        _ if replicas == 0 => Phase::Stopping,
        _ if matches!(previous, Phase::Starting | Phase::Stopped) => Phase::Starting,
        _ if cluster.status.as_ref().is_none_or(|status| status.cluster_id.is_none()) => Phase::Starting,
        _ if seats.is_none() => Phase::Recovering,
        _ if shrinking => Phase::ScalingIn,
        // A grid that was founded again grows from one seat, which is not scaling.
        _ if seats < Some(replicas.into()) && previous != Phase::Recovering => Phase::ScalingOut,
        Step::Resize { .. } => Phase::ScalingOut,
        Step::UpdateTemplate => Phase::Updating,
        _ if updating => Phase::Updating,
        Step::Wait(Wait::Rebalance) if previous != Phase::Updating => Phase::Rebalancing,
        _ if matches!(previous, Phase::Running | Phase::Blocked) => Phase::Recovering,
        _ => previous,
    }
}

fn ready(turn: &Turn) -> Verdict {
    match (&turn.failure, turn.step) {
        (Some(failure), step) => ("False", "StepFailed", format!("{step} failed: {failure}")),
        (None, step @ Step::Settled) => ("True", step.reason(), step.to_string()),
        (None, step) => ("False", step.reason(), step.to_string()),
    }
}

/// A persistent cluster keeps its grid's id through a stop.
fn should_have_a_grid(status: &IgniteClusterStatus) -> bool {
    status.cluster_id.is_some() && status.phase != Phase::Stopped
}

fn rebalancing(turn: &Turn, status: &IgniteClusterStatus) -> Verdict {
    match (turn.seen.status(), status.rebalance) {
        (None, _) if should_have_a_grid(status) => ("Unknown", "NoQuorum", Wait::Quorum.to_string()),
        (_, Some(Rebalance { partitions_to_move, partitions_total, .. })) => (
            "True",
            "MovingPartitions",
            format!("{partitions_to_move} of {partitions_total} partitions are left to move"),
        ),
        _ => ("False", "NothingToMove", "No partition has to move".into()),
    }
}

fn degraded(turn: &Turn, status: &IgniteClusterStatus) -> Verdict {
    if let Step::Refuse(split @ Refusal::Split(..)) = turn.step {
        return ("True", turn.step.reason(), split.to_string());
    }
    if turn.cluster.spec.replicas == 0 {
        return ("False", "NoGrid", "The cluster is scaled to 0".into());
    }
    let Some(grid) = turn.seen.status() else {
        return match should_have_a_grid(status) {
            true => ("True", "NoQuorum", Wait::Quorum.to_string()),
            false => ("False", "NoGrid", "No grid is running".into()),
        };
    };
    let absent = grid.nodes.iter().filter(|node| node.in_baseline && !node.online);
    let absent: Vec<_> = absent.map(|node| node.consistent_id.clone()).collect();
    let is_full =
        |pod: &&Pod| pod.node().is_some_and(|node| node.storage.disks.iter().any(|disk| disk.state.refuses_values()));
    let full: Vec<_> = turn.seen.pods.iter().filter(is_full).map(|pod| pod.name.clone()).collect();
    if !status.awaited_nodes.is_empty() {
        let (count, awaited) = (grid.lost_partitions, list(&status.awaited_nodes));
        ("True", "PartitionsUnavailable", format!("{count} partitions have no running copy; waiting for {awaited}"))
    } else if grid.lost_partitions > 0 {
        ("True", "PartitionsLost", format!("{} partitions are lost", grid.lost_partitions))
    } else if !full.is_empty() {
        ("True", "DiskFull", format!("Writes are refused by nodes whose disk is full or failing: {}", list(&full)))
    } else if !absent.is_empty() {
        ("True", "NodesOffline", format!("Baseline nodes are offline: {}", list(&absent)))
    } else if grid.under_replicated_partitions > 0 {
        ("True", "UnderReplicated", format!("{} partitions are short of a copy", grid.under_replicated_partitions))
    } else {
        ("False", "Healthy", "Every baseline node is online, and every partition has all its copies".into())
    }
}

fn condition(turn: &Turn, old: &IgniteClusterStatus, kind: &str, (status, reason, message): Verdict) -> Condition {
    let unchanged = old.conditions.iter().find(|old| old.type_ == kind && old.status == status);
    Condition {
        type_: kind.to_owned(),
        status: status.to_owned(),
        reason: reason.to_owned(),
        message,
        observed_generation: turn.cluster.metadata.generation,
        last_transition_time: unchanged.map_or(&turn.now, |old| &old.last_transition_time).clone(),
    }
}

#[cfg(test)]
mod tests;
