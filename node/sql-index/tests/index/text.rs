//! Text search. The syntax and the scores are tested with the text crate.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use firesteel_binary::Value;
use firesteel_grid::{Backing, PartitionSet, Region};
use firesteel_metadata::{CacheConfig, DEFAULT_REGION, IndexKind, PartitionId, QueryEntity, QueryIndex};
use firesteel_sql_api::ErrorKind;
use firesteel_sql_index::IndexState;
use firesteel_sql_rows::Datum;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use crate::model::decode;
use crate::support::*;

const WORDS: [&str; 6] = ["fox", "box", "dog", "red", "rod", "a"];

pub fn text_index() -> Vec<QueryIndex> {
    vec![index("WORDS", IndexKind::FullText, &[("CITY", true), ("NOTE", true)])]
}

pub fn noting(note: &str) -> Option<Person> {
    Some(Person { note: Some(note.into()), ..Person::default() })
}

pub async fn search(node: &Node, text: &str, limit: Option<u64>) -> Vec<(f32, i64)> {
    let hits = sendable(node.indexes.search(&node.table(), text, limit, &PartitionSet::all())).await.unwrap();
    hits.iter().map(|(score, entry)| (*score, id_of(entry.key()))).collect()
}

#[tokio::test]
async fn ranks_are_the_same_on_one_node_on_disk_and_on_three_that_rebalance_and_fail() {
    let (folder, mut random) = (tempfile::tempdir().unwrap(), StdRng::seed_from_u64(5));
    let (one, mut many) =
        (start(1, text_index(), || on_disk(folder.path())).await, start(2, text_index(), in_memory).await);
    let mut notes = BTreeMap::new();
    let mut round = async |many: &[Node]| {
        let mut words =
            || (0..random.random_range(0..6)).map(|_| *WORDS.choose(&mut random).unwrap()).collect::<Vec<_>>();
        let people: Vec<_> = (0..40).map(|_| (words().join(" "), words().join(", "))).collect();
        let person = |(city, note)| {
            (
                random.random_range(0..150),
                random.random_bool(0.8).then_some(Person { age: None, city: Some(city), note: Some(note) }),
            )
        };
        let changes: BTreeMap<i64, _> = people.into_iter().map(person).collect();
        one[0].put(changes.clone()).await;
        many[0].put(changes.clone()).await;
        notes.extend(changes.into_iter().map(|(id, person)| (id, person.and_then(|it| it.note))));

        let mut found: Vec<_> = search(&many[1], "Note:FOX", None).await.into_iter().map(|hit| hit.1).collect();
        found.sort_unstable();
        assert!(
            found
                .iter()
                .eq(notes.iter().filter(|(_, it)| it.as_ref().is_some_and(|it| it.contains("fox"))).map(|it| it.0))
        );
        for (text, node) in
            ["fox dog", "\"red fox\" OR city:box", "fox~1 AND NOT r*"].into_iter().zip(many.iter().cycle())
        {
            let expected = search(&one[0], text, None).await;
            assert!(expected.len() > 3 && expected.is_sorted_by(|a, b| a.0 > b.0 || (a.0 == b.0 && a.1 < b.1)));
            assert_eq!(search(node, text, None).await, expected, "{text}");
            assert_eq!(search(node, text, Some(3)).await, expected[..3], "{text}");
        }
    };
    round(&many).await;
    many.push(join(&many, in_memory()).await);
    while many[2].grid.metadata().summary().partitions_to_move > 0 {
        round(&many).await;
    }
    round(&many).await;
    eventually("all vote", async || many[0].grid.cluster().group().voters.len() == 3).await;
    many.pop();
    round(&many).await;
}

#[tokio::test]
async fn a_search_gives_only_rows_that_match_as_it_gives_them() {
    let nodes = start(1, text_index(), in_memory).await;
    let (node, is_done) = (&nodes[0], AtomicBool::new(false));
    node.put((0..20).map(|id| (id, noting("fox")))).await;
    let update = async {
        for note in ["dog", "a fox"].into_iter().cycle().take_while(|_| !is_done.load(Relaxed)) {
            node.put((0..20).map(|id| {
                (
                    id,
                    noting(if id < 10 { note } else { &note[note.len() - 3..] })
                        .map(|it| Person { city: Some("fox".into()).filter(|_| id >= 10), ..it }),
                )
            }))
            .await;
            tokio::task::yield_now().await;
        }
    };
    let read = async {
        for _ in 0..10 {
            let hits = node.indexes.search(&node.table(), "fox", None, &PartitionSet::all()).await.unwrap();
            let rows = decode(node, &hits.into_iter().map(|hit| hit.1).collect::<Vec<_>>());
            assert!(rows.iter().all(|row| !row[CITY].is_null() || row[NOTE].to_string().contains("fox")));
            assert_eq!(rows.iter().filter(|row| row[ID] >= Datum::BigInt(10)).count(), 10);
        }
        is_done.store(true, Relaxed);
    };
    tokio::join!(update, read);
}

#[tokio::test]
async fn writes_that_outrun_the_queue_are_found_all_the_same() {
    // Its queue holds 512 KiB, and these come before the keeper's first turn.
    let nodes = start(1, text_index(), || Region::new(DEFAULT_REGION, 8 << 20, Backing::Refuse)).await;
    let padding = " ".repeat(20_000);
    nodes[0].put((0..100).map(|id| (id, noting(&format!("fox w{id}{padding}"))))).await;
    assert_eq!(search(&nodes[0], "fox", None).await.len(), 100);
    assert_eq!(search(&nodes[0], "w99", None).await[0].1, 99);

    let some: PartitionSet = (0..10).map(PartitionId::of_hash).collect();
    assert_eq!(nodes[0].indexes.search(&nodes[0].table(), "fox", None, &some).await.unwrap().len(), 10);
    nodes[0].cache().clear().await.unwrap();
    assert_eq!(search(&nodes[0], "fox", None).await, []);
    eventually("freed", async || nodes[0].stats_of("WORDS").bytes == 0).await;
}

#[tokio::test]
async fn string_values_are_indexed_at_the_first_search_and_other_tables_refuse() {
    let nodes = start(1, vec![], in_memory).await;
    let (node, all) = (&nodes[0], PartitionSet::all());
    let refusal = node.indexes.search(&node.table(), "fox", None, &all).await.unwrap_err();
    assert!(refusal.message.contains("PERSON has no full-text index"), "{refusal}");

    let [key_type, value_type] = ["java.lang.Long", "java.lang.String"].map(|name| Some(name.into()));
    let query_entities = vec![QueryEntity { key_type, value_type, ..QueryEntity::default() }];
    node.create(CacheConfig { query_entities, ..CacheConfig::named("lines") }).await;
    let table = node.table_of("lines");
    for (id, line) in [(1, "The red fox"), (2, "A dog")] {
        let (key, value) = (node.encode(&Value::Long(id)).await, node.encode(&Value::String(line.into())).await);
        node.indexes.cache(&table).unwrap().execute(write(key, Some(value))).await.unwrap();
    }
    assert_eq!(node.stats_of("_val_TEXT").state, IndexState::Unused);
    let hits = node.indexes.search(&table, "fox", None, &all).await.unwrap();
    assert_eq!(hits.iter().map(|hit| id_of(hit.1.key())).collect::<Vec<_>>(), [1]);
    assert_eq!(node.indexes.search(&table, "(fox", None, &all).await.unwrap_err().kind, ErrorKind::Parsing);
}
