//! The planned path, from a syntax tree to batches of rows. All of it runs on the executor's threads.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use datafusion::arrow::array::RecordBatch;
use datafusion::execution::SessionState;
use firesteel_sql_api::{ColumnInfo, Error, ErrorKind, SqlType};
use firesteel_sql_dialect::Query;
use firesteel_sql_executor::{Batches, Reservation};
use firesteel_sql_functions::Cells;
use firesteel_sql_planner::{Planned, Relation, Sources};
use firesteel_sql_rows::Catalog;
use futures::{FutureExt, TryStreamExt};
use prometheus::HistogramTimer;
use tokio::sync::OwnedSemaphorePermit;

use crate::call::Call;
use crate::engine::Node;

/// How many planned queries a node runs for its clients at once, those with open cursors included.
pub(crate) const MAX_PLANNED: usize = 2048;

pub(crate) struct Tables<'a> {
    pub node: &'a Node,
    pub catalog: &'a Catalog,
}

impl Sources for Tables<'_> {
    fn relation(&self, schema: &str, name: &str) -> Result<Option<Relation>, Error> {
        let Node { executor, grid, jobs, .. } = self.node;
        if let Some(table) = self.catalog.table(schema, name) {
            return Ok(Some(Relation::table(&table, executor.table(table.clone()))));
        }
        Ok(firesteel_sql_views::find(schema, name).map(|view| {
            let sources = (grid.clone(), jobs.clone());
            let rows = move || {
                let (grid, jobs) = sources.clone();
                async move { view.rows(&grid, &*jobs).await }.boxed()
            };
            Relation::view(view.schema, view.name, executor.rows(view.columns(), rows))
        }))
    }

    fn text_search(
        &self,
        schema: &str,
        name: &str,
        query: &str,
        limit: Option<u64>,
    ) -> Result<Option<Relation>, Error> {
        let Some(table) = self.catalog.table(schema, name) else { return Ok(None) };
        Ok(Some(Relation::table(&table, self.node.executor.text_search(table.clone(), query.to_owned(), limit))))
    }
}

/// A query that is under way.
pub(crate) struct Rows {
    pub columns: Vec<ColumnInfo>,
    batches: Batches,
    _permit: OwnedSemaphorePermit,
    _timer: HistogramTimer,
}

impl Rows {
    /// It is never empty.
    pub async fn next(&mut self) -> Result<Option<RecordBatch>, Error> {
        self.batches.try_next().await
    }

    pub fn reserve(&self) -> Reservation {
        self.batches.reserve()
    }
}

pub(crate) fn cells_of(batch: &RecordBatch) -> Result<Vec<Cells<'_>>, Error> {
    batch.columns().iter().map(|column| Cells::of(column.as_ref())).collect()
}

impl Call {
    /// Runs `work` on the executor's threads.
    pub async fn aside<T: Send + 'static, F>(self: &Arc<Self>, work: impl FnOnce(Arc<Self>) -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Error>> + Send + 'static,
    {
        self.node.executor.on_threads(work(self.clone()).boxed()).await
    }

    pub fn plan(&self, query: &Query, state: &SessionState) -> Result<Planned, Error> {
        self.was_planned.store(true, Ordering::Relaxed);
        let tables = Tables { node: &self.node, catalog: self.catalog() };
        firesteel_sql_planner::plan(query, &self.arguments, &tables, state, &self.bound.schema)
    }

    /// Empty if the statement is faulty, which running it will tell.
    pub fn parameter_types(&self) -> Vec<SqlType> {
        let (parsed, state) = (&self.prepared.parsed, self.node.executor.state());
        let (tables, schema) = (Tables { node: &self.node, catalog: self.catalog() }, &*self.bound.schema);
        let types =
            firesteel_sql_planner::parameter_types(&parsed.statement, parsed.parameters, &tables, &state, schema);
        types.unwrap_or_default().iter().map(|parameter| parameter.ty.sql).collect()
    }

    pub async fn rows(&self, query: &Query, state: SessionState) -> Result<Rows, Error> {
        let node = &self.node;
        let _permit = node.planned.clone().try_acquire_owned().map_err(|_| {
            let hint = "close the cursors that are not read to their end";
            ErrorKind::Other.says(format!("This node is running {MAX_PLANNED} queries, which is the limit: {hint}"))
        })?;
        let _timer = node.metrics.planned_seconds.start_timer();
        let Planned { plan, columns } = self.plan(query, &state)?;
        Ok(Rows { columns, batches: node.executor.run(state, plan, &self.terms.scope).await?, _permit, _timer })
    }
}
