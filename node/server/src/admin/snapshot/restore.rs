//! The node's side of a restore: making the caches, and storing their entries.
//!
//! Every change of the metadata is first tried on a copy of it, so a restore that would be refused half way is refused
//! before it has destroyed anything.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use axum::Json;
use axum::body::Bytes;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use axum::http::StatusCode;
use firesteel_admin::snapshot::{CacheDefinition, ClassName, PrepareRequest, Prepared, Record, Target, Written};
use firesteel_binary::{BinaryType, Reader};
use firesteel_grid::{Action, Backing, Condition, Copies, Error, Grid, IfExists, KeyOp, Want};
use firesteel_metadata::{CacheConfig, CacheUid, ClusterState, Command, ExpiryPolicy, Lifetime, Metadata, cache_id};
use futures::{StreamExt, TryStreamExt, stream};
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep};
use tracing::{info, warn};

use super::body::LargeBody;
use crate::admin::Node;
use crate::admin::refusal::Refusal;

/// Types and class names that are being registered at once. The metadata group commits them together.
const REGISTRATIONS_AT_ONCE: usize = 16;
/// The entries of a batch that are under way at once, each of which costs a few hundred bytes beside its own.
const ENTRIES_AT_ONCE: usize = 2048;
/// The memory of a cache that has just been replaced returns in the background, so a full region is given this long.
const MEMORY_PATIENCE: Duration = Duration::from_secs(5);
const MEMORY_PAUSE: Duration = Duration::from_millis(200);

/// Two restores that destroyed and created the same caches at once would both fail half way.
static PREPARING: Mutex<()> = Mutex::const_new(());

pub async fn prepare(State(node): State<Arc<Node>>, body: LargeBody) -> Result<Json<Prepared>, Refusal> {
    node.joined()?;
    // On a task of its own, so that a caller who hangs up does not leave a cache destroyed and not created.
    let prepared = tokio::spawn(async move {
        let request: PrepareRequest = parse("body", &body.bytes)?;
        let _turn = PREPARING.lock().await;
        let plan = Plan::make(&node, &request).await?;
        if request.check_only {
            return Ok(Prepared { targets: Vec::new(), warnings: plan.warnings });
        }
        // Callers take a refusal to mean that nothing has changed.
        plan.carry_out(&node.grid).await.map_err(Refusal::unavailable)
    });
    prepared.await.map_err(Refusal::unavailable)?.map(Json)
}

#[derive(Default)]
struct Plan {
    types: Vec<BinaryType>,
    class_names: Vec<ClassName>,
    caches: Vec<Step>,
    warnings: Vec<String>,
}

enum Step {
    /// It exists and is empty, as when a node's file declares it.
    Keep(CacheUid),
    Create {
        config: Box<CacheConfig>,
        replaces: Option<CacheUid>,
    },
}

impl Plan {
    async fn make(node: &Node, request: &PrepareRequest) -> Result<Self, Refusal> {
        let grid = &node.grid;
        grid.cluster().catch_up().await?;
        let mut then = (*grid.metadata()).clone();
        match then.state {
            ClusterState::Active => {}
            ClusterState::ReadOnly => return Err(Error::ReadOnly.into()),
            ClusterState::Inactive => return Err(Error::Inactive.into()),
        }
        let (catalog, mut plan) = (&request.catalog, Self::default());
        let conflict = |why| Refusal::rejected(format!("the incoming types conflict with the cluster's: {why}"));
        for ty in &catalog.types {
            let ty: BinaryType = parse("binary type", ty.get().as_bytes())?;
            then.apply(&Command::RegisterType(ty.clone())).map_err(conflict)?;
            plan.types.push(ty);
            tokio::task::coop::consume_budget().await;
        }
        for class @ &ClassName { platform, type_id, ref name } in &catalog.class_names {
            then.apply(&Command::RegisterClassName { platform, type_id, name: name.clone() }).map_err(conflict)?;
            plan.class_names.push(class.clone());
        }
        let mut names = BTreeSet::new();
        for (index, cache) in catalog.caches.iter().enumerate() {
            if !names.insert(&cache.name) {
                return Err(Refusal::new(
                    StatusCode::BAD_REQUEST,
                    format!("the cache {:?} is there twice", cache.name),
                ));
            }
            plan.add_cache(grid, &mut then, request, cache).await?;
            check_largest(node, &then, &cache.name, request.largest_records.get(index).copied().unwrap_or(0))?;
            tokio::task::coop::consume_budget().await;
        }
        Ok(plan)
    }

