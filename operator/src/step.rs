//! What the plan can decide, and how each decision is put to the user.

use std::fmt;

use crate::claims::claim_name;
use crate::manifests::Part;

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
    /// Removes all pods, and leaves the baseline as it is.
    Stop {
        pods: u16,
        data: Data,
    },
    /// Deletes these pods' claims, and then lowers the number of pods to `replicas` if it is higher.
    Retire {
        pods: Vec<String>,
        replicas: u16,
    },
    /// Sets whether these pods' claims outlive the resource.
    SetRetention {
        pods: Vec<String>,
        retain: bool,
    },
    SetBaseline(Vec<String>),
    /// Deletes a pod of an old revision, which comes back on the current one.
    ReplacePod(String),
    /// Deletes a drained pod whose claim was deleted, which comes back with a new one.
    ReplaceVolume(String),
    /// Re-forms the metadata group from the first of these survivors that accepts.
    Reform(Vec<String>),
    Wait(Wait),
    Refuse(Refusal),
    Stopped(Data),
    Settled,
}

/// What a full stop does to the data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Data {
    Kept,
    Lost,
}

/// Something that passes by itself, or when Kubernetes catches up.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Wait {
    StatefulSet,
    Pod {
        name: String,
        hindrance: String,
    },
    /// Pods whose volumes may hold what the grid is without.
    Volumes {
        pods: Vec<String>,
        /// That of the first.
        hindrance: String,
        /// `None` if the grid has no quorum.
        lost_partitions: Option<u64>,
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
    NamesTaken(Vec<String>),
    OnlyNode,
    /// A volume would have to go while this many partitions are lost.
    LostPartitions(u64),
    /// No pod that stays has a volume that stays.
    VolumesDeleted,
    /// These pods' claims were deleted, and are not drained yet.
    StopWouldLoseData(Vec<String>),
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
            Self::Resize { .. } | Self::Stop { .. } => "RemovingPods",
            Self::Retire { .. } => "RetiringVolumes",
            Self::SetRetention { .. } => "SettingRetention",
            Self::ReplaceVolume(_) => "ReplacingVolume",
            Self::SetBaseline(_) => "ChangingBaseline",
            Self::ReplacePod(_) => "ReplacingPod",
            Self::Reform(_) => "ReformingGroup",
            Self::Wait(Wait::StatefulSet | Wait::Pod { .. } | Wait::Departure(_)) => "WaitingForPods",
            Self::Wait(Wait::DeletedVoters | Wait::Quorum | Wait::Votes) => "WaitingForQuorum",
            Self::Wait(Wait::Volumes { .. }) => "WaitingForVolumes",
            Self::Wait(Wait::Drain(_)) => "Draining",
            Self::Wait(Wait::Rebalance | Wait::Copies) => "Rebalancing",
            Self::Refuse(Refusal::LostPartitions(_)) => "PartitionsLost",
            Self::Refuse(Refusal::VolumesDeleted) => "VolumesDeleted",
            Self::Refuse(Refusal::StopWouldLoseData(_)) => "StopWouldLoseData",
            Self::Refuse(Refusal::NamesTaken(_)) => "NameTaken",
            Self::Refuse(Refusal::OnlyNode) => "UpdateWouldLoseData",
            Self::Refuse(Refusal::Split(..)) => "SplitCluster",
            Self::Stopped(_) => "Stopped",
            Self::Settled => "Settled",
        }
    }

    /// Whether the step writes anything.
    pub fn acts(&self) -> bool {
        !matches!(self, Self::Wait(_) | Self::Refuse(_) | Self::Stopped(_) | Self::Settled)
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
            Self::Resize { from, to } => write!(f, "Going from {from} pods to {to}"),
            Self::Stop { pods, data: Data::Lost } => write!(f, "Stopping all {pods} pods, and with them all data"),
            Self::Stop { pods, data: Data::Kept } => write!(f, "Stopping all {pods} pods; their volumes keep the data"),
            Self::Retire { pods, replicas } => {
                write!(f, "Going to {replicas} pods, and deleting the claims that are not needed: {}", claims(pods))
            }
            Self::SetRetention { pods, retain } => {
                let fate = if *retain { "outlive this resource" } else { "are deleted with this resource" };
                write!(f, "Marking claims so that they {fate}: {}", claims(pods))
            }
            Self::ReplaceVolume(name) => write!(f, "Replacing pod {name}, whose claim was deleted"),
            Self::SetBaseline(nodes) => write!(f, "Setting the baseline to {}", list(nodes)),
            Self::ReplacePod(name) => write!(f, "Replacing pod {name}, which has an old template"),
            Self::Reform(survivors) => {
                write!(f, "Most voters are gone for good; re-forming the metadata group from {}", list(survivors))
            }
            Self::Wait(wait) => wait.fmt(f),
            Self::Refuse(refusal) => refusal.fmt(f),
            Self::Stopped(Data::Lost) => write!(f, "No node runs, so the cluster holds no data; it starts again empty"),
            Self::Stopped(Data::Kept) => write!(f, "No node runs; the volumes keep the data"),
            Self::Settled => write!(f, "All nodes serve, and all data is in place"),
        }
    }
}

impl fmt::Display for Wait {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::StatefulSet => write!(f, "The StatefulSet's controller has not seen the last change yet"),
            Self::Pod { name, hindrance } => write!(f, "Pod {name} {hindrance}"),
            Self::Volumes { pods, hindrance, lost_partitions } => {
                match lost_partitions {
                    Some(count) => write!(f, "{count} partitions have no running copy")?,
                    None => write!(f, "The grid has no quorum")?,
                }
                let first = pods.first().map_or("", String::as_str);
                write!(f, "; waiting for the volumes of {}. Pod {first} {hindrance}", list(pods))
            }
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
            Self::NamesTaken(objects) => {
                write!(f, "Not owned by this cluster, so left alone: {}. Delete or use another name", list(objects))
            }
            Self::OnlyNode => write!(
                f,
                "Restarting the only node would lose its data. Scale to 2 for the update, or delete the pod to accept \
                 the loss"
            ),
            Self::LostPartitions(count) => write!(
                f,
                "No volume is given up while {count} partitions are lost, since it may hold their last old copy. Run \
                 `firesteel reset-lost` to accept the loss"
            ),
            Self::VolumesDeleted => write!(
                f,
                "The claim of every pod was deleted, and each goes with its pod. Scale out to move the data to new \
                 volumes"
            ),
            Self::StopWouldLoseData(pods) => write!(
                f,
                "Stopping would destroy the volumes of {}, whose claims were deleted. Raise replicas to have them \
                 drained, or delete those pods to accept the loss",
                list(pods)
            ),
            Self::Split(one, other) => write!(
                f,
                "Pods {one} and {other} are in different grids. Delete the pods of the one to give up, and any claims \
                 that they have"
            ),
        }
    }
}

fn claims(pods: &[String]) -> String {
    list(&pods.iter().map(|pod| claim_name(pod)).collect::<Vec<_>>())
}

/// Short enough for an event, which takes 1 kB, even with the longest names.
pub fn list(names: &[String]) -> String {
    const SHOWN: usize = 8;
    match names.split_at_checked(SHOWN) {
        Some((shown, rest)) if !rest.is_empty() => format!("{} and {} more", shown.join(", "), rest.len()),
        _ => names.join(", "),
    }
}
