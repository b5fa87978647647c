//! What one look at a cluster found, as plain values.

use std::time::Duration;

use firesteel_admin::{NodeInfo, Status};

use crate::manifests::Part;
use crate::resource::MAX_REPLICAS;

/// Read in the order of its fields, so the grid's status is at least as new as the pods.
#[derive(Clone, Debug, PartialEq)]
pub struct Observed {
    /// Objects that have a name which we need, and belong to someone else; as "Kind name".
    pub foreign: Vec<String>,
    /// Parts that are missing, or differ from their manifests.
    pub wrong_parts: Vec<Part>,
    pub set: Option<Set>,
    /// Ordered by ordinal.
    pub pods: Vec<Pod>,
    /// Ordered by ordinal. `None` if the cluster keeps its data in memory only.
    pub volumes: Option<Vec<Volume>>,
    /// Whether the status, the founding record or any node knows of a grid.
    pub founded: bool,
    /// For how long this operator has seen no pod disappear.
    pub no_deletion_for: Duration,
    /// A status that the grid's leader confirmed. `None` means unknown, never empty.
    pub grid: Option<Grid>,
}

/// The StatefulSet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Set {
    pub replicas: u16,
    pub template: Template,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Template {
    /// It was made from an earlier spec.
    Outdated,
    /// The StatefulSet's controller has not seen our last write, so its revisions say nothing yet.
    Unseen,
    Current,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Grid {
    /// The pod that answered.
    pub via: String,
    pub status: Status,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Pod {
    /// Also its node's consistent id.
    pub name: String,
    pub ordinal: u16,
    pub life: Life,
    pub revision: Revision,
    pub process: Process,
    /// Why Kubernetes is not running it, in Kubernetes's words.
    pub problem: Option<String>,
}

/// A PersistentVolumeClaim.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Volume {
    /// The pod that mounts it, or would.
    pub pod: String,
    pub ordinal: u16,
    /// This resource's StatefulSet made it, empty. Else it was retained or restored.
    pub made_here: bool,
    pub bound: bool,
    /// It stays when the resource is deleted.
    pub retained: bool,
    /// It lasts only as long as its pod.
    pub deleted: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Life {
    NotReady,
    Ready,
    Terminating,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Revision {
    Old,
    Current,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Process {
    /// So its data folder is empty, unless that is on a volume.
    NeverStarted,
    /// It has run before, and its data folder may hold a vote.
    Exited,
    /// Kubernetes says that it runs, but the admin port gave this error.
    Silent(String),
    Answered(NodeInfo),
}

impl Observed {
    pub fn pod(&self, name: &str) -> Option<&Pod> {
        self.pods.iter().find(|pod| pod.name == name)
    }

    pub fn status(&self) -> Option<&Status> {
        self.grid.as_ref().map(|grid| &grid.status)
    }

    pub fn is_persistent(&self) -> bool {
        self.volumes.is_some()
    }

    pub fn volumes(&self) -> impl Iterator<Item = &Volume> {
        self.volumes.iter().flatten()
    }

    pub fn volume_is_deleted(&self, pod: &str) -> bool {
        self.volumes().any(|volume| volume.pod == pod && volume.deleted)
    }

    /// False only if no node can have written to the volume. That exception lets a new cluster form, and shrink, while
    /// some of its pods cannot be scheduled.
    pub fn may_hold_data(&self, volume: &Volume) -> bool {
        let has_run = self.pod(&volume.pod).is_some_and(|pod| pod.process != Process::NeverStarted);
        !volume.made_here || (volume.bound && (self.founded || has_run))
    }

    /// The pods whose volumes may hold data.
    pub fn keepers(&self) -> Vec<String> {
        self.volumes().filter(|volume| self.may_hold_data(volume)).map(|volume| volume.pod.clone()).collect()
    }

    /// The keepers that may yet bring back something that is missing: a quorum, or lost partitions.
    pub fn awaited(&self) -> Vec<String> {
        let mut keepers = self.keepers();
        match self.status() {
            None => keepers.retain(|name| self.pod(name).is_none_or(|pod| pod.node().is_none())),
            Some(status) if status.lost_partitions == 0 => keepers.clear(),
            // A node is online before it has offered the copies on its disk, and ready after.
            Some(status) => keepers.retain(|name| {
                let is_back = self.pod(name).is_some_and(|pod| pod.life == Life::Ready && pod.serves(status));
                !is_back && (status.awaited_nodes.contains(name) || status.node(name).is_some_and(|node| node.online))
            }),
        }
        keepers
    }
}

impl Volume {
    /// Whether there is more to it than a request for empty space.
    pub fn is_provided(&self) -> bool {
        self.bound || !self.made_here
    }
}

impl Pod {
    /// The hindrance of a pod that is not there.
    pub const MISSING: &str = "does not exist yet (if that lasts, see the StatefulSet's events)";

    pub fn node(&self) -> Option<&NodeInfo> {
        match &self.process {
            Process::Answered(node) => Some(node),
            _ => None,
        }
    }

    /// The grid that its node has joined.
    pub fn cluster_id(&self) -> Option<&str> {
        self.node().filter(|node| node.joined)?.cluster_id.as_deref()
    }

    /// The pod's own word is needed too: until the grid notices a death, its status shows the predecessor as online.
    pub fn serves(&self, status: &Status) -> bool {
        self.life != Life::Terminating
            && self.cluster_id() == Some(&status.cluster_id)
            && status.node(&self.name).is_some_and(|node| node.online && !node.stopping)
    }

    /// Whether it is known to have no entries in memory.
    pub fn holds_no_data(&self) -> bool {
        match &self.process {
            Process::NeverStarted | Process::Exited => true,
            Process::Silent(_) => false,
            Process::Answered(node) => !node.joined,
        }
    }

    /// What it is doing in place of serving, to follow its name in a sentence.
    pub fn hindrance(&self) -> String {
        match (&self.process, &self.problem) {
            _ if self.life == Life::Terminating => "is terminating".into(),
            (Process::NeverStarted | Process::Exited, Some(problem)) => format!("is not running ({problem})"),
            (Process::NeverStarted | Process::Exited, None) => "is starting".into(),
            (Process::Silent(error), _) => format!("does not answer ({error})"),
            (Process::Answered(NodeInfo { waiting_for: Some(reason), .. }), _) => format!("has not joined ({reason})"),
            (Process::Answered(node), _) if !node.joined => "has not joined".into(),
            (Process::Answered(node), _) if !node.quorum => "does not reach a majority of the voters".into(),
            (Process::Answered(_), _) => "is not serving yet".into(),
        }
    }
}

/// `None` if a StatefulSet named after the cluster would give no pod this name.
pub fn ordinal_of(cluster: &str, pod: &str) -> Option<u16> {
    let digits = pod.strip_prefix(cluster)?.strip_prefix('-')?;
    digits.parse().ok().filter(|&ordinal: &u16| ordinal < MAX_REPLICAS && ordinal.to_string() == digits)
}

pub fn baseline(status: &Status) -> Vec<String> {
    status.nodes.iter().filter(|node| node.in_baseline).map(|node| node.consistent_id.clone()).collect()
}
