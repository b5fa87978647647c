//! The statements that are running: listing them, and ending them from outside.

use std::collections::BTreeMap;
use std::future::pending;
use std::pin::pin;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::task::Poll;
use std::time::SystemTime;

use bytes::Bytes;
use firesteel_grid::{Grid, Service, ServiceName};
use firesteel_metadata::NodeId;
use firesteel_sql_api::{Error, ErrorKind, Scope};
use firesteel_sql_index::{IndexStats, Indexes};
use firesteel_sql_views::{LocalIndex, Queries, RunningQuery};
use futures::FutureExt;
use futures::future::{BoxFuture, poll_fn, ready};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;
use tokio::time::sleep_until;

use crate::call::Call;

/// How much of a statement's text is listed.
const MAX_SHOWN_TEXT: usize = 16 << 10;

pub(crate) struct Jobs {
    grid: Grid,
    indexes: Indexes,
    last: AtomicU64,
    running: Mutex<BTreeMap<u64, Listing>>,
}

/// Dropping the sender kills the job.
type Listing = (Arc<Call>, oneshot::Sender<()>);

/// It travels by position, so questions may be appended and nothing else.
#[derive(Serialize, Deserialize)]
enum Question {
    Kill(u64),
}

/// A place in the list.
pub(crate) struct Job {
    call: Arc<Call>,
    number: u64,
    killed: oneshot::Receiver<()>,
}

impl Jobs {
    pub fn start(grid: &Grid, indexes: Indexes) -> Arc<Self> {
        let jobs = Arc::new(Self { grid: grid.clone(), indexes, last: AtomicU64::new(0), running: Mutex::default() });
        grid.offer(ServiceName::RunningQueries, Arc::downgrade(&jobs) as Weak<dyn Service>);
        jobs
    }

    pub fn count(&self) -> usize {
        self.running.lock().len()
    }

    /// Ends a statement on whichever node runs it.
    pub async fn kill(&self, id: &str) -> Result<(), Error> {
        let failure = |reason: &str| ErrorKind::Other.says(format!("Failed to cancel query [id={id}]: {reason}"));
        let Some((uuid, Ok(number))) = id.split_once('_').map(|(uuid, number)| (uuid, number.parse())) else {
            return Err(failure("an id is a QUERY_ID of SYS.SQL_QUERIES: a node's id, an underscore and a number"));
        };
        let metadata = self.grid.metadata();
        let member = metadata.live_members().find(|it| it.identity.uuid.to_string().eq_ignore_ascii_case(uuid));
        let node = member.ok_or_else(|| failure("Node is not alive"))?.node_id();
        let question = postcard::to_stdvec(&Question::Kill(number)).expect("it is plain data");
        match self.grid.ask(node, ServiceName::RunningQueries, question.into()).await.as_deref() {
            Some([1]) => Ok(()),
            Some(_) => Err(failure("Query with provided ID doesn't exist")),
            None => Err(failure("its node does not answer")),
        }
    }
}

impl Service for Jobs {
    fn answer(self: Arc<Self>, _: NodeId, question: Bytes) -> BoxFuture<'static, Bytes> {
        let killed = match postcard::from_bytes(&question) {
            Ok(Question::Kill(number)) => self.running.lock().remove(&number),
            Err(_) => None,
        };
        ready(vec![u8::from(killed.is_some())].into()).boxed()
    }
}

impl Queries for Jobs {
    fn running(&self) -> Vec<RunningQuery> {
        let calls: Vec<_> = self.running.lock().iter().map(|(number, (call, _))| (*number, call.clone())).collect();
        let (node, now) = (self.grid.node_uuid(), SystemTime::now());
        let describe = |(number, call): (u64, Arc<Call>)| {
            let (text, duration) = (&call.prepared.parsed.text, call.terms.started.elapsed());
            RunningQuery {
                id: format!("{node}_{number}"),
                text: text[..text.floor_char_boundary(MAX_SHOWN_TEXT)].to_owned(),
                schema: call.bound.schema.to_string(),
                started: now - duration,
                duration,
                local: call.terms.scope == Scope::Local,
            }
        };
        calls.into_iter().map(describe).collect()
    }

    fn indexes(&self) -> Vec<LocalIndex> {
        let describe = |IndexStats { schema, table, name, state, entries, bytes, .. }| LocalIndex {
            schema,
            table,
            name,
            state: state.name(),
            entries,
            bytes,
        };
        self.indexes.stats().indexes.into_iter().map(describe).collect()
    }
}

impl Job {
    pub fn enlist(call: &Arc<Call>) -> Self {
        let (jobs, (kill, killed)) = (&call.node.jobs, oneshot::channel());
        let number = jobs.last.fetch_add(1, Ordering::Relaxed) + 1;
        jobs.running.lock().insert(number, (call.clone(), kill));
        Self { call: call.clone(), number, killed }
    }

    /// Drops the work when the statement is killed or its time is up.
    pub async fn watch<T>(mut self, work: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
        let (terms, metrics) = (&self.call.terms, &self.call.node.metrics);
        let time_is_up = async {
            match terms.timeout.and_then(|timeout| Some((timeout, terms.started.checked_add(timeout)?))) {
                Some((timeout, deadline)) => sleep_until(deadline).map(|()| timeout).await,
                None => pending().await,
            }
        };
        let cause = tokio::select! {
            biased;
            _ = &mut self.killed => {
                metrics.kills.inc();
                "KILL QUERY ended it".to_owned()
            }
            timeout = time_is_up => {
                metrics.timeouts.inc();
                format!("It ran past its timeout of {} ms", timeout.as_millis())
            }
            outcome = work => return outcome,
        };
        Err(ErrorKind::Cancelled.says(format!("The query was cancelled while executing. {cause}")))
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        self.call.node.jobs.running.lock().remove(&self.number);
    }
}

/// As a [`Job`], if the work does not finish at once.
pub(crate) async fn watched<T>(call: &Arc<Call>, work: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
    let mut work = pin!(work);
    match poll_fn(|context| Poll::Ready(work.as_mut().poll(context))).await {
        Poll::Ready(outcome) => outcome,
        Poll::Pending => Box::pin(Job::enlist(call).watch(work)).await,
    }
}
