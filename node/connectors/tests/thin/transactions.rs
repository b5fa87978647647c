use std::collections::HashMap;
use std::time::Duration;

use firesteel_binary::code::NULL;
use firesteel_connectors::ThinConfig;
use tokio::io::AsyncWriteExt;

use crate::support::*;

const PESSIMISTIC: [u8; 2] = [1, 1];
const OPTIMISTIC: [u8; 2] = [0, 2];

fn options(mode: [u8; 2], timeout_ms: i64, label: &str) -> Vec<u8> {
    [&mode[..], &timeout_ms.to_le_bytes(), &string(label)].concat()
}

/// The transaction's id, and the header that names it.
async fn begin(client: &mut Client, mode: [u8; 2]) -> (Vec<u8>, Vec<u8>) {
    let id = client.call(TX_START, &[&options(mode, 0, "ours")]).await.unwrap();
    (id.clone(), within(ACCOUNTS, &id))
}

/// A transaction that has put 1 under the key, and so has locked it.
async fn lock(client: &mut Client, key: i32) -> Vec<u8> {
    let (id, within) = begin(client, PESSIMISTIC).await;
    assert_eq!(client.call(PUT, &[&within, &int(key), &int(1)]).await, Ok(vec![]));
    id
}

async fn get(client: &mut Client, key: i32) -> Vec<u8> {
    client.call(GET, &[&header(ACCOUNTS), &int(key)]).await.unwrap()
}

/// Puts outside any transaction, with ids from 1000.
fn puts(count: i64, key: i32, value: &[u8]) -> Vec<u8> {
    (1000..1000 + count).flat_map(|id| request(PUT, id, &[&header(ACCOUNTS), &int(key), value])).collect()
}

async fn answers(client: &mut Client, count: usize) -> HashMap<i64, Answer> {
    let mut answers = HashMap::new();
    while answers.len() < count {
        let reply = client.reply().await;
        answers.insert(reply.id, reply.answer);
    }
    answers
}

#[tokio::test]
async fn every_operation_on_keys_answers_as_it_does_outside_and_shows_only_after_the_commit() {
    let node = Node::start().await;
    let (mut client, mut other) = (node.connect().await, node.connect().await);
    let both = [&count(2)[..], &int(1), &int(2)].concat();
    let steps: [(i16, &[i32]); 14] = [
        (1002, &[1, 10]),
        (1008, &[1, 11]),
        (1005, &[1, 12]),
        (1009, &[1, 13]),
        (1006, &[1, 14]),
        (1010, &[1, 14, 15]),
        (1011, &[1]),
        (1017, &[1, 99]),
        (1007, &[1]),
        (1000, &[1]),
        (1001, &[2, 20]),
        (1016, &[2]),
        (1016, &[2]),
        (1001, &[1, 16]),
    ];
    let mut steps = steps.map(|(op, numbers)| (op, numbers.iter().copied().flat_map(int).collect::<Vec<_>>())).to_vec();
    let entries = [&count(2)[..], &int(2), &int(21), &int(3), &int(30)].concat();
    steps.extend([(1012, both.clone()), (1004, entries), (1012, both.clone()), (1003, both.clone())]);
    steps.extend([(1018, both.clone()), (1003, both)]);

    for mode in [[0, 0], [0, 1], [0, 2], [1, 0], [1, 1], [1, 2]] {
        let (id, within) = begin(&mut client, mode).await;
        for (op, body) in &steps {
            let expected = other.call(*op, &[&header(CACHE), body]).await;
            assert_eq!(client.call(*op, &[&within, body]).await, expected, "op {op} in {mode:?}");
            assert_eq!(other.call(GET_SIZE, &[&header(ACCOUNTS), &count(0)]).await, Ok(vec![0; 8]));
        }
        assert_eq!(client.call(TX_END, &[&id, &[1]]).await, Ok(vec![]));
        assert_eq!([get(&mut other, 1).await, get(&mut other, 3).await], [vec![NULL], int(30)]);
        other.call(1019, &[&header(ACCOUNTS)]).await.unwrap();
    }
    node.await_metric("buffer_bytes", "thin", 0.0).await;
}

