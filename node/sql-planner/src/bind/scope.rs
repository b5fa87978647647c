//! What names mean in one `SELECT`.

use std::cell::{OnceCell, RefCell};
use std::collections::HashMap;

use datafusion::common::Column;
use datafusion::logical_expr::Expr;
use firesteel_sql_api::{ColumnInfo, Error};
use firesteel_sql_dialect::{self as ast, TableName, invalid, quote};

use crate::Result;

#[derive(Clone)]
pub(crate) struct Field {
    pub column: Column,
    pub info: ColumnInfo,
    /// The table's name or alias.
    pub table: Option<TableName>,
    /// Left out of `*`.
    pub hidden: bool,
    /// `USING` has put another in its place, so it is found only through its table.
    pub merged: bool,
}

impl Field {
    pub fn new(column: Column, info: ColumnInfo) -> Self {
        Self { column, info, table: None, hidden: false, merged: false }
    }

    /// Whether `table.*`, or `*`, reaches it, if it is not hidden.
    pub fn is_in(&self, table: Option<&TableName>) -> bool {
        match (table, &self.table) {
            (None, _) => !self.merged,
            (Some(wanted), Some(own)) => {
                wanted.name == own.name && (wanted.schema.is_none() || wanted.schema == own.schema)
            }
            (Some(_), None) => false,
        }
    }
}

/// The position of the field with that name.
pub(super) fn find(fields: &[Field], table: Option<&TableName>, name: &str) -> Result<Option<usize>> {
    let mut found = (0..fields.len()).filter(|&at| fields[at].info.name == name && fields[at].is_in(table));
    match (found.next(), found.next()) {
        (_, Some(_)) => Err(invalid(format!("Ambiguous column name \"{name}\""))),
        (only, None) => Ok(only),
    }
}

pub(crate) enum Meaning<'a> {
    Field(&'a Field),
    Alias(&'a Expr),
}

#[derive(Default)]
pub(crate) struct Scope<'a> {
    pub fields: &'a [Field],
    pub outer: Option<&'a Scope<'a>>,
    /// The select list's, for the clauses that come after it.
    pub aliases: OnceCell<Vec<(String, Expr)>>,
    /// The aggregates and windows so far, each of which is computed once however often it is written.
    pub calls: RefCell<HashMap<Expr, Column>>,
    /// The same for subqueries, so that one can be a key of `GROUP BY`.
    pub subqueries: RefCell<Vec<(ast::Expr, Expr)>>,
}

impl<'a> Scope<'a> {
    pub fn new(fields: &'a [Field], outer: Option<&'a Self>) -> Self {
        Self { fields, outer, ..Self::default() }
    }

    fn all(&self) -> impl Iterator<Item = &Scope<'a>> {
        std::iter::successors(Some(self), |scope| scope.outer)
    }

    /// A column of its own comes before an alias, and that before a column of the queries around it.
    pub fn resolve(&self, table: Option<&TableName>, name: &str) -> Result<Meaning<'_>> {
        for (level, scope) in self.all().enumerate() {
            if let Some(at) = find(scope.fields, table, name)? {
                return Ok(Meaning::Field(&scope.fields[at]));
            }
            let mut aliases = scope.aliases.get().filter(|_| level == 0 && table.is_none()).into_iter().flatten();
            if let Some((_, expr)) = aliases.find(|(alias, _)| alias == name) {
                return Ok(Meaning::Alias(expr));
            }
        }
        Err(self.not_found(table, name))
    }

    pub fn not_found(&self, table: Option<&TableName>, name: &str) -> Error {
        let mut fields = self.all().flat_map(|scope| scope.fields).filter(|field| field.is_in(table));
        let hint = match fields.find(|field| field.info.name.to_uppercase() == name.to_uppercase()) {
            Some(near) => {
                format!("; there is {}, and only a name in double quotes keeps its case", quote(&near.info.name))
            }
            None => String::new(),
        };
        invalid(format!(
            "Column \"{}{name}\" not found{hint}",
            table.map_or(String::new(), |table| format!("{table}."))
        ))
    }
}
