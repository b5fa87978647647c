//! Sizes, memory, connections and cursors.

use std::collections::BTreeSet;
use std::time::Duration;

use firesteel_rest::RestConfig;
use serde_json::Value;

use crate::support::{Node, Response, closed, until};

const NEVER: Duration = Duration::from_secs(3600);

/// A body may have 128 KiB, and requests together 768 KiB.
fn small() -> RestConfig {
    RestConfig { buffer_bytes: 1 << 20, client_timeout: NEVER, hoarding_timeout: NEVER, ..RestConfig::default() }
}

fn dropped(node: &Node, reason: &str) -> f64 {
    node.metric(&format!("connections_dropped_total{{reason=\"{reason}\"}}"))
}

#[tokio::test]
async fn a_request_over_a_limit_is_refused_before_its_end() {
    let node = Node::with(small()).await;
    let post = async |rest: &str| Response::read(node.send(format!("POST /ignite HTTP/1.1\r\n{rest}")).await).await;
    post("content-length: 1000000000000\r\n\r\n").await.assert_refused(413, "limit of 131072 bytes");
    let endless = format!("transfer-encoding: chunked\r\n\r\nfffff\r\n{}", "a".repeat(140_000));
    post(&endless).await.assert_refused(413, "limit of 131072 bytes");
    assert_eq!(post(&format!("cookie: {}", "a".repeat(40_000))).await.status, 431);
    node.fails(&format!("cmd=put&key=a&valueType=Object&val=[{}1]", "1,".repeat(20_000)), "raise --memory").await;

    let node = Node::start().await;
    node.request("POST /ignite", "", "a&".repeat(100_001).as_bytes()).await.assert_refused(413, "100000 parameters");
}

#[tokio::test]
async fn a_reply_that_cannot_fit_is_an_error_and_a_scan_pages_through_the_same_entries() {
    let node = Node::with(small()).await;
    let value = "v".repeat(100_000);
    for key in 1..=10 {
        node.ok(&format!("cmd=put&key={key}&val={value}")).await;
    }
    let keys: String = (1..=10).map(|key| format!("&k{key}={key}")).collect();
    node.fails(&format!("cmd=getall{keys}"), "ask for less at once").await;

    let (mut page, mut seen) = (node.ok("cmd=qryscanexe&pageSize=1000000").await, Vec::new());
    loop {
        seen.extend(page["items"].as_array().unwrap().iter().map(|item| item["key"].to_string()));
        if page["last"] == true {
            break;
        }
        page = node.ok(&format!("cmd=qryfetch&pageSize=1000000&qryId={}", page["queryId"])).await;
    }
    assert_eq!((seen.len(), BTreeSet::from_iter(seen).len()), (10, 10));
    until(async || node.metric("buffer_bytes") == 0.0).await;
}

#[tokio::test]
async fn half_sent_bodies_hold_up_no_small_request_and_lose_their_memory_to_a_large_one() {
    let half_sent = format!("POST /ignite HTTP/1.1\r\ncontent-length: 131000\r\n\r\n{}", "a".repeat(110_000));
    let large = format!("cmd=put&key=a&val={}", "v".repeat(120_000));
    for hoarding_timeout in [NEVER, Duration::from_secs(1)] {
        let node = Node::with(RestConfig { hoarding_timeout, ..small() }).await;
        let mut hoarders = Vec::new();
        for _ in 0..5 {
            hoarders.push(node.send(&half_sent).await);
        }
        until(async || node.metric("buffer_bytes") >= 5.0 * 106_000.0).await;
        node.ok("cmd=put&key=small&val=v").await;
        let put = async || node.request("POST /ignite", "", large.as_bytes()).await;
        put().await.assert_refused(503, "try again");
        if hoarding_timeout != NEVER {
            until(async || put().await.status == 200).await;
            assert!(dropped(&node, "hoarding") > 0.0);
        }
    }
}

