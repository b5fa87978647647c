//! Results, page by page.

use std::future::ready;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use firesteel_binary::Reader;
use firesteel_sql_api::{ColumnInfo, Cursor, Error, ErrorKind, Outcome, Page};
use firesteel_sql_rows::Datum;
use futures::FutureExt;
use prometheus::IntCounter;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;

use crate::call::Call;
use crate::cells::Form;
use crate::jobs::Job;
use crate::planning::{Rows, cells_of};

/// A result that is all there.
pub(crate) struct Listed {
    columns: Arc<[ColumnInfo]>,
    rows: usize,
    cells: Vec<u8>,
    /// How many bytes of the cells have been given out.
    given: usize,
}

impl Listed {
    pub fn of(columns: Arc<[ColumnInfo]>, data: &[Datum], form: &Form) -> Self {
        let mut cells = Vec::with_capacity(data.len() * 16);
        for (cell, column) in data.iter().zip(columns.iter().cycle()) {
            form.write(cell, column.ty, &mut cells);
        }
        Self { rows: data.len() / columns.len(), columns, cells, given: 0 }
    }

    /// All that is left in another cursor. None if that has more than `max_bytes`.
    pub async fn drain(cursor: &mut dyn Cursor, max_bytes: usize) -> Result<Option<Self>, Error> {
        let Page { rows, cells, more } = cursor.next_page(usize::MAX, max_bytes).await?;
        Ok((!more).then(|| Self { columns: cursor.columns().into(), rows, cells, given: 0 }))
    }

    fn page(&mut self, max_rows: usize, max_bytes: usize) -> Result<Page, firesteel_binary::Error> {
        if self.given == 0 && self.rows <= max_rows && self.cells.len() <= max_bytes {
            return Ok(Page {
                rows: std::mem::take(&mut self.rows),
                cells: std::mem::take(&mut self.cells),
                more: false,
            });
        }
        let (rest, mut rows) = (&self.cells[self.given..], 0);
        let mut reader = Reader::new(rest);
        while rows < self.rows.min(max_rows.max(1)) && reader.position() <= max_bytes {
            self.columns.iter().try_for_each(|_| reader.value().map(drop))?;
            rows += 1;
        }
        (self.rows, self.given) = (self.rows - rows, self.given + reader.position());
        Ok(Page { rows, cells: rest[..reader.position()].to_vec(), more: self.rows > 0 })
    }
}

impl Cursor for Listed {
    fn columns(&self) -> &[ColumnInfo] {
        &self.columns
    }

    fn next_page(&mut self, max_rows: usize, max_bytes: usize) -> Outcome<'_, Page> {
        let page = self.page(max_rows, max_bytes);
        ready(page.map_err(|error| ErrorKind::Other.says(format!("A cell of the result is damaged: {error}")))).boxed()
    }

    fn held_bytes(&self) -> usize {
        self.cells.capacity()
    }
}

/// A planned query's result. A task of its own owns the query, so that a timeout ends it while nobody is reading.
pub(crate) struct Streamed {
    columns: Vec<ColumnInfo>,
    orders: mpsc::Sender<(usize, usize)>,
    /// Each with the size of the batch that the task is left holding.
    pages: mpsc::Receiver<(Page, usize)>,
    /// Whether a page was ordered by a caller that did not wait for it.
    is_ordered: bool,
    held_bytes: usize,
    task: JoinHandle<Result<(), Error>>,
    end: Option<Result<(), Error>>,
    errors: IntCounter,
}

