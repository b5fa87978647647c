//! The data folder: who may open it, and whose it is.
//!
//! | File | Holds |
//! |---|---|
//! | `lock` | nothing; the running process holds a lock on it |
//! | `node.json` | the folder's format and the consistent id, readable without the lock |
//! | `group.redb` | the folder id, and the group's vote, log and snapshot |
//! | `group.reserve` | noise, which makes way for `group.redb` on a full disk |
//! | `group.redb.damaged` | the last `group.redb` that failed its checksums, kept only to be looked at |

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::path::Path;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::store::Store;
use crate::error::Error;

const FORMAT: u32 = 1;
/// Kubernetes may start a pod while the process of the one that it replaces is still ending.
pub const LOCK_PATIENCE: Duration = Duration::from_secs(10);
const LOCK_RETRY: Duration = Duration::from_millis(25);
const LABEL_FILE: &str = "node.json";
const GROUP_FILE: &str = "group.redb";
const DAMAGED_FILE: &str = "group.redb.damaged";
const RESERVE_FILE: &str = "group.reserve";

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Label {
    format: u32,
    /// It has a default only so that a later format is reported as such, whatever it keeps here.
    #[serde(default)]
    consistent_id: String,
}

/// The consistent id kept in a data folder, if a node has used it. [`Cluster::new`](crate::Cluster::new) keeps it
/// there.
pub fn kept_consistent_id(data_dir: &Path) -> Result<Option<String>, Error> {
    let bytes = match fs::read(data_dir.join(LABEL_FILE)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        bytes => bytes.map_err(|error| unusable(data_dir, error))?,
    };
    let label: Label = serde_json::from_slice(&bytes)
        .map_err(|error| unusable(data_dir, format_args!("{LABEL_FILE} is damaged: {error}")))?;
    if label.format != FORMAT {
        return Err(Error::FolderFormat { path: data_dir.into(), found: label.format, supported: FORMAT });
    }
    Ok(Some(label.consistent_id))
}

/// Creates and locks a data folder as [`Cluster::new`](crate::Cluster::new) will, for whoever must open something else
/// in it first. Drop the lock before that call.
pub fn lock_data_folder(path: &Path) -> Result<File, Error> {
    lock(path, LOCK_PATIENCE)
}

/// Opens the folder, creating it if need be, and blocks for up to `patience` while another process has it.
pub fn open(path: &Path, consistent_id: &str, patience: Duration) -> Result<Store, Error> {
    let lock = lock(path, patience)?;
    match kept_consistent_id(path)? {
        Some(kept) if kept == consistent_id => {}
        Some(kept) => return Err(Error::FolderOfAnotherNode { path: path.into(), kept, given: consistent_id.into() }),
        None => write_label(path, consistent_id).map_err(|error| unusable(path, error))?,
    }
    let store = open_store(path, &lock).map_err(|error| unusable(path, format_args!("{GROUP_FILE}: {error}")))?;
    File::open(path).and_then(|folder| folder.sync_all()).map_err(|error| unusable(path, error))?;
    Ok(store)
}

/// A damaged store is set aside. The blank one has a new folder id, so what the old one promised cannot be broken.
fn open_store(path: &Path, lock: &File) -> io::Result<Store> {
    let file = path.join(GROUP_FILE);
    let open = || Store::on_disk(&file, &path.join(RESERVE_FILE), lock.try_clone()?);
    match open() {
        Err(error) if error.kind() == io::ErrorKind::InvalidData => {
            fs::rename(&file, path.join(DAMAGED_FILE))?;
            tracing::error!(
                file = %file.display(),
                %error,
                "the metadata is damaged, and was set aside as {DAMAGED_FILE}; this node will get it anew from a \
                 running member"
            );
            open()
        }
        opened => opened,
    }
}

fn lock(path: &Path, patience: Duration) -> Result<File, Error> {
    fs::create_dir_all(path).map_err(|error| unusable(path, error))?;
    let file = File::create(path.join("lock")).map_err(|error| unusable(path, error))?;
    let mut waited = Duration::ZERO;
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(file),
            Err(TryLockError::Error(error)) => return Err(unusable(path, error)),
            Err(TryLockError::WouldBlock) if waited >= patience => return Err(Error::FolderLocked(path.into())),
            Err(TryLockError::WouldBlock) if waited.is_zero() => {
                tracing::warn!(folder = %path.display(), "another process has the data folder; waiting up to {patience:?}");
            }
            Err(TryLockError::WouldBlock) => {}
        }
        std::thread::sleep(LOCK_RETRY);
        waited += LOCK_RETRY;
    }
}

fn write_label(path: &Path, consistent_id: &str) -> io::Result<()> {
    let draft = path.join("node.json.new");
    let mut file = File::create(&draft)?;
    file.write_all(&serde_json::to_vec(&Label { format: FORMAT, consistent_id: consistent_id.into() })?)?;
    file.sync_all()?;
    fs::rename(draft, path.join(LABEL_FILE))
}

fn unusable(path: &Path, cause: impl ToString) -> Error {
    Error::Folder { path: path.into(), cause: cause.to_string() }
}
