//! What `FROM` reads.

use std::rc::Rc;
use std::sync::Arc;

use datafusion::catalog::{TableFunctionArgs, TableProvider};
use datafusion::common::{DFSchema, ScalarValue, TableReference};
use datafusion::datasource::provider_as_source;
use datafusion::functions_table::generate_series;
use datafusion::logical_expr::{EmptyRelation, Expr, LogicalPlan, LogicalPlanBuilder, lit};
use firesteel_sql_api::{ColumnInfo, ColumnType, Error, ErrorKind, SqlType};
use firesteel_sql_dialect::{self as ast, Source, TableName, invalid};
use firesteel_sql_functions::{self as functions, error, literal};
use firesteel_sql_rows::Datum;

use super::array::elements;
use super::predicate::cells;
use super::scope::{Field, Scope};
use super::set::distinct;
use super::{Binder, Bound};
use crate::columns::Columns;
use crate::rel::{Rel, col};
use crate::{Relation, Result};

/// What a `SELECT` without `FROM` reads.
pub(super) fn one_row() -> Bound {
    let plan = LogicalPlan::EmptyRelation(EmptyRelation { produce_one_row: true, schema: Arc::new(DFSchema::empty()) });
    Bound { rel: Rel::leaf(plan), fields: Vec::new() }
}

pub(super) fn scan(columns: &mut Columns, name: TableReference, provider: Arc<dyn TableProvider>) -> Result<Rc<Rel>> {
    let plan = LogicalPlanBuilder::scan(name, provider_as_source(provider), None)
        .and_then(LogicalPlanBuilder::build)
        .map_err(error)?;
    columns.learn(plan.schema())?;
    Ok(Rel::leaf(plan))
}

/// Renames the columns, unless there are no names.
pub(super) fn name_columns(mut rows: Bound, names: &[String], table: &str) -> Result<Bound> {
    if !names.is_empty() && names.len() != rows.fields.len() {
        let (named, given) = (names.len(), rows.fields.len());
        return Err(invalid(format!(
            "Column count does not match: {table} names {named} columns, and its query has {given}"
        )));
    }
    rows.fields.iter_mut().zip(names).for_each(|(field, name)| field.info.name.clone_from(name));
    Ok(rows)
}

fn aliased(mut rows: Bound, schema: Option<&str>, alias: Option<&String>) -> Bound {
    for field in &mut rows.fields {
        field.table = alias.map(|alias| TableName { schema: schema.map(str::to_owned), name: alias.clone() });
    }
    rows
}

/// Ignite reports it as a failure to parse, with the same SQLSTATE.
pub(crate) fn no_such_table(schema: &str, name: &str) -> Error {
    Error { kind: ErrorKind::NoSuchTable, ..invalid(format!("Table \"{name}\" not found in schema \"{schema}\"")) }
}

