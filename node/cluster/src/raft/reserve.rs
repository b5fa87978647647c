//! Keeps the group's file writable on a full disk.
//!
//! After one failed write redb refuses all others, and Raft stops. So a write that finds the disk full never fails. It
//! takes its space from a reserve, a file that is there only to be shortened, and waits once that is used up. A node
//! that waits is a slow voter to the others, and goes on when space returns.

use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use redb::backends::FileBackend;
use redb::{BackendError, StorageBackend};

/// Room for a few thousand ordinary changes, or several snapshots. A simulation makes too many folders to afford it.
const RESERVE_BYTES: u64 = if cfg!(feature = "simulation") { 0 } else { 2 << 20 };
/// Given up at a time. Whoever fills the disk may take what we do not use at once.
const STEP_BYTES: u64 = 128 << 10;
const RETRY: Duration = Duration::from_millis(100);

#[derive(Debug)]
pub struct Reserve {
    file: File,
    /// Off while the node starts or stops, when an error is of more use than a wait.
    patient: AtomicBool,
}

impl Reserve {
    pub fn open(path: &Path) -> io::Result<Self> {
        Ok(Self { file: File::options().create(true).append(true).open(path)?, patient: AtomicBool::new(false) })
    }

    pub fn set_patient(&self, patient: bool) {
        self.patient.store(patient, Ordering::Relaxed);
    }

    fn bytes(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.len())
    }

    #[cfg_attr(feature = "simulation", expect(clippy::absurd_extreme_comparisons))]
    fn refill(&self) -> io::Result<()> {
        if self.bytes()? < RESERVE_BYTES {
            // Zeros would take no space on a file system that compresses.
            let noise: Vec<u8> = (0..STEP_BYTES / 8).flat_map(|_| rand::random::<u64>().to_le_bytes()).collect();
            while self.bytes()? < RESERVE_BYTES {
                (&self.file).write_all(&noise)?;
            }
        }
        Ok(())
    }

    /// Repeats `write` until it has had room.
    fn with_room(&self, mut write: impl FnMut() -> Result<(), BackendError>) -> Result<(), BackendError> {
        let mut warned = false;
        loop {
            match write() {
                Err(BackendError::Io(error))
                    if matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded) =>
                {
                    let left = self.bytes().map_err(BackendError::Io)?;
                    if left > 0 && self.file.set_len(left.saturating_sub(STEP_BYTES)).is_ok() {
                        continue;
                    }
                    if !self.patient.load(Ordering::Relaxed) {
                        return Err(BackendError::Io(error));
                    }
                    if !std::mem::replace(&mut warned, true) {
                        tracing::error!("the data folder's disk is full; the metadata waits here until there is space");
                    }
                    std::thread::sleep(RETRY);
                }
                outcome => return outcome,
            }
        }
    }
}

/// A file that draws on a reserve. It takes no lock, since the folder has one.
#[derive(Debug)]
pub struct ReservedFile {
    pub file: FileBackend,
    pub reserve: Arc<Reserve>,
}

impl StorageBackend for ReservedFile {
    fn len(&self) -> Result<u64, BackendError> {
        self.file.len()
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        self.file.read(offset, out)
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        self.reserve.with_room(|| self.file.set_len(len))
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.reserve.with_room(|| self.file.write(offset, data))
    }

    /// Never repeated: after a failed sync the kernel may have dropped the pages, and would report success.
    fn sync_data(&self) -> Result<(), BackendError> {
        self.file.sync_data()?;
        // On a full disk this takes back whatever the write has left.
        let _ = self.reserve.refill();
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn full_reserve() -> (tempfile::TempDir, Reserve) {
        let dir = tempfile::TempDir::new().unwrap();
        let reserve = Reserve::open(&dir.path().join("reserve")).unwrap();
        reserve.refill().unwrap();
        (dir, reserve)
    }

    fn fits(fits: bool) -> Result<(), BackendError> {
        if fits { Ok(()) } else { Err(BackendError::Io(ErrorKind::StorageFull.into())) }
    }

    #[test]
    fn a_write_takes_only_what_it_needs_from_the_reserve() {
        let (_dir, reserve) = full_reserve();
        reserve.with_room(|| fits(RESERVE_BYTES - reserve.bytes().unwrap() > STEP_BYTES)).unwrap();
        assert_eq!(reserve.bytes().unwrap(), RESERVE_BYTES - 2 * STEP_BYTES);
        reserve.refill().unwrap();
        assert_eq!(reserve.bytes().unwrap(), RESERVE_BYTES);

        assert!(reserve.with_room(|| Err(BackendError::Io(ErrorKind::PermissionDenied.into()))).is_err());
        assert_eq!(reserve.bytes().unwrap(), RESERVE_BYTES);
    }

    #[test]
    fn past_the_reserve_only_a_running_node_waits() {
        let (_dir, reserve) = full_reserve();
        assert!(reserve.with_room(|| fits(false)).is_err());
        assert_eq!(reserve.bytes().unwrap(), 0);

        reserve.set_patient(true);
        let mut attempts = 0..;
        reserve.with_room(|| fits(attempts.next() == Some(2))).unwrap();
    }
}
