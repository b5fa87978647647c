//! The commands that look after a cluster, and `config check`.

use std::path::Path;

use anyhow::{Result, ensure};
use firesteel_e2e::thin::{CacheSpec, Connection, LossPolicy};
use firesteel_e2e::{Cluster, Port, wait};
use serde_json::{Value, json};

use crate::support::{BINARY, MANUAL, Node, Outcome, firesteel, run, run_at, save};

async fn run_on(cluster: &Cluster, node: usize, arguments: &[&str]) -> Result<Outcome> {
    run_at(cluster.admin(node).address().parse()?, arguments).await
}

/// The cells of the table's row that begins with `first`.
fn row<'a>(table: &'a str, first: &str) -> Vec<&'a str> {
    let mut rows = table.lines().map(|line| line.split_whitespace().collect::<Vec<_>>());
    rows.find(|row| row.first() == Some(&first)).unwrap_or_else(|| panic!("no row of {first} in\n{table}"))
}

#[tokio::test]
async fn status_has_the_fixed_fields_and_a_table() -> Result<()> {
    let node = Node::ready(&["--consistent-id", "solo", "--zone", "west"]).await?;
    let status: Value = serde_json::from_str(&run_at(node.admin.address(), &["status", "--json"]).await?.success())?;
    assert_eq!(status["clusterId"].as_str().map(str::len), Some(36));
    let fields = ["state", "rebalancing", "underReplicatedPartitions", "lostPartitions"].map(|name| &status[name]);
    assert_eq!(json!(fields), json!(["active", false, 0, 0]));
    let fields = ["consistentId", "online", "inBaseline", "primaryPartitions"].map(|name| &status["nodes"][0][name]);
    assert_eq!(json!(fields), json!(["solo", true, true, 1024]));
    for field in
        [&status, &status["nodes"][0]].into_iter().filter_map(Value::as_object).flat_map(|fields| fields.keys())
    {
        assert!(MANUAL.contains(&format!("`{field}`")), "{field} is not in the manual");
    }

    let table = run_at(node.admin.address(), &["status"]).await?.success();
    let client = node.client.address().to_string();
    assert_eq!(row(&table, "solo"), ["solo", "online", "yes", "yes", "west", "1024", "0", &client]);
    Ok(())
}

#[tokio::test]
async fn state_decides_what_clients_may_do() -> Result<()> {
    let node = Node::ready(&[]).await?;
    let admin = node.admin.address();
    let cache = Connection::open(node.client.address()).await?.create_cache(CacheSpec::partitioned("c", 0)).await?;
    assert_eq!(run_at(admin, &["state"]).await?.success(), "active\n");
    for (state, writes, reads) in [("read-only", false, true), ("inactive", false, false), ("active", true, true)] {
        run_at(admin, &["state", &state.to_uppercase()]).await?.success();
        assert_eq!(run_at(admin, &["state"]).await?.success().trim(), state);
        assert_eq!((cache.put(1, b"x").await.is_ok(), cache.get(1).await.is_ok()), (writes, reads), "{state}");
        node.api().ready().await?;
    }
    run_at(admin, &["state", "asleep"]).await?.assert_failure(2, "possible values: active, read-only, inactive");
    Ok(())
}

#[tokio::test]
async fn baseline_moves_the_data_and_verify_counts_it() -> Result<()> {
    let mut cluster = Cluster::new(Path::new(BINARY), 2, &["--baseline", "manual"])?;
    cluster.start(0..2).await?;
    let cache = cluster[0].connect().await?.create_cache(CacheSpec::partitioned("c", 1)).await?;
    cache.put_all(&(0..100).map(|key| (key, vec![1])).collect::<Vec<_>>()).await?;
    let baseline =
        async |cluster: &Cluster, arguments: &[&str]| run_on(cluster, 1, &[&["baseline"], arguments].concat()).await;

    assert_eq!(row(&baseline(&cluster, &[]).await?.success(), "node-1"), ["node-1", "online", "no", "0", "yes"]);
    assert_eq!(row(&baseline(&cluster, &["add", "node-1"]).await?.success(), "node-1")[2], "yes");
    cluster.settled().await?;
    let verified = run_on(&cluster, 0, &["verify"]).await?.success();
    assert!(
        verified.contains("1024 partitions, with 100 entries") && verified.contains("All copies agree"),
        "{verified}"
    );

    baseline(&cluster, &["remove", "node-7"]).await?.assert_failure(1, "its nodes are: node-0, node-1");
    baseline(&cluster, &["remove", "node-0", "node-1"]).await?.assert_failure(1, "no online node would be left");
    baseline(&cluster, &["set"]).await?.assert_failure(2, "<ID>");
    baseline(&cluster, &["set", "node-1"]).await?.success();
    wait::until("the first node is safe to remove", async || {
        let table = baseline(&cluster, &[]).await?.success();
        ensure!(row(&table, "node-0") == ["node-0", "online", "no", "0", "yes"], "{table}");
        Ok(())
    })
    .await?;
    cluster.finish()
}

