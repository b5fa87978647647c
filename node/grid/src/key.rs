//! From a key as a client sent it to the bytes that are stored and the partition that holds them.

use std::borrow::Cow;

use firesteel_binary::{affinity_hash, canonical_key, name_id, object_type_id};
use firesteel_metadata::{CacheConfig, PartitionId};
use tokio::time::Instant;

use crate::Error;
use crate::node::Node;

/// A cache's own affinity fields: pairs of type id and field id.
pub(crate) struct AffinityFields(Vec<(i32, i32)>);

type Located<'k> = (Cow<'k, [u8]>, PartitionId);

impl AffinityFields {
    pub fn new(config: &CacheConfig) -> Self {
        Self(config.key_configs.iter().map(|key| (name_id(&key.type_name), name_id(&key.affinity_field))).collect())
    }

    /// None if the key's type may have an affinity field that this node has not heard of. A registration is
    /// acknowledged once every unsuspected node has it, and a node with a majority's lease at `now` is unsuspected.
    #[inline]
    pub fn locate_at<'k>(
        &self,
        node: &Node,
        key: &'k [u8],
        now: Instant,
    ) -> Result<Option<Located<'k>>, firesteel_binary::Error> {
        let key = canonical_key(key)?;
        let is_unknown = |type_id| !node.view.load().metadata.types.contains_key(&type_id);
        if object_type_id(&key).is_some_and(|type_id| !node.cluster.has_majority_lease(now) && is_unknown(type_id)) {
            return Ok(None);
        }
        let partition = self.partition_of(node, &key)?;
        Ok(Some((key, partition)))
    }

    /// By the types that this node knows.
    pub fn locate_as_known<'k>(&self, node: &Node, key: &'k [u8]) -> Result<Located<'k>, Error> {
        let key = canonical_key(key)?;
        let partition = self.partition_of(node, &key)?;
        Ok((key, partition))
    }

    /// Asks the leader where that is needed.
    pub async fn locate_surely<'k>(&self, node: &Node, key: &'k [u8]) -> Result<Located<'k>, Error> {
        if let Some(located) = self.locate_at(node, key, Instant::now())? {
            return Ok(located);
        }
        node.cluster.catch_up().await?;
        self.locate_as_known(node, key)
    }

    #[inline]
    fn partition_of(&self, node: &Node, key: &[u8]) -> Result<PartitionId, firesteel_binary::Error> {
        let Some(type_id) = object_type_id(key) else {
            return Ok(PartitionId::of_hash(affinity_hash(key, None, None)?));
        };
        let view = node.view.load();
        let ty = view.metadata.types.get(&type_id).map(|ty| &**ty);
        let configured = self.0.iter().find(|(id, _)| *id == type_id).map(|(_, field)| *field);
        let field = configured.or_else(|| ty?.affinity_field.as_deref().map(name_id));
        Ok(PartitionId::of_hash(affinity_hash(key, field, ty)?))
    }
}