    /// `then` is the metadata as the steps so far would leave it.
    async fn add_cache(
        &mut self,
        grid: &Grid,
        then: &mut Metadata,
        request: &PrepareRequest,
        cache @ CacheDefinition { name, .. }: &CacheDefinition,
    ) -> Result<(), Refusal> {
        let mut config: CacheConfig = parse("configuration of a cache", cache.config.get().as_bytes())?;
        config.name.clone_from(name);
        config.data_region = request.data_region.clone().or(config.data_region);
        let id = cache_id(name);
        let step = match then.caches.get(&id).filter(|existing| existing.config.name == *name) {
            Some(existing) if !request.replace => {
                require_empty(grid, name).await?;
                if existing.config != config {
                    self.warnings.push(format!(
                        "the cache {name:?} existed, empty, and keeps its configuration, which is not the original's"
                    ));
                }
                Step::Keep(existing.uid)
            }
            existing => {
                let replaces = existing.map(|existing| existing.uid);
                if let Some(uid) = replaces {
                    then.apply(&Command::DestroyCache(uid)).map_err(Refusal::rejected)?;
                }
                try_creating(then, &config)?;
                Step::Create { config: Box::new(config), replaces }
            }
        };
        self.caches.push(step);

        let table = then.table_of(&then.caches[&id]);
        if cache.persistent && !table.shape.persistent {
            self.warnings.push(format!("the cache {name:?} was persistent, and is memory-only here"));
        }
        if evicting_region(grid, then, name).is_some() {
            self.warnings.push(format!("the cache {name:?} is in a data region that evicts what does not fit"));
        }
        Ok(())
    }

    async fn carry_out(self, grid: &Grid) -> Result<Prepared, Error> {
        info!(caches = self.caches.len(), types = self.types.len(), "preparing for a restore or an import");
        // Before any entry, since a key's type can decide its partition.
        let types: Vec<_> = self.types.into_iter().map(|ty| grid.register_type(ty)).collect();
        stream::iter(types).buffer_unordered(REGISTRATIONS_AT_ONCE).try_collect::<()>().await?;
        let register = |class: ClassName| grid.register_class_name(class.platform, class.type_id, class.name);
        let classes: Vec<_> = self.class_names.into_iter().map(register).collect();
        stream::iter(classes).buffer_unordered(REGISTRATIONS_AT_ONCE).try_collect::<()>().await?;

        let mut targets = Vec::new();
        for step in self.caches {
            let uid = match step {
                Step::Keep(uid) => uid,
                Step::Create { config, replaces } => {
                    let id = cache_id(&config.name);
                    if let Some(uid) = replaces {
                        warn!(cache = ?config.name, "destroying a cache to replace it by a restore or an import");
                        grid.cluster().propose_everywhere(Command::DestroyCache(uid)).await?;
                    }
                    let token = RandomState::new().hash_one(&config.name);
                    grid.cluster().propose_everywhere(creation(*config, token)).await?;
                    grid.metadata().caches.get(&id).ok_or(Error::NoSuchCache(id))?.uid
                }
            };
            targets.push(Target { cache: uid.id, created: uid.created });
        }
        Ok(Prepared { targets, warnings: self.warnings })
    }
}

/// The size, on this node, of the cache's region if that evicts.
fn evicting_region(grid: &Grid, then: &Metadata, cache: &str) -> Option<u64> {
    let table = then.table_of(&then.caches[&cache_id(cache)]);
    let region = grid.regions().iter().find(|region| *region.name() == *table.region)?;
    matches!(region.backing(), Backing::Evict).then(|| region.limit())
}

/// Refuses an entry that no try would ever get stored.
fn check_largest(node: &Node, then: &Metadata, cache: &str, bytes: u64) -> Result<(), Refusal> {
    let reason = match LargeBody::limit(node) {
        limit if bytes > limit => format!("this node's memory allows {limit} at once: raise --memory"),
        _ if evicting_region(&node.grid, then, cache).is_some_and(|size| bytes > size / 2) => {
            "that is over half of its data region, which evicts".into()
        }
        _ => return Ok(()),
    };
    Err(Refusal::rejected(format!("the cache {cache:?} has an entry of {bytes} bytes, and {reason}")))
}

async fn require_empty(grid: &Grid, name: &str) -> Result<(), Refusal> {
    let state = match grid.find_cache(cache_id(name)).await?.size(Copies::Primary).await {
        Ok(0) => return Ok(()),
        Ok(1) => "holds 1 entry".into(),
        Ok(entries) => format!("holds {entries} entries"),
        Err(Error::Lost { .. }) => "has lost partitions".into(),
        Err(error) => return Err(refusal(error)),
    };
    Err(Refusal::rejected(format!(
        "the cache {name:?} exists and {state}: pass --replace to destroy it, or pick other caches with --cache"
    )))
}

/// A snapshot from before there was SQL may hold query entities that no new cache could have.
fn creation(config: CacheConfig, token: u64) -> Command {
    let checks_tables = config.validate().is_ok();
    Command::CreateCache { config: Box::new(config), if_exists: IfExists::Fail, token, checks_tables }
}

