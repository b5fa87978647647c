//! The bound on what all connections hold together.

use std::time::Duration;

use firesteel_binary::Reader;
use firesteel_connectors::ThinConfig;
use tokio::io::AsyncReadExt;
use tokio::task::JoinSet;

use crate::support::*;

const GET_ALL: i16 = 1003;
const GET_AND_PUT: i16 = 1005;
const SCAN_PAGE: i16 = 2001;
const MEBIBYTE: usize = 1 << 20;
const BUDGET: usize = 8 * MEBIBYTE;
const VALUE_BYTES: usize = 100_000;
const NEVER: Duration = Duration::from_secs(3600);

fn value(key: i32) -> Vec<u8> {
    bytes(&vec![key as u8; VALUE_BYTES])
}

/// With the keys from 0 to 63, whose values are more than one reply may be.
async fn filled(hoarding_timeout: Duration) -> Node {
    let config = ThinConfig { buffer_bytes: BUDGET, hoarding_timeout, stall_timeout: NEVER, ..ThinConfig::default() };
    let node = Node::with(config).await;
    let mut client = node.connect().await;
    for key in 0..64 {
        client.put(key, &value(key)).await;
    }
    node
}

fn keys(keys: i32) -> Vec<u8> {
    [header(CACHE), count(keys as usize).into(), (0..keys).flat_map(int).collect()].concat()
}

fn entries(keys: i32) -> Vec<u8> {
    [count(keys as usize).into(), (0..keys).map(|key| [int(key), value(key)].concat()).collect::<Vec<_>>().concat()]
        .concat()
}

/// Asks for far more than the kernel's buffers take.
async fn greedy(node: &Node) -> Client {
    let mut client = node.connect().await;
    client.send(&request(GET_ALL, 1, &[&keys(30)]).repeat(12)).await;
    client
}

fn held(node: &Node) -> usize {
    node.metric("buffer_bytes", "thin") as usize
}

