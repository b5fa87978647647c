//! Caches, types and the cluster's state: look-ups, and changes through the metadata group.
//!
//! Clients create something on one node and use it on another at once. So a change returns only when every unsuspected
//! node has it, and a miss is confirmed with the leader before it is reported.

use std::sync::Arc;

use firesteel_binary::{BinaryType, name_id};
use firesteel_metadata::{
    Alteration, CacheConfig, CacheUid, ClusterState, Command, IfExists, Metadata, Rejection, cache_id,
};

use crate::{Cache, Error, Grid};

impl Grid {
    /// The cache, if this node knows it.
    pub fn cache(&self, id: i32) -> Option<Cache> {
        let open = self.node.view.load().caches.get(&id)?.clone();
        Some(Cache { node: self.node.clone(), open })
    }

    pub async fn find_cache(&self, id: i32) -> Result<Cache, Error> {
        self.confirmed(|| self.cache(id)).await?.ok_or(Error::NoSuchCache(id))
    }

    pub async fn create_cache(&self, config: CacheConfig, if_exists: IfExists) -> Result<(), Error> {
        let metadata = self.metadata();
        if metadata.state == ClusterState::Inactive && if_exists != IfExists::Declare {
            return Err(Error::Inactive);
        }
        let exists = metadata.caches.get(&cache_id(&config.name)).is_some_and(|cache| cache.config.name == config.name);
        if exists && if_exists != IfExists::Fail {
            return Ok(());
        }
        self.change(Command::CreateCache {
            config: Box::new(config),
            if_exists,
            token: rand::random(),
            checks_tables: true,
        })
        .await
    }

    pub async fn destroy_cache(&self, id: i32) -> Result<(), Error> {
        self.destroy_exactly(self.find_cache(id).await?.open.descriptor.uid).await
    }

    /// Does nothing if that cache is gone, even if another has its name.
    pub async fn destroy_exactly(&self, cache: CacheUid) -> Result<(), Error> {
        self.change(Command::DestroyCache(cache)).await
    }

    /// Changes a cache's tables. Fails with [`Rejection::Outdated`] if somebody else was first.
    pub async fn alter_cache(&self, alteration: Alteration) -> Result<(), Error> {
        self.change(Command::AlterCache(Box::new(alteration))).await
    }

    pub async fn register_type(&self, mut ty: BinaryType) -> Result<(), Error> {
        ty.affinity_field.take_if(|field| is_placed_by_table(&self.metadata(), ty.id, field));
        // Types only grow, so one that adds nothing here adds nothing anywhere.
        match self.metadata().types.get(&ty.id).map(|known| known.merge(&ty)) {
            Some(Ok(None)) => Ok(()),
            Some(Err(error)) => Err(Error::Rejected(Rejection::InvalidType(error.to_string()))),
            Some(Ok(Some(_))) | None => self.change(Command::RegisterType(ty)).await,
        }
    }

    pub async fn find_type(&self, id: i32) -> Result<Option<Arc<BinaryType>>, Error> {
        self.confirmed(|| self.metadata().types.get(&id).cloned()).await
    }

    pub async fn register_class_name(&self, platform: u8, type_id: i32, name: String) -> Result<(), Error> {
        if self.metadata().class_name(platform, type_id) == Some(&name) {
            return Ok(());
        }
        self.change(Command::RegisterClassName { platform, type_id, name }).await
    }

    pub async fn find_class_name(&self, platform: u8, type_id: i32) -> Result<Option<String>, Error> {
        let registered = self.confirmed(|| self.metadata().class_name(platform, type_id).map(String::from)).await?;
        Ok(registered.or_else(|| firesteel_sql_rows::written_class_name(&self.metadata(), type_id).map(String::from)))
    }

    /// Entries stay through every state.
    pub async fn set_state(&self, state: ClusterState) -> Result<(), Error> {
        self.change(Command::SetState(state)).await
    }

    async fn change(&self, command: Command) -> Result<(), Error> {
        self.node.cluster.propose_everywhere(command).await?;
        Ok(())
    }

    async fn confirmed<T>(&self, look: impl Fn() -> Option<T>) -> Result<Option<T>, Error> {
        if let Some(found) = look() {
            return Ok(Some(found));
        }
        self.node.cluster.catch_up().await?;
        Ok(look())
    }
}

/// Whether a key type was registered without its affinity field, by which a table's cache places it all the same. SQL
/// does that, since it cannot know whether the clients' class names the field; so a class that does is not refused.
fn is_placed_by_table(metadata: &Metadata, type_id: i32, field: &str) -> bool {
    let configs = metadata.caches.values().map(|cache| &cache.config).filter(|it| !it.query_entities.is_empty());
    let mut keys = configs.flat_map(|config| &config.key_configs);
    metadata.types.get(&type_id).is_some_and(|known| known.affinity_field.is_none())
        && keys.any(|key| name_id(&key.type_name) == type_id && name_id(&key.affinity_field) == name_id(field))
}
