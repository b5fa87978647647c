//! `firesteel snapshot` with real nodes and a folder. `e2e/snapshots` does the same with S3.

mod faults;
mod pinned;

use std::collections::BTreeMap;
use std::fs;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::SeqCst};

use anyhow::{Context, Result, ensure};
use firesteel_admin::Client;
use firesteel_e2e::thin::{Cache, CacheSpec, Connection, Copies};
use firesteel_e2e::{Bulk, Cluster, files, wait};
use serde_json::Value;
use tempfile::TempDir;
use tokio::task::JoinHandle;

use crate::support::{BINARY, Node, Outcome, run};

const REGIONS: &str = "dataRegions: [{name: ledger, size: 16Mi, persistence: true}]";
const MEMORY: [&str; 2] = ["--memory", "256Mi"];

/// A folder for snapshots, which `create` has to make.
struct Backups {
    location: PathBuf,
    _parent: TempDir,
}

/// A key, a value and a deadline or 0.
type Entry = (Vec<u8>, Vec<u8>, u64);

impl Backups {
    fn new() -> Result<Self> {
        let parent = tempfile::tempdir()?;
        Ok(Self { location: parent.path().join("my backups"), _parent: parent })
    }

    async fn run(&self, command: &str, arguments: &[&str]) -> Result<Outcome> {
        run(&[&["snapshot", command, &self.location.to_string_lossy()], arguments].concat()).await
    }

    async fn create(&self, name: &str, admin: &Client) -> Result<Outcome> {
        self.run("create", &[name, "--admin", admin.address()]).await
    }

    async fn restore(&self, name: &str, admin: &Client, flags: &[&str]) -> Result<Outcome> {
        self.run("restore", &[&[name, "--admin", admin.address()], flags].concat()).await
    }

    async fn list(&self) -> Result<Vec<Value>> {
        Ok(serde_json::from_str(&self.run("list", &["--json"]).await?.success())?)
    }

    fn json(&self, name: &str, file: &str) -> Result<Value> {
        Ok(serde_json::from_slice(&fs::read(self.location.join(name).join(file))?)?)
    }

    /// Each cache's entries, sorted. It follows the manual's description of the format, and not the product's reader.
    fn read(&self, name: &str) -> Result<BTreeMap<String, Vec<Entry>>> {
        let mut caches = BTreeMap::new();
        for cache in self.json(name, "manifest.json")?["snapshot"]["caches"].as_array().context("no caches")? {
            let mut entries = Vec::new();
            for file in cache["files"].as_array().context("no files")? {
                let path = self.location.join(name).join(file["path"].as_str().context("no path")?);
                let mut records = Vec::new();
                lz4_flex::frame::FrameDecoder::new(fs::File::open(path)?).read_to_end(&mut records)?;
                let mut rest = &records[..];
                while let Some((header, body)) = rest.split_at_checked(16) {
                    let (key, body) = body.split_at(u32::from_le_bytes(header[..4].try_into()?) as usize);
                    let (value, body) = body.split_at(u32::from_le_bytes(header[4..8].try_into()?) as usize);
                    entries.push((key.to_vec(), value.to_vec(), u64::from_le_bytes(header[8..].try_into()?)));
                    rest = body;
                }
            }
            entries.sort();
            caches.insert(cache["name"].as_str().context("no name")?.into(), entries);
        }
        Ok(caches)
    }
}

async fn cluster(size: usize, running: usize, config: &str) -> Result<Cluster> {
    let mut cluster = Cluster::with_config(Path::new(BINARY), size, &MEMORY, config)?;
    cluster.start(0..running).await?;
    Ok(cluster)
}

async fn node() -> Result<(Node, Connection)> {
    let node = Node::ready(&MEMORY).await?;
    let connection = Connection::open(node.client.address()).await?;
    Ok((node, connection))
}

async fn filled(connection: &Connection, spec: CacheSpec, bulk: Bulk) -> Result<Cache> {
    let cache = connection.create_cache(spec).await?;
    bulk.load(&cache).await?;
    Ok(cache)
}

