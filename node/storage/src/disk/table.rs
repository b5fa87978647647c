//! Table files: sorted, immutable and checksummed block by block, written and read by the `lsm-tree` crate.
//!
//! This is the only part of that crate in use. Its `Tree` syncs files while it holds the lock that every read needs,
//! does not check its manifest, cannot be opened once one table is bad, and does not say which one that is.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

use lsm_tree::config::BloomConstructionPolicy;
use lsm_tree::table::Writer;
use lsm_tree::table::filter::standard_bloom::Builder as Bloom;
use lsm_tree::{Cache, Checksum, DescriptorTable, InternalValue, SeqNo, Slice, Table, ValueType};
use rustix::io::Errno;
use rustix::process::{Resource, getrlimit};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::files::At;
use super::gauges::Gauges;
use super::merge::Source;
use super::record::{self, Bytes, Record, SpaceId, Span};
use crate::{DiskError, Fault};

/// Tables keep their file open, so that reading them cannot fail for want of a descriptor: up to this many, and up to a
/// quarter of what the process may have.
const HELD_FILES: u64 = 16_384;
/// Further tables share this many descriptors.
const SHARED_FILES: usize = 64;
/// One false positive in fifty costs less than the cache misses of larger filters.
const FILTER_BITS_PER_KEY: f32 = 8.0;
/// Only the index of index blocks stays in memory. At this size it takes about 35 KB for each GB.
const INDEX_BLOCK_BYTES: u32 = 16 << 10;
/// Covers the table of contents, which the library acts on before it has checked it.
const TAIL_BYTES: u64 = 1024;

/// Why a table could not be read.
#[derive(Clone, Debug)]
pub struct ReadError {
    pub fault: Fault,
    pub trouble: Trouble,
    pub table: u64,
    /// Whose records were being read.
    pub space: Option<SpaceId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trouble {
    /// What was read is not what was written. Only this is reason to give records up.
    Corrupt,
    /// The file could not be opened as it was written. It may yet be put back.
    Absent,
    /// The device failed, for now or for good.
    Unreadable,
    /// The process lacked something, and the file may well be sound.
    Passing,
}

impl ReadError {
    fn new(tables: &Tables, table: u64, error: lsm_tree::Error) -> Self {
        const PASSING: [Errno; 6] = [Errno::MFILE, Errno::NFILE, Errno::NOMEM, Errno::INTR, Errno::ACCESS, Errno::PERM];
        let (cause, trouble) = match error {
            lsm_tree::Error::Io(error) => match Errno::from_io_error(&error) {
                Some(errno) if PASSING.contains(&errno) => (error.to_string(), Trouble::Passing),
                Some(_) => (error.to_string(), Trouble::Unreadable),
                None => (error.to_string(), Trouble::Corrupt),
            },
            lsm_tree::Error::ChecksumMismatch { .. } => {
                ("a block does not match its checksum".into(), Trouble::Corrupt)
            }
            other => (format!("a block is malformed ({other:?})"), Trouble::Corrupt),
        };
        Self { fault: Fault::new(tables.path(table), cause), trouble, table, space: None }
    }
}

impl From<ReadError> for DiskError {
    fn from(ReadError { fault, .. }: ReadError) -> Self {
        Self::Io { path: fault.file().into(), kind: io::ErrorKind::Other, cause: fault.cause().into() }
    }
}

/// The folder of table files, and what they share.
pub struct Tables {
    folder: PathBuf,
    cache: Arc<Cache>,
    descriptors: Arc<DescriptorTable>,
    gauges: Arc<Gauges>,
    pub next_number: AtomicU64,
    /// How many more may keep their file open.
    may_hold: AtomicU64,
    /// The length of all files, with those that only a snapshot still needs.
    bytes: AtomicU64,
}

/// What the manifest says of a table file.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Label {
    pub number: u64,
    pub len: u64,
    /// The [`record::size`] of all its records.
    pub bytes: u64,
    pub checksum: u128,
    tail_checksum: u64,
}