#[tokio::test]
async fn the_longest_idle_connection_makes_way_and_one_that_runs_a_command_does_not() {
    let node = Node::with(RestConfig { max_connections: 3, ..small() }).await;
    node.ok("cmd=lock&key=door&owner=ann&lease=3600000").await;
    let mut idle = Vec::new();
    for start in ["", "GET /ignite?cm"].repeat(20) {
        idle.push(node.send(start).await);
    }
    assert_eq!(node.ok("cmd=size").await, 0);
    closed(idle.remove(0)).await;
    drop(idle);

    let mut waiting = Vec::new();
    until(async || {
        waiting.push(node.send("GET /ignite?cmd=lock&key=door&owner=bob&wait=600000 HTTP/1.1\r\n\r\n").await);
        let mut answer = [0; 12];
        waiting.iter().any(|stream| stream.try_read(&mut answer).is_ok() && answer.ends_with(b"503"))
    })
    .await;
    // A command ends with its client.
    drop(waiting);
    until(async || node.metric("connections") == 0.0).await;
    assert_eq!(node.ok("cmd=lockinfo&key=door").await["owner"], "ann");
}

#[tokio::test]
async fn a_client_that_keeps_the_node_waiting_is_closed() {
    let node = Node::with(RestConfig { client_timeout: Duration::from_millis(100), ..small() }).await;
    for start in
        ["", "GET /ign", "POST /ignite HTTP/1.1\r\ncontent-length: 9\r\n\r\ncmd", "GET /ignite HTTP/1.1\r\n\r\n"]
    {
        closed(node.send(start).await).await;
    }
    assert_eq!(dropped(&node, "idle"), 4.0);
}

#[tokio::test]
async fn cursors_are_bounded_and_expire() {
    const OPEN: &str = "cmd=qryscanexe&pageSize=1";
    let fetch = |page: &Value| format!("cmd=qryfetch&pageSize=1&qryId={}", page["queryId"]);
    let filled = async |config| {
        let node = Node::with(config).await;
        node.ok("cmd=putall&k1=a&v1=1&k2=b&v2=2").await;
        node
    };
    let node = filled(RestConfig { max_cursors: 2, ..small() }).await;
    let first = node.ok(OPEN).await;
    node.ok(OPEN).await;
    node.fails(OPEN, "room for 2 open cursors").await;
    node.ok("cmd=qryscanexe&pageSize=2").await;
    node.ok(&fetch(&first)).await;
    node.ok(OPEN).await;

    let node = filled(RestConfig { max_cursors: 1, client_timeout: Duration::from_secs(2), ..small() }).await;
    let abandoned = node.ok(OPEN).await;
    until(async || node.call(OPEN).await["successStatus"] == 0).await;
    node.fails(&fetch(&abandoned), "Failed to find query").await;

    let node = filled(RestConfig { max_cursors: 1, cursor_timeout: Duration::from_millis(1), ..small() }).await;
    let expired = node.ok(OPEN).await;
    until(async || node.call(OPEN).await["successStatus"] == 0).await;
    node.fails(&fetch(&expired), "went unused").await;
}

#[tokio::test]
async fn scans_take_less_at_once_when_their_memory_is_half_full() {
    // Cursors have 8 MiB, and a page 512 KiB.
    let node = Node::with(RestConfig { buffer_bytes: 32 << 20, ..small() }).await;
    for key in 0..10 {
        node.ok(&format!("cmd=put&keyType=int&key={key}&val={}", "v".repeat(100_000))).await;
    }
    let open = async |size: usize| node.ok(&format!("cmd=qryscanexe&pageSize={size}")).await;
    let (first, length) = (open(1).await, |page: Value| page["items"].as_array().unwrap().len());
    assert_eq!(length(open(100).await), 6);
    for _ in 0..22 {
        open(1).await;
    }
    assert_eq!(length(node.ok(&format!("cmd=qryfetch&pageSize=100&qryId={}", first["queryId"])).await), 3);
}
