//! The agreed state, and look-ups in it.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use firesteel_binary::BinaryType;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::{Baseline, CacheDescriptor, CacheUid, ListenerId, Member, NodeId, Roster, Subscription, Table, TableId};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum ClusterState {
    #[default]
    Active,
    ReadOnly,
    Inactive,
}

impl fmt::Display for ClusterState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Active => "active",
            Self::ReadOnly => "read-only",
            Self::Inactive => "inactive",
        })
    }
}

/// Who changes the baseline.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum BaselinePolicy {
    /// A new node gets a seat at once, and the leader takes away that of a node absent for `timeout`.
    Auto { timeout: Duration },
    /// Only commands do.
    #[default]
    Manual,
}

/// What a cluster is founded with.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Settings {
    pub baseline: BaselinePolicy,
    pub state: ClusterState,
}

/// What clients compare to learn that their partition map is out of date. `major` rises when a node comes or goes,
/// `minor` when a cache or a primary changes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct TopologyVersion {
    pub major: i64,
    pub minor: i32,
}

impl TopologyVersion {
    pub(crate) fn raise_major(&mut self) {
        *self = Self { major: self.major + 1, minor: 0 };
    }

    pub(crate) fn raise_minor(&mut self) {
        match self.minor.checked_add(1) {
            Some(minor) => self.minor = minor,
            None => self.raise_major(),
        }
    }
}

/// Everything that the nodes of a cluster agree on. Clones share the large parts.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Metadata {
    /// Rises with every command that changes something, across generations too. 0 before the founding.
    pub version: u64,
    pub cluster_id: Uuid,
    /// 1 at the founding, and higher each time that the metadata group is re-formed.
    pub generation: u64,
    pub state: ClusterState,
    pub baseline_policy: BaselinePolicy,
    pub topology: TopologyVersion,
    /// By consistent id. A member that is gone is forgotten once it has no seat in the baseline and no persistent copy on record.
    pub members: BTreeMap<String, Member>,
    pub baseline: Arc<Baseline>,
    /// By cache id.
    pub caches: Arc<BTreeMap<i32, Arc<CacheDescriptor>>>,
    pub tables: BTreeMap<TableId, Arc<Table>>,
    /// By type id.
    pub types: Arc<BTreeMap<i32, Arc<BinaryType>>>,
    /// By type id, then by platform.
    pub class_names: Arc<BTreeMap<i32, BTreeMap<u8, Arc<str>>>>,
    /// How many times a partition has lost its last copy and begun again, empty or from a stale copy.
    pub restarted_partitions: u64,
    /// Each lasts only as long as its cache exists and its node is live.
    pub listeners: Arc<BTreeMap<ListenerId, Subscription>>,
}

impl Metadata {
    pub fn is_founded(&self) -> bool {
        self.version > 0
    }

    /// The member of which `node` is the latest incarnation.
    pub fn member(&self, node: NodeId) -> Option<&Member> {
        self.members.values().find(|member| member.node_id() == node)
    }

    pub fn is_live(&self, node: NodeId) -> bool {
        self.member(node).is_some_and(Member::is_live)
    }

    pub fn live_members(&self) -> impl Iterator<Item = &Member> {
        self.members.values().filter(|member| member.is_live())
    }

    /// The node's consistent id, for messages.
    pub fn name_of(&self, node: NodeId) -> String {
        self.member(node).map_or_else(|| format!("former node {node}"), |member| member.identity.consistent_id.clone())
    }

    /// The cache, unless it was destroyed.
    pub fn cache(&self, uid: CacheUid) -> Option<&Arc<CacheDescriptor>> {
        self.caches.get(&uid.id).filter(|cache| cache.uid == uid)
    }

    pub fn has_cache(&self, uid: CacheUid) -> bool {
        self.cache(uid).is_some()
    }

    pub fn class_name(&self, platform: u8, type_id: i32) -> Option<&str> {
        self.class_names.get(&type_id)?.get(&platform).map(|name| &**name)
    }

    /// The partition table of a cache of this very version of the metadata.
    pub fn table_of(&self, cache: &CacheDescriptor) -> &Table {
        &self.tables[&cache.table]
    }

    /// The view in which to plan for many partitions.
    pub fn roster(&self) -> Roster {
        Roster::new(self)
    }
}
