use firesteel_binary::code::{self, NULL};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::support::*;

/// A well-formed request for every operation that has a body, but for destroying the cache or stopping the cluster.
fn valid_requests() -> Vec<(i16, Vec<u8>)> {
    let (cache, key) = (header(CACHE), string("key"));
    let value = [&[code::MAP][..], &count(1), &[1], &int(1), &bytes(b"value")].concat();
    let expiring = [&cache_id(CACHE)[..], &[4], [60_000_i64, -1, -2].map(i64::to_le_bytes).as_flattened()].concat();
    let name = string("n");
    let field = [&name[..], &name, &[0, 0], &int(1), &count(2), &count(3)].concat();
    let index = [&name[..], &[0], &count(4), &count(1), &name, &[1]].concat();
    let entity =
        [&count(1)[..], &name.repeat(5), &count(1), &field, &count(1), &name, &name, &count(1), &index].concat();
    let config = configuration(&[(0, &string(CACHE)), (3, &count(1)), (200, &entity), (407, &[0])]);
    let schemas = [count(1), count(9), count(1), count(110)].concat();
    let ty = [&count(5)[..], &name, &[NULL], &count(1), &name, &count(3), &count(110), &[0], &schemas].concat();

    let mut requests = Vec::new();
    let mut add = |ops: &[i16], parts: &[&[u8]]| requests.extend(ops.iter().map(|&op| (op, parts.concat())));
    add(&[1000, 1007, 1011, 1014, 1016, 1021], &[&cache, &key]);
    add(&[1001, 1002, 1005, 1006, 1008, 1009, 1017], &[&expiring, &key, &value]);
    add(&[1010], &[&cache, &key, &value, &value]);
    add(&[1003, 1012, 1015, 1018], &[&cache, &count(2), &key, &int(1)]);
    add(&[1004], &[&cache, &count(1), &key, &value]);
    add(&[1013, 1055, 1100], &[&cache]);
    add(&[GET_SIZE], &[&cache, &count(1), &[2]]);
    add(&[1052], &[&string(CACHE)]);
    add(&[1054], &[&config]);
    add(&[1101], &[&name, &count(1), &cache_id(CACHE)]);
    add(&[SCAN], &[&scan(100)]);
    add(&[3001], &[&[0], &count(5), &name]);
    add(&[3000], &[&[0], &count(5)]);
    add(&[3003], &[&ty]);
    add(&[3002], &[&count(5)]);
    add(&[TX_START], &[&[0, 0], &60_000_i64.to_le_bytes(), &name]);
    add(&[PUT], &[&within(ACCOUNTS, &count(1)), &key, &value]);
    add(&[1003], &[&within(ACCOUNTS, &count(1)), &count(1), &key]);
    add(&[TX_END], &[&count(1), &[1]]);
    // Cursor 1 was the scan's.
    let (streamer, entries) = (2_i64.to_le_bytes(), [&count(2)[..], &key, &value, &int(1), &[NULL]].concat());
    add(&[8000], &[&cache_id(CACHE), &[1], &count(1), &count(1), &[NULL], &entries]);
    add(&[8001], &[&streamer, &[8], &entries]);
    add(&[0], &[&streamer]);
    add(&[5003, 7003], &[&string(CACHE)]);
    add(&[2006], &[&header(ACCOUNTS), &count(1), &[0; 8], &[1, NULL]]);
    add(&[5100], &[&[0; 8], &count(2), &[1, 0], &name, &int(1), &[2, 0, 1]]);
    add(&[5101], &[&count(1), &[7; 16]]);
    add(&[5102], &[&[0xFF; 16]]);
    add(&[5103], &[&name]);
    add(&[9000], &[&name, &[0; 8], &[1], &count(1), &[2], &count(0), &name]);
    add(&[9002, 9003], &[&name, &name]);
    add(&[9004, 9005], &[&name, &name, &[1; 8]]);
    add(&[9006, 9007], &[&name, &name, &[1; 16]]);
    add(&[9001], &[&name, &name]);
    let set = [&name[..], &cache_id("firesteel-sys-set.atomic.partitioned.0.0@n"), &[1]].concat();
    add(&[9010], &[&name, &[1, 1, 2], &count(0), &name, &[1]]);
    add(&[9013, 9015, 9017], &[&set, &[1], &value]);
    add(&[9016, 9018, 9014, 9019], &[&set, &[1], &count(2), &key, &value]);
    add(&[9022], &[&set, &count(9)]);
    add(&[9012, 9020, 9021, 9011], &[&set]);
    requests
}

#[tokio::test]
async fn every_truncated_request_gets_an_error() {
    let node = Node::start().await;
    let mut client = node.connect().await;
    for (op, body) in valid_requests() {
        for length in 0..body.len() {
            assert_fails(client.call(op, &[&body[..length]]).await, 1, "Malformed request");
        }
        assert_eq!(client.call(op, &[&body]).await.err(), None, "op {op}");
    }
}

