//! Scripts, schemas, dates and the cluster's state.

use firesteel_metadata::ClusterState;
use firesteel_sql_api::{ErrorKind, Expect, Request, SqlType};

use crate::support::*;

#[tokio::test]
async fn a_script_deals_out_its_arguments_and_its_queries_see_nothing_later() {
    let (_node, client) = one().await;
    let script = "CREATE TABLE t (id INT PRIMARY KEY, n INT); INSERT INTO t VALUES (?, ?); SELECT n + ? FROM t;
                  DELETE FROM t; SELECT COUNT(*) FROM t;";
    let mut shown = Vec::new();
    for answer in client.0.execute_script(request(script, &[int(1), int(20), int(3)])).await.unwrap() {
        shown.push(show(answer).await.unwrap());
    }
    assert_eq!(shown, ["0", "1", "23", "1", "0"]);

    let failing = request("INSERT INTO t VALUES (1, 1); SELECT x FROM t; INSERT INTO t VALUES (2, 2)", &[]);
    assert!(client.0.execute_script(failing).await.is_err());
    assert_eq!(client.sql("SELECT id FROM t").await, "1");
}

#[tokio::test]
async fn a_request_that_does_not_fit_its_statement_is_refused_before_it_runs() {
    let (node, client) = one().await;
    client.numbers(1, "backups=0").await;
    let delete = || request("DELETE FROM t", &[]);
    for (request, words) in [
        (Request { expect: Expect::Rows, ..delete() }, "statement type does not match"),
        (Request { expect: Expect::Count, ..request("SELECT 1", &[]) }, "statement type does not match"),
        (Request { schema: Some("nowhere".into()), ..delete() }, "Failed to set schema"),
        (Request { cache: Some(5), ..delete() }, "Cache does not exist"),
        (Request { arguments: vec![int(1)], ..delete() }, "Invalid number of query parameters"),
        (request("DELETE FROM t WHERE id = ?", &[]), "Invalid number of query parameters"),
        (request("DELETE FROM t WHERE id = ?", &[int(1).slice(..3)]), "Invalid argument 1"),
        (request("DELETE FROM t; SELECT 1", &[]), "Multiple statements"),
        (request(" -- nothing", &[]), "no statement"),
        (request("BEGIN", &[]), "no transactions"),
    ] {
        assert_says(&client.send(request).await.unwrap_err(), words);
    }
    assert_eq!(node.metric("failures_total", Some("error")), 10);
    assert_eq!(client.sql("COMMIT").await, "0");
    assert_eq!(client.sql("SELECT COUNT(*) FROM t").await, "1");
}

#[tokio::test]
async fn a_session_gets_back_the_instants_of_the_days_that_it_sent() {
    let (node, tokyo) = one().await;
    let (utc_midnight, hour) = (1_582_934_400_000, 3_600_000);
    tokyo.sql("CREATE TABLE t (id INT PRIMARY KEY, d DATE, at TIMESTAMP)").await;
    // The second is a midnight of the same day elsewhere, but is not sent as a date.
    tokyo.with("INSERT INTO t VALUES (1, ?, ?)", &[date(utc_midnight - 9 * hour), date(utc_midnight + 6 * hour)]).await;
    let (denver, other) = (node.connect(), node.connect());
    assert_eq!(denver.with("SELECT id FROM t WHERE d = ?", &[date(utc_midnight + 7 * hour)]).await, "1");
    for (client, offset) in [(tokyo, -9), (denver, 7), (other, 10)] {
        for text in ["SELECT d FROM t WHERE id = 1", "SELECT MAX(d) FROM t"] {
            let page = client.open(request(text, &[])).await.next_page(1, 100).await.unwrap();
            assert_eq!(page.cells, date(utc_midnight + offset * hour));
        }
    }
}

#[tokio::test]
async fn a_read_only_cluster_takes_queries_and_an_inactive_one_nothing() {
    let (node, client) = one().await;
    client.numbers(1, "backups=0").await;
    node.grid.set_state(ClusterState::ReadOnly).await.unwrap();
    for text in [
        "INSERT INTO t (id) VALUES (1)",
        "DELETE FROM t WHERE id = 9",
        "DROP TABLE t",
        "COPY FROM 'f' INTO t FORMAT CSV",
    ] {
        assert_eq!(client.error(text).await.kind, ErrorKind::ReadOnly, "{text}");
    }
    assert_eq!(client.sql("SELECT COUNT(*) FROM t").await, "1");
    node.grid.set_state(ClusterState::Inactive).await.unwrap();
    for text in ["SELECT * FROM t WHERE id = 0", "SELECT COUNT(*) FROM t", "DELETE FROM t"] {
        assert_says(&client.error(text).await, "inactive");
    }
}

#[tokio::test]
async fn parameters_are_described_without_running_anything() {
    let (_node, client) = one().await;
    client.numbers(0, "backups=0").await;
    let text = "INSERT INTO t (s, id) VALUES (?, ?); SELECT * FROM t WHERE n > ?";
    let parameters = client.0.describe_parameters(None, text.into()).await.unwrap();
    assert_eq!(
        parameters.iter().map(|it| it.ty.sql).collect::<Vec<_>>(),
        [SqlType::Varchar, SqlType::Int, SqlType::Int]
    );
}
