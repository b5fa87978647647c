use bytes::Bytes;
use firesteel_binary::{Value, code, write_wrapped};
use firesteel_grid::{Action, Condition, KeyOp, ScanScope, Want};
use firesteel_metadata::Atomicity;
use firesteel_structures::{Element, Error, Placement, Set, SetConfig};
use futures::future::{join, join_all, try_join_all};

use crate::support::*;

/// These have one hash code, and so one partition.
const TWINS: [&str; 2] = ["Aa", "BB"];

/// Sorted.
async fn read(set: &Set, max_elements: usize, max_bytes: usize) -> Vec<i32> {
    let (mut elements, mut numbers) = (set.elements().unwrap(), Vec::new());
    loop {
        let page = elements.next_page(max_elements, max_bytes).await.unwrap();
        assert!(page.elements.len() <= max_elements && (numbers.is_empty() && !page.more || !page.elements.is_empty()));
        numbers.extend(page.elements.iter().map(|it| i32::from_le_bytes(it.bytes()[1..].try_into().unwrap())));
        if !page.more {
            numbers.sort_unstable();
            return numbers;
        }
    }
}

#[tokio::test]
async fn sets_whose_names_hash_alike_keep_to_their_own_elements() {
    let nodes = start(1).await;
    for colocated in [false, true] {
        let grid = &nodes[0].grid;
        let (ours, other) = join(set(grid, TWINS[0], colocated), set(grid, TWINS[1], colocated)).await;
        assert!(other.add(&ints(-1500..0)).await.unwrap());
        assert!(read(&ours, 10, 1000).await.is_empty());
        assert!(ours.add(&ints(0..1500)).await.unwrap() && !ours.add(&ints([7, 7])).await.unwrap());
        assert!(ours.contains(&ints([0, 1499])).await.unwrap() && !ours.contains(&ints([0, -1])).await.unwrap());
        for (max_elements, max_bytes) in [(500, usize::MAX), (usize::MAX, 4000)] {
            assert!(read(&ours, max_elements, max_bytes).await.into_iter().eq(0..1500));
        }
        assert!(ours.remove(&ints([-1, 0])).await.unwrap() && !ours.remove(&ints([0])).await.unwrap());
        assert!(ours.retain(&ints(-5..3)).await.unwrap() && !ours.retain(&ints(1..3)).await.unwrap());
        assert_eq!(read(&ours, 1, 1).await, [1, 2]);
        ours.clear().await.unwrap();
        assert_eq!(ours.size().await.unwrap(), 0);
        ours.close().await.unwrap();
        // The id that made it take another is free now, and it is found all the same.
        assert_eq!(set(grid, TWINS[1], colocated).await.size().await.unwrap(), 1500);
        other.close().await.unwrap();
    }
}

#[tokio::test]
async fn an_object_is_one_element_in_an_envelope_and_without() {
    let nodes = start(1).await;
    let object = Value::object("Point", vec![("x".into(), Value::Int(1))]).encode(|_| None).unwrap().bytes;
    let mut wrapped = Vec::new();
    write_wrapped(&mut wrapped, &object);
    let [object, wrapped] = [object, wrapped].map(|value| [Element::new(value.into()).unwrap()]);
    for (name, colocated) in [("spread", false), ("colocated", true)] {
        let set = set(&nodes[0].grid, name, colocated).await;
        assert!(set.add(&wrapped).await.unwrap() && !set.add(&object).await.unwrap());
        assert_eq!(set.elements().unwrap().next_page(9, 999).await.unwrap().elements, object);
    }
    assert!(matches!(Element::new(Bytes::from_static(&[code::NULL])), Err(Error::Invalid(_))));
}

