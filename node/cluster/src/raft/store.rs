//! The group's durable state in redb. Values are JSON, so that a later version can add fields.

use std::fs::File;
use std::io;
use std::ops::Bound;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use firesteel_metadata::{FolderId, Metadata};
use openraft::EntryPayload;
use parking_lot::Mutex;
use redb::backends::{FileBackend, InMemoryBackend};
use redb::{
    Database, DatabaseError, Durability, ReadableDatabase, ReadableTable, StorageError, TableDefinition,
    WriteTransaction,
};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::reserve::{Reserve, ReservedFile};
use super::{Entry, LogId, Snapshot, SnapshotMeta, Vote};
use crate::messages::{GroupId, LogExtent};
use crate::status::LogPosition;

/// The log is read back only to catch a peer up, so a cache would mostly be idle memory.
const CACHE_BYTES: usize = 256 << 10;

/// A log of less is replayed in no time, however small the snapshot.
const MIN_COMPACTED_BYTES: usize = 256 << 10;

const LOG: TableDefinition<u64, &[u8]> = TableDefinition::new("log");
const STATE: TableDefinition<&str, &[u8]> = TableDefinition::new("state");
const ENROLMENT: &str = "enrolment";
const VOTE: &str = "vote";
const PURGED: &str = "purged";
const SNAPSHOT_META: &str = "snapshot-meta";
const SNAPSHOT: &str = "snapshot";
/// Written along with later entries, so it lags. Raft never reads it.
const COMMITTED: &str = "committed";
/// A persistent cluster's metadata from the generation before, until the first snapshot of this one has come.
const FORMER: &str = "former";

/// The group that the store's contents belong to, and our id in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Enrolment {
    pub folder_id: FolderId,
    pub group: GroupId,
}

#[derive(Clone)]
pub struct Store {
    shared: Arc<Shared>,
    turn: u64,
}

struct Shared {
    database: Database,
    /// Only handles of this turn may write.
    turn: AtomicU64,
    committed: Mutex<Option<LogId>>,
    weights: Mutex<Weights>,
    reserve: Option<Arc<Reserve>>,
    /// `None` in memory. Declared last, so that it outlives the database.
    lock: Option<File>,
}

/// What a start has to read, in bytes.
struct Weights {
    snapshot: usize,
    /// Of the entries after the snapshot.
    log: usize,
}

impl Weights {
    fn of(transaction: &WriteTransaction) -> Fallible<Self> {
        let (state, log) = (transaction.open_table(STATE)?, transaction.open_table(LOG)?);
        let start = after(get::<SnapshotMeta>(&state, SNAPSHOT_META)?.and_then(|meta| meta.last_log_id));
        let rows = log.range((start, Bound::Unbounded))?;
        let log = rows.map(|row| Ok(row?.1.value().len())).sum::<Fallible<usize>>()?;
        Ok(Self { snapshot: state.get(SNAPSHOT)?.map_or(0, |snapshot| snapshot.value().len()), log })
    }
}

/// redb has an error type for each of its layers, and openraft wants them all as one.
type Fallible<T> = Result<T, Box<dyn std::error::Error + Send + Sync>>;

impl Store {
    /// Checks every page. A file that is damaged gives an error of the kind `InvalidData`.
    pub fn on_disk(path: &Path, reserve: &Path, lock: File) -> io::Result<Self> {
        let reserve = Arc::new(Reserve::open(reserve)?);
        let file = File::options().read(true).write(true).create(true).truncate(false).open(path)?;
        let database = (Database::builder().set_cache_size(CACHE_BYTES).set_check_integrity_on_open(true))
            .create_with_backend(ReservedFile { file: FileBackend::new(file), reserve: reserve.clone() })
            .map_err(|error| match error {
                DatabaseError::Storage(StorageError::Io(error)) if error.kind() != io::ErrorKind::UnexpectedEof => {
                    error
                }
                // The folder's label vouches for the format, so a claim to another is damage too.
                DatabaseError::Storage(StorageError::Corrupted(_) | StorageError::Io(_))
                | DatabaseError::UpgradeRequired(_) => io::Error::new(io::ErrorKind::InvalidData, error),
                error => io::Error::other(error),
            })?;
        let store = Self::new(database, Some(reserve.clone()), Some(lock)).map_err(io::Error::other)?;
        reserve.set_patient(true);
        Ok(store)
    }

    pub fn in_memory() -> io::Result<Self> {
        let database = Database::builder().set_cache_size(CACHE_BYTES).create_with_backend(InMemoryBackend::new());
        Self::new(database.map_err(io::Error::other)?, None, None).map_err(io::Error::other)
    }

    fn new(database: Database, reserve: Option<Arc<Reserve>>, lock: Option<File>) -> Fallible<Self> {
        let mut transaction = database.begin_write()?;
        transaction.set_durability(Durability::None)?;
        let weights = Mutex::new(Weights::of(&transaction)?);
        let committed = Mutex::new(get(&transaction.open_table(STATE)?, COMMITTED)?.flatten());
        transaction.commit()?;
        Ok(Self {
            shared: Arc::new(Shared { database, turn: AtomicU64::new(0), committed, weights, reserve, lock }),
            turn: 0,
        })
    }

