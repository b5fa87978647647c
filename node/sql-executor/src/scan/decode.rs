//! From entries to batches of rows.

use std::collections::VecDeque;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use firesteel_grid::{Entry, Grid};
use firesteel_sql_api::{ColumnType, Error};
use firesteel_sql_functions::ColumnBuilder;
use firesteel_sql_index::Condition;
use firesteel_sql_rows::{ReadError, RowReader, Table};

use crate::conditions;
use crate::site::Query;

/// Columns begin with room for this many rows, so that a short result stays small.
const FIRST_ROWS: usize = 32;
/// Entries lie all over memory, and a scan would spend most of its time waiting for one after the other. So many are
/// touched together, which lets the processor fetch them side by side.
const AHEAD: usize = 32;

/// Where a row's header, first fields and footer are.
#[inline]
fn touch(entry: &Entry) {
    let value = entry.value();
    std::hint::black_box([value.first(), value.get(value.len() / 2), value.last()].map(|byte| byte.copied()));
}

pub struct Decoder {
    grid: Grid,
    /// Reads the columns that are wanted, and after them those of the conditions.
    reader: RowReader,
    conditions: Vec<Condition>,
    schema: SchemaRef,
    types: Vec<ColumnType>,
    builders: Vec<ColumnBuilder>,
    /// The rows in the builders and the bytes of their entries, and how many of each make a batch.
    filled: (usize, usize),
    full: (usize, usize),
    batches: VecDeque<RecordBatch>,
}

impl Decoder {
    pub fn new(query: &Query, table: Arc<Table>, columns: &[usize], conditions: Vec<Condition>) -> Self {
        let grid = query.shared.grid.clone();
        let named = || columns.iter().map(|&column| (&*table.columns[column].name, table.columns[column].ty));
        let (schema, types) = (super::schema_of(named()), named().map(|(_, ty)| ty).collect::<Vec<_>>());
        let read: Vec<usize> = columns.iter().copied().chain(conditions.iter().map(|it| it.column)).collect();
        Self {
            reader: RowReader::new(table, &read, &grid.metadata()),
            grid,
            conditions,
            schema,
            builders: types.iter().map(|ty| ColumnBuilder::new(*ty, FIRST_ROWS)).collect(),
            types,
            filled: (0, 0),
            full: (query.batch_rows, query.shared.batch_bytes()),
            batches: VecDeque::new(),
        }
    }

    /// Returns how many of the entries were rows that met the conditions.
    pub async fn take(&mut self, entries: Vec<Entry>) -> Result<usize, Error> {
        let (mut rows, mut entries) = (0, entries.into_iter());
        entries.as_slice().iter().take(AHEAD).for_each(touch);
        for at in 0.. {
            if at % AHEAD == 0 {
                entries.as_slice().iter().skip(AHEAD).take(AHEAD).for_each(touch);
            }
            // Dropped while it is still in the processor's cache.
            let Some(entry) = &entries.next() else { break };
            rows += usize::from(match self.push(entry) {
                Ok(is_row) => is_row,
                Err(ReadError::UnknownSchema { .. }) => {
                    self.grid.cluster().catch_up().await.map_err(firesteel_grid::Error::from)?;
                    self.reader.learn(&self.grid.metadata());
                    self.push(entry)?
                }
                Err(failed) => return Err(failed.into()),
            });
        }
        Ok(rows)
    }

    #[inline]
    fn push(&mut self, entry: &Entry) -> Result<bool, ReadError> {
        let Some(row) = self.reader.row(entry.key(), entry.value())? else { return Ok(false) };
        for (at, condition) in self.conditions.iter().enumerate() {
            if !conditions::holds(&condition.test, &row.cell(self.builders.len() + at).map_err(ReadError::Failed)?) {
                return Ok(false);
            }
        }
        for (at, builder) in self.builders.iter_mut().enumerate() {
            row.cell(at).and_then(|cell| builder.push(cell)).map_err(ReadError::Failed)?;
        }
        self.filled = (self.filled.0 + 1, self.filled.1 + entry.bytes());
        if self.filled.0 >= self.full.0 || self.filled.1 >= self.full.1 {
            self.cut().map_err(ReadError::Failed)?;
        }
        Ok(true)
    }

    fn cut(&mut self) -> Result<(), Error> {
        let rows = std::mem::take(&mut self.filled).0;
        let next = self.types.iter().map(|ty| ColumnBuilder::new(*ty, rows)).collect();
        let mut columns: Vec<_> =
            std::mem::replace(&mut self.builders, next).iter_mut().map(ColumnBuilder::finish).collect();
        // Quotas count a buffer's capacity.
        columns.iter_mut().for_each(datafusion::arrow::array::Array::shrink_to_fit);
        self.batches.push_back(super::batch_of(self.schema.clone(), columns, rows)?);
        Ok(())
    }

    pub fn has_batch(&self) -> bool {
        !self.batches.is_empty()
    }

    /// A full batch if there is one, or else whatever rows there are.
    pub fn next_batch(&mut self) -> Result<Option<RecordBatch>, Error> {
        if self.batches.is_empty() && self.filled.0 > 0 {
            self.cut()?;
        }
        Ok(self.batches.pop_front())
    }
}
