use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use firesteel_storage::{Backing, Disk, DiskConfig, Durability, Entry, Keyspace, Mark, Region, SlotName, Store};
use tempfile::TempDir;

pub const KEYSPACE: Keyspace = Keyspace(7);

/// In memory where that can be had, since these tests sync thousands of files.
pub fn scratch() -> TempDir {
    let is_roomy = rustix::fs::statvfs("/dev/shm").is_ok_and(|found| found.f_bavail * found.f_frsize > 2 << 30);
    is_roomy.then(|| tempfile::tempdir_in("/dev/shm").ok()).flatten().unwrap_or_else(|| tempfile::tempdir().unwrap())
}

pub fn config(folder: &Path, durability: Durability) -> DiskConfig {
    DiskConfig {
        folder: folder.into(),
        durability,
        boot_id: Some("boot".into()),
        ballast: false,
        ..DiskConfig::default()
    }
}

pub fn mark(sequence: u64) -> Mark {
    Mark { born: 1, position: Some((1, sequence)) }
}

pub fn slot(partition: u16) -> SlotName {
    SlotName { table: 1, partition }
}

/// An entry whose value follows from its key and version.
pub fn entry(key: u32, version: u8, value_len: usize) -> Entry {
    Entry::new(&key.to_be_bytes(), &vec![key as u8 ^ version; value_len], None)
}

/// A persistent region with some stores.
pub struct Node {
    pub disk: Arc<Disk>,
    pub stores: Vec<Box<dyn Store>>,
}

impl Node {
    pub fn open(config: &DiskConfig, stores: u16) -> Self {
        let disk = Disk::open(config.clone()).unwrap();
        let region = Region::new("test", 64 << 10, Backing::Persistent(disk.clone()));
        Self { disk, stores: (0..stores).map(|partition| region.open(slot(partition))).collect() }
    }

    /// Writes and seals, in the store that the key belongs to.
    pub fn put(&mut self, key: u32, version: u8, value_len: usize) {
        let store = self.store_of(key);
        store.put(KEYSPACE, entry(key, version, value_len));
        store.seal(mark(key.into()));
    }

    pub fn store_of(&mut self, key: u32) -> &mut dyn Store {
        let count = self.stores.len();
        &mut *self.stores[key as usize % count]
    }

    pub fn sync(&self) {
        self.disk.write_log();
        self.disk.sync_log();
    }
}

/// Lets enough time pass for a checkpoint and all the compaction that follows.
pub fn settle(disk: &Disk) {
    disk.write_log();
    (0..400).for_each(|_| disk.maintain());
}

pub fn entries(store: &dyn Store) -> Vec<Entry> {
    store.sorted(KEYSPACE, None).collect::<Result<_, _>>().unwrap()
}

/// Every file under a folder, in order.
pub fn files(folder: &Path) -> Vec<PathBuf> {
    let mut found = Vec::new();
    for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        found.extend(if path.is_dir() { files(&path) } else { vec![path] });
    }
    found.sort();
    found
}

pub fn files_of_kind(folder: &Path, extension: &str) -> Vec<PathBuf> {
    files(folder).into_iter().filter(|path| path.extension().is_some_and(|found| found == extension)).collect()
}

pub fn folder_bytes(folder: &Path) -> u64 {
    files(folder).iter().map(|path| fs::metadata(path).unwrap().len()).sum()
}

pub fn copy_folder(from: &Path, to: &Path) {
    for path in files(from) {
        let target = to.join(path.strip_prefix(from).unwrap());
        fs::create_dir_all(target.parent().unwrap()).unwrap();
        fs::copy(path, target).unwrap();
    }
}

pub fn flip_bit(path: &Path, bit: u64) {
    use std::os::unix::fs::FileExt;
    let (file, mut byte) = (fs::File::options().read(true).write(true).open(path).unwrap(), [0]);
    file.read_exact_at(&mut byte, bit / 8).unwrap();
    file.write_all_at(&[byte[0] ^ 1 << (bit % 8)], bit / 8).unwrap();
}
