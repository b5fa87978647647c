//! The errors that leave this crate.

use std::path::PathBuf;

use firesteel_metadata::Rejection;
use uuid::Uuid;

/// Why a node cannot start, cannot go on, or cannot re-form the group.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the {what} must be 1 to {max_bytes} bytes long")]
    InvalidName { what: &'static str, max_bytes: usize },
    #[error("cannot use the peer port: {0}")]
    Listener(String),
    #[error("the data folder {} is in use by another process", .0.display())]
    FolderLocked(PathBuf),
    #[error("the data folder {} has format {found}, and this build reads format {supported}", .path.display())]
    FolderFormat { path: PathBuf, found: u32, supported: u32 },
    #[error("the data folder {} belongs to the node {kept:?}, not to {given:?}", .path.display())]
    FolderOfAnotherNode { path: PathBuf, kept: String, given: String },
    #[error("cannot use the data folder {}: {cause}", .path.display())]
    Folder { path: PathBuf, cause: String },
    #[error("the data folder holds the data of the cluster {data}, but the group.redb of the cluster {metadata}")]
    MixedFolder { data: Uuid, metadata: Uuid },
    #[error("the metadata group stopped on this node: {0}")]
    Group(String),
    #[error("a newer process has joined the cluster as {0:?} and replaced this one")]
    Replaced(String),
    #[error("two nodes re-formed the metadata group as generation {0} at once, and this node followed the loser")]
    RivalGeneration(u64),
    #[error(
        "the metadata group was re-formed as generation {0} without this node, or without changes that it had applied; \
         start it again to join"
    )]
    LeftBehind(u64),
    #[error("cannot re-form the metadata group: {0}")]
    ReformRefused(String),
}

impl Error {
    pub(crate) fn group(cause: impl ToString) -> Self {
        Self::Group(cause.to_string())
    }
}

/// Why a metadata change was not acknowledged.
#[derive(Clone, Debug, thiserror::Error)]
pub enum ProposeError {
    /// The change had no effect.
    #[error(transparent)]
    Rejected(#[from] Rejection),
    /// The change may or may not take effect.
    #[error("the metadata group is unavailable: {0}")]
    Unavailable(String),
}
