//! Whatever happens to a file, a copy is right, or has a fault that names the file, or has lost its standing.

use std::fs;
use std::path::{Path, PathBuf};

use firesteel_storage::{DiskConfig, Durability, Entry, Keyspace, Mark, Pressure, Standing, Timestamp};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::support::*;

const STORES: u16 = 8;
const KEYS: u32 = 800;
const VALUE_BYTES: usize = 200;
const RUN: u64 = 1;

/// What each store held after each of its batches.
type History = Vec<Vec<Vec<Entry>>>;

/// Leaves a killed node's folder with two table files, one overwriting the other in part, and two segments of log.
fn build(config: &DiskConfig) -> History {
    let mut history: History = vec![vec![Vec::new()]; STORES.into()];
    let mut round = |node: &mut Node, version: u8, every: usize| {
        for (index, store) in node.stores.iter_mut().enumerate() {
            for key in (index as u32..KEYS).step_by(usize::from(STORES) * every) {
                store.put(KEYSPACE, entry(key, version, VALUE_BYTES));
            }
            store.remove(KEYSPACE, &(index as u32 + u32::from(version) * u32::from(STORES)).to_be_bytes());
            store.seal(mark(version.into()));
            history[index].push(entries(&**store));
        }
        node.sync();
    };
    let mut node = Node::open(config, STORES);
    node.disk.begin_run(RUN).unwrap();
    for (version, every) in [(1, 1), (2, 5)] {
        round(&mut node, version, every);
        settle(&node.disk);
    }
    round(&mut node, 3, 30);
    drop(node);
    round(&mut Node::open(config, STORES), 4, 40);
    assert_eq!([files_of_kind(&config.folder, "table").len(), files_of_kind(&config.folder, "log").len()], [2, 2]);
    history
}

#[derive(Debug, PartialEq)]
enum Outcome {
    Unharmed,
    Faulted(usize),
    Stale,
}

/// Opens a damaged folder, checks all that it serves, and has it repaired as the grid would.
fn examine(config: &DiskConfig, history: &History, damaged: &Path, reads_first: bool) -> Outcome {
    let mut node = Node::open(config, STORES);
    let standing = node.disk.standing(RUN);
    let check = |node: &Node| {
        for (store, states) in node.stores.iter().zip(history) {
            let version = store.mark().map_or(0, |mark| mark.position.unwrap().1 as usize);
            assert!(standing.is_none() || version == states.len() - 1, "acknowledged writes are silently gone");
            let expected = &states[version];
            for key in expected.iter().map(Entry::key) {
                let is_right = |found: Option<&Entry>| found == expected.iter().find(|entry| entry.key() == key);
                assert!(store.get(KEYSPACE, key).map_or(store.fault().is_some(), |found| is_right(found.as_deref())));
            }
            match store.sorted(KEYSPACE, None).collect::<Result<Vec<_>, _>>() {
                Ok(found) => assert!(found == *expected && store.fault().is_none()),
                Err(fault) => assert_eq!((fault.file(), store.fault()), (damaged, Some(fault.clone()))),
            }
        }
    };
    if reads_first {
        check(&node);
    }
    settle(&node.disk);
    check(&node);
    let faults = |node: &Node| node.stores.iter().map(|store| store.fault()).collect::<Vec<_>>();
    let found = faults(&node);
    assert!(node.disk.stats().damage_found > 0, "the damage was not reported");

    drop(node);
    node = Node::open(config, STORES);
    assert_eq!((node.disk.standing(RUN), faults(&node)), (standing, found.clone()), "the verdict did not last");
    check(&node);
    for (store, states) in node.stores.iter_mut().zip(history).filter(|(store, _)| store.fault().is_some()) {
        store.reset();
        states[4].iter().for_each(|entry| store.put(KEYSPACE, entry.clone()));
        store.seal(mark(4));
    }
    settle(&node.disk);
    check(&node);
    assert!(faults(&node).iter().all(Option::is_none));
    if damaged.extension().is_some_and(|extension| extension == "table") {
        assert!(!damaged.exists(), "the damaged file was kept");
    }
    drop(node);
    assert_eq!(Node::open(config, STORES).disk.stats().damage_found, 0);
    match (standing, found.iter().flatten().count()) {
        (None, _) => Outcome::Stale,
        (_, 0) => Outcome::Unharmed,
        (_, faulted) => Outcome::Faulted(faulted),
    }
}

