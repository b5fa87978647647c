//! Caches, types and the cluster's state: look-ups, and changes through the metadata group.
//!
//! Clients create something on one node and use it on another at once. So a change returns only when every unsuspected
//! node has it, and a miss is confirmed with the leader before it is reported.

use std::sync::Arc;

use firesteel_binary::BinaryType;
use firesteel_metadata::{CacheConfig, ClusterState, Command, IfExists, Rejection, cache_id};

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
        self.change(Command::CreateCache { config: Box::new(config), if_exists, token: rand::random() }).await
    }

    pub async fn destroy_cache(&self, id: i32) -> Result<(), Error> {
        self.change(Command::DestroyCache(self.find_cache(id).await?.open.descriptor.uid)).await
    }

    pub async fn register_type(&self, ty: BinaryType) -> Result<(), Error> {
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
        self.confirmed(|| self.metadata().class_name(platform, type_id).map(String::from)).await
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
