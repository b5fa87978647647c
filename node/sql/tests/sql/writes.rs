//! What each kind of write does, and what it leaves when it fails.

use std::time::Duration;

use firesteel_grid::{Action, Condition, KeyOp, Outcome, Want};
use firesteel_metadata::cache_id;
use firesteel_sql::{Limits, SqlConfig};
use firesteel_sql_api::{ErrorKind, Request};

use crate::support::*;

#[tokio::test]
async fn rows_are_inserted_merged_updated_and_deleted_from_any_node() {
    let (_nodes, [a, b, c]) = three().await;
    a.sql("CREATE TABLE t (id INT PRIMARY KEY, n INT DEFAULT 7, s VARCHAR) WITH \"backups=1\"").await;
    assert_eq!(b.with("INSERT INTO t VALUES (?, ?, ?)", &[long(1), double(10.0), text("a")]).await, "1");
    assert_eq!(c.sql("INSERT INTO t (s, id) VALUES ('b', 2), (NULL, '3')").await, "2");
    assert_eq!(a.sql("INSERT INTO t VALUES (2 + 2, DEFAULT, UPPER('d')), (5, (SELECT MAX(n) FROM t), 5)").await, "2");
    assert_eq!(b.sql("SELECT * FROM t ORDER BY id").await, "1|10|a; 2|7|b; 3|7|NULL; 4|7|D; 5|10|5");

    assert_eq!(c.sql("MERGE INTO t (id, n) VALUES (1, 0), (6, 1), (6, 2)").await, "3");
    assert_eq!(a.sql("UPDATE t x SET n = x.n * 2, s = 'u' WHERE id IN (SELECT id FROM t WHERE n = 7)").await, "3");
    assert_eq!(b.sql("UPDATE t SET n = DEFAULT WHERE id = 5").await, "1");
    assert_eq!(c.sql("UPDATE t SET n = 1 WHERE id = 99").await, "0");
    assert_eq!(a.sql("DELETE FROM t WHERE EXISTS (SELECT 1 FROM t o WHERE o.n = t.id AND o.id = 6)").await, "1");
    assert_eq!(b.sql("SELECT * FROM t ORDER BY id").await, "1|0|NULL; 3|14|u; 4|14|u; 5|7|5; 6|2|NULL");

    assert_eq!(c.sql("DELETE FROM t WHERE id = 1").await, "1");
    assert_eq!(a.sql("DELETE FROM t LIMIT 3").await, "3");
    assert_eq!(b.sql("DELETE FROM t").await, "1");
}

#[tokio::test]
async fn sql_and_keys_see_the_same_entries() {
    let (node, client) = one().await;
    client.sql("CREATE TABLE t (id INT PRIMARY KEY, s VARCHAR) WITH \"wrap_value=false,cache_name=c\"").await;
    let cache = node.grid.cache(cache_id("c")).unwrap();
    let run = |key, action| cache.execute(KeyOp { key: int(key), action, expiry: None });
    run(1, Action::Write { when: Condition::Always, value: Some(text("put")), want: Want::Applied }).await.unwrap();
    client.sql("INSERT INTO t (_key, _val) SELECT id + 1, s || '!' FROM t").await;
    client.sql("UPDATE t SET _val = 'set' WHERE _key = 1").await;
    assert_eq!(run(1, Action::Get).await.unwrap(), Outcome::Value(Some(text("set"))));
    assert_eq!(run(2, Action::Get).await.unwrap(), Outcome::Value(Some(text("put!"))));
}

#[tokio::test]
async fn a_decimal_keeps_its_scale_on_its_way_into_text() {
    let (_node, client) = one().await;
    client.sql("CREATE TABLE t (id INT PRIMARY KEY, m DECIMAL(9, 2), u DECIMAL, a VARCHAR, b VARCHAR)").await;
    client.sql("INSERT INTO t (id, m, u) VALUES (1, 1.5, 1.5)").await;
    client.sql("UPDATE t SET a = m, b = u WHERE id = 1").await;
    assert_eq!(client.sql("SELECT a, b FROM t").await, "1.50|1.5");
}

#[tokio::test]
async fn a_duplicate_is_an_error_that_names_it_and_counts_the_rest() {
    let (_node, client) = one().await;
    client.numbers(20, "backups=0").await;
    let error = client.error("INSERT INTO t (id) VALUES (3)").await;
    assert_eq!((error.kind, &*error.message), (ErrorKind::DuplicateKey, "Duplicate key during INSERT [key=3]"));
    let error = client.error("INSERT INTO t (id, n) VALUES (3, 0), (30, 1), (30, 2), (31, 3)").await;
    assert_says(&error, "already in cache [keys=[3, 30]]; 2 rows were written");
    assert_eq!(client.sql("SELECT n FROM t WHERE id IN (3, 30, 31) ORDER BY id").await, "3; 1; 3");
    assert_says(&client.error("INSERT INTO t SELECT * FROM t").await, "] and 12 more]");

    client.sql("CREATE TABLE pair (a INT, b VARCHAR, n INT, PRIMARY KEY (a, b))").await;
    assert_says(&client.error("INSERT INTO pair VALUES (1, 'x', 1), (1, 'x', 2)").await, "[(A=1, B=x)]");
}

