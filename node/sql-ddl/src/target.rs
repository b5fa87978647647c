//! The table that a statement is about.

use firesteel_grid::Grid;
use firesteel_metadata::{Alteration, CacheDescriptor, Metadata, QueryEntity};
use firesteel_sql_api::{Error, ErrorKind};

use crate::Failure;

#[derive(Clone, Copy)]
pub(crate) struct Target<'a> {
    pub cache: &'a CacheDescriptor,
    /// Its place among the cache's entities.
    position: usize,
}

impl<'a> Target<'a> {
    pub fn all(metadata: &'a Metadata, schema: &str) -> impl Iterator<Item = Self> {
        let is_in_schema = move |cache: &&CacheDescriptor| {
            !cache.config.query_entities.is_empty() && cache.config.schema_name() == schema
        };
        let caches = metadata.caches.values().map(|cache| &**cache).filter(is_in_schema);
        caches.flat_map(|cache| (0..cache.config.query_entities.len()).map(move |position| Self { cache, position }))
    }

    pub fn find(metadata: &'a Metadata, schema: &str, name: &str) -> Option<Self> {
        Self::all(metadata, schema).find(|target| target.name() == name)
    }

    pub fn entity(self) -> &'a QueryEntity {
        &self.cache.config.query_entities[self.position]
    }

    pub fn name(self) -> String {
        self.cache.config.table_name(self.entity())
    }

    /// Whether its cache is as CREATE TABLE leaves one, here or in the Ignite cluster that it was imported from.
    pub fn owns_cache(self) -> bool {
        let config = &self.cache.config;
        config.query_entities.len() == 1 && config.reported.sql_escape_all && config.sql_schema.is_some()
    }

    /// The change that puts another entity in its place.
    pub fn replaced_by(self, entity: QueryEntity) -> Alteration {
        let mut alteration = Alteration::of(self.cache, rand::random());
        alteration.entities[self.position] = entity;
        alteration
    }

    pub async fn replace(self, grid: &Grid, entity: QueryEntity) -> Result<(), Failure> {
        if entity != *self.entity() {
            grid.alter_cache(self.replaced_by(entity)).await?;
        }
        Ok(())
    }
}

pub(crate) fn no_such_column(name: &str) -> Error {
    ErrorKind::NoSuchColumn.says(format!("Column doesn't exist: {name}"))
}
