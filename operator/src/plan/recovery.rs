//! When to re-form the metadata group from a survivor.
//!
//! A vote belongs to a data folder, and a memory-only pod's folder goes with the pod. Once most voters' folders are
//! gone the group can never elect a leader again. Re-forming it while the old majority could still act would make a
//! second brain, so only what Kubernetes and the pods themselves say counts as proof, and silence never does.

use std::cmp::Reverse;
use std::time::Duration;

use firesteel_admin::Voter;

use super::wait_for;
use crate::observed::{Life, Observed, Pod, Process};
use crate::step::{Step, Wait};

/// A force-deleted pod's process runs on until its kubelet hears of the deletion, and about two seconds more.
pub const DELETION_GRACE: Duration = Duration::from_secs(10);

/// `None` if the group can come back by itself, or if there is no survivor and the nodes will found a new cluster.
pub fn plan(seen: &Observed) -> Option<Step> {
    let joined = seen.pods.iter().filter_map(|pod| Some((pod, pod.node().filter(|node| node.joined)?)));
    let mut survivors: Vec<_> = joined.filter(|(pod, _)| pod.life != Life::Terminating).collect();
    // The applied version only approximates the log's position. A node that knows of one further ahead refuses.
    survivors.sort_by_key(|(_, node)| Reverse((node.generation, node.version)));
    let (_, best) = survivors.first()?;

    let (gone, remaining): (Vec<_>, Vec<_>) = best.voters.iter().partition(|voter| is_gone(voter, seen));
    // While the voters change, two majorities are needed, and fewer than half can be enough to block one of them.
    let blocked = gone.len() >= remaining.len() || remaining.iter().all(|voter| voter.reachable);
    if best.quorum || gone.is_empty() || !blocked {
        return None;
    }
    // A silent pod may be the best survivor, or one that an earlier call re-formed from.
    let unsettled = |pod: &&Pod| pod.life == Life::Terminating || matches!(pod.process, Process::Silent(_));
    if let Some(pod) = seen.pods.iter().find(unsettled) {
        return Some(wait_for(pod));
    }
    if seen.no_deletion_for < DELETION_GRACE || gone.iter().any(|voter| voter.reachable) {
        return Some(Step::Wait(Wait::DeletedVoters));
    }
    let candidates = survivors.iter().filter(|(_, node)| node.generation == best.generation);
    Some(Step::Reform(candidates.map(|(pod, _)| pod.name.clone()).collect()))
}

/// Whether the voter's data folder provably no longer exists.
pub fn is_gone(voter: &Voter, seen: &Observed) -> bool {
    seen.pod(&voter.consistent_id).is_none_or(|pod| match &pod.process {
        Process::NeverStarted => true,
        Process::Exited | Process::Silent(_) => false,
        Process::Answered(node) => node.folder_id != voter.folder_id,
    })
}