/// A folder, and copies of it to damage.
struct Bench {
    folder: tempfile::TempDir,
    history: History,
    trials: u32,
}

impl Bench {
    fn new() -> Self {
        let folder = scratch();
        let history = build(&config(&folder.path().join("sound"), Durability::LogOnly));
        Self { folder, history, trials: 0 }
    }

    /// Each with its length.
    fn files(&self, matches: impl Fn(&str) -> bool) -> Vec<(PathBuf, u64)> {
        let sound = self.folder.path().join("sound");
        let describe = |path: PathBuf| (path.strip_prefix(&sound).unwrap().into(), fs::metadata(&path).unwrap().len());
        let found: Vec<_> = files(&sound).into_iter().filter(|path| matches(path.to_str().unwrap())).collect();
        assert!(!found.is_empty());
        found.into_iter().map(describe).collect()
    }

    fn try_out(&mut self, file: &Path, harm: impl FnOnce(&Path)) -> Outcome {
        let copy = self.folder.path().join("copy");
        copy_folder(&self.folder.path().join("sound"), &copy);
        harm(&copy.join(file));
        self.trials += 1;
        let config = config(&copy, Durability::LogOnly);
        let outcome = examine(&config, &self.history, &copy.join(file), self.trials.is_multiple_of(2));
        fs::remove_dir_all(copy).unwrap();
        outcome
    }

    fn flip(&mut self, file: &Path, bit: u64) -> Outcome {
        println!("bit {bit} of {}", file.display());
        self.try_out(file, |path| flip_bit(path, bit))
    }
}

fn truncate(path: &Path, len: u64) {
    fs::File::options().write(true).open(path).unwrap().set_len(len).unwrap();
}

fn flips() -> usize {
    std::env::var("FIRESTEEL_STORAGE_SEEDS").map_or(6, |seeds| seeds.parse().unwrap())
}

#[test]
fn a_flipped_bit_in_a_table_costs_only_the_stores_that_it_touches() {
    let (mut bench, mut random) = (Bench::new(), StdRng::seed_from_u64(1));
    for (file, len) in bench.files(|name| name.ends_with(".table")) {
        for _ in 0..flips() {
            // A block of data holds the records of three stores at most, and a reader looks one record ahead.
            let outcome = bench.flip(&file, random.random_range(0..len / 10 * 9 * 8));
            assert!(matches!(outcome, Outcome::Faulted(1..=4)), "{outcome:?}");
            // The index, the filter and the table of contents.
            assert_ne!(bench.flip(&file, random.random_range((len - 3000) * 8..len * 8)), Outcome::Stale);
        }
    }
}

#[test]
fn a_missing_or_shortened_table_faults_its_stores() {
    let mut bench = Bench::new();
    for (file, len) in bench.files(|name| name.ends_with(".table")) {
        assert_eq!(bench.try_out(&file, |path| fs::remove_file(path).unwrap()), Outcome::Faulted(8));
        assert_eq!(bench.try_out(&file, |path| truncate(path, len / 2)), Outcome::Faulted(8));
    }
}

#[test]
fn a_table_that_is_put_back_brings_its_stores_back() {
    let bench = Bench::new();
    let config = config(&bench.folder.path().join("sound"), Durability::LogOnly);
    let (table, away) = (&files_of_kind(&config.folder, "table")[1], bench.folder.path().join("away"));
    fs::rename(table, &away).unwrap();
    let mut node = Node::open(&config, STORES + 1);
    assert_eq!(node.stores.iter().filter(|store| store.fault().is_some()).count(), STORES.into());
    // Another store goes on above the missing file, for many more checkpoints than a stack may have pieces.
    for key in 0..30 {
        node.put(key * 9 + 8, 0, 2 << 20);
        node.disk.write_log();
        node.disk.maintain();
        node.disk.maintain();
        assert_eq!(node.disk.pressure(), Pressure::None);
    }
    settle(&node.disk);
    drop(node);

    fs::rename(away, table).unwrap();
    let node = Node::open(&config, STORES + 1);
    assert!(node.stores.iter().zip(&bench.history).all(|(store, states)| entries(&**store) == states[4]));
    assert_eq!((node.disk.standing(RUN), entries(&*node.stores[8]).len()), (Some(Standing::Whole), 30));
}

