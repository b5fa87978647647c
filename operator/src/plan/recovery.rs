//! When to re-form the metadata group from a survivor.
//!
//! A vote belongs to a data folder, and a memory-only pod's folder goes with the pod. Once most voters' folders are
//! gone the group can never elect a leader again. Re-forming it while the old majority could still act would make a
//! second brain, so only what Kubernetes and the pods themselves say counts as proof, and silence never does.
//!
//! A persistent pod's folder goes only with its claim, and its node remembers the group across a restart. That memory
//! may be old: the votes can have moved since it stopped. So every volume that still exists is heard first, for
//! however long that takes, and only a node that misses its majority by its own account is asked.

use std::cmp::Reverse;
use std::time::Duration;

use firesteel_admin::{NodeInfo, Voter};

use super::{volumes, wait_for};
use crate::observed::{Life, Observed, Pod, Process};
use crate::step::{Step, Wait};

/// A force-deleted pod's process runs on until its kubelet hears of the deletion, and about two seconds more.
pub const DELETION_GRACE: Duration = Duration::from_secs(10);

/// `None` if the group can come back by itself, or if there is no survivor and the nodes will found a new cluster.
pub fn plan(seen: &Observed) -> Option<Step> {
    let has_group = |node: &&NodeInfo| node.joined || (seen.is_persistent() && !node.voters.is_empty());
    let members = seen.pods.iter().filter_map(|pod| Some((pod, pod.node().filter(has_group)?)));
    let mut survivors: Vec<_> = members.filter(|(pod, _)| pod.life != Life::Terminating).collect();
    // The applied version only approximates the log's position. A node that knows of one further ahead refuses.
    survivors.sort_by_key(|(_, node)| Reverse((node.generation, node.version)));
    let (_, best) = survivors.first().filter(|(_, best)| has_lost_its_majority(best, seen))?;
    if survivors.iter().any(|(_, node)| node.generation == best.generation && node.quorum) {
        return None;
    }
    if let Some(wait) = volumes::awaited(seen) {
        return Some(wait);
    }
    // A silent pod may be the best survivor, or one that an earlier call re-formed from. So may a restarted node that
    // has not taken up its log yet, which the others would not ask.
    let may_be_ahead = |node: &NodeInfo| !has_group(&node) && node.cluster_id.is_some() && node.version >= best.version;
    let unsettled = |pod: &&Pod| {
        pod.life == Life::Terminating
            || matches!(pod.process, Process::Silent(_))
            || pod.node().is_some_and(may_be_ahead)
    };
    if let Some(pod) = seen.pods.iter().find(unsettled) {
        return Some(wait_for(pod));
    }
    if seen.no_deletion_for < DELETION_GRACE || best.voters.iter().any(|voter| voter.reachable && is_gone(voter, seen))
    {
        return Some(Step::Wait(Wait::DeletedVoters));
    }
    let may_lead = |node: &NodeInfo| {
        node.generation == best.generation && (!seen.is_persistent() || has_lost_its_majority(node, seen))
    };
    let candidates = survivors.iter().filter(|(_, node)| may_lead(node));
    Some(Step::Reform(candidates.map(|(pod, _)| pod.name.clone()).collect()))
}

fn has_lost_its_majority(node: &NodeInfo, seen: &Observed) -> bool {
    let (gone, remaining): (Vec<_>, Vec<_>) = node.voters.iter().partition(|voter| is_gone(voter, seen));
    // While the voters change, two majorities are needed, and fewer than half can be enough to block one of them.
    let blocked = gone.len() >= remaining.len() || remaining.iter().all(|voter| voter.reachable);
    !node.quorum && !gone.is_empty() && blocked
}

/// Whether the voter's data folder provably no longer exists.
pub fn is_gone(voter: &Voter, seen: &Observed) -> bool {
    match seen.pod(&voter.consistent_id).map(|pod| &pod.process) {
        None | Some(Process::NeverStarted) => !seen.keepers().contains(&voter.consistent_id),
        Some(Process::Exited | Process::Silent(_)) => false,
        Some(Process::Answered(node)) => node.folder_id != voter.folder_id,
    }
}
