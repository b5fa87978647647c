//! Columns and indexes, and statements that race.

use firesteel_sql_api::ErrorKind::*;
use firesteel_sql_rows::{Datum, IndexKind};
use futures::future::join_all;

use crate::Node;

#[tokio::test]
async fn a_dropped_column_never_comes_back_with_its_values() {
    let node = Node::start(None).await;
    node.run("CREATE TABLE t (id INT PRIMARY KEY, a INT, b INT)").await.unwrap();
    node.insert("T", &[1, 2, 3].map(Datum::Int)).await;
    node.run("ALTER TABLE t DROP COLUMN a; ALTER TABLE t ADD COLUMN a VARCHAR").await.unwrap();
    node.insert("T", &[Datum::Int(4), Datum::Int(5), Datum::Varchar("six".into())]).await;
    assert_eq!(node.rows("T").await, ["1 3 NULL", "4 5 six"]);

    node.run("CREATE TABLE u (id INT PRIMARY KEY, a INT, b INT) WITH \"value_type=U\"").await.unwrap();
    node.insert("U", &[Datum::Int(1), Datum::Int(2), Datum::Null]).await;
    node.run("ALTER TABLE u DROP COLUMN (a, b); ALTER TABLE u ADD COLUMN b INT").await.unwrap();
    node.refuses("ALTER TABLE u ADD COLUMN a INT", Other, "still holds a value").await;
}

#[tokio::test]
async fn columns_that_differ_only_in_case_have_fields_of_their_own() {
    let node = Node::start(None).await;
    node.run("CREATE TABLE t (id INT PRIMARY KEY, a INT, \"a\" INT, \"a.b\" INT)").await.unwrap();
    node.insert("T", &[1, 2, 3, 4].map(Datum::Int)).await;
    assert_eq!(node.rows("T").await, ["1 2 3 4"]);
}

#[tokio::test]
async fn what_rows_or_indexes_depend_on_is_kept() {
    let node = Node::start(None).await;
    node.run("CREATE TABLE t (id INT PRIMARY KEY, a INT, s VARCHAR); CREATE TABLE u (id INT PRIMARY KEY, a INT)")
        .await
        .unwrap();
    node.run("CREATE INDEX i ON t (a DESC, id); CREATE FULLTEXT INDEX ON t (s); CREATE INDEX IF NOT EXISTS i ON u (a)")
        .await
        .unwrap();
    let indexes = node.table("T").indexes.clone();
    assert_eq!(
        indexes[0].columns.iter().map(|it| (it.column, it.descending)).collect::<Vec<_>>(),
        [(1, true), (0, false)]
    );
    assert_eq!((&*indexes[1].name, indexes[1].kind), ("t_s_text_idx", IndexKind::FullText));
    node.insert("T", &[Datum::Int(1)]).await;
    for (text, kind, part) in [
        ("CREATE INDEX i ON u (a)", IndexExists, "I"),
        ("CREATE INDEX j ON u (b)", NoSuchColumn, "B"),
        ("CREATE FULLTEXT INDEX j ON u (a)", Parsing, "VARCHAR"),
        ("DROP INDEX j", NoSuchIndex, "J"),
        ("ALTER TABLE t ADD COLUMN a INT", ColumnExists, "A"),
        ("ALTER TABLE t ADD COLUMN b INT NOT NULL", NullValue, "'B'"),
        ("ALTER TABLE t ADD COLUMN b INT DEFAULT 1", Unsupported, "DEFAULT"),
        ("ALTER TABLE t DROP COLUMN id", Other, "cache key"),
        ("ALTER TABLE t DROP COLUMN a", Other, "an index exists"),
        ("ALTER TABLE t DROP COLUMN b", NoSuchColumn, "B"),
    ] {
        node.refuses(text, kind, part).await;
    }
    node.run("ALTER TABLE u ADD COLUMN b INT NOT NULL; DROP INDEX i; ALTER TABLE t DROP COLUMN a").await.unwrap();
    assert_eq!(node.table("T").indexes[0].columns[0].column, 1);
}

#[tokio::test]
async fn statements_on_two_nodes_lose_no_change_and_take_no_name_twice() {
    let first = Node::start(None).await;
    let nodes = [&first, &Node::start(Some(&first)).await];
    let race = async |text: fn(usize) -> String| {
        let outcomes = join_all((0..8).map(async |n| nodes[n % 2].run(&text(n)).await)).await;
        outcomes.into_iter().filter_map(Result::err).map(|error| error.kind).collect::<Vec<_>>()
    };
    assert_eq!(
        race(|n| format!("CREATE TABLE t (id INT PRIMARY KEY, a INT) WITH \"cache_name=c{n}\"")).await,
        [TableExists; 7]
    );
    assert_eq!(race(|n| format!("ALTER TABLE t ADD COLUMN c{n} INT")).await, []);
    assert_eq!(race(|n| format!("CREATE INDEX i ON t (c{n})")).await, [IndexExists; 7]);
    assert_eq!(race(|_| "CREATE TABLE IF NOT EXISTS u (id INT PRIMARY KEY, a INT)".into()).await, []);
    for node in nodes {
        let table = node.table("T");
        assert_eq!((table.visible().len(), table.indexes.len(), node.0.metadata().caches.len()), (10, 1, 2));
    }
}
