//! Sorted indexes give what a scan gives.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use firesteel_binary::Value;
use firesteel_grid::{KeyOp, PartitionSet};
use firesteel_metadata::{ExpiryPolicy, Lifetime, PartitionId};
use firesteel_sql_index::choose;
use firesteel_sql_rows::Datum;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::model::*;
use crate::support::*;

/// Returns how many of the queries a look-up took on.
async fn churn(nodes: &[Node], people: &mut People, rounds: usize, random: &mut StdRng) -> usize {
    let mut looked_up = 0;
    for round in 0..rounds {
        let count = if people.is_empty() { IDS as usize } else { 20 };
        change(&nodes[round % nodes.len()], people, count, random).await;
        for _ in 0..10 {
            let some = PartitionId::all().filter(|id| id.index() % 3 == round % 3).collect();
            let partitions = if random.random_bool(0.8) { PartitionSet::all() } else { some };
            let node = &nodes[random.random_range(0..nodes.len())];
            looked_up += usize::from(Query::random(random).check(node, people, &partitions).await);
        }
    }
    looked_up
}

#[tokio::test]
async fn random_queries_on_one_node() {
    let (nodes, mut people) = (start(1, sorted_indexes(), in_memory).await, People::new());
    let random = &mut StdRng::seed_from_u64(1);
    // A value of another type is no row.
    let other = write(nodes[0].encode(&Value::Long(-1)).await, Some(nodes[0].encode(&Value::Int(1)).await));
    nodes[0].cache().execute(other).await.unwrap();
    assert!(churn(&nodes, &mut people, 60, random).await > 400);
    assert!(nodes[0].indexes.stats().index_reads > 500);
    assert_eq!(nodes[0].stats_of("BY_CITY").entries, people.len() as u64);

    nodes[0].cache().clear().await.unwrap();
    people.clear();
    assert!(
        Query { conditions: vec![at_least(AGE, Datum::Int(0))], ..Query::default() }
            .check(&nodes[0], &people, &PartitionSet::all())
            .await
    );
    eventually("swept", async || nodes[0].indexes.stats().indexes.iter().all(|index| index.bytes == 0)).await;
    churn(&nodes, &mut people, 2, random).await;
}

#[tokio::test]
async fn random_queries_while_nodes_join_and_one_fails() {
    let (mut nodes, mut people) = (start(1, sorted_indexes(), in_memory).await, People::new());
    let random = &mut StdRng::seed_from_u64(2);
    for _ in 0..2 {
        churn(&nodes, &mut people, 1, random).await;
        nodes.push(join(&nodes, in_memory()).await);
        while churn(&nodes, &mut people, 1, random).await == 0
            || nodes[0].grid.metadata().summary().partitions_to_move > 0
        {}
    }
    built(&nodes).await;
    assert!(churn(&nodes, &mut people, 4, random).await > 15);
    let held = || nodes.iter().map(|node| node.stats_of("BY_AGE").entries).sum::<u64>();
    eventually("each row is indexed twice", async || held() == 2 * people.len() as u64).await;

    eventually("all vote", async || nodes[0].grid.cluster().group().voters.len() == 3).await;
    nodes.pop();
    churn(&nodes, &mut people, 1, random).await;
    assert!(churn(&nodes, &mut people, 3, random).await > 10);
}

#[tokio::test]
async fn random_queries_on_disk_and_after_a_restart() {
    let (folder, mut people) = (tempfile::tempdir().unwrap(), People::new());
    let (random, region) = (&mut StdRng::seed_from_u64(3), on_disk(folder.path()));
    let nodes = [start_in(&[], region.clone(), Some(folder.path())).await];
    nodes[0].create(crate::support::people(sorted_indexes())).await;
    built(&nodes).await;
    assert!(churn(&nodes, &mut people, 8, random).await > 40);

    // The folder stays locked by what the first run leaves in this process, so the second takes a copy.
    region.disk().unwrap().close();
    drop(nodes);
    let copy = tempfile::tempdir().unwrap();
    let copied = std::process::Command::new("cp").arg("-R").arg(folder.path().join(".")).arg(copy.path()).status();
    assert!(copied.unwrap().success());
    let nodes = [start_in(&[], on_disk(copy.path()), Some(copy.path())).await];
    churn(&nodes, &mut people, 1, random).await;
    built(&nodes).await;
    assert_eq!(nodes[0].stats_of("BY_NOTE").entries, people.len() as u64);
    assert!(churn(&nodes, &mut people, 3, random).await > 15);
}

