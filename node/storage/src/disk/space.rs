//! How memory and disk space are shared out, and the watch on free space.

use std::fs::{self, File};
use std::io::{self, ErrorKind::QuotaExceeded, ErrorKind::StorageFull};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use rustix::fs::{FallocateFlags, fallocate, statvfs};
use rustix::io::Errno;

use super::files::At;
use super::gauges::{Condition, Gauges};
use crate::{DiskConfig, DiskError};

const MIB: u64 = 1 << 20;
/// More would lengthen a restart and the ballast, and save little writing.
const MAX_BUFFER_BYTES: u64 = 32 * MIB;

/// The sizes that follow from the memory given and from the size of the disk.
#[derive(Clone, Copy)]
pub struct Budget {
    /// The write buffers are flushed at this size, and two and a half times as much is their hard limit. It also bounds
    /// the log, and so the time that a restart takes.
    pub buffer_bytes: u64,
    pub cache_bytes: u64,
    largest_shard_bytes: u64,
}

fn buffer_bytes(memory_bytes: u64, capacity: u64) -> u64 {
    (memory_bytes / 5).min(capacity / 64).clamp(MIB / 16, MAX_BUFFER_BYTES)
}

impl Budget {
    /// Half of the memory is for write buffers, three eighths for the block cache, and the rest for the log's queue,
    /// the top indexes and the files being written.
    pub fn new(memory_bytes: u64, volumes: &Volumes) -> Self {
        let smallest = volumes.list.iter().map(|volume| volume.capacity).min().unwrap_or(u64::MAX);
        let buffer_bytes = buffer_bytes(memory_bytes, smallest);
        // A file's index and filter are in memory while it is written, and take up to a fortieth of its size.
        let largest_shard_bytes =
            (volumes.list[0].capacity / 64).min(memory_bytes.saturating_mul(4)).clamp(MIB / 16, 256 * MIB);
        Self { buffer_bytes, cache_bytes: memory_bytes / 8 * 3, largest_shard_bytes }
    }

    /// The size that shards are cut to. Fewer shards make fewer small files; smaller ones need less room to compact.
    pub fn shard_bytes(&self, data_bytes: u64) -> u64 {
        (data_bytes / 16).max(self.buffer_bytes * 2).min(self.largest_shard_bytes)
    }
}

/// The file systems of the data folder and, if it is another, of the log's.
pub struct Volumes {
    list: Vec<Volume>,
}

/// What ballast is given up for. Each leaves some for those below it, since a process that is filling the disk takes
/// whatever is set free and not used at once.
#[derive(Clone, Copy)]
pub enum Need {
    /// The node's other files, and compaction.
    Others,
    Checkpoint,
    /// What has been sealed must become durable, or its partition waits.
    Log,
}

impl Need {
    /// The sixteenths of the ballast that it may not touch.
    fn leaves(self) -> u64 {
        match self {
            Self::Others => 8,
            Self::Checkpoint => 4,
            Self::Log => 0,
        }
    }
}

struct Volume {
    folder: PathBuf,
    capacity: u64,
    free: AtomicU64,
    /// A sixteenth of the whole ballast.
    step_bytes: u64,
    /// With the sixteenths that it holds. `None` if there is to be none, or the file system cannot set space aside.
    ballast: Mutex<Option<(File, u64)>>,
}

impl Volume {
    fn new(folder: &Path, config: &DiskConfig) -> Result<Self, DiskError> {
        let found = statvfs(folder).map_err(io::Error::from).at(folder)?;
        // A file system that reports no size has no limit.
        let capacity = if found.f_blocks == 0 { u64::MAX } else { found.f_blocks.saturating_mul(found.f_frsize) };
        // The part that a checkpoint may use holds the write buffers at their hard limit.
        let step_bytes = buffer_bytes(config.memory_bytes, capacity) / 4;
        let open = || {
            let file = File::options().create(true).truncate(false).write(true).open(folder.join("ballast")).ok()?;
            let steps = file.metadata().ok()?.len() / step_bytes;
            Some((file, steps))
        };
        let ballast = Mutex::new(config.ballast.then(open).flatten());
        Ok(Self { folder: folder.into(), capacity, free: AtomicU64::new(capacity), step_bytes, ballast })
    }

