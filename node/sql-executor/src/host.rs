//! Running fragments for other nodes.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use bytes::Bytes;
use datafusion::arrow::array::RecordBatch;
use firesteel_grid::{MAX_ENTRY_BYTES, Service};
use firesteel_metadata::NodeId;
use firesteel_sql_api::{Error, ErrorKind};
use firesteel_sql_functions::error;
use futures::future::BoxFuture;
use futures::{FutureExt, TryStreamExt};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};
use tracing::debug;

use crate::gather::Share;
use crate::memory::{QueryMemory, Reservation};
use crate::running::Batches;
use crate::site::Query;
use crate::threads::{self, Task};
use crate::wire::{Answer, Asks, Opening, Question, write_batches};
use crate::{Shared, codec};

/// A fragment is dropped when nothing has been heard of it for this long, or its node is no longer live.
pub const IDLE_LIFE: Duration = Duration::from_secs(60);
const SWEEP_PAUSE: Duration = Duration::from_secs(1);
/// Well within the time for which a question waits.
const ANSWER_WITHIN: Duration = Duration::from_secs(1);
/// A piece takes the batches that come within this time of one another, up to about this size.
const PIECE_PAUSE: Duration = Duration::from_millis(2);
const PIECE_BYTES: usize = 256 << 10;
/// Past this many, the nodes that ask run their fragments themselves.
const MAX_FRAGMENTS: usize = 4096;

#[derive(Default)]
pub struct Fragments {
    open: Mutex<HashMap<(NodeId, u64), Arc<Hosted>>>,
    opened: AtomicU64,
    swept: AtomicBool,
}

struct Hosted {
    query: u64,
    memory: Arc<QueryMemory>,
    heard: Mutex<Instant>,
    outlet: tokio::sync::Mutex<Outlet>,
}

struct Outlet {
    pieces: mpsc::Receiver<Answer>,
    /// Ends with the last answer.
    task: Task<Result<Answer, Error>>,
    /// How many pieces were sent, and the last of them, in case it was lost.
    sent: u64,
    last_sent: Answer,
}

impl Fragments {
    pub fn opened(&self) -> u64 {
        self.opened.load(Relaxed)
    }
}

impl Service for Shared {
    fn answer(self: Arc<Self>, from: NodeId, question: Bytes) -> BoxFuture<'static, Bytes> {
        // Here and not in the future, so that questions take effect in the order in which they came.
        let asked = Question::decode(&question).and_then(|Question { fragment, asks }| {
            let find = || self.fragments.open.lock().get(&(from, fragment)).cloned();
            match asks {
                Asks::Open(opening) => Some((self.host(from, fragment, *opening)?, Some(0))),
                Asks::Piece(number) => Some((find()?, Some(number))),
                Asks::Keep => Some((find()?, None)),
                Asks::Close => self.fragments.open.lock().remove(&(from, fragment)).and(None),
            }
        });
        let answer = async move {
            let Some((hosted, number)) = asked else { return Answer::Refused };
            *hosted.heard.lock() = Instant::now();
            let Some(number) = number else { return Answer::Working };
            timeout(ANSWER_WITHIN, async { hosted.outlet.lock().await.piece(number).await })
                .await
                .unwrap_or(Answer::Working)
        };
        answer.map(|answer| answer.encode()).boxed()
    }
}

impl Outlet {
    /// It can be cancelled without loss.
    async fn piece(&mut self, number: u64) -> Answer {
        if number == self.sent && matches!(self.last_sent, Answer::Working | Answer::Piece { last: false, .. }) {
            self.last_sent = match self.pieces.recv().await {
                Some(piece) => piece,
                None => (&mut self.task).await.flatten().unwrap_or_else(Answer::Failed),
            };
            self.sent += 1;
        }
        if number + 1 == self.sent { self.last_sent.clone() } else { Answer::Refused }
    }
}

