//! The internal caches, which are made when a structure first needs one.

use firesteel_grid::{Cache, Error as GridError, Grid, IfExists};
use firesteel_metadata::{CacheConfig, CacheMode, ClusterState, LossPolicy, WriteSync, cache_id};

use crate::Error;

/// Ignite's, since the Java client computes cache ids from it.
const DEFAULT_GROUP: &str = "default-ds-group";
/// A group's name is part of a cache's, where escapes may double it.
const MAX_GROUP_BYTES: usize = 200;

/// Where a structure's copies go.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Placement {
    pub mode: CacheMode,
    pub backups: u32,
    /// Structures in different groups are different, whatever their names.
    pub group: Option<String>,
}

impl Placement {
    /// Partitioned, in the default group.
    pub const fn with_backups(backups: u32) -> Self {
        Self { mode: CacheMode::Partitioned, backups, group: None }
    }

    pub(crate) fn cache_config(&self, name: String) -> CacheConfig {
        CacheConfig {
            mode: self.mode,
            backups: self.backups,
            write_sync: WriteSync::FullSync,
            loss_policy: LossPolicy::ReadWriteSafe,
            internal: true,
            ..CacheConfig::named(name)
        }
    }
}

pub(crate) fn group_name(group: Option<&str>) -> Result<&str, Error> {
    let group = group.unwrap_or(DEFAULT_GROUP);
    Error::check_length("the group's name", group, MAX_GROUP_BYTES).map(|()| group)
}

/// An inactive cluster must not claim that a structure is missing just because no cache was asked.
pub(crate) fn require_active(grid: &Grid) -> Result<(), Error> {
    if grid.metadata().state == ClusterState::Inactive { Err(GridError::Inactive.into()) } else { Ok(()) }
}

/// The internal cache with this id. A miss is confirmed with the leader.
pub(crate) async fn find_by_id(grid: &Grid, id: i32) -> Result<Option<Cache>, Error> {
    match grid.find_cache(id).await {
        Ok(cache) if cache.config().internal => Ok(Some(cache)),
        Ok(_) | Err(GridError::NoSuchCache(_)) => require_active(grid).map(|()| None),
        Err(error) => Err(error.into()),
    }
}

pub(crate) async fn find(grid: &Grid, name: &str) -> Result<Option<Cache>, Error> {
    Ok(find_by_id(grid, cache_id(name)).await?.filter(|cache| cache.config().name == name))
}

/// A cache that exists keeps its configuration.
pub(crate) async fn find_or_create(grid: &Grid, config: CacheConfig) -> Result<Cache, Error> {
    let name = config.name.clone();
    grid.create_cache(config, IfExists::Keep).await?;
    let cache = grid.find_cache(cache_id(&name)).await?;
    if cache.config().internal && cache.config().name == name { Ok(cache) } else { Err(Error::CacheInTheWay(name)) }
}
