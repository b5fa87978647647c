//! From a key as a client sent it to the bytes that are stored and the partition that holds them.

use std::borrow::Cow;

use firesteel_binary::{affinity_hash, canonical_key, name_id, object_type_id};
use firesteel_metadata::{CacheConfig, PartitionId};
use tokio::time::Instant;

use crate::Error;
use crate::node::Node;

/// A cache's own affinity fields: pairs of type id and field id.
pub(crate) struct AffinityFields(Vec<(i32, i32)>);

pub(crate) enum Unlocated {
    Invalid(firesteel_binary::Error),
    /// The key's type may have an affinity field that this node has not heard of.
    UnknownType,
}

/// How far to trust that a type which this node does not know has not been registered.
#[derive(Clone, Copy)]
pub(crate) enum Knowledge {
    /// A registration is acknowledged once every unsuspected node has it, and a node with a majority's lease at this
    /// time is unsuspected.
    At(Instant),
    /// The leader has just been asked.
    Confirmed,
}

impl AffinityFields {
    pub fn new(config: &CacheConfig) -> Self {
        Self(config.key_configs.iter().map(|key| (name_id(&key.type_name), name_id(&key.affinity_field))).collect())
    }

    #[inline]
    pub fn locate<'k>(
        &self,
        node: &Node,
        key: &'k [u8],
        knowledge: Knowledge,
    ) -> Result<(Cow<'k, [u8]>, PartitionId), Unlocated> {
        let key = canonical_key(key).map_err(Unlocated::Invalid)?;
        let hash = match object_type_id(&key) {
            None => affinity_hash(&key, None, None).map_err(Unlocated::Invalid)?,
            Some(type_id) => self.hash_object(node, &key, type_id, knowledge)?,
        };
        Ok((key, PartitionId::of_hash(hash)))
    }

    fn hash_object(&self, node: &Node, key: &[u8], type_id: i32, knowledge: Knowledge) -> Result<i32, Unlocated> {
        let view = node.view.load();
        let ty = view.metadata.types.get(&type_id).map(|ty| &**ty);
        if ty.is_none() && matches!(knowledge, Knowledge::At(now) if !node.cluster.has_majority_lease(now)) {
            return Err(Unlocated::UnknownType);
        }
        let configured = self.0.iter().find(|(id, _)| *id == type_id).map(|(_, field)| *field);
        let field = configured.or_else(|| ty?.affinity_field.as_deref().map(name_id));
        affinity_hash(key, field, ty).map_err(Unlocated::Invalid)
    }

    /// As [`Self::locate`], asking the leader where that is needed.
    pub async fn locate_surely<'k>(&self, node: &Node, key: &'k [u8]) -> Result<(Cow<'k, [u8]>, PartitionId), Error> {
        let mut knowledge = Knowledge::At(Instant::now());
        loop {
            match self.locate(node, key, knowledge) {
                Ok(located) => return Ok(located),
                Err(Unlocated::Invalid(error)) => return Err(error.into()),
                Err(Unlocated::UnknownType) => Box::pin(node.cluster.catch_up()).await?,
            }
            knowledge = Knowledge::Confirmed;
        }
    }
}
