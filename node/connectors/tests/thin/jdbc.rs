//! JDBC's protocol within the port's limits, with an engine that answers a statement's arguments as its rows.

use std::time::Duration;

use firesteel_binary::{Reader, code};
use firesteel_connectors::ThinConfig;

use crate::support::{Answer, Client, Node, assert_fails, bytes, count, framed, int, soon, string};

const JDBC: u8 = 1;
const EXECUTE: u8 = 2;
const FETCH: u8 = 3;
const CLOSE: u8 = 4;
const RESULT_COLUMNS: u8 = 5;
const BATCH: u8 = 6;
const STREAM_BATCH: u8 = 14;
const CANCEL: u8 = 15;

/// That of version 2.9.0 and later, with every feature.
fn offer(closes_cursors: bool, attributes: &[u8]) -> Vec<u8> {
    [&[0, 0, 0, 0, closes_cursors.into(), 0, 0, code::NULL, 0, 0][..], attributes, &bytes(&[0xFF])].concat()
}

struct Driver(Client);

impl Driver {
    async fn connect(node: &Node, closes_cursors: bool) -> Self {
        let mut client = node.dial().await;
        assert_eq!(client.handshake([2, 17, 0], JDBC, &offer(closes_cursors, &[code::NULL])).await[0], 1);
        Self(client)
    }

    async fn send(&mut self, op: u8, id: i64, parts: &[&[u8]]) {
        self.0.send(&framed(&[&[op][..], &id.to_le_bytes(), &parts.concat()].concat())).await;
    }

    /// The body of the result.
    async fn reply(&mut self) -> Answer {
        let frame = self.0.frame().await.expect("closed");
        // Two flags and the topology's version end it.
        let mut frame = Reader::new(&frame[..frame.len() - 14]);
        match frame.i32().unwrap() {
            0 => Ok(frame.rest().iter().skip(2).copied().collect()),
            status => Err((status, frame.string().unwrap().to_owned())),
        }
    }

    async fn call(&mut self, op: u8, parts: &[&[u8]]) -> Answer {
        self.send(op, 0, parts).await;
        self.reply().await
    }

    /// The cursor's id.
    async fn open(&mut self, id: i64, page_size: usize, rows: &[Vec<u8>]) -> Result<[u8; 8], (i32, String)> {
        self.send(EXECUTE, id, &[&query(page_size, rows)]).await;
        self.reply().await.map(|result| *result.first_chunk().unwrap())
    }
}

fn query(page_size: usize, rows: &[Vec<u8>]) -> Vec<u8> {
    [&[code::NULL][..], &count(page_size), &count(0), &string(""), &count(rows.len()), &rows.concat(), &[1, 0, 0, 0]]
        .concat()
}

fn page(is_last: bool, cells: &[Vec<u8>]) -> Vec<u8> {
    let rows = cells.iter().flat_map(|cell| [&count(1)[..], cell].concat());
    [is_last.into()].into_iter().chain(count(cells.len())).chain(rows).collect()
}

#[tokio::test]
async fn a_driver_is_offered_the_newest_version_below_its_own_and_no_transactions() {
    let node = Node::start().await;
    let mut client = node.dial().await;
    for (offered, named) in [([2, 99, 0], [2, 17, 0]), ([2, 8, 2], [2, 8, 0])] {
        let refusal = client.handshake(offered, JDBC, &[]).await;
        assert_eq!(refusal[..7], [&[0], named.map(i16::to_le_bytes).as_flattened()].concat());
    }
    let acceptance = client.handshake([2, 17, 0], JDBC, &offer(false, &string(&"a".repeat(8000)))).await;
    assert!(acceptance.starts_with(&[1, 2, 18, 0]) && acceptance.ends_with(&bytes(&[0b100_1100])));
    assert_eq!((node.metric_of("jdbc", "connections", "jdbc"), node.metric("connections", "thin")), (1.0, 0.0));

    let refusal = node.dial().await.handshake([2, 17, 0], JDBC, &offer(false, &string(&"a".repeat(20_000)))).await;
    assert!(Reader::new(&refusal[7..]).string().unwrap().contains("user attributes"));
}

#[tokio::test]
async fn drivers_and_thin_clients_share_the_limit_on_connections() {
    let node = Node::with(ThinConfig { max_connections: 2, ..ThinConfig::default() }).await;
    let _both = (node.connect().await, Driver::connect(&node, false).await);
    let refusal = node.dial().await.handshake([2, 17, 0], JDBC, &offer(false, &[code::NULL])).await;
    assert!(Reader::new(&refusal[7..]).string().unwrap().contains("2 client connections"));
}

#[tokio::test]
async fn a_cursor_outlives_its_last_page_unless_the_driver_asked_otherwise() {
    let node = Node::start().await;
    for closes_cursors in [false, true] {
        let mut driver = Driver::connect(&node, closes_cursors).await;
        let cursor = driver.open(1, 1, &[int(1), int(2), int(3)]).await.unwrap();
        assert_eq!(driver.call(FETCH, &[&cursor, &count(5)]).await, Ok(page(true, &[int(2), int(3)])));
        assert_eq!(driver.call(RESULT_COLUMNS, &[&cursor]).await.is_err(), closes_cursors);
        assert_eq!(driver.call(CLOSE, &[&cursor]).await, Ok(vec![]));
        assert_fails(driver.call(FETCH, &[&cursor, &count(5)]).await, 1, "Failed to find query cursor");
    }
    assert_eq!(node.metric_of("jdbc", "errors_total", "fetch"), 2.0);
    assert_eq!(node.metric_of("jdbc", "requests_total", "fetch"), 4.0);
}