impl Binder<'_> {
    pub(super) fn source(&mut self, source: &Source, outer: Option<&Scope<'_>>) -> Result<Bound> {
        match source {
            Source::Table { name, alias } => self.table(name, alias.as_ref().unwrap_or(&name.name)),
            Source::Query { query, alias, columns } => {
                let rows =
                    name_columns(self.query(query, outer)?, columns, alias.as_deref().unwrap_or("the statement"))?;
                Ok(aliased(rows, None, alias.as_ref()))
            }
            Source::Function { name, arguments, alias } if name == "TEXT_SEARCH" => {
                self.text_search(arguments, alias.as_ref())
            }
            Source::Function { name, arguments, alias } => {
                Ok(aliased(self.range(arguments)?, None, alias.as_ref().or(Some(name))))
            }
            Source::Arrays { columns, distinct: unique, alias } => {
                let rows = self.arrays(columns, outer)?;
                Ok(aliased(if *unique { distinct(rows)? } else { rows }, None, alias.as_ref()))
            }
            Source::Join(join) => self.join(join, outer),
        }
    }

    fn table(&mut self, name: &TableName, alias: &String) -> Result<Bound> {
        if name.schema.is_none()
            && let Some(rows) = self.use_common_table(&name.name)?
        {
            return Ok(aliased(rows, None, Some(alias)));
        }
        let schema = name.schema.as_deref().unwrap_or(self.schema);
        match self.sources.relation(schema, &name.name)? {
            Some(relation) => self.relation(relation, schema, alias),
            None if name.name == "DUAL" => {
                let one =
                    ColumnInfo { origin: None, name: "X".to_owned(), ty: SqlType::BigInt.into(), nullable: false };
                Ok(aliased(self.project(one_row().rel, vec![(lit(1_i64), one)])?, None, Some(alias)))
            }
            None => Err(no_such_table(schema, &name.name)),
        }
    }

    fn relation(&mut self, relation: Relation, schema: &str, alias: &String) -> Result<Bound> {
        let name = self.columns.table(alias);
        let rel = scan(&mut self.columns, name, relation.provider)?;
        let fields = rel.columns.iter().zip(relation.columns).enumerate();
        let fields = fields.map(|(at, (column, info))| Field {
            hidden: relation.hidden.contains(&at),
            ..Field::new(column.clone(), info)
        });
        Ok(aliased(Bound { fields: fields.collect(), rel }, Some(schema), Some(alias)))
    }

    fn text_search(&mut self, arguments: &[ast::Expr], alias: Option<&String>) -> Result<Bound> {
        let ([table, text] | [table, text, _]) = arguments else {
            return Err(invalid("TEXT_SEARCH takes the name of a table, a text to look for, and perhaps a limit"));
        };
        let Datum::Varchar(table) = self.constant(table, SqlType::Varchar, "The table of TEXT_SEARCH")? else {
            return Err(invalid("TEXT_SEARCH needs the name of a table"));
        };
        let text = match self.constant(text, SqlType::Varchar, "The text of TEXT_SEARCH")? {
            Datum::Varchar(text) => text,
            _ if self.arguments.is_none() => "?".into(),
            _ => return Err(invalid("The text of TEXT_SEARCH cannot be NULL")),
        };
        let limit = arguments.get(2).map_or(Ok(None), |limit| self.whole_number(limit, "The limit of TEXT_SEARCH"))?;
        let name = ast::parse_table_name(&table)?;
        let schema = name.schema.as_deref().unwrap_or(self.schema);
        let relation =
            self.sources.text_search(schema, &name.name, &text, limit.and_then(|limit| limit.try_into().ok()))?;
        self.relation(relation.ok_or_else(|| no_such_table(schema, &name.name))?, schema, alias.unwrap_or(&name.name))
    }

    /// `SYSTEM_RANGE(first, last [, step])`, whose column is `X`.
    fn range(&mut self, arguments: &[ast::Expr]) -> Result<Bound> {
        let numbers = arguments.iter().map(|number| self.whole_number(number, "An argument of SYSTEM_RANGE"));
        let numbers: Vec<_> = numbers.collect::<Result<_>>()?;
        if !(2..=3).contains(&numbers.len()) || numbers.get(2) == Some(&Some(0)) {
            return Err(invalid("SYSTEM_RANGE takes a first and a last number, and perhaps a step that is not 0"));
        }
        let numbers: Vec<_> = numbers.into_iter().map(|number| lit(ScalarValue::Int64(number))).collect();
        let provider = generate_series()
            .create_table_provider_with_args(TableFunctionArgs::new(&numbers, self.state))
            .map_err(error)?;
        let name = self.columns.table("range");
        let rel = scan(&mut self.columns, name, provider)?;
        let number = col(&rel.columns[0]);
        let info = self.computed("X".to_owned(), &number)?;
        self.project(rel, vec![(number, info)])
    }

    /// `TABLE(...)`. As in H2, arrays that are shorter than the longest end in nulls.
    fn arrays(&mut self, arrays: &[(String, ColumnType, ast::Expr)], outer: Option<&Scope<'_>>) -> Result<Bound> {
        let mut columns = Vec::new();
        for (name, ty, array) in arrays {
            let given = if let ast::Expr::Parameter(index) = array { elements(self.argument(*index)?)? } else { None };
            let cells: Vec<Expr> = match given {
                Some(given) => given.into_iter().map(|cell| literal(&cell.convert(*ty)?)).collect::<Result<_>>()?,
                None => self.operands(&cells(array).iter().collect::<Vec<_>>(), &Scope::new(&[], outer))?,
            };
            columns.push((ColumnInfo { origin: None, name: name.clone(), ty: *ty, nullable: true }, cells));
        }
        let longest = columns.iter().map(|(_, cells)| cells.len()).max().unwrap_or(0);
        self.columns.spend(longest * columns.len())?;
        for (info, cells) in &mut columns {
            cells.resize(longest, literal(&Datum::Null)?);
            for cell in cells {
                let schema = self.columns.schema([&*cell])?;
                *cell = functions::cast(std::mem::take(cell), info.ty, &schema)?;
            }
        }
        self.table_of(columns)
    }
}
