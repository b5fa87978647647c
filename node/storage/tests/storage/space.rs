//! Disk use stays bounded and comes back, and a disk that takes no writes is waited out.

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};

use firesteel_storage::{DiskConfig, Durability, Entry, Pressure, Standing, Store, Timestamp};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::support::*;

const STORES: u16 = 16;
const KEYS: u32 = 1600;
const VALUE_BYTES: usize = 8000;
const DATA_BYTES: u64 = KEYS as u64 * VALUE_BYTES as u64;

/// A put, with the background work that would go on meanwhile.
fn put(node: &mut Node, key: u32, version: u8) {
    node.put(key, version, VALUE_BYTES);
    if key.is_multiple_of(8) {
        node.disk.write_log();
        node.disk.maintain();
    }
}

#[test]
fn disk_use_levels_off_under_overwrites() {
    let folder = scratch();
    let config = config(folder.path(), Durability::LogOnly);
    let (mut node, mut random) = (Node::open(&config, STORES), StdRng::seed_from_u64(1));
    (0..KEYS).for_each(|key| put(&mut node, key, 0));
    for round in 0..64 {
        // In the second half only one store is written, so the others' pieces of files grow old.
        let stride = if round < 32 { 1 } else { STORES.into() };
        (0..KEYS / 8).for_each(|_| put(&mut node, random.random_range(0..KEYS / stride) * stride, round));
        let used = folder_bytes(folder.path());
        assert!(used < DATA_BYTES * 2, "{used} bytes in round {round}");
        assert!(node.disk.stats().memory_bytes < config.memory_bytes);
    }
}

#[test]
fn space_returns_with_no_further_writes() {
    type Removal = fn(&mut dyn Store);
    let removals: [Removal; 4] = [
        |store| store.clear(KEYSPACE),
        |store| store.reset(),
        |store| store.expire(Timestamp(5)),
        |store| entries(store).iter().for_each(|entry| store.remove(KEYSPACE, entry.key())),
    ];
    for remove in removals {
        let folder = scratch();
        let config = config(folder.path(), Durability::LogOnly);
        let mut node = Node::open(&config, STORES);
        for key in 0..KEYS {
            let store = node.store_of(key);
            store.put(KEYSPACE, Entry::new(&key.to_be_bytes(), &[0; VALUE_BYTES], Some(Timestamp(5))));
            store.seal(mark(1));
            node.disk.maintain();
        }
        node.disk.close();
        // First every other store, so that no file can simply be dropped.
        for (first, left) in [(0, DATA_BYTES / 2), (1, 0)] {
            let mut node = Node::open(&config, STORES);
            for store in node.stores.iter_mut().skip(first).step_by(2) {
                remove(&mut **store);
                store.seal(mark(2));
            }
            settle(&node.disk);
            let used = folder_bytes(folder.path());
            assert!((left..left * 3 / 2 + 4096).contains(&used), "{used} bytes for {left}");
        }
    }
}

#[test]
fn a_snapshot_keeps_its_files_until_it_is_dropped() {
    let folder = scratch();
    let mut node = Node::open(&config(folder.path(), Durability::LogOnly), 1);
    (0..400).for_each(|key| put(&mut node, key, 0));
    let snapshot = node.stores[0].sorted(KEYSPACE, None);
    node.stores[0].reset();
    settle(&node.disk);
    assert!(node.disk.stats().data_bytes > 0);
    assert!(snapshot.map(Result::unwrap).eq((0..400).map(|key| entry(key, 0, VALUE_BYTES))));
    assert_eq!((node.disk.stats().data_bytes, files_of_kind(folder.path(), "table")), (0, Vec::new()));
}

#[test]
fn writes_that_outrun_the_flush_are_delayed_and_then_not_acknowledged() {
    let folder = scratch();
    let mut node = Node::open(&config(folder.path(), Durability::LogOnly), 1);
    let mut seen = Vec::new();
    for key in 0..600 {
        node.put(key, 0, VALUE_BYTES);
        node.disk.write_log();
        seen.push((node.disk.pressure(), node.disk.durable() == node.stores[0].logged()));
    }
    seen.dedup();
    assert_eq!(seen, [(Pressure::None, true), (Pressure::Busy, true), (Pressure::Busy, false)]);
    node.disk.maintain();
    assert_eq!((node.disk.pressure(), node.disk.durable()), (Pressure::None, node.stores[0].logged()));
}

#[test]
fn acknowledgements_do_not_wait_for_a_flush_that_fails() {
    let folder = scratch();
    let mut node = Node::open(&config(folder.path(), Durability::LogOnly), 1);
    fs::remove_dir(folder.path().join("tables")).unwrap();
    node.put(0, 0, 5 << 20);
    node.disk.write_log();
    assert!(node.disk.is_behind() && node.disk.synced() < node.stores[0].logged());
    node.disk.maintain();
    assert_eq!((node.disk.pressure(), node.disk.durable()), (Pressure::Stuck, node.stores[0].logged()));
}