    /// Has a write that waits for disk space fail, so that the process can end.
    pub fn stop_waiting(&self) {
        if let Some(reserve) = &self.shared.reserve {
            reserve.set_patient(false);
        }
    }

    /// A handle that alone may write from now on. A Raft that was shut down may still be building a snapshot, which
    /// must not land in the next group's store.
    pub fn take_over(&self) -> Self {
        Self { shared: self.shared.clone(), turn: self.shared.turn.fetch_add(1, Ordering::SeqCst) + 1 }
    }

    pub fn enrolment(&self) -> io::Result<Option<Enrolment>> {
        self.get(ENROLMENT)
    }

    pub fn vote(&self) -> io::Result<Option<Vote>> {
        self.get(VOTE)
    }

    pub fn purged(&self) -> io::Result<Option<LogId>> {
        self.get(PURGED)
    }

    pub fn snapshot(&self) -> io::Result<Option<Snapshot>> {
        self.read(|transaction| {
            let state = transaction.open_table(STATE)?;
            Ok(get(&state, SNAPSHOT_META)?
                .zip(get(&state, SNAPSHOT)?)
                .map(|(meta, snapshot)| Snapshot { meta, snapshot }))
        })
    }

    pub fn last_log_id(&self) -> io::Result<Option<LogId>> {
        self.read(|transaction| match transaction.open_table(LOG)?.last()? {
            Some((_, entry)) => Ok(Some(serde_json::from_slice::<Entry>(entry.value())?.log_id)),
            None => get(&transaction.open_table(STATE)?, PURGED),
        })
    }

    /// Whose log this is and how far it goes, unless the store is blank.
    pub fn extent(&self) -> io::Result<Option<LogExtent>> {
        // Held so that the three are of one group.
        let committed = self.shared.committed.lock();
        let Some(Enrolment { group, .. }) = self.enrolment()? else { return Ok(None) };
        let end = self.last_log_id()?.max(*committed);
        Ok(Some(LogExtent { group, end: LogPosition::of(end), committed: LogPosition::of(*committed) }))
    }

    /// Whether a new snapshot would be less to read than the log that it replaces.
    pub fn is_worth_compacting(&self) -> bool {
        let weights = self.shared.weights.lock();
        weights.log > weights.snapshot.max(MIN_COMPACTED_BYTES)
    }

    pub fn note_committed(&self, last: Option<LogId>) {
        let mut committed = self.shared.committed.lock();
        if self.shared.turn.load(Ordering::SeqCst) == self.turn {
            *committed = last.max(*committed);
        }
    }

    /// The entries in `range`, up to the one with which they reach `max_bytes`.
    pub fn entries(&self, range: (Bound<u64>, Bound<u64>), max_bytes: usize) -> io::Result<Vec<Entry>> {
        self.read(|transaction| {
            let (mut entries, mut bytes) = (Vec::new(), 0);
            let log = transaction.open_table(LOG)?;
            for row in log.range(range)? {
                let (_, entry) = row?;
                entries.push(serde_json::from_slice(entry.value())?);
                bytes += entry.value().len();
                if bytes >= max_bytes {
                    break;
                }
            }
            Ok(entries)
        })
    }

    /// The metadata after every entry that we hold, committed or not.
    pub fn replay(&self) -> io::Result<Metadata> {
        self.replay_watching(|_| {})
    }

    /// As [`Self::replay`], showing each state on the way.
    pub fn replay_watching(&self, mut watch: impl FnMut(&Metadata)) -> io::Result<Metadata> {
        let (mut metadata, start) = match self.snapshot()? {
            Some(Snapshot { meta, snapshot }) => (Arc::unwrap_or_clone(snapshot), after(meta.last_log_id)),
            None => (self.get(FORMER)?.unwrap_or_default(), Bound::Unbounded),
        };
        watch(&metadata);
        for entry in self.entries((start, Bound::Unbounded), usize::MAX)? {
            if let EntryPayload::Normal(proposal) = entry.payload {
                // A rejected command changes nothing, here as when it was first applied.
                let _ = metadata.apply(&proposal.0);
                watch(&metadata);
            }
        }
        Ok(metadata)
    }

    pub async fn save_vote(&self, vote: Vote) -> io::Result<()> {
        self.write(move |transaction| put(transaction, VOTE, &vote)).await
    }

    pub async fn append(&self, entries: Vec<Entry>) -> io::Result<()> {
        let (committed, shared) = (*self.shared.committed.lock(), self.shared.clone());
        self.write(move |transaction| {
            let mut log = transaction.open_table(LOG)?;
            for entry in entries {
                let encoded = serde_json::to_vec(&entry)?;
                shared.weights.lock().log += encoded.len();
                log.insert(entry.log_id.index, &encoded[..])?;
            }
            put(transaction, COMMITTED, &committed)
        })
        .await
    }

