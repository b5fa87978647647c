use std::time::Duration;

use firesteel_binary::Reader;
use firesteel_binary::code::NULL;
use firesteel_connectors::ThinConfig;
use firesteel_grid::GridConfig;

use crate::support::*;

const LISTEN: i16 = 2006;
const CREATED: u8 = 0;
const UPDATED: u8 = 1;
const REMOVED: u8 = 2;
const EXPIRED: u8 = 3;

fn query(buffer_size: i32, interval_ms: i64, with_expired: bool) -> Vec<u8> {
    [&header(CACHE)[..], &buffer_size.to_le_bytes(), &interval_ms.to_le_bytes(), &[with_expired.into(), NULL]].concat()
}

async fn listen(client: &mut Client, query: &[u8]) -> i64 {
    i64::from_le_bytes(client.call(LISTEN, &[query]).await.unwrap().try_into().unwrap())
}

fn event(key: i32, old: Option<i32>, new: Option<i32>, kind: u8) -> Vec<u8> {
    [int(key), old.map_or(vec![NULL], int), new.map_or(vec![NULL], int), vec![kind]].concat()
}

/// The events of the next frame, which must be a notification for this query.
async fn events(client: &mut Client, id: i64) -> Vec<Vec<u8>> {
    let frame = client.reply().await;
    assert_eq!((frame.id, frame.notification), (id, Some(2007)));
    let payload = frame.answer.unwrap();
    let mut reader = Reader::new(&payload);
    let count = reader.count().unwrap();
    let event = |_| [[(); 3].map(|()| reader.value().unwrap()).concat(), vec![reader.u8().unwrap()]].concat();
    let events = (0..count).map(event).collect();
    assert_eq!(reader.finish(), Ok(()));
    events
}

#[tokio::test]
async fn each_kind_of_event_has_the_layout_that_ignite_sends() {
    let node = Node::start().await;
    let (mut all, mut most, mut writer) = (node.connect().await, node.connect().await, node.connect().await);
    let ids = (listen(&mut all, &query(1, 0, true)).await, listen(&mut most, &query(1, 0, false)).await);
    let expiring = [&cache_id(CACHE)[..], &[4], [1_i64, -2, -2].map(i64::to_le_bytes).as_flattened()].concat();
    let (cache, one) = (header(CACHE), [&count(1)[..], &int(1)].concat());
    let (put, created) = ([int(1), int(10)].concat(), Some(event(1, None, Some(10), CREATED)));
    let steps: [(i16, &[u8], &[u8], _); 15] = [
        (PUT, &cache, &put, created.clone()),
        (PUT, &cache, &put, Some(event(1, Some(10), Some(10), UPDATED))),
        (1016, &cache, &int(1), Some(event(1, Some(10), None, REMOVED))),
        (1018, &cache, &one, None),
        (PUT, &cache, &put, created.clone()),
        (1014, &cache, &int(1), None),
        (PUT, &cache, &put, created.clone()),
        (1015, &cache, &one, None),
        (PUT, &cache, &put, created.clone()),
        (1013, &cache, &[], None),
        (PUT, &cache, &put, created.clone()),
        (1018, &cache, &one, Some(event(1, Some(10), None, REMOVED))),
        (PUT, &cache, &put, created.clone()),
        (1019, &cache, &[], Some(event(1, Some(10), None, REMOVED))),
        (PUT, &expiring, &put, created.clone()),
    ];
    for (op, header, body, expected) in steps {
        writer.call(op, &[header, body]).await.unwrap();
        if let Some(expected) = expected {
            assert_eq!(events(&mut all, ids.0).await, std::slice::from_ref(&expected), "op {op}");
            assert_eq!(events(&mut most, ids.1).await, [expected], "op {op}");
        }
    }
    assert_eq!(events(&mut all, ids.0).await, [event(1, Some(10), None, EXPIRED)]);
    writer.put(1, &int(10)).await;
    assert_eq!(events(&mut most, ids.1).await, [created.unwrap()]);
}

#[tokio::test]
async fn events_wait_for_a_full_buffer_no_longer_than_the_interval() {
    let node = Node::start().await;
    let mut writer = node.connect().await;
    let [mut patient, mut hasty, mut immediate] = [node.connect().await, node.connect().await, node.connect().await];
    for (client, interval) in [(&mut patient, i64::MAX), (&mut hasty, 20), (&mut immediate, 0)] {
        assert_eq!(listen(client, &query(3, interval, false)).await, 1);
    }
    writer.put(1, &int(0)).await;
    assert_eq!((events(&mut hasty, 1).await.len(), events(&mut immediate, 1).await.len()), (1, 1));
    for value in 1..7 {
        writer.put(1, &int(value)).await;
    }
    assert_eq!(events(&mut patient, 1).await.len(), 3);
    assert_eq!(events(&mut patient, 1).await, [3, 4, 5].map(|value| event(1, Some(value - 1), Some(value), UPDATED)));
}

