//! Who may open a folder, and what it remembers.

use std::fs;

use firesteel_storage::{Disk, DiskConfig, DiskError, Durability, Pressure, SlotName, Standing};

use crate::support::*;

fn with_log_folder(root: &std::path::Path, data: &str, log: &str) -> DiskConfig {
    DiskConfig { log_folder: Some(root.join(log)), ..config(&root.join(data), Durability::Fsync) }
}

#[test]
fn neither_folder_can_be_opened_twice() {
    let root = scratch();
    let disk = Disk::open(with_log_folder(root.path(), "data", "log")).unwrap();
    for (data, log, locked) in [("data", "other", "data"), ("other", "log", "log")] {
        let error = Disk::open(with_log_folder(root.path(), data, log)).unwrap_err();
        assert!(matches!(error, DiskError::Locked(folder) if folder == root.path().join(locked)));
    }
    drop(disk);
    Disk::open(with_log_folder(root.path(), "data", "log")).unwrap();
}

#[test]
fn another_folders_log_is_refused_and_nothing_is_harmed() {
    let root = scratch();
    for (data, log) in [("a", "a-log"), ("b", "b-log")] {
        let mut node = Node::open(&with_log_folder(root.path(), data, log), 1);
        node.disk.begin_run(1).unwrap();
        node.put(1, 0, 10);
        node.sync();
    }
    for data in ["a", "elsewhere/new"] {
        assert!(matches!(Disk::open(with_log_folder(root.path(), data, "b-log")), Err(DiskError::ForeignLog { .. })));
    }
    assert!(Disk::holds_log(&root.path().join("b-log")) && !Disk::holds_log(&root.path().join("b")));
    for (data, log) in [("a", "a-log"), ("b", "b-log")] {
        let node = Node::open(&with_log_folder(root.path(), data, log), 1);
        assert_eq!((node.disk.standing(1), entries(&*node.stores[0])), (Some(Standing::Whole), vec![entry(1, 0, 10)]));
    }
}

#[test]
fn a_log_beside_a_lost_data_folder_is_set_aside_and_other_files_stay() {
    let root = scratch();
    let config = with_log_folder(root.path(), "data", "log");
    let mut node = Node::open(&config, 1);
    node.disk.begin_run(1).unwrap();
    node.put(1, 0, 10);
    node.sync();
    drop(node);
    fs::remove_dir_all(&config.folder).unwrap();
    fs::write(root.path().join("log/notes.log"), "not ours").unwrap();

    let node = Node::open(&config, 1);
    assert_eq!((node.disk.standing(1), node.stores[0].mark()), (None, None));
    assert_eq!(files(&root.path().join("log/set-aside")).len(), 1);
    assert!(root.path().join("log/notes.log").exists());
}

#[test]
fn a_closed_folder_needs_no_log_and_may_move() {
    let root = scratch();
    let mut node = Node::open(&config(&root.path().join("old"), Durability::LogOnly), 1);
    node.disk.begin_run(1).unwrap();
    node.put(1, 0, 10);
    node.disk.close();
    node.put(2, 0, 10);
    node.sync();
    assert!(node.disk.durable() < node.stores[0].logged() && node.disk.pressure() == Pressure::Stuck);
    assert!(matches!(node.disk.begin_run(2), Err(DiskError::Closed(_))));

    fs::rename(root.path().join("old"), root.path().join("new")).unwrap();
    let node = Node::open(&DiskConfig { boot_id: None, ..with_log_folder(root.path(), "new", "log") }, 1);
    assert_eq!((node.disk.standing(1), entries(&*node.stores[0])), (Some(Standing::Whole), vec![entry(1, 0, 10)]));
}

#[test]
fn only_the_run_that_a_reboot_cut_short_may_lack_its_tail() {
    let folder = scratch();
    let open = |boot: &str| {
        Disk::open(DiskConfig { boot_id: Some(boot.into()), ..config(folder.path(), Durability::LogOnly) }).unwrap()
    };
    for (run, boot) in [(1, "first"), (2, "first"), (3, "second")] {
        open(boot).begin_run(run).unwrap();
    }
    let disk = open("second");
    let expected = [Some(Standing::Whole), Some(Standing::MayLackTail), Some(Standing::Whole), None];
    assert_eq!([1, 2, 3, 4].map(|run| disk.standing(run)), expected);
}

#[test]
fn a_folder_stays_with_its_cluster() {
    let folder = scratch();
    assert!(!Disk::holds_data(folder.path()));
    let disk = Disk::open(config(folder.path(), Durability::LogOnly)).unwrap();
    assert!(!Disk::holds_data(folder.path()));
    disk.bind(5).unwrap();
    assert!(Disk::holds_data(folder.path()));
    drop(disk);
    assert!(matches!(Disk::open(config(folder.path(), Durability::Swap)), Err(DiskError::NotSwap(_))));
    let disk = Disk::open(config(folder.path(), Durability::Fsync)).unwrap();
    assert!(matches!(disk.bind(6), Err(DiskError::ForeignCluster { held: 5, offered: 6, .. })));
    assert_eq!(disk.cluster(), Some(5));
}

#[test]
fn a_later_format_is_refused_and_left_alone() {
    let folder = scratch();
    let mut half = [&b"FSTLDISK"[..], &2u32.to_le_bytes(), b"whatever the future brings"].concat();
    half.extend(xxhash_rust::xxh3::xxh3_64(&half).to_le_bytes());
    fs::write(folder.path().join("manifest"), half.repeat(2)).unwrap();
    let error = Disk::open(config(folder.path(), Durability::LogOnly)).unwrap_err();
    assert!(error.to_string().ends_with("has format 2, and this release reads only up to format 1"), "{error}");
    assert_eq!(fs::read(folder.path().join("manifest")).unwrap(), half.repeat(2));
}

#[test]
fn too_little_memory_is_refused() {
    let folder = scratch();
    let config = DiskConfig { memory_bytes: 1 << 20, ..config(folder.path(), Durability::LogOnly) };
    assert!(matches!(Disk::open(config), Err(DiskError::TooLittleMemory { .. })));
}

#[test]
fn the_slots_of_dropped_tables_stay_dropped() {
    let folder = scratch();
    let config = config(folder.path(), Durability::LogOnly);
    let mut node = Node::open(&config, 1);
    node.put(1, 0, 10);
    node.disk.close();
    let SlotName { table, .. } = slot(0);
    for (kept, entries) in [(table, 1), (table + 1, 0)] {
        let node = Node::open(&config, 0);
        node.disk.retain_tables(&|table| table == kept);
        node.sync();
        drop(node);
        assert_eq!(Node::open(&config, 1).stores[0].usage().entries, entries);
    }
}

#[test]
fn a_blank_store_logs_nothing_for_a_reset() {
    let folder = scratch();
    let mut node = Node::open(&config(folder.path(), Durability::LogOnly), 1024);
    node.stores.iter_mut().for_each(|store| store.reset());
    node.sync();
    assert_eq!(node.disk.stats().log_bytes, 0);
}

#[test]
fn what_was_put_and_cleared_in_one_batch_stays_gone_after_a_restart() {
    let folder = scratch();
    let config = config(folder.path(), Durability::LogOnly);
    let mut node = Node::open(&config, 1);
    node.stores[0].put(KEYSPACE, entry(1, 0, 10));
    node.stores[0].clear(KEYSPACE);
    node.stores[0].seal(mark(1));
    node.sync();
    drop(node);
    let mut node = Node::open(&config, 1);
    node.put(2, 0, 10);
    assert_eq!(entries(&*node.stores[0]), [entry(2, 0, 10)]);
}