/// Each writer waits for one write before it begins the next, which goes to another cache through another node. So a
/// snapshot must hold an unbroken run of each writer's first writes.
#[tokio::test]
async fn no_write_is_in_a_snapshot_without_those_before_it_even_while_partitions_move() -> Result<()> {
    const WRITERS: i64 = 8;
    const SPECS: [CacheSpec; 4] = [
        CacheSpec::partitioned("alone", 0),
        CacheSpec::partitioned("backed up", 1),
        CacheSpec::partitioned("on disk", 1).in_region("ledger"),
        CacheSpec::replicated("everywhere"),
    ];
    let (backups, mut cluster) = (Backups::new()?, cluster(4, 3, REGIONS).await?);
    let mut caches = Vec::new();
    for spec in SPECS {
        cluster.create_cache(spec).await?;
        caches.push(cluster.through_each(spec).await?);
    }
    let (caches, stop) = (Arc::new(caches), Arc::new(AtomicBool::new(false)));
    let acknowledged: Arc<[AtomicI64]> = (0..WRITERS).map(|_| AtomicI64::new(0)).collect();
    let write = |writer: i64| {
        let (caches, stop, acknowledged) = (caches.clone(), stop.clone(), acknowledged.clone());
        tokio::spawn(async move {
            for number in (0..).take_while(|_| !stop.load(SeqCst)) {
                let through = &caches[number as usize % SPECS.len()];
                let cache = &through[number as usize % through.len()];
                cache.put(number * WRITERS + writer, b"").await?;
                acknowledged[writer as usize].store(number + 1, SeqCst);
            }
            anyhow::Ok(())
        })
    };
    let mut writers: Vec<_> = (0..WRITERS).map(write).collect();
    let counts = || acknowledged.iter().map(|count| count.load(SeqCst)).collect::<Vec<_>>();

    for round in 0..6 {
        if round == 2 {
            cluster[3].start()?;
            wait::until("the new node is ready", async || Ok(cluster.admin(3).ready().await?)).await?;
        }
        let earlier = counts();
        let have_advanced = || {
            writers.iter().any(JoinHandle::is_finished)
                || counts().iter().zip(&earlier).all(|(now, earlier)| *now > earlier + 4)
        };
        wait::until("writes go on", async || have_advanced().then_some(()).context("they do not")).await?;
        if let Some(failed) = writers.iter_mut().find(|writer| writer.is_finished()) {
            return failed.await?.context("a write failed");
        }
        let (name, before) = (round.to_string(), counts());
        backups.create(&name, cluster.admin(round % 3)).await?.success();

        let mut saved = vec![Vec::new(); WRITERS as usize];
        for (key, ..) in backups.read(&name)?.into_values().flatten() {
            let key = i64::from_le_bytes(key[1..].try_into()?);
            saved[(key % WRITERS) as usize].push(key / WRITERS);
        }
        for (mut numbers, before) in saved.into_iter().zip(before) {
            numbers.sort_unstable();
            let gap = (0..).zip(&numbers).find(|(expected, found)| expected != *found);
            assert_eq!(gap, None, "round {round}: a write is missing, or there twice");
            assert!(numbers.len() as i64 >= before, "round {round}: {} of {before} writes", numbers.len());
        }
    }
    stop.store(true, SeqCst);
    for writer in writers {
        writer.await??;
    }
    cluster.finish()
}

