//! `UPDATE` and `DELETE`: a query for the stored keys, the stored values and the new cells, and then compare-and-set.

use std::sync::Arc;

use bytes::Bytes;
use firesteel_grid::{Cache, Condition};
use firesteel_sql_api::{Error, ErrorKind};
use firesteel_sql_dialect::{Body, Delete, Expr, Item, Query, Select, Source, TableName, Update};
use firesteel_sql_index::Test;
use firesteel_sql_rows::{Catalog, Datum, KEY_BYTES, RowWriter, Table, VALUE_BYTES};

use super::fingerprint;
use super::formula::Formula;
use super::maker::Maker;
use super::spool::Spool;
use super::store::{Write, store};
use crate::call::Call;
use crate::cells::Operand;
use crate::engine::{Node, column_of, target};
use crate::look_up::{LookUp, Names};
use crate::planning::cells_of;
use crate::prepared::Work;

/// The most rows whose turns are held at once.
const GROUP: usize = 16;
/// After losing this often with the primary's turn, a writer takes every node's.
const PATIENT_ROUNDS: usize = 2;
/// The direct path leaves a statement that adds more than this to the other, counting each row as so much at least.
const DIRECT_BYTES: usize = 64 << 10;
const ROW_BYTES: usize = 256;
/// The columns of the query that come before the computed cells.
const STORED: usize = 2;

pub(crate) struct Change {
    pub table: Arc<Table>,
    cache: Cache,
    /// None deletes.
    writer: Option<RowWriter>,
    /// One for each column that is set. None stands for the next of those that the query computes.
    cells: Vec<Option<Operand>>,
    pub query: Query,
    /// The same query, but of the columns that the formulas read.
    direct: Option<(LookUp, Vec<Formula>)>,
}

/// What the two statements have in common.
struct Rows<'a> {
    name: &'a TableName,
    alias: &'a Option<String>,
    filter: &'a Option<Expr>,
    limit: &'a Option<Expr>,
}

impl Rows<'_> {
    fn query(&self, cells: impl Iterator<Item = Expr>) -> Query {
        let items = [KEY_BYTES, VALUE_BYTES].map(Expr::column).into_iter().chain(cells).map(Item::from).collect();
        let from = Some(Source::Table { name: self.name.clone(), alias: self.alias.clone() });
        let select = Select { items, from, filter: self.filter.clone(), ..Select::default() };
        Query { limit: self.limit.clone(), ..select.into() }
    }
}

impl Change {
    pub fn delete(node: &Node, catalog: &Catalog, schema: &str, delete: &Delete) -> Result<Self, Error> {
        let Delete { table: name, alias, filter, limit } = delete;
        let (table, query) =
            (target(catalog, schema, name)?, Rows { name, alias, filter, limit }.query([].into_iter()));
        let direct = LookUp::of(&query, catalog, schema).map(|look_up| (look_up, Vec::new()));
        Ok(Self { cache: node.indexes.cache(&table)?, table, writer: None, cells: Vec::new(), query, direct })
    }

    pub fn update(node: &Node, catalog: &Catalog, schema: &str, update: &Update) -> Result<Self, Error> {
        let Update { table: name, alias, assignments, filter, limit } = update;
        let (table, rows) = (target(catalog, schema, name)?, Rows { name, alias, filter, limit });
        let (mut columns, mut cells, mut exprs) = (Vec::new(), Vec::new(), Vec::new());
        for (name, expr) in assignments {
            let column = column_of(&table, name)?;
            let cell = expr
                .as_ref()
                .map_or_else(|| Some(Operand::Literal(table.columns[column].default.clone())), Operand::of);
            exprs.extend(expr.as_ref().filter(|_| cell.is_none()).map(|expr| (column, expr)));
            columns.push(column);
            cells.push(cell);
        }
        let mut counts_rows =
            |expr: &Expr| matches!(expr, Expr::Call(call) if call.over.is_some() || call.name == "ROWNUM");
        if exprs.iter().any(|(_, expr)| expr.any(&mut counts_rows)) {
            let reason =
                "SET cannot have a window function or ROWNUM, since a row may have to be computed again by itself";
            return Err(ErrorKind::Unsupported.says(format!("{reason}; use MERGE INTO ... SELECT")));
        }
        let writer = Some(RowWriter::updating(table.clone(), &columns, &node.grid.metadata())?);
        let names = Names { table: &table, alias: alias.as_deref() };
        let formulas =
            exprs.iter().map(|(target, expr)| Formula::of(*target, expr, &names)).collect::<Option<Vec<_>>>();
        let direct = formulas.and_then(|formulas| {
            let read = formulas.iter().map(|formula| Expr::column(&table.columns[formula.column].name));
            Some((LookUp::of(&rows.query(read), catalog, schema)?, formulas))
        });
        let query = rows.query(exprs.into_iter().map(|(_, expr)| expr.clone()));
        Ok(Self { cache: node.indexes.cache(&table)?, table, writer, cells, query, direct })
    }

