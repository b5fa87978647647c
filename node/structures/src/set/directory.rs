//! Finding and creating sets. The names of their caches are the only register, so there is no second one to fall out of
//! step with the caches.

use firesteel_grid::{Cache, Error as GridError, Grid};
use firesteel_metadata::{Atomicity, CacheConfig, CacheMode, Metadata, cache_id};

use super::{Set, SetConfig, colocated};
use crate::Error;
use crate::backing::{self, group_name};

/// With the group's name it has to fit a cache's.
const MAX_SET_NAME_BYTES: usize = 512;
/// Cache ids are a weak hash, under which "Aa" and "BB" are equal. A name whose id is taken gets the next salt.
const MAX_SALTS: u32 = 16;

/// The parts of `firesteel-sys-set.KIND.SALT@GROUP`, which ends in `#SET` if the cache is that set's own.
#[derive(Clone, Copy)]
struct CacheName<'a> {
    /// Atomicity, mode and backups.
    kind: &'a str,
    group: &'a str,
    set: Option<&'a str>,
}

impl<'a> CacheName<'a> {
    const PREFIX: &'static str = "firesteel-sys-set.";

    fn of(config: &'a CacheConfig) -> Option<Self> {
        let (head, tail) = config.name.strip_prefix(Self::PREFIX).filter(|_| config.internal)?.split_once('@')?;
        let (group, set) = tail.split_once('#').map_or((tail, None), |(group, set)| (group, Some(set)));
        Some(Self { kind: head.rsplit_once('.')?.0, group, set })
    }

    fn salted(self, salt: u32) -> String {
        let set = self.set.map(|set| format!("#{set}")).unwrap_or_default();
        format!("{}{}.{salt}@{}{set}", Self::PREFIX, self.kind, self.group)
    }

    fn may_hold(self, set: &str) -> bool {
        self.set.is_none_or(|own| own == set)
    }
}

fn kind_of(config: &SetConfig) -> String {
    let atomicity = match config.atomicity {
        Atomicity::Atomic => "atomic",
        Atomicity::Transactional => "transactional",
    };
    let mode = match config.placement.mode {
        CacheMode::Partitioned => "partitioned",
        CacheMode::Replicated => "replicated",
    };
    format!("{atomicity}.{mode}.{}", config.placement.backups)
}

/// As it stands in a cache's name, where `#` ends it.
fn escaped_group(group: Option<&str>) -> Result<String, Error> {
    Ok(group_name(group)?.replace('%', "%%").replace('#', "%+"))
}

impl Set {
    /// The set that a client has opened before.
    pub async fn open(grid: &Grid, name: &str, cache_id: i32) -> Result<Option<Self>, Error> {
        backing::require_active(grid)?;
        match backing::find_by_id(grid, cache_id).await? {
            Some(cache) => Self::in_cache(grid, name, cache).await,
            None => Ok(None),
        }
    }

    /// The set of this name in the default group; of several, the one with the oldest cache.
    pub async fn find(grid: &Grid, name: &str) -> Result<Option<Self>, Error> {
        let group = escaped_group(None)?;
        if let Some(set) = Self::namesakes(grid, name, &group).await?.into_iter().next() {
            return Ok(Some(set));
        }
        grid.cluster().catch_up().await.map_err(GridError::from)?;
        Ok(Self::namesakes(grid, name, &group).await?.into_iter().next())
    }

    pub async fn find_or_create(grid: &Grid, name: &str, config: &SetConfig) -> Result<Self, Error> {
        Error::check_length("the set's name", name, MAX_SET_NAME_BYTES)?;
        let (kind, group) = (kind_of(config), escaped_group(config.placement.group.as_deref())?);
        for set in Self::namesakes(grid, name, &group).await? {
            if set.is_colocated() != config.colocated {
                return Err(Error::OtherColocation { name: name.into(), colocated: set.is_colocated() });
            }
            if CacheName::of(set.cache.config()).is_some_and(|found| found.kind == kind) {
                return Ok(set);
            }
        }
        let wanted = CacheName { kind: &kind, group: &group, set: (!config.colocated).then_some(name) };
        let cache = loop {
            let cache_name = choose_name(&grid.metadata(), wanted)?;
            let cache_config = config.placement.cache_config(cache_name.clone());
            let created = match config.colocated {
                true => colocated::create_cache(grid, cache_config).await,
                false => backing::find_or_create(grid, cache_config).await,
            };
            match created {
                // Another client has closed it already.
                Err(Error::Grid(GridError::NoSuchCache(_))) => {}
                Err(error @ Error::Grid(GridError::InvalidCache(_))) => {
                    // Another cache may just have taken the id.
                    grid.cluster().catch_up().await.map_err(GridError::from)?;
                    if choose_name(&grid.metadata(), wanted)? == cache_name {
                        return Err(error);
                    }
                }
                created => break created?,
            }
        };
        let incarnation = if config.colocated { Some(colocated::find_or_create(&cache, name).await?) } else { None };
        Ok(Self { grid: grid.clone(), name: name.into(), cache, incarnation })
    }

    /// The sets of this name in the group, as far as this node knows their caches.
    async fn namesakes(grid: &Grid, name: &str, group: &str) -> Result<Vec<Self>, Error> {
        backing::require_active(grid)?;
        let may_hold = |config| CacheName::of(config).is_some_and(|found| found.group == group && found.may_hold(name));
        let metadata = grid.metadata();
        let mut caches: Vec<_> = metadata.caches.values().filter(|it| may_hold(&it.config)).map(|it| it.uid).collect();
        caches.sort_by_key(|uid| uid.created);
        let mut sets = Vec::new();
        for uid in caches {
            if let Some(cache) = grid.cache(uid.id) {
                sets.extend(Self::in_cache(grid, name, cache).await?);
            }
        }
        Ok(sets)
    }

    async fn in_cache(grid: &Grid, name: &str, cache: Cache) -> Result<Option<Self>, Error> {
        let incarnation = match CacheName::of(cache.config()).filter(|found| found.may_hold(name)) {
            None => return Ok(None),
            Some(CacheName { set: Some(_), .. }) => None,
            Some(CacheName { set: None, .. }) => match colocated::find(&cache, name).await? {
                None => return Ok(None),
                found => found,
            },
        };
        Ok(Some(Self { grid: grid.clone(), name: name.into(), cache, incarnation }))
    }
}

/// The name that such a cache has, or else the first whose id is free.
fn choose_name(metadata: &Metadata, wanted: CacheName) -> Result<String, Error> {
    let names = || (0..MAX_SALTS).map(|salt| wanted.salted(salt));
    let holder = |name: &String| metadata.caches.get(&cache_id(name)).map(|cache| &cache.config);
    let existing = names().find(|name| holder(name).is_some_and(|it| it.internal && it.name == *name));
    existing.or_else(|| names().find(|name| holder(name).is_none())).ok_or_else(|| {
        Error::Invalid(format!("the names of {MAX_SALTS} other sets have the same Java hash code; choose another name"))
    })
}
