//! `SELECT`, with the order and the limit that follow it.

use std::collections::HashMap;
use std::rc::Rc;

use datafusion::common::Column;
use datafusion::logical_expr::{Expr, SortExpr};
use firesteel_sql_api::ColumnInfo;
use firesteel_sql_dialect::{self as ast, Item, Order, Select, invalid};
use firesteel_sql_rows::Datum;

use super::deferred::SELECT_LIST;
use super::group::replace;
use super::query::Limits;
use super::scope::{Scope, find};
use super::source::one_row;
use super::{Binder, Bound};
use crate::rel::{Op, Rel, col, columns_in};
use crate::{MAX_COLUMNS, Result};

type Output = (Expr, ColumnInfo);

fn has_subquery(expr: &ast::Expr) -> bool {
    expr.any(&mut |part| matches!(part, ast::Expr::Subquery(_) | ast::Expr::Exists(_) | ast::Expr::Quantified { .. }))
}

impl Binder<'_> {
    pub(super) fn select(
        &mut self,
        select: &Select,
        order: &[Order],
        limits: Limits,
        outer: Option<&Scope<'_>>,
    ) -> Result<Bound> {
        let from = select.from.as_ref().map_or_else(|| Ok(one_row()), |from| self.source(from, outer))?;
        self.select_from(from, select, order, limits, outer)
    }

    /// All of a `SELECT` but its `FROM`.
    pub(super) fn select_from(
        &mut self,
        from: Bound,
        select: &Select,
        order: &[Order],
        limits: Limits,
        outer: Option<&Scope<'_>>,
    ) -> Result<Bound> {
        let filter = select.filter.as_ref().map_or(&[][..], ast::Expr::conjuncts);
        let rel = self.filter(from.rel, filter, &Scope::new(&from.fields, outer))?;

        let scope = Scope::new(&from.fields, outer);
        let outputs = self.items(&select.items, &scope)?;
        scope.aliases.get_or_init(|| outputs.iter().map(|(expr, info)| (info.name.clone(), expr.clone())).collect());
        let keys = select.group_by.iter().map(|key| self.group_key(key, &outputs, &scope)).collect::<Result<_>>()?;
        let having = select.having.as_ref().map(|having| self.test(having, &scope)).transpose()?;
        let sort_keys =
            order.iter().map(|key| self.sort_key(&key.expr, &outputs, &scope)).collect::<Result<Vec<_>>>()?;

        let (mut exprs, infos): (Vec<_>, Vec<_>) = outputs.into_iter().unzip();
        exprs.extend(sort_keys);
        let rel = self.group(rel, keys, having, &mut exprs, &from.fields)?;
        let mut rel = self.attach(rel, columns_in(&exprs), SELECT_LIST)?;
        let mut sort_keys = exprs.split_off(infos.len());
        if select.distinct {
            rel = self.distinct(rel, &mut exprs, &mut sort_keys, order)?;
        }
        let (rel, order) = self.sorting(rel, &mut exprs, sort_keys, order)?;
        let rel = Op::Slice { input: rel, order, skip: limits.skip, fetch: limits.fetch }.build()?;
        self.project(rel, exprs.into_iter().zip(infos).collect())
    }

    /// Conditions without subqueries come first, so that the subqueries are asked about as few rows as can be.
    pub(super) fn filter(&mut self, mut rel: Rc<Rel>, conditions: &[ast::Expr], scope: &Scope<'_>) -> Result<Rc<Rel>> {
        let (hard, plain): (Vec<_>, Vec<_>) = conditions.iter().partition(|condition| has_subquery(condition));
        let plain = plain.into_iter().map(|condition| self.test(condition, scope)).collect::<Result<_>>()?;
        rel = self.keep(rel, plain, "WHERE")?;
        for condition in hard {
            rel = match self.semi_join(&rel, condition, scope)? {
                Some(joined) => joined,
                None => self.test(condition, scope).and_then(|condition| self.keep(rel, vec![condition], "WHERE"))?,
            };
        }
        Ok(rel)
    }

    pub(super) fn keep(&mut self, rel: Rc<Rel>, conditions: Vec<Expr>, clause: &str) -> Result<Rc<Rel>> {
        Op::Filter(self.attach(rel, columns_in(&conditions), clause)?, conditions).build()
    }

    fn items(&mut self, items: &[Item], scope: &Scope<'_>) -> Result<Vec<Output>> {
        let mut outputs = Vec::new();
        for item in items {
            match item {
                Item::All(table) => {
                    let before = outputs.len();
                    let shown = scope.fields.iter().filter(|field| !field.hidden && field.is_in(table.as_ref()));
                    outputs.extend(shown.map(|field| (col(&field.column), field.info.clone())));
                    if outputs.len() == before {
                        let missing = table.as_ref().map(|table| format!("Table \"{table}\" not found"));
                        return Err(invalid(missing.unwrap_or_else(|| "SELECT * needs a table".to_owned())));
                    }
                }
                Item::Expr { expr, .. } => {
                    let bound = self.expr(expr, scope)?;
                    let info = ColumnInfo { name: item.label(), ..self.info(expr, &bound, scope)? };
                    outputs.push((bound, info));
                }
            }
            if outputs.len() > MAX_COLUMNS {
                return Err(invalid(format!("A query may have at most {MAX_COLUMNS} columns")));
            }
        }
        Ok(outputs)
    }

    fn at_position(&mut self, position: i64, outputs: &[Output], clause: &str) -> Result<Expr> {
        match usize::try_from(position.saturating_sub(1)).ok().and_then(|at| outputs.get(at)) {
            Some((expr, _)) => self.columns.copy(expr),
            None => Err(invalid(format!(
                "{clause} {position} is not a position in the select list, which has {}",
                outputs.len()
            ))),
        }
    }

    fn group_key(&mut self, key: &ast::Expr, outputs: &[Output], scope: &Scope<'_>) -> Result<Expr> {
        match key {
            ast::Expr::Literal(Datum::Int(position)) => self.at_position((*position).into(), outputs, "GROUP BY"),
            // `SELECT a.id ... GROUP BY id` is clear even if another table has that column.
            ast::Expr::Column { table: None, name } if find(scope.fields, None, name).is_err() => {
                self.sort_key(key, outputs, scope)
            }
            _ => self.expr(key, scope),
        }
    }

    fn sort_key(&mut self, key: &ast::Expr, outputs: &[Output], scope: &Scope<'_>) -> Result<Expr> {
        let constant = match key {
            ast::Expr::Literal(datum) => datum,
            ast::Expr::Parameter(index) => self.argument(*index)?,
            _ => &Datum::Null,
        };
        match (constant, key) {
            (Datum::Int(position), _) => self.at_position((*position).into(), outputs, "ORDER BY"),
            (Datum::BigInt(position), _) => self.at_position(*position, outputs, "ORDER BY"),
            (_, ast::Expr::Column { table: None, name }) => match outputs.iter().find(|(_, info)| info.name == *name) {
                Some((expr, _)) => self.columns.copy(expr),
                None => self.expr(key, scope),
            },
            _ => self.expr(key, scope),
        }
    }

    fn distinct(
        &mut self,
        rel: Rc<Rel>,
        exprs: &mut [Expr],
        sort_keys: &mut [Expr],
        order: &[Order],
    ) -> Result<Rc<Rel>> {
        let (input, keys, known) = self.keys(rel, exprs.to_vec())?;
        for expr in exprs.iter_mut() {
            *expr = col(&known[expr]);
        }
        for (key, written) in sort_keys.iter_mut().zip(order) {
            *key = replace(std::mem::take(key), &known)?;
            if key.column_refs().iter().any(|column| input.columns.contains(column) && !keys.contains(column)) {
                let key = written.expr.label();
                return Err(invalid(format!(
                    "Order by expression \"{key}\" must be in the result list of a SELECT DISTINCT"
                )));
            }
        }
        Op::Aggregate { input, keys, aggregates: Vec::new() }.build()
    }

    /// Each key is computed once, so that `SELECT RAND() AS r ORDER BY r` is in order.
    fn sorting(
        &mut self,
        rel: Rc<Rel>,
        exprs: &mut [Expr],
        keys: Vec<Expr>,
        order: &[Order],
    ) -> Result<(Rc<Rel>, Vec<SortExpr>)> {
        let varying = |(key, _): &(Expr, &Order)| key.any_column_refs() || key.is_volatile();
        let keys: Vec<_> = keys.into_iter().zip(order).filter(varying).collect();
        let (rel, _, known): (_, _, HashMap<Expr, Column>) =
            self.keys(rel, keys.iter().map(|(key, _)| key.clone()).collect())?;
        for expr in exprs {
            if let Some(column) = known.get(expr) {
                *expr = col(column);
            }
        }
        Ok((rel, keys.iter().map(|(key, order)| col(&known[key]).sort(!order.descending, order.nulls_first)).collect()))
    }
}
