//! Batches and streaming.

use bytes::Bytes;
use firesteel_sql_api::{Batch, BatchAnswer, ErrorKind};

use crate::support::*;

async fn batch(client: &Client, statements: Vec<(&str, Vec<Vec<Bytes>>)>) -> BatchAnswer {
    let statements = statements.into_iter().map(|(text, runs)| (text.to_owned(), runs)).collect();
    client.0.execute_batch(Batch { schema: None, statements }).await
}

#[tokio::test]
async fn a_batch_has_the_outcome_of_its_order() {
    let (_nodes, [client, ..]) = three().await;
    let runs = |count: i32| (0..count).map(|step| vec![int(step), long(i64::from(step % 50))]).collect::<Vec<_>>();
    let answer = batch(
        &client,
        vec![
            ("CREATE TABLE t (id INT PRIMARY KEY, n INT, m INT) WITH \"backups=1\"", vec![vec![]]),
            ("INSERT INTO t (n, id) VALUES (?, ?)", runs(60)),
            ("SELECT 1", vec![vec![]]),
            ("MERGE INTO t (n, id) VALUES (?, ?)", runs(1500)),
            ("UPDATE t SET m = n, n = ? WHERE id = ?", runs(100)),
            ("DELETE FROM t WHERE n < ?", vec![vec![int(60)], vec![]]),
        ],
    )
    .await;
    let expected = [&[Some(0)][..], &[Some(1); 50], &[None; 11], &[Some(1); 1600], &[Some(10), None]].concat();
    assert_eq!(answer.counts, expected);
    assert_eq!(answer.first_error.unwrap().message, "Duplicate key during INSERT [key=0]");
    assert_eq!(client.sql("SELECT COUNT(*) FROM t WHERE m = id AND n = id + 50").await, "40");
}

#[tokio::test]
async fn streaming_skips_or_replaces_duplicates_and_takes_nothing_but_rows() {
    let (node, client) = one().await;
    client.numbers(2, "backups=0").await;
    let insert = |n| ("INSERT INTO t (id, n) VALUES (?, ?)", [1, 2].map(|id| vec![int(id), int(n)]).into());
    let (other, all) = (node.connect(), "SELECT n FROM t ORDER BY id");

    client.sql("SET STREAMING ON BATCH_SIZE 100 ORDERED").await;
    assert_eq!(batch(&client, vec![insert(5)]).await, BatchAnswer { counts: vec![Some(0); 2], first_error: None });
    assert_eq!(other.sql(all).await, "0; 1; 5");
    assert_eq!(client.error(all).await.kind, ErrorKind::Unsupported);
    assert_eq!(client.error("INSERT INTO t (id) VALUES (NULL)").await.kind, ErrorKind::NullKey);

    client.sql("SET STREAMING ON ALLOW_OVERWRITE ON").await;
    batch(&client, vec![insert(6), insert(7)]).await;
    client.sql("SET STREAMING OFF").await;
    assert_eq!(client.sql(all).await, "0; 7; 7");
    assert_eq!(batch(&client, vec![insert(8)]).await.counts, [None, None]);
}
