//! Random rows and queries, and what a scan makes of them.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::ops::{Bound, RangeBounds};

use firesteel_grid::{Entry, PartitionSet};
use firesteel_sql_index::{Condition, Lookup, OrderBy, Test, choose};
use firesteel_sql_rows::{Datum, RowReader};
use rand::Rng;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

use crate::support::*;

pub const IDS: i64 = 300;
pub const COLUMNS: [usize; 4] = [ID, AGE, CITY, NOTE];

pub type Row = Vec<Datum<'static>>;
pub type People = BTreeMap<i64, Person>;

/// Some notes are too long for a sort key, and differ only around or past where that is cut.
fn person(random: &mut StdRng) -> Person {
    let age = *[i32::MIN, -1, 0, 1, 2, 3, 255, 256, i32::MAX].choose(random).unwrap();
    let city = *["", "\0", "a", "a\0", "ab", "b", "é"].choose(random).unwrap();
    let start = "n".repeat(*[0, 1, 30, 248, 252, 254, 255, 400].choose(random).unwrap());
    let note = start + ["", "a", "z"].choose(random).unwrap();
    let [has_age, has_city, has_note] = [(); 3].map(|()| random.random_bool(0.9));
    Person { age: has_age.then_some(age), city: has_city.then(|| city.into()), note: has_note.then_some(note) }
}

fn row(id: i64, person: &Person) -> Row {
    let text = |text: &Option<String>| text.clone().map_or(Datum::Null, |text| Datum::Varchar(text.into()));
    vec![Datum::BigInt(id), person.age.map_or(Datum::Null, Datum::Int), text(&person.city), text(&person.note)]
}

pub async fn change(node: &Node, people: &mut People, count: usize, random: &mut StdRng) {
    let one = |_| (random.random_range(0..IDS), random.random_bool(0.85).then(|| person(random)));
    let changes: BTreeMap<_, _> = (0..count).map(one).collect();
    people.retain(|id, _| !changes.contains_key(id));
    people.extend(changes.iter().filter_map(|(id, person)| Some((*id, person.clone()?))));
    node.put(changes).await;
}

#[derive(Debug, Default)]
pub struct Query {
    pub conditions: Vec<Condition>,
    pub order: Vec<OrderBy>,
    pub limit: Option<u64>,
}

fn test(column: usize, random: &mut StdRng) -> Test {
    let value = |random: &mut StdRng| row(random.random_range(0..IDS), &person(random)).swap_remove(column);
    let [lower, upper] = [(); 2].map(|()| match random.random_range(0..3) {
        0 => Bound::Included(value(random)),
        1 => Bound::Excluded(value(random)),
        _ => Bound::Unbounded,
    });
    let list: Row = (0..random.random_range(1..5)).map(|_| value(random)).collect();
    match random.random_range(0..12) {
        0..3 => Test::Range { lower, upper },
        3..6 => Test::In(list[..1].to_vec()),
        6 | 7 => Test::In(list),
        8 => Test::IsNull,
        9 => Test::NotIn(list),
        10 => Test::RangeWithNull { lower, upper },
        _ => Test::InWithNull(list),
    }
}

fn passes(test: &Test, cell: &Datum<'static>) -> bool {
    let is_null = |bound: &Bound<Datum>| matches!(bound, Bound::Included(Datum::Null) | Bound::Excluded(Datum::Null));
    match test {
        Test::Range { lower, upper } if is_null(lower) || is_null(upper) || cell.is_null() => false,
        Test::Range { lower, upper } | Test::RangeWithNull { lower, upper } => {
            (lower.clone(), upper.clone()).contains(cell)
        }
        Test::In(list) => !cell.is_null() && list.contains(cell),
        Test::InWithNull(list) => list.contains(cell),
        Test::NotIn(list) => !cell.is_null() && !list.contains(cell) && !list.contains(&Datum::Null),
        Test::IsNull => cell.is_null(),
    }
}

pub fn by(column: usize, descending: bool) -> OrderBy {
    OrderBy { column, descending }
}

pub fn equal(column: usize, value: Datum<'static>) -> Condition {
    Condition { column, test: Test::In(vec![value]) }
}

pub fn at_least(column: usize, value: Datum<'static>) -> Condition {
    Condition { column, test: Test::Range { lower: Bound::Included(value), upper: Bound::Unbounded } }
}

