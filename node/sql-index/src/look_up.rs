//! Small queries on one table, answered a row at a time and without a plan.

use std::cmp::Ordering;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use firesteel_grid::{Cache, Entry, Grid, PartitionSet};
use firesteel_metadata::NodeId;
use firesteel_sql_api::Error;
use firesteel_sql_rows::{Datum, RowReader, Table};
use futures::future::join_all;
use serde::{Deserialize, Serialize};

use crate::access::{Ranges, Way};
use crate::choice::choose_for;
use crate::filter::Filter;
use crate::peers::{self, TableName};
use crate::reader::{KeyChunks, keys_in, read_key};
use crate::{Condition, Indexes, OrderBy};

/// A look-up runs among the tasks that serve requests, so on each node it gives up past any of these.
const MAX_ROWS: usize = 2048;
const MAX_VISITED: usize = 8192;
const MAX_BYTES: usize = 1 << 20;

/// A whole query on one table.
#[derive(Clone, Copy)]
pub struct Lookup<'a> {
    pub table: &'a Arc<Table>,
    /// All of them are applied.
    pub conditions: &'a [Condition],
    /// Positions in `Table::columns`, hidden ones too.
    pub columns: &'a [usize],
    pub order: &'a [OrderBy],
    /// With the offset added, if there is one.
    pub limit: Option<u64>,
}

/// What a look-up gives.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Found {
    pub rows: usize,
    /// Row after row, one for each of [`Lookup::columns`].
    pub cells: Vec<Datum<'static>>,
}

/// A [`Lookup`] on its way to a peer, which answers with an `Option<Found>` whose rows end with the cells of the order.
#[derive(Serialize, Deserialize)]
pub(crate) struct Question {
    table: TableName,
    conditions: Vec<Condition>,
    columns: Vec<usize>,
    order: Vec<OrderBy>,
    limit: Option<u64>,
    partitions: PartitionSet,
}

impl Indexes {
    /// `None` if no key or index narrows it, the result is large, a row cannot be read, or a node is not ready for it.
    /// The caller then plans it.
    pub async fn look_up(&self, lookup: &Lookup<'_>, partitions: &PartitionSet) -> Result<Option<Found>, Error> {
        let Some(filter) = lookup.filter() else { return Ok(None) };
        let (access, cache) = (choose_for(lookup.table, &filter, lookup.order), self.cache(lookup.table)?);
        let (wanted, is_limited) = (access.narrow(partitions), access.is_ordered() && lookup.most() <= MAX_ROWS);
        let found = match access.way {
            Way::Nothing => Some(Found::default()),
            Way::Keys(keys) if keys.len() <= MAX_ROWS => {
                let mut rows = Rows::new(&self.0.grid, lookup, &filter);
                let taken = match &keys_in(&cache, keys, partitions)[..] {
                    [key] => rows.take(read_key(&cache, key).await?.as_slice(), false),
                    keys => {
                        let (mut chunks, mut taken) = (KeyChunks::new(keys.to_vec()), Some(()));
                        while taken.is_some()
                            && let Some(entries) = Box::pin(chunks.next(&cache)).await?
                        {
                            taken = rows.take(&entries, false);
                        }
                        taken
                    }
                };
                taken.map(|()| rows.found)
            }
            Way::Index(ranges) if ranges.is_selective || is_limited => match &cache.sites(&wanted)[..] {
                [(node, _)] if *node == self.0.grid.cluster().node_id() => {
                    self.look_here(lookup, &filter, &cache, &ranges, &wanted).await
                }
                sites => Box::pin(self.look_at(sites, lookup, &filter, &cache, &ranges)).await,
            },
            _ => None,
        };
        Ok(found.map(|found| lookup.arrange(found, lookup.columns.len())))
    }

    async fn look_at(
        &self,
        sites: &[(NodeId, PartitionSet)],
        lookup: &Lookup<'_>,
        filter: &Filter<'_>,
        cache: &Cache,
        ranges: &Ranges,
    ) -> Option<Found> {
        let look = |(node, partitions): (NodeId, PartitionSet)| async move {
            if node == self.0.grid.cluster().node_id() {
                return self.look_here(lookup, filter, cache, ranges, &partitions).await;
            }
            let Lookup { table, conditions, columns, order, limit } = *lookup;
            let (conditions, columns, order) = (conditions.to_vec(), columns.to_vec(), order.to_vec());
            let question = Question { table: TableName::of(table), conditions, columns, order, limit, partitions };
            self.ask::<Option<Found>>(node, &peers::Question::LookUp(question)).await?
        };
        let mut all = Found::default();
        for found in join_all(sites.iter().copied().map(look)).await {
            let found = found.filter(|it| it.rows <= MAX_ROWS && it.cells.len() == it.rows * lookup.width())?;
            all.rows += found.rows;
            all.cells.extend(found.cells);
        }
        Some(all)
    }

    pub(crate) async fn answer_look_up(&self, question: Question) -> Option<Found> {
        let Question { table, conditions, columns, order, limit, partitions } = &question;
        let table = &table.find(&self.catalog())?;
        let lookup = Lookup { table, conditions, columns, order, limit: *limit };
        let filter = lookup.filter()?;
        let Way::Index(ranges) = choose_for(table, &filter, order).way else { return None };
        let found = self.look_here(&lookup, &filter, &self.cache(table).ok()?, &ranges, partitions).await?;
        Some(if found.rows > lookup.most() { lookup.arrange(found, lookup.width()) } else { found })
    }

