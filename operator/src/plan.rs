//! Every decision of the operator: a pure function from the spec and one observation to one step.
//!
//! The plan remembers nothing. A scale-in is not a procedure that could be half done, but whatever follows from "the
//! baseline is larger than the spec", so reverting the spec cancels it and the operator may be killed at any point.
//!
//! In order, it sees to a lost quorum, the Kubernetes objects, enough pods, surplus pods that the grid has let go, the
//! baseline, and last the pods' revision. It never resets a lost partition: only a person can know that its volume
//! will not come back.

mod recovery;
mod volumes;

use std::collections::BTreeSet;

use firesteel_admin::Status;
use kube::ResourceExt;

use crate::observed::{Life, Observed, Pod, Process, Revision, Set, Template, baseline};
use crate::resource::IgniteCluster;
use crate::step::{Data, Refusal, Step, Wait};

pub fn plan(cluster: &IgniteCluster, seen: &Observed) -> Step {
    let replicas = cluster.spec.replicas;
    // Before anything that can fail or wait, since the resource may be deleted at any moment.
    if let Some(step) = cluster.spec.persistent().and_then(|persistence| volumes::retention(persistence, seen)) {
        return step;
    }
    // Early, since a grid without a quorum must not stay down for a spec that cannot be carried out. A claim that is
    // taken for someone else's may still hold a vote.
    if let (1.., None, None, Some(reform @ Step::Reform(_))) = (replicas, &seen.grid, split(seen), recovery::plan(seen))
        && (seen.foreign.is_empty() || !seen.is_persistent())
    {
        return reform;
    }
    if !seen.foreign.is_empty() {
        return Step::Refuse(Refusal::NamesTaken(seen.foreign.clone()));
    }
    if !seen.wrong_parts.is_empty() {
        return Step::WriteParts(seen.wrong_parts.clone());
    }
    let fewest_pods = if replicas == 0 { 0 } else { replicas.max(volumes::pods_needed(seen)) };
    let Some(set) = seen.set else {
        // Pods outlive a StatefulSet that was deleted with --cascade=orphan, and the new one must not cut them off.
        let running = seen.pods.iter().filter(|pod| pod.life != Life::Terminating).map(|pod| pod.ordinal + 1);
        return Step::CreateSet { replicas: running.fold(fewest_pods, u16::max) };
    };
    match set.template {
        Template::Outdated => return Step::UpdateTemplate,
        Template::Unseen => return Step::Wait(Wait::StatefulSet),
        Template::Current => {}
    }
    if replicas == 0 {
        let data = if seen.is_persistent() { Data::Kept } else { Data::Lost };
        return match set.replicas {
            0 => seen.pods.first().map_or(Step::Stopped(data), wait_for),
            pods => volumes::objection_to_stop(seen).unwrap_or(Step::Stop { pods, data }),
        };
    }
    let split = split(seen);
    if let (None, Some(retire)) = (&split, volumes::leftovers(set, seen)) {
        return retire;
    }
    if set.replicas < fewest_pods {
        return Step::Resize { from: set.replicas, to: fewest_pods };
    }
    if let Some(split) = split {
        return Step::Refuse(split);
    }
    let planner = Planner { name: cluster.name_any(), replicas, set, seen };
    match seen.status() {
        Some(status) => planner.with_grid(status),
        None => planner.without_grid(),
    }
}

struct Planner<'a> {
    name: String,
    replicas: u16,
    set: Set,
    seen: &'a Observed,
}