#[tokio::test]
async fn what_is_no_part_of_a_transaction_ignores_it_or_is_refused() {
    let node = Node::start().await;
    let mut client = node.connect().await;
    client.call(PUT, &[&header(ACCOUNTS), &int(7), &int(7)]).await.unwrap();
    let id = lock(&mut client, 1).await;
    let within_it = within(ACCOUNTS, &id);

    assert_eq!(client.call(GET_SIZE, &[&within_it, &count(0)]).await, Ok(1_i64.to_le_bytes().into()));
    let page = client.call(SCAN, &[&within_it, &scan(10)[5..]]).await.unwrap();
    assert_eq!(page[8..], [&count(1)[..], &int(7), &int(7), &[0]].concat());
    assert_fails(client.call(1014, &[&within_it, &int(7)]).await, 1, "non-transactional clear");
    assert_fails(client.call(1015, &[&within_it, &count(1), &int(7)]).await, 1, "non-transactional clear");
    assert_fails(client.call(1019, &[&within_it]).await, 1, "would wait for this one's locks");
    assert_fails(client.call(PUT, &[&within(CACHE, &id), &int(1), &int(1)]).await, 1, "operations on atomic cache");
    client.call(1013, &[&within_it]).await.unwrap();

    client.call(TX_END, &[&id, &[1]]).await.unwrap();
    assert_eq!([get(&mut client, 1).await, get(&mut client, 7).await], [int(1), vec![NULL]]);
}

#[tokio::test]
async fn ids_belong_to_their_connection_which_may_have_a_hundred() {
    let node = Node::start().await;
    let (mut client, mut other) = (node.connect().await, node.connect().await);
    for id in 1..=100 {
        assert_eq!(begin(&mut client, PESSIMISTIC).await.0, count(id));
    }
    assert_fails(client.call(TX_START, &[&options(PESSIMISTIC, 0, "")]).await, 1020, "limit (100) exceeded");
    assert_fails(other.call(TX_END, &[&count(1), &[1]]).await, 1021, "Transaction with id 1 not found.");
    assert_eq!(other.call(TX_END, &[&count(1), &[0]]).await, Ok(vec![]));

    assert_eq!(client.call(TX_END, &[&count(1), &[1]]).await, Ok(vec![]));
    assert_fails(client.call(1003, &[&within(ACCOUNTS, &count(1)), &count(1), &int(1)]).await, 1021, "id 1");
    assert_eq!(begin(&mut client, PESSIMISTIC).await.0, count(101));
}

#[tokio::test]
async fn a_timeout_and_a_conflict_are_told_in_the_words_that_clients_look_for() {
    let node = Node::start().await;
    let mut client = node.connect().await;
    lock(&mut client, 1).await;
    let id = client.call(TX_START, &[&options(PESSIMISTIC, 50, "hasty")]).await.unwrap();
    let failures =
        [client.call(PUT, &[&within(ACCOUNTS, &id), &int(1), &int(2)]).await, client.call(TX_END, &[&id, &[1]]).await];
    for failure in failures {
        assert_fails(failure.clone(), 1, "Cache transaction timed out");
        assert_fails(failure, 1, "hasty");
    }

    let (id, within) = begin(&mut client, OPTIMISTIC).await;
    client.call(PUT, &[&within, &int(1), &int(2)]).await.unwrap();
    let failure = client.call(TX_END, &[&id, &[1]]).await;
    assert_fails(failure.clone(), 1, "lock conflict");
    assert_fails(failure, 1, "ours");
}

#[tokio::test]
async fn a_commit_covers_the_writes_that_were_sent_before_it() {
    let node = Node::start().await;
    let (mut client, mut other) = (node.connect().await, node.connect().await);
    let blocker = lock(&mut other, 1).await;
    let (id, within) = begin(&mut client, PESSIMISTIC).await;
    let batch = [
        request(PUT, 1, &[&within, &int(1), &int(5)]),
        request(1004, 2, &[&within, &count(1), &int(2), &int(6)]),
        request(PUT, 3, &[&within, &int(2), &int(7)]),
        request(TX_END, 4, &[&id, &[1]]),
        request(HEARTBEAT, 5, &[]),
    ];
    client.send(&batch.concat()).await;
    assert_eq!(client.reply().await.id, 5);
    other.call(TX_END, &[&blocker, &[0]]).await.unwrap();
    assert!(answers(&mut client, 4).await.values().all(Result::is_ok));
    assert_eq!([get(&mut other, 1).await, get(&mut other, 2).await], [int(5), int(7)]);
}