    fn of(call: &Call) -> &Self {
        let Work::Change(change) = &call.bound.work else { unreachable!("only a change asks") };
        change
    }

    pub fn look_up(&self) -> Option<&LookUp> {
        self.direct.as_ref().map(|(look_up, _)| look_up)
    }

    /// That of the one row that it reads and writes, if there is only one.
    pub fn fingerprint(&self, call: &Call) -> Option<u64> {
        let look_up = self.look_up()?;
        fingerprint(&self.table, |column| Some(look_up.pinned(column)?.value(&call.arguments)))
    }

    pub async fn run(&self, call: &Arc<Call>) -> Result<(), Error> {
        match self.look(call, None).await? {
            Some(writes) => self.apply(call, writes).await,
            None => {
                let planned = |call: Arc<Call>| async move {
                    let mut spool = Self::of(&call).plan(&call, None).await?;
                    while let Some(writes) = spool.take().await? {
                        Self::of(&call).apply(&call, writes).await?;
                    }
                    Ok(())
                };
                Box::pin(call.aside(planned)).await
            }
        }
    }

    async fn apply(&self, call: &Arc<Call>, mut writes: Vec<Write>) -> Result<(), Error> {
        let mut left = Vec::new();
        if writes.len() <= GROUP {
            let is_taken = |write: &mut Write| call.node.turns.is_taken(&self.cache, &write.key);
            left.extend(writes.extract_if(.., is_taken).map(|write| write.key));
        }
        left.extend(self.store(call, &writes).await?);
        if left.is_empty() { Ok(()) } else { Box::pin(self.settle(call, left)).await }
    }

    /// Gives the keys whose entries are no longer those that were read.
    async fn store(&self, call: &Call, writes: &[Write]) -> Result<Vec<Bytes>, Error> {
        Ok(store(call, &self.cache, writes).await?.into_iter().map(|index| writes[index].key.clone()).collect())
    }

    /// Goes on until each of the rows is written, or no longer meets the statement's condition.
    async fn settle(&self, call: &Arc<Call>, mut keys: Vec<Bytes>) -> Result<(), Error> {
        while keys.len() > GROUP {
            let before = keys.len();
            keys = self.retry(call, keys).await?;
            if keys.len() > before / 2 {
                break;
            }
        }
        for group in keys.chunks(GROUP) {
            let (mut keys, mut round) = (group.to_vec(), 0);
            while !keys.is_empty() {
                let _turns = call.node.turns.take(&self.cache, &keys, round >= PATIENT_ROUNDS).await;
                (keys, round) = (self.retry(call, keys).await?, round + 1);
                tokio::task::coop::consume_budget().await;
            }
        }
        Ok(())
    }

    async fn retry(&self, call: &Arc<Call>, keys: Vec<Bytes>) -> Result<Vec<Bytes>, Error> {
        call.node.metrics.write_retries.inc_by(keys.len() as u64);
        let keys: Vec<_> = keys.iter().map(|key| Datum::Binary(key.to_vec().into())).collect();
        if let Some(writes) = self.look(call, Some(&keys)).await? {
            return self.store(call, &writes).await;
        }
        let planned = |call: Arc<Call>| async move {
            let (mut spool, mut left) = (Self::of(&call).plan(&call, Some(keys)).await?, Vec::new());
            while let Some(writes) = spool.take().await? {
                left.extend(Self::of(&call).store(&call, &writes).await?);
            }
            Ok(left)
        };
        call.aside(planned).await
    }

