//! What one look at a cluster found, as plain values.

use std::time::Duration;

use firesteel_admin::{NodeInfo, Status};

use crate::manifests::Part;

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
    /// So its data folder is empty.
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
}

impl Pod {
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

pub fn baseline(status: &Status) -> Vec<String> {
    status.nodes.iter().filter(|node| node.in_baseline).map(|node| node.consistent_id.clone()).collect()
}