/// Deletes its file when it is dropped, unless a manifest may list it.
pub struct TableFile {
    pub label: Label,
    table: Result<Table, ReadError>,
    tables: Arc<Tables>,
    is_held: bool,
    pub is_listed: AtomicBool,
    is_suspect: AtomicBool,
}

impl Tables {
    pub fn new(folder: PathBuf, cache_bytes: u64, gauges: Arc<Gauges>) -> Arc<Self> {
        Arc::new(Self {
            folder,
            cache: Arc::new(Cache::with_capacity_bytes(cache_bytes)),
            descriptors: Arc::new(DescriptorTable::new(SHARED_FILES)),
            gauges,
            next_number: AtomicU64::new(0),
            may_hold: AtomicU64::new((getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX) / 4).min(HELD_FILES)),
            bytes: AtomicU64::new(0),
        })
    }

    pub fn file_bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    pub fn cached_bytes(&self) -> u64 {
        self.cache.size()
    }

    pub fn path(&self, number: u64) -> PathBuf {
        self.folder.join(format!("{number:016x}.table"))
    }

    /// A file that cannot be opened gives a table whose every read fails.
    pub fn open(self: &Arc<Self>, label: Label, is_listed: bool) -> Arc<TableFile> {
        let path = self.path(label.number);
        let is_held = self.may_hold.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1)).is_ok();
        let open = || {
            if read_tail(&path)? != (label.len, label.tail_checksum) {
                return Err(io::Error::other("its length or its last block is not as it was written").into());
            }
            let (checksum, shared) = (Checksum::from_raw(label.checksum), (!is_held).then(|| self.descriptors.clone()));
            Table::recover(path.clone(), checksum, 0, 0, self.cache.clone(), shared, false, false)
        };
        let table = open().map_err(|error| match ReadError::new(self, label.number, error) {
            error if error.trouble == Trouble::Passing => error,
            error => ReadError { trouble: Trouble::Absent, ..error },
        });
        self.bytes.fetch_add(label.len, Relaxed);
        let (is_listed, is_suspect) = (is_listed.into(), false.into());
        Arc::new(TableFile { label, table, tables: self.clone(), is_held, is_listed, is_suspect })
    }

    pub fn create(self: &Arc<Self>) -> Result<TableWriter, DiskError> {
        let number = self.next_number.fetch_add(1, Relaxed);
        let draft = Draft(Some(self.path(number)));
        // In this order the filter's blocks keep the library's 4 KiB, which is cheap to read when it is not cached.
        let writer = (Writer::new(self.path(number), number, 0).map_err(into_io).at(&self.path(number))?)
            .use_partitioned_index()
            .use_meta_partition_size(INDEX_BLOCK_BYTES)
            .use_partitioned_filter()
            .use_bloom_policy(BloomConstructionPolicy::BitsPerKey(FILTER_BITS_PER_KEY));
        Ok(TableWriter { writer, draft, number, bytes: 0, tables: self.clone() })
    }
}

fn into_io(error: lsm_tree::Error) -> io::Error {
    match error {
        lsm_tree::Error::Io(error) => error,
        other => io::Error::other(other),
    }
}

/// A file's length, and the checksum of its end.
fn read_tail(path: &Path) -> io::Result<(u64, u64)> {
    let file = File::open(path)?;
    let len = file.metadata()?.len();
    let mut tail = vec![0; len.min(TAIL_BYTES) as usize];
    file.read_exact_at(&mut tail, len.saturating_sub(TAIL_BYTES))?;
    Ok((len, xxh3_64(&tail)))
}

/// What filters know a key by.
pub fn filter_hash(key: &[u8]) -> u64 {
    Bloom::get_hash(key)
}

fn into_record(item: InternalValue) -> Record {
    let value = (!item.is_tombstone()).then_some(Bytes(item.value));
    (Bytes(item.key.user_key), value)
}

impl TableFile {
    pub fn path(&self) -> PathBuf {
        self.tables.path(self.label.number)
    }

    /// Why it could not be opened.
    pub fn error(&self) -> Option<&ReadError> {
        self.table.as_ref().err()
    }

