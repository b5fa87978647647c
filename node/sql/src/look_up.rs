//! Queries on one table that a key or an index may answer with no plan.
//!
//! `None` never means an error here, only that the planner has to decide.

use std::ops::Bound::{Excluded, Included, Unbounded};
use std::sync::Arc;

use firesteel_binary::code;
use firesteel_sql_api::{ColumnInfo, Error, SqlType};
use firesteel_sql_dialect::{Body, Comparison, Expr, Item, Order, Query, Source, TableName};
use firesteel_sql_index::{Access, Condition, Found, Lookup, OrderBy, Test};
use firesteel_sql_rows::{Catalog, Datum, Table};

use crate::call::Call;
use crate::cells::Operand;

pub(crate) struct LookUp {
    pub table: Arc<Table>,
    pub labels: Arc<[ColumnInfo]>,
    columns: Vec<usize>,
    terms: Vec<(usize, Term)>,
    order: Vec<OrderBy>,
    limit: Option<Operand>,
    offset: Option<Operand>,
}

/// What one column must meet.
enum Term {
    Compare(Comparison, Operand),
    Between(Operand, Operand),
    In(Vec<Operand>),
    NotIn(Vec<Operand>),
    IsNull,
    IsNotNull,
}

/// A table, as a statement names it.
pub(crate) struct Names<'a> {
    pub table: &'a Table,
    pub alias: Option<&'a str>,
}

impl Names<'_> {
    fn answers_to(&self, name: Option<&TableName>) -> bool {
        match (name, self.alias) {
            (None, _) => true,
            (Some(name), Some(alias)) => name.schema.is_none() && name.name == alias,
            (Some(name), None) => {
                name.name == self.table.name && name.schema.as_ref().is_none_or(|schema| *schema == self.table.schema)
            }
        }
    }

    pub fn column(&self, expr: &Expr) -> Option<usize> {
        let Expr::Column { table, name } = expr else { return None };
        self.table.column(name).filter(|_| self.answers_to(table.as_ref()))
    }

    fn term(&self, expr: &Expr) -> Option<(usize, Term)> {
        let operands = |list: &[Expr]| list.iter().map(Operand::of).collect::<Option<Vec<_>>>();
        let (column, term) = match expr {
            Expr::Compare(left, comparison, right) => match Operand::of(right) {
                Some(operand) => (left, Term::Compare(*comparison, operand)),
                None => (right, Term::Compare(mirrored(*comparison), Operand::of(left)?)),
            },
            Expr::Between { value, low, high } => (value, Term::Between(Operand::of(low)?, Operand::of(high)?)),
            Expr::InList(value, list) => (value, Term::In(operands(list)?)),
            Expr::IsNull(value) => (value, Term::IsNull),
            Expr::Not(inner) => match &**inner {
                Expr::InList(value, list) => (value, Term::NotIn(operands(list)?)),
                Expr::IsNull(value) => (value, Term::IsNotNull),
                _ => return None,
            },
            _ => return None,
        };
        Some((self.column(column)?, term))
    }
}

fn mirrored(comparison: Comparison) -> Comparison {
    match comparison {
        Comparison::Less => Comparison::Greater,
        Comparison::LessOrEqual => Comparison::GreaterOrEqual,
        Comparison::Greater => Comparison::Less,
        Comparison::GreaterOrEqual => Comparison::LessOrEqual,
        symmetric => symmetric,
    }
}

impl LookUp {
    pub fn of(query: &Query, catalog: &Catalog, schema: &str) -> Option<Self> {
        let Body::Select(select) = &query.body else { return None };
        let Some(Source::Table { name, alias }) = &select.from else { return None };
        let is_plain =
            query.with.is_empty() && !select.distinct && select.group_by.is_empty() && select.having.is_none();
        if !is_plain || (select.filter.is_none() && query.order_by.is_empty()) {
            return None;
        }
        let table = catalog.table(name.schema.as_deref().unwrap_or(schema), &name.name)?;
        let names = Names { table: &table, alias: alias.as_deref() };
        let (mut columns, mut labels) = (Vec::new(), Vec::new());
        for item in &select.items {
            match item {
                Item::All(name) if names.answers_to(name.as_ref()) => {
                    columns.extend(0..table.visible().len());
                    labels.extend((0..table.visible().len()).map(|column| table.info(column)));
                }
                Item::All(_) => return None,
                Item::Expr { expr, .. } => {
                    let column = names.column(expr)?;
                    columns.push(column);
                    labels.push(ColumnInfo { name: item.label(), ..table.info(column) });
                }
            }
        }
        let order_by = |order: &Order| {
            let column = match &order.expr {
                Expr::Literal(Datum::Int(position)) => {
                    *columns.get(usize::try_from(*position).ok()?.checked_sub(1)?)?
                }
                Expr::Column { table: None, name } if labels.iter().any(|label| label.name == *name) => {
                    let mut meant = labels.iter().zip(&columns).filter(|(label, _)| label.name == *name);
                    let (_, first) = meant.next()?;
                    meant.all(|(_, other)| other == first).then_some(*first)?
                }
                expr => names.column(expr)?,
            };
            let is_natural = order.nulls_first != order.descending && table.columns[column].ty.sql != SqlType::Other;
            is_natural.then_some(OrderBy { column, descending: order.descending })
        };
        let operand = |expr: &Option<Expr>| expr.as_ref().map_or(Some(None), |expr| Operand::of(expr).map(Some));
        Some(Self {
            terms: select
                .filter
                .iter()
                .flat_map(Expr::conjuncts)
                .map(|expr| names.term(expr))
                .collect::<Option<_>>()?,
            order: query.order_by.iter().map(order_by).collect::<Option<_>>()?,
            limit: operand(&query.limit)?,
            offset: operand(&query.offset)?,
            labels: labels.into(),
            columns,
            table,
        })
    }

