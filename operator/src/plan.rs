//! Every decision of the operator: a pure function from the spec and one observation to one step.
//!
//! The plan remembers nothing. A scale-in is not a procedure that could be half done, but whatever follows from "the
//! baseline is larger than the spec", so reverting the spec cancels it and the operator may be killed at any point.
//!
//! In order, it sees to a lost quorum, the Kubernetes objects, enough pods, surplus pods that the grid has let go, the
//! baseline, and last the pods' revision.

mod recovery;

use std::collections::BTreeSet;

use firesteel_admin::Status;
use kube::ResourceExt;

use crate::observed::{Life, Observed, Pod, Process, Revision, Set, Template, baseline};
use crate::resource::IgniteCluster;
use crate::step::{Refusal, Step, Wait};

pub fn plan(cluster: &IgniteCluster, seen: &Observed) -> Step {
    let replicas = cluster.spec.replicas;
    // First, since a grid without a quorum must not stay down for a spec that cannot be carried out.
    if let (1.., None, None, Some(reform @ Step::Reform(_))) = (replicas, &seen.grid, split(seen), recovery::plan(seen))
    {
        return reform;
    }
    if cluster.spec.persistence.as_ref().is_some_and(|persistence| persistence.enabled) {
        return Step::Refuse(Refusal::Persistence);
    }
    if !seen.foreign.is_empty() {
        return Step::Refuse(Refusal::NamesTaken(seen.foreign.clone()));
    }
    if !seen.wrong_parts.is_empty() {
        return Step::WriteParts(seen.wrong_parts.clone());
    }
    let Some(set) = seen.set else {
        // Pods outlive a StatefulSet that was deleted with --cascade=orphan, and the new one must not cut them off.
        let running = seen.pods.iter().filter(|pod| pod.life != Life::Terminating).map(|pod| pod.ordinal + 1);
        return Step::CreateSet { replicas: running.fold(replicas, u16::max) };
    };
    match set.template {
        Template::Outdated => return Step::UpdateTemplate,
        Template::Unseen => return Step::Wait(Wait::StatefulSet),
        Template::Current => {}
    }
    if set.replicas < replicas || (replicas == 0 && set.replicas > 0) {
        return Step::Resize { from: set.replicas, to: replicas };
    }
    if replicas == 0 {
        return seen.pods.first().map_or(Step::Stopped, wait_for);
    }
    if let Some(split) = split(seen) {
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
        if self.set.replicas > self.replicas && draining.is_empty() {
            return Step::Resize { from: self.set.replicas, to: self.replicas };
        }
        // While a pod on the current revision fails, that revision is suspect, and gets no more pods.
        if self.kept_pods().all(|pod| pod.revision == Revision::Old || pod.life == Life::Ready)
            && let Some(pod) = self.old_pods().find(|pod| is_stuck(pod, status))
        {
            return Step::ReplacePod(pod.name.clone());
        }
        // Waiting for all of them makes one change of the baseline, and so one movement of data, out of any scaling.
        if let Some(wait) = self.first_pod_that_is_not(|pod| serves(pod, status)) {
            return wait;
        }
        let wanted = self.names(0..self.replicas);
        if BTreeSet::from_iter(&wanted) != BTreeSet::from_iter(&baseline(status)) {
            return Step::SetBaseline(wanted);
        }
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

    /// Reached only when every node serves and every copy and vote is in place. A node hands over on its way out.
    fn roll(&self, status: &Status) -> Step {
        let Some(pod) = self.old_pods().next() else { return Step::Settled };
        if self.replicas == 1 && status.caches > 0 {
            return Step::Refuse(Refusal::OnlyNode);
        }
        Step::ReplacePod(pod.name.clone())
    }

    fn without_grid(&self) -> Step {
        // With no data anywhere, a pod has nothing to lose and a vote has nothing to protect.
        let empty = self.seen.pods.iter().all(Pod::holds_no_data);
        let expendable = |pod: &Pod| empty || pod.process == Process::NeverStarted;
        if self.set.replicas > self.replicas && self.surplus_pods().all(expendable) {
            return Step::Resize { from: self.set.replicas, to: self.replicas };
        }
        if let Some(pod) = self.old_pods().find(|pod| expendable(pod)) {
            return Step::ReplacePod(pod.name.clone());
        }
        recovery::plan(self.seen)
            .or_else(|| self.first_pod_that_is_not(|pod| pod.node().is_some()))
            .or_else(|| self.first_pod_that_is_not(|pod| pod.node().is_some_and(|node| node.joined && node.quorum)))
            .unwrap_or(Step::Wait(Wait::Quorum))
    }

    fn names(&self, ordinals: std::ops::Range<u16>) -> Vec<String> {
        ordinals.map(|ordinal| format!("{}-{ordinal}", self.name)).collect()
    }

    fn kept_pods(&self) -> impl DoubleEndedIterator<Item = &Pod> {
        self.seen.pods.iter().filter(|pod| pod.ordinal < self.replicas)
    }

    fn surplus_pods(&self) -> impl Iterator<Item = &Pod> {
        self.seen.pods.iter().filter(|pod| pod.ordinal >= self.replicas)
    }

    /// Highest ordinal first, as StatefulSets roll.
    fn old_pods(&self) -> impl Iterator<Item = &Pod> {
        self.kept_pods().rev().filter(|pod| pod.revision == Revision::Old && pod.life != Life::Terminating)
    }

    fn first_pod_that_is_not(&self, fine: impl Fn(&Pod) -> bool) -> Option<Step> {
        self.names(0..self.replicas).into_iter().find_map(|name| match self.seen.pod(&name) {
            Some(pod) => (!fine(pod)).then(|| wait_for(pod)),
            None => {
                let hindrance = "does not exist yet (if that lasts, see the StatefulSet's events)".into();
                Some(Step::Wait(Wait::Pod { name, hindrance }))
            }
        })
    }
}

fn wait_for(pod: &Pod) -> Step {
    Step::Wait(Wait::Pod { name: pod.name.clone(), hindrance: pod.hindrance() })
}

/// The pod's own word is needed too: until the grid notices a death, its status shows the predecessor as online.
fn serves(pod: &Pod, status: &Status) -> bool {
    pod.life != Life::Terminating
        && pod.cluster_id() == Some(&status.cluster_id)
        && status.node(&pod.name).is_some_and(|node| node.online && !node.stopping)
}

/// A pod that the grid does without already can be replaced at any time, which is how a bad image is corrected.
fn is_stuck(pod: &Pod, status: &Status) -> bool {
    let member = status.node(&pod.name).is_some_and(|node| node.online || node.copies > 0);
    pod.life == Life::NotReady && (pod.holds_no_data() || !member)
}

fn split(seen: &Observed) -> Option<Refusal> {
    let mut joined = seen.pods.iter().filter(|pod| pod.life != Life::Terminating && pod.cluster_id().is_some());
    let first = joined.next()?;
    let other = joined.find(|pod| pod.cluster_id() != first.cluster_id())?;
    Some(Refusal::Split(first.name.clone(), other.name.clone()))
}

#[cfg(test)]
mod simulation;
#[cfg(test)]
mod tests;