#[tokio::test]
async fn every_mutated_request_gets_its_reply() {
    let node = Node::start().await;
    let mut client = node.connect().await;
    let (mut random, requests) = (StdRng::seed_from_u64(1), valid_requests());
    for _ in 0..2000 {
        let (op, mut body) = requests[random.random_range(..requests.len())].clone();
        for _ in 0..random.random_range(1..4) {
            let at = random.random_range(..body.len());
            body[at] = if random.random() { random.random() } else { random.random_range(0..40) };
        }
        client.send(&request(op, 0, &[&body])).await;
        while client.reply().await.notification.is_some() {}
    }
    node.connect().await.put(1, &int(1)).await;
}

#[tokio::test]
async fn every_op_code_gets_a_reply() {
    let node = Node::start().await;
    let mut client = node.connect().await;
    for op in (0..10).flat_map(|thousands| 1000 * thousands..1000 * thousands + 110).chain([-1, i16::MAX]) {
        client.exchange(op, &[]).await;
    }
    assert_fails(client.call(777, &[]).await, 2, "Invalid request op code: 777");
    assert_fails(client.call(1022, &[&[1, 2, 3]]).await, 100, "does not support data centre replication");
    for op in [1024, 1025, 6000, 7000] {
        assert_fails(client.call(op, &[]).await, 100, "need Java or .NET classes on the server");
    }
}

#[tokio::test]
async fn senseless_requests_are_told_what_is_wrong() {
    let node = Node::start().await;
    let mut client = node.connect().await;
    let (cache, id, one, minus_one) = (header(CACHE), cache_id(CACHE), int(1), (-1_i32).to_le_bytes());
    let named = |code, value| configuration(&[(0, &string("new")), (code, value)]);
    let cases: [(i16, &[&[u8]], i32, &str); 21] = [
        (GET, &[&cache, &[NULL]], 1, "A key cannot be null"),
        (PUT, &[&cache, &one, &[NULL]], 1, "A value cannot be null"),
        (PUT, &[&cache, &one, &[99]], 1, "unknown type code 99"),
        (GET, &[&id, &[2], &count(7), &one], 1021, "Transaction with id 7 not found"),
        (GET, &[&id, &[64], &one], 1, "Unknown flags"),
        (GET, &[&id, &[4], &(-3_i64).to_le_bytes().repeat(3), &one], 1, "Invalid duration"),
        (GET_SIZE, &[&cache, &count(1), &[6]], 1, "Unknown peek mode 6"),
        (SCAN, &[&scan(0)], 1, "page size"),
        (SCAN, &[&cache, &one, &[1], &count(1), &minus_one, &[0]], 100, "scan filters"),
        (SCAN, &[&cache, &[NULL], &count(1), &count(1024), &[0]], 1, "no partition 1024"),
        (1051, &[&string("")], 1002, "needs a name"),
        (1053, &[&named(1, &[0; 4])], 1002, "cache mode 0"),
        (1053, &[&named(3, &minus_one)], 1002, "negative"),
        (1053, &[&named(999, &[])], 1002, "property 999"),
        (3000, &[&[0], &count(404)], 1, "Failed to resolve class name"),
        (TX_START, &[&[2, 0], &[0; 8], &[NULL]], 1, "Unknown transaction concurrency 2"),
        (TX_START, &[&[0, 3], &[0; 8], &[NULL]], 1, "Unknown transaction isolation 3"),
        (TX_START, &[&[0, 0], &[0; 8], &string(&"x".repeat(1025))], 1, "label may have 1024 bytes"),
        (5003, &[&string("other")], 1, "Cache not found: other"),
        (7002, &[&string("clock")], 1, "Service not found: clock"),
        (5001, &[&[3, 1]], 1, "Unknown cluster state 3"),
    ];
    for (op, parts, status, text) in cases {
        assert_fails(client.call(op, parts).await, status, text);
    }
}

#[tokio::test]
async fn a_list_with_a_bad_entry_changes_nothing_however_long_it_is() {
    let node = Node::start().await;
    let mut client = node.connect().await;
    let entries: Vec<u8> = (0..5000).flat_map(|key| int(key).repeat(2)).collect();
    let answer = client.call(1004, &[&header(CACHE), &count(5001), &entries, &int(-1), &[NULL]]).await;
    assert_fails(answer, 1, "A value cannot be null");
    assert_eq!(client.call(GET_SIZE, &[&header(CACHE), &count(0)]).await, Ok(vec![0; 8]));
}

#[tokio::test]
async fn a_frame_with_no_room_for_an_id_ends_the_connection_after_the_replies_before_it() {
    let node = Node::start().await;
    for length in [9_i32, 0, -1] {
        let mut client = node.connect().await;
        client.send(&[&request(HEARTBEAT, 1, &[])[..], &length.to_le_bytes(), &[0; 20]].concat()).await;
        assert_eq!(client.reply().await.id, 1);
        assert_eq!(client.frame().await, None);
    }
    assert_eq!(node.metric("connections_dropped_total", "broken_framing"), 3.0);
}
