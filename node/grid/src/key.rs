//! From a key as a client sent it to the bytes that are stored and the partition that holds them.

use std::borrow::Cow;
use std::sync::Arc;

use arc_swap::ArcSwapOption;
use firesteel_binary::{BinaryType, affinity_hash, canonical_key, in_first_order, name_id, object_type_id};
use firesteel_metadata::{CacheConfig, Command, KeyConfig, PartitionId};
use firesteel_sql_rows::Check;
use tokio::time::Instant;

use crate::Error;
use crate::node::Node;

pub(crate) struct AffinityFields {
    /// The cache's own: pairs of type id and field id.
    configured: Vec<(i32, i32)>,
    tables: ArcSwapOption<Check>,
}

type Located<'k> = (Cow<'k, [u8]>, PartitionId);

impl AffinityFields {
    pub fn new(config: &CacheConfig) -> Self {
        let ids = |key: &KeyConfig| (name_id(&key.type_name), name_id(&key.affinity_field));
        Self { configured: config.key_configs.iter().map(ids).collect(), tables: ArcSwapOption::empty() }
    }

    /// Takes the tables that the cache has now.
    pub fn follow(&self, tables: Option<Arc<Check>>) {
        self.tables.store(tables);
    }

    /// None if the key's type may have an affinity field or a schema that this node has not heard of. A registration is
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
        match self.place(node, key) {
            Err(firesteel_binary::Error::UnknownSchema { .. }) => Ok(None),
            located => located.map(Some),
        }
    }

    /// By the types that this node knows.
    pub fn locate_as_known<'k>(&self, node: &Node, key: &'k [u8]) -> Result<Located<'k>, Error> {
        Ok(self.place(node, canonical_key(key)?)?)
    }

    /// Asks the leader where that is needed.
    pub async fn locate_surely<'k>(&self, node: &Node, key: &'k [u8]) -> Result<Located<'k>, Error> {
        if let Some(located) = self.locate_at(node, key, Instant::now())? {
            return Ok(located);
        }
        node.cluster.catch_up().await?;
        if let Some(ty) = self.unregistered(node, key) {
            Box::pin(node.cluster.propose_everywhere(Command::RegisterType(ty))).await?;
        }
        self.locate_as_known(node, key)
    }

    /// The schema that a table's key has, if its client has not registered that.
    fn unregistered(&self, node: &Node, key: &[u8]) -> Option<BinaryType> {
        let tables = self.tables.load_full().filter(|_| self.locate_as_known(node, key).is_err())?;
        tables.recognize(&canonical_key(key).ok()?, &node.view.load().metadata)
    }

    #[inline]
    fn place<'k>(&self, node: &Node, mut key: Cow<'k, [u8]>) -> Result<Located<'k>, firesteel_binary::Error> {
        let Some(type_id) = object_type_id(&key) else {
            let partition = PartitionId::of_hash(affinity_hash(&key, None, None)?);
            return Ok((key, partition));
        };
        let view = node.view.load();
        let ty = view.metadata.types.get(&type_id).map(|ty| &**ty);
        // Keys that differ only in the order of their columns are one key, as they are to SQL.
        if self.tables.load().as_ref().is_some_and(|tables| tables.orders_keys_of(type_id))
            && let Some(reordered) = in_first_order(&key, ty)?
        {
            key = reordered.into();
        }
        let configured = self.configured.iter().find(|(id, _)| *id == type_id).map(|(_, field)| *field);
        let field = configured.or_else(|| ty?.affinity_field.as_deref().map(name_id));
        let partition = PartitionId::of_hash(affinity_hash(&key, field, ty)?);
        Ok((key, partition))
    }
}
