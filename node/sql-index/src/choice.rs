//! Choosing an access, by the form of the conditions alone.

use std::cmp::Reverse;

use firesteel_binary::canonical_key;
use firesteel_grid::PartitionSet;
use firesteel_sql_api::{Error, ErrorKind};
use firesteel_sql_rows::{Datum, IndexColumn, Table};

use crate::access::{Direction, Ranges, Way};
use crate::definition::{self, Definition};
use crate::filter::{Filter, Wanted};
use crate::item_key::{Span, WHOLE, encoded, joined};
use crate::{Access, Condition, OrderBy};

/// The lists of several columns are multiplied out up to this many keys or ranges. One list may be longer.
const MAX_COMBINATIONS: usize = 16_384;
const MAX_COMBINED_BYTES: usize = 16 << 20;

/// The best way to the rows. Give an `order` only if a limit follows it, or the sort would otherwise be large: a whole
/// index is then read in place of a scan.
pub fn choose(table: &Table, conditions: &[Condition], order: &[OrderBy]) -> Access {
    choose_for(table, &Filter::new(table, conditions), order)
}

pub(crate) fn choose_for(table: &Table, filter: &Filter, order: &[OrderBy]) -> Access {
    if filter.matches_nothing() {
        return Access { way: Way::Nothing, partitions: Some(PartitionSet::default()) };
    }
    let way = keys(table, filter).map(Way::Keys).or_else(|| {
        let fits = definition::sorted(table).map(|index| Fit::new(table, index, filter, order));
        let best =
            fits.filter(|fit| fit.narrowing > 0 || fit.direction.is_some()).min_by_key(|fit| Reverse(fit.rank()));
        best.map(|fit| Way::Index(fit.ranges(table, filter)))
    });
    Access { way: way.unwrap_or(Way::Scan), partitions: partitions(table, filter) }
}

/// For the thin protocol's index query: the index of that name, or else the one that begins with the conditions'
/// columns (the primary key's if there are none). Also gives the index's order. The errors are those for the client.
pub fn choose_index(
    table: &Table,
    name: Option<&str>,
    conditions: &[Condition],
) -> Result<(Access, Vec<OrderBy>), Error> {
    let failure = |why: String| ErrorKind::NoSuchIndex.says(format!("Failed to parse IndexQuery. {why}"));
    let filter = Filter::new(table, conditions);
    let begins_with_them = |index: &Definition| {
        let first = index.columns.get(..filter.columns.len());
        first.is_some_and(|first| first.iter().all(|it| filter.of(table.unaliased(it.column)).is_some()))
    };
    let fields = || filter.columns.iter().map(|it| &*table.columns[it.column].name).collect::<Vec<_>>().join(", ");
    let index = match name {
        Some(name) => (definition::sorted(table).find(|index| index.name == name))
            .or_else(|| definition::sorted(table).find(|index| index.name.to_uppercase() == name.to_uppercase()))
            .ok_or_else(|| failure(format!("No index found for name: {name}")))?,
        None if conditions.is_empty() => definition::primary(table),
        None => (definition::sorted(table).find(begins_with_them))
            .ok_or_else(|| failure(format!("No index found for criteria: none begins with {}", fields())))?,
    };
    if !begins_with_them(&index) {
        return Err(failure(format!("Index doesn't match criteria: {} does not begin with {}", index.name, fields())));
    }
    let order: Vec<OrderBy> = index.columns.iter().map(|column| (*column).into()).collect();
    let way = Way::Index(Fit::new(table, index, &filter, &order).ranges(table, &filter));
    Ok((Access { way, partitions: partitions(table, &filter) }, order))
}

fn partitions(table: &Table, filter: &Filter) -> Option<PartitionSet> {
    let points = filter.points(table.affinity_column?)?.iter().filter(|point| !point.is_null());
    points.map(|point| table.partition_for(point)).collect()
}

