//! What goes wrong between the nodes and the command.

use std::path::Path;

use anyhow::{Context, Result};
use firesteel_admin::snapshot::{Catalog, PageRequest, PrepareRequest, Record, RenewRequest, Target, Written, path};
use firesteel_admin::{Client, Error};
use firesteel_e2e::thin::{CacheSpec, Connection, Copies, LossPolicy};
use firesteel_e2e::{Bulk, Cluster, wait};

use super::{Backups, cluster, filled, node};
use crate::support::{BINARY, Node};

#[track_caller]
fn assert_refused<T: std::fmt::Debug>(result: Result<T, Error>, reason: &str) {
    assert!(matches!(&result, Err(Error::Refused { message, .. }) if message.contains(reason)), "{result:?}");
}

/// The values of a part, read with every page asked for twice.
async fn values(admin: &Client, id: u64, part: u64) -> Result<Vec<Vec<u8>>> {
    let mut values = Vec::new();
    for page in 0.. {
        let request = PageRequest { id, part, page };
        let page = admin.capture_page(request).await?;
        assert_eq!(admin.capture_page(request).await?, page);
        values.extend(Record::decode_all(&page.records).flatten().map(|record| record.value[5..].to_vec()));
        if page.last {
            break;
        }
    }
    values.sort();
    Ok(values)
}

#[tokio::test]
async fn a_capture_outlasts_writes_and_its_cache_and_keeps_others_out_until_it_ends() -> Result<()> {
    let config =
        "dataRegions: [{name: ledger, size: 16Mi, persistence: true}, {name: spill, size: 1Mi, swapDir: swap}]";
    let (backups, cluster) = (Backups::new()?, cluster(1, 1, config).await?);
    let (admin, bulk, mut caches) = (cluster.admin(0), Bulk::new(500, 4000), Vec::new());
    for region in ["default", "ledger", "spill"] {
        caches.push(
            filled(&cluster[0].connect().await?, CacheSpec::partitioned(region, 0).in_region(region), bulk).await?,
        );
    }
    let part = admin.capture(7).await?.parts[0].id;
    backups.create("s", admin).await?.assert_failure(1, "is busy with another snapshot");
    for cache in caches {
        bulk.version(1).load(&cache).await?;
        cache.destroy().await?;
        admin.renew_capture(RenewRequest { id: 7, part }).await?;
    }
    let mut expected: Vec<_> = (0..bulk.keys).flat_map(|key| vec![bulk.value(key); 3]).collect();
    expected.sort();
    assert!(values(admin, 7, part).await? == expected);
    admin.end_capture(7).await?;
    assert_refused(admin.renew_capture(RenewRequest { id: 7, part }).await, "no longer has its part");
    assert!(backups.create("s", admin).await?.success().contains("0 caches, 0 entries"));
    cluster.finish()
}

#[tokio::test]
async fn a_capture_is_given_up_before_it_takes_a_node_past_its_memory() -> Result<()> {
    let node = Node::ready(&["--memory", "48Mi"]).await?;
    let (admin, connection) = (node.api(), Connection::open(node.client.address()).await?);
    let limit = admin.node().await?.storage.regions[0].limit_bytes;
    let bulk = Bulk::new((limit * 3 / 4 / 10_000) as i64, 10_000);
    let cache = filled(&connection, CacheSpec::partitioned("c", 0), bulk).await?;
    let renewal = RenewRequest { id: 1, part: admin.capture(1).await?.parts[0].id };
    for keys in (0..bulk.keys).collect::<Vec<_>>().chunks(100) {
        bulk.version(1).write(&cache, keys.iter().copied()).await?;
        let renewed = admin.renew_capture(renewal).await;
        assert!(renewed.is_ok() || keys[0] > bulk.keys / 4, "given up at key {}: {renewed:?}", keys[0]);
    }
    let refusal =
        wait::until("it is given up", async || admin.renew_capture(renewal).await.err().context("no")).await?;
    assert_refused(Err::<(), _>(refusal), "gave up the snapshot");
    Backups::new()?.create("s", &admin).await?.success();
    Ok(())
}

