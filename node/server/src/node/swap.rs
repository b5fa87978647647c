//! A place of our own in a swap folder.
//!
//! The folder may be `/var/tmp`, shared with other nodes and with files that are none of our business. So each disk
//! engine works in a subfolder `firesteel-swap-N`, which it holds by a lock on the marker file inside. Nothing is
//! ever deleted but the `entries` folder beside such a marker, and only under its lock. What a killed process left is
//! deleted by the next one to use the swap folder.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use tracing::warn;

const PREFIX: &str = "firesteel-swap-";
const MARKER: &str = "firesteel-swap.lock";
const ENTRIES: &str = "entries";
/// Room for a local cluster of the most nodes, and as many names again that others have taken.
const MAX_PLACES: usize = 2 * firesteel_metadata::MAX_MEMBERS;

/// Ours until it is dropped.
pub struct Place {
    folder: PathBuf,
    _lock: File,
}

impl Place {
    pub fn claim(swap_dir: &Path) -> io::Result<Self> {
        fs::create_dir_all(swap_dir)?;
        let mut claimed = None;
        for number in 0..MAX_PLACES {
            let folder = swap_dir.join(format!("{PREFIX}{number}"));
            if claimed.is_none() {
                // Entries are nobody else's to read.
                match DirBuilder::new().mode(0o700).create(&folder) {
                    Err(error) if error.kind() != io::ErrorKind::AlreadyExists => return Err(error),
                    _ => {}
                }
            }
            if let Some(place) = Self::take(folder)? {
                place.clear();
                claimed.get_or_insert(place);
            }
        }
        claimed.ok_or_else(|| io::Error::other(format!("all {MAX_PLACES} subfolders {PREFIX}N are taken")))
    }

    /// `None` if the folder is absent, in use, or not one of ours.
    fn take(folder: PathBuf) -> io::Result<Option<Self>> {
        let is_ours = |found: fs::Metadata| found.is_dir() && found.uid() == nix::unistd::geteuid().as_raw();
        if !fs::symlink_metadata(&folder).is_ok_and(is_ours) {
            return Ok(None);
        }
        let marker = folder.join(MARKER);
        if fs::read_dir(&folder)?.next().is_some() && !marker.is_file() {
            return Ok(None);
        }
        let lock = File::options().create(true).append(true).open(marker)?;
        match lock.try_lock() {
            Ok(()) => Ok(Some(Self { folder, _lock: lock })),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error),
        }
    }

    /// Where the engine keeps its files.
    pub fn entries(&self) -> PathBuf {
        self.folder.join(ENTRIES)
    }

    /// The marker stays: deleting it would let two processes lock two files of one name.
    pub fn clear(&self) {
        match fs::remove_dir_all(self.entries()) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                warn!(folder = %self.entries().display(), %error, "cannot delete old swap files")
            }
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fill(folder: &Path) -> PathBuf {
        fs::create_dir_all(folder).unwrap();
        fs::write(folder.join("file"), "x").unwrap();
        folder.join("file")
    }

    #[test]
    fn each_claim_gets_a_place_of_its_own_and_clears_only_those_that_were_left() {
        let swap_dir = tempfile::tempdir().unwrap();
        let [first, second, third] = [(); 3].map(|()| Place::claim(swap_dir.path()).unwrap());
        let files = [&first, &second, &third].map(|place| fill(&place.entries()));
        let reused = first.entries();
        // Not by dropping alone: a child that another test is forking would hold the locks for a moment longer.
        [first, third].iter().for_each(|place| place._lock.unlock().unwrap());

        assert_eq!(Place::claim(swap_dir.path()).unwrap().entries(), reused);
        assert_eq!(files.map(|file| file.exists()), [false, true, false]);
    }

    #[test]
    fn what_is_not_ours_is_left_alone_whatever_its_name() {
        let (swap_dir, elsewhere) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        let place = |number| swap_dir.path().join(format!("{PREFIX}{number}"));
        fs::write(elsewhere.path().join(MARKER), "").unwrap();
        std::os::unix::fs::symlink(elsewhere.path(), place(1)).unwrap();
        fs::write(place(2), "x").unwrap();
        let others = [swap_dir.path(), &place(0), elsewhere.path()].map(|folder| fill(&folder.join(ENTRIES)));

        assert_eq!(Place::claim(swap_dir.path()).unwrap().entries(), place(3).join(ENTRIES));
        assert!(others.iter().all(|file| file.exists()) && place(2).is_file());
    }
}
