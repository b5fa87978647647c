//! Parts of expressions that take an operator of their own.
//!
//! An expression holds a column in the place of each, and the operator is added when the expression is first needed.

use std::collections::{BTreeSet, HashSet};
use std::rc::Rc;

use datafusion::common::Column;
use datafusion::logical_expr::Expr;
use firesteel_sql_dialect::invalid;

use super::Binder;
use crate::rel::{Named, Op, Rel, col, columns_in};
use crate::{Result, unnest};

#[derive(Clone)]
pub(super) enum Deferred {
    Aggregate(Expr),
    Window(Expr),
    /// An expression that must be computed just once for a row.
    Value(Expr),
    /// An aggregate without keys, which is what every subquery in an expression becomes.
    Totals(Rc<Rel>),
}

impl Deferred {
    pub fn reads(&self) -> BTreeSet<Column> {
        match self {
            Self::Aggregate(expr) | Self::Window(expr) | Self::Value(expr) => columns_in([expr]),
            Self::Totals(rel) => rel.free.clone(),
        }
    }
}

impl Binder<'_> {
    pub(super) fn defer(&mut self, hint: &str, expr: Expr, kind: fn(Expr) -> Deferred) -> Result<Column> {
        let (expr, column) = self.columns.name(hint, expr)?;
        self.deferred.insert(column.clone(), kind(expr));
        Ok(column)
    }

    /// An expression for the same value that may be written several times.
    pub(super) fn repeatable(&mut self, expr: Expr) -> Result<Expr> {
        if expr.is_volatile() { self.defer("value", expr, Deferred::Value).map(Expr::Column) } else { Ok(expr) }
    }

    /// The columns of aggregates over all the rows of a subquery.
    pub(super) fn totals<const N: usize>(&mut self, input: Rc<Rel>, aggregates: [Expr; N]) -> Result<[Expr; N]> {
        let named = aggregates.into_iter().map(|aggregate| self.columns.name("total", aggregate));
        let aggregates: Vec<Named> = named.collect::<Result<_>>()?;
        let columns = std::array::from_fn(|at| col(&aggregates[at].1));
        self.defer_totals(&Op::Aggregate { input, keys: Vec::new(), aggregates }.build()?);
        Ok(columns)
    }

    pub(super) fn defer_totals(&mut self, totals: &Rc<Rel>) {
        self.deferred.extend(totals.columns.iter().map(|column| (column.clone(), Deferred::Totals(totals.clone()))));
    }

    /// The columns that are not deferred from which this one is computed.
    pub(super) fn origins(&self, column: &Column) -> HashSet<Column> {
        let (mut open, mut seen) = (vec![column.clone()], HashSet::new());
        while let Some(column) = open.pop() {
            if seen.insert(column.clone()) {
                open.extend(self.deferred.get(&column).into_iter().flat_map(Deferred::reads));
            }
        }
        seen.retain(|column| !self.deferred.contains_key(column));
        seen
    }

    /// Adds what is needed to compute these columns. `clause` is for the error if that is not allowed there.
    pub(super) fn attach(&mut self, mut rel: Rc<Rel>, needed: BTreeSet<Column>, clause: &str) -> Result<Rc<Rel>> {
        for column in needed {
            let Some(deferred) = self.deferred.get(&column).filter(|_| !rel.columns.contains(&column)).cloned() else {
                continue;
            };
            match deferred {
                Deferred::Aggregate(_) => {
                    return Err(invalid(format!("Invalid use of an aggregate function in {clause}")));
                }
                Deferred::Window(_) if clause != SELECT_LIST => {
                    return Err(invalid(format!("Invalid use of a window function in {clause}")));
                }
                _ => {}
            }
            let inside = if matches!(deferred, Deferred::Window(_)) { "another one" } else { clause };
            rel = self.attach(rel, deferred.reads(), inside)?;
            rel = match deferred {
                Deferred::Window(function) => Op::Window(rel, Box::new((function, column))).build(),
                Deferred::Aggregate(value) | Deferred::Value(value) => Op::Extend(rel, vec![(value, column)]).build(),
                Deferred::Totals(totals) => unnest::beside(&mut self.columns, rel, &totals),
            }?;
        }
        Ok(rel)
    }
}

/// With `ORDER BY`, the only clause that may have windows.
pub(super) const SELECT_LIST: &str = "the select list";
