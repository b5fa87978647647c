//! What comes before the first entry: choosing the caches, and making them or taking them up again.
//!
//! Nothing here waits out a failure of the source. A wrong address or password should be said at once.

use std::collections::BTreeSet;

use firesteel_admin::snapshot::{CacheDefinition, Catalog, PrepareRequest};
use firesteel_binary::name_id;
use firesteel_connectors::upstream::Version;
use firesteel_metadata::{CacheConfig, cache_id};
use futures::{StreamExt, TryStreamExt, stream};
use serde_json::value::to_raw_value;

use crate::connection::Connection;
use crate::mentions::Mention;
use crate::paging::Sample;
use crate::resume::{Resume, Standing};
use crate::source::State;
use crate::{Error, Import};

/// A cache with no more entries is read in one scan, which spares the source a thousand.
const FEW_ENTRIES: u64 = 256;

/// A cache to copy. The resume file has its [`Standing`].
pub(crate) struct Job {
    pub config: CacheConfig,
    /// In the source, when this run began.
    pub size: u64,
    partitions: Option<u32>,
    pub sample: Sample,
}

impl Import<'_> {
    pub(crate) async fn plan(&self, resume: &mut Resume) -> Result<Vec<Job>, Error> {
        resume.check_writable()?;
        let names = self.source.with(async |source| self.inspect(source).await).await?;
        let describe = async |name: &String| {
            self.source.with(async |source| describe(source, name).await).await.map_err(Error::in_cache(name))
        };
        let described = stream::iter(&names).map(describe).buffered(self.options.parallel);
        let mut jobs: Vec<Job> = described.try_collect().await?;
        let configs = jobs.iter_mut().map(|job| &mut job.config).collect();
        self.source.with(async |source| self.update_tables(source, configs).await).await?;

        let mut fresh = Vec::new();
        for job in &jobs {
            if !self.take_up(job, resume).await.map_err(Error::in_cache(&job.config.name))? {
                fresh.push(job);
            }
        }
        if fresh.len() < jobs.len() {
            self.observer.note(&format!("Resuming from {}.", self.options.resume_file.display()));
        }
        self.create(&fresh, resume).await?;
        self.source.with(async |source| self.copy_named_types(source, &jobs).await).await?;
        Ok(jobs)
    }

    /// Says what is amiss with the source, and returns the names of the chosen caches.
    async fn inspect(&self, source: &mut Connection) -> Result<BTreeSet<String>, Error> {
        let impossible = |reason: String| Err(Error::Impossible(reason));
        let own_nodes = self.cluster.import_nodes().await?;
        if source.welcome.node.is_some_and(|node| own_nodes.contains(&node.to_string())) {
            return impossible("--from names a node of this very cluster; does Ignite listen on another port?".into());
        }
        let state = source.state().await?;
        if state == State::Inactive {
            return impossible("the source is inactive; set its state to ACTIVE_READ_ONLY".into());
        }
        let mut names: BTreeSet<String> = source.cache_names().await?.into_iter().collect();
        let (picked, skipped) = (&self.options.caches, &self.options.skipped_caches);
        if let Some(unknown) = picked.iter().chain(skipped).find(|name| !names.contains(*name)) {
            let meant = names.iter().find(|name| name.eq_ignore_ascii_case(unknown));
            let hint = meant.map(|name| format!(", but it has {name:?}")).unwrap_or_default();
            return impossible(format!("the source has no cache {unknown:?}{hint}"));
        }
        names.retain(|name| (picked.is_empty() || picked.contains(name)) && !skipped.contains(name));
        if names.is_empty() {
            return impossible("the source has no cache to import".into());
        }

        if state != State::ReadOnly {
            self.observer
                .warn("the source takes writes, and any made from now on may be missed; ACTIVE_READ_ONLY stops them");
        }
        if source.version < Version::EXPIRY {
            self.observer
                .warn(&format!("the source speaks protocol {}, which hides its expiry policies", source.version));
        }
        if source.shortens_type_names().await? {
            self.observer.warn(
                "the source does not name types by their full class names; clients must set the same name mapper",
            );
        }
        Ok(names)
    }

    /// Whether the cluster still has the cache that an earlier run began to fill.
    async fn take_up(&self, job: &Job, resume: &mut Resume) -> Result<bool, Error> {
        let Some(standing) = resume.saved.caches.get_mut(&job.config.name) else { return Ok(false) };
        if standing.target.cache != cache_id(&job.config.name) || self.count(standing.target).await?.is_none() {
            self.observer.warn(&format!("the cache {:?} was destroyed after its import began", job.config.name));
            return Ok(false);
        }
        if standing.partitions != job.partitions {
            *standing = Standing::new(standing.target, job.partitions);
        }
        Ok(true)
    }

    /// The cluster makes all of them, or refuses and changes nothing.
    async fn create(&self, jobs: &[&Job], resume: &mut Resume) -> Result<(), Error> {
        let define = |Job { config, .. }: &Job| CacheDefinition {
            name: config.name.clone(),
            // The protocol does not say.
            persistent: false,
            config: to_raw_value(config).expect("a configuration is plain data"),
        };
        let request = PrepareRequest {
            catalog: Catalog { caches: jobs.iter().copied().map(define).collect(), ..Catalog::default() },
            replace: self.options.replace,
            data_region: self.options.data_region.clone(),
            ..PrepareRequest::default()
        };
        let prepared = self.despite_cluster(async || self.cluster.prepare_restore(&request).await).await?;
        if prepared.targets.len() != jobs.len() {
            let (address, cause) = (self.cluster.address().into(), "it has not prepared every cache".into());
            return Err(firesteel_admin::Error::BadAnswer { address, cause }.into());
        }
        prepared.warnings.iter().for_each(|warning| self.observer.warn(warning));
        for (job, target) in jobs.iter().zip(prepared.targets) {
            resume.saved.caches.insert(job.config.name.clone(), Standing::new(target, job.partitions));
        }
        resume.save()
    }

    /// A type that a configuration names matters even before it has an entry, since it may have an affinity field.
    async fn copy_named_types(&self, source: &mut Connection, jobs: &[Job]) -> Result<(), Error> {
        let mut configured = BTreeSet::new();
        for Job { config, .. } in jobs {
            configured.extend(config.key_configs.iter().map(|key| &key.type_name));
            configured.extend(config.query_entities.iter().flat_map(|it| it.key_type.iter().chain(&it.value_type)));
        }
        for name in configured {
            self.copy_type(source, Mention::GuessedType(name_id(name))).await?;
        }
        for name in &self.options.classes {
            if !self.copy_named_type(source, name).await? {
                self.observer.warn(&format!("the source knows no class or type {name:?}"));
            }
        }
        Ok(())
    }
}

async fn describe(source: &mut Connection, name: &str) -> Result<Job, Error> {
    let id = cache_id(name);
    let config = CacheConfig { name: name.into(), ..source.cache_config(id).await? };
    let size = source.size(id).await?;
    let partitions = if size > FEW_ENTRIES { source.partitions(id).await? } else { None };
    Ok(Job { config, size, partitions, sample: Sample::default() })
}