#[test]
fn any_harm_to_acknowledged_log_costs_the_standing_and_leaves_sealed_states() {
    let (mut bench, mut random) = (Bench::new(), StdRng::seed_from_u64(2));
    for (file, len) in bench.files(|name| name.ends_with(".log")) {
        let anywhere: Vec<_> = (0..flips()).map(|_| random.random_range(0..len * 8)).collect();
        for bit in [0, 63, len * 8 - 1].into_iter().chain(anywhere) {
            assert_eq!(bench.flip(&file, bit), Outcome::Stale);
        }
        assert_eq!(bench.try_out(&file, |path| fs::remove_file(path).unwrap()), Outcome::Stale);
        for len in [0, len - 1] {
            assert_eq!(bench.try_out(&file, |path| truncate(path, len)), Outcome::Stale);
        }
    }
    assert_eq!(bench.try_out(Path::new("wal"), |path| fs::remove_dir_all(path).unwrap()), Outcome::Stale);
}

#[test]
fn a_small_file_survives_a_flipped_bit_and_its_loss_costs_the_standing() {
    let (mut bench, mut random) = (Bench::new(), StdRng::seed_from_u64(3));
    for (file, len) in bench.files(|name| ["manifest", "reach", "owner"].iter().any(|end| name.ends_with(end))) {
        // Bit 65 is in the format's version.
        for bit in (0..flips() / 2).map(|_| random.random_range(0..len * 8)).chain([65]).collect::<Vec<_>>() {
            assert_eq!(bench.flip(&file, bit), Outcome::Unharmed);
        }
        let is_needed = !file.ends_with("owner");
        assert_eq!(bench.try_out(&file, |path| truncate(path, 10)) == Outcome::Stale, is_needed);
        if is_needed {
            assert_eq!(bench.try_out(&file, |path| fs::remove_file(path).unwrap()), Outcome::Stale);
        }
    }
}

#[test]
fn a_torn_tail_is_no_damage() {
    let bench = Bench::new();
    let config = config(&bench.folder.path().join("sound"), Durability::LogOnly);
    let last = files_of_kind(&config.folder, "log").pop().unwrap();
    let bytes = fs::read(&last).unwrap();
    fs::write(&last, [&bytes, &bytes[..100], &[0; 4096]].concat()).unwrap();
    for _ in 0..2 {
        let node = Node::open(&config, STORES);
        assert_eq!((node.disk.standing(RUN), node.disk.stats().damage_found), (Some(Standing::Whole), 0));
        assert!(node.stores.iter().zip(&bench.history).all(|(store, states)| entries(&**store) == states[4]));
    }
}

#[test]
fn a_crash_at_any_step_of_a_checkpoint_is_no_damage() {
    let bench = Bench::new();
    let [before, after, crashed] = ["sound", "after", "crashed"].map(|name| bench.folder.path().join(name));
    copy_folder(&before, &after);
    let mut node = Node::open(&config(&after, Durability::LogOnly), STORES);
    // Enough garbage for the old files to be replaced too.
    for version in [9, 4] {
        for (store, states) in node.stores.iter_mut().zip(&bench.history) {
            states[4].iter().for_each(|entry| store.put(KEYSPACE, entry.clone()));
            store.seal(mark(version));
        }
    }
    settle(&node.disk);
    drop(node);
    assert!(
        files_of_kind(&before, "table").iter().all(|old| !after.join("tables").join(old.file_name().unwrap()).exists())
    );

    for has_new_manifest in [false, true] {
        let (lasting, left_over) = if has_new_manifest { (&after, &before) } else { (&before, &after) };
        copy_folder(left_over, &crashed);
        copy_folder(lasting, &crashed);
        fs::write(crashed.join("manifest.new"), "half written").unwrap();
        let node = Node::open(&config(&crashed, Durability::LogOnly), STORES);
        assert_eq!((node.disk.standing(RUN), node.disk.stats().damage_found), (Some(Standing::Whole), 0));
        assert!(node.stores.iter().zip(&bench.history).all(|(store, states)| entries(&**store) == states[4]));
        assert_eq!(files(&crashed).len(), files(lasting).len(), "what was left over stays");
        drop(node);
        fs::remove_dir_all(&crashed).unwrap();
    }
}

