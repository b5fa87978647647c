//! `WITH`.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field as ArrowField, Schema};
use datafusion::common::Column;
use datafusion::datasource::cte_worktable::CteWorkTable;
use datafusion::logical_expr::{LogicalPlan, RecursiveQuery};
use firesteel_sql_api::{ErrorKind, SqlType};
use firesteel_sql_dialect::{self as ast, Body, SetOperator, invalid};
use firesteel_sql_functions::{self as functions, error};

use super::scope::{Field, Scope};
use super::source::{name_columns, scan};
use super::{Binder, Bound};
use crate::Result;
use crate::lower::lower;
use crate::rel::{Rel, col};

/// How often the types of a recursive query may widen before they must have settled.
const MAX_WIDENINGS: usize = 4;

pub(super) struct CommonTable {
    name: String,
    rows: Bound,
    uses: usize,
}

impl Binder<'_> {
    pub(super) fn with_tables(
        &mut self,
        tables: &[ast::CommonTable],
        outer: Option<&Scope<'_>>,
        bind: impl FnOnce(&mut Self) -> Result<Bound>,
    ) -> Result<Bound> {
        let before = self.common_tables.len();
        for table in tables {
            self.columns.spend(self.common_tables.len())?;
            if self.common_tables[before..].iter().any(|earlier| earlier.name == table.name) {
                return Err(invalid(format!("WITH names \"{}\" twice", table.name)));
            }
            let rows = self.common_table(table, outer)?;
            self.common_tables.push(CommonTable { name: table.name.clone(), rows, uses: 0 });
        }
        let bound = bind(self);
        self.common_tables.truncate(before);
        bound
    }

    /// Each use reads it anew, so that its conditions reach the tables.
    pub(super) fn use_common_table(&mut self, name: &str) -> Result<Option<Bound>> {
        let Some(table) = self.common_tables.iter_mut().rfind(|table| table.name == name) else { return Ok(None) };
        table.uses += 1;
        let rows = table.rows.clone();
        self.renamed(&rows).map(Some)
    }

    fn common_table(&mut self, table: &ast::CommonTable, outer: Option<&Scope<'_>>) -> Result<Bound> {
        let query = &table.query;
        // H2 needs no RECURSIVE. Without it, a name that means something already keeps that meaning.
        let taken = || -> Result<bool> {
            Ok(self.common_tables.iter().any(|other| other.name == table.name)
                || self.sources.relation(self.schema, &table.name)?.is_some())
        };
        let rows = if let Body::Set(first, rest) = &query.body
            && let [rest @ .., (SetOperator::Union { all }, step)] = rest.as_slice()
            && (table.recursive || !taken()?)
        {
            self.with_tables(&query.with, outer, |binder| {
                let start = binder.set_operations(first, rest, outer)?;
                let rows = binder.recursion(table, start, step, *all, outer)?;
                binder.ordered(rows, query, outer)
            })
        } else {
            self.query(query, outer)
        };
        name_columns(rows?, &table.columns, &table.name)
    }

    /// The union of `start` and `step`, which is repeated if it reads the table.
    fn recursion(
        &mut self,
        table: &ast::CommonTable,
        mut start: Bound,
        step: &Body,
        all: bool,
        outer: Option<&Scope<'_>>,
    ) -> Result<Bound> {
        for widenings in 0..MAX_WIDENINGS {
            let (name, types) = (self.columns.table(&table.name), self.types(&start)?);
            let fields = start
                .fields
                .iter()
                .zip(&types)
                .map(|(field, ty)| ArrowField::new(&field.column.name, ty.clone(), true));
            let work_table =
                Arc::new(CteWorkTable::new(name.table(), Arc::new(Schema::new(fields.collect::<Vec<_>>()))));
            let rel = scan(&mut self.columns, name.clone(), work_table)?;
            let rows = name_columns(Bound { fields: self.fields_of(&start, &rel)?, rel }, &table.columns, &table.name)?;

            self.common_tables.push(CommonTable { name: table.name.clone(), rows, uses: 0 });
            let next = self.body(step, outer)?;
            let parts = vec![start.clone(), next.clone()];
            match self.common_tables.pop().map_or(0, |own| own.uses) {
                0 => return self.combine(SetOperator::Union { all }, parts),
                1 => {}
                _ => {
                    return Err(ErrorKind::Unsupported
                        .says(format!("The recursive query \"{}\" may read itself only once", table.name)));
                }
            }
            let mut wider = self.common_types(&parts)?;
            if wider == types {
                let next = self.converted(next, &types)?;
                return self.repeated(name.table(), &start, &next, all);
            }
            // A sum of decimals has one more digit each time.
            for (wider, ty) in wider.iter_mut().zip(&types).filter(|_| widenings > 0) {
                if wider != ty && matches!(wider, DataType::Decimal128(..) | DataType::Decimal256(..)) {
                    *wider = functions::arrow_type(SqlType::Decimal.into());
                }
            }
            start = self.converted(start, &wider)?;
        }
        Err(invalid(format!("The types of the recursive query \"{}\" keep changing: CAST its columns", table.name)))
    }

    /// The names of `like`, for the columns of `rel`.
    fn fields_of(&self, like: &Bound, rel: &Rel) -> Result<Vec<Field>> {
        let field = |(field, column): (&Field, &Column)| {
            Ok(Field::new(column.clone(), self.computed(field.info.name.clone(), &col(column))?))
        };
        like.fields.iter().zip(&rel.columns).map(field).collect()
    }

    fn repeated(&mut self, name: &str, start: &Bound, step: &Bound, all: bool) -> Result<Bound> {
        if !start.rel.free.is_empty() || !step.rel.free.is_empty() {
            return Err(ErrorKind::Unsupported.says("A recursive query cannot name the columns of a query around it"));
        }
        let (first, next) = (lower(&self.columns, &start.rel)?, lower(&self.columns, &step.rel)?);
        let plan = RecursiveQuery::try_new(name.to_owned(), Arc::new(first), Arc::new(next), !all).map_err(error)?;
        let rel = Rel::lowered(LogicalPlan::RecursiveQuery(plan), &[&start.rel, &step.rel]);
        Ok(Bound { fields: self.fields_of(start, &rel)?, rel })
    }
}
