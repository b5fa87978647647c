//! `INSERT` and `MERGE`.

use std::sync::Arc;

use firesteel_grid::{Cache, Condition};
use firesteel_sql_api::{Error, ErrorKind};
use firesteel_sql_dialect::{Expr, Insert, InsertSource, Item, Query, Select, Statement, TableName};
use firesteel_sql_rows::{Catalog, Datum, RowReader, RowWriter, Table};

use super::fingerprint;
use super::maker::Maker;
use super::spool::Spool;
use super::store::{Write, store};
use crate::call::Call;
use crate::engine::{Node, column_of, target};
use crate::planning::cells_of;
use crate::prepared::Work;

/// A longer list of rows is spooled.
const DIRECT_ROWS: usize = 64;
/// How many of the expressions among the `VALUES` one query computes.
const EXPRESSIONS_PER_QUERY: usize = 128;
/// How many duplicate keys an error names, and how much of each.
const NAMED_KEYS: usize = 10;
const KEY_TEXT_BYTES: usize = 200;

/// What becomes of a row whose key is taken.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Duplicates {
    #[default]
    Fail,
    Skip,
    Replace,
}

/// Some columns of a table, to which rows are added.
pub(crate) struct Destination {
    pub table: Arc<Table>,
    pub cache: Cache,
    pub columns: Vec<usize>,
    writer: RowWriter,
}

impl Destination {
    /// No columns are all of them.
    pub fn of(
        node: &Node,
        catalog: &Catalog,
        schema: &str,
        name: &TableName,
        columns: &[String],
    ) -> Result<Self, Error> {
        let table = target(catalog, schema, name)?;
        let columns: Vec<_> = match columns {
            [] => (0..table.visible().len()).collect(),
            names => names.iter().map(|name| column_of(&table, name)).collect::<Result<_, _>>()?,
        };
        let writer = RowWriter::inserting(table.clone(), &columns, &node.grid.metadata())?;
        Ok(Self { cache: node.indexes.cache(&table)?, table, columns, writer })
    }

    pub fn adder<'a>(&'a self, node: &'a Node, duplicates: Duplicates) -> Adder<'a> {
        Adder { maker: Maker::new(node, &self.writer), duplicates }
    }

    fn check_width(&self, width: usize) -> Result<(), Error> {
        if width == self.columns.len() {
            return Ok(());
        }
        let counts = format!("{} columns of {} get {width} values", self.columns.len(), self.table.name);
        Err(ErrorKind::Parsing.says(format!("Failed to parse query. Column count does not match: {counts}")))
    }

    /// A row's key, for a message.
    fn describe(&self, node: &Node, write: &Write) -> String {
        let Self { table, .. } = self;
        let mut reader = RowReader::new(table.clone(), &table.key_columns, &node.grid.metadata());
        let row = reader.row(&write.key, write.value.as_deref().unwrap_or_default());
        let mut text = match &row.ok().flatten().and_then(|row| row.cells().ok()).unwrap_or_default()[..] {
            [cell] => cell.to_string(),
            cells => {
                let field = |(&column, cell): (&usize, &Datum)| format!("{}={cell}", table.columns[column].name);
                format!("({})", table.key_columns.iter().zip(cells).map(field).collect::<Vec<_>>().join(", "))
            }
        };
        text.truncate(text.floor_char_boundary(KEY_TEXT_BYTES));
        text
    }
}

pub(crate) struct Adder<'a> {
    maker: Maker<'a>,
    duplicates: Duplicates,
}

impl Adder<'_> {
    pub async fn write(&mut self, cells: &[Datum<'_>]) -> Result<Write, Error> {
        let written = self.maker.make(|writer| writer.insert(cells)).await?;
        let when = if self.duplicates == Duplicates::Replace { Condition::Always } else { Condition::Absent };
        Write::new(written.key, when, Some(written.value))
    }
}

pub(crate) struct Insertion {
    destination: Destination,
    /// Whether it has `VALUES`, and nothing among them to compute.
    is_plain: bool,
}

fn is_plain(cell: &Expr) -> bool {
    matches!(cell, Expr::Literal(_) | Expr::Parameter(_))
}

fn parts(call: &Call) -> (&Insertion, &Insert) {
    let (Work::Insert(insertion), Statement::Insert(insert)) = (&call.bound.work, call.prepared.subject()) else {
        unreachable!("only an insertion asks")
    };
    (insertion, insert)
}

impl Insertion {
    pub fn bind(node: &Node, catalog: &Catalog, schema: &str, insert: &Insert) -> Result<Self, Error> {
        let destination = Destination::of(node, catalog, schema, &insert.table, &insert.columns)?;
        let table = &destination.table;
        let named = insert.merge_key.iter().map(|name| column_of(table, name).map(|column| table.unaliased(column)));
        let named = named.collect::<Result<Vec<_>, _>>()?;
        let is_key = named.iter().all(|it| table.key_columns.contains(it))
            && table.key_columns.iter().all(|it| named.contains(it));
        if !named.is_empty() && !is_key && named != [table.key()] {
            return Err(
                ErrorKind::Unsupported.says("MERGE finds rows by their primary key, so KEY must name just that")
            );
        }
        let InsertSource::Values(rows) = &insert.source else { return Ok(Self { destination, is_plain: false }) };
        rows.iter().try_for_each(|row| destination.check_width(row.len()))?;
        Ok(Self { destination, is_plain: rows.iter().flatten().flatten().all(is_plain) })
    }

    pub fn table(&self) -> &Table {
        &self.destination.table
    }

