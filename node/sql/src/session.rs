//! What one connection keeps, and the way in for its requests.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use firesteel_sql_api::{
    Answer, Batch, BatchAnswer, ColumnInfo, Cursor, EntryQuery, Error, ErrorKind, Expect, IndexQuery, Outcome, Request,
    Scope, Session, TextQuery,
};
use firesteel_sql_dialect::Statement;
use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::task::coop::consume_budget;
use tokio::time::Instant;

use crate::call::{Call, Terms, wrong_argument_count};
use crate::cells::{Days, Form, decode, sent_day};
use crate::cursor::Listed;
use crate::engine::Node;
use crate::jobs::watched;
use crate::planning::Tables;
use crate::prepared::{Prepared, Script, Source};
use crate::write::Duplicates;
use crate::{batch, entries};

/// A request with more text or arguments than this is taken to the executor's threads before it is even parsed.
const SMALL_TEXT_BYTES: usize = 2 << 10;
const SMALL_ARGUMENTS: usize = 512;
const SMALL_ARGUMENT_BYTES: usize = 64 << 10;
/// How much a script may keep of the results of queries that other statements follow.
const MAX_KEPT_BYTES: usize = 16 << 20;

#[derive(Clone)]
pub(crate) struct Connection {
    pub node: Arc<Node>,
    days: Arc<Days>,
    duplicates: Arc<Mutex<Duplicates>>,
}

pub(crate) fn is_small<'a>(text_bytes: usize, arguments: impl IntoIterator<Item = &'a Bytes>) -> bool {
    let (count, bytes) = arguments.into_iter().fold((0, 0), |(count, bytes), it| (count + 1, bytes + it.len()));
    text_bytes <= SMALL_TEXT_BYTES && count <= SMALL_ARGUMENTS && bytes <= SMALL_ARGUMENT_BYTES
}

pub(crate) fn only(script: &Script) -> Result<&Arc<Prepared>, Error> {
    match &**script {
        [one] => Ok(one),
        [] => Err(empty()),
        _ => Err(ErrorKind::Unsupported.says("Multiple statements queries are not supported: send them one at a time")),
    }
}

fn empty() -> Error {
    ErrorKind::Parsing.says("Failed to parse query. There is no statement in it")
}

pub(crate) fn check_kind(prepared: &Prepared, expect: Expect) -> Result<(), Error> {
    let gives = match (expect, prepared.gives_rows()) {
        (Expect::Rows, false) => "a count, and the client expects rows",
        (Expect::Count, true) => "rows, and the client expects a count",
        _ => return Ok(()),
    };
    let message = format!("Given statement type does not match that declared by JDBC driver: it gives {gives}");
    Err(ErrorKind::WrongStatementKind.says(message))
}

fn source(request: &Request) -> Source<'_> {
    Source { schema: request.schema.as_deref(), cache: request.cache, text: &request.text }
}

impl Connection {
    pub fn new(node: Arc<Node>) -> Self {
        Self { node, days: Arc::default(), duplicates: Arc::default() }
    }

    pub fn terms(&self, scope: Scope, timeout: Option<Duration>) -> Terms {
        Terms {
            scope,
            started: Instant::now(),
            timeout: timeout.or(self.node.timeout).filter(|timeout| !timeout.is_zero()),
            max_rows: None,
            form: Form::Rows(self.days.clone()),
            duplicates: Duplicates::Fail,
        }
    }

    fn terms_of(&self, request: &mut Request) -> Terms {
        Terms { max_rows: request.max_rows, ..self.terms(std::mem::take(&mut request.scope), request.timeout) }
    }

    /// Also switches streaming, which takes effect in the order of these calls.
    pub async fn call(&self, prepared: &Arc<Prepared>, arguments: &[Bytes], terms: Terms) -> Result<Arc<Call>, Error> {
        let duplicates = match (&prepared.parsed.statement, &mut *self.duplicates.lock()) {
            (Statement::SetStreaming(options), mode) => {
                *mode = match options {
                    Some(options) if options.allow_overwrite => Duplicates::Replace,
                    Some(_) => Duplicates::Skip,
                    None => Duplicates::Fail,
                };
                *mode
            }
            (Statement::Insert(_) | Statement::Transaction(_), mode) | (_, mode @ Duplicates::Fail) => *mode,
            _ => {
                let reason = "Streaming mode supports only INSERT and MERGE commands; SET STREAMING OFF ends it";
                return Err(ErrorKind::Unsupported.says(reason));
            }
        };
        let arguments = decode(arguments, &self.node.grid.metadata())?;
        let call = Call::new(&self.node, prepared, arguments, Terms { duplicates, ..terms }).await?;
        if call.arguments.iter().any(|argument| sent_day(argument).is_some()) {
            Box::pin(self.days.note(&call)).await?;
        }
        Ok(call)
    }

    async fn statement(&self, request: Request, terms: Terms) -> Result<Answer, Error> {
        let script = self.node.prepare(source(&request))?;
        check_kind(only(&script)?, request.expect)?;
        self.call(&script[0], &request.arguments, terms).await?.run().await
    }