#[tokio::test]
async fn cursors_are_limited_and_a_cancellation_frees_them_without_a_reply() {
    let node = Node::with(ThinConfig { max_cursors: 2, ..ThinConfig::default() }).await;
    let (mut driver, rows) = (Driver::connect(&node, false).await, [int(1), int(2)]);
    let (first, second) = (driver.open(1, 1, &rows).await.unwrap(), driver.open(2, 1, &rows).await.unwrap());
    assert!(driver.open(3, 1, &rows).await.unwrap_err().1.contains("a connection may have 2"));
    driver.send(CANCEL, 4, &[&1_i64.to_le_bytes()]).await;
    assert_fails(driver.call(FETCH, &[&first, &count(1)]).await, 1, "cancelled");
    assert_eq!(driver.call(FETCH, &[&second, &count(1)]).await, Ok(page(true, &[int(2)])));
    driver.open(5, 1, &rows).await.unwrap();
}

#[tokio::test]
async fn requests_that_cannot_be_served_get_errors_in_their_order() {
    let node = Node::with(ThinConfig { max_request_bytes: 4000, ..ThinConfig::default() }).await;
    let mut driver = Driver::connect(&node, false).await;
    driver.send(EXECUTE, 1, &[&query(1, &[bytes(&[0; 5000])])]).await;
    driver.send(EXECUTE, 2, &[&query(0, &[])]).await;
    driver.send(EXECUTE, 3, &[&query(1, &[int(1)])[..20]]).await;
    driver.send(BATCH, 4, &[&[code::NULL], &count(1), &[code::NULL], &count(0), &[0, 1]]).await;
    driver.send(99, 5, &[]).await;
    for (status, text) in
        [(1, "the limit is 4000"), (1, "page size"), (1, "Malformed"), (1, "has to begin"), (1002, "kind")]
    {
        assert_fails(driver.reply().await, status, text);
    }
    driver.open(6, 1, &[]).await.unwrap();
}

#[tokio::test]
async fn a_streamed_batch_is_answered_by_its_number_even_if_it_is_too_large() {
    let node = Node::with(ThinConfig { max_request_bytes: 4000, ..ThinConfig::default() }).await;
    let mut driver = Driver::connect(&node, false).await;
    for (number, size, status) in [(0_i64, 10, 0), (1, 5000, 1), (2, 10, 0)] {
        let run = [&string("")[..], &count(1), &bytes(&vec![0; size])].concat();
        let result =
            driver.call(STREAM_BATCH, &[&[code::NULL], &count(1), &run, &[0, 1], &number.to_le_bytes()]).await.unwrap();
        assert!(result.starts_with(&count(status)) && result.ends_with(&number.to_le_bytes()));
    }
}

#[tokio::test]
async fn a_batch_larger_than_one_part_has_a_count_for_each_run() {
    const RUNS: usize = 40_000;
    let node = Node::start().await;
    let (first, further) =
        ([&string("")[..], &count(0)].concat(), [&[code::NULL][..], &count(0)].concat().repeat(RUNS - 1));
    let result = Driver::connect(&node, false)
        .await
        .call(BATCH, &[&[code::NULL], &count(RUNS), &first, &further, &[0, 1]])
        .await;
    assert_eq!(result, Ok([&count(0)[..], &[code::NULL, code::INT_ARRAY], &count(RUNS), &[0; 4 * RUNS]].concat()));
}

#[tokio::test]
async fn an_unused_cursor_gives_way_to_other_queries_when_memory_is_short() {
    let config =
        ThinConfig { buffer_bytes: 4 << 20, hoarding_timeout: Duration::from_millis(1), ..ThinConfig::default() };
    let node = Node::with(config).await;
    let (mut idle, mut other) = (Driver::connect(&node, false).await, Driver::connect(&node, false).await);
    let cursor = idle.open(1, 1, &[int(1), bytes(&vec![0; 600 << 10])]).await.unwrap();
    other.open(1, 1, &[]).await.unwrap();
    assert_fails(idle.call(FETCH, &[&cursor, &count(1)]).await, 1, "short of memory");
    node.await_metric("buffer_bytes", "thin", 0.0).await;
}

#[tokio::test]
async fn idle_and_stalled_drivers_are_closed() {
    let idle = ThinConfig { idle_timeout: Some(Duration::from_millis(50)), ..ThinConfig::default() };
    let stalled = ThinConfig { stall_timeout: Duration::from_millis(50), ..ThinConfig::default() };
    for (config, reason) in [(idle, "idle"), (stalled, "stalled")] {
        let node = Node::with(config).await;
        let Driver(mut client) = Driver::connect(&node, false).await;
        client.send(&[100, 0, 0]).await;
        assert_eq!(client.frame().await, None);
        assert_eq!(node.metric_of("jdbc", "connections_dropped_total", reason), 1.0);
    }
}

#[tokio::test]
async fn a_stopping_node_sends_the_reply_that_it_has_begun() {
    let node = Node::start().await;
    let (mut driver, large) = (Driver::connect(&node, false).await, [bytes(&vec![7; 16 << 20])]);
    driver.send(EXECUTE, 1, &[&query(1, &large)]).await;
    soon(driver.0.stream.peek(&mut [0])).await.unwrap();
    drop(node.stop);
    assert!(driver.reply().await.unwrap()[9..].starts_with(&page(true, &large)));
    assert_eq!(driver.0.frame().await, None);
    soon(node.serving).await.unwrap();
}