    /// None if it has to be computed.
    fn given<'a>(&'a self, call: &'a Call, position: usize, cell: &'a Option<Expr>) -> Option<&'a Datum<'static>> {
        match cell {
            None => Some(&self.table().columns[self.destination.columns[position]].default),
            Some(Expr::Literal(datum)) => Some(datum),
            Some(Expr::Parameter(index)) => Some(&call.arguments[*index]),
            Some(_) => None,
        }
    }

    /// Those of the rows that it writes, if they are known and it reads none.
    pub fn fingerprints(&self, call: &Call) -> Option<Vec<u64>> {
        let (InsertSource::Values(rows), true) = (&parts(call).1.source, self.is_plain) else { return None };
        let (table, columns) = (self.table(), &self.destination.columns);
        let position = |column| columns.iter().position(|named| table.unaliased(*named) == column);
        let of_row =
            |row| fingerprint(table, |column| self.given(call, position(column)?, <[_]>::get(row, position(column)?)?));
        rows.iter().map(|row| of_row(&row[..])).collect()
    }

    fn adder<'a>(&'a self, call: &'a Call) -> Adder<'a> {
        self.destination
            .adder(&call.node, if parts(call).1.merge { Duplicates::Replace } else { call.terms.duplicates })
    }

    pub async fn run(&self, call: &Arc<Call>) -> Result<(), Error> {
        let rows = match &parts(call).1.source {
            InsertSource::Values(rows) if self.is_plain && rows.len() <= DIRECT_ROWS => rows,
            _ => return Box::pin(call.aside(|call| async move { parts(&call).0.run_spooled(&call).await })).await,
        };
        let (mut adder, mut writes) = (self.adder(call), Vec::with_capacity(rows.len()));
        for row in rows {
            let given = |(position, cell)| self.given(call, position, cell).map(Datum::borrowed);
            let cells: Vec<_> = row.iter().enumerate().filter_map(given).collect();
            writes.push(adder.write(&cells).await?);
        }
        let mut taken = Taken::default();
        self.store(call, &writes, &mut taken).await?;
        taken.verdict(call)
    }

    async fn run_spooled(&self, call: &Call) -> Result<(), Error> {
        let state = call.node.executor.state();
        let (mut adder, mut spool) = (self.adder(call), Spool::new(&state));
        match &parts(call).1.source {
            InsertSource::Query(query) => {
                let mut rows = call.rows(query, state).await?;
                spool.quota = Some(rows.reserve());
                self.destination.check_width(rows.columns.len())?;
                while let Some(batch) = rows.next().await? {
                    let columns = cells_of(&batch)?;
                    for index in 0..batch.num_rows() {
                        let cells: Vec<_> = columns.iter().map(|cells| cells.get(index)).collect();
                        spool.push(adder.write(&cells).await?)?;
                    }
                }
            }
            // Each cell is converted to its column's type by itself, where a table of values would give them one type.
            InsertSource::Values(rows) => {
                let exprs: Vec<_> = rows.iter().flatten().flatten().filter(|cell| !is_plain(cell)).collect();
                let (mut groups, mut results) = (exprs.chunks(EXPRESSIONS_PER_QUERY), Vec::new().into_iter());
                for row in rows {
                    let mut cells = Vec::with_capacity(row.len());
                    for (position, cell) in row.iter().enumerate() {
                        let given = self.given(call, position, cell).map(Datum::borrowed);
                        if given.is_none() && results.len() == 0 {
                            results =
                                compute(call, groups.next().unwrap_or_default(), state.clone()).await?.into_iter();
                        }
                        cells.extend(given.or_else(|| results.next()));
                    }
                    spool.push(adder.write(&cells).await?)?;
                    tokio::task::coop::consume_budget().await;
                }
            }
        }
        let mut taken = Taken::default();
        while let Some(writes) = spool.take().await? {
            self.store(call, &writes, &mut taken).await?;
        }
        taken.verdict(call)
    }

    async fn store(&self, call: &Call, writes: &[Write], taken: &mut Taken) -> Result<(), Error> {
        let refused = store(call, &self.destination.cache, writes).await?;
        if call.terms.duplicates == Duplicates::Fail {
            let named = refused.iter().take(NAMED_KEYS - taken.keys.len());
            taken.keys.extend(named.map(|index| self.destination.describe(&call.node, &writes[*index])));
            taken.count += refused.len();
        }
        Ok(())
    }
}

async fn compute(
    call: &Call,
    exprs: &[&Expr],
    state: datafusion::execution::SessionState,
) -> Result<Vec<Datum<'static>>, Error> {
    let items = exprs.iter().map(|expr| Item::from((*expr).clone())).collect();
    let mut rows = call.rows(&Query::from(Select { items, ..Select::default() }), state).await?;
    let batch = rows.next().await?.ok_or_else(|| ErrorKind::Other.says("The expressions of VALUES gave no row"))?;
    Ok(cells_of(&batch)?.iter().map(|cells| cells.get(0).into_owned()).collect())
}

/// The keys that an `INSERT` found taken.
#[derive(Default)]
struct Taken {
    count: usize,
    keys: Vec<String>,
}

impl Taken {
    fn verdict(self, call: &Call) -> Result<(), Error> {
        let keys = self.keys.join(", ");
        let message = match self.count {
            0 => return Ok(()),
            1 if call.progress.written() == 0 => format!("Duplicate key during INSERT [key={keys}]"),
            count => {
                let more = if count > NAMED_KEYS { format!(" and {} more", count - NAMED_KEYS) } else { String::new() };
                format!("Failed to INSERT some keys because they are already in cache [keys=[{keys}]{more}]")
            }
        };
        Err(ErrorKind::DuplicateKey.says(message))
    }
}
