//! Batches. Runs that provably touch different rows go side by side, so the outcome is that of their order.

use std::sync::Arc;
use std::time::Duration;

use firesteel_sql_api::{Answer, Batch, BatchAnswer, Error, ErrorKind, Expect, Scope};
use firesteel_sql_dialect::Statement;
use foldhash::HashSet;
use futures::{FutureExt, StreamExt, stream};
use tokio::task::coop::consume_budget;
use tokio::time::Instant;

use crate::call::Call;
use crate::prepared::{Prepared, Source, Work};
use crate::session::{Connection, check_kind, is_small, only};

/// How many runs are gathered before they start, and how many of them are under way at once.
const WAVE: usize = 1024;
const CONCURRENCY: usize = 256;
/// A run that fails after this long has waited for a node, and so would thousands after it.
const STALL: Duration = Duration::from_secs(4);

pub(crate) async fn run(session: &Connection, batch: Batch) -> BatchAnswer {
    let runs = || batch.statements.iter().flat_map(|(_, runs)| runs);
    let (count, text_bytes) = (runs().count(), batch.statements.iter().map(|(text, _)| text.len()).sum::<usize>());
    let is_small = is_small(text_bytes + count, runs().flatten());
    let work = Runner::new(session.clone(), count).run(batch).boxed();
    if is_small {
        return work.await;
    }
    let answer = session.node.executor.on_threads(work.map(Ok)).await;
    answer.unwrap_or_else(|error| BatchAnswer { counts: vec![None; count], first_error: Some(error) })
}

struct Runner {
    session: Connection,
    counts: Vec<Option<u64>>,
    first_error: Option<(usize, Error)>,
    is_given_up: bool,
    wave: Vec<(usize, Arc<Call>)>,
    /// The fingerprints of the wave's keys.
    keys: HashSet<u64>,
}

impl Runner {
    fn new(session: Connection, count: usize) -> Self {
        let (wave, keys) = Default::default();
        Self { session, counts: vec![None; count], first_error: None, is_given_up: false, wave, keys }
    }

    async fn run(mut self, batch: Batch) -> BatchAnswer {
        let mut indexes = 0..;
        'batch: for (text, runs) in &batch.statements {
            let prepared = self.prepare(Source { schema: batch.schema.as_deref(), cache: None, text });
            for (arguments, index) in runs.iter().zip(&mut indexes) {
                let terms = self.session.terms(Scope::All, None);
                let started = terms.started;
                let call = match &prepared {
                    Ok(prepared) => self.session.call(prepared, arguments, terms).await,
                    Err(error) => Err(error.clone()),
                };
                match call {
                    Ok(call) => self.add(index, call).await,
                    Err(error) => self.fail(index, error, started),
                }
                if self.is_given_up {
                    break 'batch;
                }
                consume_budget().await;
            }
        }
        self.flush().await;
        BatchAnswer { counts: self.counts, first_error: self.first_error.map(|(_, error)| error) }
    }

    fn prepare(&self, source: Source<'_>) -> Result<Arc<Prepared>, Error> {
        let prepared = only(&self.session.node.prepare(source)?)?.clone();
        check_kind(&prepared, Expect::Count)?;
        if matches!(prepared.parsed.statement, Statement::Copy(_)) {
            return Err(ErrorKind::Unsupported.says("COPY command cannot be executed in batch mode"));
        }
        Ok(prepared)
    }

    async fn add(&mut self, index: usize, call: Arc<Call>) {
        let keys = match &call.bound.work {
            Work::Insert(insertion) => insertion.fingerprints(&call),
            Work::Change(change) => change.fingerprint(&call).map(|key| vec![key]),
            Work::LookUp(_) | Work::Other => None,
        };
        if self.keys.len() >= WAVE || keys.as_ref().is_none_or(|keys| keys.iter().any(|key| self.keys.contains(key))) {
            self.flush().await;
        }
        self.wave.push((index, call));
        match keys {
            Some(keys) => self.keys.extend(keys),
            None => self.flush().await,
        }
    }

    async fn flush(&mut self) {
        self.keys.clear();
        let run = |(index, call): (usize, Arc<Call>)| async move { (index, Instant::now(), call.run().await) };
        let (mut waiting, mut running) = (std::mem::take(&mut self.wave).into_iter(), stream::FuturesUnordered::new());
        loop {
            if !self.is_given_up {
                running.extend(waiting.by_ref().take(CONCURRENCY - running.len()).map(run));
            }
            match running.next().await {
                Some((index, _, Ok(Answer::Count(count)))) => self.counts[index] = Some(count),
                Some((_, _, Ok(_))) => unreachable!("only statements that give counts are let in"),
                Some((index, started, Err(error))) => self.fail(index, error, started),
                None => return,
            }
        }
    }

    fn fail(&mut self, index: usize, error: Error, started: Instant) {
        self.is_given_up |=
            error.kind == ErrorKind::Cancelled || (error.kind == ErrorKind::Other && started.elapsed() > STALL);
        if let Err(error) = self.session.counted::<()>(Err(error))
            && self.first_error.as_ref().is_none_or(|(first, _)| index < *first)
        {
            self.first_error = Some((index, error));
        }
    }
}