impl Streamed {
    pub async fn open(call: &Arc<Call>) -> Result<Self, Error> {
        let ((orders, mut ordered), (deliver, pages)) = (mpsc::channel(1), mpsc::channel(1));
        let (describe, described) = tokio::sync::oneshot::channel();
        let serve = move |call: Arc<Call>| async move {
            let rows = call.rows(call.text_of_query(), call.node.executor.state()).await?;
            let _ = describe.send(rows.columns.clone());
            let mut pager = Pager { rows, batch: None, next: 0, allowed: call.max_rows().unwrap_or(u64::MAX) };
            while let Some((max_rows, max_bytes)) = ordered.recv().await {
                let page = pager.page(max_rows, max_bytes, &call.terms.form).await?;
                if !page.more {
                    // Its memory is free before the client hears that it has ended.
                    drop(pager);
                    let _ = deliver.try_send((page, 0));
                    break;
                }
                let _ = deliver.try_send((page, pager.batch.as_ref().map_or(0, RecordBatch::get_array_memory_size)));
            }
            Ok(())
        };
        let (job, owner) = (Job::enlist(call), call.clone());
        let task = call.node.runtime.spawn(job.watch(async move { owner.aside(serve).await }));
        let (columns, errors) = (Vec::new(), call.node.metrics.errors.clone());
        let mut cursor = Self { columns, orders, pages, is_ordered: false, held_bytes: 0, task, end: None, errors };
        tokio::select! {
            biased;
            Ok(columns) = described => cursor.columns = columns,
            end = &mut cursor.task => return Err(failure(end)),
        }
        Ok(cursor)
    }

    async fn page(&mut self, max_rows: usize, max_bytes: usize) -> Result<Page, Error> {
        if let Some(end) = &self.end {
            return end.clone().map(|()| Page::default());
        }
        if !std::mem::replace(&mut self.is_ordered, true) {
            // If nobody takes it, the task tells why.
            let _ = self.orders.try_send((max_rows.max(1), max_bytes));
        }
        let delivered = tokio::select! {
            biased;
            Some(delivered) = self.pages.recv() => Ok(delivered),
            end = &mut self.task => match (end, self.pages.try_recv()) {
                (Ok(Ok(())), Ok(last)) => Ok(last),
                (end, _) => Err(failure(end)),
            },
        };
        self.is_ordered = false;
        match &delivered {
            Ok((page, held_bytes)) => {
                self.held_bytes = *held_bytes;
                self.end = (!page.more).then_some(Ok(()));
            }
            Err(error) => {
                self.errors.inc_by(u64::from(error.kind != ErrorKind::Cancelled));
                (self.held_bytes, self.end) = (0, Some(Err(error.clone())));
            }
        }
        delivered.map(|(page, _)| page)
    }
}

fn failure(end: Result<Result<(), Error>, tokio::task::JoinError>) -> Error {
    let stopping = || ErrorKind::Cancelled.says("The query was cancelled while executing. The node is stopping");
    end.ok().and_then(Result::err).unwrap_or_else(stopping)
}

impl Cursor for Streamed {
    fn columns(&self) -> &[ColumnInfo] {
        &self.columns
    }

    fn next_page(&mut self, max_rows: usize, max_bytes: usize) -> Outcome<'_, Page> {
        self.page(max_rows, max_bytes).boxed()
    }

    fn held_bytes(&self) -> usize {
        self.held_bytes
    }
}

impl Drop for Streamed {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// Cuts batches into pages.
struct Pager {
    rows: Rows,
    /// It has rows from `next` on.
    batch: Option<RecordBatch>,
    next: usize,
    /// How many more rows the client takes.
    allowed: u64,
}

impl Pager {
    async fn page(&mut self, max_rows: usize, max_bytes: usize, form: &Form) -> Result<Page, Error> {
        let mut page = Page::default();
        while self.allowed > 0 {
            if self.batch.is_none() {
                (self.batch, self.next) = (self.rows.next().await?, 0);
            }
            let Some(batch) = &self.batch else { break };
            let is_full = |page: &Page| page.rows >= max_rows || page.cells.len() > max_bytes;
            if is_full(&page) {
                page.more = true;
                break;
            }
            let columns = cells_of(batch)?;
            while self.next < batch.num_rows() && self.allowed > 0 && !is_full(&page) {
                for (cells, column) in columns.iter().zip(&self.rows.columns) {
                    form.write(&cells.get(self.next), column.ty, &mut page.cells);
                }
                (page.rows, self.next, self.allowed) = (page.rows + 1, self.next + 1, self.allowed - 1);
            }
            if self.next == batch.num_rows() {
                self.batch = None;
            }
        }
        Ok(page)
    }
}
