//! `COPY`: loading a CSV file that the client sends.

mod charset;
mod csv;
mod layout;

use std::sync::Arc;

pub(crate) use csv::{Csv, Format};
use firesteel_sql_api::{Answer, Error, ErrorKind, Load, Outcome};
use firesteel_sql_dialect::CopyFrom;
use futures::FutureExt;
use layout::Layout;

use crate::call::Call;
use crate::jobs::Job;
use crate::write::{Destination, Duplicates, store};

const PACKET_BYTES: usize = 1 << 20;
const MAX_PACKET_BYTES: usize = 16 << 20;
/// How much of a packet is turned into entries at once.
const SLICE_BYTES: usize = 32 << 10;

pub(crate) async fn begin(call: &Arc<Call>, copy: &CopyFrom) -> Result<Answer, Error> {
    let (node, schema) = (&call.node, &call.bound.schema);
    let destination = node.confirmed(|it| Destination::of(node, it, schema, &copy.table, &copy.columns)).await?;
    let format = Format {
        charset: copy.charset.as_deref(),
        delimiter: copy.delimiter.as_deref(),
        quote: copy.quote_chars.as_deref(),
        keeps_spaces: copy.trim == Some(false),
        width: destination.columns.len(),
    };
    let csv = Csv::new(&format).map_err(|reason| ErrorKind::Parsing.says(reason))?;
    Ok(Answer::Load(Box::new(Loading {
        call: call.clone(),
        file: copy.file.clone(),
        packet_bytes: copy.packet_size.map_or(PACKET_BYTES, |size| (size as usize).clamp(1, MAX_PACKET_BYTES)),
        loader: Ok(Loader { layout: Layout::new(&destination, copy), destination, csv }),
    })))
}

struct Loading {
    call: Arc<Call>,
    file: String,
    packet_bytes: usize,
    /// Or why the load is over.
    loader: Result<Loader, Error>,
}

impl Loading {
    async fn load(&mut self, piece: Vec<u8>, is_last: bool) -> Result<u64, Error> {
        let over = self.loader.as_ref().err().cloned().unwrap_or_else(|| ErrorKind::Cancelled.says("The COPY is over"));
        let mut loader = std::mem::replace(&mut self.loader, Err(over))?;
        let work = self.call.aside(move |call| async move {
            for slice in piece.chunks(SLICE_BYTES) {
                loader.load(&call, slice, false).await?;
            }
            if is_last {
                loader.load(&call, &[], true).await?;
            }
            Ok(loader)
        });
        match Job::enlist(&self.call).watch(work).await {
            Ok(_) if is_last => {}
            Ok(loader) => self.loader = Ok(loader),
            Err(error) => {
                self.call.node.metrics.errors.inc_by(u64::from(error.kind != ErrorKind::Cancelled));
                let error = self.call.progress.stop(error);
                self.loader = Err(error.clone());
                return Err(error);
            }
        }
        Ok(self.call.progress.written())
    }
}

impl Load for Loading {
    fn file(&self) -> &str {
        &self.file
    }

    fn packet_bytes(&self) -> usize {
        self.packet_bytes
    }

    fn take<'a>(&'a mut self, piece: &'a [u8]) -> Outcome<'a, u64> {
        self.load(piece.to_vec(), false).boxed()
    }

    fn finish(&mut self) -> Outcome<'_, u64> {
        self.load(Vec::new(), true).boxed()
    }
}

struct Loader {
    destination: Destination,
    csv: Csv,
    layout: Layout,
}

impl Loader {
    /// All that comes before a fault is written, however the file was cut.
    async fn load(&mut self, call: &Call, bytes: &[u8], is_last: bool) -> Result<(), Error> {
        let at = |line, error: Error| error.kind.says(format!("COPY stopped at line {line}: {error}"));
        let (mut records, mut writes) = (Vec::new(), Vec::new());
        let read = self.csv.read(bytes, is_last, &mut records);
        let mut outcome = read.map_err(|(line, reason)| at(line, ErrorKind::Conversion.says(reason)));
        let mut adder = self.destination.adder(&call.node, Duplicates::Skip);
        for record in &records {
            let write = match self.layout.cells(record) {
                Ok(None) => continue,
                Ok(Some(cells)) => adder.write(&cells).await.map_err(|error| self.layout.with_hint(error)),
                Err(error) => Err(error),
            };
            match write {
                Ok(write) => writes.push(write),
                Err(error) => {
                    outcome = Err(at(record.line, error));
                    break;
                }
            }
        }
        store(call, &self.destination.cache, &writes).await?;
        outcome
    }
}
