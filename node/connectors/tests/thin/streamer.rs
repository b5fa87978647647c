//! Ignite 2.18 gives the same answers to the requests of the first two tests.

use firesteel_binary::code::NULL;
use firesteel_connectors::ThinConfig;

use crate::support::*;

const START: i16 = 8000;
const ADD: i16 = 8001;
const OVERWRITE: u8 = 1;
const FLUSH: u8 = 8;
const CLOSE: u8 = 16;

fn start(cache: &str, flags: u8) -> Vec<u8> {
    [&cache_id(cache)[..], &[flags], &[0xFF; 8], &[NULL]].concat()
}

fn entries(entries: &[(i32, Option<i32>)]) -> Vec<u8> {
    let bytes = entries.iter().flat_map(|(key, value)| [int(*key), value.map_or(vec![NULL], int)].concat());
    count(entries.len()).into_iter().chain(bytes).collect()
}

async fn assert_holds(client: &mut Client, expected: &[Option<i32>]) {
    for (key, value) in (1..).zip(expected) {
        assert_eq!(
            client.call(GET, &[&header(CACHE), &int(key)]).await,
            Ok(value.map_or(vec![NULL], int)),
            "key {key}"
        );
    }
}

#[tokio::test]
async fn without_overwrite_the_first_value_stays() {
    let node = Node::start().await;
    let mut client = node.connect().await;
    client.put(1, &int(1)).await;
    client.put(2, &int(2)).await;
    let batch = entries(&[(1, Some(9)), (2, None), (3, Some(3)), (4, Some(4)), (4, Some(5))]);
    assert_eq!(client.call(START, &[&start(CACHE, CLOSE), &batch]).await, Ok(vec![0; 8]));
    assert_holds(&mut client, &[Some(1), Some(2), Some(3), Some(4)]).await;
}

#[tokio::test]
async fn with_overwrite_a_null_removes_and_a_close_frees_the_id() {
    let node = Node::start().await;
    let mut client = node.connect().await;
    client.put(1, &int(1)).await;
    client.put(2, &int(2)).await;
    let id = client.call(START, &[&start(CACHE, OVERWRITE), &count(0)]).await.unwrap();
    assert_eq!(client.call(ADD, &[&id, &[FLUSH], &entries(&[(1, Some(9)), (2, None)])]).await, Ok(vec![]));
    assert_holds(&mut client, &[Some(9), None]).await;
    assert_eq!(client.call(ADD, &[&id, &[CLOSE], &entries(&[(2, Some(8))])]).await, Ok(vec![]));
    assert_holds(&mut client, &[Some(9), Some(8)]).await;
    assert_fails(client.call(ADD, &[&id, &[0], &count(0)]).await, 1011, "Failed to find resource with id: 1");
}

#[tokio::test]
async fn batches_sent_together_keep_their_order_and_may_be_larger_than_a_transaction() {
    let node = Node::with(ThinConfig { transaction_bytes: 3 << 20, ..ThinConfig::default() }).await;
    let mut client = node.connect().await;
    let id = client.call(START, &[&start(ACCOUNTS, OVERWRITE), &count(0)]).await.unwrap();
    let long = entries(&(1..=7000).map(|key| (key, Some(0))).collect::<Vec<_>>());
    let batches = [request(ADD, 1, &[&id, &[0], &long]), request(ADD, 2, &[&id, &[0], &entries(&[(7000, Some(1))])])];
    client.send(&batches.concat()).await;
    assert_eq!([client.reply().await.answer, client.reply().await.answer], [Ok(vec![]), Ok(vec![])]);
    assert_eq!(client.call(0, &[&id]).await, Ok(vec![]));
    assert_eq!(client.call(GET, &[&header(ACCOUNTS), &int(7000)]).await, Ok(int(1)));
}

#[tokio::test]
async fn a_streamer_that_is_refused_writes_nothing() {
    let node = Node::with(ThinConfig { max_cursors: 0, ..ThinConfig::default() }).await;
    let (mut client, batch) = (node.connect().await, entries(&[(1, Some(1))]));
    let with_receiver = [&start(CACHE, CLOSE)[..13], &int(1), &[1]].concat();
    assert_fails(client.call(START, &[&with_receiver, &batch]).await, 100, "stream receivers, which need Java");
    assert_fails(client.call(START, &[&start(CACHE, 32), &batch]).await, 1, "Unknown flags");
    assert_fails(client.call(START, &[&start("other", CLOSE), &batch]).await, 1000, "Cache does not exist");
    assert_fails(client.call(START, &[&start(CACHE, 0), &batch]).await, 1010, "Too many open cursors");
    let null_key = [&count(2)[..], &batch[4..], &[NULL], &int(1)].concat();
    assert_fails(client.call(START, &[&start(CACHE, CLOSE), &null_key]).await, 1, "A key cannot be null");
    assert_holds(&mut client, &[None]).await;
}
