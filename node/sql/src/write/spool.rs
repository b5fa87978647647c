//! Where a statement's writes wait until it has read all that it needs: in memory, and past that in a spill file.

use std::collections::VecDeque;
use std::io::Write as _;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::execution::disk_manager::DiskManager;
use datafusion::execution::{SessionState, SpillFile, SpillWriter};
use firesteel_sql_api::{Error, ErrorKind};
use firesteel_sql_executor::Reservation;
use firesteel_sql_functions::error;
use futures::TryStreamExt;
use futures::stream::BoxStream;

use super::store::Write;

/// Writes are kept and given out in parts of this size. One part is allowed whatever the quota.
const PART_BYTES: usize = 256 << 10;
/// More than this is spilled even if the quota has room, since the query may need that.
const HELD_BYTES: usize = 16 << 20;

pub(super) struct Spool {
    disk: Arc<DiskManager>,
    /// That of the query which gives the rows. Those that came with the request have none.
    pub quota: Option<Reservation>,
    /// The parts that are complete are all here, or all in the file.
    held: VecDeque<Vec<Write>>,
    held_bytes: usize,
    spill: Option<Spill>,
    open: Vec<Write>,
    open_bytes: usize,
}

struct Spill {
    file: Arc<dyn SpillFile>,
    writer: Box<dyn SpillWriter>,
    lengths: VecDeque<usize>,
    reader: Option<BoxStream<'static, datafusion::error::Result<Bytes>>>,
    read: Vec<u8>,
}

fn failure(cause: impl ToString) -> Error {
    ErrorKind::Other.says(cause.to_string())
}

impl Spool {
    pub fn new(state: &SessionState) -> Self {
        let (disk, (held, open)) = (state.runtime_env().disk_manager.clone(), Default::default());
        Self { disk, quota: None, held, held_bytes: 0, spill: None, open, open_bytes: 0 }
    }

    pub fn push(&mut self, write: Write) -> Result<(), Error> {
        if self.open_bytes >= PART_BYTES {
            self.close_part()?;
        }
        self.open_bytes += write.bytes();
        self.open.push(write);
        Ok(())
    }

    fn close_part(&mut self) -> Result<(), Error> {
        let bytes = std::mem::take(&mut self.open_bytes);
        self.held.push_back(std::mem::take(&mut self.open));
        self.held_bytes += bytes;
        let spill = match &mut self.spill {
            Some(spill) => spill,
            None if self.held_bytes <= HELD_BYTES && self.quota.iter_mut().all(|it| it.try_grow(bytes).is_ok()) => {
                return Ok(());
            }
            None => {
                let file = self.disk.create_tmp_file("writes").map_err(error)?;
                let (writer, (lengths, read)) = (file.open_writer().map_err(error)?, Default::default());
                self.spill.insert(Spill { file, writer, lengths, reader: None, read })
            }
        };
        for part in self.held.drain(..) {
            let bytes = postcard::to_stdvec(&part).map_err(failure)?;
            spill.writer.write_all(&bytes).map_err(failure)?;
            spill.lengths.push_back(bytes.len());
        }
        self.quota = None;
        Ok(())
    }

    /// The next writes, once all have been pushed.
    pub async fn take(&mut self) -> Result<Option<Vec<Write>>, Error> {
        if let Some(spill) = &mut self.spill
            && let Some(length) = spill.lengths.pop_front()
        {
            return spill.read(length).await.map(Some);
        }
        Ok(self.held.pop_front().or_else(|| Some(std::mem::take(&mut self.open)).filter(|part| !part.is_empty())))
    }
}

impl Spill {
    async fn read(&mut self, length: usize) -> Result<Vec<Write>, Error> {
        let reader = match &mut self.reader {
            Some(reader) => reader,
            None => {
                self.writer.finish().map_err(error)?;
                self.reader.insert(self.file.read_stream().map_err(error)?)
            }
        };
        while self.read.len() < length {
            let piece = reader.try_next().await.map_err(error)?;
            self.read
                .extend_from_slice(&piece.ok_or_else(|| failure("A spill file is shorter than what was written"))?);
        }
        let part = postcard::from_bytes(&self.read[..length]).map_err(failure);
        self.read.drain(..length);
        part
    }
}
