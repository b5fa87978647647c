//! Subqueries in expressions. Each becomes aggregates over its rows, or a semi or an anti join.

use std::rc::Rc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{JoinType, ScalarValue};
use datafusion::functions_aggregate::expr_fn::{count, max, min};
use datafusion::logical_expr::{Expr, LogicalPlan, Operator, lit, not};
use firesteel_sql_dialect::{self as ast, Comparison, Query, invalid};
use firesteel_sql_functions as functions;

use super::deferred::Deferred;
use super::predicate::cells;
use super::scope::Scope;
use super::{Binder, Bound};
use crate::columns::{Substitutes, case};
use crate::refuse::refuse_if;
use crate::rel::{Op, Rel, col, columns_in};
use crate::{Result, unnest};

pub(super) fn count_rows() -> Expr {
    count(lit(1_i64))
}

/// A relation without columns that has rows if this one has, and takes less work.
fn for_existence(mut rel: &Rc<Rel>) -> Result<Rc<Rel>> {
    loop {
        rel = match &rel.op {
            Op::Project(input, _) | Op::Extend(input, _) | Op::Window(input, _) => input,
            Op::Slice { input, skip: 0, fetch: None | Some(1..), .. } => input,
            Op::Aggregate { input, keys, .. } if !keys.is_empty() => input,
            _ if rel.free.is_empty() => {
                let input = Op::Slice { input: rel.clone(), order: Vec::new(), skip: 0, fetch: Some(1) }.build()?;
                return Op::Project(input, Vec::new()).build();
            }
            _ => return Op::Project(rel.clone(), Vec::new()).build(),
        };
    }
}

/// The comparison that is true where this one is false.
fn opposite(comparison: Comparison) -> Comparison {
    match comparison {
        Comparison::Equal => Comparison::NotEqual,
        Comparison::NotEqual => Comparison::Equal,
        Comparison::Less => Comparison::GreaterOrEqual,
        Comparison::LessOrEqual => Comparison::Greater,
        Comparison::Greater => Comparison::LessOrEqual,
        Comparison::GreaterOrEqual => Comparison::Less,
        Comparison::Same => Comparison::Distinct,
        Comparison::Distinct => Comparison::Same,
    }
}

fn unknown() -> Expr {
    lit(ScalarValue::Boolean(None))
}

/// The values on the left of `IN`, `ANY` or `ALL`, and the rows on the right.
struct Sides {
    pairs: Vec<(Expr, Expr)>,
    rows: Rc<Rel>,
}

