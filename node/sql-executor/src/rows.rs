//! Tables whose rows are made on the node that was asked: views, and the results of a text search.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::{Float32Array, RecordBatch};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::{Expr, TableType};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use firesteel_grid::PartitionSet;
use firesteel_sql_api::{ColumnType, Error, SqlType};
use firesteel_sql_functions::{ColumnBuilder, external};
use firesteel_sql_rows::{Datum, Table};
use futures::future::BoxFuture;
use futures::{FutureExt, TryStreamExt, stream};

use crate::scan::{Decoder, batch_of, schema_of};
use crate::site::Site;

type Rows = Box<dyn Fn() -> BoxFuture<'static, Result<Vec<Vec<Datum<'static>>>, Error>> + Send + Sync>;
type Make = dyn Fn(Arc<Site>, SchemaRef) -> BoxFuture<'static, Result<Vec<RecordBatch>, Error>> + Send + Sync;

#[derive(Clone)]
pub struct Made {
    /// The one that is searched.
    pub table: Option<Arc<Table>>,
    schema: SchemaRef,
    make: Arc<Make>,
}

pub fn of_datums(columns: Vec<(String, ColumnType)>, rows: Rows) -> Arc<dyn TableProvider> {
    let schema = schema_of(columns.iter().map(|(name, ty)| (&**name, *ty)));
    let make = move |_, schema| {
        let mut builders: Vec<_> = columns.iter().map(|(_, ty)| ColumnBuilder::new(*ty, 0)).collect();
        let batch = rows().map(move |rows| {
            let rows = rows?;
            let count = rows.len();
            for row in rows {
                builders.iter_mut().zip(row).try_for_each(|(builder, cell)| builder.push(cell))?;
            }
            let columns = builders.iter_mut().map(ColumnBuilder::finish).collect();
            Ok(vec![batch_of(schema, columns, count)?])
        });
        batch.boxed()
    };
    Arc::new(Made { table: None, schema, make: Arc::new(make) })
}

pub fn text_search(table: Arc<Table>, text: String, limit: Option<u64>) -> Arc<dyn TableProvider> {
    let columns = table.columns.iter().map(|column| (&*column.name, column.ty));
    let (schema, searched) = (schema_of(columns.chain([("_SCORE", SqlType::Real.into())])), Some(table.clone()));
    let make = move |site, schema| search(site, schema, table.clone(), text.clone(), limit).boxed();
    Arc::new(Made { table: searched, schema, make: Arc::new(make) })
}

async fn search(
    site: Arc<Site>,
    schema: SchemaRef,
    table: Arc<Table>,
    text: String,
    limit: Option<u64>,
) -> Result<Vec<RecordBatch>, Error> {
    let partitions = if table.replicated { PartitionSet::all() } else { site.partitions };
    let found = site.query.shared.indexes.search(&table, &text, limit, &partitions).await?;
    let columns: Vec<usize> = (0..table.columns.len()).collect();
    let (mut decoder, mut scores) = (Decoder::new(&site.query, table, &columns, Vec::new()), Vec::new());
    for (score, entry) in found {
        scores.extend((decoder.take(vec![entry]).await? == 1).then_some(score));
    }
    let (mut scores, mut batches) = (scores.into_iter(), Vec::new());
    while let Some(batch) = decoder.next_batch()? {
        let mut columns = batch.columns().to_vec();
        columns.push(Arc::new(Float32Array::from_iter_values(scores.by_ref().take(batch.num_rows()))));
        batches.push(batch_of(schema.clone(), columns, batch.num_rows())?);
    }
    Ok(batches)
}

#[async_trait]
impl TableProvider for Made {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn table_type(&self) -> TableType {
        TableType::View
    }

    async fn scan(
        &self,
        _: &dyn Session,
        projection: Option<&[usize]>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let only: Arc<dyn PartitionStream> = Arc::new(self.clone());
        Ok(Arc::new(StreamingTableExec::try_new(self.schema.clone(), vec![only], projection, [], false, None)?))
    }
}

impl PartitionStream for Made {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, context: Arc<TaskContext>) -> SendableRecordBatchStream {
        let Self { schema, make, .. } = self.clone();
        let made = stream::once(async move { make(Site::of(&context)?, schema).await.map_err(external) });
        let batches = made.map_ok(|batches| stream::iter(batches.into_iter().map(Ok))).try_flatten();
        Box::pin(RecordBatchStreamAdapter::new(self.schema.clone(), batches))
    }
}

impl fmt::Debug for Made {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Made").field("schema", &self.schema).finish_non_exhaustive()
    }
}
