//! Files for what a query cannot hold. They have no names, so not even a killed node leaves any behind.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use datafusion::error::Result;
use datafusion::execution::disk_manager::{DiskManager, DiskManagerBuilder, DiskManagerMode};
use datafusion::execution::{SpillFile, SpillWriter, TempFileFactory};
use firesteel_sql_api::{Error, ErrorKind};
use firesteel_sql_functions::external;
use futures::stream::{self, BoxStream, StreamExt};

const READ_BYTES: u64 = 32 << 10;
/// How many files are merged at once. Their read buffers are outside the quotas.
const MERGE_WIDTH: usize = 32;

pub struct Spill {
    folder: PathBuf,
    limit: u64,
    used: AtomicU64,
    written: AtomicU64,
}

impl Spill {
    pub fn new(folder: Option<PathBuf>, limit: u64) -> Self {
        Self { folder: folder.unwrap_or_else(std::env::temp_dir), limit, used: 0.into(), written: 0.into() }
    }

    pub fn written(&self) -> u64 {
        self.written.load(Relaxed)
    }

    pub fn manager(self: &Arc<Self>) -> DiskManagerBuilder {
        let mode = DiskManagerMode::Custom(Arc::new(Factory(self.clone())));
        DiskManager::builder().with_mode(mode).with_max_spill_merge_fan_in(MERGE_WIDTH)
    }

    fn failure(&self, cause: impl std::fmt::Display) -> Error {
        let folder = self.folder.display();
        ErrorKind::Other.says(format!("The query does not fit its memory, and cannot spill to {folder}: {cause}"))
    }
}

struct Factory(Arc<Spill>);

impl TempFileFactory for Factory {
    fn create_temp_file(&self, _: &str) -> Result<Arc<dyn SpillFile>> {
        let file = fs::create_dir_all(&self.0.folder).and_then(|()| tempfile::tempfile_in(&self.0.folder));
        let file = file.map_err(|cause| external(self.0.failure(format_args!("{cause}; see --sql-spill-dir"))))?;
        Ok(Arc::new(Handle(Arc::new(Unnamed { file, length: 0.into(), spill: self.0.clone() }))))
    }
}

struct Unnamed {
    file: File,
    length: AtomicU64,
    spill: Arc<Spill>,
}

impl Drop for Unnamed {
    fn drop(&mut self) {
        self.spill.used.fetch_sub(*self.length.get_mut(), Relaxed);
    }
}

struct Handle(Arc<Unnamed>);

impl SpillFile for Handle {
    fn size(&self) -> Option<u64> {
        Some(self.0.length.load(Relaxed))
    }

    fn read_stream(&self) -> Result<BoxStream<'static, Result<Bytes>>> {
        let (unnamed, mut offset) = (self.0.clone(), 0);
        let pieces = std::iter::from_fn(move || {
            let mut piece = vec![0; (unnamed.length.load(Relaxed) - offset).min(READ_BYTES) as usize];
            let read = unnamed.file.read_exact_at(&mut piece, offset);
            offset += piece.len() as u64;
            let piece = Some(piece).filter(|piece| !piece.is_empty())?;
            Some(read.map(|()| piece.into()).map_err(|cause| external(unnamed.spill.failure(cause))))
        });
        Ok(stream::iter(pieces).boxed())
    }

    fn open_writer(&self) -> Result<Box<dyn SpillWriter>> {
        Ok(Box::new(Self(self.0.clone())))
    }
}

impl Write for Handle {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let (Unnamed { file, length, spill }, more) = (&*self.0, bytes.len() as u64);
        let (offset, used) = (length.fetch_add(more, Relaxed), spill.used.fetch_add(more, Relaxed));
        if used + more > spill.limit {
            let cause = format_args!("spill files may take {} MiB; raise --sql-spill-limit", spill.limit >> 20);
            return Err(io::Error::other(spill.failure(cause)));
        }
        file.write_all_at(bytes, offset).map_err(|cause| io::Error::other(spill.failure(cause)))?;
        spill.written.fetch_add(more, Relaxed);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl SpillWriter for Handle {
    fn finish(&mut self) -> Result<()> {
        Ok(())
    }
}
