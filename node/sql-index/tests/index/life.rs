//! Building and dropping indexes, their memory, and rows that they cannot read.

use firesteel_binary::Value;
use firesteel_grid::{Backing, PartitionSet, Region};
use firesteel_metadata::{DEFAULT_REGION, IndexKind, cache_id};
use firesteel_sql_api::ErrorKind;
use firesteel_sql_index::{Access, IndexState, Lookup, choose};
use firesteel_sql_rows::Datum;
use rand::SeedableRng;
use rand::rngs::StdRng;

use crate::model::*;
use crate::support::*;
use crate::text::{noting, search, text_index};

#[tokio::test]
async fn an_index_is_built_under_writes_and_gives_its_memory_back_when_it_is_dropped() {
    let (nodes, mut people) = (start(1, vec![], in_memory).await, People::new());
    let (node, random, all) = (&nodes[0], &mut StdRng::seed_from_u64(7), PartitionSet::all());
    change(node, &mut people, 2 * IDS as usize, random).await;
    node.alter(|entity| entity.indexes = sorted_indexes()).await;
    while node.indexes.stats().indexes.iter().any(|index| index.state == IndexState::Building) {
        change(node, &mut people, 50, random).await;
        Query::random(random).check(node, &people, &all).await;
    }
    for _ in 0..50 {
        Query::random(random).check(node, &people, &all).await;
    }

    node.alter(|entity| entity.fields.push(field("PAY", "Integer"))).await;
    let kept = node.stats_of("BY_NOTE");
    assert_eq!((kept.state, kept.entries), (IndexState::Ready, people.len() as u64));

    let (table, region) = (node.table(), &node.grid.regions()[0]);
    let with_indexes = region.used();
    node.alter(|entity| entity.indexes.clear()).await;
    eventually("given back", async || region.used() + (64 << 10) <= with_indexes).await;
    node.grid.destroy_cache(cache_id("people")).await.unwrap();
    node.create(crate::support::people(vec![])).await;
    assert_eq!(node.indexes.read(&table, &Access::scan(), &all).await.err().unwrap().kind, ErrorKind::NoSuchTable);
}

#[tokio::test]
async fn an_index_that_does_not_fit_is_given_up_until_there_are_fewer_rows() {
    let nodes = start(1, vec![], || Region::new(DEFAULT_REGION, 1 << 20, Backing::Refuse)).await;
    let (node, all) = (&nodes[0], PartitionSet::all());
    let note = |id: i64| {
        (0..12).map(|word| format!("{:x} ", (id * 12 + word).wrapping_mul(0x5851_F42D_4C95_7F2D))).collect::<String>()
    };
    let mut people: People = (0..2000).map(|id| (id, noting(&note(id)).unwrap())).collect();
    node.put(people.iter().map(|(id, person)| (*id, Some(person.clone())))).await;
    let without = node.grid.regions()[0].used();
    node.alter(|entity| entity.indexes = [sorted_indexes().split_off(2), text_index()].concat()).await;
    node.reaches("BY_NOTE", IndexState::GivenUp).await;
    node.reaches("WORDS", IndexState::GivenUp).await;
    eventually("given back", async || node.grid.regions()[0].used() == without).await;

    let query = Query { conditions: vec![equal(NOTE, Datum::Varchar(note(5).into()))], ..Query::default() };
    assert!(!query.check(node, &people, &all).await);
    assert!(matches!(node.indexes.stats(), firesteel_sql_index::Stats { given_up: 2.., fallback_scans: 1, .. }));
    let refusal = node.indexes.search(&node.table(), "fox", None, &all).await.unwrap_err().message;
    assert!(refusal.contains("\"n0\" has given up the full-text index of PERSON: it does not fit"), "{refusal}");

    node.put(people.split_off(&100).into_keys().map(|id| (id, None))).await;
    node.reaches("BY_NOTE", IndexState::Ready).await;
    node.reaches("WORDS", IndexState::Ready).await;
    assert!(query.check(node, &people, &all).await);
    assert_eq!(search(node, &note(5), None).await[0].1, 5);
}

#[tokio::test]
async fn a_row_whose_cell_cannot_be_read_is_given_to_every_read_of_the_index() {
    let nodes = start(1, vec![], in_memory).await;
    let (node, all) = (&nodes[0], PartitionSet::all());
    let pay = async |id, pay: &str| {
        let value = node.encode(&object("Person", vec![("PAY", Value::String(pay.into()))])).await;
        node.cache().execute(write(node.encode(&Value::Long(id)).await, Some(value))).await.unwrap();
    };
    pay(1, "10").await;
    pay(2, "plenty").await;
    node.alter(|entity| {
        entity.fields.push(field("PAY", "Integer"));
        entity.indexes.push(index("BY_PAY", IndexKind::Sorted, &[("PAY", true)]));
        entity.indexes.push(index("WORDS", IndexKind::FullText, &[("PAY", true)]));
    })
    .await;
    built(&nodes).await;

    let table = node.table();
    let conditions = [equal(table.column("PAY").unwrap(), Datum::Int(10))];
    let read = async || {
        let (mut reader, mut ids) =
            (node.indexes.read(&table, &choose(&table, &conditions, &[]), &all).await.unwrap(), vec![]);
        while let Some(chunk) = reader.next().await.unwrap() {
            ids.extend(chunk.entries.iter().map(|entry| id_of(entry.key())));
        }
        ids
    };
    let lookup = Lookup { table: &table, conditions: &conditions, columns: &[ID], order: &[], limit: None };
    assert_eq!(read().await, [2, 1]);
    assert_eq!(node.indexes.look_up(&lookup, &all).await.unwrap(), None);
    assert_eq!(node.indexes.search(&table, "10", None, &all).await.unwrap_err().kind, ErrorKind::Conversion);

    pay(2, "20").await;
    assert_eq!(read().await, [1]);
    assert_eq!(node.indexes.look_up(&lookup, &all).await.unwrap().unwrap().cells, [Datum::BigInt(1)]);
    assert_eq!(search(node, "20", None).await[0].1, 2);
}
