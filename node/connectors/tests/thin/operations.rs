use std::collections::HashMap;

use firesteel_binary::{Reader, code};
use firesteel_grid::{Backing, Disk, DiskConfig, GridConfig, IfExists, Region};
use firesteel_metadata::{CacheConfig, ClusterState, DEFAULT_REGION, PARTITIONS};
use tokio::io::AsyncWriteExt;

use crate::support::*;

#[tokio::test]
async fn requests_sent_before_a_half_close_are_all_answered_and_counted() {
    let node = Node::start().await;
    let mut client = node.connect().await;
    client.put(1, &int(5)).await;
    let kinds = [(GET, CACHE), (GET, "missing"), (HEARTBEAT, CACHE)];
    let batch =
        (0..300).zip(kinds.iter().cycle()).flat_map(|(id, (op, cache))| request(*op, id, &[&header(cache), &int(1)]));
    client.send(&batch.collect::<Vec<_>>()).await;
    client.stream.shutdown().await.unwrap();

    let mut answers = HashMap::new();
    for _ in 0..300 {
        let Reply { id, answer, .. } = client.reply().await;
        answers.insert(id, answer.map_err(|(status, _)| status));
    }
    assert_eq!(answers, (0..300).zip([Ok(int(5)), Err(1000), Ok(vec![])].into_iter().cycle()).collect());
    assert_eq!(client.frame().await, None);
    assert_eq!(node.metric("requests_total", "get"), 200.0);
    assert_eq!(node.metric("errors_total", "get"), 100.0);
    assert_eq!(node.metric("request_duration_seconds_count", "get"), 200.0);
    assert_eq!(node.metric("request_duration_seconds_count", "heartbeat"), 100.0);
    assert!(node.metric("request_duration_seconds_sum", "get") > 0.0);
}

#[tokio::test]
async fn a_get_overtakes_a_request_that_has_to_wait() {
    let node = Node::start().await;
    let mut client = node.connect().await;
    client.put(1, &int(5)).await;
    client.send(&[request(1051, 1, &[&string("new")]), request(GET, 2, &[&header(CACHE), &int(1)])].concat()).await;
    assert_eq!([client.reply().await.id, client.reply().await.id], [2, 1]);
}

#[tokio::test]
async fn the_topology_is_announced_first_and_then_once_for_each_change() {
    let node = Node::start().await;
    let current = || Some(node.grid.metadata().topology).map(|topology| (topology.major, topology.minor));
    let mut client = node.connect().await;
    assert_eq!(client.exchange(HEARTBEAT, &[]).await.topology, current());
    assert_eq!(client.exchange(HEARTBEAT, &[]).await.topology, None);
    assert_eq!(client.exchange(1051, &[&string("new")]).await.topology, current());

    node.grid.create_cache(CacheConfig::named("newer"), IfExists::Fail).await.unwrap();
    let failed = client.exchange(777, &[]).await;
    assert!(failed.topology == current() && failed.answer.is_err());
}

#[tokio::test]
async fn the_partition_map_lists_every_partition_and_every_cache_asked_for() {
    let node = Node::start().await;
    let ids = [cache_id(CACHE), cache_id("missing"), cache_id(CACHE)].concat();
    let map = node.connect().await.call(1101, &[&[code::NULL], &count(3), &ids]).await.unwrap();
    let (high, low) = node.grid.node_uuid().as_u64_pair();
    let partitions: Vec<u8> = (0..PARTITIONS).flat_map(count).collect();
    let groups: [&[u8]; 15] = [
        &count(2),
        &[1],
        &count(1),
        &cache_id(CACHE),
        &count(0),
        &count(1),
        &[code::UUID],
        &high.to_le_bytes(),
        &low.to_le_bytes(),
        &count(PARTITIONS),
        &partitions,
        &count(0),
        &[0],
        &count(1),
        &cache_id("missing"),
    ];
    assert_eq!(map[12..], groups.concat());
}

