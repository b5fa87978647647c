//! The conditions on each column, reduced to the values that meet them all.

use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::ops::RangeBounds;

use firesteel_sql_rows::{Datum, Table};

use crate::{Condition, Test};

type Value<'a> = &'a Datum<'static>;

static NULL: Datum<'static> = Datum::Null;

/// Here NULL is a value like any other, and the lowest.
pub(crate) struct Wanted<'a> {
    pub column: usize,
    pub lower: Bound<Value<'a>>,
    pub upper: Bound<Value<'a>>,
    /// If only these can match. In order, without repeats, and within the bounds.
    pub points: Option<Vec<Value<'a>>>,
    /// In order.
    excluded: Vec<Value<'a>>,
}

pub(crate) struct Filter<'a> {
    pub columns: Vec<Wanted<'a>>,
    /// False if it leaves out a condition whose values are not of its column's type.
    pub is_whole: bool,
}

pub(crate) fn value_of<T>(bound: Bound<T>) -> Option<T> {
    match bound {
        Included(value) | Excluded(value) => Some(value),
        Unbounded => None,
    }
}

impl Test {
    fn values(&self) -> impl Iterator<Item = Value<'_>> {
        let (bounds, list) = match self {
            Self::Range { lower, upper } | Self::RangeWithNull { lower, upper } => {
                ([lower.as_ref(), upper.as_ref()], &[][..])
            }
            Self::In(list) | Self::NotIn(list) | Self::InWithNull(list) => ([Unbounded; 2], &list[..]),
            Self::IsNull => ([Unbounded; 2], &[][..]),
        };
        bounds.into_iter().filter_map(value_of).chain(list)
    }
}

impl<'a> Filter<'a> {
    pub fn new(table: &Table, conditions: &'a [Condition]) -> Self {
        let (mut columns, mut is_whole) = (Vec::<Wanted>::new(), true);
        for Condition { column, test } in conditions {
            let ty = table.columns.get(*column).map(|column| column.ty.sql);
            if ty.is_none() || !test.values().all(|value| value.is_null() || Some(value.sql_type()) == ty) {
                is_whole = false;
                continue;
            }
            let column = table.unaliased(*column);
            let at = columns.iter().position(|wanted| wanted.column == column).unwrap_or_else(|| {
                columns.push(Wanted { column, lower: Unbounded, upper: Unbounded, points: None, excluded: Vec::new() });
                columns.len() - 1
            });
            columns[at].narrow(test);
        }
        columns.iter_mut().for_each(Wanted::finish);
        Self { columns, is_whole }
    }

    pub fn of(&self, column: usize) -> Option<&Wanted<'a>> {
        self.columns.iter().find(|wanted| wanted.column == column)
    }

    pub fn points(&self, column: usize) -> Option<&[Value<'a>]> {
        self.of(column)?.points.as_deref()
    }

    /// Whether all rows that match have the same value there.
    pub fn fixes(&self, column: usize) -> bool {
        self.points(column).is_some_and(|points| points.len() == 1)
    }

    pub fn matches_nothing(&self) -> bool {
        self.columns.iter().any(|wanted| wanted.points.as_ref().is_some_and(Vec::is_empty))
    }
}

impl<'a> Wanted<'a> {
    fn narrow(&mut self, test: &'a Test) {
        match test {
            Test::Range { .. } | Test::NotIn(_) if test.values().any(Datum::is_null) => self.points = Some(Vec::new()),
            Test::Range { lower, upper } => {
                self.keep_range(Excluded(&NULL), Unbounded);
                self.keep_range(lower.as_ref(), upper.as_ref());
            }
            Test::RangeWithNull { lower, upper } => self.keep_range(lower.as_ref(), upper.as_ref()),
            Test::In(list) => self.keep_points(list.iter().filter(|value| !value.is_null()).collect()),
            Test::InWithNull(list) => self.keep_points(list.iter().collect()),
            Test::IsNull => self.keep_points(vec![&NULL]),
            Test::NotIn(list) => {
                self.keep_range(if list.is_empty() { Unbounded } else { Excluded(&NULL) }, Unbounded);
                self.excluded.extend(list);
            }
        }
    }

    fn keep_range(&mut self, lower: Bound<Value<'a>>, upper: Bound<Value<'a>>) {
        // A bound is tighter than another if the other lets its value pass.
        if value_of(lower).is_some_and(|value| (self.lower, Unbounded).contains::<Datum>(value)) {
            self.lower = lower;
        }
        if value_of(upper).is_some_and(|value| (Unbounded, self.upper).contains::<Datum>(value)) {
            self.upper = upper;
        }
    }

    fn keep_points(&mut self, mut points: Vec<Value<'a>>) {
        points.sort_unstable();
        points.dedup();
        if let Some(earlier) = &self.points {
            points.retain(|point| earlier.binary_search(point).is_ok());
        }
        self.points = Some(points);
    }

    fn finish(&mut self) {
        self.excluded.sort_unstable();
        if let (Some(lower), Some(upper)) = (value_of(self.lower), value_of(self.upper))
            && lower >= upper
        {
            self.keep_points(vec![lower]);
        }
        self.points = self.points.take().map(|mut points| {
            points.retain(|point| self.matches(point));
            points
        });
    }

    #[inline]
    pub fn matches(&self, cell: &Datum) -> bool {
        let is_among = |values: &[Value]| values.binary_search_by(|value| Datum::cmp(value, cell)).is_ok();
        match &self.points {
            Some(points) => is_among(points),
            None => (self.lower, self.upper).contains::<Datum>(cell) && !is_among(&self.excluded),
        }
    }

    /// How many of its ends are set, not counting one that only shuts NULL out.
    pub fn ends(&self) -> usize {
        usize::from(value_of(self.lower).is_some_and(|lower| !lower.is_null())) + usize::from(self.upper != Unbounded)
    }
}