#[tokio::test]
async fn a_rollback_ends_a_wait_for_a_lock() {
    let node = Node::start().await;
    let mut client = node.connect().await;
    lock(&mut client, 1).await;
    let (id, within) = begin(&mut client, PESSIMISTIC).await;
    client.send(&request(GET, 1000, &[&within, &int(1)])).await;
    client.call(HEARTBEAT, &[]).await.unwrap();
    client.send(&request(TX_END, 1001, &[&id, &[0]])).await;
    let answers = answers(&mut client, 2).await;
    assert_eq!(answers[&1001], Ok(vec![]));
    assert_fails(answers[&1000].clone(), 1, "rolled back");
}

#[tokio::test]
async fn a_list_of_writes_to_a_transactional_cache_is_one_transaction_however_long() {
    let node = Node::start().await;
    let (mut client, mut other) = (node.connect().await, node.connect().await);
    let keys = 5000;
    let blocker = lock(&mut other, keys - 1).await;
    let entries: Vec<u8> = (0..keys).flat_map(|key| int(key).repeat(2)).collect();
    client.send(&request(1004, 1000, &[&header(ACCOUNTS), &count(keys as usize), &entries])).await;
    client.call(HEARTBEAT, &[]).await.unwrap();
    for _ in 0..20 {
        assert_eq!(other.call(GET_SIZE, &[&header(ACCOUNTS), &count(0)]).await, Ok(vec![0; 8]));
    }
    other.call(TX_END, &[&blocker, &[0]]).await.unwrap();
    assert_eq!(client.reply().await.answer, Ok(vec![]));
    assert_eq!(other.call(GET_SIZE, &[&header(ACCOUNTS), &count(0)]).await, Ok(i64::from(keys).to_le_bytes().into()));
}

#[tokio::test]
async fn a_commit_gets_past_more_waiting_requests_than_may_be_in_flight() {
    let node = Node::with(ThinConfig { max_requests_in_flight: 50, ..ThinConfig::default() }).await;
    let mut client = node.connect().await;
    let id = lock(&mut client, 1).await;
    client.send(&[puts(500, 1, &int(2)), request(TX_END, 1, &[&id, &[1]])].concat()).await;
    assert!(answers(&mut client, 501).await.values().all(Result::is_ok));
    assert_eq!(get(&mut client, 1).await, int(2));
    node.await_metric("buffer_bytes", "thin", 0.0).await;
}

#[tokio::test]
async fn past_the_limit_of_waiting_requests_they_are_refused_and_the_commit_still_gets_through() {
    let (hoarding_timeout, config) = (Duration::from_millis(200), ThinConfig::default());
    let node =
        Node::with(ThinConfig { max_requests_in_flight: 10, max_lock_waits: 20, hoarding_timeout, ..config }).await;
    let mut client = node.connect().await;
    let id = lock(&mut client, 1).await;
    client.send(&[puts(100, 1, &int(2)), request(TX_END, 1, &[&id, &[1]])].concat()).await;
    let answers = answers(&mut client, 101).await;
    assert_eq!(answers[&1], Ok(vec![]));
    let refused: Vec<_> = answers.into_values().filter(Result::is_err).collect();
    assert_eq!(refused.len(), 70);
    refused.into_iter().for_each(|answer| assert_fails(answer, 1, "more than 20 requests of this connection"));
}

#[tokio::test]
async fn a_large_request_that_waits_for_a_lock_does_not_keep_memory_from_the_lock_holder() {
    let node = Node::with(ThinConfig { buffer_bytes: 8 << 20, ..ThinConfig::default() }).await;
    let (mut holder, mut waiter, value) = (node.connect().await, node.connect().await, bytes(&vec![1; 3 << 19]));
    let id = lock(&mut holder, 1).await;
    waiter.send(&puts(1, 1, &value)).await;
    waiter.call(HEARTBEAT, &[]).await.unwrap();
    holder.call(PUT, &[&within(ACCOUNTS, &id), &int(2), &value]).await.unwrap();
    holder.call(TX_END, &[&id, &[1]]).await.unwrap();
    assert_eq!(waiter.reply().await.answer, Ok(vec![]));
}

