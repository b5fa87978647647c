//! The write-ahead log's files.
//!
//! A position counts bytes from the log's very beginning, and a segment is named by the position at which it starts.
//! The log cannot tell by itself whether a bad frame was torn by a crash or damaged after it was acknowledged, nor that
//! its last segment is gone. So how far it has been promised, its [`Reach`], is written to the data folder before the
//! promise is made.
//!
//! After a failed sync the system may have dropped the pages and would report the next sync as a success. So such
//! segments are never trusted again: the log stands still until a checkpoint, made from memory, has replaced them.

use std::fs::{self, File};
use std::io::{BufReader, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed, Ordering::SeqCst};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::files::{self, At};
use super::gauges::{Condition, Gauges};
use super::journal::{Chunk, Journal};
use super::slot::Change;
use super::space::{Need, Volumes};
use crate::{DiskError, Durability, Fault, SlotName};

pub const EXTENSION: &str = "log";
/// The body's length and the checksum.
const HEADER_BYTES: usize = 16;

/// A change, encoded before its place in the log is known.
pub struct Frame {
    bytes: Vec<u8>,
    checksum: u64,
}

impl Frame {
    /// The checksum covers the folder's id and the position, so a frame is sound only where it was written.
    pub fn place_at(mut self, position: u64) -> Vec<u8> {
        self.bytes[8..HEADER_BYTES].copy_from_slice(&(self.checksum ^ position).to_le_bytes());
        self.bytes
    }
}

/// How far the log must go. Its encoding has a fixed length, so it is overwritten in place, within one sector.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Reach {
    /// A hash of the boot id, or 0 for none.
    #[serde(with = "postcard::fixint::le")]
    pub boot: u64,
    /// For as long as the machine stays up.
    #[serde(with = "postcard::fixint::le")]
    pub promised: u64,
    /// Whatever happens.
    #[serde(with = "postcard::fixint::le")]
    pub synced: u64,
}

struct Segment {
    start: u64,
    end: u64,
    path: PathBuf,
    /// With the generation that it takes. Segments of earlier runs are not open.
    file: Option<(Arc<File>, u64)>,
}

pub struct Log {
    folder: PathBuf,
    seed: u64,
    durability: Durability,
    reach_file: (File, PathBuf),
    gauges: Arc<Gauges>,
    state: Mutex<State>,
    /// Held through a sync, which does not hold `state`.
    syncing: Mutex<()>,
    /// What may be acknowledged.
    promised: AtomicU64,
    bytes: AtomicU64,
}

struct State {
    segments: Vec<Segment>,
    written: u64,
    synced: u64,
    checkpointed: u64,
    /// As last written to its file.
    reach: Reach,
    reach_is_synced: bool,
    /// A sync failed, and the log stands still until a checkpoint has come this far.
    spoilt_through: Option<u64>,
    is_closing: bool,
}

/// The log as it was found.
pub struct Found {
    /// Where its sound part ends.
    pub end: u64,
    /// What is wrong there, or would be if it ought to go on.
    pub ending: Fault,
    sound: Vec<Segment>,
    /// Segments that a checkpoint has made needless.
    old: Vec<PathBuf>,
    /// Segments that hold something past the end.
    beyond: Vec<PathBuf>,
}

fn segment_path(folder: &Path, start: u64) -> PathBuf {
    folder.join(format!("{start:016x}.{EXTENSION}"))
}

fn seed(folder_id: u128) -> u64 {
    folder_id as u64 ^ (folder_id >> 64) as u64
}

/// Hands over every change from `start` on, up to the first gap or bad frame, and alters no file.
pub fn replay(
    folder: &Path,
    folder_id: u128,
    start: u64,
    mut apply: impl FnMut(SlotName, Change),
) -> Result<Found, DiskError> {
    let (mut end, mut sound, mut old, mut beyond) = (start, Vec::new(), Vec::new(), Vec::new());
    let mut ending = Fault::new(segment_path(folder, start), "it is missing");
    for (first, path) in files::numbered(folder, EXTENSION)? {
        if first < start {
            old.push(path);
        } else if first != end || !beyond.is_empty() {
            beyond.push(path);
        } else {
            let file = File::open(&path).at(&path)?;
            let last = first + file.metadata().at(&path)?.len();
            let mut reader = BufReader::with_capacity(64 << 10, file);
            while let Some((len, slot, change)) = read_frame(&mut reader, seed(folder_id), end, last).at(&path)? {
                apply(slot, change);
                end += len;
            }
            ending = if end < last {
                beyond.push(path.clone());
                Fault::new(&path, format!("the record at byte {} is cut short or fails its checksum", end - first))
            } else {
                let next = segment_path(Path::new(""), end);
                Fault::new(&path, format!("it is cut short, or {} after it is missing", next.display()))
            };
            sound.push(Segment { start: first, end, path, file: None });
        }
    }
    Ok(Found { end, ending, sound, old, beyond })
}

