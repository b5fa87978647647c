//! Expressions that give values.

use datafusion::arrow::array::{RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::Schema;
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::logical_expr::{Expr, Operator};
use firesteel_sql_api::{ColumnInfo, ColumnType, ErrorKind, SqlType};
use firesteel_sql_dialect::{self as ast, Arithmetic, invalid};
use firesteel_sql_functions::{self as functions, error, literal};
use firesteel_sql_rows::Datum;

use super::Binder;
use super::scope::{Meaning, Scope};
use crate::Result;
use crate::columns::case;
use crate::rel::col;

impl<'a> Binder<'a> {
    pub(super) fn expr(&mut self, expr: &ast::Expr, scope: &Scope<'_>) -> Result<Expr> {
        self.columns.spend(1)?;
        match expr {
            ast::Expr::Literal(datum) => literal(datum),
            ast::Expr::Parameter(index) => literal(self.argument(*index)?),
            ast::Expr::Column { table, name } => match scope.resolve(table.as_ref(), name)? {
                Meaning::Field(field) => Ok(col(&field.column)),
                Meaning::Alias(aliased) => self.columns.copy(aliased),
            },
            ast::Expr::Negate(inner) => {
                let inner = self.expr(inner, scope)?;
                let schema = self.columns.schema([&inner])?;
                functions::negate(inner, &schema)
            }
            ast::Expr::Arithmetic(left, operator, right) => self.arithmetic(left, *operator, right, scope),
            ast::Expr::Case { operand, branches, otherwise } => {
                self.case(operand.as_deref(), branches, otherwise.as_deref(), scope)
            }
            ast::Expr::Cast(inner, ty) => self.cast(inner, *ty, scope),
            ast::Expr::Call(call) => self.call(call, scope),
            ast::Expr::Row(_) => Err(invalid(format!("{expr} can only be compared with another row"))),
            ast::Expr::Subquery(_) | ast::Expr::Exists(_) | ast::Expr::Quantified { .. } => self.subquery(expr, scope),
            _ => self.predicate(expr, scope),
        }
    }

    pub(super) fn argument(&self, index: usize) -> Result<&'a Datum<'a>> {
        let Some(arguments) = self.arguments else { return Ok(&Datum::Null) };
        arguments.get(index).ok_or_else(|| ErrorKind::Parsing.says(format!("Parameter \"#{}\" is not set", index + 1)))
    }

    /// Notes what an expression stands for, if it is a parameter.
    pub(crate) fn expect(&mut self, expr: &ast::Expr, info: impl FnOnce() -> ColumnInfo) {
        if let (ast::Expr::Parameter(index), None) = (expr, self.arguments) {
            self.parameters.entry(*index).or_insert_with(info);
        }
    }

    pub(crate) fn expect_type(&mut self, expr: &ast::Expr, ty: ColumnType) {
        self.expect(expr, || ColumnInfo { origin: None, name: String::new(), ty, nullable: true });
    }

    /// Expressions that meet each other, so that a parameter among them stands for what the others are.
    pub(super) fn peers(&mut self, peers: &[&ast::Expr], scope: &Scope<'_>) -> Result<Vec<Expr>> {
        let bound = self.operands(peers, scope)?;
        if self.arguments.is_none() {
            let infos = peers.iter().zip(&bound).map(|(peer, bound)| self.info(peer, bound, scope));
            if let Some(typed) = infos.collect::<Result<Vec<_>>>()?.iter().find(|info| info.ty.sql != SqlType::Null) {
                peers.iter().for_each(|peer| self.expect(peer, || typed.clone()));
            }
        }
        Ok(bound)
    }

    pub(super) fn operands(&mut self, operands: &[&ast::Expr], scope: &Scope<'_>) -> Result<Vec<Expr>> {
        operands.iter().map(|operand| self.expr(operand, scope)).collect()
    }

    /// What a result would tell of an expression that has been bound.
    pub(super) fn info(&self, expr: &ast::Expr, bound: &Expr, scope: &Scope<'_>) -> Result<ColumnInfo> {
        if let ast::Expr::Column { table, name } = expr
            && let Meaning::Field(field) = scope.resolve(table.as_ref(), name)?
        {
            return Ok(field.info.clone());
        }
        self.computed(String::new(), bound)
    }

    fn arithmetic(
        &mut self,
        left: &ast::Expr,
        operator: Arithmetic,
        right: &ast::Expr,
        scope: &Scope<'_>,
    ) -> Result<Expr> {
        let operator = match operator {
            Arithmetic::Add => Operator::Plus,
            Arithmetic::Subtract => Operator::Minus,
            Arithmetic::Multiply => Operator::Multiply,
            Arithmetic::Divide => Operator::Divide,
            Arithmetic::Remainder => Operator::Modulo,
            Arithmetic::Concatenate => return self.concatenation(left, right, scope),
        };
        let mut both = self.peers(&[left, right], scope)?;
        let schema = self.columns.schema(&both)?;
        functions::arithmetic(both.remove(0), operator, both.remove(0), &schema)
    }

    fn concatenation<'e>(&mut self, mut left: &'e ast::Expr, right: &'e ast::Expr, scope: &Scope<'_>) -> Result<Expr> {
        let mut parts = vec![right];
        while let ast::Expr::Arithmetic(first, Arithmetic::Concatenate, last) = left {
            parts.push(last);
            left = first;
        }
        parts.push(left);
        parts.reverse();
        for part in &parts {
            self.expect_type(part, SqlType::Varchar.into());
        }
        self.operands(&parts, scope).and_then(|parts| self.columns.concatenate(parts))
    }

    fn cast(&mut self, inner: &ast::Expr, ty: ColumnType, scope: &Scope<'_>) -> Result<Expr> {
        self.expect_type(inner, ty);
        let inner = self.expr(inner, scope)?;
        let schema = self.columns.schema([&inner])?;
        functions::cast(inner, ty, &schema)
    }

    fn case(
        &mut self,
        operand: Option<&ast::Expr>,
        branches: &[(ast::Expr, ast::Expr)],
        otherwise: Option<&ast::Expr>,
        scope: &Scope<'_>,
    ) -> Result<Expr> {
        let whens = branches.iter().map(|(when, _)| when);
        let conditions: Vec<_> = if let Some(operand) = operand {
            let mut values = self.peers(&std::iter::once(operand).chain(whens).collect::<Vec<_>>(), scope)?;
            let operand = self.repeatable(values.remove(0))?;
            let equal = |value| {
                self.columns.copy(&operand).and_then(|operand| self.columns.compare(operand, Operator::Eq, value))
            };
            values.into_iter().map(equal).collect::<Result<_>>()?
        } else {
            whens.map(|when| self.test(when, scope)).collect::<Result<_>>()?
        };
        let results = self.peers(&branches.iter().map(|(_, then)| then).chain(otherwise).collect::<Vec<_>>(), scope)?;
        let mut results = self.columns.unify(results)?;
        let otherwise = otherwise.and_then(|_| results.pop());
        Ok(case(conditions.into_iter().zip(results).collect(), otherwise))
    }

    /// The value of an expression that depends on no row. `what` is for the error if it does.
    pub(super) fn constant(&mut self, expr: &ast::Expr, ty: SqlType, what: &str) -> Result<Datum<'static>> {
        let varies = |part: &ast::Expr| matches!(part, ast::Expr::Column { .. });
        let bound = if expr.any(&mut { varies }) { None } else { Some(self.expr(expr, &Scope::default())?) };
        let bound = bound
            .filter(|bound| !bound.any_column_refs())
            .ok_or_else(|| invalid(format!("{what} must be a constant")))?;
        self.expect_type(expr, ty.into());
        let value = if let Expr::Literal(value, _) = bound { value } else { self.evaluate(bound).map_err(error)? };
        functions::datum(&value)?.into_owned().convert(ty.into())
    }

    fn evaluate(&self, expr: Expr) -> datafusion::common::Result<ScalarValue> {
        let one_row = RecordBatchOptions::new().with_row_count(Some(1));
        let row = RecordBatch::try_new_with_options(Schema::empty().into(), Vec::new(), &one_row)?;
        let value = self.state.create_physical_expr(expr, &DFSchema::empty())?.evaluate(&row)?;
        ScalarValue::try_from_array(&value.into_array(1)?, 0)
    }

    /// A constant that is `None` if it is null.
    pub(super) fn whole_number(&mut self, expr: &ast::Expr, what: &str) -> Result<Option<i64>> {
        Ok(if let Datum::BigInt(number) = self.constant(expr, SqlType::BigInt, what)? { Some(number) } else { None })
    }
}