fn try_creating(then: &mut Metadata, config: &CacheConfig) -> Result<(), Refusal> {
    let mut create = |config| then.apply(&creation(config, 0));
    let Err(rejection) = create(config.clone()) else { return Ok(()) };
    let advice = match create(CacheConfig { data_region: None, ..config.clone() }) {
        Ok(_) => ". Add that region to `dataRegions` on every node, or pass --data-region with one that they all have",
        Err(_) => "",
    };
    Err(Refusal::rejected(format!("the cache {:?} cannot be created: {rejection}{advice}", config.name)))
}

pub async fn entries(
    State(node): State<Arc<Node>>,
    target: Result<Query<Target>, QueryRejection>,
    body: LargeBody,
) -> Result<Json<Written>, Refusal> {
    store(&node, target, body, Lifespan::Recorded).await
}

/// How long a stored entry lives.
#[derive(Clone, Copy)]
pub enum Lifespan {
    /// Until its record's deadline, whatever its cache's policy.
    Recorded,
    ByPolicy,
}

pub fn is_current(grid: &Grid, target: Target) -> bool {
    grid.metadata().caches.get(&target.cache).is_some_and(|cache| cache.uid.created == target.created)
}

pub async fn store(
    node: &Node,
    target: Result<Query<Target>, QueryRejection>,
    body: LargeBody,
    lifespan: Lifespan,
) -> Result<Json<Written>, Refusal> {
    node.joined()?;
    let Query(target) = target.map_err(|rejection| Refusal::new(StatusCode::BAD_REQUEST, rejection.body_text()))?;
    // The handle is found first: if the cache is the right one after that, the handle is of no later one.
    let cache = node.grid.find_cache(target.cache).await.map_err(refusal)?;
    if !is_current(&node.grid, target) {
        return Err(Refusal::rejected(format!("the cache {:?} was replaced meanwhile", cache.config().name)));
    }
    let (mut rest, mut written) = (Record::decode_all(&body.bytes), Written::default());
    loop {
        let records: Vec<_> = rest.by_ref().take(ENTRIES_AT_ONCE).collect::<Result<_, _>>().map_err(bad("batch"))?;
        if records.is_empty() {
            return Ok(Json(written));
        }
        // Clients are sent values as they are stored, and one that is not whole would derail their parsers.
        let whole = |value| {
            let mut reader = Reader::new(value);
            reader.value().and_then(|_| reader.finish())
        };
        let mut parts = records.iter().flat_map(|record| [record.key, record.value]);
        parts.try_for_each(whole).map_err(bad("key or value of an entry"))?;
        let started = Instant::now();
        let stored = loop {
            let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64;
            let puts = records.iter().filter_map(|record| put(&body.bytes, record, lifespan, now)).collect();
            match cache.execute_each(puts).await {
                Ok(outcomes) => break outcomes.len(),
                Err(Error::OutOfMemory { .. }) if started.elapsed() < MEMORY_PATIENCE => sleep(MEMORY_PAUSE).await,
                Err(error) => return Err(refusal(error)),
            }
        };
        written.entries += stored as u64;
        written.expired += (records.len() - stored) as u64;
    }
}

/// None if the entry has no life left.
fn put(body: &Bytes, record: &Record, lifespan: Lifespan, now: u64) -> Option<KeyOp<Bytes>> {
    let life = match (lifespan, record.deadline) {
        (Lifespan::ByPolicy, _) => None,
        (Lifespan::Recorded, None) => Some(Lifetime::Eternal),
        (Lifespan::Recorded, Some(deadline)) => {
            Some(Lifetime::Millis(deadline.checked_sub(now).filter(|&left| left > 0)?))
        }
    };
    let value = Some(body.slice_ref(record.value));
    Some(KeyOp {
        key: body.slice_ref(record.key),
        action: Action::Write { when: Condition::Always, value, want: Want::Applied },
        expiry: life.map(|life| ExpiryPolicy { create: life, update: life, access: Lifetime::Unchanged }),
    })
}

/// These requests are safe to repeat, so even a write in doubt is a reason to try again.
pub fn refusal(error: Error) -> Refusal {
    if matches!(error, Error::Unavailable { .. }) { Refusal::unavailable(error) } else { error.into() }
}

fn parse<T: serde::de::DeserializeOwned>(what: &str, json: &[u8]) -> Result<T, Refusal> {
    serde_json::from_slice(json).map_err(bad(what))
}

fn bad<E: std::fmt::Display>(what: &str) -> impl Fn(E) -> Refusal {
    move |error| Refusal::new(StatusCode::BAD_REQUEST, format!("the {what} is not valid: {error}"))
}