#[tokio::test]
async fn the_deprecated_map_names_the_node_by_its_address() {
    let node = Node::start().await;
    let partitions: Vec<u8> = (0..PARTITIONS).flat_map(count).collect();
    let address = [&count(node.address.port().into())[..], &count(1), &string("127.0.0.1")].concat();
    let expected = [&count(1)[..], &address, &count(PARTITIONS), &partitions].concat();
    assert_eq!(node.connect().await.call(1100, &[&header(CACHE)]).await, Ok(expected));
}

#[tokio::test]
async fn a_connection_follows_a_cache_that_is_destroyed_and_created_again() {
    let node = Node::start().await;
    let (mut client, mut other) = (node.connect().await, node.connect().await);
    client.put(1, &int(5)).await;
    other.call(1056, &[&cache_id(CACHE)]).await.unwrap();
    other.call(1051, &[&string(CACHE)]).await.unwrap();
    assert_eq!(client.call(GET, &[&header(CACHE), &int(1)]).await, Ok(vec![code::NULL]));
}

#[tokio::test]
async fn a_configuration_is_laid_out_for_the_version_that_asks() {
    let node = Node::start().await;
    let field = [&string("f")[..], &string("T"), &[0, 0, code::NULL]].concat();
    let names = [&[code::NULL][..], &string("V"), &[code::NULL; 3]].concat();
    let entities = |field: &[u8]| [&count(1)[..], &names, &count(1), field, &count(0), &count(0)].concat();
    let config = configuration(&[(0, &string("old")), (200, &entities(&field))]);
    node.connect_as(1).await.call(1053, &[&config]).await.unwrap();

    let with_precision = entities(&[&field[..], &[0xFF; 8]].concat());
    for (minor, end) in [(1, entities(&field)), (5, with_precision.clone()), (6, [with_precision, vec![0]].concat())] {
        let config = node.connect_as(minor).await.call(1055, &[&header("old")]).await.unwrap();
        assert!(config.ends_with(&end), "version 1.{minor}");
        assert_eq!(Reader::new(&config).count(), Ok(config.len() - 4));
    }
}

#[tokio::test]
async fn a_client_that_knows_only_two_states_sees_read_only_as_active() {
    let node = Node::start().await;
    node.grid.set_state(ClusterState::ReadOnly).await.unwrap();
    assert_eq!(node.connect_as(6).await.call(5000, &[]).await, Ok(vec![1]));
    assert_eq!(node.connect().await.call(5000, &[]).await, Ok(vec![2]));
}

#[tokio::test]
async fn an_inactive_cluster_tells_neither_names_nor_configurations() {
    let node = Node::start().await;
    node.grid.set_state(ClusterState::Inactive).await.unwrap();
    for op in [1050, 1055] {
        assert_fails(node.connect().await.call(op, &[&header(CACHE)]).await, 1, "the cluster is inactive");
    }
}

#[tokio::test]
async fn a_list_of_keys_is_answered_with_each_as_it_was_sent() {
    let node = Node::start().await;
    let mut client = node.connect().await;
    // Objects without fields that differ only in the hash of their header, in the envelope that replies have.
    let [ours, theirs] = [1, 2].map(|hash| {
        let object = [&[code::OBJECT, 1, 1, 0][..], [7, hash, 24, 0, 24].map(count).as_flattened()].concat();
        [&[code::WRAPPED][..], &framed(&object), &count(0)].concat()
    });
    client.call(PUT, &[&header(CACHE), &theirs, &int(5)]).await.unwrap();
    let both = client.call(1003, &[&header(CACHE), &count(2), &ours, &theirs]).await;
    assert_eq!(both, Ok([&count(2)[..], &ours, &int(5), &theirs, &int(5)].concat()));
}

