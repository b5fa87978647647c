//! One run of one statement.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use firesteel_grid::PartitionSet;
use firesteel_metadata::ClusterState;
use firesteel_sql_api::{Answer, Cursor, Error, ErrorKind, Scope};
use firesteel_sql_dialect::{Ddl, Query, Statement, Transaction};
use firesteel_sql_rows::{Catalog, Datum, Table};
use tokio::time::Instant;

use crate::cells::Form;
use crate::cursor::{Listed, Streamed};
use crate::engine::{Node, target};
use crate::jobs::watched;
use crate::prepared::{Bound, Prepared, Work};
use crate::write::{Duplicates, Progress};
use crate::{copy, explain};

/// What a request says beside its text and its arguments.
#[derive(Clone)]
pub(crate) struct Terms {
    pub scope: Scope,
    pub started: Instant,
    pub timeout: Option<Duration>,
    pub max_rows: Option<u64>,
    pub form: Form,
    /// What an `INSERT` does about them. Anything but failing is `SET STREAMING ON`.
    pub duplicates: Duplicates,
}

pub(crate) struct Call {
    pub node: Arc<Node>,
    pub prepared: Arc<Prepared>,
    pub bound: Arc<Bound>,
    pub arguments: Vec<Datum<'static>>,
    pub terms: Terms,
    pub was_planned: AtomicBool,
    pub progress: Progress,
    catalog: Arc<Catalog>,
}

impl Call {
    pub async fn new(
        node: &Arc<Node>,
        prepared: &Arc<Prepared>,
        arguments: Vec<Datum<'static>>,
        terms: Terms,
    ) -> Result<Arc<Self>, Error> {
        check_state(node, &prepared.parsed.statement)?;
        let (wanted, given) = (prepared.parsed.parameters, arguments.len());
        if wanted != given {
            return Err(wrong_argument_count(wanted, given));
        }
        let (bound, catalog) = node.confirmed(|catalog| Ok((prepared.bind(node, catalog)?, catalog.clone()))).await?;
        let (node, prepared, (was_planned, progress)) = (node.clone(), prepared.clone(), Default::default());
        Ok(Arc::new(Self { node, prepared, bound, arguments, terms, was_planned, progress, catalog }))
    }

    pub fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    /// It does not limit what a write reads.
    pub fn max_rows(&self) -> Option<u64> {
        self.terms.max_rows.filter(|_| self.prepared.gives_rows())
    }

    pub fn partitions(&self, table: &Table) -> Result<PartitionSet, Error> {
        self.node.partitions(table, &self.terms.scope)
    }

    /// A name that the planner does not know may be one that this node has yet to hear of, so it is tried again if so.
    pub async fn run(self: &Arc<Self>) -> Result<Answer, Error> {
        let answer = match self.attempt().await {
            Err(error) if self.may_be_behind(&error) => Box::pin(self.attempt_again(error)).await,
            answer => answer,
        };
        self.node.metrics.count(&self.prepared.parsed.statement, self.was_planned.load(Ordering::Relaxed));
        answer
    }

    fn may_be_behind(&self, error: &Error) -> bool {
        matches!(error.kind, ErrorKind::NoSuchTable | ErrorKind::NoSuchColumn | ErrorKind::Parsing)
            && self.was_planned.load(Ordering::Relaxed)
            && self.progress.is_untouched()
    }

    async fn attempt_again(self: &Arc<Self>, error: Error) -> Result<Answer, Error> {
        if !watched(self, self.node.finds_newer(&self.catalog)).await? {
            return Err(error);
        }
        Self::new(&self.node, &self.prepared, self.arguments.clone(), self.terms.clone()).await?.attempt().await
    }

    async fn attempt(self: &Arc<Self>) -> Result<Answer, Error> {
        let written = match (&self.prepared.parsed.statement, &self.bound.work) {
            (Statement::Query(_), _) => return self.query().await.map(Answer::Rows),
            (Statement::Insert(_), Work::Insert(insertion)) => watched(self, insertion.run(self)).await,
            (Statement::Update(_) | Statement::Delete(_), Work::Change(change)) => {
                watched(self, change.run(self)).await
            }
            _ => return Box::pin(watched(self, self.command())).await,
        };
        written.map_err(|error| self.progress.stop(error))?;
        Ok(Answer::Count(if self.terms.duplicates == Duplicates::Fail { self.progress.written() } else { 0 }))
    }

