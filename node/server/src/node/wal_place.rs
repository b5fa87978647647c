//! Telling a log that was lost from one that is only being looked for in the wrong place.
//!
//! A disk that finds no log concludes, for good, that its copies lack acknowledged writes. A `--wal-dir` that was
//! forgotten or mistyped, or whose device is not mounted yet, must not cost that, so the data folder notes where the
//! log was. The note is the path's bytes and nothing else; without it a missing log is simply taken for lost.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use anyhow::bail;

const FILE: &str = "wal-place";

fn recorded(data_dir: &Path) -> Option<PathBuf> {
    let bytes = fs::read(data_dir.join(FILE)).ok().filter(|bytes| !bytes.is_empty())?;
    Some(OsString::from_vec(bytes).into())
}

/// For a `place` that holds no log. It is absolute, or relative to the data folder, which may itself have moved.
pub fn check_really_lost(data_dir: &Path, place: &Path) -> anyhow::Result<()> {
    let Some(former) = recorded(data_dir) else { return Ok(()) };
    let advice = if former != place {
        format!("none in {}; set --wal-dir as it was, or move the log's files", data_dir.join(place).display())
    } else if place.is_absolute() {
        "none there now; is its device mounted?".into()
    } else {
        // It was in the data folder, and the rest of that is here.
        return Ok(());
    };
    bail!(
        "the data folder {} kept its log in {}, and there is {advice} (If the log is gone for good, delete {}; the \
         node's copies may then count as stale.)",
        data_dir.display(),
        data_dir.join(former).display(),
        data_dir.join(FILE).display(),
    )
}

/// A failure is no reason not to start: the disk may be full, and a node has to run for entries to be removed.
pub fn record(data_dir: &Path, place: &Path) {
    let write = |mut file: File| file.write_all(place.as_os_str().as_bytes()).and_then(|()| file.sync_all());
    if recorded(data_dir).as_deref() != Some(place)
        && let Err(error) = File::create(data_dir.join(FILE)).and_then(write)
    {
        tracing::warn!(%error, "cannot note where the log is");
    }
}
