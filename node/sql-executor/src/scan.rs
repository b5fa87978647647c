//! A table, as the planner sees it and as a plan reads it.

mod decode;

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::Statistics;
use datafusion::common::stats::Precision;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType};
use datafusion::physical_expr::EquivalenceProperties;
use datafusion::physical_plan::statistics::StatisticsArgs;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
pub use decode::Decoder;
use firesteel_grid::PartitionSet;
use firesteel_sql_api::{ColumnType, Error};
use firesteel_sql_functions::{arrow_type, error, external};
use firesteel_sql_index::{Access, Condition, OrderBy, Reader, Test, choose};
use firesteel_sql_rows::Table;
use futures::{TryStreamExt, stream};
use serde::{Deserialize, Serialize};

use crate::conditions;
use crate::operator::{plain_operator, properties};
use crate::site::{Query, Site};

/// The rows that a table is taken to have on a node that holds none of it.
const UNKNOWN_ROWS: u64 = 100_000;

pub fn schema_of<'a>(columns: impl Iterator<Item = (&'a str, ColumnType)>) -> SchemaRef {
    // Even a column that is NOT NULL may be older than its constraint.
    Arc::new(Schema::new(columns.map(|(name, ty)| Field::new(name, arrow_type(ty), true)).collect::<Vec<_>>()))
}

/// The count is given, since there may be no column.
pub fn batch_of(schema: SchemaRef, columns: Vec<ArrayRef>, rows: usize) -> Result<RecordBatch, Error> {
    let options = RecordBatchOptions::new().with_row_count(Some(rows));
    RecordBatch::try_new_with_options(schema, columns, &options).map_err(|cause| error(cause.into()))
}

#[derive(Debug)]
pub struct TableSource {
    pub table: Arc<Table>,
    schema: SchemaRef,
}

impl TableSource {
    pub fn new(table: Arc<Table>) -> Self {
        Self { schema: schema_of(table.columns.iter().map(|column| (&*column.name, column.ty))), table }
    }
}

#[async_trait]
impl TableProvider for TableSource {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn supports_filters_pushdown(&self, filters: &[&Expr]) -> Result<Vec<TableProviderFilterPushDown>> {
        let support = |filter: &&Expr| match conditions::of_filter(&self.table, filter) {
            Some(_) => TableProviderFilterPushDown::Exact,
            None => TableProviderFilterPushDown::Unsupported,
        };
        Ok(filters.iter().map(support).collect())
    }

    async fn scan(
        &self,
        state: &dyn Session,
        projection: Option<&[usize]>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        // The optimizer may rewrite a filter after it was promised that the scan would apply it.
        let (mut conditions, mut others) = (Vec::new(), Vec::new());
        for filter in filters.iter().flat_map(datafusion::logical_expr::utils::split_conjunction) {
            match conditions::of_filter(&self.table, filter) {
                Some(condition) => conditions.push(condition),
                None => others.push(filter.clone()),
            }
        }
        let cache = Query::of(state.config())?.shared.indexes.cache(&self.table).map_err(external)?;
        let wanted = projection.map_or_else(|| (0..self.table.columns.len()).collect(), <[usize]>::to_vec);
        let mut spec = ScanSpec {
            columns: wanted.clone(),
            conditions,
            order: Vec::new(),
            limit: limit.filter(|_| others.is_empty()),
            narrowed: Vec::new(),
            table_rows: cache.estimate().map_or(UNKNOWN_ROWS, |estimate| estimate.entries),
        };
        let Some(rest) = datafusion::logical_expr::utils::conjunction(others) else {
            return Ok(Arc::new(ScanExec::new(self.table.clone(), spec)));
        };
        let rest = datafusion::logical_expr::expr_rewriter::unnormalize_col(rest);
        let more = rest.column_refs().into_iter().filter_map(|column| self.table.column(&column.name));
        spec.columns.extend(more.filter(|column| !wanted.contains(column)));
        let scan: Arc<dyn ExecutionPlan> = Arc::new(ScanExec::new(self.table.clone(), spec));
        let predicate = state.create_physical_expr(rest, &scan.schema().try_into()?)?;
        let filter = datafusion::physical_plan::filter::FilterExecBuilder::new(predicate, scan);
        Ok(Arc::new(filter.apply_projection(Some((0..wanted.len()).collect()))?.build()?))
    }
}

/// What is asked of a table. Columns are positions in [`Table::columns`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ScanSpec {
    pub columns: Vec<usize>,
    pub conditions: Vec<Condition>,
    /// With `limit`: it is enough to give the rows that come first in this order, in any order and with any others.
    pub order: Vec<OrderBy>,
    pub limit: Option<usize>,
    /// Rows whose value in the column is not among the join keys of that number may be left out.
    pub narrowed: Vec<(u32, usize)>,
    /// An estimate.
    pub table_rows: u64,
}

#[derive(Clone, Debug)]
pub struct ScanExec {
    pub table: Arc<Table>,
    pub spec: ScanSpec,
    pub access: Access,
    properties: Arc<PlanProperties>,
}

