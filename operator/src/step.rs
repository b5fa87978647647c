//! What the plan can decide, and how each decision is put to the user.

use std::fmt;

use crate::manifests::Part;
use crate::resource::NO_PERSISTENCE;

/// The one thing to do next. Each is safe to repeat.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Step {
    WriteParts(Vec<Part>),
    CreateSet {
        replicas: u16,
    },
    UpdateTemplate,
    Resize {
        from: u16,
        to: u16,
    },
    SetBaseline(Vec<String>),
    /// Deletes a pod of an old revision, which comes back on the current one.
    ReplacePod(String),
    /// Re-forms the metadata group from the first of these survivors that accepts.
    Reform(Vec<String>),
    Wait(Wait),
    Refuse(Refusal),
    Stopped,
    Settled,
}

/// Something that passes by itself, or when Kubernetes catches up.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Wait {
    StatefulSet,
    Pod {
        name: String,
        hindrance: String,
    },
    /// Deleted pods' processes may still be running.
    DeletedVoters,
    Quorum,
    Votes,
    Drain(Vec<String>),
    Rebalance,
    Copies,
    /// Nodes that are members and have no pod.
    Departure(Vec<String>),
}

/// Something that takes a person.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Refusal {
    Persistence,
    NamesTaken(Vec<String>),
    OnlyNode,
    /// Two pods that are in different grids.
    Split(String, String),
}

impl Step {
    /// For conditions, events and metrics.
    pub fn reason(&self) -> &'static str {
        match self {
            Self::WriteParts(_) => "WritingObjects",
            Self::CreateSet { .. } => "CreatingPods",
            Self::UpdateTemplate => "UpdatingTemplate",
            Self::Resize { from, to } if to > from => "AddingPods",
            Self::Resize { .. } => "RemovingPods",
            Self::SetBaseline(_) => "ChangingBaseline",
            Self::ReplacePod(_) => "ReplacingPod",
            Self::Reform(_) => "ReformingGroup",
            Self::Wait(Wait::StatefulSet | Wait::Pod { .. } | Wait::Departure(_)) => "WaitingForPods",
            Self::Wait(Wait::DeletedVoters | Wait::Quorum | Wait::Votes) => "WaitingForQuorum",
            Self::Wait(Wait::Drain(_)) => "Draining",
            Self::Wait(Wait::Rebalance | Wait::Copies) => "Rebalancing",
            Self::Refuse(Refusal::Persistence) => "PersistenceUnavailable",
            Self::Refuse(Refusal::NamesTaken(_)) => "NameTaken",
            Self::Refuse(Refusal::OnlyNode) => "UpdateWouldLoseData",
            Self::Refuse(Refusal::Split(..)) => "SplitCluster",
            Self::Stopped => "Stopped",
            Self::Settled => "Settled",
        }
    }

    /// Whether the step writes anything.
    pub fn acts(&self) -> bool {
        !matches!(self, Self::Wait(_) | Self::Refuse(_) | Self::Stopped | Self::Settled)
    }
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::WriteParts(parts) => {
                write!(f, "Writing {}", list(&parts.iter().map(|part| format!("{part:?}")).collect::<Vec<_>>()))
            }
            Self::CreateSet { replicas } => write!(f, "Creating the StatefulSet with {replicas} pods"),
            Self::UpdateTemplate => write!(f, "Updating the pod template"),
            Self::Resize { from, to: 0 } => write!(f, "Stopping all {from} pods, and with them all data"),
            Self::Resize { from, to } => write!(f, "Going from {from} pods to {to}"),
            Self::SetBaseline(nodes) => write!(f, "Setting the baseline to {}", list(nodes)),
            Self::ReplacePod(name) => write!(f, "Replacing pod {name}, which has an old template"),
            Self::Reform(survivors) => {
                write!(f, "Most voters are gone for good; re-forming the metadata group from {}", list(survivors))
            }
            Self::Wait(wait) => wait.fmt(f),
            Self::Refuse(refusal) => refusal.fmt(f),
            Self::Stopped => write!(f, "No node runs, so the cluster holds no data; it starts again empty"),
            Self::Settled => write!(f, "All nodes serve, and all data is in place"),
        }
    }
}

impl fmt::Display for Wait {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::StatefulSet => write!(f, "The StatefulSet's controller has not seen the last change yet"),
            Self::Pod { name, hindrance } => write!(f, "Pod {name} {hindrance}"),
            Self::DeletedVoters => write!(f, "Most voters were deleted; waiting until their processes have ended"),
            Self::Quorum => write!(f, "No node has a status that the grid's leader confirmed"),
            Self::Votes => write!(f, "A vote in the metadata group is still with a node that is away"),
            Self::Drain(nodes) => write!(f, "Moving data and votes off {}", list(nodes)),
            Self::Rebalance => write!(f, "Partitions are moving"),
            Self::Copies => write!(f, "Some partitions have fewer copies than they should"),
            Self::Departure(nodes) => write!(f, "The grid still has members without a pod: {}", list(nodes)),
        }
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Persistence => write!(f, "Nothing was started or changed: {NO_PERSISTENCE}"),
            Self::NamesTaken(objects) => {
                write!(f, "Not owned by this cluster, so left alone: {}. Delete or use another name", list(objects))
            }
            Self::OnlyNode => write!(
                f,
                "Restarting the only node would lose its data. Scale to 2 for the update, or delete the pod to accept \
                 the loss"
            ),
            Self::Split(one, other) => {
                write!(f, "Pods {one} and {other} are in different grids. Delete the pods of the one to give up")
            }
        }
    }
}

/// Short enough for an event, which takes 1 kB, even with the longest names.
pub fn list(names: &[String]) -> String {
    const SHOWN: usize = 8;
    match names.split_at_checked(SHOWN) {
        Some((shown, rest)) if !rest.is_empty() => format!("{} and {} more", shown.join(", "), rest.len()),
        _ => names.join(", "),
    }
}