    pub async fn truncate_after(&self, last: Option<LogId>) -> io::Result<()> {
        let doomed = (after(last), Bound::Unbounded);
        self.write(move |transaction| Ok(transaction.open_table(LOG)?.retain_in(doomed, |_, _| false)?)).await
    }

    pub async fn purge(&self, last: LogId) -> io::Result<()> {
        self.write(move |transaction| {
            transaction.open_table(LOG)?.retain_in(..=last.index, |_, _| false)?;
            put(transaction, PURGED, &last)
        })
        .await
    }

    /// Keeps the newer of this and the stored snapshot, since one can be installed while another is being built.
    pub async fn save_snapshot(&self, snapshot: Snapshot) -> io::Result<()> {
        self.rewrite(move |transaction| {
            let stored: Option<SnapshotMeta> = get(&transaction.open_table(STATE)?, SNAPSHOT_META)?;
            if stored.is_some_and(|stored| stored.last_log_id > snapshot.meta.last_log_id) {
                return Ok(());
            }
            put_snapshot(transaction, &snapshot)
        })
        .await
    }

    /// Drops everything and begins another group, in one step: empty for a node that joins it, and with its first
    /// snapshot for the node that starts it.
    ///
    /// A persistent cluster's metadata is set aside and not dropped, or the node that began the new generation could
    /// take the last of it to its grave.
    pub async fn enrol(&self, enrolment: Enrolment, first: Option<Snapshot>) -> io::Result<()> {
        let former =
            Some(self.replay()?).filter(|old| old.is_persistent() && old.cluster_id == enrolment.group.cluster_id);
        *self.shared.committed.lock() = None;
        self.rewrite(move |transaction| {
            transaction.open_table(LOG)?.retain(|_, _| false)?;
            transaction.open_table(STATE)?.retain(|_, _| false)?;
            if let Some(snapshot) = first {
                put_snapshot(transaction, &snapshot)?;
                put(transaction, PURGED, &snapshot.meta.last_log_id)?;
            } else if let Some(former) = former {
                put(transaction, FORMER, &former)?;
            }
            put(transaction, ENROLMENT, &enrolment)
        })
        .await
    }

    fn get<T: DeserializeOwned>(&self, key: &str) -> io::Result<Option<T>> {
        self.read(|transaction| get(&transaction.open_table(STATE)?, key))
    }

    fn read<T>(&self, read: impl FnOnce(&redb::ReadTransaction) -> Fallible<T>) -> io::Result<T> {
        read(&self.shared.database.begin_read().map_err(io::Error::other)?).map_err(io::Error::other)
    }

    /// A write that may replace the snapshot.
    async fn rewrite(&self, change: impl FnOnce(&WriteTransaction) -> Fallible<()> + Send + 'static) -> io::Result<()> {
        let shared = self.shared.clone();
        self.write(move |transaction| {
            change(transaction)?;
            let weights = Weights::of(transaction)?;
            *shared.weights.lock() = weights;
            Ok(())
        })
        .await
    }

    async fn write(&self, change: impl FnOnce(&WriteTransaction) -> Fallible<()> + Send + 'static) -> io::Result<()> {
        let Self { shared, turn } = self.clone();
        let commit = move || -> Fallible<()> {
            let mut transaction = shared.database.begin_write()?;
            // Otherwise damage to the last commit would pass for a torn write, and silently undo a vote or an entry.
            transaction.set_two_phase_commit(true);
            if shared.turn.load(Ordering::SeqCst) != turn {
                return Err("the store has passed to another group".into());
            }
            change(&transaction)?;
            Ok(transaction.commit()?)
        };
        // An fsync must not hold up a thread that serves clients.
        let result = if self.shared.lock.is_some() { crate::run_blocking(commit).await? } else { commit() };
        result.map_err(io::Error::other)
    }
}

fn after(log_id: Option<LogId>) -> Bound<u64> {
    log_id.map_or(Bound::Unbounded, |log_id| Bound::Excluded(log_id.index))
}

fn get<T: DeserializeOwned>(state: &impl ReadableTable<&'static str, &'static [u8]>, key: &str) -> Fallible<Option<T>> {
    let Some(value) = state.get(key)? else { return Ok(None) };
    serde_json::from_slice(value.value()).map_err(|error| format!("the stored {key} is damaged: {error}").into())
}

fn put(transaction: &WriteTransaction, key: &str, value: &impl Serialize) -> Fallible<()> {
    transaction.open_table(STATE)?.insert(key, &serde_json::to_vec(value)?[..])?;
    Ok(())
}

fn put_snapshot(transaction: &WriteTransaction, snapshot: &Snapshot) -> Fallible<()> {
    transaction.open_table(STATE)?.remove(FORMER)?;
    put(transaction, COMMITTED, &snapshot.meta.last_log_id)?;
    put(transaction, SNAPSHOT_META, &snapshot.meta)?;
    put(transaction, SNAPSHOT, &snapshot.snapshot)
}
