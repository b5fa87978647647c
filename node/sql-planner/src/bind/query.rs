//! Whole queries, and `VALUES`.

use std::sync::Arc;

use datafusion::arrow::datatypes::{Field as ArrowField, Schema};
use datafusion::common::DFSchema;
use datafusion::logical_expr::{EmptyRelation, Expr, LogicalPlan, Values};
use firesteel_sql_api::ColumnInfo;
use firesteel_sql_dialect::{self as ast, Body, Item, Order, Query, Select};
use firesteel_sql_functions::{self as functions, error};
use firesteel_sql_rows::Datum;

use super::scope::{Field, Scope};
use super::source::one_row;
use super::{Binder, Bound};
use crate::Result;
use crate::rel::{Rel, columns_in};

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Limits {
    pub skip: usize,
    pub fetch: Option<usize>,
}

/// More rows than there can be. DataFusion adds a limit to its offset, and takes room for that many rows of a sort.
const ENDLESS: i64 = 1 << 40;

/// As in H2, the order of a union may repeat an expression of its first select list, which then stands for that column.
fn by_position(key: &Order, mut body: &Body, fields: &[Field]) -> Order {
    while let Body::Set(first, _) = body {
        body = first;
    }
    let is_clear = match &key.expr {
        ast::Expr::Literal(_) | ast::Expr::Parameter(_) => true,
        ast::Expr::Column { table: None, name } => fields.iter().any(|field| field.info.name == *name),
        _ => false,
    };
    let (Body::Select(select), false) = (body, is_clear) else { return key.clone() };
    let written =
        select.items.iter().map_while(|item| if let Item::Expr { expr, .. } = item { Some(expr) } else { None });
    match written.zip(1..).find(|(expr, _)| **expr == key.expr) {
        Some((_, position)) => Order { expr: ast::Expr::Literal(Datum::Int(position)), ..*key },
        None => key.clone(),
    }
}

impl Binder<'_> {
    /// Its relation has just the columns of its fields, in their order.
    pub(crate) fn query(&mut self, query: &Query, outer: Option<&Scope<'_>>) -> Result<Bound> {
        self.with_tables(&query.with, outer, |binder| match &query.body {
            Body::Select(select) => {
                binder.limits(query).and_then(|limits| binder.select(select, &query.order_by, limits, outer))
            }
            body => binder.body(body, outer).and_then(|rows| binder.ordered(rows, query, outer)),
        })
    }

    pub(super) fn body(&mut self, body: &Body, outer: Option<&Scope<'_>>) -> Result<Bound> {
        match body {
            Body::Select(select) => self.select(select, &[], Limits::default(), outer),
            Body::Values(rows) => self.values(rows, outer),
            Body::Nested(query) => self.query(query, outer),
            Body::Set(first, rest) => self.set_operations(first, rest, outer),
        }
    }

    /// Applies the query's order and limit to the rows of its body.
    pub(super) fn ordered(&mut self, rows: Bound, query: &Query, outer: Option<&Scope<'_>>) -> Result<Bound> {
        let limits = self.limits(query)?;
        if query.order_by.is_empty() && limits == Limits::default() {
            return Ok(rows);
        }
        let order: Vec<_> = query.order_by.iter().map(|key| by_position(key, &query.body, &rows.fields)).collect();
        self.select_from(rows, &Select { items: vec![Item::All(None)], ..Select::default() }, &order, limits, outer)
    }

    /// As in H2, a number that is null or negative is as good as none.
    fn limits(&mut self, query: &Query) -> Result<Limits> {
        let mut number =
            |expr: &Option<ast::Expr>, what| expr.as_ref().map_or(Ok(None), |expr| self.whole_number(expr, what));
        let skip = number(&query.offset, "OFFSET")?.unwrap_or(0).clamp(0, ENDLESS);
        let fetch = number(&query.limit, "LIMIT")?.filter(|&rows| rows < ENDLESS);
        Ok(Limits { skip: skip as usize, fetch: fetch.and_then(|rows| rows.try_into().ok()) })
    }

    fn values(&mut self, rows: &[Vec<ast::Expr>], outer: Option<&Scope<'_>>) -> Result<Bound> {
        let scope = Scope::new(&[], outer);
        let mut columns = Vec::new();
        for at in 0..rows[0].len() {
            let cells = self.peers(&rows.iter().map(|row| &row[at]).collect::<Vec<_>>(), &scope)?;
            let cells = self.columns.unify(cells)?;
            columns.push((self.computed(format!("C{}", at + 1), &cells[0])?, cells));
        }
        self.table_of(columns)
    }

    /// A relation from columns of equal length, whose cells are of their column's type.
    pub(super) fn table_of(&mut self, columns: Vec<(ColumnInfo, Vec<Expr>)>) -> Result<Bound> {
        let (infos, columns): (Vec<_>, Vec<_>) = columns.into_iter().unzip();
        let types = infos.iter().zip(&columns).map(|(info, cells)| match cells.first() {
            Some(cell) => self.columns.type_of(cell),
            None => Ok(functions::arrow_type(info.ty)),
        });
        let types: Vec<_> = types.collect::<Result<_>>()?;
        let mut rows = vec![Vec::new(); columns[0].len()];
        for cells in columns {
            rows.iter_mut().zip(cells).for_each(|(row, cell)| row.push(cell));
        }
        if rows.len() == 1 || rows.iter().flatten().any(Expr::any_column_refs) {
            let selects = rows.into_iter().map(|row| {
                let rel = self.attach(one_row().rel, columns_in(&row), "VALUES")?;
                self.project(rel, row.into_iter().zip(infos.clone()).collect())
            });
            let selects = selects.collect::<Result<_>>()?;
            return self.union_all(selects);
        }
        let (mut fields, mut arrow_fields) = (Vec::new(), Vec::new());
        for (info, ty) in infos.into_iter().zip(types) {
            let column = self.columns.fresh(&info.name, ty.clone())?;
            arrow_fields.push(ArrowField::new(&column.name, ty, true));
            fields.push(Field::new(column, info));
        }
        let schema = Arc::new(DFSchema::try_from(Schema::new(arrow_fields)).map_err(error)?);
        let plan = if rows.is_empty() {
            LogicalPlan::EmptyRelation(EmptyRelation { produce_one_row: false, schema })
        } else {
            LogicalPlan::Values(Values { schema, values: rows })
        };
        Ok(Bound { rel: Rel::leaf(plan), fields })
    }
}
