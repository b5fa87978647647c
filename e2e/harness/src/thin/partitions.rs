//! Partition awareness: which node a client should ask for a key.

use std::collections::BTreeMap;

use super::{Error, NodeUuid, wire::Reader};

/// The primary of each partition of one cache, as one node told it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PartitionMap {
    primaries: Vec<NodeUuid>,
}

impl PartitionMap {
    /// Picks one cache's map from a reply to `PARTITIONS`. Servers offer none for a replicated cache.
    pub(super) fn read(reader: &mut Reader, cache_id: i32) -> Result<Option<Self>, Error> {
        reader.topology_version()?;
        let groups = reader.list(|reader| {
            let usable = reader.bool()?;
            if !usable {
                return reader.list(Reader::i32).map(|_| None);
            }
            let caches = reader.list(|reader| {
                let id = reader.i32()?;
                let _affinity_fields = reader.list(|reader| reader.raw(8))?;
                Ok(id)
            })?;
            let nodes = reader.list(|reader| Ok((reader.uuid()?, reader.list(Reader::i32)?)))?;
            Ok(caches.contains(&cache_id).then_some(nodes))
        })?;
        groups.into_iter().flatten().next().map(Self::from_lists).transpose()
    }

    fn from_lists(nodes: Vec<(NodeUuid, Vec<i32>)>) -> Result<Self, Error> {
        let mut listed: Vec<_> = nodes.iter().flat_map(|(node, list)| list.iter().map(|&p| (p, *node))).collect();
        listed.sort_unstable();
        if !listed.len().is_power_of_two() || listed.iter().zip(0..).any(|(&(partition, _), n)| partition != n) {
            return Err(Error::Protocol("a partition map does not list each partition once".into()));
        }
        Ok(Self { primaries: listed.into_iter().map(|(_, node)| node).collect() })
    }

    pub fn partition(&self, key: i64) -> usize {
        let hash = (key ^ (key >> 32)) as u32;
        (hash ^ (hash >> 16)) as usize & (self.primaries.len() - 1)
    }

    pub fn primary(&self, key: i64) -> NodeUuid {
        self.primaries[self.partition(key)]
    }

    /// How many partitions each node is the primary of.
    pub fn shares(&self) -> BTreeMap<NodeUuid, usize> {
        let mut shares = BTreeMap::new();
        for &node in &self.primaries {
            *shares.entry(node).or_default() += 1;
        }
        shares
    }
}
