//! A command's cache, keys and values: what the `values` module does, with the cluster's types.

use bytes::Bytes;
use firesteel_binary::{BinaryType, Encoded, name_id};
use firesteel_grid::{Cache, Error};
use firesteel_metadata::cache_id;

use super::{Call, unhurried, write_unhurried};
use crate::failure::{Failure, Fallible, excerpt};
use crate::reply::Reply;
use crate::values::{self, Role, Types, Unwritable};

/// What a request without `cacheName` means.
const DEFAULT_CACHE: &str = "default";
/// Java's number among the platforms that register class names.
const JAVA: u8 = 0;

/// What a key is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    Store,
    /// Such a key leaves no trace: a mistake in it must not fix the types of its fields for ever.
    Find,
}

impl Call<'_> {
    pub(super) async fn cache(&self) -> Fallible<Cache> {
        let name = self.params.setting("cacheName");
        let (grid, wanted) = (&self.port.grid, name.unwrap_or(DEFAULT_CACHE));
        match (grid.find_cache(cache_id(wanted)).await, name) {
            // Two names can have one id.
            (Ok(cache), _) if cache.config().name == wanted && !cache.config().internal => Ok(cache),
            (Ok(_) | Err(Error::NoSuchCache(_)), None) => Err(Failure::missing("cacheName")),
            (Ok(_) | Err(Error::NoSuchCache(_)), Some(name)) => {
                Err(Failure::new(format!("Failed to find cache for given cache name: {}", excerpt(name))))
            }
            (Err(error), _) => Err(error.into()),
        }
    }

    /// The parameter `key`. The reply will name its primary.
    pub(super) async fn single_key(&mut self, cache: &Cache, purpose: Purpose) -> Fallible<Bytes> {
        let key = self.key(cache, self.params.required("key")?, purpose).await?;
        let (partition, metadata) = (cache.partition_of(&key)?, self.port.grid.metadata());
        let descriptor = metadata.caches.get(&cache_id(&cache.config().name));
        let primary = descriptor.and_then(|cache| metadata.table_of(cache).assignment(partition).primary);
        self.reply.affinity_node = Some(primary.and_then(|node| Some(metadata.member(node)?.identity.uuid)));
        Ok(key)
    }

    pub(super) async fn key(&mut self, cache: &Cache, text: &str, purpose: Purpose) -> Fallible<Bytes> {
        self.encode(cache, text, Role::Key, purpose).await
    }

    pub(super) async fn value(&mut self, cache: &Cache, text: &str) -> Fallible<Bytes> {
        self.encode(cache, text, Role::Value, Purpose::Store).await
    }

    async fn encode(&mut self, cache: &Cache, text: &str, role: Role, purpose: Purpose) -> Fallible<Bytes> {
        let config = cache.config();
        let type_name = match role {
            Role::Key => self.params.setting("keyType").or(config.key_type.as_deref()),
            Role::Value => self.params.setting("valueType").or(config.value_type.as_deref()),
        };
        let type_name = type_name.unwrap_or("string");
        let first = self.convert(cache, text, type_name, role)?;
        // Without its type, the grid cannot find a key's affinity field.
        let places_keys = |ty: &BinaryType| {
            ty.affinity_field.is_some() || config.key_configs.iter().any(|key| name_id(&key.type_name) == ty.id)
        };
        if first.types.is_empty() || purpose == Purpose::Find && !first.types.iter().any(places_keys) {
            return Ok(first.bytes.into());
        }
        self.reply.hold.shrink(first.bytes.len());
        drop(first.bytes);
        Box::pin(self.register(first.types)).await?;
        // Another request may have registered the same fields in another order just now, and the first order stands.
        let second = self.convert(cache, text, type_name, role)?;
        Box::pin(self.register(second.types)).await?;
        Ok(second.bytes.into())
    }

    fn convert(&mut self, cache: &Cache, text: &str, type_name: &str, role: Role) -> Fallible<Encoded> {
        let metadata = self.port.grid.metadata();
        // A handle may have the entities of before an ALTER TABLE.
        let current = metadata.caches.get(&cache_id(&cache.config().name)).map_or(cache.config(), |now| &now.config);
        let known = (&*metadata.types, &*current.query_entities);
        unhurried(text.len(), || values::encode(text, type_name, role, known, &mut self.reply.hold))
    }

    async fn register(&self, types: Vec<BinaryType>) -> Fallible {
        let grid = &self.port.grid;
        for ty in types {
            let (id, name) = (ty.id, ty.name.clone());
            grid.register_type(ty).await?;
            // By this Java turns an object into its class.
            if grid.metadata().class_name(JAVA, id).is_none() {
                grid.register_class_name(JAVA, id, name).await?;
            }
        }
        Ok(())
    }

    pub(super) async fn write_value(&mut self, value: &[u8]) -> Fallible {
        self.write(value, values::write_value).await
    }

    pub(super) async fn write(
        &mut self,
        bytes: &[u8],
        write: fn(&mut Reply, &[u8], &Types) -> Result<(), Unwritable>,
    ) -> Fallible {
        let grid = &self.port.grid;
        let mut attempt =
            || write_unhurried(&mut self.reply, bytes.len(), |reply| write(reply, bytes, &grid.metadata().types));
        match attempt() {
            Err(Unwritable::UnknownSchema(_)) => {
                Box::pin(grid.cluster().catch_up()).await.map_err(Error::from)?;
                Ok(attempt()?)
            }
            written => Ok(written?),
        }
    }
}
