//! The admin port: its metrics, and what it refuses.

use std::collections::BTreeSet;

use anyhow::{Context, Result};
use firesteel_admin::{Error, Expected, State};
use firesteel_e2e::metrics::Metrics;
use firesteel_e2e::thin::{CacheSpec, Connection};
use firesteel_e2e::wait;

use crate::http_port::rest;
use crate::support::{MANUAL, Node};

fn put_state(headers: &str, body: &str) -> String {
    format!("PUT /v1/state HTTP/1.1\r\n{headers}content-length: {}\r\n\r\n{body}", body.len())
}

#[tokio::test]
async fn metrics_follow_the_data_and_are_those_of_the_manual() -> Result<()> {
    const ONLY_ON_LINUX: [&str; 2] = ["firesteel_memory_resident_bytes", "firesteel_memory_anonymous_bytes"];
    const AWKWARD_NAME: &str = "a \"b\" \\ \n{c}";
    let folder = tempfile::tempdir()?;
    let node = Node::ready(&["--memory", "256Mi", "--swap-dir", folder.path().to_str().unwrap()]).await?;
    let connection = Connection::open(node.client.address()).await?;
    let cache = connection.create_cache(CacheSpec::partitioned(AWKWARD_NAME, 1)).await?;
    for key in 0..10 {
        cache.put(key, &[7; 1000]).await?;
    }
    for statement in ["CREATE+TABLE+t+(a+INT+PRIMARY+KEY,b+INT)", "CREATE+INDEX+i+ON+t+(b)"] {
        rest(node.http.address(), &format!("cmd=qryfldexe&pageSize=1&qry={statement}")).await?;
    }
    let text = wait::until("the index shows", async || {
        let text = node.api().metrics().await?;
        text.contains("firesteel_sql_index_bytes").then_some(text).context("it does not")
    });
    let text = text.await?;
    assert!(text.contains(r#"firesteel_cache_entries{cache="a \"b\" \\ \n{c}",role="primary"} 10"#), "{text}");
    let metrics = Metrics::new(text.clone());
    assert!(metrics.sum("firesteel_cache_bytes", &[])? >= 10_000);
    assert!(metrics.sum("firesteel_memory_data_bytes", &[])? >= 10_000);
    assert_eq!(metrics.sum("firesteel_memory_budget_bytes", &[])?, 256 << 20);
    assert_eq!(metrics.sum("firesteel_primary_partitions", &[])?, 1024);
    assert_eq!(metrics.sum("firesteel_cluster_nodes", &[("status", "online")])?, 1);
    assert_eq!(metrics.sum("firesteel_metadata_leader", &[])?, 1);

    let served: BTreeSet<_> = text.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split_once(' ')).collect();
    let rows = MANUAL.lines().filter(|line| line.starts_with("| `firesteel_"));
    let rows = rows.map(|row| row.split('|').map(|cell| cell.trim().trim_matches('`')).collect::<Vec<_>>());
    let mut documented: BTreeSet<_> = rows.map(|cells| (cells[1], cells[2])).collect();
    documented.retain(|(name, _)| cfg!(target_os = "linux") || !ONLY_ON_LINUX.contains(name));
    assert_eq!(served, documented);
    Ok(())
}

#[tokio::test]
async fn every_route_of_the_manual_is_served() -> Result<()> {
    let node = Node::ready(&[]).await?;
    let rows = MANUAL.lines().filter_map(|line| Some(line.strip_prefix("| `")?.split_once('`')?.0));
    let routes: Vec<_> = rows.filter(|route| route.contains(" /")).collect();
    assert_eq!(routes.len(), 11);
    for route in routes {
        let (status, body) = node.http(&format!("{route} HTTP/1.1\r\nfiresteel-api-version: 1\r\n\r\n")).await?;
        assert!(![404, 405].contains(&status), "{route}: {body}");
    }
    assert_eq!(node.get("/v1/nothing").await?.0, 404);
    assert_eq!(node.get("/v1/reset-lost").await?.0, 405);
    Ok(())
}

#[tokio::test]
async fn what_a_web_page_can_send_changes_nothing() -> Result<()> {
    let node = Node::ready(&[]).await?;
    for path in ["/v1/verify", "/v1/reform", "/v1/reset-lost"] {
        let form = format!("POST {path} HTTP/1.1\r\ncontent-type: text/plain\r\ncontent-length: 0\r\n\r\n");
        assert_eq!(node.http(&form).await?.0, 403, "{path}");
    }
    let body = r#"{"state":"inactive"}"#;
    let origin = "origin: http://localhost\r\n";
    assert_eq!(node.http(&format!("OPTIONS /v1/state HTTP/1.1\r\n{origin}\r\n")).await?.0, 405);
    assert_eq!(node.http(&put_state("", body)).await?.0, 403);
    assert_eq!(node.http(&put_state(&format!("{origin}firesteel-api-version: 1\r\n"), body)).await?.0, 403);
    assert_eq!(node.api().status().await?.state, State::Active);

    assert_eq!(node.http(&put_state("firesteel-api-version: 1\r\n", body)).await?.0, 200);
    assert_eq!(node.api().status().await?.state, State::Inactive);
    Ok(())
}

#[tokio::test]
async fn a_request_meant_for_another_node_changes_nothing() -> Result<()> {
    let node = Node::ready(&["--consistent-id", "nœud", "--cluster-name", "ours"]).await?;
    let other = || "other".to_owned();
    for wrong in [Expected::ClusterName(other()), Expected::ClusterId(other()), Expected::ConsistentId(other())] {
        let answer = node.api().expecting(wrong).set_state(State::Inactive).await;
        assert!(matches!(answer, Err(Error::WrongNode(_))), "{answer:?}");
    }
    let right = node
        .api()
        .expecting(Expected::ClusterName("ours".into()))
        .expecting(Expected::ClusterId(node.api().status().await?.cluster_id))
        .expecting(Expected::ConsistentId("nœud".into()));
    assert_eq!(right.status().await?.state, State::Active);
    Ok(())
}

#[tokio::test]
async fn requests_that_are_malformed_too_large_or_too_slow_are_refused() -> Result<()> {
    const VERSION: &str = "firesteel-api-version: 1\r\n";
    let node = Node::ready(&[]).await?;
    let (status, body) = node.http(&put_state(VERSION, r#"{"state":"asleep"}"#)).await?;
    assert!(status == 400 && body.contains("asleep"), "{status} {body}");
    assert_eq!(node.http(&put_state("firesteel-api-version: 2\r\n", r#"{"state":"active"}"#)).await?.0, 400);
    assert_eq!(node.http(&put_state(VERSION, &" ".repeat((1 << 20) + 1))).await?.0, 413);
    assert_eq!(node.http(&put_state(&format!("padding: {}\r\n", "x".repeat(64 << 10)), "")).await?.0, 431);

    let no_body = format!("PUT /v1/state HTTP/1.1\r\n{VERSION}content-length: 9\r\n\r\n");
    let (no_body, half_a_head, meanwhile) = tokio::join!(node.http(&no_body), node.http("GET /"), node.get("/healthz"));
    assert_eq!(no_body?.0, 408);
    assert_eq!(half_a_head.unwrap_err().to_string(), "the connection was closed with no answer");
    assert_eq!(meanwhile?.0, 200);
    Ok(())
}
