//! Snapshots of a cluster in a folder or in S3: their format, and making and restoring them.
//!
//! Follow one snapshot. [`create()`] claims its [`Name`] in a [`Repository`], and asks one node's admin port to capture
//! the cluster. It pulls the capture's pages through that node, packs them into files of a few megabytes, and writes
//! the [`Manifest`] last: a snapshot without one is unfinished, and is never restored. [`verify()`] reads every file
//! against the manifest's checksums. [`restore()`] does the same before it changes anything, and then writes the entries
//! through the grid as a client would, so the cluster may have any size.
//!
//! The nodes never see the repository or its credentials, and this crate never looks inside a key, a value or a cache's
//! configuration. Its memory is bounded by a few files, whatever the size of the snapshot.

mod create;
mod error;
mod format;
#[doc(hidden)]
pub mod fuzz;
mod location;
mod name;
mod repository;
mod restore;
mod retry;
mod s3;
#[cfg(test)]
mod tests;
mod verify;

pub use create::{Created, create};
pub use error::{Damage, Error};
pub use format::{CacheFiles, DataFile, FORMAT, File, Manifest};
pub use location::Location;
pub use name::Name;
pub use repository::{Listed, Repository, Standing, describe};
pub use restore::{RestoreOptions, Restored, restore};
pub use s3::S3Access;
pub use verify::verify;

/// How far a stage has come, in entries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Progress {
    pub stage: Stage,
    pub done: u64,
    pub total: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    Saving,
    Verifying,
    Restoring,
}

/// Is told of every step.
pub type Observer<'a> = &'a (dyn Fn(Progress) + Sync);

/// Counts a stage's entries for tasks that run side by side.
struct Meter<'a> {
    observer: Observer<'a>,
    stage: Stage,
    done: std::sync::atomic::AtomicU64,
    total: u64,
}

impl<'a> Meter<'a> {
    fn start(observer: Observer<'a>, stage: Stage, total: u64) -> Self {
        observer(Progress { stage, done: 0, total });
        Self { observer, stage, done: 0.into(), total }
    }

    fn advance(&self, entries: u64) {
        let done = self.done.fetch_add(entries, std::sync::atomic::Ordering::Relaxed).saturating_add(entries);
        (self.observer)(Progress { stage: self.stage, done, total: self.total });
    }
}

/// Runs work that takes a processor for long, such as hashing, beside the tasks that wait for the network.
async fn compute<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    tokio::task::spawn_blocking(work).await.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()))
}