/// Reads the frame at `position` of a segment that ends at `last`, if it is sound, and says how long it was.
pub fn read_frame(
    reader: &mut impl Read,
    seed: u64,
    position: u64,
    last: u64,
) -> std::io::Result<Option<(u64, SlotName, Change)>> {
    let Some(room) = (last - position).checked_sub(HEADER_BYTES as u64) else { return Ok(None) };
    let mut header = [[0; 8]; 2];
    reader.read_exact(header.as_flattened_mut())?;
    let [len, checksum] = header.map(u64::from_le_bytes);
    if len > room {
        return Ok(None);
    }
    let mut body = vec![0; len as usize];
    reader.read_exact(&mut body)?;
    let is_sound = xxh3_64_with_seed(&body, seed) ^ position == checksum;
    let decoded = is_sound.then(|| postcard::from_bytes(&body).ok()).flatten();
    Ok(decoded.map(|(slot, change)| (HEADER_BYTES as u64 + len, slot, change)))
}

impl Found {
    /// Keeps a copy of what lies past the end, if there is room for it.
    pub fn copy_aside(&self, folder: &Path) {
        let Some(place) = self.beyond.first().and_then(|_| files::place_aside(folder, true).ok()) else { return };
        for path in &self.beyond {
            let _ = fs::copy(path, place.join(path.file_name().unwrap_or_default()));
        }
    }

    /// Leaves only the sound part, and syncs that: from here on it is served, so it must outlast a power cut.
    pub fn settle(&mut self, folder: &Path, synced: u64, volumes: &Volumes) -> Result<(), DiskError> {
        let empty = self.sound.pop_if(|segment| segment.start == segment.end).map(|segment| segment.path);
        let mut needless: Vec<&PathBuf> = self.old.iter().chain(&empty).chain(&self.beyond).collect();
        needless.retain(|path| self.sound.iter().all(|segment| segment.path != **path));
        needless.dedup();
        for path in needless {
            fs::remove_file(path).at(path)?;
        }
        for Segment { start, end, path, .. } in &self.sound {
            let file = File::options().read(true).write(true).open(path).at(path)?;
            file.set_len(end - start).at(path)?;
            // The last run may have died after a failed sync, leaving pages that only seem to be on the disk.
            volumes.with_room(Need::Log, || rewrite(&file, synced.saturating_sub(*start), end - start).at(path))?;
            file.sync_all().at(path)?;
        }
        files::sync_folder(folder)
    }
}

fn rewrite(file: &File, from: u64, to: u64) -> std::io::Result<()> {
    const STEP_BYTES: u64 = 64 << 10;
    (from..to).step_by(STEP_BYTES as usize).try_for_each(|offset| {
        let mut bytes = vec![0; STEP_BYTES.min(to - offset) as usize];
        file.read_exact_at(&mut bytes, offset)?;
        file.write_all_at(&bytes, offset)
    })
}

impl Log {
    /// Goes on after a log that has been [settled](Found::settle).
    pub fn resume(
        folder: PathBuf,
        folder_id: u128,
        durability: Durability,
        found: Found,
        (reach_path, reach): (PathBuf, Reach),
        gauges: Arc<Gauges>,
    ) -> Result<Self, DiskError> {
        let Found { end, sound: segments, .. } = found;
        let checkpointed = segments.first().map_or(end, |segment| segment.start);
        let (written, synced) = (end, end);
        Ok(Self {
            folder,
            seed: seed(folder_id),
            durability,
            reach_file: (File::options().write(true).open(&reach_path).at(&reach_path)?, reach_path),
            gauges,
            syncing: Mutex::new(()),
            promised: AtomicU64::new(end),
            bytes: AtomicU64::new(end - checkpointed),
            state: Mutex::new(State {
                segments,
                written,
                synced,
                checkpointed,
                reach,
                reach_is_synced: true,
                spoilt_through: None,
                is_closing: false,
            }),
        })
    }

