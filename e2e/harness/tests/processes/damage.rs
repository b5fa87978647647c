//! One bit flips in a node's files. The node names the damage, and serves the right value from a backup or none at all.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use firesteel_e2e::{
    Bulk, Cluster, files, metrics,
    thin::{self, Cache, CacheSpec},
    wait,
};

use crate::{PERSISTENT, alone, cluster_with, keys_of, refused_keys};

const DATA: Bulk = Bulk::new(2048, 1024);
const VICTIM: usize = 0;

#[derive(Clone, Copy)]
enum Place {
    Table,
    /// Acknowledged writes follow the damage, so it must not pass for a write that was cut short.
    Log,
}

struct Damage {
    cluster: Cluster,
    cache: Cache,
    key: i64,
    files: Vec<PathBuf>,
}

/// Stops the cluster, flips a bit in the value of a key whose primary is the victim, and starts the cluster again.
async fn damage(nodes: usize, backups: i32, place: Place) -> Result<Damage> {
    let mut cluster = cluster_with(nodes, PERSISTENT).await?;
    let spec = CacheSpec::partitioned("fragile", backups);
    let cache = cluster.create_cache(spec).await?;
    let key = keys_of(&cluster, VICTIM, &cache, DATA.keys).await?[0];
    DATA.load(&cache).await?;
    if let Place::Log = place {
        // This is what a node would serve if it skipped the damage.
        DATA.version(1).write(&cache, [key]).await?;
    }
    // A clean stop moves everything from the log to table files.
    cluster.terminate(&cluster.running()).await?;
    if let Place::Log = place {
        cluster.start(0..nodes).await?;
        let cache = cluster[VICTIM].connect().await?.cache(spec.name);
        DATA.write(&cache, [key]).await?;
        DATA.write(&cache, key + 1..key + 30).await?;
        cluster.kill_all()?;
    }

    let folder = cluster[VICTIM].folder().join(Cluster::DATA_DIR).join(match place {
        Place::Table => "data",
        Place::Log => "wal",
    });
    let found = files::find(&folder, &DATA.value(key)[100..132])?;
    ensure!(!found.is_empty(), "the value is not in {}", folder.display());
    found.iter().try_for_each(|(file, offset)| files::flip_bit(file, *offset))?;
    cluster.start(0..nodes).await?;
    let cache = cluster[VICTIM].connect().await?.cache(spec.name);
    Ok(Damage { cluster, cache, key, files: found.into_iter().map(|(file, _)| file).collect() })
}

impl Damage {
    async fn require_naming(&self) -> Result<()> {
        wait::until("the node's log names the file", async || {
            let log = self.cluster[VICTIM].log_of_this_run();
            let names = |file: &PathBuf| log.contains(&*file.to_string_lossy());
            ensure!(self.files.iter().any(names), "it has none of {:?}", self.files);
            Ok(())
        })
        .await
    }

    async fn require_counting(&self) -> Result<()> {
        wait::until("the damage is counted", async || {
            ensure!(self.cluster.metrics(VICTIM).await?.sum(metrics::DAMAGED_PARTITIONS, &[])? > 0, "it is not");
            Ok(())
        })
        .await
    }

    async fn require_repair(mut self) -> Result<()> {
        DATA.check(&self.cache).await?;
        self.require_naming().await?;
        wait::until("the node has a good copy again", async || {
            let status = self.cluster.settled().await?;
            ensure!((status.lost_partitions, status.under_replicated_partitions) == (0, 0), "{status:#?}");
            DATA.compare(self.key, self.cache.peek(self.key).await?.as_deref())?;
            self.cluster.verify().await
        })
        .await?;

        // The repair is on disk.
        self.cluster.kill_all()?;
        assert_eq!(self.cluster.start(0..3).await?.restarted_partitions, 0);
        let cache = self.cluster[VICTIM].connect().await?.cache("fragile");
        DATA.compare(self.key, cache.peek(self.key).await?.as_deref())?;
        assert_eq!(self.cluster.verify().await?.entries, DATA.keys as u64);
        self.cluster.finish()
    }

