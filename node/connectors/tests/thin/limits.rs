use std::time::Duration;

use firesteel_binary::code;
use firesteel_connectors::ThinConfig;

use crate::support::*;

const MEBIBYTE: usize = 1 << 20;

fn gets(count: i64) -> Vec<u8> {
    (0..count).flat_map(|id| request(GET, id, &[&header(CACHE), &int(1)])).collect()
}

#[tokio::test]
async fn a_request_that_is_too_large_is_refused_before_it_has_arrived_and_then_skipped() {
    let node = Node::with(ThinConfig { max_request_bytes: 1000, ..ThinConfig::default() }).await;
    let mut client = node.connect().await;
    let large = request(PUT, 9, &[&header(CACHE), &int(1), &bytes(&vec![0; MEBIBYTE])]);
    client.send(&large[..100]).await;
    assert_fails(client.reply().await.answer, 1, "the limit is 1000");
    client.send(&large[100..]).await;
    client.put(1, &int(1)).await;
}

#[tokio::test]
async fn requests_beyond_the_limits_in_flight_wait_their_turn() {
    let one_request = ThinConfig { max_requests_in_flight: 1, ..ThinConfig::default() };
    for config in [one_request, ThinConfig { max_bytes_in_flight: 1, ..ThinConfig::default() }] {
        let node = Node::with(config).await;
        let mut client = node.connect().await;
        // With room for both, the get would overtake.
        client.send(&[request(1051, 1, &[&string("new")]), request(GET, 2, &[&header(CACHE), &int(1)])].concat()).await;
        for id in [1, 2] {
            let reply = client.reply().await;
            assert_eq!((reply.id, reply.answer.err()), (id, None));
        }
    }
}

#[tokio::test]
async fn a_slow_reader_holds_back_only_itself_and_gets_everything() {
    let node = Node::start().await;
    let (mut slow, mut other, value) = (node.connect().await, node.connect().await, bytes(&vec![7; MEBIBYTE]));
    slow.put(1, &value).await;
    slow.send(&gets(100)).await;
    other.put(2, &int(2)).await;
    for _ in 0..100 {
        assert!(slow.reply().await.answer.as_ref() == Ok(&value));
    }
}

#[tokio::test]
async fn a_client_that_never_reads_is_served_little_and_then_closed() {
    let node = Node::with(ThinConfig { stall_timeout: Duration::from_secs(1), ..ThinConfig::default() }).await;
    let mut client = node.connect().await;
    client.put(1, &bytes(&vec![7; MEBIBYTE])).await;
    client.send(&gets(1000)).await;
    node.await_metric("connections_dropped_total", "stalled", 1.0).await;
    // Only what the kernel's buffers took, and one reply beyond the limit.
    assert!(node.metric("requests_total", "get") < 100.0);
}

#[tokio::test]
async fn a_request_left_half_sent_is_closed_and_an_idle_connection_is_not() {
    let node = Node::with(ThinConfig { stall_timeout: Duration::from_secs(1), ..ThinConfig::default() }).await;
    let (mut idle, mut stalled) = (node.connect().await, node.connect().await);
    idle.put(1, &int(1)).await;
    stalled.send(&gets(1)[..20]).await;
    assert_eq!(stalled.frame().await, None);
    idle.put(1, &int(2)).await;
}

#[tokio::test]
async fn a_cursor_is_freed_by_its_last_page_or_by_closing_it() {
    let node = Node::with(ThinConfig { max_cursors: 1, ..ThinConfig::default() }).await;
    let mut client = node.connect().await;
    client.put(1, &int(10)).await;
    client.put(2, &int(20)).await;
    let [first, second] = [1_i64, 2].map(i64::to_le_bytes);

    let page = client.call(SCAN, &[&scan(1)]).await;
    assert_eq!(page, Ok([&first[..], &count(1), &int(1), &int(10), &[1]].concat()));
    assert_fails(client.call(SCAN, &[&scan(1)]).await, 1010, "Too many open cursors");
    assert_fails(node.connect().await.call(2001, &[&first]).await, 1011, "Failed to find resource with id: 1");
    assert_eq!(client.call(2001, &[&first]).await, Ok([&count(1)[..], &int(2), &int(20), &[0]].concat()));
    assert_fails(client.call(0, &[&first]).await, 1011, "id: 1");

    client.call(SCAN, &[&scan(1)]).await.unwrap();
    assert_eq!(client.call(0, &[&second]).await, Ok(vec![]));
    client.call(SCAN, &[&scan(1)]).await.unwrap();
}

#[tokio::test]
async fn a_key_that_is_asked_for_many_times_is_answered_once() {
    let node = Node::start().await;
    let (mut client, value) = (node.connect().await, bytes(&vec![7; MEBIBYTE]));
    client.put(1, &value).await;
    let answer = client.call(1003, &[&header(CACHE), &count(10_000), &int(1).repeat(10_000)]).await;
    assert!(answer == Ok([&count(1)[..], &int(1), &value].concat()));
}

#[tokio::test]
async fn nesting_past_the_limit_is_refused_and_up_to_it_is_stored() {
    let node = Node::start().await;
    let mut client = node.connect().await;
    let nested = |levels| [[&[code::COLLECTION][..], &count(1), &[1]].concat().repeat(levels), int(1)].concat();
    client.put(1, &nested(100)).await;
    for levels in [101, 1_000_000] {
        assert_fails(
            client.call(PUT, &[&header(CACHE), &int(1), &nested(levels)]).await,
            1,
            "nested more than 100 deep",
        );
        assert_fails(client.call(GET, &[&header(CACHE), &nested(levels)]).await, 1, "nested more than 100 deep");
    }
    assert_eq!(client.call(GET, &[&header(CACHE), &int(1)]).await, Ok(nested(100)));
}

#[tokio::test]
async fn an_idle_connection_is_closed_and_one_that_waits_for_a_lock_is_not() {
    let node = Node::with(ThinConfig { idle_timeout: Some(Duration::from_secs(2)), ..ThinConfig::default() }).await;
    let holder = node.lock(1).await;

    let mut waiting = node.connect().await;
    waiting.send(&request(PUT, 1, &[&header(ACCOUNTS), &int(1), &int(1)])).await;
    let (mut beating, mut idle) = (node.connect().await, node.connect().await);
    assert_eq!(idle.call(2, &[]).await, Ok(2000_i64.to_le_bytes().into()));
    while node.metric("connections_dropped_total", "idle") == 0.0 {
        beating.call(HEARTBEAT, &[]).await.unwrap();
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    assert_eq!(idle.frame().await, None);
    beating.put(1, &int(1)).await;
    holder.rollback().await;
    assert_eq!(waiting.reply().await.answer, Ok(vec![]));
}
