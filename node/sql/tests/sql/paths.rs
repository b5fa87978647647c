//! The direct path gives what the planned path gives. `AND 1 = 1` is what makes a statement take the second.

use bytes::Bytes;
use firesteel_sql_api::{Answer, ColumnInfo, Error, Page};

use crate::support::*;

const TABLE: &str = "(id INT PRIMARY KEY, n INT, b BIGINT, y TINYINT, f DOUBLE, m DECIMAL(10, 2), u DECIMAL, \
                     s VARCHAR(5), d DATE, at TIMESTAMP, ok BOOLEAN, g UUID)";
const ROWS: &str = "(1, 10, 9007199254740993, 127, 0.1, 1.5, 1.50, 'a', '2020-02-29', '2020-02-29 12:00:00.5', TRUE, \
                    '00000000-0000-0000-0000-000000000001'), \
                    (2, 2147483647, -1, -128, 1e308, 99999999.99, 100, '', '1969-12-31', '1969-12-31 00:00:00', FALSE, NULL), \
                    (3, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL), \
                    (4, 10, 0, 0, 0, 0, 0.001, '10', '2020-03-01', '2020-03-01 00:00:00', TRUE, NULL)";

fn arguments() -> Vec<Bytes> {
    let midnight_in_berlin = date(1_582_930_800_000);
    vec![int(1), long(10), long(1 << 40), double(2.0), double(2.5), text("4"), text("a"), null(), midnight_in_berlin]
}

async fn fill(client: &Client, table: &str) {
    client.sql(&format!("CREATE TABLE {table} {TABLE}")).await;
    client.sql(&format!("INSERT INTO {table} VALUES {ROWS}")).await;
}

async fn exact(client: &Client, text: &str, arguments: &[Bytes]) -> Result<(Vec<ColumnInfo>, Page), Error> {
    let Answer::Rows(mut cursor) = client.0.execute(request(text, arguments)).await? else { panic!("no rows") };
    Ok((cursor.columns().to_vec(), cursor.next_page(100, 1 << 20).await?))
}