#[tokio::test]
async fn readers_take_turns_within_the_budget_and_get_everything() {
    let node = filled(NEVER).await;
    let mut readers = JoinSet::new();
    for _ in 0..4 {
        let mut client = greedy(&node).await;
        readers.spawn(async move {
            let expected = Ok(entries(30));
            for _ in 0..12 {
                assert!(client.reply().await.answer == expected);
            }
        });
    }
    let mut most = 0;
    while !readers.is_empty() {
        readers.try_join_next().transpose().unwrap();
        most = most.max(held(&node));
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
    assert!((30 * VALUE_BYTES..=BUDGET).contains(&most), "{most}");
    node.await_metric("buffer_bytes", "thin", 0.0).await;
}

#[tokio::test]
async fn stalled_readers_hold_up_no_small_request() {
    let node = filled(NEVER).await;
    let _stalled = [greedy(&node).await, greedy(&node).await, greedy(&node).await];
    let mut client = node.connect().await;
    // So many, because a connection that missed its wake-up after a large reply would still be served once a second.
    soon(async {
        for _ in 0..200 {
            client.put(1, &value(1)).await;
            assert!(client.call(GET, &[&header(CACHE), &int(2)]).await == Ok(value(2)));
            assert!(client.call(GET_ALL, &[&keys(1)]).await == Ok(entries(1)));
            assert!(held(&node) <= BUDGET);
        }
    })
    .await;
}

#[tokio::test]
async fn a_reader_that_trickles_is_closed_when_others_wait() {
    let node = filled(Duration::from_secs(1)).await;
    let (mut slow, mut other) = (greedy(&node).await, node.connect().await);
    let served = tokio::spawn(async move {
        loop {
            assert!(other.call(GET_ALL, &[&keys(30)]).await == Ok(entries(30)));
        }
    });
    soon(async {
        while node.metric("connections_dropped_total", "hoarding") == 0.0 {
            slow.stream.read_exact(&mut [0; 100]).await.unwrap();
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    })
    .await;
    served.abort();
    drop(slow);
    node.await_metric("buffer_bytes", "thin", 0.0).await;
}

#[tokio::test]
async fn a_client_that_holds_up_only_itself_is_left_alone() {
    let node = filled(Duration::from_secs(2)).await;
    let mut slow = greedy(&node).await;
    // Its own later requests wait for the memory all this time.
    for _ in 0..50 {
        soon(slow.stream.read_exact(&mut [0; 100_000])).await.unwrap();
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    assert_eq!(node.metric("connections_dropped_total", "hoarding"), 0.0);
}

#[tokio::test]
async fn a_scan_of_values_larger_than_its_pages_finishes() {
    let node = filled(NEVER).await;
    let mut client = node.connect().await;
    for key in 100..110 {
        client.put(key, &bytes(&vec![1; 3 * MEBIBYTE / 2])).await;
    }
    let first = client.call(SCAN, &[&scan(1)]).await.unwrap();
    for left in (1..74).rev() {
        assert_eq!(client.call(SCAN_PAGE, &[&first[..8]]).await.unwrap().last(), Some(&u8::from(left > 1)));
    }
}

#[tokio::test]
async fn a_half_sent_request_is_closed_only_when_others_wait() {
    let node = filled(Duration::from_secs(1)).await;
    let put = request(PUT, 1, &[&header(CACHE), &int(1), &bytes(&vec![1; 3 * MEBIBYTE / 2])]);
    let (mut stalled, mut waiting) = (node.connect().await, node.connect().await);
    stalled.send(&put[..MEBIBYTE]).await;
    soon(async {
        while held(&node) < put.len() {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    })
    .await;
    assert_eq!(node.metric("connections_dropped_total", "hoarding"), 0.0);
    waiting.send(&put).await;
    assert_eq!(waiting.reply().await.answer, Ok(vec![]));
    assert_eq!(stalled.frame().await, None);
}

#[tokio::test]
async fn a_half_sent_request_that_takes_its_whole_pool_holds_up_no_moderate_one() {
    let node = filled(NEVER).await;
    let put = request(PUT, 1, &[&header(CACHE), &int(1), &bytes(&vec![1; 2 * MEBIBYTE - 100])]);
    let (mut stalled, mut other) = (node.connect().await, node.connect().await);
    stalled.send(&put[..MEBIBYTE]).await;
    soon(async {
        while held(&node) < put.len() {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    })
    .await;
    other.put(1, &bytes(&vec![2; 200_000])).await;
    stalled.send(&put[MEBIBYTE..]).await;
    assert_eq!(stalled.reply().await.answer, Ok(vec![]));
}

#[tokio::test]
async fn what_can_never_fit_gets_an_error_and_what_just_fits_is_served() {
    let node = filled(NEVER).await;
    let mut client = node.connect().await;
    assert_fails(client.call(GET_ALL, &[&keys(42)]).await, 1, "this node has 4194304 for one reply");
    assert!(client.call(GET_ALL, &[&keys(41)]).await == Ok(entries(41)));
    assert_fails(client.call(GET_ALL, &[&keys(70_000)]).await, 1, "ask for less at a time");

    let [large, too_large] = [2 * MEBIBYTE - 100, 2 * MEBIBYTE].map(|size| bytes(&vec![1; size]));
    assert_fails(client.call(PUT, &[&header(CACHE), &int(1), &too_large]).await, 1, "this node has little memory");
    client.put(1, &large).await;
    assert!(client.call(GET, &[&header(CACHE), &int(1)]).await.as_ref() == Ok(&large));
    assert!(client.call(GET_AND_PUT, &[&header(CACHE), &int(1), &int(1)]).await == Ok(large));
    node.await_metric("buffer_bytes", "thin", 0.0).await;
}

#[tokio::test]
async fn a_scan_comes_in_pages_that_fit() {
    let node = filled(NEVER).await;
    let mut client = node.connect().await;
    let first = client.call(SCAN, &[&scan(1000)]).await.unwrap();
    let (id, mut page, mut seen) = (&first[..8], first[8..].to_vec(), Vec::new());
    loop {
        assert!(page.len() < MEBIBYTE);
        let mut reader = Reader::new(&page);
        for _ in 0..reader.count().unwrap() {
            let key = i32::from_le_bytes(reader.value().unwrap()[1..].try_into().unwrap());
            assert!(reader.value().unwrap() == value(key));
            seen.push(key);
        }
        if !reader.bool().unwrap() {
            break;
        }
        page = client.call(SCAN_PAGE, &[id]).await.unwrap();
    }
    seen.sort_unstable();
    assert_eq!(seen, (0..64).collect::<Vec<_>>());
}

#[tokio::test]
async fn unused_cursors_make_way() {
    let node = filled(Duration::from_secs(1)).await;
    let mut client = node.connect().await;
    // Each reads at least one value ahead, so they cannot all stay.
    for _ in 0..12 {
        client.call(SCAN, &[&scan(1)]).await.unwrap();
        assert!(held(&node) <= BUDGET);
    }
    let mut closed = 0;
    for id in 1..=12_i64 {
        if let Err(failure) = client.call(0, &[&id.to_le_bytes()]).await {
            assert_fails(Err(failure), 1011, "the node was short of memory");
            closed += 1;
        }
    }
    assert!((1..12).contains(&closed), "{closed}");
}
