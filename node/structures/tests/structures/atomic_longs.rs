use std::collections::BTreeSet;

use firesteel_grid::IfExists;
use firesteel_metadata::{CacheConfig, CacheMode, cache_id};
use firesteel_structures::{AtomicLong, Error, MAX_NAME_BYTES, Placement};
use futures::future::try_join_all;

use crate::support::*;

#[tokio::test]
async fn each_operation_does_what_javas_does() {
    let nodes = start(1).await;
    let grid = &nodes[0].grid;
    let create = async |initial| AtomicLong::create(grid, "a", &AtomicLong::DEFAULT_PLACEMENT, initial).await;
    assert!(!AtomicLong::new(grid, "a", None).unwrap().exists().await.unwrap());
    let counter = create(5).await.unwrap();
    assert_eq!(create(6).await.unwrap().get().await.unwrap(), 5);
    assert_eq!(counter.add(-7).await.unwrap(), -2);
    assert_eq!(counter.compare_and_swap(0, 1).await.unwrap(), -2);
    assert_eq!(counter.compare_and_swap(-2, 3).await.unwrap(), -2);
    assert_eq!(counter.swap(i64::MAX).await.unwrap(), 3);
    assert_eq!(counter.add(1).await.unwrap(), i64::MIN);

    counter.remove().await.unwrap();
    counter.remove().await.unwrap();
    for refused in [counter.add(1).await, counter.swap(1).await, counter.compare_and_swap(0, 1).await] {
        assert!(matches!(refused, Err(Error::NoSuchAtomicLong(name)) if name == "a"));
    }
    assert!(!counter.exists().await.unwrap());
}

#[tokio::test]
async fn a_group_has_its_own_names_and_the_placement_of_its_first_member() {
    let nodes = start(1).await;
    let grid = &nodes[0].grid;
    let replicated = Placement { mode: CacheMode::Replicated, backups: 0, group: Some("g".into()) };
    AtomicLong::create(grid, "a", &replicated, 1).await.unwrap();
    AtomicLong::create(grid, "b", &Placement { mode: CacheMode::Partitioned, ..replicated }, 2).await.unwrap();
    assert_eq!(AtomicLong::new(grid, "a", None).unwrap().add_or_create(10, 1).await.unwrap(), 11);
    assert_eq!(AtomicLong::new(grid, "a", Some("g")).unwrap().get().await.unwrap(), 1);
    let config = |group| grid.cache(cache_id(&format!("ignite-sys-atomic-cache@{group}"))).unwrap().config().clone();
    assert_eq!((config("g").mode, config("default-ds-group").backups), (CacheMode::Replicated, 1));
}

#[tokio::test]
async fn racing_creators_and_adders_on_two_nodes_never_get_the_same_number() {
    let nodes = start(2).await;
    let add = async |n: usize| AtomicLong::new(&nodes[n % 2].grid, "a", None)?.add_or_create(100, 1).await;
    let numbers: BTreeSet<i64> = try_join_all((0..200).map(add)).await.unwrap().into_iter().collect();
    assert!(numbers.into_iter().eq(101..=300));
}

#[tokio::test]
async fn an_ordinary_cache_is_left_alone_and_a_long_name_is_refused() {
    let nodes = start(1).await;
    let grid = &nodes[0].grid;
    grid.create_cache(CacheConfig::named("ignite-sys-atomic-cache@default-ds-group"), IfExists::Fail).await.unwrap();
    let counter = AtomicLong::new(grid, "a", None).unwrap();
    assert!(matches!(counter.add_or_create(0, 1).await, Err(Error::CacheInTheWay(_))));
    assert!(matches!(AtomicLong::new(grid, &"n".repeat(MAX_NAME_BYTES + 1), None), Err(Error::Invalid(_))));
}