    /// The writes, by the direct path, of all rows or of those with these keys.
    async fn look(&self, call: &Call, keys: Option<&[Datum<'static>]>) -> Result<Option<Vec<Write>>, Error> {
        let Some((look_up, formulas)) = &self.direct else { return Ok(None) };
        let only = |keys: &[_]| firesteel_sql_index::Condition {
            column: self.table.key_bytes(),
            test: Test::In(keys.to_vec()),
        };
        let Some(mut found) = look_up.find(call, keys.map(only)).await? else { return Ok(None) };
        let given: usize = self.cells.iter().flatten().map(|cell| size(cell.value(&call.arguments))).sum();
        if found.rows > 1 && found.rows * (given + ROW_BYTES) > DIRECT_BYTES {
            return Ok(None);
        }
        for row in found.cells.chunks_mut(STORED + formulas.len()) {
            for (cell, formula) in row[STORED..].iter_mut().zip(formulas) {
                let Some(result) = formula.apply(cell, &call.arguments) else { return Ok(None) };
                *cell = result;
            }
        }
        let (mut maker, mut writes) = (self.maker(call), Vec::with_capacity(found.rows));
        for row in found.cells.chunks(STORED + formulas.len()) {
            writes.push(self.write(call, &mut maker, row).await?);
        }
        Ok(Some(writes))
    }

    /// The same by the planned path.
    async fn plan(&self, call: &Call, keys: Option<Vec<Datum<'static>>>) -> Result<Spool, Error> {
        let mut query = self.query.clone();
        if let (Some(keys), Body::Select(select)) = (keys, &mut query.body) {
            let only = Expr::InList(Box::new(Expr::column(KEY_BYTES)), keys.into_iter().map(Expr::Literal).collect());
            select.filter = Some(select.filter.take().into_iter().fold(only, Expr::and));
        }
        let state = call.node.executor.state();
        let (mut maker, mut spool) = (self.maker(call), Spool::new(&state));
        let mut rows = call.rows(&query, state).await?;
        spool.quota = Some(rows.reserve());
        while let Some(batch) = rows.next().await? {
            let columns = cells_of(&batch)?;
            for index in 0..batch.num_rows() {
                let row: Vec<_> = columns.iter().map(|cells| cells.get(index)).collect();
                spool.push(self.write(call, &mut maker, &row).await?)?;
            }
        }
        Ok(spool)
    }

    fn maker<'a>(&'a self, call: &'a Call) -> Option<Maker<'a>> {
        self.writer.as_ref().map(|writer| Maker::new(&call.node, writer))
    }

    async fn write(&self, call: &Call, maker: &mut Option<Maker<'_>>, row: &[Datum<'_>]) -> Result<Write, Error> {
        let [Datum::Binary(key), Datum::Binary(old), results @ ..] = row else {
            return Err(ErrorKind::Other.says("A row to be changed came without its stored key and value"));
        };
        let when = Condition::Equals(Bytes::copy_from_slice(old));
        let Some(maker) = maker else { return Write::new(key.to_vec(), when, None) };
        let mut results = results.iter().map(Datum::borrowed);
        let mut cells = Vec::with_capacity(self.cells.len());
        for cell in &self.cells {
            cells.extend(cell.as_ref().map(|given| given.value(&call.arguments).borrowed()).or_else(|| results.next()));
        }
        let written = maker.make(|writer| writer.update(key, old, &cells)).await?;
        Write::new(written.key, when, Some(written.value))
    }
}

fn size(cell: &Datum) -> usize {
    match cell {
        Datum::Varchar(text) => text.len(),
        Datum::Binary(bytes) | Datum::Other(bytes) => bytes.len(),
        _ => 0,
    }
}