#[tokio::test]
async fn look_ups_give_the_same_labels_cells_and_errors() {
    let (node, client) = one().await;
    fill(&client, "t").await;
    for column in ["n", "s", "d", "m DESC"] {
        client.sql(&format!("CREATE INDEX ON t ({column})")).await;
    }
    let (mut direct, mut differences) = (0, Vec::new());
    for (head, filter, tail) in [
        ("SELECT * FROM t", "id = ?", ""),
        ("SELECT x.*, _key, x._val, id AS \"k\", s s2 FROM public.t x", "? = x._key", ""),
        (
            "SELECT public.t.id, t.n FROM t",
            "n >= ? AND n <> 11 AND s IS NOT NULL",
            "ORDER BY n DESC, 1 LIMIT 2 OFFSET 1",
        ),
        ("SELECT id n, n id FROM t", "? < id AND id IN (1, 2, 3, 4, 4, NULL)", "ORDER BY id DESC, t.id"),
        ("SELECT id FROM t", "id IN (1, 2, 3, 4) AND n NOT IN (?, 5)", "ORDER BY s"),
        ("SELECT id FROM t", "s = ?", "ORDER BY id"),
        ("SELECT id, d FROM t", "d <= ?", "ORDER BY d"),
        ("SELECT id FROM t", "id IN (1, 2, 4) AND at > ?", "ORDER BY id"),
        ("SELECT id, m FROM t", "m BETWEEN 0 AND ?", "ORDER BY m"),
        ("SELECT id FROM t", "id IN (1, 2, 3) AND n IS NOT NULL", "ORDER BY id LIMIT ?"),
        ("SELECT t.id FROM t x", "id = ?", ""),
    ] {
        for argument in arguments().chunks(1) {
            let before = node.planned();
            let plain = exact(&client, &format!("{head} WHERE {filter} {tail}"), argument).await;
            direct += u32::from(node.planned() == before);
            let planned = exact(&client, &format!("{head} WHERE {filter} AND 1 = 1 {tail}"), argument).await;
            if plain != planned {
                differences.push(format!("{head} WHERE {filter} {tail} with {argument:?}:\n{plain:?}\n{planned:?}"));
            }
        }
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
    assert!(direct >= 35, "only {direct} took the direct path");
}

#[tokio::test]
async fn updates_store_the_same_bytes_and_fail_alike() {
    let (node, client) = one().await;
    client.sql(&format!("CREATE TABLE t {TABLE}")).await;
    let (mut direct, mut differences) = (0, Vec::new());
    for set in [
        "n = n + ?",
        "b = b - ?",
        "y = y + ?",
        "f = f + ?",
        "m = m - ?",
        "u = u + ?",
        "s = n, d = ?",
        "at = d, u = m, s = m, n = ?",
        "b = n, n = y, f = ?",
    ] {
        for (argument, id) in
            [int(1), long(1 << 40), double(2.0), double(0.5), text("4")].iter().flat_map(|it| [(it, 1), (it, 2)])
        {
            let mut outcomes = Vec::new();
            for planned in ["", "AND 1 = 1"] {
                client.sql(&format!("MERGE INTO t VALUES {ROWS}")).await;
                let (update, before) = (format!("UPDATE t SET {set} WHERE id = {id} {planned}"), node.planned());
                let count = client.send(request(&update, std::slice::from_ref(argument))).await;
                direct += u32::from(node.planned() == before);
                outcomes.push((count, client.with("SELECT *, _val FROM t WHERE id = ?", &[int(id)]).await));
            }
            if outcomes[0] != outcomes[1] {
                differences.push(format!("{set} of {id} with {argument:?}:\n{:?}\n{:?}", outcomes[0], outcomes[1]));
            }
        }
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
    assert!(direct >= 35, "only {direct} took the direct path");
}

#[tokio::test]
async fn a_statement_is_parsed_once_and_follows_ddl_on_other_nodes() {
    let (nodes, [a, b, _]) = three().await;
    let (select, insert) = ("SELECT * FROM t WHERE id = ?", "MERGE INTO t (id, s) VALUES (?, 'm')");
    a.numbers(10, "backups=0").await;
    for id in 0..10 {
        assert_eq!(b.with(insert, &[int(id)]).await, "1");
        assert_eq!(b.with(select, &[int(id)]).await, format!("{id}|NULL|m"));
    }
    assert_eq!((nodes[1].metric("parsed_total", None), nodes[1].planned()), (2, 0));

    a.sql("ALTER TABLE t DROP COLUMN n").await;
    assert_eq!(b.with(select, &[int(1)]).await, "1|m");
    a.sql("DROP TABLE t").await;
    assert_says(&b.send(request(select, &[int(1)])).await.unwrap_err(), "\"T\" not found");
    assert_says(&b.send(request(insert, &[int(1)])).await.unwrap_err(), "\"T\" not found");
    a.sql("CREATE TABLE t (s VARCHAR, id BIGINT PRIMARY KEY, x INT DEFAULT 5)").await;
    b.with(insert, &[int(1)]).await;
    assert_eq!(b.with(select, &[int(1)]).await, "m|1|5");
}

#[tokio::test]
async fn explain_tells_the_path_and_changes_nothing() {
    let (_node, client) = one().await;
    client.numbers(3, "backups=0").await;
    client.sql("CREATE INDEX by_n ON t (n)").await;
    for (text, start, word) in [
        ("SELECT * FROM t WHERE id = 1", "LookUp: PUBLIC.T", "key"),
        ("UPDATE t SET n = n + 1 WHERE n > 1", "Update: PUBLIC.T\n  LookUp: PUBLIC.T", "BY_N"),
        ("DELETE FROM t WHERE s LIKE '%1'", "Delete: PUBLIC.T\n  ", "%1"),
        ("MERGE INTO t VALUES (1, 2, 'x')", "Merge: PUBLIC.T\n  Values", "rows=1"),
        ("INSERT INTO t (id) SELECT MAX(id) + 1 FROM t", "Insert: PUBLIC.T\n  ", "Aggregate"),
    ] {
        let plan = client.sql(&format!("EXPLAIN {text}")).await;
        assert!(plan.starts_with(start) && plan.contains(word), "{text}:\n{plan}");
    }
    assert_eq!(client.sql("SELECT id, n FROM t ORDER BY id").await, "0|0; 1|1; 2|2");
}
