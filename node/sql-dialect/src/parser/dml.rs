//! `INSERT`, `MERGE`, `UPDATE` and `DELETE`.

use std::collections::HashSet;

use super::query::with_tables;
use super::{Parser, Result, invalid, table_of, unsupported};
use crate::{CommonTable, Delete, Expr, Insert, InsertSource, Select, Source, TableName, Update};

/// In `SET (a, b) = (query)`.
const MAX_ROW_COLUMNS: usize = 64;

impl Parser<'_> {
    /// What follows `INSERT` or `MERGE`.
    pub(super) fn insert(&mut self, merge: bool, with: Vec<CommonTable>) -> Result<Insert> {
        self.expect("INTO")?;
        let table = self.table_name()?;
        if merge && (0..3).any(|ahead| self.ahead(ahead).is("USING")) {
            return Err(unsupported("MERGE ... USING is not supported: write MERGE INTO table (columns) SELECT ..."));
        }
        let listed = self.sees("(") && !self.ahead(1).is_any(&["SELECT", "WITH", "("]);
        let mut columns = if listed { self.names()? } else { Vec::new() };
        let merge_key = if merge && self.take("KEY") { self.names()? } else { Vec::new() };
        self.take("DIRECT");
        self.take("SORTED");
        let source = if with.is_empty() && self.take("VALUES") {
            InsertSource::Values(self.rows(Self::cell)?)
        } else if with.is_empty() && !listed && self.take("SET") {
            let row;
            (columns, row) = self.assignments(&table, None)?.into_iter().unzip();
            InsertSource::Values(vec![row])
        } else if self.sees_query() || self.sees("(") {
            InsertSource::Query(with_tables(with, self.query()?))
        } else {
            return Err(self.expected("VALUES or a query"));
        };
        if self.sees("ON") {
            return Err(unsupported("ON DUPLICATE KEY and ON CONFLICT are not supported: use MERGE"));
        }
        Ok(Insert { table, columns, source, merge, merge_key })
    }

    fn cell(&mut self) -> Result<Option<Expr>> {
        if self.take("DEFAULT") { Ok(None) } else { self.expr().map(Some) }
    }

    pub(super) fn update(&mut self) -> Result<Update> {
        let (table, alias) = (self.table_name()?, self.alias()?);
        self.expect("SET")?;
        let assignments = self.assignments(&table, alias.as_deref())?;
        if self.sees("FROM") {
            return Err(unsupported("UPDATE ... FROM is not supported: use subqueries in SET and WHERE"));
        }
        let filter = self.after("WHERE", Self::expr)?;
        Ok(Update { table, alias, assignments, filter, limit: self.after("LIMIT", Self::expr)? })
    }

    pub(super) fn delete(&mut self) -> Result<Delete> {
        let top = self.top()?;
        self.take("FROM");
        let (table, alias) = (self.table_name()?, self.alias()?);
        let filter = self.after("WHERE", Self::expr)?;
        let limit = if top.is_some() { top } else { self.after("LIMIT", Self::expr)? };
        Ok(Delete { table, alias, filter, limit })
    }

    fn assignments(&mut self, table: &TableName, alias: Option<&str>) -> Result<Vec<(String, Option<Expr>)>> {
        let target = |parser: &mut Self| {
            let mut path = parser.path()?;
            let column = path.pop().expect("a path has a name");
            match (!path.is_empty()).then(|| table_of(path)).transpose()? {
                Some(named) if named.name != table.name && Some(named.name.as_str()) != alias => {
                    Err(invalid(format!("Column \"{named}.{column}\" not found")))
                }
                _ => Ok(column),
            }
        };
        let groups = self.list(|parser| {
            let columns = if parser.sees("(") {
                parser.parenthesized(|parser| parser.list(target))?
            } else {
                vec![target(parser)?]
            };
            parser.expect("=")?;
            let values = if columns.len() == 1 { vec![parser.cell()?] } else { parser.row_for(&columns)? };
            Ok(columns.into_iter().zip(values))
        })?;
        let all: Vec<_> = groups.into_iter().flatten().collect();
        let mut seen = HashSet::new();
        if let Some((twice, _)) = all.iter().find(|(column, _)| !seen.insert(column)) {
            return Err(invalid(format!("Duplicate column name \"{twice}\"")));
        }
        Ok(all)
    }

    /// The right side of `(a, b) = ...`. A query becomes one subquery for each of its columns.
    fn row_for(&mut self, columns: &[String]) -> Result<Vec<Option<Expr>>> {
        let start = self.at;
        match self.nested(5, Self::expr)? {
            Expr::Row(values) if values.len() == columns.len() => Ok(values.into_iter().map(Some).collect()),
            Expr::Subquery(query) => {
                self.repeat(start, columns.len())?;
                if columns.len() > MAX_ROW_COLUMNS {
                    return Err(invalid(format!("One subquery can set at most {MAX_ROW_COLUMNS} columns")));
                }
                let pick = |column: &String| {
                    let from = Some(Source::Query { query: query.clone(), alias: None, columns: columns.to_vec() });
                    let select = Select { items: vec![Expr::column(column).into()], from, ..Select::default() };
                    Some(Expr::Subquery(Box::new(select.into())))
                };
                Ok(columns.iter().map(pick).collect())
            }
            _ => Err(invalid(format!("Column count does not match: {} columns are set", columns.len()))),
        }
    }
}
