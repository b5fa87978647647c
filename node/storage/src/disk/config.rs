//! What a [`Disk`](super::Disk) is told, and what it tells.

use std::io;
use std::path::PathBuf;

/// What a write has survived once [`Disk::durable`](super::Disk::durable) has passed it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Durability {
    /// Nothing: there is no log, and the folder is wiped when it is opened.
    Swap,
    /// The death of the process. The log is also synced about once a second.
    #[default]
    LogOnly,
    /// A power cut.
    Fsync,
}

#[derive(Clone, Debug)]
pub struct DiskConfig {
    pub folder: PathBuf,
    /// By default, `wal` in [`Self::folder`].
    pub log_folder: Option<PathBuf>,
    pub durability: Durability,
    /// All that the engine takes beside regions: write buffers, block cache, filters and indexes. At least
    /// [`Self::MIN_MEMORY_BYTES`].
    pub memory_bytes: u64,
    /// What names this boot of the machine, and so tells a power cut from a kill. Without one, every end but
    /// [`Disk::close`](super::Disk::close) counts as a power cut.
    pub boot_id: Option<String>,
    /// Whether to hold some space in a file that is given up when the disk is full, so that removes can go on.
    pub ballast: bool,
}

impl DiskConfig {
    pub const MIN_MEMORY_BYTES: u64 = 8 << 20;
}

impl Default for DiskConfig {
    fn default() -> Self {
        Self {
            folder: PathBuf::new(),
            log_folder: None,
            durability: Durability::default(),
            memory_bytes: Self::MIN_MEMORY_BYTES,
            boot_id: None,
            ballast: true,
        }
    }
}

/// How far the copies that an earlier run left can be trusted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// They hold every write that the run reported as durable.
    Whole,
    /// The run did not sync every write, was not closed, and the machine has rebooted since.
    MayLackTail,
}

/// What writers are to do, in rising order of trouble.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Pressure {
    #[default]
    None,
    /// Writes come faster than they can be put away, and are to be delayed.
    Busy,
    /// Free space is under the reserve. Values are to be refused; removes go on.
    Full,
    /// The log cannot be written, or there is no room for it. All writes are to be refused.
    Stuck,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct DiskStats {
    /// The size of the table files.
    pub data_bytes: u64,
    /// The size of the log's segments.
    pub log_bytes: u64,
    /// What is free for the data folder or for the log's, whichever is less.
    pub free_bytes: u64,
    /// What the write buffers, the log's buffer and the block cache take now.
    pub memory_bytes: u64,
    /// This and the following count from when the disk was opened.
    pub log_syncs: u64,
    pub flushes: u64,
    pub compactions: u64,
    /// Files found damaged or missing.
    pub damage_found: u64,
    /// Writes and syncs that the system refused.
    pub write_errors: u64,
}

#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum DiskError {
    #[error("{}: {cause}", path.display())]
    Io { path: PathBuf, kind: io::ErrorKind, cause: String },
    #[error("{} is in use by another process", .0.display())]
    Locked(PathBuf),
    #[error("{} has format {found}, and this release reads only up to format {known}", folder.display())]
    LaterFormat { folder: PathBuf, found: u32, known: u32 },
    #[error(
        "the log in {} belongs to another data folder than {}; delete it only if that one is gone for good",
        log_folder.display(),
        folder.display()
    )]
    ForeignLog { folder: PathBuf, log_folder: PathBuf },
    #[error("{} holds the data of cluster {held:032x}, not of cluster {offered:032x}", folder.display())]
    ForeignCluster { folder: PathBuf, held: u128, offered: u128 },
    #[error("{} holds persistent data, so it cannot be used for swapping", .0.display())]
    NotSwap(PathBuf),
    #[error("{} has been closed", .0.display())]
    Closed(PathBuf),
    #[error("the disk tier needs at least {least} bytes of memory, and was given {given}")]
    TooLittleMemory { given: u64, least: u64 },
}