#[test]
fn damage_to_synced_log_is_found_after_a_power_cut_too() {
    for durability in [Durability::LogOnly, Durability::Fsync] {
        let folder = scratch();
        let config = config(folder.path(), durability);
        let mut node = Node::open(&config, 1);
        node.disk.begin_run(RUN).unwrap();
        node.put(1, 0, 10);
        node.sync();
        let synced_bytes = node.disk.stats().log_bytes;
        node.put(2, 0, 10);
        node.disk.write_log();
        node.disk.cut_power(0.5);
        flip_bit(&files_of_kind(folder.path(), "log")[0], synced_bytes * 8 - 1);
        assert_eq!(Node::open(&config, 1).disk.standing(RUN), None);
    }
}

#[test]
fn a_write_that_meets_damage_undoes_its_batch_and_the_store_takes_no_more() {
    let folder = scratch();
    let config = config(folder.path(), Durability::Fsync);
    let mut node = Node::open(&config, 1);
    (0..100).for_each(|key| node.put(key, 0, VALUE_BYTES));
    node.disk.close();
    let table = &files_of_kind(folder.path(), "table")[0];
    flip_bit(table, 1000);

    let mut node = Node::open(&config, 1);
    let store = node.store_of(0);
    for key in [500, 0, 501] {
        store.put(KEYSPACE, entry(key, 1, VALUE_BYTES));
    }
    store.seal(mark(1000));
    let fault = store.fault().unwrap();
    assert_eq!((fault.file(), store.mark(), store.usage().entries), (&**table, Some(mark(99)), 0));
    assert_eq!(store.count(KEYSPACE, Timestamp(0)), Err(fault.clone()));
    node.sync();
    node.disk.cut_power(0.0);
    let node = Node::open(&config, 1);
    assert_eq!(node.stores[0].fault(), Some(fault));
    settle(&node.disk);
    assert!(!table.exists(), "a corrupt file waits for the store to be reset");
}

#[test]
fn a_keyspace_that_the_damage_did_not_touch_can_be_salvaged() {
    const OTHER: Keyspace = Keyspace(8);
    let folder = scratch();
    let config = config(folder.path(), Durability::Fsync);
    let mut node = Node::open(&config, 1);
    (0..100).for_each(|key| node.put(key, 0, VALUE_BYTES));
    let others: Vec<Entry> = (0..110).map(|key| entry(key, 1, VALUE_BYTES)).collect();
    let put_others = |node: &mut Node, entries: &[Entry]| {
        entries.iter().for_each(|entry| node.stores[0].put(OTHER, entry.clone()));
        node.stores[0].seal(mark(100));
    };
    put_others(&mut node, &others[..100]);
    node.disk.close();
    let table = &files_of_kind(folder.path(), "table")[0];
    flip_bit(table, 1000);

    let mut node = Node::open(&config, 1);
    // These are still in the write buffers when the damage is found.
    put_others(&mut node, &others[100..]);
    assert!(node.stores[0].get(KEYSPACE, &0u32.to_be_bytes()).is_err());
    settle(&node.disk);
    assert!(!table.exists() && node.stores[0].get(OTHER, others[0].key()).is_err());
    node.stores[0].salvage();
    node.sync();
    drop(node);

    let store = &Node::open(&config, 1).stores[0];
    assert_eq!((store.fault(), store.mark()), (None, Some(Mark { born: 1, position: None })));
    assert_eq!(store.sorted(OTHER, None).collect::<Result<Vec<_>, _>>(), Ok(others));
    assert_eq!((entries(&**store).len(), store.usage().entries), (0, 110));
}