fn keys(table: &Table, filter: &Filter) -> Option<Vec<Vec<u8>>> {
    let mut keys = Vec::new();
    if let Some(points) = filter.points(table.key_bytes()) {
        for point in points {
            match point {
                Datum::Binary(key) if canonical_key(key).is_ok_and(|stored| stored == *key) => keys.push(key.to_vec()),
                _ => {}
            }
        }
    } else if let Some(points) = filter.points(table.key()) {
        for point in points.iter().filter(|point| !point.is_null()) {
            keys.extend(table.keys_for_whole(point)?);
        }
    } else {
        let lists = table.key_columns.iter().map(|column| filter.points(*column)).collect::<Option<Vec<_>>>()?;
        let combinations = lists.iter().try_fold(1, |count, list| multiplied(count, list.len()))?;
        let (mut cells, mut bytes) = (Vec::with_capacity(lists.len()), 0);
        for mut number in 0..combinations {
            cells.clear();
            for list in &lists {
                cells.push(list[number % list.len()].borrowed());
                number /= list.len();
            }
            // A client's key may have a field that is null or missing.
            if cells.iter().any(Datum::is_null) || bytes > MAX_COMBINED_BYTES {
                return None;
            }
            keys.extend(table.keys_for(&cells)?.into_iter().inspect(|key| bytes += key.len()));
        }
    }
    keys.sort_unstable();
    keys.dedup();
    Some(keys)
}

fn multiplied(count: usize, by: usize) -> Option<usize> {
    count.checked_mul(by).filter(|product| *product <= MAX_COMBINATIONS.max(count).max(by))
}

/// What one index can do for a query.
struct Fit<'t> {
    index: Definition<'t>,
    /// How many of its first columns have their values listed.
    listed: usize,
    /// A listed column counts for more than both ends of a range on the next.
    narrowing: usize,
    direction: Option<Direction>,
}

impl<'t> Fit<'t> {
    fn new(table: &Table, index: Definition<'t>, filter: &Filter, order: &[OrderBy]) -> Self {
        let wanted = |at: usize| filter.of(table.unaliased(index.columns.get(at)?.column));
        let counts = (0..).map_while(|at| wanted(at)?.points.as_ref().map(Vec::len));
        let products = counts.scan(1, |count, by| multiplied(*count, by).map(|product| *count = product));
        let listed = products.count();
        let narrowing = 3 * listed + wanted(listed).map_or(0, |next| next.ends());
        Self { direction: direction(table, &index.columns, filter, order), index, listed, narrowing }
    }

    fn rank(&self) -> impl Ord + use<> {
        (self.narrowing, self.direction.is_some(), self.index.is_declared, Reverse(self.index.columns.len()))
    }

    fn ranges(self, table: &Table, filter: &Filter) -> Ranges {
        let (listed, rest) = self.index.columns.split_at(self.listed);
        let mut prefixes = vec![vec![WHOLE]];
        for IndexColumn { column, descending } in listed {
            let points = filter.points(table.unaliased(*column)).unwrap_or_default();
            let cells: Vec<_> = points.iter().map(|point| encoded(point, *descending)).collect();
            prefixes = prefixes.iter().flat_map(|prefix| cells.iter().map(|cell| joined(prefix, cell))).collect();
        }
        prefixes.sort_unstable();
        prefixes.dedup();
        let ends = rest.first().and_then(|&IndexColumn { column, descending }| {
            let Wanted { lower, upper, .. } = filter.of(table.unaliased(column))?;
            let ends = if descending { [upper, lower] } else { [lower, upper] };
            Some(ends.map(|end| end.map(|cell| encoded(cell, descending))))
        });
        let span = |prefix: Vec<u8>| match &ends {
            Some([first, last]) => {
                Span::between(&prefix, first.as_ref().map(|it| &**it), last.as_ref().map(|it| &**it))
            }
            None => Span::beginning_with(prefix),
        };
        Ranges {
            name: self.index.name.to_owned(),
            columns: self.index.columns.iter().map(|column| (*column).into()).collect(),
            spans: prefixes.into_iter().map(span).collect(),
            is_selective: self.narrowing > 0,
            direction: self.direction,
        }
    }
}

/// A column whose value is fixed has no bearing on the order, in the index or in the query.
fn direction(table: &Table, columns: &[IndexColumn], filter: &Filter, order: &[OrderBy]) -> Option<Direction> {
    let varies = |it: &OrderBy| !filter.fixes(table.unaliased(it.column));
    let (mut own, mut is_backward) = (columns.iter().map(|column| OrderBy::from(*column)).filter(varies), None);
    for asked in order.iter().copied().filter(varies) {
        let own = own.next().filter(|own| table.unaliased(own.column) == table.unaliased(asked.column))?;
        let differs = own.descending != asked.descending;
        if *is_backward.get_or_insert(differs) != differs {
            return None;
        }
    }
    match is_backward {
        Some(true) => Some(Direction::Backward),
        Some(false) => Some(Direction::Forward),
        // Any index has that order, which is no reason to read one.
        None => None,
    }
}
