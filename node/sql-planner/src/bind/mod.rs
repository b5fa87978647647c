//! Resolves the names of a query and types its expressions, which gives a tree of relations.

mod array;
mod call;
mod deferred;
mod expr;
mod group;
mod join;
mod predicate;
mod query;
mod scope;
mod select;
mod set;
mod source;
mod subquery;
mod window;
mod with;

use std::collections::HashMap;
use std::rc::Rc;

use datafusion::common::Column;
use datafusion::execution::SessionState;
use datafusion::logical_expr::Expr;
use firesteel_sql_api::ColumnInfo;
use firesteel_sql_rows::Datum;

use self::deferred::Deferred;
use self::scope::Field;
pub(crate) use self::source::no_such_table;
use self::with::CommonTable;
use crate::columns::Columns;
use crate::rel::{Named, Op, Rel, col};
use crate::{Result, Sources};

pub(crate) struct Binder<'a> {
    sources: &'a dyn Sources,
    state: &'a SessionState,
    schema: &'a str,
    /// `None` while the parameters are only being described.
    arguments: Option<&'a [Datum<'a>]>,
    /// What they were seen to stand for then.
    pub parameters: HashMap<usize, ColumnInfo>,
    pub columns: Columns,
    deferred: HashMap<Column, Deferred>,
    /// Those in sight, the innermost last.
    common_tables: Vec<CommonTable>,
}

/// A relation, and the names that its columns go by.
#[derive(Clone)]
pub(crate) struct Bound {
    pub rel: Rc<Rel>,
    pub fields: Vec<Field>,
}

impl Bound {
    fn columns(&self) -> Vec<Column> {
        self.fields.iter().map(|field| field.column.clone()).collect()
    }
}

impl<'a> Binder<'a> {
    pub fn new(
        sources: &'a dyn Sources,
        state: &'a SessionState,
        schema: &'a str,
        arguments: Option<&'a [Datum<'a>]>,
    ) -> Self {
        let (parameters, deferred) = (HashMap::new(), HashMap::new());
        Self {
            sources,
            state,
            schema,
            arguments,
            parameters,
            columns: Columns::default(),
            deferred,
            common_tables: Vec::new(),
        }
    }

    /// A relation of just these expressions.
    fn project(&mut self, rel: Rc<Rel>, outputs: Vec<(Expr, ColumnInfo)>) -> Result<Bound> {
        let (mut named, mut fields): (Vec<Named>, _) = (Vec::new(), Vec::new());
        for (expr, info) in outputs {
            let (expr, column) = self.columns.name(&info.name, expr)?;
            fields.push(Field::new(column.clone(), info));
            named.push((expr, column));
        }
        Ok(Bound { rel: Op::Project(rel, named).build()?, fields })
    }

    /// The same rows in new columns, and without any that the fields do not name.
    fn renamed(&mut self, bound: &Bound) -> Result<Bound> {
        self.project(
            bound.rel.clone(),
            bound.fields.iter().map(|field| (col(&field.column), field.info.clone())).collect(),
        )
    }

    /// What a result tells of a column that is computed.
    fn computed(&self, name: String, expr: &Expr) -> Result<ColumnInfo> {
        let ty = firesteel_sql_functions::column_type(&self.columns.type_of(expr)?);
        Ok(ColumnInfo { origin: None, name, ty, nullable: true })
    }
}