#[tokio::test]
async fn a_dead_node_ends_a_capture_and_a_lost_partition_fails_the_next() -> Result<()> {
    let (backups, mut cluster) = (Backups::new()?, cluster(3, 3, "{}").await?);
    let bulk = Bulk::new(300, 10);
    bulk.load(&cluster.create_cache(CacheSpec::partitioned("safe", 1)).await?).await?;
    let fragile = CacheSpec::partitioned("fragile", 0).with_loss_policy(LossPolicy::ReadWriteSafe);
    bulk.load(&cluster.create_cache(fragile).await?).await?;
    cluster.voters(3).await?;
    let admin = &cluster.admin(0).clone();
    let capture = admin.capture(1).await?;
    cluster[2].kill()?;
    let mut failures = 0;
    for part in capture.parts {
        failures += usize::from(values(admin, 1, part.id).await.is_err());
    }
    assert_eq!(failures, 1);
    admin.end_capture(1).await?;

    backups.create("s", admin).await?.assert_failure(1, r#"of the cache "fragile" is lost"#);
    assert_eq!(backups.list().await?, [""; 0]);
    cluster[0].connect().await?.cache("fragile").destroy().await?;
    assert!(backups.create("s", admin).await?.success().contains("1 cache, 300 entries"));
    cluster.finish()
}

#[tokio::test]
async fn a_restore_that_does_not_fit_says_so_and_that_it_is_incomplete() -> Result<()> {
    let (backups, (source, connection)) = (Backups::new()?, node().await?);
    filled(&connection, CacheSpec::partitioned("c", 0), Bulk::new(300, 10_000)).await?;
    backups.create("s", &source.api()).await?.success();
    let small = cluster(1, 1, "dataRegions: [{name: small, size: 1Mi}]").await?;
    let outcome = backups.restore("s", small.admin(0), &["--data-region", "small"]).await?;
    outcome.assert_failure(1, r#""small""#);
    outcome.assert_failure(1, "The restore stopped part way");
    small.finish()
}

#[tokio::test]
async fn an_entry_that_could_never_be_stored_refuses_a_restore_before_it_destroys_anything() -> Result<()> {
    let (backups, source) = (Backups::new()?, Node::ready(&["--memory", "1Gi"]).await?);
    let connection = Connection::open(source.client.address()).await?;
    filled(&connection, CacheSpec::partitioned("huge", 0), Bulk::new(1, 7 << 20)).await?;
    filled(&connection, CacheSpec::partitioned("large", 0), Bulk::new(1, 600_000)).await?;
    backups.create("s", &source.api()).await?.success();

    let config = "dataRegions: [{name: hot, size: 1Mi, eviction: random-lru}]";
    let mut small = Cluster::with_config(Path::new(BINARY), 1, &["--memory", "48Mi"], config)?;
    small.start([0]).await?;
    let bulk = Bulk::new(10, 10);
    for (name, reason) in [("huge", "raise --memory"), ("large", "half of its data region")] {
        let cache = filled(&small[0].connect().await?, CacheSpec::partitioned(name, 0), bulk).await?;
        let flags = ["--replace", "--cache", name, "--data-region", "hot"];
        let outcome = backups.restore("s", small.admin(0), &flags).await?;
        outcome.assert_failure(1, reason);
        outcome.assert_failure(1, "evicts what does not fit");
        bulk.check(&cache).await?;
    }
    small.finish()
}

#[tokio::test]
async fn bad_requests_and_web_pages_get_a_refusal_and_change_nothing() -> Result<()> {
    let (node, connection) = node().await?;
    let admin = node.api();
    for route in [path::CAPTURE, path::PAGE, path::RENEW, path::END, path::PREPARE, path::ENTRIES] {
        assert!(include_str!("../../../../../docs/snapshots.md").contains(route), "{route} is not in the manual");
        let post = |headers| format!("POST {route} HTTP/1.1\r\n{headers}content-length: 1\r\n\r\n[");
        assert_eq!(node.get(route).await?.0, 405);
        assert_eq!(node.http(&post("")).await?.0, 403);
        assert_eq!(node.http(&post("firesteel-api-version: 1\r\norigin: null\r\n")).await?.0, 403);
        assert_eq!(node.http(&post("firesteel-api-version: 1\r\n")).await?.0, 400);
    }
    for (header, status) in [("content-length: 99999999999", 413), ("transfer-encoding: chunked", 411)] {
        let request = format!("POST {} HTTP/1.1\r\nfiresteel-api-version: 1\r\n{header}\r\n\r\n", path::PREPARE);
        assert_eq!(node.http(&request).await?.0, status);
    }
    assert_refused(admin.capture_page(PageRequest { id: 1, part: 2, page: 3 }).await, "no longer has its part");

    let catalog: Catalog =
        serde_json::from_str(r#"{"caches":[{"name":"c","persistent":false,"config":{}}],"types":[],"classNames":[]}"#)?;
    let request = PrepareRequest { catalog, ..PrepareRequest::default() };
    let target = admin.prepare_restore(&request).await?.targets[0];
    let record = |key: &[u8], value: &[u8]| {
        let mut encoded = Vec::new();
        Record { key, value, deadline: None }.encode(&mut encoded);
        encoded
    };
    let (byte, null) = (&[1, 7][..], &[101][..]);
    for (batch, reason) in [
        (record(byte, byte)[..19].to_vec(), "in the middle of an entry"),
        (record(byte, &[3, 0]), "not valid"),
        (record(byte, &[1, 7, 7]), "not valid"),
        (record(&[], byte), "not valid"),
        (record(null, byte), "invalid key"),
        (record(byte, &vec![0; 33 << 20]), "raise --memory"),
    ] {
        assert_refused(admin.restore_entries(target, &batch).await, reason);
    }
    let earlier = Target { created: target.created - 1, ..target };
    assert_refused(admin.restore_entries(earlier, &record(byte, byte)).await, "was replaced");
    assert_eq!(connection.cache("c").size(Copies::Primary).await?, 0);
    let mut batch = record(byte, byte);
    Record { key: &[1, 8], value: byte, deadline: Some(1) }.encode(&mut batch);
    assert_eq!(admin.restore_entries(target, &batch).await?, Written { entries: 1, expired: 1 });
    assert_eq!(connection.cache("c").size(Copies::Primary).await?, 1);
    Ok(())
}