#[tokio::test]
async fn after_losing_a_majority_reform_and_reset_lost_bring_the_cluster_back() -> Result<()> {
    let mut cluster = Cluster::new(Path::new(BINARY), 3, &[])?;
    cluster.start(0..3).await?;
    cluster.voters(3).await?;
    let spec = CacheSpec::partitioned("c", 0).with_loss_policy(LossPolicy::ReadWriteSafe);
    cluster[0].connect().await?.create_cache(spec).await?;
    run_on(&cluster, 0, &["reform"]).await?.assert_failure(1, "cannot re-form");
    assert_eq!(run_on(&cluster, 0, &["reset-lost"]).await?.success(), "No partition is lost.\n");

    // Frozen and not killed: a refused connection on loopback proves a death, and the survivor would re-form unaided.
    cluster[1].freeze()?;
    cluster[2].freeze()?;
    wait::until("it has no quorum", async || {
        ensure!(run_on(&cluster, 0, &["status"]).await?.success().contains("no quorum"));
        Ok(())
    })
    .await?;
    wait::until("it re-forms", async || {
        let outcome = run_on(&cluster, 0, &["reform"]).await?;
        ensure!(outcome.stdout.contains("from node-0, as generation 2"), "{outcome:?}");
        Ok(())
    })
    .await?;

    let lost = cluster.settled().await?.lost_partitions;
    assert!(lost > 0);
    let verified = run_on(&cluster, 0, &["verify"]).await?;
    verified.assert_failure(1, "the verification failed");
    assert!(verified.stdout.contains(&format!("Could not compare the copies of {lost} partitions")), "{verified:?}");
    assert_eq!(
        run_on(&cluster, 0, &["reset-lost"]).await?.success(),
        format!("Restarted {lost} lost partitions, empty.\n")
    );
    run_on(&cluster, 0, &["verify"]).await?.success();
    cluster.finish()
}

#[tokio::test]
async fn every_command_says_when_nothing_listens() -> Result<()> {
    let nobody = Port::reserve()?;
    for command in ["status", "baseline", "state", "verify", "reform", "reset-lost"] {
        let outcome = run_at(nobody.address(), &[command]).await?;
        outcome.assert_failure(1, &format!("cannot connect to {}: Connection refused", nobody.address()));
        outcome.assert_failure(1, "Is a node running there?");
    }
    run(&["status", "--admin", "9400"]).await?.assert_failure(2, "write HOST:PORT");
    Ok(())
}

#[tokio::test]
async fn a_reader_that_has_gone_is_no_error() -> Result<()> {
    let node = Node::ready(&[]).await?;
    let (_, writer) = std::io::pipe()?;
    let output = firesteel(&["status", "--admin", node.api().address()]).stdout(writer).output()?;
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
    Ok(())
}

#[tokio::test]
async fn config_check_prints_the_settings_or_the_mistake() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let settings = run(&["config", "check", &save(folder.path(), "memory: 1024Mi")?]).await?.success();
    assert!(settings.contains("\nmemory: 1Gi\n") && settings.contains("\nlogFormat: text"), "{settings}");
    let outcome = run(&["config", "check", &save(folder.path(), "\nmemroy: 1Gi")?]).await?;
    outcome.assert_failure(2, r#"firesteel.yaml, line 2: unknown key "memroy"; did you mean "memory"?"#);
    Ok(())
}