#[tokio::test]
async fn a_set_is_known_by_its_name_and_configuration() {
    let nodes = start(2).await;
    let (here, there) = (&nodes[0].grid, &nodes[1].grid);
    let grouped = |group: &str| SetConfig {
        placement: Placement { group: Some(group.into()), ..Placement::with_backups(1) },
        ..set_config(false)
    };
    assert!(Set::find(there, "b#c").await.unwrap().is_none());
    let first = set(here, "b#c", false).await;
    first.add(&ints([1])).await.unwrap();
    let transactional = SetConfig { atomicity: Atomicity::Transactional, ..set_config(false) };
    for (name, config) in [("b#c", transactional), ("b#c", grouped("a")), ("c", grouped("a#b"))] {
        assert!(Set::find_or_create(there, name, &config).await.unwrap().add(&ints([1])).await.unwrap());
    }
    assert_eq!(Set::find(there, "b#c").await.unwrap().unwrap().cache_id(), first.cache_id());
    assert!(Set::open(there, "other", first.cache_id()).await.unwrap().is_none());
    let refused = Set::find_or_create(there, "b#c", &set_config(true)).await;
    assert!(matches!(refused, Err(Error::OtherColocation { colocated: false, .. })));
    let longest = Set::find_or_create(here, &"n".repeat(512), &grouped(&"#".repeat(200))).await.unwrap();
    assert!(longest.add(&ints([1])).await.unwrap());
}

#[tokio::test]
async fn closing_leaves_nothing_behind_even_of_adds_that_race_with_it() {
    let nodes = start(2).await;
    let (here, there) = (&nodes[0].grid, &nodes[1].grid);
    for (name, colocated) in [("spread", false), ("colocated", true)] {
        let old = set(here, name, colocated).await;
        old.add(&ints(0..100)).await.unwrap();
        let mut reading = old.elements().unwrap();
        let add_until_closed = async |first| {
            for number in first.. {
                if let Err(error) = old.add(&ints([number])).await {
                    return error;
                }
            }
            unreachable!()
        };
        let adders = join_all((1..20).map(|adder| add_until_closed(adder << 20)));
        let (errors, closed) = join(adders, set(there, name, colocated).await.close()).await;
        closed.unwrap();
        assert!(errors.iter().all(|error| matches!(error, Error::NoSuchSet(_))), "{errors:?}");
        assert!(matches!(reading.next_page(1, 1).await, Err(Error::NoSuchSet(_))));
        assert!(Set::open(here, name, old.cache_id()).await.unwrap().is_none());
        match here.cache(old.cache_id()) {
            Some(shared) => assert_eq!((colocated, entries(&shared).await), (true, 0)),
            None => assert!(!colocated),
        }
        assert_eq!(set(there, name, colocated).await.size().await.unwrap(), 0);
    }
}

#[tokio::test]
async fn what_a_dead_closer_left_is_never_read_and_goes_with_the_next_close_nearby() {
    let nodes = start(1).await;
    let grid = &nodes[0].grid;
    let abandoned = set(grid, TWINS[0], true).await;
    abandoned.add(&ints(0..10)).await.unwrap();
    let cache = grid.cache(abandoned.cache_id()).unwrap();
    let stored = cache.scan(ScanScope::All).unwrap().next_page(100).await.unwrap().entries;
    let header = Bytes::copy_from_slice(stored.iter().find(|entry| entry.key()[0] == code::STRING).unwrap().key());
    let remove = Action::Write { when: Condition::Always, value: None, want: Want::Applied };
    cache.execute(KeyOp { key: header, action: remove, expiry: None }).await.unwrap();

    let successor = set(grid, TWINS[0], true).await;
    assert!(successor.add(&ints([1])).await.unwrap());
    assert_eq!(read(&successor, 100, 1000).await, [1]);
    set(grid, TWINS[1], true).await.close().await.unwrap();
    assert_eq!(entries(&cache).await, 2);
}

#[tokio::test]
async fn many_sets_share_one_partition_table_and_colocated_ones_one_cache() {
    let nodes = start(1).await;
    let grid = &nodes[0].grid;
    let fill = async |n: i32| set(grid, &n.to_string(), n >= 50).await.add(&ints([n])).await;
    assert!(try_join_all((0..500).map(fill)).await.unwrap().into_iter().all(|added| added));
    assert_eq!((grid.metadata().caches.len(), grid.metadata().tables.len()), (51, 1));
}
