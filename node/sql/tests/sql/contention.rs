//! Writers of the same rows.

use futures::future::join_all;

use crate::support::*;

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn increments_from_all_nodes_and_both_paths_count_once_each() {
    let (nodes, clients) = three().await;
    clients[0].numbers(40, "backups=1").await;
    clients[0].sql("UPDATE t SET n = 0").await;
    let writers = [
        ("UPDATE t SET n = n + 1 WHERE id = 1", 60, "1"),
        ("UPDATE t SET n = n + 1 WHERE id IN (1, 2)", 30, "2"),
        ("UPDATE t SET n = 1 + n * 1 WHERE id = 1", 4, "1"),
        ("UPDATE t SET n = n + 1", 2, "40"),
    ];
    let tasks = nodes.iter().flat_map(|node| writers.map(|writer| (node.connect(), writer))).map(
        |(client, (text, times, count))| {
            tokio::spawn(async move {
                for _ in 0..times {
                    assert_eq!(client.sql(text).await, count);
                }
            })
        },
    );
    join_all(tasks).await.into_iter().for_each(Result::unwrap);
    assert_eq!(clients[1].sql("SELECT n, COUNT(*) FROM t GROUP BY n ORDER BY n").await, "6|38; 96|1; 288|1");
    assert!(nodes.iter().map(|node| node.metric("write_retries_total", None)).sum::<u64>() > 0);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_row_that_changed_meanwhile_has_to_meet_the_condition_again() {
    let (nodes, clients) = three().await;
    clients[0].numbers(0, "backups=1").await;
    clients[0].sql("INSERT INTO t (id, n) VALUES (1, 20)").await;
    let takers = ["UPDATE t SET n = n - 1 WHERE id = 1 AND n > 0", "UPDATE t SET n = n - 1 WHERE SIGN(n) = 1"];
    let tasks = nodes.iter().flat_map(|node| takers.map(|text| (node.connect(), text))).map(|(client, text)| {
        tokio::spawn(async move {
            let mut taken = 0;
            while client.sql(text).await == "1" {
                taken += 1;
            }
            taken
        })
    });
    assert_eq!(join_all(tasks).await.into_iter().map(Result::unwrap).sum::<u32>(), 20);
    assert_eq!(clients[2].sql("SELECT n FROM t").await, "0");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_slow_writer_gets_its_turn_among_fast_ones_that_never_stop() {
    let (nodes, clients) = three().await;
    clients[0].numbers(1, "backups=0").await;
    for fast in &nodes {
        let (client, (stop, mut stopped)) = (fast.connect(), tokio::sync::oneshot::channel::<()>());
        let task = tokio::spawn(async move {
            let mut count = 0;
            while stopped.try_recv().is_err() {
                client.sql("UPDATE t SET n = n + 1 WHERE id = 0").await;
                count += 1;
                tokio::task::yield_now().await;
            }
            count
        });
        assert_eq!(clients[0].sql("UPDATE t SET s = s || '+', n = n * 1").await, "1");
        stop.send(()).unwrap();
        assert_eq!(clients[1].with("UPDATE t SET n = n - ? WHERE id = 0", &[int(task.await.unwrap())]).await, "1");
    }
    assert_eq!(clients[2].sql("SELECT n, s FROM t").await, "0|s0+++");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn increments_count_once_each_through_a_crash() {
    let (mut nodes, [client, other, _]) = three().await;
    client.numbers(30, "backups=1").await;
    let tasks = [client.clone(), other].map(|client| {
        tokio::spawn(async move {
            for step in 0..300 {
                assert_eq!(client.with("UPDATE t SET n = n + 1 WHERE id = ?", &[int(step % 30)]).await, "1");
            }
        })
    });
    eventually("they are under way", async || nodes[0].metric("rows_written_total", None) > 80).await;
    nodes.pop();
    join_all(tasks).await.into_iter().for_each(Result::unwrap);
    assert_eq!(client.sql("SELECT n - id, COUNT(*) FROM t GROUP BY n - id").await, "20|30");
}