#[tokio::test]
async fn events_come_after_the_reply_in_order_and_end_with_the_close() {
    let node = Node::start().await;
    let (mut client, mut writer) = (node.connect().await, node.connect().await);
    writer.put(1, &int(0)).await;
    let writing = tokio::spawn(async move {
        for value in 1.. {
            writer.put(1, &int(value)).await;
        }
    });
    for _ in 0..10 {
        let id = listen(&mut client, &query(1, 0, false)).await;
        let first = i32::from_le_bytes(events(&mut client, id).await[0][11..15].try_into().unwrap());
        for value in first + 1..first + 20 {
            assert_eq!(events(&mut client, id).await, [event(1, Some(value - 1), Some(value), UPDATED)]);
        }
        client.send(&request(0, 1000, &[&id.to_le_bytes()])).await;
        while client.reply().await.notification.is_some() {}
    }
    writing.abort();
    node.await_metric("buffer_bytes", "thin", 0.0).await;
}

#[tokio::test]
async fn a_destroyed_cache_ends_its_queries_and_not_their_connection() {
    let node = Node::start().await;
    let mut client = node.connect().await;
    let id = listen(&mut client, &query(1, 0, false)).await;
    node.connect().await.call(1056, &[&cache_id(CACHE)]).await.unwrap();
    let last = client.reply().await;
    assert_eq!((last.id, last.notification), (id, Some(2007)));
    assert_fails(last.answer, 1000, "Cache does not exist");
    assert_eq!(client.call(0, &[&id.to_le_bytes()]).await, Ok(vec![]));
}

#[tokio::test]
async fn a_query_that_cannot_be_served_is_told_why() {
    let node = Node::with(ThinConfig { max_cursors: 1, ..ThinConfig::default() }).await;
    let (mut client, plain) = (node.connect().await, query(1, 0, false));
    let filtered = [&plain[..plain.len() - 1], &int(1), &[1]].concat();
    assert_fails(client.call(LISTEN, &[&filtered]).await, 100, "remote filters, which need Java or .NET classes");
    assert_fails(client.call(LISTEN, &[&query(0, 0, false)]).await, 1, "buffer size");
    assert_fails(client.call(LISTEN, &[&query(1, -1, false)]).await, 1, "time interval");
    assert_fails(node.connect_as(2).await.call(LISTEN, &[&plain]).await, 1, "protocol version 1.4.0");
    let id = listen(&mut client, &plain).await;
    assert_fails(client.call(LISTEN, &[&plain]).await, 1010, "Too many open cursors");
    assert_fails(client.call(2001, &[&id.to_le_bytes()]).await, 1011, "Failed to find resource");
}

/// Writes until the listener, which does not read, has been given up.
async fn outrun_a_listener(hoarding_timeout: Duration) -> (Node, Client) {
    let config = ThinConfig { hoarding_timeout, stall_timeout: Duration::MAX, ..ThinConfig::default() };
    let node = Node::on(GridConfig { event_bytes: 2 << 20, ..GridConfig::default() }, config).await;
    let (mut slow, mut writer, value) = (node.connect().await, node.connect().await, bytes(&[7; 50_000]));
    listen(&mut slow, &query(1, 0, false)).await;
    soon(async {
        while node.metric("connections_dropped_total", "events_lost") == 0.0 {
            writer.put(1, &value).await;
        }
    })
    .await;
    (node, slow)
}

#[tokio::test]
async fn a_listener_that_falls_behind_gets_the_reason_and_is_closed() {
    let (_node, mut slow) = outrun_a_listener(Duration::MAX).await;
    let last = loop {
        let frame = slow.reply().await;
        if frame.answer.is_err() {
            break frame;
        }
    };
    assert_eq!((last.id, last.notification), (1, Some(2007)));
    assert_fails(last.answer, 1, "the continuous query was ended");
    assert_eq!(slow.frame().await, None);
}

#[tokio::test]
async fn a_listener_that_never_reads_is_closed_all_the_same() {
    let (node, _slow) = outrun_a_listener(Duration::from_secs(1)).await;
    node.await_metric("connections", "thin", 0.0).await;
    assert_eq!(node.metric("buffer_bytes", "thin"), 0.0);
    assert_eq!(node.metric("connections_dropped_total", "events_lost"), 1.0);
}