    async fn script(&self, request: Request, terms: Terms) -> Result<Vec<Answer>, Error> {
        let script = self.node.prepare(source(&request))?;
        let (last, wanted) =
            (script.len().checked_sub(1).ok_or_else(empty)?, script.iter().map(|it| it.parsed.parameters));
        let (mut arguments, wanted) = (&request.arguments[..], wanted.sum());
        if wanted != arguments.len() {
            return Err(wrong_argument_count(wanted, arguments.len()));
        }
        script.iter().try_for_each(|prepared| check_kind(prepared, request.expect))?;
        if last > 0 && script.iter().any(|prepared| matches!(prepared.parsed.statement, Statement::Copy(_))) {
            return Err(ErrorKind::Unsupported.says("COPY command can't be part of a multi-statement query"));
        }
        // A query reads as its pages are asked for, so one that a write follows has to be read before that.
        let lazy_from = script.iter().rposition(|prepared| !prepared.gives_rows()).unwrap_or(0);
        let (mut answers, mut room) = (Vec::with_capacity(script.len()), MAX_KEPT_BYTES);
        for (index, prepared) in script.iter().enumerate() {
            let own;
            (own, arguments) = arguments.split_at(prepared.parsed.parameters);
            let call = self.call(prepared, own, terms.clone()).await?;
            if index > 0 {
                // Statements that never wait would otherwise never give way, nor meet their timeout.
                watched(&call, consume_budget().map(Ok)).await?;
            }
            let mut answer = call.run().await?;
            if let (Answer::Rows(cursor), true) = (&mut answer, index < lazy_from) {
                let kept = Listed::drain(&mut **cursor, room).await?.ok_or_else(|| {
                    let limit =
                        format!("The queries before a script's last write may give {} MiB", MAX_KEPT_BYTES >> 20);
                    ErrorKind::Other.says(format!("{limit}; send statement {} by itself", index + 1))
                })?;
                room = room.saturating_sub(kept.held_bytes());
                *cursor = Box::new(kept);
            }
            answers.push(answer);
        }
        Ok(answers)
    }

    async fn parameters(self, schema: Option<String>, text: String) -> Result<Vec<ColumnInfo>, Error> {
        let (node, mut all) = (&*self.node, Vec::new());
        for prepared in node.prepare(Source { schema: schema.as_deref(), cache: None, text: &text })?.iter() {
            let (statement, count, state) =
                (&prepared.parsed.statement, prepared.parsed.parameters, node.executor.state());
            let describe = |catalog: &Arc<_>| {
                let schema = &prepared.bind(node, catalog)?.schema;
                firesteel_sql_planner::parameter_types(statement, count, &Tables { node, catalog }, &state, schema)
            };
            all.extend(node.confirmed(describe).await?);
        }
        Ok(all)
    }

    /// Runs the work here if it is small and on the executor's threads otherwise, and counts its failure.
    fn place<T: Send + 'static>(&self, is_small: bool, work: Outcome<'static, T>) -> Outcome<'_, T> {
        async move { self.counted(if is_small { work.await } else { self.node.executor.on_threads(work).await }) }
            .boxed()
    }

    pub fn counted<T>(&self, outcome: Result<T, Error>) -> Result<T, Error> {
        if outcome.as_ref().is_err_and(|error| error.kind != ErrorKind::Cancelled) {
            self.node.metrics.errors.inc();
        }
        outcome
    }
}

impl Session for Connection {
    fn execute(&self, mut request: Request) -> Outcome<'_, Answer> {
        let terms = self.terms_of(&mut request);
        if is_small(request.text.len(), &request.arguments) {
            return async move { self.counted(self.statement(request, terms).await) }.boxed();
        }
        let session = self.clone();
        self.place(false, async move { session.statement(request, terms).await }.boxed())
    }

    fn execute_script(&self, mut request: Request) -> Outcome<'_, Vec<Answer>> {
        let (terms, session) = (self.terms_of(&mut request), self.clone());
        let is_small = is_small(request.text.len(), &request.arguments);
        self.place(is_small, async move { session.script(request, terms).await }.boxed())
    }

    fn execute_batch(&self, batch: Batch) -> BoxFuture<'_, BatchAnswer> {
        batch::run(self, batch).boxed()
    }

    fn describe_parameters(&self, schema: Option<String>, text: String) -> Outcome<'_, Vec<ColumnInfo>> {
        self.place(false, self.clone().parameters(schema, text).boxed())
    }

    fn query_entries(&self, query: EntryQuery) -> Outcome<'_, Box<dyn Cursor>> {
        let is_small = is_small(query.clause.len(), &query.arguments);
        self.place(is_small, entries::by_clause(self.clone(), query).boxed())
    }

    fn query_index(&self, query: IndexQuery) -> Outcome<'_, Box<dyn Cursor>> {
        let is_small = is_small(query.criteria.len() * 32, query.criteria.iter().flat_map(entries::values));
        self.place(is_small, entries::by_index(self.clone(), query).boxed())
    }

    fn query_text(&self, query: TextQuery) -> Outcome<'_, Box<dyn Cursor>> {
        self.place(true, entries::by_text(self.clone(), query).boxed())
    }
}