impl Planner<'_> {
    fn with_grid(&self, status: &Status) -> Step {
        // A pod that never joined is unknown to the grid, and so as free to go as a drained one.
        let mut draining = self.names(self.replicas..self.set.replicas);
        draining.retain(|name| status.node(name).is_some_and(|node| !node.safe_to_remove));
        if self.is_shrinking() && draining.is_empty() && self.can_spare_surplus_volumes(status) {
            return volumes::shrink(self.set, self.replicas, self.seen);
        }
        // While a pod on the current revision fails, that revision is suspect, and gets no more pods.
        if self.needed_pods().all(|pod| pod.revision == Revision::Old || pod.life == Life::Ready)
            && let Some(pod) = self.old_pods().find(|pod| is_stuck(pod, status))
        {
            return Step::ReplacePod(pod.name.clone());
        }
        // The baseline stays as it is while a node that it would lose may hold a last copy.
        if let Some(wait) = volumes::awaited(self.seen) {
            return wait;
        }
        // Waiting for all of them makes one change of the baseline, and so one movement of data, out of any scaling.
        if let Some(wait) = self.first_pod_that_is_not(|pod| pod.serves(status)) {
            return wait;
        }
        // A pod whose claim was deleted is drained like a surplus one, and then starts afresh.
        let (doomed, wanted): (Vec<_>, Vec<_>) =
            self.names(0..self.replicas).into_iter().partition(|name| self.seen.volume_is_deleted(name));
        if wanted.is_empty() {
            return Step::Refuse(Refusal::VolumesDeleted);
        }
        if BTreeSet::from_iter(&wanted) != BTreeSet::from_iter(&baseline(status)) {
            return Step::SetBaseline(wanted);
        }
        if self.seen.is_persistent() && status.lost_partitions > 0 && (self.is_shrinking() || !doomed.is_empty()) {
            return Step::Refuse(Refusal::LostPartitions(status.lost_partitions));
        }
        if let Some(name) = doomed.iter().find(|name| status.node(name).is_some_and(|node| node.safe_to_remove)) {
            return Step::ReplaceVolume(name.clone());
        }
        draining.extend(doomed);
        if !draining.is_empty() {
            return Step::Wait(Wait::Drain(draining));
        }
        if status.rebalancing || status.partitions_to_move > 0 {
            return Step::Wait(Wait::Rebalance);
        }
        if status.under_replicated_partitions > 0 {
            return Step::Wait(Wait::Copies);
        }
        if let Some(pod) = self.surplus_pods().next() {
            return Step::Wait(Wait::Pod { name: pod.name.clone(), hindrance: "is being removed".into() });
        }
        let strangers = status.nodes.iter().filter(|node| node.online && !node.in_baseline);
        let strangers: Vec<_> = strangers.map(|node| node.consistent_id.clone()).collect();
        if !strangers.is_empty() {
            return Step::Wait(Wait::Departure(strangers));
        }
        // Until a replaced pod's vote has moved to its new folder, the next pod to go would be the second.
        let mut voters = self.seen.pods.iter().filter_map(Pod::node).flat_map(|node| &node.voters);
        if voters.any(|voter| !voter.reachable || recovery::is_gone(voter, self.seen)) {
            return Step::Wait(Wait::Votes);
        }
        self.first_pod_that_is_not(|pod| pod.life == Life::Ready).unwrap_or_else(|| self.roll(status))
    }

    /// A drained node takes a vote again if the whole baseline goes down, so that is ruled out too.
    fn can_spare_surplus_volumes(&self, status: &Status) -> bool {
        let serves = |name: &String| self.seen.pod(name).is_some_and(|pod| pod.serves(status));
        volumes::unused_from(self.replicas, self.seen)
            || (status.lost_partitions == 0 && baseline(status).iter().all(serves))
    }

    /// Reached only when every node is ready and every copy and vote is in place. A node hands over on its way out,
    /// except for an only copy on a volume: that is away until the pod is ready again.
    fn roll(&self, status: &Status) -> Step {
        let Some(pod) = self.old_pods().next() else { return Step::Settled };
        if self.replicas == 1 && status.caches > 0 && !self.seen.is_persistent() {
            return Step::Refuse(Refusal::OnlyNode);
        }
        Step::ReplacePod(pod.name.clone())
    }

    fn without_grid(&self) -> Step {
        // With no data anywhere, a pod has nothing to lose and a vote has nothing to protect.
        let empty = !self.seen.is_persistent() && self.seen.pods.iter().all(Pod::holds_no_data);
        let expendable = |pod: &Pod| empty || pod.process == Process::NeverStarted;
        if self.is_shrinking() && self.surplus_pods().all(expendable) && volumes::unused_from(self.replicas, self.seen)
        {
            return volumes::shrink(self.set, self.replicas, self.seen);
        }
        // A volume keeps the vote of a pod that is not serving, so it can try a new revision that has not failed.
        let may_try = self.seen.is_persistent()
            && self.needed_pods().all(|pod| match pod.revision {
                Revision::Old => pod.life != Life::Terminating,
                Revision::Current => pod.node().is_some(),
            });
        if let Some(pod) = self.old_pods().find(|pod| expendable(pod) || (may_try && pod.process == Process::Exited)) {
            return Step::ReplacePod(pod.name.clone());
        }
        recovery::plan(self.seen)
            .or_else(|| volumes::awaited(self.seen))
            .or_else(|| self.first_pod_that_is_not(|pod| pod.node().is_some()))
            .or_else(|| self.first_pod_that_is_not(|pod| pod.node().is_some_and(|node| node.joined && node.quorum)))
            .unwrap_or(Step::Wait(Wait::Quorum))
    }

    fn names(&self, ordinals: std::ops::Range<u16>) -> Vec<String> {
        ordinals.map(|ordinal| format!("{}-{ordinal}", self.name)).collect()
    }

    fn is_shrinking(&self) -> bool {
        self.set.replicas > self.replicas
    }

    /// Those that stay, and those that have to run for their volumes to be drained.
    fn needed_pods(&self) -> impl DoubleEndedIterator<Item = &Pod> {
        let count = if self.seen.is_persistent() { self.set.replicas } else { self.replicas };
        self.seen.pods.iter().filter(move |pod| pod.ordinal < count)
    }

    fn surplus_pods(&self) -> impl Iterator<Item = &Pod> {
        self.seen.pods.iter().filter(|pod| pod.ordinal >= self.replicas)
    }

    /// Highest ordinal first, as StatefulSets roll. Replacing a pod whose claim was deleted would destroy its volume.
    fn old_pods(&self) -> impl Iterator<Item = &Pod> {
        let old = self.needed_pods().rev().filter(|pod| pod.revision == Revision::Old && pod.life != Life::Terminating);
        old.filter(|pod| !self.seen.volume_is_deleted(&pod.name))
    }

    fn first_pod_that_is_not(&self, fine: impl Fn(&Pod) -> bool) -> Option<Step> {
        self.names(0..self.replicas).into_iter().find_map(|name| match self.seen.pod(&name) {
            Some(pod) => (!fine(pod)).then(|| wait_for(pod)),
            None => Some(Step::Wait(Wait::Pod { name, hindrance: Pod::MISSING.into() })),
        })
    }
}

fn wait_for(pod: &Pod) -> Step {
    Step::Wait(Wait::Pod { name: pod.name.clone(), hindrance: pod.hindrance() })
}

/// A pod that the grid does without already can be replaced at any time, which is how a bad image is corrected.
fn is_stuck(pod: &Pod, status: &Status) -> bool {
    let member = status.node(&pod.name).is_some_and(|node| node.online || node.copies > 0);
    pod.life == Life::NotReady && (pod.holds_no_data() || !member)
}

fn split(seen: &Observed) -> Option<Refusal> {
    // A node that has not joined names a grid only if its volume holds that grid's data.
    let staying = seen.pods.iter().filter(|pod| pod.life != Life::Terminating);
    let mut grids = staying.filter_map(|pod| Some((pod, pod.node()?.cluster_id.as_ref()?)));
    let (first, grid) = grids.next()?;
    let (other, _) = grids.find(|(_, other)| *other != grid)?;
    Some(Refusal::Split(first.name.clone(), other.name.clone()))
}

#[cfg(test)]
mod simulation;
#[cfg(test)]
mod tests;
