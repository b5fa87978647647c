use std::time::Duration;

use firesteel_binary::{Reader, code};
use firesteel_cluster::Seeds;
use firesteel_connectors::ThinConfig;

use crate::support::*;

/// The version that a refusal names, its message, and its status if it has one.
fn refusal(reply: &[u8]) -> ([i16; 3], &str, Option<i32>) {
    let mut reply = Reader::new(reply);
    assert_eq!(reply.bool(), Ok(false));
    let refusal = ([(); 3].map(|()| reply.i16().unwrap()), reply.string().unwrap(), reply.i32().ok());
    assert_eq!(reply.finish(), Ok(()));
    refusal
}

#[tokio::test]
async fn every_version_gets_its_own_layout() {
    let node = Node::start().await;
    let (high, low) = node.grid.node_uuid().as_u64_pair();
    let uuid = [&[code::UUID][..], &high.to_le_bytes(), &low.to_le_bytes()].concat();
    let credentials = [string("user"), string("password")].concat();
    for minor in 0..=6 {
        let expected = if minor < 4 { vec![1] } else { [&[1], &uuid[..]].concat() };
        assert_eq!(node.dial().await.handshake([1, minor, 0], 2, &credentials).await, expected);

        let mut client = node.connect_as(minor).await;
        client.put(1, &int(minor.into())).await;
        assert_eq!(client.call(GET, &[&header(CACHE), &int(1)]).await, Ok(int(minor.into())));
        assert_fails(client.call(GET, &[&header("other"), &int(1)]).await, 1000, "Cache does not exist [cacheId= ");
    }
    for (offered, agreed) in [(&[0xFF; 9][..], &[0xF6, 0xCF, 0xCA][..]), (&[5], &[4]), (&[], &[])] {
        let reply = node.dial().await.handshake([1, 7, 0], 2, &bytes(offered)).await;
        assert_eq!(reply, [&[1], &bytes(agreed)[..], &uuid].concat());
    }
}

#[tokio::test]
async fn a_refused_version_may_be_retried_on_the_same_socket() {
    let node = Node::start().await;
    let mut client = node.dial().await;
    let reply = client.handshake([1, 8, 0], 2, &[]).await;
    assert!(matches!(refusal(&reply), ([1, 7, 0], message, Some(1)) if message.contains("1.8.0")));
    assert_eq!(client.handshake([1, 7, 0], 2, &bytes(&[])).await[0], 1);
    assert_eq!(client.call(HEARTBEAT, &[]).await, Ok(vec![]));
}

#[tokio::test]
async fn other_clients_are_told_why_and_closed() {
    let node = Node::start().await;
    for (kind, rest, text, status) in [
        (0, &[0; 9][..], "ODBC", None),
        (1, &[0; 9], "version 1.7.0 of the JDBC protocol", None),
        (9, &[], "Unknown client type 9", Some(1)),
        (2, &[code::BYTE_ARRAY, 9], "Malformed handshake", Some(1)),
    ] {
        let mut client = node.dial().await;
        let reply = client.handshake([1, 7, 0], kind, rest).await;
        let (version, message, found) = refusal(&reply);
        assert!(version == [0, 0, 0] && message.contains(text) && found == status, "{message}");
        assert_eq!(client.frame().await, None);
    }
    let mut browser = node.dial().await;
    browser.send(b"GET / HTTP/1.1\r\n\r\n").await;
    assert!(refusal(&browser.frame().await.unwrap()).1.contains("not a handshake"));
    assert_eq!(browser.frame().await, None);
    assert_eq!(node.metric("connections_dropped_total", "handshake"), 5.0);
}

#[tokio::test]
async fn a_silent_client_is_closed() {
    let node = Node::with(ThinConfig { handshake_timeout: Duration::from_millis(20), ..ThinConfig::default() }).await;
    assert_eq!(node.dial().await.frame().await, None);
}

#[tokio::test]
async fn a_full_node_sends_clients_elsewhere_until_one_leaves() {
    let node = Node::with(ThinConfig { max_connections: 1, ..ThinConfig::default() }).await;
    let first = node.connect().await;
    let reply = node.dial().await.handshake([1, 2, 0], 2, &[]).await;
    assert!(matches!(refusal(&reply), ([0, 0, 0], message, Some(11)) if message.contains("its limit")));
    assert_eq!(node.metric("connections", "thin"), 1.0);

    drop(first);
    node.await_metric("connections", "thin", 0.0).await;
    node.connect().await;
}

#[tokio::test]
async fn a_node_that_has_no_cluster_sends_clients_elsewhere() {
    let silent_seed = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let seeds = Seeds::parse([silent_seed.local_addr().unwrap().to_string()]).unwrap();
    let node = Node::seeded_by(Default::default(), ThinConfig::default(), |_| seeds).await;
    let reply = node.dial().await.handshake([1, 2, 0], 2, &[]).await;
    assert!(matches!(refusal(&reply), (_, message, Some(11)) if message.contains("not joined")));
}