    pub fn is_suspect(&self) -> bool {
        self.is_suspect.load(Relaxed)
    }

    /// Has compaction rewrite what can be read of this file, which also finds every slot that has lost something.
    pub fn suspect(&self, fault: &Fault) {
        if !self.is_suspect.swap(true, Relaxed) {
            self.tables.gauges.found_damage(fault);
            self.tables.gauges.compaction_wanted.raise();
        }
    }

    fn failed(&self, error: lsm_tree::Error) -> ReadError {
        let error = ReadError::new(&self.tables, self.label.number, error);
        if error.trouble != Trouble::Passing {
            self.suspect(&error.fault);
        }
        error
    }

    pub fn get(self: &Arc<Self>, key: &Bytes, filter_hash: u64) -> Result<Option<Record>, ReadError> {
        match self.table.as_ref().map_err(Clone::clone)?.get(key, SeqNo::MAX, filter_hash) {
            Ok(item) => Ok(item.map(into_record)),
            Err(error) => {
                // Damage to a filter loses nothing, and a scan does without filters.
                self.failed(error);
                self.scan(Span { from: key.clone(), to: key.successor() }).next().transpose()
            }
        }
    }

    /// The span lies within one space.
    pub fn scan(self: &Arc<Self>, Span { from, to }: Span) -> Source<'static> {
        let table = match &self.table {
            Ok(table) => table,
            Err(error) => return Box::new(std::iter::once(Err(error.clone()))),
        };
        let (file, space) = (self.clone(), Some(SpaceId::of(&from)));
        let failed = move |error| ReadError { space, ..file.failed(error) };
        let records = table.range(from.0..).map(move |item| item.map(into_record).map_err(&failed));
        Box::new(records.take_while(move |record| !record.as_ref().is_ok_and(|(key, _)| *key >= to)))
    }
}

impl Drop for TableFile {
    fn drop(&mut self) {
        let tables = &self.tables;
        tables.may_hold.fetch_add(self.is_held.into(), Relaxed);
        tables.bytes.fetch_sub(self.label.len, Relaxed);
        tables.descriptors.remove_for_table(&(0, self.label.number).into());
        // Once stopped, the folder may be another's. What stays is deleted when it is next opened.
        if !self.is_listed.load(SeqCst) && !tables.gauges.is_stopped() {
            let _ = fs::remove_file(self.path());
        }
    }
}

/// Deletes a file that was not finished.
struct Draft(Option<PathBuf>);

impl Drop for Draft {
    fn drop(&mut self) {
        if let Some(path) = &self.0 {
            let _ = fs::remove_file(path);
        }
    }
}

pub struct TableWriter {
    writer: Writer,
    draft: Draft,
    number: u64,
    pub bytes: u64,
    tables: Arc<Tables>,
}

impl TableWriter {
    /// Keys must rise.
    pub fn write(&mut self, key: &Bytes, value: Option<&Bytes>) -> Result<(), DiskError> {
        self.bytes += record::size(key, value.map(|value| &**value));
        // A key that was read from a table shares its block's memory, and the writer keeps keys for its index.
        let key = Slice::new(key);
        let item = match value {
            Some(value) => InternalValue::from_components(key, value.0.clone(), 0, ValueType::Value),
            None => InternalValue::from_components(key, Slice::default(), 0, ValueType::Tombstone),
        };
        self.writer.write(item).or_else(|error| Err(into_io(error)).at(&self.tables.path(self.number)))
    }

    /// Syncs the file and its folder. At least one record must have been written.
    pub fn finish(self) -> Result<Arc<TableFile>, DiskError> {
        let Self { writer, mut draft, number, bytes, tables } = self;
        let path = tables.path(number);
        let (_, checksum) = writer.finish().map_err(into_io).at(&path)?.expect("a table is made for a record");
        let (len, tail_checksum) = read_tail(&path).at(&path)?;
        draft.0 = None;
        let file = tables.open(Label { number, len, bytes, checksum: checksum.into_u128(), tail_checksum }, false);
        match file.error() {
            Some(error) => Err(error.clone().into()),
            None => Ok(file),
        }
    }
}
