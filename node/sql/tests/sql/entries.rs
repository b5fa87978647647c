//! The queries that give keys and values.

use std::ops::Bound::{self, Excluded, Included, Unbounded};

use bytes::Bytes;
use firesteel_metadata::cache_id;
use firesteel_sql_api::{Criterion, Cursor, EntryQuery, Error, IndexQuery, Test, TextQuery};

use crate::support::*;

async fn keys(cursor: Result<Box<dyn Cursor>, Error>) -> Result<Vec<i32>, Error> {
    Ok(rows(cursor?).await?.iter().map(|row| row.split('|').next().unwrap().parse().unwrap()).collect())
}

#[tokio::test]
async fn a_clause_finds_entries_in_each_of_its_forms() {
    let (_node, client) = one().await;
    client.numbers(5, "cache_name=c,value_type=org.example.Thing").await;
    let ask = async |value_type: &str, clause: &str| {
        let (value_type, clause, arguments) = (value_type.into(), clause.into(), vec![long(3)]);
        let query = EntryQuery { cache: cache_id("c"), value_type, clause, arguments, ..EntryQuery::default() };
        keys(client.0.query_entries(query).await).await
    };
    for clause in [
        "n >= ? order by id",
        "WHERE id IN (?, 4) ORDER BY t.id",
        "order by id limit 2 offset ?",
        "from t x where x.n >= ? order by n",
        "select b.* from t a join t b on b.id = a.id + ? order by b.id",
        "SELECT * FROM t WHERE n * 1 >= ? ORDER BY s",
    ] {
        assert_eq!(ask("Thing", clause).await.unwrap(), [3, 4], "{clause}");
    }
    assert_says(&ask("Thing", "select id * ? from t").await.unwrap_err(), "SELECT alias.*");
    assert_says(&ask("Other", "n = ?").await.unwrap_err(), "Failed to find SQL table for type: Other");
}

#[tokio::test]
async fn an_index_query_follows_its_index_where_null_is_the_lowest_value() {
    let (_nodes, [client, ..]) = three().await;
    client.numbers(0, "cache_name=c,value_type=Thing").await;
    client.sql("CREATE INDEX by_n ON t (n DESC)").await;
    client.sql("INSERT INTO t (id, n) SELECT x, NULLIF(x, 0) FROM SYSTEM_RANGE(0, 5000)").await;
    let ask = async |field: &str, test, limit| {
        let (criteria, value_type) = (vec![Criterion { field: field.into(), test }], "Thing".into());
        let query = IndexQuery { cache: cache_id("c"), value_type, criteria, limit, ..IndexQuery::default() };
        keys(client.0.query_index(query).await).await
    };
    let range = |lower: Bound<Bytes>, upper| Test::Range { lower, upper };
    // The long results are planned, and the short ones are not.
    for top in [3, 5000] {
        let down_to = |lowest| (lowest..top).rev().collect::<Vec<_>>();
        assert_eq!(ask("n", range(Unbounded, Excluded(long(top.into()))), None).await.unwrap(), down_to(0));
        assert_eq!(ask("N", range(Excluded(null()), Excluded(int(top))), None).await.unwrap(), down_to(1));
    }
    assert_eq!(ask("n", range(Included(int(7)), Unbounded), Some(2)).await.unwrap(), [5000, 4999]);
    assert_eq!(ask("n", Test::In(vec![null(), int(9)]), None).await.unwrap(), [9, 0]);
    assert_says(&ask("s", Test::In(vec![null()]), None).await.unwrap_err(), "No index found for criteria");
    assert_says(&ask("n", Test::In(vec![text("x")]), None).await.unwrap_err(), "Illegal criterion");
}

#[tokio::test]
async fn a_text_query_gives_the_best_match_first() {
    let (_nodes, [client, other, _]) = three().await;
    client.numbers(20, "cache_name=c,value_type=Thing").await;
    client.sql("CREATE FULLTEXT INDEX words ON t (s)").await;
    client.sql("MERGE INTO t (id, s) VALUES (3, 'a red fox and a dog'), (8, 'fox fox'), (9, 'dog')").await;
    for (limit, expected) in [(None, &[8, 3][..]), (Some(1), &[8])] {
        let query = TextQuery { cache: cache_id("c"), value_type: "Thing".into(), text: "fox".into(), limit };
        assert_eq!(keys(other.0.query_text(query).await).await.unwrap(), expected);
    }
}
