//! One version of the metadata, joined to the tables and caches that this node keeps for it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use firesteel_metadata::{CacheDescriptor, ClusterState, Metadata, TableId};
use firesteel_sql_rows::Check;
use firesteel_storage::Keyspace;
use foldhash::HashMap;

use crate::Error;
use crate::key::AffinityFields;
use crate::keyspaces::keyspace_of;
use crate::node::Node;
use crate::table::{LocalTable, SharedTable};
use crate::typed::Types;

#[derive(Default)]
pub(crate) struct View {
    pub metadata: Arc<Metadata>,
    pub tables: BTreeMap<TableId, SharedTable>,
    pub caches: Arc<HashMap<i32, Arc<OpenCache>>>,
}

/// What requests need of a cache, in one place so that they need not consult the view.
pub(crate) struct OpenCache {
    pub descriptor: Arc<CacheDescriptor>,
    pub keyspace: Keyspace,
    pub table: SharedTable,
    pub affinity: AffinityFields,
    pub types: Types,
    destroyed: AtomicBool,
}

impl OpenCache {
    fn follow(&self, descriptor: &CacheDescriptor) {
        let tables = Check::of(descriptor).map(Arc::new);
        self.affinity.follow(tables.clone());
        self.types.follow(tables);
    }

    /// Whether the cache and the cluster are in a state for such a request.
    #[inline]
    pub fn check(&self, node: &Node, is_write: bool) -> Result<(), Error> {
        if self.destroyed.load(Ordering::Acquire) {
            return Err(Error::NoSuchCache(self.descriptor.uid.id));
        }
        match node.state.load() {
            ClusterState::Inactive => Err(Error::Inactive),
            _ if !is_write => Ok(()),
            ClusterState::ReadOnly => Err(Error::ReadOnly),
            _ if self.descriptor.config.loss_policy.stops_all_writes()
                && self.table.has_lost.load(Ordering::Relaxed) =>
            {
                Err(Error::ReadOnlyAfterLoss)
            }
            ClusterState::Active => Ok(()),
        }
    }
}

impl View {
    /// The view of newer metadata. Every partition has its new assignment when this returns.
    pub fn advance(&self, node: &Node, metadata: &Arc<Metadata>) -> Self {
        let mut tables = BTreeMap::new();
        for (&id, table) in &metadata.tables {
            let local = self.tables.get(&id).cloned().unwrap_or_else(|| Arc::new(LocalTable::new(node, id, table)));
            let old = self.metadata.tables.get(&id);
            if old.is_none_or(|old| !Arc::ptr_eq(old, table)) {
                local.configure(node, old.map(Arc::as_ref), table);
            }
            tables.insert(id, local);
        }
        let same_caches = Arc::ptr_eq(&self.metadata.caches, &metadata.caches);
        let caches =
            if same_caches { self.caches.clone() } else { Arc::new(self.open_caches(node, metadata, &tables)) };
        self.tables.values().filter(|table| !tables.contains_key(&table.id)).for_each(|table| table.retire(node));
        Self { metadata: metadata.clone(), tables, caches }
    }

    fn open_caches(
        &self,
        node: &Node,
        metadata: &Metadata,
        tables: &BTreeMap<TableId, SharedTable>,
    ) -> HashMap<i32, Arc<OpenCache>> {
        let lives = |cache: &OpenCache| metadata.has_cache(cache.descriptor.uid);
        self.caches
            .values()
            .filter(|cache| !lives(cache))
            .for_each(|cache| cache.destroyed.store(true, Ordering::Release));
        if node.keyspaces.update(metadata) {
            node.holds_destroyed.store(true, Ordering::Release);
        }
        let open = |descriptor: &Arc<CacheDescriptor>| {
            let cache = Arc::new(OpenCache {
                descriptor: descriptor.clone(),
                keyspace: keyspace_of(descriptor),
                table: tables[&descriptor.table].clone(),
                affinity: AffinityFields::new(&descriptor.config),
                types: Types::of(&descriptor.config),
                destroyed: AtomicBool::new(false),
            });
            cache.follow(descriptor);
            cache
        };
        // Handles outlive an alteration, so it is made to the cache that they hold.
        let kept = |descriptor: &Arc<CacheDescriptor>| {
            let cache = self.caches.get(&descriptor.uid.id).filter(|cache| lives(cache))?;
            if self.metadata.cache(descriptor.uid).is_none_or(|old| old.altered != descriptor.altered) {
                cache.follow(descriptor);
            }
            Some(cache.clone())
        };
        metadata.caches.iter().map(|(id, it)| (*id, kept(it).unwrap_or_else(|| open(it)))).collect()
    }
}
