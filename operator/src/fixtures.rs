//! Values for tests, which change them into the case at hand.

use std::time::Duration;

use firesteel_admin::{NodeInfo, NodeStatus, Status, Voter};

use crate::observed::{Grid, Life, Observed, Pod, Process, Revision, Set, Template, Volume};
use crate::resource::{IgniteCluster, IgniteClusterSpec, Resources};

pub fn cluster(replicas: u16) -> IgniteCluster {
    let spec = IgniteClusterSpec { replicas, resources: Resources::standard(), ..Default::default() };
    let mut cluster = IgniteCluster::new("demo", spec);
    (cluster.metadata.namespace, cluster.metadata.uid) = (Some("shop".into()), Some("4c1d".into()));
    cluster.metadata.generation = Some(1);
    cluster
}

pub fn persistent_cluster(replicas: u16) -> IgniteCluster {
    let mut cluster = cluster(replicas);
    cluster.spec.persistence = Some(serde_json::from_value(serde_json::json!({"enabled": true})).unwrap());
    cluster
}

pub fn name(ordinal: u16) -> String {
    format!("demo-{ordinal}")
}

pub fn names(ordinals: impl IntoIterator<Item = u16>) -> Vec<String> {
    ordinals.into_iter().map(name).collect()
}

/// A ready pod in a grid whose voters are the first `voters` pods.
pub fn pod(ordinal: u16, voters: u16) -> Pod {
    let voter = |n| Voter { folder_id: format!("folder-{n}"), consistent_id: name(n), reachable: true };
    let node = NodeInfo {
        consistent_id: name(ordinal),
        folder_id: format!("folder-{ordinal}"),
        joined: true,
        cluster_id: Some("first".into()),
        generation: 1,
        version: 10,
        quorum: true,
        voters: (0..voters).map(voter).collect(),
        ..NodeInfo::default()
    };
    Pod { life: Life::Ready, process: Process::Answered(node), ..pending_pod(ordinal) }
}

pub fn pending_pod(ordinal: u16) -> Pod {
    let (life, revision, process) = (Life::NotReady, Revision::Current, Process::NeverStarted);
    Pod { name: name(ordinal), ordinal, life, revision, process, problem: None }
}

/// A pod with a new folder that looks for the grid.
pub fn searching_pod(ordinal: u16) -> Pod {
    let node = NodeInfo { consistent_id: name(ordinal), folder_id: format!("new-{ordinal}"), ..NodeInfo::default() };
    Pod { process: Process::Answered(node), ..pending_pod(ordinal) }
}

pub fn volume(ordinal: u16) -> Volume {
    Volume { pod: name(ordinal), ordinal, made_here: true, bound: true, retained: true, deleted: false }
}

pub fn seated(ordinal: u16) -> NodeStatus {
    NodeStatus { consistent_id: name(ordinal), online: true, in_baseline: true, copies: 100, ..NodeStatus::default() }
}

pub fn unseated(ordinal: u16) -> NodeStatus {
    NodeStatus { consistent_id: name(ordinal), online: true, safe_to_remove: true, ..NodeStatus::default() }
}

/// A cluster at rest.
pub fn healthy(replicas: u16) -> Observed {
    let voters = (replicas - 1 + replicas % 2).min(5);
    let nodes = (0..replicas).map(seated).collect();
    let status =
        Status { cluster_id: "first".into(), generation: 1, quorum: true, caches: 1, nodes, ..Status::default() };
    Observed {
        foreign: Vec::new(),
        wrong_parts: Vec::new(),
        set: Some(Set { replicas, template: Template::Current }),
        pods: (0..replicas).map(|ordinal| pod(ordinal, voters)).collect(),
        volumes: None,
        founded: true,
        no_deletion_for: Duration::from_secs(3600),
        grid: Some(Grid { via: name(0), status }),
    }
}

/// A persistent cluster at rest.
pub fn persistent(replicas: u16) -> Observed {
    Observed { volumes: Some((0..replicas).map(volume).collect()), ..healthy(replicas) }
}

/// A persistent cluster that had this many nodes when it was scaled to 0.
pub fn stopped(replicas: u16) -> Observed {
    let set = Some(Set { replicas: 0, template: Template::Current });
    Observed { set, pods: Vec::new(), grid: None, ..persistent(replicas) }
}

impl Observed {
    pub fn volumes_mut(&mut self) -> &mut Vec<Volume> {
        self.volumes.as_mut().unwrap()
    }

    /// The pod is away, and with it the only copy of some partitions.
    pub fn lose_partitions_with(&mut self, ordinal: u16) {
        self.pods[usize::from(ordinal)] = Pod { problem: Some("Unschedulable".into()), ..pending_pod(ordinal) };
        let status = self.status_mut();
        status.nodes[usize::from(ordinal)].online = false;
        status.lost_partitions += 300;
        status.awaited_nodes.push(name(ordinal));
    }

    pub fn status_mut(&mut self) -> &mut Status {
        &mut self.grid.as_mut().unwrap().status
    }

    pub fn set_mut(&mut self) -> &mut Set {
        self.set.as_mut().unwrap()
    }

    pub fn node_mut(&mut self, index: usize) -> &mut NodeInfo {
        let Process::Answered(node) = &mut self.pods[index].process else { panic!("pod {index} did not answer") };
        node
    }
}