    /// Returns the keys that give errors.
    async fn require_errors(&self) -> Result<Vec<i64>> {
        let refused = refused_keys(&self.cache, DATA, &["partition"]).await?;
        assert!(refused.contains(&self.key));
        self.require_naming().await?;
        assert!(DATA.scan(&self.cache).await.is_err_and(|error| error.is::<thin::Error>()));
        Ok(refused)
    }

    async fn reset(self) -> Result<()> {
        wait::until("a reset makes the key writable", async || {
            self.cluster.admin(VICTIM).reset_lost().await?;
            DATA.version(1).load(&self.cache).await
        })
        .await?;
        DATA.version(1).check(&self.cache).await?;
        self.cluster.finish()
    }
}

#[test]
fn a_damaged_table_is_repaired_from_the_backup() -> Result<()> {
    alone(async {
        let damage = damage(3, 1, Place::Table).await?;
        DATA.read(&damage.cache, [damage.key]).await?;
        damage.require_counting().await?;
        damage.require_repair().await
    })
}

#[test]
fn a_damaged_table_is_repaired_from_a_backup_that_had_only_been_stopped() -> Result<()> {
    alone(async {
        let mut cluster = cluster_with(3, PERSISTENT).await?;
        let cache = cluster.create_cache(CacheSpec::partitioned("fragile", 1)).await?;
        let keys = keys_of(&cluster, VICTIM, &cache, DATA.keys).await?;
        DATA.load(&cache).await?;
        cluster.terminate(&[VICTIM]).await?;
        // It has table files now and nothing cached, and is then left alone with some of the keys.
        cluster.start([VICTIM]).await?;
        cluster.terminate(&[1]).await?;
        for &key in &keys[..10] {
            let found = files::find(&cluster[VICTIM].folder().join(Cluster::DATA_DIR), &DATA.value(key)[100..132])?;
            found.iter().try_for_each(|(file, offset)| files::flip_bit(file, *offset))?;
        }
        let cache = cluster[VICTIM].connect().await?.cache("fragile");
        assert!(!refused_keys(&cache, DATA, &["partition"]).await?.is_empty());
        assert_eq!(cluster.start([1]).await?.restarted_partitions, 0);
        DATA.check(&cache).await?;
        cluster.finish()
    })
}

#[test]
fn a_damaged_log_is_repaired_from_the_backups() -> Result<()> {
    alone(async { damage(3, 1, Place::Log).await?.require_repair().await })
}

#[test]
fn a_damaged_table_with_no_backup_gives_errors_for_a_few_partitions() -> Result<()> {
    alone(async {
        let damage = damage(1, 0, Place::Table).await?;
        let refused = damage.require_errors().await?;
        assert!(refused.len() < DATA.keys as usize / 10, "one bit took {} keys", refused.len());
        damage.require_counting().await?;
        damage.reset().await
    })
}

#[test]
fn a_reset_after_damage_keeps_the_caches_that_it_did_not_touch() -> Result<()> {
    alone(async {
        let mut damage = damage(1, 0, Place::Table).await?;
        let bystander = damage.cluster.create_cache(CacheSpec::partitioned("bystander", 0)).await?;
        DATA.version(2).load(&bystander).await?;
        damage.require_errors().await?;
        assert!(!refused_keys(&bystander, DATA.version(2), &["partition"]).await?.is_empty());
        wait::until("a reset brings the other cache back whole", async || {
            damage.cluster.admin(VICTIM).reset_lost().await?;
            DATA.version(2).check(&bystander).await
        })
        .await?;
        damage.cluster.kill_all()?;
        damage.cluster.start(0..1).await?;
        DATA.version(2).check(&damage.cluster[VICTIM].connect().await?.cache("bystander")).await?;
        damage.cluster.finish()
    })
}

#[test]
fn a_damaged_log_with_no_backup_gives_errors_and_no_older_state() -> Result<()> {
    alone(async {
        let damage = damage(1, 0, Place::Log).await?;
        damage.require_errors().await?;
        damage.reset().await
    })
}
