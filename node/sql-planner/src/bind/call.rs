//! Functions and aggregates.

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::{Expr, SortExpr, lit};
use firesteel_sql_dialect::{self as ast, Call, invalid};
use firesteel_sql_functions::{self as functions, error, external};

use super::Binder;
use super::deferred::Deferred;
use super::scope::Scope;
use crate::Result;

impl Binder<'_> {
    pub(super) fn call(&mut self, call: &Call, scope: &Scope<'_>) -> Result<Expr> {
        let name = call.name.as_str();
        if functions::is_aggregate(name) {
            return self.aggregate(call, scope);
        }
        if call.distinct || call.filter.is_some() || !call.order_by.is_empty() {
            return Err(invalid(format!("{name} is not an aggregate, so it takes no DISTINCT, ORDER BY or FILTER")));
        }
        if let Some(ranking) = self.window_function(call, scope)? {
            return Ok(ranking);
        }
        match (name, call.arguments.len()) {
            ("USER" | "CURRENT_USER", 0) => return Ok(lit("")),
            ("SCHEMA" | "CURRENT_SCHEMA", 0) => return Ok(lit(self.schema)),
            ("DATABASE", 0) => return Ok(lit("IGNITE")),
            _ => {}
        }
        let arguments = self.arguments_of(call, scope)?;
        let schema = self.columns.schema(&arguments)?;
        functions::call(name, arguments, &schema)
    }

    pub(super) fn arguments_of(&mut self, call: &Call, scope: &Scope<'_>) -> Result<Vec<Expr>> {
        self.operands(&call.arguments.iter().collect::<Vec<_>>(), scope)
    }

    pub(super) fn sort_keys(&mut self, keys: &[ast::Order], scope: &Scope<'_>) -> Result<Vec<SortExpr>> {
        keys.iter().map(|key| Ok(self.expr(&key.expr, scope)?.sort(!key.descending, key.nulls_first))).collect()
    }

    /// One aggregate of SQL may be computed from several of DataFusion's.
    fn aggregate(&mut self, call: &Call, scope: &Scope<'_>) -> Result<Expr> {
        let (arguments, order) = (self.arguments_of(call, scope)?, self.sort_keys(&call.order_by, scope)?);
        let filter = call.filter.as_ref().map(|filter| self.test(filter, scope)).transpose()?;
        let window = call.over.as_ref().map(|window| self.window(window, scope)).transpose()?;
        let schema = self.columns.schema(arguments.iter().chain(order.iter().map(|key| &key.expr)))?;
        let whole = functions::aggregate(&call.name, arguments, call.distinct, order, &schema)?;
        let deferred = whole.transform_up(|part| {
            let Expr::AggregateFunction(mut function) = part else { return Ok(Transformed::no(part)) };
            let filters = function.params.filter.take().map(|own| *own).into_iter().chain(filter.clone());
            function.params.filter = filters.reduce(Expr::and).map(Box::new);
            let column = match &window {
                Some(window) => window.aggregate(function).and_then(|over| self.once(&call.name, over, scope)),
                None => self.once(&call.name, Expr::AggregateFunction(function), scope),
            };
            column.map(Transformed::yes).map_err(external)
        });
        Ok(deferred.map_err(error)?.data)
    }

    /// The column for an aggregate or a window function.
    pub(super) fn once(&mut self, name: &str, function: Expr, scope: &Scope<'_>) -> Result<Expr> {
        if let Some(known) = scope.calls.borrow().get(&function) {
            return Ok(Expr::Column(known.clone()));
        }
        let kind = if matches!(function, Expr::WindowFunction(_)) { Deferred::Window } else { Deferred::Aggregate };
        let column = self.defer(name, function.clone(), kind)?;
        scope.calls.borrow_mut().insert(function, column.clone());
        Ok(Expr::Column(column))
    }
}