impl Shared {
    fn host(self: &Arc<Self>, from: NodeId, fragment: u64, opening: Opening) -> Option<Arc<Hosted>> {
        let mut open = self.fragments.open.lock();
        if open.len() >= MAX_FRAGMENTS || open.contains_key(&(from, fragment)) {
            return open.get(&(from, fragment)).cloned();
        }
        let sibling = open.iter().find(|(key, other)| (key.0, other.query) == (from, opening.query));
        let memory = sibling.map_or_else(|| self.memory.open(), |(_, sibling)| sibling.memory.clone());
        let (query, (sender, pieces)) = (opening.query, mpsc::channel(1));
        let task = threads::spawn(self.clone().produce(opening, memory.clone(), sender));
        let outlet = Outlet { pieces, task, sent: 0, last_sent: Answer::Working }.into();
        let hosted = Arc::new(Hosted { query, memory, heard: Mutex::new(Instant::now()), outlet });
        open.insert((from, fragment), hosted.clone());
        self.fragments.opened.fetch_add(1, Relaxed);
        if !self.fragments.swept.swap(true, Relaxed) {
            threads::spawn(sweep(Arc::downgrade(self))).detach();
        }
        Some(hosted)
    }

    async fn produce(
        self: Arc<Self>,
        opening: Opening,
        memory: Arc<QueryMemory>,
        pieces: mpsc::Sender<Answer>,
    ) -> Result<Answer, Error> {
        let Opening { query, metadata, plan, partitions, slicing, keys, batch_rows } = opening;
        if self.grid.metadata().version < metadata && self.grid.cluster().catch_up().await.is_err() {
            return Ok(Answer::Refused);
        }
        // It may carry the rows of a broadcast.
        let mut held = Reservation::new(&memory);
        held.try_grow(plan.len())?;
        let query = Query::new(self.clone(), &self.state(), memory.clone(), query, partitions, batch_rows);
        let fragment = match codec::decode(&plan, query.functions(), self.indexes.catalog()) {
            Ok(fragment) => fragment,
            Err(error) => {
                debug!(%error, "a fragment cannot run here");
                return Ok(Answer::Refused);
            }
        };
        drop(plan);
        let (schema, share) = (fragment.schema(), Share { query, fragment, partitions, slicing, keys });
        let mut batches = Batches::start(memory, move || Ok(share.run_here()));
        loop {
            let (gathered, last) = gather_piece(&mut batches).await?;
            let mut parts = split(&schema, gathered)?.into_iter().peekable();
            while let Some(batches) = parts.next() {
                if last && parts.peek().is_none() {
                    return Ok(Answer::Piece { batches, last });
                }
                if pieces.send(Answer::Piece { batches, last: false }).await.is_err() {
                    return Ok(Answer::Refused);
                }
            }
        }
    }
}

/// Also whether these are the last.
async fn gather_piece(batches: &mut Batches) -> Result<(Vec<RecordBatch>, bool), Error> {
    let (mut gathered, mut bytes) = (Vec::new(), 0);
    while bytes < PIECE_BYTES {
        let next = batches.try_next();
        match if gathered.is_empty() { Ok(next.await) } else { timeout(PIECE_PAUSE, next).await } {
            Ok(Ok(Some(batch))) => {
                bytes += batch.get_array_memory_size();
                gathered.push(batch);
            }
            Ok(end) => return end.map(|_| (gathered, true)),
            Err(_) => break,
        }
    }
    Ok((gathered, false))
}

/// The batches as at least one piece, each of which fits a frame.
fn split(schema: &datafusion::arrow::datatypes::Schema, batches: Vec<RecordBatch>) -> Result<Vec<Bytes>, Error> {
    let whole = write_batches(schema, &batches).map_err(|cause| error(cause.into()))?;
    let halves = match &batches[..] {
        _ if whole.len() <= MAX_ENTRY_BYTES => return Ok(vec![whole]),
        [one] if one.num_rows() > 1 => {
            let half = one.num_rows() / 2;
            vec![one.slice(0, half), one.slice(half, one.num_rows() - half)]
        }
        [_] => {
            let limit = MAX_ENTRY_BYTES >> 20;
            return Err(ErrorKind::Other.says(format!("A row that goes from node to node may have {limit} MiB")));
        }
        _ => batches,
    };
    drop(whole);
    Ok(halves.into_iter().map(|half| split(schema, vec![half])).collect::<Result<Vec<_>, _>>()?.concat())
}

/// Runs while there are fragments.
async fn sweep(shared: Weak<Shared>) {
    loop {
        sleep(SWEEP_PAUSE).await;
        let Some(shared) = shared.upgrade() else { return };
        let (metadata, mut open) = (shared.grid.metadata(), shared.fragments.open.lock());
        open.retain(|(node, _), hosted| metadata.is_live(*node) && hosted.heard.lock().elapsed() < IDLE_LIFE);
        if open.is_empty() {
            return shared.fragments.swept.store(false, Relaxed);
        }
    }
}
