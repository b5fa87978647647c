//! How SQL requests are read and their cursors kept. The engine here answers with the arguments, one to a row.

use firesteel_binary::code;
use firesteel_connectors::ThinConfig;

use crate::support::*;

const FIELDS: i16 = 2004;
const FIELDS_PAGE: i16 = 2005;
const CLOSE: i16 = 0;

/// What follows the cache header, for a client with every feature.
fn statement(page_size: usize, arguments: &[Vec<u8>], kind: u8, partitions: &[u8]) -> Vec<u8> {
    let head = [&[code::NULL][..], &count(page_size), &count(0), &string("echo"), &count(arguments.len())].concat();
    let flags = [&[kind][..], &[0; 6], &[0xFF; 8], &[1]].concat();
    [&head[..], &arguments.concat(), &flags, partitions, &count(1), &[code::NULL]].concat()
}

fn query(page_size: usize, arguments: &[Vec<u8>]) -> Vec<u8> {
    [header(CACHE), statement(page_size, arguments, 0, &[0xFF; 4])].concat()
}

#[tokio::test]
async fn a_cursor_counts_against_the_limit_only_while_it_has_more() {
    let node = Node::with(ThinConfig { max_cursors: 1, ..ThinConfig::default() }).await;
    let mut client = node.connect().await;
    let (rows, id) = ([int(1), int(2), int(3)], 1_i64.to_le_bytes());
    let first = [&id[..], &count(1), &string("ARGUMENT"), &count(2), &int(1), &int(2), &[1]].concat();
    assert_eq!(client.call(FIELDS, &[&query(2, &rows)]).await, Ok(first));
    assert_fails(client.call(FIELDS, &[&query(2, &rows)]).await, 1010, "Too many open cursors");
    assert!(client.call(FIELDS, &[&query(3, &rows)]).await.is_ok());

    assert_eq!(client.call(FIELDS_PAGE, &[&id]).await, Ok([&count(1)[..], &int(3), &[0]].concat()));
    assert_fails(client.call(FIELDS_PAGE, &[&id]).await, 1011, "Failed to find resource");
    let id = client.call(FIELDS, &[&query(1, &rows)]).await.unwrap();
    assert_eq!(client.call(CLOSE, &[&id[..8]]).await, Ok(vec![]));
    assert!(client.call(FIELDS, &[&query(1, &rows)]).await.is_ok());
}

#[tokio::test]
async fn a_page_ends_early_on_a_small_node_and_a_disconnect_frees_its_cursor() {
    let node = Node::with(ThinConfig { buffer_bytes: 1 << 20, ..ThinConfig::default() }).await;
    let mut client = node.connect().await;
    let page = client.call(FIELDS, &[&query(1000, &vec![bytes(&[7; 1000]); 100])]).await.unwrap();
    assert!(page.len() < 6000 && page.ends_with(&[7, 1]), "{} bytes", page.len());
    assert!(node.metric("buffer_bytes", "thin") > 90_000.0);
    drop(client);
    node.await_metric("buffer_bytes", "thin", 0.0).await;
}

#[tokio::test]
async fn a_query_that_makes_no_sense_is_told_what_is_wrong() {
    let node = Node::start().await;
    let mut client = node.connect().await;
    let (all, none, transaction) =
        ([0xFF; 4], count(0), client.call(TX_START, &[&[1, 1], &[0; 8], &[code::NULL]]).await);
    let cases = [
        (header(CACHE), statement(0, &[], 0, &all), "page size"),
        (header(CACHE), statement(1, &[], 3, &all), "statement type 3"),
        (header(CACHE), statement(1, &[], 0, &none), "must not be empty"),
        (header(CACHE), statement(1, &vec![vec![code::NULL]; 100_001], 0, &all), "at most 100000 arguments"),
        (within(CACHE, &transaction.unwrap()), statement(1, &[], 2, &all), "0A000: Only queries may run within"),
    ];
    for (header, statement, text) in cases {
        assert_fails(client.call(FIELDS, &[&header, &statement]).await, 1, text);
    }
    assert_fails(client.call(FIELDS, &[&header("none"), &statement(1, &[], 0, &all)]).await, 1000, "does not exist");

    let index = [&header(CACHE)[..], &count(1), &[0], &all, &count(0), &string("T"), &[code::NULL]].concat();
    assert_fails(client.call(2008, &[&index, &[code::NULL], &int(1)]).await, 100, "index query filters");
    assert_fails(client.call(2008, &[&index, &[1], &count(1), &[2], &string("f")]).await, 1, "criterion type: 2");
}