impl ScanExec {
    pub fn new(table: Arc<Table>, spec: ScanSpec) -> Self {
        let columns = spec.columns.iter().map(|&column| (&*table.columns[column].name, table.columns[column].ty));
        let properties = properties(EquivalenceProperties::new(schema_of(columns)));
        Self { access: choose(&table, &spec.conditions, &spec.order), table, spec, properties }
    }

    /// A guess, for the choice of a join's smaller side.
    fn rows(&self) -> usize {
        let share = |condition: &Condition| match &condition.test {
            Test::In(values) => (values.len() as f64 / 20.0).min(0.5),
            Test::Range { lower: std::ops::Bound::Unbounded, upper: std::ops::Bound::Unbounded } | Test::NotIn(_) => {
                0.9
            }
            _ => 0.4,
        };
        let partitions = self.access.partitions().unwrap_or_else(PartitionSet::all).len();
        let read = self.spec.table_rows as f64 * partitions as f64 / PartitionSet::all().len() as f64;
        let rows = self.spec.conditions.iter().map(share).fold(read, |rows, share| rows * share);
        self.access.max_rows().unwrap_or(rows.ceil() as usize).min(self.spec.limit.unwrap_or(usize::MAX))
    }

    async fn open(&self, site: &Site) -> Result<Reading, Error> {
        let (mut conditions, mut access) = (self.spec.conditions.clone(), self.access.clone());
        for (number, column) in &self.spec.narrowed {
            let values = site.keys.lock().get(number).cloned();
            let test = values.map(|values| conditions::one_of(values.to_vec()));
            conditions.extend(test.map(|test| Condition { column: *column, test }));
        }
        if conditions.len() > self.spec.conditions.len() {
            access = choose(&self.table, &conditions, &self.spec.order);
        }
        let partitions = if self.table.replicated { PartitionSet::all() } else { site.partitions };
        let reader = site.query.shared.indexes.read(&self.table, &access, &partitions).await?;
        let decoder = Decoder::new(&site.query, self.table.clone(), &self.spec.columns, conditions);
        let wanted = self.spec.limit.unwrap_or(usize::MAX);
        Ok(Reading { reader: Some(reader), decoder, wanted, any_will_do: self.spec.order.is_empty() })
    }
}

struct Reading {
    reader: Option<Reader>,
    decoder: Decoder,
    /// How many more rows are enough, if they come in order or none was asked for.
    wanted: usize,
    any_will_do: bool,
}

impl Reading {
    async fn next(mut self) -> Result<Option<(RecordBatch, Self)>, Error> {
        while !self.decoder.has_batch()
            && let Some(reader) = &mut self.reader
        {
            match if self.wanted == 0 { None } else { reader.next().await? } {
                Some(chunk) => {
                    let rows = self.decoder.take(chunk.entries).await?;
                    if chunk.in_order || self.any_will_do {
                        self.wanted = self.wanted.saturating_sub(rows);
                    }
                    // A query is cancelled, and others get their turn, only where it yields.
                    tokio::task::yield_now().await;
                }
                None => self.reader = None,
            }
        }
        Ok(self.decoder.next_batch()?.map(|batch| (batch, self)))
    }
}

impl DisplayAs for ScanExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = |column: usize| &*self.table.columns[column].name;
        write!(f, "Read {}.{}: {}", self.table.schema, self.table.name, self.access)?;
        let lists: [(_, Vec<_>); 3] = [
            ("columns", self.spec.columns.iter().map(|column| name(*column)).collect()),
            ("conditions on", self.spec.conditions.iter().map(|condition| name(condition.column)).collect()),
            ("join keys for", self.spec.narrowed.iter().map(|(_, column)| name(*column)).collect()),
        ];
        for (what, names) in lists.iter().filter(|(_, names)| !names.is_empty()) {
            write!(f, ", {what} [{}]", names.join(", "))?;
        }
        self.spec.limit.map_or(Ok(()), |limit| write!(f, ", limit {limit}"))
    }
}

impl ExecutionPlan for ScanExec {
    plain_operator!("ScanExec");

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        Vec::new()
    }

    fn with_new_children(self: Arc<Self>, _: Vec<Arc<dyn ExecutionPlan>>) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(self)
    }

    fn statistics_from_inputs(&self, _: &[Arc<Statistics>], _: &StatisticsArgs) -> Result<Arc<Statistics>> {
        Ok(Arc::new(Statistics::new_unknown(&self.schema()).with_num_rows(Precision::Inexact(self.rows()))))
    }

    fn execute(&self, _: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let (scan, site) = (self.clone(), Site::of(&context)?);
        // Not before it is first polled, by when the joins above it have their keys.
        let opened = stream::once(async move { scan.open(&site).await });
        let batches = opened.map_ok(|reading| stream::try_unfold(reading, Reading::next)).try_flatten();
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches.map_err(external))))
    }
}