    pub fn promised(&self) -> u64 {
        self.promised.load(SeqCst)
    }

    pub fn synced(&self) -> u64 {
        self.state.lock().synced
    }

    pub fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    pub fn frame(&self, slot: SlotName, change: &Change, weight: u64) -> Frame {
        let mut bytes = Vec::with_capacity(weight as usize + 64);
        bytes.resize(HEADER_BYTES, 0);
        postcard::to_io(&(slot, change), &mut bytes).expect("our own types can be encoded");
        let (header, body) = bytes.split_at_mut(HEADER_BYTES);
        header[..8].copy_from_slice(&(body.len() as u64).to_le_bytes());
        let checksum = xxh3_64_with_seed(body, self.seed);
        Frame { bytes, checksum }
    }

    /// Writes what is queued. What fails is tried again at the same place, unless a checkpoint passes it first.
    pub fn write(&self, journal: &Journal, volumes: &Volumes) {
        let mut state = self.state.lock();
        if self.gauges.is_stopped() || state.spoilt_through.is_some() || state.is_closing {
            return;
        }
        self.report(&volumes.with_room(Need::Log, || {
            let written = journal.drain(|chunk| self.write_chunk(&mut state, chunk));
            written.and(self.promise(&mut state))
        }));
    }

    fn report(&self, result: &Result<(), DiskError>) {
        self.gauges.report(Condition::LogFails, "write the log", result.as_ref().err());
        if result.is_err() {
            self.gauges.hasten_checkpoint();
        }
    }

    fn write_chunk(&self, state: &mut State, chunk: &Chunk) -> Result<(), DiskError> {
        if chunk.end() <= state.checkpointed {
            return Ok(());
        }
        let generation = state.segments.last().and_then(|segment| segment.file.as_ref()).map(|file| file.1);
        if generation != Some(chunk.generation) {
            let path = segment_path(&self.folder, chunk.start);
            let file = Some((Arc::new(File::create(&path).at(&path)?), chunk.generation));
            state.segments.push(Segment { start: chunk.start, end: chunk.start, path, file });
        }
        let Some(Segment { start, end, path, file: Some((file, _)) }) = state.segments.last_mut() else {
            unreachable!("a segment was just opened")
        };
        assert_eq!(*end, chunk.start, "a gap in the log");
        file.write_all_at(&chunk.bytes, chunk.start - *start).at(path)?;
        (*end, state.written) = (chunk.end(), chunk.end());
        self.bytes.fetch_add(chunk.bytes.len() as u64, Relaxed);
        Ok(())
    }

    /// Records how far the log has come, and only then lets that much be acknowledged.
    fn promise(&self, state: &mut State) -> Result<(), DiskError> {
        let promised = if self.durability == Durability::Fsync { state.synced } else { state.written };
        if (promised, state.synced) != (state.reach.promised, state.reach.synced) {
            let reach = Reach { promised, synced: state.synced, ..state.reach };
            self.write_reach(reach)?;
            (state.reach, state.reach_is_synced) = (reach, false);
        }
        self.promised.fetch_max(promised, SeqCst);
        Ok(())
    }

    fn write_reach(&self, reach: Reach) -> Result<(), DiskError> {
        self.reach_file.0.write_all_at(&files::envelope(&reach).repeat(2), 0).at(&self.reach_file.1)
    }

    /// Syncs what has been written.
    pub fn sync(&self, journal: &Journal) {
        self.sync_with(journal, File::sync_data);
    }

    fn sync_with(&self, journal: &Journal, sync: impl Fn(&File) -> std::io::Result<()>) {
        let _syncing = self.syncing.lock();
        let state = self.state.lock();
        let (synced, written) = (state.synced, state.written);
        if self.gauges.is_stopped() || state.spoilt_through.is_some() || synced == written {
            return;
        }
        let unsynced = || state.segments.iter().filter(|segment| segment.end > synced);
        let has_new_name = unsynced().any(|segment| segment.start >= synced);
        let open = |segment: &Segment| Some((segment.file.as_ref()?.0.clone(), segment.path.clone()));
        let files: Vec<_> = unsynced().filter_map(open).collect();
        drop(state);

        let mut result = files.iter().try_for_each(|(file, path)| sync(file).at(path));
        if has_new_name {
            result = result.and_then(|()| files::sync_folder(&self.folder));
        }
        let mut state = self.state.lock();
        if result.is_ok() {
            self.gauges.log_syncs.fetch_add(1, Relaxed);
            state.synced = state.synced.max(written);
            result = self.promise(&mut state);
        } else {
            state.spoilt_through = Some(journal.end()).filter(|end| *end > state.checkpointed);
        }
        if result.is_err() {
            self.report(&result);
        }
    }

