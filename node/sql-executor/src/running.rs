//! A plan that is being run, by a task that can be ended whether or not anybody takes its rows.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use datafusion::arrow::array::RecordBatch;
use datafusion::execution::SendableRecordBatchStream;
use firesteel_sql_api::Error;
use firesteel_sql_functions::error;
use futures::{Stream, TryStreamExt};
use tokio::sync::mpsc;

use crate::memory::{QueryMemory, Reservation};
use crate::threads::{self, Task};

/// The rows of a query. No batch is empty, and an error ends them. Dropping them ends the query on all nodes.
pub struct Batches {
    memory: Arc<QueryMemory>,
    ready: mpsc::Receiver<RecordBatch>,
    task: Option<Task<Result<(), Error>>>,
}

impl Batches {
    pub(crate) fn start(
        memory: Arc<QueryMemory>,
        open: impl FnOnce() -> datafusion::error::Result<SendableRecordBatchStream> + Send + 'static,
    ) -> Self {
        let (sender, ready) = mpsc::channel(1);
        let task = threads::spawn(async move {
            let mut batches = open().map_err(error)?;
            while let Some(batch) = batches.try_next().await.map_err(error)? {
                if batch.num_rows() > 0 && sender.send(batch).await.is_err() {
                    break;
                }
            }
            Ok(())
        });
        task.abort_handle().into_iter().for_each(|handle| memory.holds_for(handle));
        Self { memory, ready, task: Some(task) }
    }

    pub fn reserve(&self) -> Reservation {
        Reservation::new(&self.memory)
    }
}

impl Stream for Batches {
    type Item = Result<RecordBatch, Error>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        if let Some(batch) = ready!(self.ready.poll_recv(context)) {
            return Poll::Ready(Some(Ok(batch)));
        }
        // Only the task's own word tells an end from an abort.
        let Some(task) = &mut self.task else { return Poll::Ready(None) };
        let ended = ready!(Pin::new(task).poll(context)).flatten();
        self.task = None;
        Poll::Ready(ended.err().map(|error| Err(self.memory.revocation().unwrap_or(error))))
    }
}