pub fn decode(node: &Node, entries: &[Entry]) -> Vec<Row> {
    let mut reader = RowReader::new(node.table(), &COLUMNS, &node.grid.metadata());
    let cells = |entry: &Entry| {
        let cells = reader.row(entry.key(), entry.value()).unwrap()?.cells().unwrap();
        Some(cells.into_iter().map(Datum::into_owned).collect())
    };
    entries.iter().filter_map(cells).collect()
}

impl Query {
    pub fn random(random: &mut StdRng) -> Self {
        let columns: &[&[usize]] = &[&[], &[ID], &[AGE], &[CITY], &[NOTE], &[CITY, AGE], &[NOTE, AGE], &[AGE, AGE]];
        let [tested, sorted] = [(); 2].map(|()| *columns.choose(random).unwrap());
        let sorted = if random.random_bool(0.5) { tested } else { sorted };
        Self {
            conditions: tested.iter().map(|&column| Condition { column, test: test(column, random) }).collect(),
            order: sorted.iter().map(|&column| by(column, random.random())).collect(),
            limit: random.random_bool(0.5).then(|| random.random_range(0..20)),
        }
    }

    fn matches(&self, row: &Row) -> bool {
        self.conditions.iter().all(|it| passes(&it.test, &row[it.column]))
    }

    pub fn compare(&self, a: &Row, b: &Row) -> Ordering {
        let one = |it: &OrderBy| {
            if it.descending { b[it.column].cmp(&a[it.column]) } else { a[it.column].cmp(&b[it.column]) }
        };
        self.order.iter().map(one).fold(Ordering::Equal, Ordering::then)
    }

    /// The rows that match, in the order of their ids. Checks what the chunks promise.
    pub async fn read(&self, node: &Node, partitions: &PartitionSet) -> Vec<Row> {
        let access = choose(&node.table(), &self.conditions, &self.order);
        let mut reader = sendable(node.indexes.read(&node.table(), &access, partitions)).await.unwrap();
        let (mut rows, mut ordered, mut is_in_order) = (Vec::new(), Vec::new(), false);
        while let Some(chunk) = sendable(reader.next()).await.unwrap() {
            assert!(!chunk.entries.is_empty() && chunk.in_order >= is_in_order, "{self:?}");
            is_in_order = chunk.in_order;
            let matching = decode(node, &chunk.entries).into_iter().filter(|row| self.matches(row));
            (if is_in_order { &mut ordered } else { &mut rows }).extend(matching);
        }
        assert!(ordered.is_sorted_by(|a, b| self.compare(a, b).is_le()), "{access}: {self:?}");
        rows.extend(ordered);
        rows.sort();
        rows
    }

    pub async fn look_up(&self, node: &Node, partitions: &PartitionSet) -> Option<Vec<Row>> {
        let Self { conditions, order, limit } = self;
        let lookup = Lookup { table: &node.table(), conditions, columns: &COLUMNS, order, limit: *limit };
        let found = sendable(node.indexes.look_up(&lookup, partitions)).await.unwrap()?;
        assert_eq!(found.cells.len(), found.rows * COLUMNS.len());
        Some(found.cells.chunks(COLUMNS.len()).map(<[_]>::to_vec).collect())
    }

    /// Whether a look-up took it on, too.
    pub async fn check(&self, node: &Node, people: &People, partitions: &PartitionSet) -> bool {
        let cache = node.cache();
        let is_read =
            |id: i64| partitions.contains(cache.partition_of(&[&[4], &id.to_le_bytes()[..]].concat()).unwrap());
        let rows = people.iter().filter(|(id, _)| is_read(**id)).map(|(id, person)| row(*id, person));
        let mut expected: Vec<_> = rows.filter(|row| self.matches(row)).collect();
        assert_eq!(self.read(node, partitions).await, expected, "{self:?}");

        let Some(mut found) = self.look_up(node, partitions).await else { return false };
        assert_eq!(found.len() as u64, self.limit.unwrap_or(u64::MAX).min(expected.len() as u64), "{self:?}");
        assert!(found.iter().all(|row| expected.binary_search(row).is_ok()), "{self:?}");
        expected.sort_by(|a, b| self.compare(a, b));
        assert!(found.iter().zip(&expected).all(|(a, b)| self.compare(a, b).is_eq()), "{self:?}");
        found.sort();
        assert!(found.is_sorted_by(|a, b| a < b), "a row came twice: {self:?}");
        true
    }
}