    /// Makes the reach outlast a power cut. No acknowledgement waits for this, which would double the wait.
    pub fn sync_reach(&self) {
        let mut state = self.state.lock();
        if self.gauges.is_stopped() || std::mem::replace(&mut state.reach_is_synced, true) {
            return;
        }
        drop(state);
        let result = self.reach_file.0.sync_data().at(&self.reach_file.1);
        self.gauges.report(Condition::ReachFails, "sync the log's reach", result.as_ref().err());
        if result.is_err() {
            // Written anew, since syncing the same page again would prove nothing.
            let mut state = self.state.lock();
            state.reach_is_synced = false;
            let _ = self.write_reach(state.reach);
        }
    }

    /// Deletes the segments before a checkpoint, which a durable manifest now holds.
    pub fn trim(&self, checkpointed: u64) {
        let mut state = self.state.lock();
        state.checkpointed = state.checkpointed.max(checkpointed);
        state.written = state.written.max(checkpointed);
        state.synced = state.synced.max(checkpointed);
        state.spoilt_through.take_if(|through| *through <= checkpointed);
        let needless: Vec<Segment> = state.segments.extract_if(.., |segment| segment.start < checkpointed).collect();
        drop(state);
        self.promised.fetch_max(checkpointed, SeqCst);
        for segment in needless {
            self.bytes.fetch_sub(segment.end - segment.start, Relaxed);
            // What stays is deleted when the folder is next opened.
            let _ = fs::remove_file(&segment.path);
        }
        self.gauges.log_wanted.raise();
    }

    /// Ends all writing, so that the next sync covers every promise.
    pub fn promise_no_more(&self) {
        self.state.lock().is_closing = true;
    }

    /// Returns once no write or sync is under way.
    pub fn wait_until_still(&self) {
        drop((self.syncing.lock(), self.state.lock()));
    }

    /// Leaves the files as a power cut might, with this share of what was not synced.
    pub fn lose_tail(&self, keep: f64) -> Result<(), DiskError> {
        let state = self.state.lock();
        let end = state.synced + ((state.written - state.synced) as f64 * keep.clamp(0.0, 1.0)) as u64;
        for Segment { start, path, file, .. } in state.segments.iter().filter(|segment| segment.end > end) {
            match file {
                Some((file, _)) if *start < end => file.set_len(end - start).at(path)?,
                _ => fs::remove_file(path).at(path)?,
            }
        }
        self.write_reach(Reach { boot: 0, ..state.reach })
    }
}

#[cfg(test)]
mod tests {
    use crate::{Backing, Disk, DiskConfig, Durability, Entry, Keyspace, Mark, Pressure, Region, SlotName};

    #[test]
    fn after_a_failed_sync_only_a_checkpoint_makes_writes_durable() {
        let folder = tempfile::tempdir().unwrap();
        let config = DiskConfig { folder: folder.path().into(), durability: Durability::Fsync, ..Default::default() };
        let open = || {
            let disk = Disk::open(config.clone()).unwrap();
            let region = Region::new("test", 0, Backing::Persistent(disk.clone()));
            (disk, region.open(SlotName { table: 0, partition: 0 }))
        };
        let (disk, mut store) = open();
        let mut put = |key: u8| {
            store.put(Keyspace(0), Entry::new(&[key], b"", None));
            store.seal(Mark { born: 0, position: None });
            disk.write_log();
            store.logged()
        };
        let first = put(1);
        let log = disk.engine.log.get().unwrap();
        log.sync_with(&disk.engine.journal, |_| Err(std::io::Error::other("the pages are gone")));
        let second = put(2);
        disk.sync_log();
        assert!(disk.durable() < first && disk.pressure() == Pressure::Stuck);

        disk.maintain();
        assert_eq!((disk.durable(), disk.stats().log_bytes), (second, 0));
        let third = put(3);
        disk.sync_log();
        assert_eq!((disk.durable(), disk.pressure()), (third, Pressure::None));
        disk.cut_power(0.0);
        assert_eq!(open().1.usage().entries, 3);
    }
}
