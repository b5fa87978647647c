//! What becomes of a persistent cluster's volumes.
//!
//! A volume outlives its pod, so there are three rules that a memory-only cluster does without:
//!
//! - **Every volume gets a pod** until the grid says that it needs nothing from it. A full stop changes no baseline,
//!   so the last votes and copies may be on any volume, whatever `replicas` has become meanwhile.
//! - **A volume is destroyed only on the grid's word**: its node is drained, and no partition is lost. A restarted
//!   node owns no copy until it has offered those on its disk, so while any is lost, "holds no copy" proves nothing.
//! - **The claim goes before the pod.** Kubernetes keeps a deleted claim for as long as its pod runs and never
//!   undeletes it, so the deletion is a mark that survives the operator, a reverted spec and a full stop.

use firesteel_admin::Status;

use crate::observed::{Life, Observed, Pod, Set, Volume};
use crate::resource::Persistence;
use crate::step::{Refusal, Step, Wait};

/// Makes the claims go with the resource, or outlive it. The StatefulSet's own retention policy would not do: it
/// ignores a change while there are no pods, and would take the volumes along if only the StatefulSet were deleted.
pub fn retention(persistence: &Persistence, seen: &Observed) -> Option<Step> {
    let wrong = seen.volumes().filter(|volume| !volume.deleted && volume.retained != persistence.retain);
    let pods = pods_of(wrong);
    (!pods.is_empty()).then_some(Step::SetRetention { pods, retain: persistence.retain })
}

/// How many pods it takes to give one to every volume that the grid may need.
pub fn pods_needed(seen: &Observed) -> u16 {
    let may_be_needed =
        |volume: &&Volume| !volume.deleted && volume.is_provided() && !is_spent(&volume.pod, seen.status());
    seen.volumes().filter(may_be_needed).map(|volume| volume.ordinal + 1).max().unwrap_or(0)
}

/// Retires claims that the StatefulSet made again for a pod that was pending when it shrank.
pub fn leftovers(set: Set, seen: &Observed) -> Option<Step> {
    let left = seen.volumes().filter(|volume| volume.ordinal >= set.replicas && volume.made_here && !volume.deleted);
    let pods = pods_of(left.filter(|volume| is_spent(&volume.pod, seen.status())));
    (!pods.is_empty()).then_some(Step::Retire { pods, replicas: set.replicas })
}

/// A deleted claim goes with its pod, so a full stop would destroy what has not been drained off it.
pub fn objection_to_stop(seen: &Observed) -> Option<Step> {
    let has_pod = |volume: &Volume| seen.pod(&volume.pod).is_some_and(|pod| pod.life != Life::Terminating);
    let doomed = seen.volumes().filter(|volume| volume.deleted && has_pod(volume) && seen.may_hold_data(volume));
    let pods = pods_of(doomed.filter(|volume| !is_spent(&volume.pod, seen.status())));
    (!pods.is_empty()).then_some(Step::Refuse(Refusal::StopWouldLoseData(pods)))
}

/// Lowers the number of pods, and retires the volumes of those that go.
pub fn shrink(set: Set, to: u16, seen: &Observed) -> Step {
    let surplus = seen.volumes().filter(|volume| (to..set.replicas).contains(&volume.ordinal) && !volume.deleted);
    match pods_of(surplus) {
        pods if pods.is_empty() => Step::Resize { from: set.replicas, to },
        pods => Step::Retire { pods, replicas: to },
    }
}

/// Whether no node has stored anything on the volumes from this ordinal up.
pub fn unused_from(ordinal: u16, seen: &Observed) -> bool {
    !seen.volumes().any(|volume| volume.ordinal >= ordinal && seen.may_hold_data(volume))
}

pub fn awaited(seen: &Observed) -> Option<Step> {
    let pods = seen.awaited();
    let hindrance = seen.pod(pods.first()?).map_or_else(|| Pod::MISSING.into(), Pod::hindrance);
    let lost_partitions = seen.status().map(|status| status.lost_partitions);
    Some(Step::Wait(Wait::Volumes { pods, hindrance, lost_partitions }))
}

/// Whether the grid needs nothing from this pod's volume.
fn is_spent(pod: &str, status: Option<&Status>) -> bool {
    status.is_some_and(|status| status.lost_partitions == 0 && status.node(pod).is_none_or(|node| node.safe_to_remove))
}

fn pods_of<'a>(volumes: impl Iterator<Item = &'a Volume>) -> Vec<String> {
    volumes.map(|volume| volume.pod.clone()).collect()
}
