//! Taking a fragment's rows from the node that hosts it, a piece at a time.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use bytes::Bytes;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use firesteel_grid::{Grid, ServiceName};
use firesteel_metadata::NodeId;
use firesteel_sql_api::{Error, ErrorKind};
use firesteel_sql_functions::external;
use futures::{TryStreamExt, stream};
use tokio::time::sleep;

use crate::gather::Share;
use crate::host::IDLE_LIFE;
use crate::scan::batch_of;
use crate::threads::{self, Task};
use crate::wire::{Answer, Asks, Opening, Question, read_batches};

/// How long a question is repeated while a node that is thought to be live gives no answer.
const PATIENCE: Duration = Duration::from_secs(15);
const RETRY_PAUSE: Duration = Duration::from_millis(10);

/// None if the node has given no row and will give none, so that its share can run elsewhere.
pub async fn open(share: &Share, node: NodeId, plan: Bytes) -> Result<Option<SendableRecordBatchStream>, Error> {
    let (query, schema) = (&share.query, share.fragment.schema());
    let line = Line { grid: query.shared.grid.clone(), node, fragment: query.shared.numbers.fetch_add(1, Relaxed) };
    let opening = Opening {
        query: query.number,
        metadata: line.grid.metadata().version,
        plan,
        partitions: share.partitions,
        slicing: share.slicing,
        keys: share.keys.clone(),
        batch_rows: query.batch_rows,
    };
    let remote = Remote { _keeper: threads::spawn(line.clone().keep()), line, schema: schema.clone() };
    let Some(first) = remote.piece(Asks::Open(Box::new(opening)), 0).await? else { return Ok(None) };
    let pieces = stream::try_unfold((remote, Some(first), Some(0)), |(remote, fetched, number)| async move {
        let Some(number) = number else { return Ok::<_, Error>(None) };
        let (batches, last) = match fetched {
            Some(piece) => piece,
            None => remote.piece(Asks::Piece(number), number).await?.ok_or_else(|| remote.lost())?,
        };
        Ok(Some((stream::iter(batches.into_iter().map(Ok)), (remote, None, (!last).then_some(number + 1)))))
    });
    Ok(Some(Box::pin(RecordBatchStreamAdapter::new(schema, pieces.try_flatten().map_err(external)))))
}

#[derive(Clone)]
struct Line {
    grid: Grid,
    node: NodeId,
    fragment: u64,
}

impl Line {
    fn question(&self, asks: Asks) -> Bytes {
        Question { fragment: self.fragment, asks }.encode()
    }

    async fn ask(&self, question: Bytes) -> Option<Answer> {
        self.grid.ask(self.node, ServiceName::Fragments, question).await.map(|answer| Answer::decode(&answer))
    }

    /// A client may take its time over a cursor.
    async fn keep(self) {
        loop {
            sleep(IDLE_LIFE / 6).await;
            self.ask(self.question(Asks::Keep)).await;
        }
    }
}

struct Remote {
    line: Line,
    schema: SchemaRef,
    _keeper: Task<()>,
}

impl Remote {
    /// The batches of a piece, and whether it is the last. None if the node is lost, or has lost the fragment.
    async fn piece(&self, asks: Asks, number: u64) -> Result<Option<(Vec<RecordBatch>, bool)>, Error> {
        let (line, mut heard) = (&self.line, Instant::now());
        let mut question = line.question(asks);
        while heard.elapsed() < PATIENCE && line.grid.metadata().is_live(line.node) {
            match line.ask(question.clone()).await {
                Some(Answer::Piece { batches, last }) => return Ok(Some((self.read(batches)?, last))),
                Some(Answer::Failed(error)) => return Err(error),
                Some(Answer::Refused) => break,
                Some(Answer::Working) => (question, heard) = (line.question(Asks::Piece(number)), Instant::now()),
                None => sleep(RETRY_PAUSE).await,
            }
        }
        Ok(None)
    }

    /// Under this node's schema: the host's may differ in what it knows of NULLs.
    fn read(&self, bytes: Bytes) -> Result<Vec<RecordBatch>, Error> {
        let batches = read_batches(bytes).map_err(|cause| firesteel_sql_functions::error(cause.into()))?;
        batches.iter().map(|batch| batch_of(self.schema.clone(), batch.columns().to_vec(), batch.num_rows())).collect()
    }

    fn lost(&self) -> Error {
        let node = self.line.grid.metadata().name_of(self.line.node);
        ErrorKind::Other.says(format!("The node {node:?} was lost with a part of the query under way; run it again"))
    }
}

impl Drop for Remote {
    fn drop(&mut self) {
        let line = self.line.clone();
        threads::spawn(async move { line.ask(line.question(Asks::Close)).await }).detach();
    }
}
