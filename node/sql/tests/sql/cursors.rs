//! Pages, and the ways in which a query ends.

use std::time::Duration;

use firesteel_sql::SqlConfig;
use firesteel_sql_api::{ErrorKind, Request, Scope};

use crate::support::*;

const ENDLESS: &str = "SELECT a.id FROM t a, t b, t c, t d, t e";
const SILENT: &str = "SELECT COUNT(*) FROM t a, t b, t c, t d, t e WHERE a.n + b.n + c.n + d.n + e.n < 0";

#[tokio::test]
async fn pages_keep_to_their_rows_and_bytes_and_know_whether_more_follow() {
    let (_node, client) = one().await;
    client.numbers(10, "backups=0").await;
    for text in ["SELECT id FROM t", "SELECT id FROM t WHERE id IN (0, 1, 2, 3, 4, 5, 6, 7, 8, 9)"] {
        let mut cursor = client.open(request(text, &[])).await;
        for (max_rows, max_bytes, rows, more) in
            [(3, 99, 3, true), (9, 7, 2, true), (5, 99, 5, false), (5, 99, 0, false)]
        {
            let page = cursor.next_page(max_rows, max_bytes).await.unwrap();
            assert_eq!((page.rows, page.cells.len(), page.more), (rows, rows * 5, more), "{text}");
        }
        let first = Request { max_rows: Some(4), ..request(&format!("{text} ORDER BY id DESC"), &[]) };
        assert_eq!(client.send(first).await.unwrap(), "9; 8; 7; 6");
    }
}

#[tokio::test]
async fn a_query_streams_and_ends_when_it_is_dropped() {
    let (node, client) = one().await;
    client.numbers(200, "backups=0").await;
    let mut cursor = client.open(request(ENDLESS, &[])).await;
    assert!(cursor.next_page(10, 1000).await.unwrap().more);
    let mut silent = client.open(request(SILENT, &[])).await;
    assert!(tokio::time::timeout(Duration::from_millis(50), silent.next_page(1, 1)).await.is_err());
    assert_eq!(node.metric("running_queries", None), 2);
    drop((cursor, silent));
    eventually("both end", async || node.metric("running_queries", None) + node.metric("memory_bytes", None) == 0)
        .await;
}

#[tokio::test]
async fn a_timeout_ends_a_query_that_is_busy_or_idle() {
    let nodes = start(1, SqlConfig { timeout: Some(Duration::from_millis(300)), ..SqlConfig::default() }).await;
    let (node, client) = (&nodes[0], nodes[0].connect());
    let unlimited = |text| Request { timeout: Some(Duration::ZERO), ..request(text, &[]) };
    client.send(unlimited("CREATE TABLE t (id INT PRIMARY KEY, n INT)")).await.unwrap();
    client.send(unlimited("INSERT INTO t SELECT x, x FROM SYSTEM_RANGE(1, 200)")).await.unwrap();
    let mut lasting = client.open(unlimited(ENDLESS)).await;

    let error = client.error(SILENT).await;
    assert_eq!(error.kind, ErrorKind::Cancelled);
    assert_says(&error, "timeout of 300 ms");

    let mut idle =
        client.open(Request { timeout: Some(Duration::from_secs(2)), ..request("SELECT id FROM t", &[]) }).await;
    eventually("it ends unread", async || node.metric("failures_total", Some("timeout")) == 2).await;
    for _ in 0..2 {
        assert_says(&idle.next_page(1, 1).await.unwrap_err(), "timeout of 2000 ms");
    }
    assert!(lasting.next_page(1, 1).await.unwrap().more);
}

#[tokio::test]
async fn a_query_is_listed_on_its_node_and_killed_from_another() {
    let (_nodes, [a, b, _]) = three().await;
    a.numbers(100, "backups=0").await;
    let mut cursor = a.open(request("SELECT id FROM t", &[])).await;
    let id = a.with("SELECT query_id FROM sys.sql_queries WHERE sql = ?", &[text("SELECT id FROM t")]).await;
    b.sql(&format!("KILL QUERY '{id}'")).await;
    assert_says(&b.error(&format!("KILL QUERY ASYNC '{id}'")).await, "doesn't exist");
    assert_says(&cursor.next_page(1, 1).await.unwrap_err(), "KILL QUERY ended it");
    assert_says(&b.error("KILL QUERY 'seven'").await, "QUERY_ID");
}

#[tokio::test]
async fn scopes_divide_the_rows_on_both_paths() {
    let (_nodes, clients) = three().await;
    clients[0].numbers(100, "backups=1").await;
    let within = |scope, text| Request { scope, ..request(text, &[]) };
    for text in ["SELECT id FROM t WHERE id IN (1, 2, 3) ORDER BY id", "SELECT id FROM t WHERE id + 0 < 4 ORDER BY id"]
    {
        assert_eq!(clients[1].send(within(Scope::Partitions(vec![1, 3, 900]), text)).await.unwrap(), "1; 3");
        assert_says(&clients[1].send(within(Scope::Partitions(vec![1024]), text)).await.unwrap_err(), "1024");
    }
    let mut counts = Vec::new();
    for client in &clients {
        counts.push(client.send(within(Scope::Local, "SELECT COUNT(*) FROM t")).await.unwrap().parse::<u32>().unwrap());
    }
    assert!(counts.iter().sum::<u32>() == 100 && !counts.contains(&0), "{counts:?}");
    assert_eq!(clients[2].send(within(Scope::Partitions(vec![5, 6]), "DELETE FROM t")).await.unwrap(), "2");
}