#[tokio::test]
async fn rows_that_move_under_a_reader_come_once_and_in_order() {
    let folder = tempfile::tempdir().unwrap();
    for region in [in_memory(), on_disk(folder.path())] {
        let nodes = start(1, sorted_indexes(), || region.clone()).await;
        let (node, table) = (&nodes[0], nodes[0].table());
        for (descending, sign) in [(false, -1), (true, 1)] {
            node.put((0..500).map(|id| (id, Person::aged(id as i32)))).await;
            let access = choose(&table, &[], &[by(AGE, descending)]);
            let (mut reader, mut rows) =
                (node.indexes.read(&table, &access, &PartitionSet::all()).await.unwrap(), vec![]);
            while let Some(chunk) = reader.next().await.unwrap() {
                assert!(chunk.in_order);
                rows.extend(decode(node, &chunk.entries));
                // The rows that were read go ahead of the reader, and the others behind it.
                node.put((0..500).map(|id| (id, Person::aged(250 + (sign * 1000 - 4) * (id as i32 - 250))))).await;
            }
            if descending {
                rows.reverse();
            }
            assert!(rows.iter().map(|row| row[AGE].clone()).eq((0..500).map(Datum::Int)));
        }
    }
}

#[tokio::test]
async fn each_row_comes_once_under_updates_while_partitions_move() {
    let nodes = start(2, sorted_indexes(), in_memory).await;
    nodes[0].put((0..IDS).map(|id| (id, Person::aged(0)))).await;
    let is_done = AtomicBool::new(false);
    let update = async {
        let mut random = StdRng::seed_from_u64(4);
        while !is_done.load(Relaxed) {
            let ids: BTreeSet<_> = (0..30).map(|_| random.random_range(0..IDS)).collect();
            nodes[1].put(ids.into_iter().map(|id| (id, Person::aged(random.random_range(0..1000))))).await;
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    };
    let read = async {
        let third = join(&nodes, in_memory()).await;
        let query = Query { conditions: vec![at_least(AGE, Datum::Int(0))], order: vec![by(AGE, true)], limit: None };
        while !is_done.load(Relaxed) {
            is_done.store(third.grid.metadata().summary().partitions_to_move == 0, Relaxed);
            for node in nodes.iter().chain([&third]) {
                let read = query.read(node, &PartitionSet::all()).await;
                for mut rows in query.look_up(node, &PartitionSet::all()).await.into_iter().chain([read]) {
                    rows.sort();
                    assert!(rows.iter().map(|row| row[ID].clone()).eq((0..IDS).map(Datum::BigInt)));
                }
            }
        }
        third
    };
    tokio::join!(update, read);
}

#[tokio::test]
async fn an_expired_row_is_not_found_and_leaves_the_index() {
    let nodes = start(1, sorted_indexes(), in_memory).await;
    let (node, life) = (&nodes[0], Duration::from_millis(30));
    node.put([(1, Person::aged(7))]).await;
    let expiry = Some(ExpiryPolicy { create: Lifetime::Millis(life.as_millis() as u64), ..ExpiryPolicy::default() });
    node.cache().execute(KeyOp { expiry, ..node.op(2, Person::aged(7)).await }).await.unwrap();
    tokio::time::sleep(2 * life).await;
    let query = Query { conditions: vec![equal(AGE, Datum::Int(7))], ..Query::default() };
    assert!(query.check(node, &[(1, Person::aged(7).unwrap())].into(), &PartitionSet::all()).await);
    eventually("removed", async || node.stats_of("BY_AGE").entries == 1).await;
}