#[tokio::test]
async fn peek_modes_choose_the_copies() {
    let node = Node::start().await;
    let mut client = node.connect().await;
    client.put(1, &int(5)).await;
    for (modes, found) in [(&[][..], true), (&[0], true), (&[1], false), (&[2], true), (&[3], false), (&[4], true)] {
        let size = client.call(GET_SIZE, &[&header(CACHE), &framed(modes)]).await;
        assert_eq!(size, Ok(i64::from(found).to_le_bytes().to_vec()), "{modes:?}");
        let value = client.call(1021, &[&header(CACHE), &int(1), &framed(modes)]).await;
        assert_eq!(value, Ok(if found { int(5) } else { vec![code::NULL] }), "{modes:?}");
    }
}

#[tokio::test]
async fn stopping_answers_what_was_read_and_then_closes() {
    let node = Node::start().await;
    let (mut idle, mut unintroduced, mut busy) = (node.connect().await, node.dial().await, node.connect().await);
    // The heartbeat's reply shows that the request before it, which takes longer, has been read.
    busy.send(&[request(1051, 1, &[&string("new")]), request(HEARTBEAT, 2, &[])].concat()).await;
    let first = busy.reply().await;
    node.stop.send(()).unwrap();

    let second = busy.reply().await;
    assert_eq!((first.id + second.id, first.answer, second.answer), (3, Ok(vec![]), Ok(vec![])));
    for client in [&mut busy, &mut idle, &mut unintroduced] {
        assert_eq!(client.frame().await, None);
    }
    soon(node.serving).await.unwrap();
}

#[tokio::test]
async fn an_internal_cache_does_not_exist_for_clients() {
    let node = Node::start().await;
    node.grid
        .create_cache(CacheConfig { internal: true, ..CacheConfig::named("hidden") }, IfExists::Fail)
        .await
        .unwrap();
    let (mut client, hidden) = (node.connect().await, header("hidden"));
    assert_eq!(client.call(1050, &[]).await, Ok([&count(2)[..], &string(ACCOUNTS), &string(CACHE)].concat()));
    let rest = [&count(0)[..], &[0; 20]].concat();
    for (op, rest) in
        [(GET, &int(1)), (1004, &rest), (1013, &rest), (1019, &rest), (1055, &rest), (1056, &rest), (2006, &rest)]
    {
        assert_fails(client.call(op, &[&hidden, rest]).await, 1000, "Cache does not exist");
    }
    assert_fails(client.call(1052, &[&string("hidden")]).await, 1002, "is taken by data structures");
}

#[tokio::test]
async fn a_memory_only_cache_has_no_log_and_there_are_no_services() {
    let node = Node::start().await;
    let mut client = node.connect().await;
    assert_eq!(client.call(5003, &[&string(CACHE)]).await, Ok(vec![0]));
    assert_fails(client.call(5002, &[&string(CACHE), &[1]]).await, 1, "persistence is not enabled");
    assert_fails(client.call(5002, &[&string("other"), &[0]]).await, 1, "Cache doesn't exist: other");
    assert_eq!(client.call(7001, &[]).await, Ok(count(0).into()));
}

#[tokio::test]
async fn a_persistent_cache_has_a_log_that_cannot_be_turned_off() {
    let folder = tempfile::tempdir().unwrap();
    let disk =
        Disk::open(DiskConfig { folder: folder.path().into(), ballast: false, ..DiskConfig::default() }).unwrap();
    let regions = vec![Region::new(DEFAULT_REGION, 1 << 20, Backing::Persistent(disk))];
    let node = Node::on(GridConfig { regions, ..GridConfig::default() }, Default::default()).await;
    let mut client = node.connect().await;
    assert_fails(client.call(5002, &[&string(CACHE), &[0]]).await, 100, "turning off the write-ahead log");
    assert_eq!(client.call(5002, &[&string(CACHE), &[1]]).await, Ok(vec![0]));
    assert_eq!(client.call(5003, &[&string(CACHE)]).await, Ok(vec![1]));
}
