//! The filters that a scan applies itself, and may use an index for.

use std::ops::Bound::{Excluded, Included, Unbounded};
use std::ops::RangeBounds;

use datafusion::logical_expr::expr::InList;
use datafusion::logical_expr::{Between, BinaryExpr, Expr, Operator};
use firesteel_sql_api::SqlType;
use firesteel_sql_functions::{arrow_type, datum};
use firesteel_sql_index::{Condition, Test};
use firesteel_sql_rows::{Datum, Table};

/// A condition that holds for exactly the rows for which the filter is true.
pub fn of_filter(table: &Table, filter: &Expr) -> Option<Condition> {
    let (column, test) = match filter {
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Or, right }) => {
            let (left, right) = (of_filter(table, left)?, of_filter(table, right)?);
            match (left.test, right.test) {
                (Test::In(some), Test::In(more)) if left.column == right.column => {
                    (left.column, one_of([some, more].concat()))
                }
                _ => return None,
            }
        }
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => match column_of(table, left) {
            Some(column) => (column, comparison(*op, value_for(table, column, right)?)?),
            None => {
                let column = column_of(table, right)?;
                (column, comparison(op.swap()?, value_for(table, column, left)?)?)
            }
        },
        Expr::Between(Between { expr, negated: false, low, high }) => {
            let column = column_of(table, expr)?;
            let (low, high) = (value_for(table, column, low)?, value_for(table, column, high)?);
            (column, Test::Range { lower: Included(low), upper: Included(high) })
        }
        Expr::InList(InList { expr, list, negated: false }) => {
            let column = column_of(table, expr)?;
            (column, one_of(list.iter().map(|item| value_for(table, column, item)).collect::<Option<_>>()?))
        }
        Expr::IsNull(expr) => (column_of(table, expr)?, Test::IsNull),
        Expr::IsNotNull(expr) => (column_of(table, expr)?, Test::Range { lower: Unbounded, upper: Unbounded }),
        _ => return None,
    };
    let is_ordered = table.columns[column].ty.sql != SqlType::Other;
    (is_ordered || !matches!(test, Test::Range { .. })).then_some(Condition { column, test })
}

/// In order, so that [`holds`] can search it.
pub fn one_of(mut values: Vec<Datum<'static>>) -> Test {
    values.sort_unstable();
    values.dedup();
    Test::In(values)
}

/// For a test that was made here.
#[inline]
pub fn holds(test: &Test, cell: &Datum<'_>) -> bool {
    match test {
        _ if cell.is_null() => matches!(test, Test::IsNull),
        Test::IsNull => false,
        Test::In(values) | Test::InWithNull(values) => values.binary_search_by(|value| Datum::cmp(value, cell)).is_ok(),
        Test::NotIn(values) => values.iter().all(|value| value != cell),
        Test::Range { lower, upper } | Test::RangeWithNull { lower, upper } => {
            (lower.as_ref(), upper.as_ref()).contains::<Datum<'_>>(cell)
        }
    }
}

fn comparison(operator: Operator, value: Datum<'static>) -> Option<Test> {
    Some(match operator {
        Operator::Eq => Test::In(vec![value]),
        Operator::NotEq => Test::NotIn(vec![value]),
        Operator::Lt => Test::Range { lower: Unbounded, upper: Excluded(value) },
        Operator::LtEq => Test::Range { lower: Unbounded, upper: Included(value) },
        Operator::Gt => Test::Range { lower: Excluded(value), upper: Unbounded },
        Operator::GtEq => Test::Range { lower: Included(value), upper: Unbounded },
        _ => return None,
    })
}

fn column_of(table: &Table, expr: &Expr) -> Option<usize> {
    table.column(&expr.try_as_col()?.name)
}

/// A literal of the column's own type, but not NULL.
fn value_for(table: &Table, column: usize, expr: &Expr) -> Option<Datum<'static>> {
    let Expr::Literal(literal, _) = expr else { return None };
    let is_fit = !literal.is_null() && literal.data_type() == arrow_type(table.columns[column].ty);
    datum(literal).ok().filter(|_| is_fit).map(Datum::into_owned)
}