#[tokio::test]
async fn a_snapshot_is_restored_into_clusters_of_other_sizes_and_regions() -> Result<()> {
    let caches = [
        (CacheSpec::partitioned("plain", 1), Bulk::new(3000, 100)),
        (CacheSpec::partitioned("on disk", 1).in_region("ledger"), Bulk::new(1000, 3000).version(1)),
        (CacheSpec::replicated("large"), Bulk::new(2, 1 << 20).version(2)),
        (CacheSpec::partitioned("../empty", 0), Bulk::new(0, 1)),
    ];
    let (backups, two) = (Backups::new()?, cluster(2, 2, REGIONS).await?);
    for (spec, bulk) in caches {
        bulk.load(&two.create_cache(spec).await?).await?;
    }
    let created = backups.create("s", two.admin(1)).await?;
    assert_eq!(created.stderr, "", "there is no bar without a terminal");
    assert!(created.success().contains("4 caches, 4002 entries"));
    backups.create("s", two.admin(1)).await?.assert_failure(1, "the name s is taken");
    two.finish()?;
    assert!(backups.run("verify", &["s"]).await?.success().contains("is sound"));
    let listed = backups.list().await?;
    assert_eq!((listed.len(), &listed[0]["state"], &listed[0]["entries"]), (1, &"complete".into(), &4002.into()));

    let mut three = cluster(3, 3, REGIONS).await?;
    let restored = backups.restore("s", three.admin(0), &[]).await?;
    assert_eq!(restored.stderr, "");
    assert_eq!(restored.success(), "Restored the snapshot s: 4 caches, 4002 entries.\n");
    let connection = three[2].connect().await?;
    for ((spec, bulk), copies) in caches.into_iter().zip([2, 2, 3, 1]) {
        bulk.check(&connection.cache(spec.name)).await?;
        assert_eq!(connection.cache(spec.name).size(Copies::All).await?, bulk.keys * copies);
    }
    three.kill_all()?;
    three.start(0..3).await?;
    caches[1].1.check(&three[0].connect().await?.cache("on disk")).await?;
    three.finish()?;

    let one = cluster(1, 1, "dataRegions: [{name: other, size: 32Mi}]").await?;
    let refused = backups.restore("s", one.admin(0), &[]).await?;
    refused.assert_failure(1, r#"no data region "ledger""#);
    refused.assert_failure(1, "--data-region");
    let connection = one[0].connect().await?;
    assert_eq!(connection.cache_names().await?, [""; 0]);
    let restored = backups.restore("s", one.admin(0), &["--cache", "on disk", "--data-region", "other"]).await?;
    assert!(restored.stderr.contains("was persistent, and is memory-only here"), "{restored:?}");
    assert_eq!(connection.cache_names().await?, ["on disk"]);
    caches[1].1.check(&connection.cache("on disk")).await?;
    one.finish()
}

#[tokio::test]
async fn a_restore_destroys_entries_only_when_told_to_and_only_for_a_sound_snapshot() -> Result<()> {
    let (backups, (node, connection)) = (Backups::new()?, node().await?);
    let (old, new, admin) = (Bulk::new(50, 10), Bulk::new(80, 10).version(1), &node.api());
    let a = filled(&connection, CacheSpec::partitioned("a", 0), old).await?;
    let b = filled(&connection, CacheSpec::partitioned("b", 0), old).await?;
    backups.create("s", admin).await?.success();
    a.destroy().await?;
    new.load(&b).await?;

    backups.restore("s", admin, &[]).await?.assert_failure(1, r#"the cache "b" exists and holds 80 entries"#);
    backups.restore("s", admin, &["--cache", "c"]).await?.assert_failure(1, r#"has no cache "c""#);
    backups.restore("t", admin, &[]).await?.assert_failure(1, "there is no snapshot t");
    let file = backups.location.join("s/data/000001.lz4");
    files::flip_bit(&file, 30)?;
    for outcome in [backups.run("verify", &["s"]).await?, backups.restore("s", admin, &["--replace"]).await?] {
        outcome.assert_failure(1, "data/000001.lz4: its checksum does not match");
    }
    files::flip_bit(&file, 30)?;
    admin.set_state(firesteel_admin::State::ReadOnly).await?;
    backups.restore("s", admin, &["--replace"]).await?.assert_failure(1, "read-only");
    admin.set_state(firesteel_admin::State::Active).await?;
    assert_eq!(connection.cache_names().await?, ["b"]);
    new.check(&b).await?;

    let a = connection.create_cache(CacheSpec::partitioned("a", 2)).await?;
    let restored = backups.restore("s", admin, &["--cache", "a"]).await?;
    assert!(restored.stderr.contains("keeps its configuration"), "{restored:?}");
    old.check(&a).await?;
    new.check(&b).await?;
    backups.restore("s", admin, &["--replace"]).await?.success();
    old.check(&b).await?;

    backups.run("delete", &["s"]).await?.success();
    ensure!(fs::read_dir(&backups.location)?.next().is_none(), "something is left");
    Ok(())
}

#[tokio::test]
async fn a_bad_name_or_location_is_refused_before_anything_is_written() -> Result<()> {
    let (backups, nobody) = (Backups::new()?, firesteel_e2e::Port::reserve()?);
    let nobody = Client::new(nobody.address());
    for name in ["../s", "a/b", ".."] {
        backups.create(name, &nobody).await?.assert_failure(2, "a snapshot's name has");
    }
    run(&["snapshot", "list", "gs://bucket"]).await?.assert_failure(2, "s3://BUCKET/PREFIX");
    backups.run("list", &[]).await?.assert_failure(1, "cannot open");
    assert!(!backups.location.exists());
    backups.create("s", &nobody).await?.assert_failure(1, "Is a node running there?");
    assert_eq!(backups.list().await?, [""; 0]);
    Ok(())
}