#[tokio::test]
async fn one_bad_row_stops_a_statement_before_it_writes_any() {
    let (_node, client) = one().await;
    client.numbers(200, "backups=0").await;
    client.sql("CREATE TABLE u (id INT PRIMARY KEY, s VARCHAR(3) NOT NULL)").await;
    for (text, kind) in [
        ("INSERT INTO u VALUES (1, 'a'), (2, NULL)", ErrorKind::NullValue),
        ("INSERT INTO u VALUES (1, 'a'), (NULL, 'b')", ErrorKind::NullKey),
        ("INSERT INTO u VALUES (1, 'a'), ('x', 'b')", ErrorKind::Conversion),
        ("INSERT INTO u SELECT id, s FROM t ORDER BY id", ErrorKind::ValueTooLong),
        ("INSERT INTO u SELECT id FROM t", ErrorKind::Parsing),
        ("INSERT INTO u VALUES (1)", ErrorKind::Parsing),
        ("INSERT INTO u (id, x) VALUES (1, 1)", ErrorKind::NoSuchColumn),
        ("INSERT INTO v VALUES (1, 1)", ErrorKind::NoSuchTable),
        ("MERGE INTO u KEY (s) VALUES (1, 'a')", ErrorKind::Unsupported),
        ("UPDATE t SET n = 1000 / (n - 199)", ErrorKind::Other),
        ("UPDATE t SET id = 1", ErrorKind::KeyUpdate),
        ("UPDATE t SET n = ROW_NUMBER() OVER ()", ErrorKind::Unsupported),
        ("DELETE FROM sys.tables", ErrorKind::Unsupported),
    ] {
        let error = client.error(text).await;
        assert_eq!(error.kind, kind, "{text}: {error}");
    }
    assert_eq!(client.sql("SELECT (SELECT COUNT(*) FROM u), COUNT(*) FROM t WHERE n = id").await, "0|200");
}

#[tokio::test]
async fn a_statement_past_its_quota_spills_and_still_reads_none_of_its_own_writes() {
    let folder = tempfile::tempdir().unwrap();
    let limits = |spill_dir| Limits { query_bytes: 2 << 20, spill_dir, ..Limits::default() };
    let copy = "INSERT INTO t SELECT id + 1000, n, REPEAT('x', 4000) FROM t";

    let nodes = start(1, SqlConfig { limits: limits(Some(folder.path().into())), timeout: None }).await;
    let client = nodes[0].connect();
    client.numbers(1000, "backups=0").await;
    assert_eq!(client.sql(copy).await, "1000");
    assert_eq!(client.sql("UPDATE t SET n = n + (SELECT MAX(n) FROM t)").await, "2000");
    assert_eq!(client.sql("SELECT COUNT(*), MIN(n), MAX(n), MAX(LENGTH(s)) FROM t").await, "2000|999|1998|4000");

    let nodes = start(
        1,
        SqlConfig { limits: Limits { spill_bytes: 1 << 20, ..limits(Some(folder.path().into())) }, timeout: None },
    )
    .await;
    let client = nodes[0].connect();
    client.numbers(1000, "backups=0").await;
    assert_says(&client.error(copy).await, "--sql-spill-limit");
    assert_eq!(client.sql("SELECT COUNT(*) FROM t").await, "1000");
}

#[tokio::test]
async fn a_write_that_is_cut_short_says_how_far_it_came() {
    let (node, client) = one().await;
    client.numbers(0, "atomicity=transactional,cache_name=c").await;
    client.sql("INSERT INTO t (id) VALUES (0)").await;
    let (cache, transaction) = (node.grid.cache(cache_id("c")).unwrap(), node.grid.begin(Default::default()).unwrap());
    transaction.execute(&cache, KeyOp { key: int(2), action: Action::Get, expiry: None }).await.unwrap();
    let insert = request("INSERT INTO t (id) VALUES (1), (2), (3)", &[]);
    let error = client.send(Request { timeout: Some(Duration::from_millis(500)), ..insert }).await.unwrap_err();
    assert_eq!(error.kind, ErrorKind::Cancelled);
    assert_says(&error, "2 rows were written, and 1 more may have been");
}