impl Binder<'_> {
    pub(super) fn subquery(&mut self, expr: &ast::Expr, scope: &Scope<'_>) -> Result<Expr> {
        self.columns.spend(scope.subqueries.borrow().len())?;
        if let Some((_, known)) = scope.subqueries.borrow().iter().find(|(written, _)| written == expr) {
            return self.columns.copy(known);
        }
        let bound = match expr {
            ast::Expr::Subquery(query) => {
                let rows = self.with_width(query, 1, scope)?;
                self.only_value(&rows.rel, col(&rows.fields[0].column))?
            }
            ast::Expr::Exists(query) => self.query(query, Some(scope)).and_then(|rows| self.exists(&rows.rel))?,
            ast::Expr::Quantified { value, comparison, all, query } => {
                let sides = self.sides(value, query, scope)?;
                if *all { not(self.any(sides, opposite(*comparison))?) } else { self.any(sides, *comparison)? }
            }
            _ => unreachable!("{expr} is no subquery"),
        };
        scope.subqueries.borrow_mut().push((expr.clone(), bound.clone()));
        Ok(bound)
    }

    /// As [`Self::test`]: `IN` need not find out whether nulls make it unknown.
    pub(super) fn subquery_test(&mut self, expr: &ast::Expr, scope: &Scope<'_>) -> Result<Expr> {
        let ast::Expr::Quantified { value, comparison: Comparison::Equal, all: false, query } = expr else {
            return self.subquery(expr, scope);
        };
        // A condition in CASE may be a part of a key of GROUP BY, which is found by being bound alike.
        let key = ast::Expr::And(vec![expr.clone()]);
        self.columns.spend(scope.subqueries.borrow().len())?;
        if let Some((_, known)) = scope.subqueries.borrow().iter().find(|(written, _)| *written == key) {
            return Ok(known.clone());
        }
        let sides = self.sides(value, query, scope)?;
        let found = self.matching(&sides, Comparison::Equal).and_then(|rows| self.exists(&rows))?;
        scope.subqueries.borrow_mut().push((key, found.clone()));
        Ok(found)
    }

    /// The rows that meet a condition of `WHERE`, if it is an `EXISTS`, a `NOT EXISTS` or an `IN`.
    pub(super) fn semi_join(
        &mut self,
        rel: &Rc<Rel>,
        condition: &ast::Expr,
        scope: &Scope<'_>,
    ) -> Result<Option<Rc<Rel>>> {
        let (kind, inner) = match condition {
            ast::Expr::Not(inner) => (JoinType::LeftAnti, &**inner),
            _ => (JoinType::LeftSemi, condition),
        };
        let rows = match inner {
            ast::Expr::Exists(query) => for_existence(&self.query(query, Some(scope))?.rel)?,
            ast::Expr::Quantified { value, comparison: Comparison::Equal, all: false, query }
                if kind == JoinType::LeftSemi =>
            {
                self.sides(value, query, scope).and_then(|sides| self.matching(&sides, Comparison::Equal))?
            }
            _ => return Ok(None),
        };
        let rel = self.attach(rel.clone(), rows.free.clone(), "WHERE")?;
        unnest::join(&mut self.columns, rel, &rows, kind, Vec::new()).map(Some)
    }

    fn with_width(&mut self, query: &Query, width: usize, scope: &Scope<'_>) -> Result<Bound> {
        let rows = self.query(query, Some(scope))?;
        if rows.fields.len() != width {
            return Err(invalid(format!("The subquery has {} columns, and must have {width}", rows.fields.len())));
        }
        Ok(rows)
    }

    /// The value of an expression in the only row of a relation, or null if it has none.
    ///
    /// The expression is computed in the outer query, so that it never fails on a row that no outer row asks for.
    fn only_value(&mut self, rel: &Rc<Rel>, value: Expr) -> Result<Expr> {
        match &rel.op {
            Op::Project(input, named) | Op::Extend(input, named) => {
                let uses = value.column_refs_counts();
                let repeats = named
                    .iter()
                    .any(|(expr, column)| uses.get(column).is_some_and(|&uses| uses > 1) && expr.is_volatile());
                drop(uses);
                if !repeats {
                    let substitutes = named.iter().map(|(expr, column)| (column.clone(), expr.clone())).collect();
                    let value = self.columns.substitute(value, &substitutes)?;
                    return self.only_value(input, value);
                }
            }
            Op::Slice { input, skip: 0, fetch: None, .. } => return self.only_value(input, value),
            Op::Plan(plan) if matches!(&**plan, LogicalPlan::EmptyRelation(row) if row.produce_one_row) => {
                return Ok(value);
            }
            _ => {}
        }
        let own: Vec<_> = columns_in([&value]).into_iter().filter(|column| rel.columns.contains(column)).collect();
        // The relation may be a common table's, which another subquery reads too, so the columns are always new.
        let (totals, substitutes, rows) = match &rel.op {
            Op::Aggregate { input, keys, aggregates } if keys.is_empty() => {
                let named =
                    aggregates.iter().map(|(aggregate, column)| self.columns.name(&column.name, aggregate.clone()));
                let named: Vec<_> = named.collect::<Result<_>>()?;
                let substitutes =
                    aggregates.iter().zip(&named).map(|(old, new)| (old.1.clone(), col(&new.1))).collect();
                (Op::Aggregate { input: input.clone(), keys: Vec::new(), aggregates: named }, substitutes, None)
            }
            _ => {
                let (mut aggregates, mut substitutes) =
                    (vec![self.columns.name("rows", count_rows())?], Substitutes::new());
                for column in own {
                    let named = self.columns.name(&column.name, self.columns.any_value(col(&column))?)?;
                    substitutes.insert(column, col(&named.1));
                    aggregates.push(named);
                }
                let rows = col(&aggregates[0].1);
                let fetch = rel.free.is_empty().then_some(2);
                let input = Op::Slice { input: rel.clone(), order: Vec::new(), skip: 0, fetch }.build()?;
                (Op::Aggregate { input, keys: Vec::new(), aggregates }, substitutes, Some(rows))
            }
        };
        self.defer_totals(&totals.build()?);
        let value = self.columns.substitute(value, &substitutes)?;
        let Some(rows) = rows else { return Ok(value) };
        let several = refuse_if(rows.clone().gt(lit(1_i64)), "Scalar subquery contains more than one row".to_owned());
        Ok(case(vec![(several.not_eq(rows.eq(lit(1_i64))), value)], None))
    }

    fn exists(&mut self, rel: &Rc<Rel>) -> Result<Expr> {
        let [rows] = self.totals(for_existence(rel)?, [count_rows()])?;
        Ok(rows.gt(lit(0_i64)))
    }

    fn sides(&mut self, value: &ast::Expr, query: &Query, scope: &Scope<'_>) -> Result<Sides> {
        let rows = self.with_width(query, cells(value).len(), scope)?;
        let mut pairs = Vec::new();
        for (cell, field) in cells(value).iter().zip(&rows.fields) {
            self.expect(cell, || field.info.clone());
            let left = match self.expr(cell, scope)? {
                column @ Expr::Column(_) => column,
                constant if !constant.any_column_refs() && !constant.is_volatile() => constant,
                computed => Expr::Column(self.defer("value", computed, Deferred::Value)?),
            };
            pairs.push((left, col(&field.column)));
        }
        Ok(Sides { pairs, rows: rows.rel })
    }

    /// The rows for which the comparison is true.
    fn matching(&mut self, sides: &Sides, comparison: Comparison) -> Result<Rc<Rel>> {
        let condition = self.compare_rows(sides.pairs.clone(), comparison)?;
        Op::Project(Op::Filter(sides.rows.clone(), vec![condition]).build()?, Vec::new()).build()
    }

    /// True if the comparison is true for a row, else unknown if it is that for a row, else false.
    fn any(&mut self, sides: Sides, comparison: Comparison) -> Result<Expr> {
        let [(left, right)] = sides.pairs.as_slice() else {
            let found = self.matching(&sides, comparison).and_then(|rows| self.exists(&rows))?;
            let undecided = self.compare_rows(sides.pairs, comparison)?.is_null();
            let undecided = self.exists(&Op::Filter(sides.rows, vec![undecided]).build()?)?;
            return Ok(case(vec![(found, lit(true)), (undecided, unknown())], Some(lit(false))));
        };
        let (found, rows, values) = if comparison == Comparison::Equal {
            let found = self.matching(&sides, comparison).and_then(|rows| self.exists(&rows))?;
            let [rows, values] = self.totals(sides.rows.clone(), [count_rows(), count(right.clone())])?;
            (found, rows, values)
        } else {
            // It holds for some value just if it holds for the least or for the greatest.
            let ty = functions::common_type(&self.columns.types_of([left, right])?)?;
            let right =
                self.columns.convert(right.clone(), if ty == DataType::Null { &DataType::Boolean } else { &ty })?;
            let aggregates = [count_rows(), count(right.clone()), min(right.clone()), max(right)];
            let [rows, values, least, greatest] = self.totals(sides.rows.clone(), aggregates)?;
            let either =
                [least, greatest].into_iter().map(|end| self.compare_rows(vec![(left.clone(), end)], comparison));
            let either = either.collect::<Result<_>>()?;
            (self.columns.connect(Operator::Or, either)?, rows, values)
        };
        let undecided = rows.clone().gt(lit(0_i64)).and(left.clone().is_null().or(rows.gt(values)));
        Ok(case(vec![(found, lit(true)), (undecided, unknown())], Some(lit(false))))
    }
}