#[tokio::test]
async fn a_disconnect_rolls_back_even_behind_many_requests_that_wait() {
    let drain_timeout = Duration::ZERO;
    let node = Node::with(ThinConfig { max_requests_in_flight: 50, drain_timeout, ..ThinConfig::default() }).await;
    let (mut leaving, mut staying) = (node.connect().await, node.connect().await);
    let blocker = lock(&mut staying, 1).await;
    let id = lock(&mut leaving, 2).await;
    leaving.send(&[request(PUT, 1, &[&within(ACCOUNTS, &id), &int(1), &int(9)]), puts(200, 1, &int(8))].concat()).await;
    drop(leaving);

    let previous = staying.call(1005, &[&within(ACCOUNTS, &blocker), &int(2), &int(3)]).await;
    assert_eq!(previous, Ok(vec![NULL]));
    node.await_metric("connections", "thin", 1.0).await;
    staying.call(TX_END, &[&blocker, &[1]]).await.unwrap();
    assert_eq!(get(&mut staying, 2).await, int(3));
    node.await_metric("buffer_bytes", "thin", 0.0).await;
}

#[tokio::test]
async fn a_commit_sent_before_a_half_close_holds_and_the_rest_is_rolled_back() {
    let node = Node::start().await;
    let (mut client, mut other) = (node.connect().await, node.connect().await);
    let (committed, _left) = (lock(&mut client, 1).await, lock(&mut client, 2).await);
    client.send(&request(TX_END, 1, &[&committed, &[1]])).await;
    client.stream.shutdown().await.unwrap();
    assert_eq!(client.reply().await.answer, Ok(vec![]));
    for (key, previous) in [(1, int(1)), (2, vec![NULL])] {
        assert_eq!(other.call(1005, &[&header(ACCOUNTS), &int(key), &int(0)]).await, Ok(previous));
    }
}

#[tokio::test]
async fn transactions_keep_within_their_memory() {
    let (transaction_bytes, hoarding_timeout) = (1 << 20, Duration::from_millis(100));
    let node = Node::with(ThinConfig { transaction_bytes, hoarding_timeout, ..ThinConfig::default() }).await;
    let (mut client, mut other, value) = (node.connect().await, node.connect().await, bytes(&vec![1; 400_000]));
    let ((first, in_first), (second, in_second)) =
        (begin(&mut client, PESSIMISTIC).await, begin(&mut other, OPTIMISTIC).await);
    for key in [1, 2] {
        client.call(PUT, &[&in_first, &int(key), &value]).await.unwrap();
    }
    assert_fails(client.call(PUT, &[&in_first, &int(3), &value]).await, 1, "this node has 1048576 for all");
    assert_fails(other.call(PUT, &[&in_second, &int(3), &value]).await, 1, "have taken the 1048576 bytes");
    let many = [&count(3000)[..], &int(1).repeat(3000)].concat();
    assert_fails(other.call(1018, &[&header(ACCOUNTS), &many]).await, 1, "use fewer keys");

    client.call(TX_END, &[&first, &[1]]).await.unwrap();
    other.call(PUT, &[&in_second, &int(3), &value]).await.unwrap();
    other.call(TX_END, &[&second, &[1]]).await.unwrap();

    let (_, reading) = begin(&mut client, PESSIMISTIC).await;
    let all = client.call(1003, &[&reading, &count(3), &int(1), &int(2), &int(3)]).await;
    assert_fails(all, 1, "was rolled back: with what it has read");
    assert!(other.call(1007, &[&header(ACCOUNTS), &int(1)]).await == Ok(value));
}

#[tokio::test]
async fn atomic_lists_that_do_not_fit_together_take_turns() {
    let node = Node::with(ThinConfig { transaction_bytes: 100 << 10, ..ThinConfig::default() }).await;
    let (mut client, entries) = (node.connect().await, (0..100).flat_map(|key| int(key).repeat(2)).collect::<Vec<_>>());
    let lists = (0..20).flat_map(|id| request(1004, id, &[&header(ACCOUNTS), &count(100), &entries]));
    client.send(&lists.collect::<Vec<_>>()).await;
    assert!(answers(&mut client, 20).await.values().all(Result::is_ok));
}

#[tokio::test]
async fn a_stopping_node_rolls_back_and_says_so_to_a_request_that_waits() {
    let node = Node::with(ThinConfig { drain_timeout: Duration::from_secs(3600), ..ThinConfig::default() }).await;
    let holder = node.lock(1).await;
    let mut client = node.connect().await;
    let id = lock(&mut client, 2).await;
    client.send(&request(PUT, 1000, &[&within(ACCOUNTS, &id), &int(1), &int(1)])).await;
    client.call(HEARTBEAT, &[]).await.unwrap();
    node.stop.send(()).unwrap();
    assert_fails(client.reply().await.answer, 1, "was rolled back");
    assert_eq!(client.frame().await, None);
    holder.rollback().await;
}