#[test]
fn a_folder_that_takes_no_files_is_waited_out() {
    for (name, pressure) in [("wal", Pressure::Stuck), ("tables", Pressure::Full)] {
        let folder = scratch();
        let config = config(folder.path(), Durability::Fsync);
        let mut node = Node::open(&config, 1);
        node.disk.begin_run(1).unwrap();
        let (here, away) = (folder.path().join(name), folder.path().join("away"));
        fs::rename(&here, &away).unwrap();
        (0..250).for_each(|key| node.put(key, 0, VALUE_BYTES));
        node.sync();
        if name == "tables" {
            node.disk.maintain();
        }
        assert_eq!(node.disk.pressure(), pressure);
        assert_eq!(node.disk.durable() == node.stores[0].logged(), name == "tables");
        assert_eq!(entries(&*node.stores[0]).len(), 250);

        fs::rename(away, here).unwrap();
        node.put(250, 0, VALUE_BYTES);
        node.sync();
        assert_eq!(node.disk.durable(), node.stores[0].logged());
        node.disk.maintain();
        assert_eq!(node.disk.pressure(), Pressure::None);
        node.disk.cut_power(0.0);
        let node = Node::open(&config, 1);
        assert_eq!((node.disk.standing(1), entries(&*node.stores[0]).len()), (Some(Standing::Whole), 251));
    }
}

/// Takes all free space, as another process might.
fn fill(path: &Path) {
    let mut file = fs::File::options().create(true).append(true).open(path).unwrap();
    while file.write_all(&[0; 4096]).is_ok() {}
}

#[test]
#[ignore = "fills the file system at FIRESTEEL_SMALL_DISK, which is to be an empty tmpfs of 64 MiB"]
fn a_full_disk_refuses_values_takes_removes_and_recovers() {
    let root = PathBuf::from(std::env::var("FIRESTEEL_SMALL_DISK").unwrap());
    assert!(rustix::fs::statvfs(&root).is_ok_and(|found| found.f_blocks * found.f_frsize == 64 << 20));
    let config = DiskConfig { ballast: true, memory_bytes: 64 << 20, ..config(&root.join("data"), Durability::Fsync) };
    let mut node = Node::open(&config, STORES);
    node.disk.begin_run(1).unwrap();
    let remove = |node: &mut Node, key: u32| {
        node.store_of(key).remove(KEYSPACE, &key.to_be_bytes());
        node.store_of(key).seal(mark(0));
        node.sync();
        assert!(node.disk.durable() >= node.store_of(key).logged());
        node.disk.maintain();
    };

    // By its own writes, it stops at the reserve and no write fails.
    let mut keys = 0;
    while node.disk.pressure() < Pressure::Full {
        put(&mut node, keys, 0);
        keys += 1;
    }
    assert!(u64::from(keys) * VALUE_BYTES as u64 > 40 << 20, "full after {keys} keys");
    (0..keys).filter(|key| key % 3 == 0).for_each(|key| remove(&mut node, key));
    settle(&node.disk);
    assert_eq!((node.disk.pressure(), node.disk.stats().write_errors), (Pressure::None, 0));

    // Another takes all that is left, and then all the ballast that is given up.
    let filler = root.join("filler");
    fill(&filler);
    (1..300).step_by(3).for_each(|key| remove(&mut node, key));
    assert_eq!(node.disk.pressure(), Pressure::Full);
    drop(node);
    fill(&filler);
    node = Node::open(&config, STORES);
    node.disk.begin_run(2).unwrap();
    let mut added = 0;
    while node.disk.pressure() < Pressure::Stuck {
        fill(&filler);
        node.put(keys + added, 0, VALUE_BYTES);
        node.sync();
        assert!(node.disk.durable() >= node.store_of(keys + added).logged());
        fill(&filler);
        node.disk.maintain();
        added += 1;
    }

    fs::remove_file(filler).unwrap();
    settle(&node.disk);
    node.sync();
    assert_eq!(node.disk.pressure(), Pressure::None);
    assert_eq!(fs::metadata(config.folder.join("ballast")).unwrap().len(), 4 << 20);
    node.disk.cut_power(0.0);
    node = Node::open(&config, STORES);
    assert_eq!(node.disk.standing(1), Some(Standing::Whole));
    for key in 0..keys + added {
        let is_kept = key >= keys || !(key % 3 == 0 || (key % 3 == 1 && key < 300));
        let found = node.store_of(key).get(KEYSPACE, &key.to_be_bytes()).unwrap().map(|entry| entry.into_owned());
        assert!(found == is_kept.then(|| entry(key, 0, VALUE_BYTES)), "key {key}");
    }
}
