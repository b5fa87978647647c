//! What regions count, evict and spill.

use std::collections::BTreeSet;

use firesteel_storage::{Backing, Disk, Durability, Entry, Keyspace, Region, Store, Timestamp};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::support::*;

#[test]
fn a_region_counts_size_classes_and_tables_and_gives_all_back() {
    let region = Region::new("test", u64::MAX, Backing::Refuse);
    let mut store = region.open(slot(0));
    // 129 bytes each, in a class of 160, and 2,048 buckets of 9 bytes.
    (0..1000).for_each(|key| store.put(KEYSPACE, entry(key, 0, 113)));
    assert!((178_432..182_000).contains(&region.used()), "{}", region.used());
    assert_eq!(region.used(), store.usage().bytes);
    (0..1000u32).for_each(|key| store.remove(KEYSPACE, &key.to_be_bytes()));
    assert_eq!(region.used(), 0);
}

#[test]
fn samples_reach_every_entry_and_show_which_were_read_last() {
    let mut store = Region::new("test", u64::MAX, Backing::Evict).open(slot(0));
    (0..100).for_each(|key| store.put(Keyspace(u64::from(key % 3)), entry(key, 0, 1)));
    store.get(Keyspace(0), &0u32.to_be_bytes()).unwrap();
    let mut random = StdRng::seed_from_u64(1);
    let sample = |_| store.sample(random.random()).map(|(last_use, _, entry)| (last_use, entry.key()[3])).unwrap();
    let coldest_first: BTreeSet<_> = (0..5000).map(sample).collect();
    assert!(coldest_first.into_iter().map(|(_, key)| key).eq((1..100).chain([0])));
}

#[test]
fn a_full_region_swaps_and_its_folder_is_wiped_at_the_next_start() {
    let folder = scratch();
    let disk = Disk::open(config(folder.path(), Durability::Swap)).unwrap();
    let region = Region::new("test", 100_000, Backing::Swap(disk.clone()));
    let mut store = region.open(slot(0));
    (0..1000).for_each(|key| store.put(KEYSPACE, entry(key, 0, 1000)));
    settle(&disk);
    assert!((90_000..=102_000).contains(&region.used()) && disk.stats().data_bytes > 900_000);
    assert!(entries(&*store).into_iter().eq((0..1000).map(|key| entry(key, 0, 1000))));
    disk.close();
    Disk::open(config(folder.path(), Durability::Swap)).unwrap();
    assert_eq!(folder_bytes(folder.path()), 0);
}

#[test]
fn expiry_comes_in_bounded_batches() {
    let folder = scratch();
    let mut node = Node::open(&config(folder.path(), Durability::LogOnly), 1);
    let mut in_memory = Region::new("test", u64::MAX, Backing::Refuse).open(slot(0));
    let stores: [&mut dyn Store; 2] = [&mut *in_memory, node.store_of(0)];
    for store in stores {
        for key in 0..10_000u64 {
            store.put(Keyspace(key % 2), Entry::new(&key.to_be_bytes(), b"", Some(Timestamp(key))));
        }
        let mut left = Vec::new();
        while let Some(through) = store.due_through(Timestamp(8999)) {
            store.expire(through);
            left.push(store.usage().entries);
        }
        assert_eq!(left, [10_000 - 4096, 10_000 - 8192, 1000]);
    }
}

#[test]
fn the_largest_key_and_the_largest_value_pass_through_the_log_and_a_table() {
    let folder = scratch();
    let config = config(folder.path(), Durability::LogOnly);
    let large = vec![1; 64 << 20];
    for entry in [Entry::new(&large, b"", None), Entry::new(b"", &large, None)] {
        let mut node = Node::open(&config, 1);
        node.stores[0].reset();
        node.stores[0].put(KEYSPACE, entry.clone());
        node.stores[0].seal(mark(1));
        node.sync();
        for _ in 0..2 {
            drop(node);
            node = Node::open(&config, 1);
            assert!(node.stores[0].get(KEYSPACE, entry.key()).unwrap().as_deref() == Some(&entry));
            node.disk.maintain();
        }
        assert_eq!(node.disk.stats().log_bytes, 0);
    }
}
