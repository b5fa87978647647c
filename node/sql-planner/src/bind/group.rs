//! `GROUP BY`, `HAVING` and aggregates.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::rc::Rc;

use datafusion::common::Column;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::functions_aggregate::expr_fn::{count, max, min};
use datafusion::logical_expr::{Expr, lit};
use firesteel_sql_functions::error;

use super::Binder;
use super::deferred::Deferred;
use super::scope::Field;
use super::subquery::count_rows;
use crate::Result;
use crate::columns::case;
use crate::refuse::refuse_if;
use crate::rel::{Named, Op, Rel, col, columns_in, exprs_of};

/// Expressions, and the columns that hold them.
type Known = HashMap<Expr, Column>;

/// Puts their columns in the place of the parts that are known. Constants stay, since functions may need them so.
pub(super) fn replace(expr: Expr, known: &Known) -> Result<Expr> {
    if known.keys().all(|key| matches!(key, Expr::Column(column) if known[key] == *column)) {
        return Ok(expr);
    }
    let replaced = expr.transform_down(|part| {
        Ok(match known.get(&part).filter(|_| part.any_column_refs() || part.is_volatile()) {
            Some(column) => Transformed::yes(col(column)),
            None => Transformed::no(part),
        })
    });
    Ok(replaced.map_err(error)?.data)
}

impl Binder<'_> {
    /// Gives each distinct expression a column of the relation. The columns are in the order of the expressions.
    pub(super) fn keys(&mut self, rel: Rc<Rel>, exprs: Vec<Expr>) -> Result<(Rc<Rel>, Vec<Column>, Known)> {
        let (mut keys, mut known, mut computed) = (Vec::new(), Known::new(), Vec::new());
        for expr in exprs {
            if known.contains_key(&expr) {
                continue;
            }
            let column = match &expr {
                Expr::Column(column) if rel.columns.contains(column) => column.clone(),
                _ => {
                    let named = self.columns.name("key", expr.clone())?;
                    computed.push(named.clone());
                    named.1
                }
            };
            keys.push(column.clone());
            known.insert(expr, column);
        }
        Ok((Op::Extend(rel, computed).build()?, keys, known))
    }

    /// Groups the rows if anything asks for that, and makes `exprs` expressions over the groups.
    pub(super) fn group(
        &mut self,
        rel: Rc<Rel>,
        keys: Vec<Expr>,
        having: Option<Expr>,
        exprs: &mut [Expr],
        fields: &[Field],
    ) -> Result<Rc<Rel>> {
        let rel = self.attach(rel, columns_in(&keys), "GROUP BY")?;
        let (rel, keys, known) = self.keys(rel, keys)?;
        let having = having.map(|having| replace(having, &known)).transpose()?;
        for expr in exprs.iter_mut() {
            *expr = replace(std::mem::take(expr), &known)?;
        }
        let (mut aggregates, loose) = self.needed_of_groups(columns_in(exprs.iter().chain(&having)), &keys, &known)?;
        if keys.is_empty() && aggregates.is_empty() {
            if having.is_none() {
                return Ok(rel);
            }
            aggregates.push(self.columns.name("rows", count_rows())?);
        }
        let input = self.attach(rel, columns_in(exprs_of(&aggregates)), "an aggregate")?;
        let loose =
            fields.iter().filter(|field| loose.contains(&field.column)).map(|field| (&field.column, &field.info.name));
        let loose: BTreeMap<_, _> = loose.collect();
        let constant = loose.into_iter().map(|(column, name)| self.constant_in_group(column, name, &mut aggregates));
        let constant = constant.collect::<Result<_>>()?;
        let groups = Op::Extend(Op::Aggregate { input, keys, aggregates }.build()?, constant).build()?;
        self.keep(groups, having.into_iter().collect(), "HAVING")
    }

    /// The aggregates behind these columns, and the columns behind them that are neither aggregates nor keys.
    fn needed_of_groups(
        &mut self,
        columns: BTreeSet<Column>,
        keys: &[Column],
        known: &Known,
    ) -> Result<(Vec<Named>, HashSet<Column>)> {
        let (mut aggregates, mut loose) = (Vec::new(), HashSet::new());
        let mut seen: HashSet<_> = keys.iter().cloned().collect();
        let mut open: Vec<_> = columns.into_iter().rev().collect();
        while let Some(column) = open.pop() {
            if !seen.insert(column.clone()) {
                continue;
            }
            match self.deferred.get_mut(&column) {
                Some(Deferred::Aggregate(aggregate)) => aggregates.push((aggregate.clone(), column)),
                Some(Deferred::Window(expr) | Deferred::Value(expr)) => {
                    *expr = replace(std::mem::take(expr), known)?;
                    open.extend(columns_in([&*expr]));
                }
                Some(Deferred::Totals(totals)) => open.extend(totals.free.iter().cloned()),
                None => drop(loose.insert(column)),
            }
        }
        Ok((aggregates, loose))
    }

    /// As in H2, a column that is not a key may be named if it has one value in each group, as a name has beside an id.
    fn constant_in_group(&mut self, column: &Column, name: &str, aggregates: &mut Vec<Named>) -> Result<Named> {
        let value = col(column);
        let mut add = |aggregate: Expr| -> Result<Expr> {
            if let Some((_, known)) = aggregates.iter().find(|(known, _)| *known == aggregate) {
                return Ok(col(known));
            }
            let named = self.columns.name(name, aggregate)?;
            aggregates.push(named.clone());
            Ok(Expr::Column(named.1))
        };
        let (least, greatest) = (add(min(value.clone()))?, add(max(value.clone()))?);
        let (values, rows) = (add(count(value))?, add(count_rows())?);
        let differ = values.clone().gt(lit(0_i64)).and(values.lt(rows).or(least.clone().not_eq(greatest)));
        let refused = refuse_if(
            differ,
            format!("Column \"{name}\" must be in the GROUP BY list: it has several values in a group"),
        );
        Ok((case(vec![(refused, self.columns.null_like(&least)?)], Some(least)), column.clone()))
    }
}