    fn measure(&self) -> u64 {
        if let Some(found) = statvfs(&self.folder).ok().filter(|found| found.f_blocks > 0) {
            self.free.store(found.f_bavail.saturating_mul(found.f_frsize), Relaxed);
        }
        self.free.load(Relaxed)
    }

    /// Holds the write buffers twice over, in the log and in tables, and the compaction of a shard.
    fn reserve(&self) -> u64 {
        (self.capacity / 8).min(640 * MIB)
    }

    /// Gives up to `most` sixteenths of the ballast back, and returns whether there were any.
    fn release(&self, need: Need, most: u64) -> bool {
        let mut ballast = self.ballast.lock();
        let Some((file, steps)) = ballast.as_mut().filter(|(_, steps)| *steps > need.leaves()) else { return false };
        *steps = steps.saturating_sub(most).max(need.leaves());
        file.set_len(*steps * self.step_bytes).is_ok()
    }

    fn refill(&self) {
        let mut ballast = self.ballast.lock();
        let Some((file, steps)) = ballast.as_mut().filter(|(_, steps)| *steps < 16) else { return };
        match fallocate(&*file, FallocateFlags::empty(), 0, 16 * self.step_bytes) {
            Ok(()) => *steps = 16,
            Err(Errno::OPNOTSUPP) => *ballast = None,
            Err(_) => {}
        }
    }

    /// All that is left is needed for the writes that are under way.
    fn is_exhausted(&self, free: u64) -> bool {
        self.ballast.lock().as_ref().is_some_and(|(_, steps)| free / self.step_bytes + steps < 3)
    }
}

impl Volumes {
    pub fn new(config: &DiskConfig, log_folder: Option<&Path>) -> Result<Self, DiskError> {
        let device = |folder: &Path| fs::metadata(folder).map(|found| found.dev()).at(folder);
        let mut list = vec![Volume::new(&config.folder, config)?];
        if let Some(folder) = log_folder
            && device(folder)? != device(&config.folder)?
        {
            list.push(Volume::new(folder, config)?);
        }
        Ok(Self { list })
    }

    /// What was free on the fuller one at the last check.
    pub fn free_bytes(&self) -> u64 {
        self.list.iter().map(|volume| volume.free.load(Relaxed)).min().unwrap_or(0)
    }

    pub fn free_for_tables(&self) -> u64 {
        self.list[0].measure()
    }

    /// Does some work, again and again while it fails for want of space and there is ballast to give up.
    pub fn with_room<T>(&self, need: Need, mut work: impl FnMut() -> Result<T, DiskError>) -> Result<T, DiskError> {
        loop {
            let result = work();
            let Err(DiskError::Io { kind: StorageFull | QuotaExceeded, path, .. }) = &result else { return result };
            let holding = self.list.iter().filter(|volume| path.starts_with(&volume.folder));
            let volume = holding.max_by_key(|volume| volume.folder.as_os_str().len()).unwrap_or(&self.list[0]);
            if !volume.release(need, 1) {
                return result;
            }
        }
    }

    pub fn check(&self, gauges: &Gauges) {
        // A quota makes writes fail where there seems to be room.
        let is_failing = gauges.is(Condition::LogFails) || gauges.is(Condition::FlushFails);
        let (mut low, mut is_exhausted) = (None, false);
        for volume in &self.list {
            let mut free = volume.measure();
            if free < volume.step_bytes && volume.release(Need::Others, 2) {
                tracing::warn!("the disk of {} is full, so some ballast is given up", volume.folder.display());
                free = volume.measure();
            } else if !is_failing && free > volume.reserve() + 32 * volume.step_bytes {
                volume.refill();
            }
            is_exhausted |= volume.is_exhausted(free);
            low = low.or((free < volume.reserve()).then_some((volume, free)));
        }
        gauges.set(Condition::NoSpace, is_exhausted);
        match (gauges.set(Condition::LowSpace, low.is_some()), low) {
            (true, Some((volume, free))) => {
                let (folder, reserve) = (volume.folder.display(), volume.reserve());
                tracing::warn!("values are refused: {folder} has {free} bytes free, under its reserve of {reserve}");
                gauges.compaction_wanted.raise();
            }
            (true, None) => tracing::info!("{} has room for values again", self.list[0].folder.display()),
            (false, _) => {}
        }
    }
}
