//! From a query to a logical plan.
//!
//! `bind` resolves names and types by H2's rules into relations (`rel`), `unnest` turns each subquery into joins as it is
//! met, and `lower` makes DataFusion's plan, in which no subquery is left for its optimizer to get wrong.

mod bind;
mod columns;
mod lower;
mod parameters;
mod refuse;
mod rel;
mod unnest;

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::datatypes::Field;
use datafusion::catalog::TableProvider;
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::LogicalPlan;
use firesteel_sql_api::{ColumnInfo, Error};
use firesteel_sql_dialect::Query;
use firesteel_sql_functions::column_type;
use firesteel_sql_rows::{Datum, Table};
pub use parameters::parameter_types;

/// The columns of one select list.
pub const MAX_COLUMNS: usize = 4096;
/// The operators of one plan, with a common table counted at each use.
pub const MAX_OPERATORS: usize = 5000;
/// The operators from the top of a plan down to a table.
pub const MAX_PLAN_DEPTH: usize = 300;
/// The columns, values and operations of one query, with the elements of its arrays.
pub const MAX_EXPRESSIONS: usize = 500_000;

type Result<T> = std::result::Result<T, Error>;

/// What queries can read.
pub trait Sources {
    /// A table or a view, or `None` if there is none of that name.
    fn relation(&self, schema: &str, name: &str) -> Result<Option<Relation>>;
    /// The best matches in a table, with `_SCORE` as the last column, or `None` if there is no such table.
    fn text_search(&self, schema: &str, name: &str, query: &str, limit: Option<u64>) -> Result<Option<Relation>>;
}

/// A table or a view.
pub struct Relation {
    pub provider: Arc<dyn TableProvider>,
    /// One for each of the provider's columns, in their order.
    pub columns: Vec<ColumnInfo>,
    /// The positions of those that `*` and `NATURAL JOIN` leave out.
    pub hidden: Range<usize>,
}

impl Relation {
    /// For a provider whose columns are the table's, and perhaps `_SCORE` after them.
    pub fn table(table: &Table, provider: Arc<dyn TableProvider>) -> Self {
        let mut relation = Self::view(&table.schema, &table.name, provider);
        relation.columns.splice(..table.columns.len(), (0..table.columns.len()).map(|column| table.info(column)));
        Self { hidden: table.visible().len()..table.columns.len(), ..relation }
    }

    /// For a provider whose columns are all shown.
    pub fn view(schema: &str, name: &str, provider: Arc<dyn TableProvider>) -> Self {
        let origin = Some((schema.to_owned(), name.to_owned()));
        let info = |field: &Arc<Field>| ColumnInfo {
            origin: origin.clone(),
            name: field.name().clone(),
            ty: column_type(field.data_type()),
            nullable: true,
        };
        let columns: Vec<_> = provider.schema().fields().iter().map(info).collect();
        Self { provider, hidden: columns.len()..columns.len(), columns }
    }
}

pub struct Planned {
    /// Not yet optimized. Its columns are those of `columns` by position; their names mean nothing.
    pub plan: LogicalPlan,
    pub columns: Vec<ColumnInfo>,
}

/// Plans a query with its arguments. `schema` is that of the tables that name none. It needs a large stack.
pub fn plan(
    query: &Query,
    arguments: &[Datum<'_>],
    sources: &dyn Sources,
    state: &SessionState,
    schema: &str,
) -> Result<Planned> {
    let mut binder = bind::Binder::new(sources, state, schema, Some(arguments));
    let rows = binder.query(query, None)?;
    Ok(Planned {
        plan: lower::lower(&binder.columns, &rows.rel)?,
        columns: rows.fields.into_iter().map(|field| field.info).collect(),
    })
}

/// Registers the function that plans need on every node that runs a part of one.
pub fn install(mut builder: SessionStateBuilder) -> SessionStateBuilder {
    builder.scalar_functions().get_or_insert_default().push(refuse::REFUSE_IF.clone());
    builder
}