    /// What a term demands that the column equal.
    pub fn pinned(&self, column: usize) -> Option<&Operand> {
        self.terms.iter().find_map(|(other, term)| match term {
            Term::Compare(Comparison::Equal, operand) if self.table.unaliased(*other) == column => Some(operand),
            _ => None,
        })
    }

    fn conditions(&self, arguments: &[Datum<'static>]) -> Option<Vec<Condition>> {
        let condition = |(column, term): &(usize, Term)| {
            let ty = self.table.columns[*column].ty;
            let value = |operand: &Operand| match operand.value(arguments) {
                // An array may stand for its elements.
                Datum::Other(bytes) if bytes.first() != Some(&code::OBJECT) => None,
                value => value.exactly(ty),
            };
            let known = |operand| value(operand).filter(|it| !it.is_null());
            let bound = |operand| known(operand).filter(|_| ty.sql != SqlType::Other);
            let range = |lower, upper| Test::Range { lower, upper };
            let test = match term {
                Term::Compare(Comparison::Equal, it) => Test::In(vec![value(it)?]),
                Term::Compare(Comparison::NotEqual, it) => Test::NotIn(vec![known(it)?]),
                Term::Compare(Comparison::Less, it) => range(Unbounded, Excluded(bound(it)?)),
                Term::Compare(Comparison::LessOrEqual, it) => range(Unbounded, Included(bound(it)?)),
                Term::Compare(Comparison::Greater, it) => range(Excluded(bound(it)?), Unbounded),
                Term::Compare(Comparison::GreaterOrEqual, it) => range(Included(bound(it)?), Unbounded),
                Term::Compare(Comparison::Same | Comparison::Distinct, _) => return None,
                Term::Between(low, high) => range(Included(bound(low)?), Included(bound(high)?)),
                Term::In(list) => Test::In(list.iter().map(value).collect::<Option<_>>()?),
                Term::NotIn(list) => Test::NotIn(list.iter().map(known).collect::<Option<_>>()?),
                Term::IsNull => Test::IsNull,
                Term::IsNotNull => range(Unbounded, Unbounded),
            };
            Some(Condition { column: *column, test })
        };
        self.terms.iter().map(condition).collect()
    }

    /// How many rows to pass over, and how many to find with those.
    fn window(&self, call: &Call) -> Option<(u64, Option<u64>)> {
        let count = |operand: &Option<Operand>| match operand {
            None => Some(None),
            Some(operand) => match operand.value(&call.arguments).exactly(SqlType::Int.into())? {
                Datum::Int(count) => u64::try_from(count).ok().map(Some),
                _ => None,
            },
        };
        let (offset, limit) = (count(&self.offset)?.unwrap_or(0), count(&self.limit)?);
        Some((offset, limit.into_iter().chain(call.max_rows()).min().map(|limit| limit.saturating_add(offset))))
    }

    /// The rows that also meet `further`.
    pub async fn find(&self, call: &Call, further: Option<Condition>) -> Result<Option<Found>, Error> {
        let (Some(mut conditions), Some((offset, limit))) = (self.conditions(&call.arguments), self.window(call))
        else {
            return Ok(None);
        };
        conditions.extend(further);
        let Self { table, columns, order, .. } = self;
        let lookup = Lookup { table, conditions: &conditions, columns, order, limit };
        let mut found = call.node.indexes.look_up(&lookup, &call.partitions(table)?).await?;
        if let Some(found) = found.as_mut().filter(|_| offset > 0) {
            let passed = found.rows.min(offset as usize);
            found.cells.drain(..passed * columns.len());
            found.rows -= passed;
        }
        Ok(found)
    }

    /// How [`Self::find`] gets at the rows, if it does.
    pub fn access(&self, call: &Call) -> Option<Access> {
        let (conditions, (_, limit)) = (self.conditions(&call.arguments)?, self.window(call)?);
        let access = firesteel_sql_index::choose(&self.table, &conditions, limit.map_or(&[], |_| &self.order));
        (access.is_selective() || (access.is_ordered() && limit.is_some())).then_some(access)
    }
}
