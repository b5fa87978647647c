//! Data regions. Each node sizes its own, but all must agree on which are persistent.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{Identity, Metadata, Rejection};

/// The region of a cache that names none.
pub const DEFAULT_REGION: &str = "default";

/// A node's regions, by name. The default region is memory-only unless it is listed.
pub type Regions = BTreeMap<String, RegionKind>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum RegionKind {
    Memory,
    Persistent,
}

impl fmt::Display for RegionKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Memory => "memory-only",
            Self::Persistent => "persistent",
        })
    }
}

impl Identity {
    fn region(&self, name: &str) -> Option<RegionKind> {
        self.regions.get(name).copied().or((name == DEFAULT_REGION).then_some(RegionKind::Memory))
    }
}

impl Metadata {
    /// Whether the cluster outlives its processes.
    pub fn is_persistent(&self) -> bool {
        let mut kinds = self.members.values().flat_map(|member| member.identity.regions.values());
        kinds.any(|kind| *kind == RegionKind::Persistent) || self.tables.values().any(|table| table.shape.persistent)
    }

    /// A node must have every region that holds a cache, and agree with the others on those that they share.
    pub(crate) fn check_regions(&self, newcomer: &Identity) -> Result<(), Rejection> {
        let refuse = |name: &str, theirs: RegionKind, place: String| {
            let ours = newcomer.region(name).map_or("not configured".into(), |kind| kind.to_string());
            Err(Rejection::InvalidNode(format!(
                "the data region {name:?} is {ours} on this node, but {theirs} {place}"
            )))
        };
        for (id, table) in &self.tables {
            let kind = if table.shape.persistent { RegionKind::Persistent } else { RegionKind::Memory };
            if newcomer.region(&table.region) != Some(kind) {
                let cache = self.caches.values().find(|cache| cache.table == *id).map_or("", |it| &it.config.name);
                return refuse(&table.region, kind, format!("in the cluster, where it holds the cache {cache:?}"));
            }
        }
        let others = self.live_members().map(|member| &member.identity);
        for other in others.filter(|other| other.consistent_id != newcomer.consistent_id) {
            for name in newcomer.regions.keys().map(String::as_str).chain([DEFAULT_REGION]) {
                if let Some(kind) = other.region(name).filter(|&kind| Some(kind) != newcomer.region(name)) {
                    return refuse(name, kind, format!("on the node {:?}", other.consistent_id));
                }
            }
        }
        Ok(())
    }

    /// The region for a cache that names this one. Where no node has named regions, any name means the default.
    pub(crate) fn find_region<'a>(&self, name: Option<&'a str>) -> Result<(&'a str, RegionKind), Rejection> {
        let nodes = || self.live_members().map(|member| &member.identity);
        let has_named = nodes().flat_map(|node| node.regions.keys()).any(|name| name != DEFAULT_REGION);
        let name = name.filter(|_| has_named).unwrap_or(DEFAULT_REGION);
        let mut kind = None;
        for node in nodes() {
            let lacks = || format!("the node {:?} has no data region {name:?}", node.consistent_id);
            kind = Some(node.region(name).ok_or_else(|| Rejection::InvalidCache(lacks()))?);
        }
        kind.map(|kind| (name, kind)).ok_or_else(|| Rejection::InvalidCache("no node is online".into()))
    }
}
