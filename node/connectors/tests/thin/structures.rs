//! Requests for structures and nodes that the Java client never sends. Its own tests cover the rest.

use firesteel_binary::code::{COLLECTION, HANDLE, NULL};

use crate::support::*;

fn long(value: i64) -> Vec<u8> {
    value.to_le_bytes().into()
}

#[tokio::test]
async fn compare_and_set_and_get_answers_with_what_it_found() {
    let node = Node::start().await;
    let mut client = node.connect().await;
    let name = [string("a"), vec![NULL]].concat();
    assert_fails(client.call(9007, &[&name, &long(1), &long(2)]).await, 1011, "AtomicLong with name 'a' does not");
    client.call(9000, &[&string("a"), &long(1), &[0]]).await.unwrap();
    for (expected, found) in [(0, 1), (1, 1), (1, 2)] {
        assert_eq!(client.call(9007, &[&name, &long(expected), &long(2)]).await, Ok(long(found)));
    }
}

#[tokio::test]
async fn senseless_requests_are_told_what_is_wrong_and_change_nothing() {
    let node = Node::start().await;
    let mut client = node.connect().await;
    let opened = client.call(9010, &[&string("s"), &[1, 1, 2], &count(0), &[NULL, 0]]).await.unwrap();
    let (set, minus_one) = ([&string("s"), &opened[2..], &[0]].concat(), (-1_i32).to_le_bytes());
    let too_many = [&count((1 << 20) + 1)[..], &vec![NULL; (1 << 20) + 1]].concat();
    let mut repeats = [&[COLLECTION][..], &count(1), &[1], &bytes(&vec![0; 1 << 20])].concat();
    for _ in 1..70 {
        repeats.extend([&[HANDLE][..], &count(repeats.len())].concat());
    }
    let cases: [(i16, &[&[u8]], i32, &str); 11] = [
        (9014, &[&set, &[1], &count(70), &repeats], 1, "may repeat 67108864 bytes"),
        (9010, &[&string("t"), &[1, 1, 2], &minus_one, &[NULL, 0]], 1002, "negative"),
        (9010, &[&string("t"), &[1, 1, 0], &count(0), &[NULL, 0]], 1002, "cache mode 0"),
        (9010, &[&string(&"t".repeat(513)), &[1, 1, 2], &count(0), &[NULL, 0]], 1, "the limit is 512"),
        (9014, &[&set, &[1], &count(2), &int(1), &[NULL]], 1, "cannot be null"),
        (9014, &[&set, &[1], &too_many], 1, "may hold 1048576"),
        (9013, &[&string("s"), &cache_id(CACHE), &[0, 1], &int(1)], 1011, "IgniteSet with name 's' does not"),
        (9022, &[&set, &count(0)], 1, "page size"),
        (9023, &[&long(7), &count(1)], 1011, "resource with id: 7"),
        (5100, &[&long(0), &count(1), &[3, 0]], 1, "Unknown filter"),
        (5103, &[&[NULL]], 1, "cannot be null"),
    ];
    for (op, parts, status, text) in cases {
        assert_fails(client.call(op, parts).await, status, text);
    }
    assert_eq!(client.call(9020, &[&set]).await, Ok(count(0).into()));
}