    /// Whatever goes wrong here, the plan either gets round it or reports it.
    async fn look_here(
        &self,
        lookup: &Lookup<'_>,
        filter: &Filter<'_>,
        cache: &Cache,
        ranges: &Ranges,
        wanted: &PartitionSet,
    ) -> Option<Found> {
        let mut walk = self.walk(lookup.table, cache, ranges, wanted).await.ok()?.filter(|it| it.covered == *wanted)?;
        let (mut rows, mut step) = (Rows::new(&self.0.grid, lookup, filter), lookup.most().min(256));
        while rows.lacking > 0
            && let Some(chunk) = walk.step(cache, step).await.ok()?
        {
            rows.take(&chunk.entries, chunk.in_order)?;
            step = MAX_VISITED.min(2 * step);
            if walk.visited > MAX_VISITED {
                return None;
            }
        }
        self.0.index_reads.fetch_add(1, Relaxed);
        Some(rows.found)
    }
}

impl<'a> Lookup<'a> {
    fn filter(&self) -> Option<Filter<'a>> {
        let exist = self.kept().all(|column| column < self.table.columns.len());
        Some(Filter::new(self.table, self.conditions)).filter(|filter| filter.is_whole && exist)
    }

    /// The columns of a row until it is sorted.
    fn kept(&self) -> impl Iterator<Item = usize> {
        self.columns.iter().copied().chain(self.order.iter().map(|it| it.column))
    }

    fn width(&self) -> usize {
        self.columns.len() + self.order.len()
    }

    fn most(&self) -> usize {
        self.limit.and_then(|limit| limit.try_into().ok()).unwrap_or(usize::MAX)
    }

    /// Sorts, applies the limit, and leaves the first so many cells of each row.
    fn arrange(&self, Found { rows, mut cells }: Found, kept: usize) -> Found {
        let (width, limited) = (self.width(), rows.min(self.most()));
        if self.order.is_empty() {
            cells.truncate(limited * width);
            return Found { rows: limited, cells };
        }
        let mut places: Vec<usize> = (0..rows).map(|row| row * width).collect();
        places.sort_by(|a, b| {
            let by_column = (self.columns.len()..).zip(self.order).map(|(at, OrderBy { descending, .. })| {
                if *descending { cells[b + at].cmp(&cells[a + at]) } else { cells[a + at].cmp(&cells[b + at]) }
            });
            by_column.into_iter().find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
        });
        let mut arranged = Vec::with_capacity(limited * kept);
        for place in &places[..limited] {
            arranged.extend(cells[*place..][..kept].iter_mut().map(|cell| std::mem::replace(cell, Datum::Null)));
        }
        Found { rows: limited, cells: arranged }
    }
}

/// Collects the rows that match.
struct Rows<'a> {
    /// Of the filter's columns, and then those that are kept.
    reader: RowReader,
    filter: &'a Filter<'a>,
    width: usize,
    is_any_order: bool,
    /// How many more it takes in order before no later one can be within the limit.
    lacking: usize,
    bytes: usize,
    found: Found,
}

impl<'a> Rows<'a> {
    fn new(grid: &Grid, lookup: &Lookup, filter: &'a Filter<'a>) -> Self {
        let columns: Vec<_> = filter.columns.iter().map(|wanted| wanted.column).chain(lookup.kept()).collect();
        Self {
            reader: RowReader::new(lookup.table.clone(), &columns, &grid.metadata()),
            filter,
            width: lookup.width(),
            is_any_order: lookup.order.iter().all(|it| filter.fixes(lookup.table.unaliased(it.column))),
            lacking: lookup.most(),
            bytes: 0,
            found: Found::default(),
        }
    }

    /// None if one cannot be read, or they are too many.
    fn take(&mut self, entries: &[Entry], in_order: bool) -> Option<()> {
        let tested = self.filter.columns.len();
        self.found.cells.reserve(entries.len().min(self.lacking) * self.width);
        'rows: for entry in entries {
            if self.lacking == 0 {
                break;
            }
            let Some(row) = self.reader.row(entry.key(), entry.value()).ok()? else { continue };
            for (at, wanted) in self.filter.columns.iter().enumerate() {
                if !wanted.matches(&row.cell(at).ok()?) {
                    continue 'rows;
                }
            }
            // One row may have any size.
            if self.found.rows == MAX_ROWS || self.bytes > MAX_BYTES {
                return None;
            }
            for at in tested..tested + self.width {
                let cell = row.cell(at).ok()?;
                self.bytes += match &cell {
                    Datum::Varchar(text) => text.len(),
                    Datum::Binary(bytes) | Datum::Other(bytes) => bytes.len(),
                    _ => size_of::<u64>(),
                };
                self.found.cells.push(cell.into_owned());
            }
            self.found.rows += 1;
            self.lacking -= usize::from(in_order || self.is_any_order);
        }
        Some(())
    }
}
