//! Telling a log that was lost from one that is only being looked for in the wrong place.
//!
//! A disk that finds no log concludes, for good, that its copies lack acknowledged writes. A `--wal-dir` that was
//! forgotten or mistyped must not cost that, so the data folder notes where the log was. The note is the path's bytes
//! and nothing else; without it a missing log is simply taken for lost.

use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use anyhow::bail;

const FILE: &str = "wal-place";

fn recorded(data_dir: &Path) -> Option<PathBuf> {
    let bytes = fs::read(data_dir.join(FILE)).ok().filter(|bytes| !bytes.is_empty())?;
    Some(OsString::from_vec(bytes).into())
}

/// For a `place` that holds no log. It is absolute, or relative to the data folder, which may itself have moved.
pub fn check_unchanged(data_dir: &Path, place: &Path) -> anyhow::Result<()> {
    match recorded(data_dir) {
        Some(former) if former != place => bail!(
            "the data folder {} kept its log in {}, and there is none in {}; set --wal-dir as it was, or move the \
             log's files. If the log is gone for good, delete {}, and the node's copies will count as stale",
            data_dir.display(),
            data_dir.join(former).display(),
            data_dir.join(place).display(),
            data_dir.join(FILE).display(),
        ),
        _ => Ok(()),
    }
}

/// A failure is no reason not to start: the disk may be full, and a node has to run for entries to be removed.
pub fn record(data_dir: &Path, place: &Path) {
    if recorded(data_dir).as_deref() != Some(place)
        && let Err(error) = fs::write(data_dir.join(FILE), place.as_os_str().as_bytes())
    {
        tracing::warn!(%error, "cannot note where the log is");
    }
}