    async fn query(self: &Arc<Self>) -> Result<Box<dyn Cursor>, Error> {
        if let Work::LookUp(look_up) = &self.bound.work
            && let Some(found) = watched(self, look_up.find(self, None)).await?
        {
            return Ok(Box::new(Listed::of(look_up.labels.clone(), &found.cells, &self.terms.form)));
        }
        Ok(Box::new(Box::pin(Streamed::open(self)).await?))
    }

    /// The query of a statement that is one.
    pub fn text_of_query(&self) -> &Query {
        let Statement::Query(query) = self.prepared.subject() else { unreachable!("the caller has looked") };
        query
    }

    async fn command(self: &Arc<Self>) -> Result<Answer, Error> {
        let (node, schema) = (&self.node, &*self.bound.schema);
        match &self.prepared.parsed.statement {
            Statement::Explain(_) => return explain::explain(self).await,
            Statement::Copy(copy) => return copy::begin(self, copy).await,
            Statement::Ddl(ddl) => {
                firesteel_sql_ddl::run(&node.grid, schema, ddl).await?;
                if let Ddl::CreateIndex(index) = ddl
                    && let Ok(table) = target(&node.indexes.catalog(), schema, &index.table)
                {
                    node.indexes.built(&table).await;
                }
            }
            Statement::KillQuery { id, .. } => node.jobs.kill(id).await?,
            Statement::Statistics(tables) => {
                node.confirmed(|catalog| tables.iter().try_for_each(|it| target(catalog, schema, it).map(drop)))
                    .await?;
            }
            Statement::Transaction(Transaction::Begin) => {
                let reason = "SQL has no transactions: each row is written by itself, as soon as its statement runs";
                return Err(ErrorKind::Unsupported.says(reason));
            }
            // Pools and old drivers send these whether or not anything was begun. Streaming is the session's.
            Statement::Transaction(Transaction::Commit | Transaction::Rollback) | Statement::SetStreaming(_) => {}
            Statement::Query(_) | Statement::Insert(_) | Statement::Update(_) | Statement::Delete(_) => {
                unreachable!("it is bound as what it is")
            }
        }
        Ok(Answer::Count(0))
    }
}

impl Node {
    pub fn partitions(&self, table: &Table, scope: &Scope) -> Result<PartitionSet, Error> {
        let partitions = match scope {
            Scope::All => PartitionSet::all(),
            Scope::Partitions(numbers) => PartitionSet::of_numbers(numbers)?,
            Scope::Local => self.indexes.cache(table)?.led_here(),
        };
        Ok(if table.replicated { PartitionSet::all() } else { partitions })
    }
}

pub(crate) fn wrong_argument_count(wanted: usize, given: usize) -> Error {
    let message = format!("Invalid number of query parameters: the text has {wanted}, and {given} arguments were sent");
    ErrorKind::Parsing.says(message)
}

fn check_state(node: &Node, statement: &Statement) -> Result<(), Error> {
    let read_only = |what| {
        let hint = "`firesteel state active` allows writes again";
        Err(ErrorKind::ReadOnly.says(format!("Failed to execute {what} statement. Cluster in read-only mode; {hint}")))
    };
    match (node.grid.metadata().state, statement) {
        (ClusterState::Active, _) => Ok(()),
        (_, Statement::SetStreaming(_) | Statement::Transaction(_) | Statement::KillQuery { .. }) => Ok(()),
        (ClusterState::Inactive, _) => Err(firesteel_grid::Error::Inactive.into()),
        (ClusterState::ReadOnly, Statement::Query(_) | Statement::Explain(_) | Statement::Statistics(_)) => Ok(()),
        (ClusterState::ReadOnly, Statement::Ddl(_)) => read_only("DDL"),
        (ClusterState::ReadOnly, _) => read_only("DML"),
    }
}
